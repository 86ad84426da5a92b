"""A model as one Gymnasium environment."""

import contextvars
import dataclasses
import gc
import operator
from collections.abc import Callable
from typing import Any, Protocol

import gymnasium
import numpy as np

from freshma_env.compiling.specialising import is_built_in
from freshma_env.counting import count_resets, count_steps
from freshma_env.errors import FreshmaError
from freshma_env.keywords import takes_parameters
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.registry import TIME_LIMIT, DefaultTimeLimit
from freshma_env.stepping import rendering
from freshma_env.stepping.batch import Batch, look_at, outside_the_space
from freshma_env.stepping.observability import unseen_fields
from freshma_env.stepping.observations import Observer
from freshma_env.stepping.starts import start_states
from freshma_env.stepping.usage import UsageMeter
from freshma_env.warning import warn


class AccessGuard(Protocol):
    """Is told whenever code that is being scored touches an environment."""

    def read(self, env: "BatchBackedEnv") -> np.ndarray | None:
        """The states that the environment is to show in place of its own, if any."""

    def reset(self, env: "BatchBackedEnv") -> None: ...

    def step(self, env: "BatchBackedEnv") -> None: ...


ACCESS_GUARD: contextvars.ContextVar[AccessGuard | None] = contextvars.ContextVar("access_guard", default=None)
"""Each thread has its own, so scoring in one thread does not affect an environment's use in another."""


def warn_of_unseen_fields(problem: Problem) -> None:
    model = problem.model
    if problem.observation != "features" or is_built_in(type(model)):
        return
    if unseen := [name for name in unseen_fields(model) if name not in model.hidden_fields()]:
        warn(
            f"The observation of {type(model).__name__} does not show {', '.join(unseen)}, so an agent sees less than "
            "the optimum. Write `observe` and feature_names() to show them, or list them in hidden_fields()."
        )


class BatchBackedEnv:
    """What one environment and a batch of them share. The model's parameters read as attributes, and are fixed."""

    problem: Problem
    batch: Batch
    _masks: np.ndarray
    _usage: UsageMeter | None = None
    _observer: Observer
    _horizon: int | None = None
    _parameter_names: frozenset[str] = frozenset()

    def _finish(self, source: Source) -> None:
        self._horizon = self.problem.criterion.horizon
        self._observer.checked(self._criterions_start(1))
        if self.problem.budgets:
            self._usage = UsageMeter(self.problem)
        if not isinstance(source, Problem):
            warn_of_unseen_fields(self.problem)
        names = (field.name for field in dataclasses.fields(self.problem.model))
        self._parameter_names = frozenset(name for name in names if not hasattr(self, name))

    def _criterions_start(self, copies: int) -> np.ndarray | None:
        """Shape (copies, fields), or None for the empty state."""
        return None if self.problem.criterion.start is None else np.tile(self.problem.stepped_start, (copies, 1))

    def __getattr__(self, name: str) -> Any:
        if name not in self._parameter_names:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.problem.model, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._parameter_names:
            raise FreshmaError(f"{name} is fixed once the environment is made. Make a new one with that value.")
        object.__setattr__(self, name, value)
        if name == "np_random":
            # Steps draw from the batch's own streams, which would otherwise run on as if nothing had changed.
            self._seed_streams(value)

    def _seed_streams(self, generator: np.random.Generator) -> None:
        self.batch.seed(generator)

    def _count_resets(self, states: np.ndarray) -> None:
        if not ACCESS_GUARD.get():
            count_resets(self, states)

    def _shown_masks(self) -> np.ndarray:
        states = guard.read(self) if (guard := ACCESS_GUARD.get()) else None
        return self._masks.astype(bool) if states is None else look_at(self.batch.model, states)[1]


def _extend_default_time_limit(core: gymnasium.Env, horizon: int) -> None:
    """`gymnasium.make` adds its limit after the environment is made, and gives that no way to ask for another."""
    for each in gc.get_objects():
        is_limit = type(each) is gymnasium.wrappers.TimeLimit
        if is_limit and isinstance(vars(each).get("_max_episode_steps"), DefaultTimeLimit) and each.unwrapped is core:
            each._max_episode_steps, each._cached_spec = horizon, None


class AccessEnv(BatchBackedEnv, gymnasium.Env):
    """A task that rewards minus the cost. It starts in the criterion's start, and terminates only at a horizon.

    The model's docstring gives the observation and the action. A masked action acts as the lowest allowed one.
    Under budgets, `info["cost"]` is the step's usage: a float for one budget, and an array for several.
    Under a horizon the observation also shows the slot.
    """

    metadata = {"render_modes": list(rendering.MODES), "render_fps": 4}  # noqa: RUF012
    _slot = 0
    _was_reset = False

    @takes_parameters
    def __init__(self, env_id: Source, render_mode: str | None = None, **parameters: Any) -> None:
        self.problem = problem_of(env_id, parameters)
        self.render_mode = rendering.check_mode(render_mode)
        self.batch = Batch(self.problem.stepped_model, 1)
        self._observer = Observer(self.problem)
        self.observation_space = self._observer.space_with_slot()
        self.action_space = gymnasium.spaces.Discrete(self.batch.num_actions)
        self._action = np.zeros(1, np.int64)
        self._masks = self.batch.restart()[1]
        self._finish(env_id)

    @property
    def state(self) -> dict[str, int]:
        """The whole state by field. `reset(options={"state": …})` takes it back."""
        states = guard.read(self) if (guard := ACCESS_GUARD.get()) else None
        state = (self.batch.states if states is None else states)[0]
        return dict(zip(self.batch.model.fields(), state.tolist(), strict=True))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        if guard := ACCESS_GUARD.get():
            guard.reset(self)
        states = self._observer.checked(start_states(self.batch.model, options, 1))
        states = self._criterions_start(1) if states is None else states
        if not self._was_reset and self._horizon is not None and self._horizon > TIME_LIMIT:
            _extend_default_time_limit(self, self._horizon)
        self._slot, self._was_reset = 0, True
        super().reset(seed=seed)
        self.batch.seed(self.np_random)
        features, self._masks = self.batch.restart()
        if states is not None:
            self.batch.place(slice(None), states)
            features, self._masks = self.batch.look()
        self._count_resets(self.batch.states)
        observations = self._observer.with_slot(self._observer.of_batch(self.batch, features), 0)
        return observations[0], {"action_mask": self._masks[0].copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        if guard := ACCESS_GUARD.get():
            guard.step(self)
        else:
            count_steps(self, 1)
        batch, horizon = self.batch, self._horizon
        if horizon is not None and self._slot == horizon:
            raise gymnasium.error.ResetNeeded("The episode has reached its horizon. Call reset() before step().")
        try:
            self._action[0] = operator.index(action)
        except (TypeError, OverflowError):
            raise outside_the_space(action, batch.num_actions) from None
        if self._usage is None:
            features, rewards, masks = batch.step(self._action)
            info: dict[str, Any] = {"action_mask": masks[0].copy()}
        else:
            features, rewards, masks, usage = self._usage.step(batch, self._action, self._masks)
            info = {"action_mask": masks[0].copy(), "cost": usage.item() if usage.ndim == 1 else usage[0]}
        self.__dict__["_masks"] = masks  # Past __setattr__, which would add a tenth to the step.
        observations = self._observer.of_batch(batch, features)
        if horizon is None:
            return observations[0], rewards.item(), False, False, info
        self._slot += 1
        return self._observer.with_slot(observations, self._slot)[0], rewards.item(), self._slot == horizon, False, info

    def action_masks(self) -> np.ndarray:
        """The allowed actions as booleans. `info["action_mask"]` has them as int8, for `Discrete.sample`."""
        return self._shown_masks()[0]

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return rendering.render(self.batch.model, self.batch.states[0], self.render_mode)

    def packed_problem(self) -> dict[str, Any]:
        """For the parent of a subprocess."""
        return self.problem.pack()

    def pass_core_to(self, function: Callable[["AccessEnv"], Any]) -> Any:
        """The result of `function` on this environment. So a parent reaches it past the wrappers of a subprocess."""
        return function(self)
