"""The compiled step, over a batch of states. A single environment is a batch of one."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.compiling.caching import INTERPRETED
from freshma_env.compiling.specialising import Constants, allowed, first_stage, is_built_in, later_stages, observe
from freshma_env.errors import FreshmaError
from freshma_env.modeling.binding import bind
from freshma_env.modeling.checks.checking import check_model
from freshma_env.modeling.checks.runtime_checks import no_action_error
from freshma_env.modeling.model import COST, Model

_TRIAL_COPIES, _TRIAL_STEPS = 16, 256


def _step(
    p: Constants,
    stage_count: int | None,
    states: np.ndarray,
    streams: np.ndarray,
    tallies: np.ndarray,
    actions: np.ndarray,
    rewards: np.ndarray,
    features: np.ndarray,
    masks: np.ndarray,
) -> int:
    """Returns the index of an action outside the space, before any change, or else -1.

    With a `stage_count`, each stage has a stream of its own. Numba compiles only the branch that is taken.
    """
    num_actions = masks.shape[1]
    for env in range(len(actions)):
        if np.uint64(actions[env]) >= np.uint64(num_actions):
            return env
    for env in range(len(actions)):
        state, action, tally = states[env], actions[env], tallies[env]
        if not allowed(state, action, p):
            action = 0
            while action < num_actions - 1 and not allowed(state, action, p):
                action += 1
        tally[COST] = 0.0
        first_stage(state, action, p, streams[env], tally)
        if stage_count is None:
            later_stages(-1, state, p, streams[env], tally)
        else:
            for stage in range(1, stage_count):
                later_stages(stage, state, p, streams[env, stage:], tally)
        rewards[env] = -tally[COST]
        observe(state, p, features[env])
        for action in range(num_actions):
            masks[env, action] = allowed(state, action, p)
    return -1


def _observe_all(p: Constants, states: np.ndarray, features: np.ndarray, masks: np.ndarray) -> None:
    for env in range(len(states)):
        observe(states[env], p, features[env])
        for action in range(masks.shape[1]):
            masks[env, action] = allowed(states[env], action, p)


def _bind_observe(model: Model) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    built_in, num_features, num_actions = is_built_in(type(model)), len(model.feature_names()), model.num_actions

    def arguments(states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states = np.require(states, np.int32, ["C", "W"]).view()
        # So that a user's `allowed` and `observe` cannot change the state.
        states.flags.writeable = built_in
        return states, np.empty((len(states), num_features), np.float32), np.empty((len(states), num_actions), np.int8)

    loop = bind(_observe_all, model, *arguments(np.zeros((1, 1))))

    def look(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, features, masks = arguments(states)
        loop(states, features, masks)
        return features, masks.view(bool)

    return look


@functools.lru_cache(maxsize=16)
def _cached_observe(model: Model, identity: int | None) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    return _bind_observe(model)


def look_at(model: Model, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features, shape (n, features), and the action masks, shape (n, actions), of n states."""
    if np.ndim(states) != 2:
        raise ValueError(f"states has shape {np.shape(states)}: it must be (n, fields).")
    try:
        # A user's models may be equal and yet differ, after a change to a global.
        look = _cached_observe(model, None if is_built_in(type(model)) else id(model))
    except TypeError:
        # A parameter has no hash.
        look = _bind_observe(model)
    return look(states)


def outside_the_space(action: object, num_actions: int) -> FreshmaError:
    shown = action.tolist() if isinstance(action, np.generic | np.ndarray) else action
    return FreshmaError(f"action={shown!r} is not allowed: it must be an integer from 0 to {num_actions - 1}.")


class Batch:
    """Independent copies of a model, each with its own random stream."""

    reachable: np.ndarray | None = None
    """Every reachable state, if this batch has listed them."""

    def __init__(self, model: Model, size: int, stream_per_stage: bool = False) -> None:
        check_model(model)
        self.model = model
        self.num_actions = model.num_actions
        self._states = np.zeros((size, len(model.fields())), np.int32)
        self._stage_count = len(model.stages) if stream_per_stage else None
        self.streams = np.zeros((size, self._stage_count or 1), np.uint64)
        self.tallies = np.zeros((size, len(model.tallies)))
        """Each copy's last cost, and its running sum of every other tally."""
        self._feature_shape = (size, len(model.feature_names()))
        self._mask_shape = (size, self.num_actions)
        self._checked = not is_built_in(type(model))
        self._step: Any = None

    @property
    def states(self) -> np.ndarray:
        return self._states

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_step": None}

    def seed(self, generator: np.random.Generator, copies: slice = slice(None)) -> None:
        self.streams[copies] = generator.integers(2**64, size=self.streams[copies].shape, dtype=np.uint64)

    def look(self) -> tuple[np.ndarray, np.ndarray]:
        """The features and int8 masks of the present states."""
        features, masks = look_at(self.model, self.states)
        return features, masks.view(np.int8)

    def place(self, copies: np.ndarray | slice, states: np.ndarray) -> bool:
        """Put these copies into these states, shape (n, fields). False, with no change, if this batch cannot."""
        self._states[copies] = states
        return True

    def restart(self) -> tuple[np.ndarray, np.ndarray]:
        """Reset every copy to the empty state; returns features and int8 masks."""
        self.states[:] = 0
        return self.look()

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take one action for each copy; returns fresh features, rewards and int8 masks."""
        actions = np.ascontiguousarray(actions, np.int64)
        features = np.empty(self._feature_shape, np.float32)
        masks = np.empty(self._mask_shape, np.int8)
        rewards = np.empty(len(actions))
        if self._step is None:
            own = (self._stage_count, self._states, self.streams, self.tallies)
            step = bind(_step, self.model, *own, actions.copy(), rewards, features, masks)
            # Plain Python is for debugging, which a trial's steps would clutter.
            if self._checked and not INTERPRETED:
                self._trial_run(step)
            self._step = step
        refused = self._step(
            self._stage_count, self._states, self.streams, self.tallies, actions, rewards, features, masks
        )
        if refused >= 0:
            raise outside_the_space(actions[refused], self.num_actions)
        if self._checked and not masks.any(axis=1).all():
            raise no_action_error(self.model)
        return features, rewards, masks

    def _trial_run(self, step: Any) -> None:
        """Run a separate batch of a user's model under random actions, so that most mistakes show at its first step."""
        trial, generator = Batch(self.model, _TRIAL_COPIES, self._stage_count is not None), np.random.default_rng(0)
        trial._step = step
        trial.seed(generator)
        trial.restart()
        for actions in generator.integers(self.num_actions, size=(_TRIAL_STEPS, _TRIAL_COPIES)):
            trial.step(actions)
