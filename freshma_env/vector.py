"""A model as a native Gymnasium vector environment: one compiled call steps every copy."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from freshma_env.counting import count_steps
from freshma_env.environment import ACCESS_GUARD, BatchBackedEnv
from freshma_env.errors import FreshmaError
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Source, problem_of
from freshma_env.registry import TIME_LIMIT, DefaultTimeLimit
from freshma_env.stepping import rendering
from freshma_env.stepping.batch import Batch
from freshma_env.stepping.kernel_batch import fastest_batch
from freshma_env.stepping.observations import Observer
from freshma_env.stepping.starts import start_states


class AccessVectorEnv(BatchBackedEnv, VectorEnv):
    """Copies of `AccessEnv`. Only the horizon or the time limit ends an episode, so all of them restart together."""

    metadata = {  # noqa: RUF012
        "render_modes": list(rendering.MODES),
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    @takes_parameters
    def __init__(
        self,
        env_id: Source,
        num_envs: int = 1,
        max_episode_steps: int | None = TIME_LIMIT,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.problem = problem_of(env_id, parameters)
        self.num_envs = check_integer("num_envs", num_envs, 1, 10**7)
        # Gymnasium writes "no limit" as -1.
        yields_to_horizon = isinstance(max_episode_steps, DefaultTimeLimit) and self.problem.criterion.horizon
        is_unlimited = yields_to_horizon or max_episode_steps in (None, -1)
        self.max_episode_steps = None if is_unlimited else check_integer("max_episode_steps", max_episode_steps, 1)
        self.render_mode = rendering.check_mode(render_mode)
        self.batch = fastest_batch(self.problem, self.num_envs)
        self._observer = Observer(self.problem)
        self.single_observation_space = self._observer.space_with_slot()
        self.single_action_space = gymnasium.spaces.Discrete(self.batch.num_actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._masks = self.batch.restart()[1]
        self._steps: int | None = None
        self._own_generators: list[np.random.Generator] = []
        self._finish(env_id)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict]:
        """One seed seeds the whole batch; a list seeds each copy, as it would a single environment."""
        if guard := ACCESS_GUARD.get():
            guard.reset(self)
        states = self._observer.checked(start_states(self.batch.model, options, self.num_envs, ("reset_mask",)))
        if options and not np.all(options.get("reset_mask", True)):
            raise FreshmaError("The copies share one clock, so reset_mask must select all of them.")
        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise FreshmaError(f"seed has {len(seed)} values: give one, or one for each of {self.num_envs}.")
            self._own_generators = [
                running if own is None else seeding.np_random(check_integer("seed", own))[0]
                for own, running in zip(seed, self._own_generators or self.np_random.spawn(len(seed)), strict=True)
            ]
        elif seed is not None or not self._own_generators:
            super().reset(seed=seed)
            self._seed_streams(self.np_random)
        for copy, generator in enumerate(self._own_generators):
            self.batch.seed(generator, slice(copy, copy + 1))
        start = self.restart()
        return start if states is None else self.place(np.arange(self.num_envs), states)

    def _seed_streams(self, generator: np.random.Generator) -> None:
        self._own_generators = []
        self.batch.seed(generator)

    def place(self, copies: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, dict]:
        """Put these copies into these valid states, and let the clock run on. Returns what all copies show."""
        self._count_resets(states)
        if not self.batch.place(copies, states):
            # A batch that draws from the kernel knows only the states that the empty one leads to.
            general = Batch(self.batch.model, self.num_envs)
            general.states[:], general.streams[:] = self.batch.states, self.batch.streams
            general.place(copies, states)
            self.batch = general
        features, self._masks = self.batch.look()
        return self._observations(features), self._info()

    def restart(self) -> tuple[np.ndarray, dict]:
        """Put every copy into the start, and let the random streams run on."""
        features, self._masks = self.batch.restart()
        self._steps = 0
        if (states := self._criterions_start(self.num_envs)) is not None:
            return self.place(np.arange(self.num_envs), states)
        self._count_resets(self.batch.states)
        return self._observations(features), self._info()

    def _observations(self, features: np.ndarray) -> np.ndarray:
        return self._observer.with_slot(self._observer.of_batch(self.batch, features), self._steps or 0)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        if guard := ACCESS_GUARD.get():
            guard.step(self)
        if self._steps is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        actions = np.asarray(actions)
        if actions.shape != (self.num_envs,) or actions.dtype.kind not in "iub":
            raise FreshmaError(
                f"actions has shape {actions.shape} and type {actions.dtype}: it must be {self.num_envs} integers."
            )
        usage = self._usage and self._usage.nothing(self.num_envs)
        if self._steps in (self.max_episode_steps, self._horizon):
            (observations, info), rewards = self.restart(), np.zeros(self.num_envs)
        else:
            actions = np.ascontiguousarray(actions, np.int64)
            if not guard:
                count_steps(self, self.num_envs)
            if self._usage is None:
                features, rewards, self._masks = self.batch.step(actions)
            else:
                features, rewards, self._masks, usage = self._usage.step(self.batch, actions, self._masks)
            self._steps += 1
            observations, info = self._observations(features), self._info()
        if usage is not None:
            info |= {"cost": usage, "_cost": np.ones(self.num_envs, bool)}
        truncated = np.full(self.num_envs, self._steps == self.max_episode_steps)
        return observations, rewards, np.full(self.num_envs, self._steps == self._horizon), truncated, info

    def _info(self) -> dict[str, np.ndarray]:
        return {"action_mask": self._masks.copy(), "_action_mask": np.ones(self.num_envs, bool)}

    def action_masks(self) -> np.ndarray:
        """Booleans of shape (num_envs, actions)."""
        return self._shown_masks()

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(rendering.render(self.batch.model, state, self.render_mode) for state in self.batch.states)
