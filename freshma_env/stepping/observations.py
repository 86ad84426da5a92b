"""Turn a batch's states into the kind of observation that the user asked for."""

import numpy as np
from gymnasium import spaces

from freshma_env.errors import FreshmaError
from freshma_env.kernel.exploring import explore_cached
from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_env.stepping.batch import Batch
from freshma_env.stepping.kernel_batch import KernelBatch
from freshma_env.stepping.starts import shown_state


class Observer:
    """What a state shows. Under a horizon an environment also shows the slot, since the best action depends on it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.indexed = problem.observation == "index"
        self._states: StateSpace | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_states": None}

    def _state_space(self) -> StateSpace:
        if self._states is None:
            self._states = explore_cached(self.problem.model, self.problem.max_states)
        return self._states

    def space(self) -> spaces.Space:
        if self.indexed:
            return spaces.Discrete(self._state_space().num_states)
        return spaces.Box(0.0, 1.0, (len(self.problem.stepped_model.feature_names()),), np.float32)

    def space_with_slot(self) -> spaces.Space:
        """The environment's observation space, which is `space` unless there is a horizon."""
        if (horizon := self.problem.criterion.horizon) is None:
            return self.space()
        if self.indexed:
            return spaces.Discrete((horizon + 1) * self._state_space().num_states)
        return spaces.Box(0.0, 1.0, (len(self.problem.stepped_model.feature_names()) + 1,), np.float32)

    def with_slot(self, observations: np.ndarray, slots: int | np.ndarray) -> np.ndarray:
        """Under a horizon, features gain a last entry slot / horizon, and an index grows by slot × states."""
        if (horizon := self.problem.criterion.horizon) is None:
            return observations
        if self.indexed:
            return observations + slots * np.int64(self._state_space().num_states)
        timed = np.empty((len(observations), observations.shape[1] + 1), np.float32)
        timed[:, :-1], timed[:, -1] = observations, slots / horizon
        return timed

    def without_slot(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `with_slot`. With no horizon the slots are 0."""
        if (horizon := self.problem.criterion.horizon) is None:
            return observations, np.zeros(len(observations), np.int64)
        if self.indexed:
            slots, numbers = np.divmod(observations, self._state_space().num_states)
            return numbers, slots
        return observations[:, :-1], np.rint(observations[:, -1].astype(float) * horizon).astype(np.int64)

    def checked(self, states: np.ndarray | None) -> np.ndarray | None:
        """These states, if each has an observation."""
        if self.indexed and states is not None and (missing := self._state_space().index_of(states) < 0).any():
            raise FreshmaError(
                f"The state {shown_state(self.problem.model, states[missing][0])} has no index, since the empty state "
                "does not lead to it. Choose one of build_kernel(env).states, or use observation='features'."
            )
        return states

    def __call__(self, states: np.ndarray, features: np.ndarray) -> np.ndarray:
        return self._state_space().index_of(states) if self.indexed else features

    def of_batch(self, batch: Batch, features: np.ndarray) -> np.ndarray:
        if not self.indexed:
            return features
        return batch.numbers.copy() if isinstance(batch, KernelBatch) else self(batch.states, features)
