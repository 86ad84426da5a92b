"""Batches of our own, bare or inside copies of a user's wrappers, stepped as one vector environment."""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from freshma_env.environment import AccessEnv
from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_env.stepping.batch import Batch
from freshma_env.stepping.observations import Observer
from freshma_env.vector import AccessVectorEnv
from freshma_env.wrapping import is_vec_env, layers_of
from freshma_planners.foreign.copying import WrapperCopier, link
from freshma_planners.foreign.wrappers import Wrappers, WrapperStack, freeze_statistics

Observed = Any
"""Either a list with each copy's observation, or one batch: an array, or a dict or tuple of arrays."""


def map_arrays(function: Callable[..., Any], *values: Any) -> Any:
    """Apply it to arrays, or to those in the dicts and tuples of composite observations."""
    if isinstance(values[0], dict):
        return {key: map_arrays(function, *(value[key] for value in values)) for key in values[0]}
    if isinstance(values[0], tuple):
        return tuple(map_arrays(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


def as_batch(observations: Observed) -> Any:
    return map_arrays(lambda *rows: np.array(rows), *observations) if isinstance(observations, list) else observations


def row_of(observations: Observed, copy: int) -> Any:
    is_composite = isinstance(observations, dict | tuple)
    return map_arrays(lambda array: array[copy], observations) if is_composite else observations[copy]


def _joined(batches: list[Any]) -> Any:
    return batches[0] if len(batches) == 1 else map_arrays(lambda *parts: np.concatenate(parts), *batches)


class ContinuingBatch(Batch):
    """A batch that `reset` does not disturb: when a wrapper ends an episode, the model runs on."""

    def seed(self, generator: np.random.Generator, copies: slice = slice(None)) -> None:
        pass

    def place(self, copies: Any, states: np.ndarray) -> bool:
        return True

    def restart(self) -> tuple[np.ndarray, np.ndarray]:
        return self.look()


class _AsVecEnv:
    """What Stable-Baselines3's wrappers need of the environment inside them."""

    def __init__(self, envs: Any) -> None:
        self._envs, self.num_envs = envs, envs.num_envs
        self.observation_space, self.action_space = envs.single_observation_space, envs.single_action_space
        self.reset_infos: list[dict] = [{} for _ in range(self.num_envs)]

    def reset(self) -> Any:
        return self._envs.reset()[0]

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict]]:
        observations, rewards, terminated, truncated, info = self._envs.step(self._actions)
        infos: list[dict] = [{} for _ in range(self.num_envs)]
        for key, values in info.items():
            if isinstance(values, np.ndarray) and f"_{key}" in info:
                for copy in np.flatnonzero(info[f"_{key}"]).tolist():
                    infos[copy][key] = values[copy]
        for copy in np.flatnonzero(ended := terminated | truncated).tolist():
            last = info["final_obs"][copy] if "final_obs" in info else row_of(observations, copy)
            infos[copy] |= {"terminal_observation": last, "TimeLimit.truncated": truncated[copy]}
        return observations, rewards, ended, infos

    def step(self, actions: Any) -> Any:
        self.step_async(actions)
        return self.step_wait()

    def env_method(self, name: str, *arguments: Any, indices: Any = None, **options: Any) -> list[Any]:
        return list(_call_copies(self._envs, name, *arguments, **options))

    get_attr = env_method

    def close(self) -> None:
        pass


def _call_copies(envs: Any, name: str, *arguments: Any, **options: Any) -> Any:
    """Each copy's attribute, or the result of its method."""
    if isinstance(envs, SyncVectorEnv):
        return envs.call(name, *arguments, **options)
    value = getattr(envs, name)
    return value(*arguments, **options) if callable(value) else [value] * envs.num_envs


class _Single:
    """One wrapped environment, stepped just as in a user's loop."""

    def __init__(self, env: gymnasium.Env) -> None:
        self._env, self.observation_space, self.action_space = env, env.observation_space, env.action_space

    def reset(self) -> Observed:
        return [self._env.reset()[0]]

    def step(self, actions: np.ndarray) -> tuple[Observed, list[bool]]:
        observation, _, terminated, truncated, _ = self._env.step(actions[0])
        return (self.reset(), [True]) if terminated or truncated else ([observation], [False])

    def masks(self) -> np.ndarray:
        return np.array([self._env.get_wrapper_attr("action_masks")()])


class _Vector:
    """One wrapped vector environment, of Gymnasium or of Stable-Baselines3."""

    def __init__(self, outer: Any, inner: Any) -> None:
        self._outer, self._inner, self._is_vec_env = outer, inner, is_vec_env(outer)
        prefix = "" if self._is_vec_env else "single_"
        self.observation_space = getattr(outer, f"{prefix}observation_space")
        self.action_space = getattr(outer, f"{prefix}action_space")

    def reset(self) -> Observed:
        return self._outer.reset() if self._is_vec_env else self._outer.reset()[0]

    def step(self, actions: np.ndarray) -> tuple[Observed, np.ndarray]:
        observations, _, *endings, _ = self._outer.step(actions)
        return observations, functools.reduce(np.logical_or, endings)

    def masks(self) -> np.ndarray:
        if self._is_vec_env:
            return np.array(self._outer.env_method("action_masks"))
        layer = self._outer
        while layer is not self._inner and not hasattr(layer, "action_masks"):
            layer = layer.env
        return np.array(_call_copies(layer, "action_masks"))


class BareEnvs:
    """The copies of one batch, with no wrappers. It has the methods of `WrappedEnvs`, and steps much faster."""

    def __init__(self, problem: Problem, batch: Batch) -> None:
        self._observer, self._batch, self.size = Observer(problem), batch, len(batch.states)
        self.batches: list[Any] = [batch]
        self.copy_of_layer: dict[int, Any] = {}
        self.observation_space = self._observer.space_with_slot()
        self.action_space = gymnasium.spaces.Discrete(batch.num_actions)
        self._slot = 0

    @property
    def states(self) -> np.ndarray:
        return self._batch.states

    def set_states(self, states: np.ndarray) -> None:
        self._batch.states[:] = np.resize(states, self.states.shape)

    def masks(self) -> np.ndarray:
        return self._masks.view(bool)

    def _shown(self, features: np.ndarray) -> np.ndarray:
        return self._observer.with_slot(self._observer(self._batch.states, features), self._slot)

    def reset(self) -> Observed:
        (features, self._masks), self._slot = self._batch.look(), 0
        return self._shown(features)

    def step(self, actions: np.ndarray) -> tuple[Observed, np.ndarray]:
        features, _, self._masks = self._batch.step(actions)
        self._slot += 1
        return self._shown(features), np.zeros(self.size, bool)


class WrappedEnvs:
    """One copy, or at least `copies`, as the outermost wrapper shows them.

    `new_batch(size)` makes the batches inside. If one copy is asked for, but a wrapper is built for several, the
    others are hidden and repeat the actions of the first.
    """

    def __init__(
        self, problem: Problem, wrappers: Wrappers, new_batch: Callable[[int], Any], copies: int, seed: int = 0
    ) -> None:
        self._problem, self._wrappers, self._new_batch = problem, wrappers, new_batch
        self._seeds = np.random.default_rng([seed, 2])
        self._copiers: dict[int, WrapperCopier] = {}
        self._closing = contextlib.ExitStack()
        weakref.finalize(self, self._closing.close)
        self.batches: list[Any] = []
        self.copy_of_layer: dict[int, Any] = {}
        """For the `id` of each of the user's layers, its first copy."""
        is_single = wrappers.is_slow and not wrappers.kept(wrappers.around_batch.wrappers)
        self._width = 1 if is_single else wrappers.fixed_size or copies
        self._parts = [
            _Single(self._single()) if is_single else self._vector() for _ in range(-(-copies // self._width))
        ]
        self.size = 1 if copies == 1 else self._width * len(self._parts)
        self.observation_space, self.action_space = self._parts[0].observation_space, self._parts[0].action_space

    def _with_own_batch(self, core: Any, size: int) -> Any:
        core.batch = self._new_batch(size)
        self.batches.append(core.batch)
        seed = int(self._seeds.integers(2**31))
        core.reset(seed=seed), core.action_space.seed(seed)
        return core

    def _wrapped(self, stack: WrapperStack, core: Any, made: list[Any] | None) -> Any:
        """`core` inside the wrappers that the user's function has `made`, or else inside copies of the stack."""
        if made is not None:
            kept = self._wrappers.kept(made)
            self._closing.callback(link(kept, core).close)
        else:
            if id(stack) not in self._copiers:
                self._copiers[id(stack)] = WrapperCopier(stack.wrappers, self._wrappers.kept(stack.wrappers))
            copies = self._copiers[id(stack)].around(core)
            self.copy_of_layer = copies | self.copy_of_layer
            kept = [copies[id(wrapper)] for wrapper in self._wrappers.kept(stack.wrappers)]
        for wrapper in kept:
            freeze_statistics(wrapper)
            if is_vec_env(wrapper):
                wrapper.num_envs = self._width
        return kept[0] if kept else core

    def _single(self) -> gymnasium.Env:
        stack = self._wrappers.around_copy
        made = layers_of(stack.factory()) if stack.factory else None
        core = made.core if made else AccessEnv(self._problem)
        if core.problem.model != self._problem.model:
            raise FreshmaError("The function makes environments that differ in their parameters. Fix them inside it.")
        return self._wrapped(stack, self._with_own_batch(core, 1), made.around_copy if made else None)

    def _vector(self) -> _Vector:
        stack = self._wrappers.around_batch
        inner: Any
        if self._wrappers.kept(self._wrappers.around_copy.wrappers):
            singles = [self._single() for _ in range(self._width)]
            inner = SyncVectorEnv([(lambda env=env: env) for env in singles], autoreset_mode=AutoresetMode.SAME_STEP)
        else:
            inner = self._with_own_batch(AccessVectorEnv(self._problem, self._width, None), self._width)
        if not (kept := self._wrappers.kept(stack.wrappers)):
            return _Vector(inner, inner)
        made = layers_of(stack.factory()).around_batch if stack.factory else None
        return _Vector(self._wrapped(stack, _AsVecEnv(inner) if is_vec_env(kept[0]) else inner, made), inner)

    def _shown(self, observations: list[Observed]) -> Observed:
        if isinstance(observations[0], list):
            return [rows[0] for rows in observations]
        joined = _joined(observations)
        return map_arrays(lambda array: array[:1], joined) if self.size < self._width else joined

    @property
    def states(self) -> np.ndarray:
        return _joined([batch.states for batch in self.batches])[: self.size]

    def set_states(self, states: np.ndarray) -> None:
        """Put the model's copies into these states, which are repeated if they are too few."""
        shape = (len(self.batches), *self.batches[0].states.shape)
        for batch, own in zip(self.batches, np.resize(states, shape), strict=True):
            batch.states[:] = own

    def masks(self) -> np.ndarray:
        return _joined([part.masks() for part in self._parts])[: self.size]

    def reset(self) -> Observed:
        return self._shown([part.reset() for part in self._parts])

    def step(self, actions: np.ndarray) -> tuple[Observed, np.ndarray]:
        """The observations, and which copies start an episode."""
        width = self._width
        actions = np.repeat(actions, width, axis=0) if self.size < width else actions
        results = [part.step(actions[k * width : (k + 1) * width]) for k, part in enumerate(self._parts)]
        return self._shown([each[0] for each in results]), np.concatenate([each[1] for each in results])[: self.size]
