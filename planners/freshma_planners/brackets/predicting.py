"""The base class of the brackets' policies, which have Stable-Baselines3's `predict`."""

from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_planners.policies import policy


class Policy(policy.Policy):
    memory_size = 0
    """The numbers that it remembers for each copy."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def _act(self, observations: np.ndarray, state: Any, starting: np.ndarray) -> tuple[np.ndarray, Any]:
        raise NotImplementedError

    def _checked(self, observation: Any, state: Any, episode_start: Any) -> tuple[np.ndarray, np.ndarray]:
        """The observations as a batch, and which copies start an episode."""
        observations = np.ascontiguousarray(observation, np.float32)
        if observations.ndim > 2 or observations.shape[-1] != self._num_features or not np.isfinite(observations).all():
            raise FreshmaError(
                f"This policy takes the {self._num_features} finite features that {self.problem.env_id} shows with "
                f"observation={self.problem.observation!r}, or a batch of them, and got the shape {observations.shape}."
            )
        batch = np.atleast_2d(observations)
        starting = np.full(len(batch), state is None)
        if episode_start is not None:
            starting |= np.asarray(episode_start, bool)
        return batch, starting

    def predict(  # type: ignore[override]
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The action for one observation, or for each of a batch; and the state to pass back in the next step."""
        batch, starting = self._checked(observation, state, episode_start)
        actions, state = self._act(batch, state, starting)
        return actions.reshape(np.shape(observation)[:-1]), state
