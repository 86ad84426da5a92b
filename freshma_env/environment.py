"""A model as one Gymnasium environment."""

import operator
from typing import Any

import gymnasium
import numpy as np

from freshma_env.problem import Source, problem_of
from freshma_env.stepping import rendering
from freshma_env.stepping.batch import Batch, outside_the_space
from freshma_env.stepping.observations import Observer


class AccessEnv(gymnasium.Env):
    """A continuing task that starts empty, rewards minus the cost, and never terminates.

    The model's docstring gives the observation and the action. A masked action acts as the lowest allowed one.
    """

    metadata = {"render_modes": list(rendering.MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(self, env_id: Source, render_mode: str | None = None, **parameters: Any) -> None:
        self.problem = problem_of(env_id, parameters)
        self.render_mode = rendering.check_mode(render_mode)
        self._batch = Batch(self.problem.stepped_model, 1)
        self._observer = Observer(self.problem)
        self.observation_space = self._observer.space()
        self.action_space = gymnasium.spaces.Discrete(self._batch.num_actions)
        self._action = np.zeros(1, np.int64)
        self._masks = self._batch.restart()[1]

    @property
    def state(self) -> dict[str, int]:
        """The whole state by field, for inspection."""
        return dict(zip(self._batch.model.fields(), self._batch.states[0].tolist(), strict=True))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._batch.seed(self.np_random)
        features, self._masks = self._batch.restart()
        return self._observer.of_batch(self._batch, features)[0], {"action_mask": self._masks[0].copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        try:
            self._action[0] = operator.index(action)
        except (TypeError, OverflowError):
            raise outside_the_space(action, self._batch.num_actions) from None
        features, rewards, self._masks = self._batch.step(self._action)
        observation = self._observer.of_batch(self._batch, features)[0]
        return observation, rewards.item(), False, False, {"action_mask": self._masks[0].copy()}

    def action_masks(self) -> np.ndarray:
        """The allowed actions as booleans. `info["action_mask"]` has them as int8, for `Discrete.sample`."""
        return self._masks[0].astype(bool)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return rendering.render(self._batch.model, self._batch.states[0], self.render_mode)
