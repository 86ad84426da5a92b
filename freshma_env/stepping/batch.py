"""The compiled step, over a batch of states. A single environment is a batch of one."""

from typing import Any

import numpy as np
from numba import typeof

from freshma_env.compiling.caching import INTERPRETED
from freshma_env.compiling.specialising import allowed, first_stage, later_stages, observe, specialise
from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import COST, Model


def _step(
    p: Any,
    states: np.ndarray,
    streams: np.ndarray,
    tallies: np.ndarray,
    actions: np.ndarray,
    rewards: np.ndarray,
    features: np.ndarray,
    masks: np.ndarray,
) -> int:
    """Returns the place of an action outside the space, before any change, or else -1."""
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
        later_stages(-1, state, p, streams[env], tally)
        rewards[env] = -tally[COST]
        observe(state, p, features[env])
        for action in range(num_actions):
            masks[env, action] = allowed(state, action, p)
    return -1


def _look(p: Any, states: np.ndarray, features: np.ndarray, masks: np.ndarray) -> None:
    for env in range(len(states)):
        observe(states[env], p, features[env])
        for action in range(masks.shape[1]):
            masks[env, action] = allowed(states[env], action, p)


def look_at(model: Model, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features, shape (n, features), and the action masks, shape (n, actions), of n states."""
    features = np.empty((len(states), len(model.feature_names())), np.float32)
    masks = np.empty((len(states), model.num_actions), np.int8)
    specialise(_look, type(model))(model.record(), np.ascontiguousarray(states, np.int32), features, masks)
    return features, masks.view(bool)


def outside_the_space(action: object, num_actions: int) -> FreshmaError:
    shown = action.tolist() if isinstance(action, np.generic | np.ndarray) else action
    return FreshmaError(f"action={shown!r} is not allowed: it must be an integer from 0 to {num_actions - 1}.")


class Batch:
    """Independent copies of a model, each with its own random stream."""

    def __init__(self, model: Model, size: int) -> None:
        self.model = model
        self.num_actions = model.num_actions
        self._states = np.zeros((size, len(model.fields())), np.int32)
        self.streams = np.zeros((size, 1), np.uint64)
        self.tallies = np.zeros((size, len(model.tallies)))
        """Each copy's last cost, and its running sum of every other tally."""
        self._feature_shape = (size, len(model.feature_names()))
        self._mask_shape = (size, self.num_actions)
        self._record: Any = None
        self._step: Any = None

    @property
    def states(self) -> np.ndarray:
        return self._states

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_record": None, "_step": None}

    def seed(self, generator: np.random.Generator, copies: slice = slice(None)) -> None:
        self.streams[copies] = generator.integers(2**64, size=self.streams[copies].shape, dtype=np.uint64)

    def restart(self) -> tuple[np.ndarray, np.ndarray]:
        """Empty every copy; returns features and int8 masks."""
        self.states[:] = 0
        features, masks = look_at(self.model, self.states)
        return features, masks.view(np.int8)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take one action for each copy; returns fresh features, rewards and int8 masks."""
        actions = np.ascontiguousarray(actions, np.int64)
        features = np.empty(self._feature_shape, np.float32)
        masks = np.empty(self._mask_shape, np.int8)
        rewards = np.empty(len(actions))
        if self._step is None:
            self._record = self.model.record()
            arguments = (
                self._record,
                self._states,
                self.streams,
                self.tallies,
                actions.copy(),
                rewards,
                features,
                masks,
            )
            # The machine code itself: working out the types again on every call would cost more than a step.
            step = specialise(_step, type(self.model))
            self._step = step if INTERPRETED else step.compile(tuple(map(typeof, arguments)))
        refused = self._step(self._record, self._states, self.streams, self.tallies, actions, rewards, features, masks)
        if refused >= 0:
            raise outside_the_space(actions[refused], self.num_actions)
        return features, rewards, masks
