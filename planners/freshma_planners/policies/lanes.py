"""Copies of a user's wrappers around batches of our own, stepped as one."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from freshma_env.environment import AccessEnv
from freshma_env.modeling.model import Model
from freshma_env.problem import Problem
from freshma_env.stepping.batch import Batch
from freshma_env.vector import AccessVectorEnv
from freshma_env.wrapping import is_vec_env, rewrap
from freshma_planners.policies.wrappers import Wrappers, freeze


class World(Batch):
    """A batch that no `reset` can disturb: when a wrapper ends an episode, the model runs on."""

    def seed(self, generator: np.random.Generator, copies: slice = slice(None)) -> None:
        pass

    def place(self, copies: Any, states: np.ndarray) -> bool:
        return True

    def restart(self) -> tuple[np.ndarray, np.ndarray]:
        return self.look()


class Posed(World):
    """It stays in the states that it is given, and notes the actions that reach it."""

    def __init__(self, model: Model, size: int) -> None:
        super().__init__(model, size)
        self.actions = np.zeros(size, np.int64)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.actions[:] = actions
        features, masks = self.look()
        return features, np.zeros(len(actions)), masks


def each_array(function: Callable[..., Any], *batches: Any) -> Any:
    """Apply it to arrays, or to those in the dicts and tuples of a composite observation."""
    if isinstance(batches[0], dict):
        return {key: each_array(function, *(batch[key] for batch in batches)) for key in batches[0]}
    if isinstance(batches[0], tuple):
        return tuple(each_array(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)


def _joined(batches: list[Any]) -> Any:
    return batches[0] if len(batches) == 1 else each_array(lambda *parts: np.concatenate(parts), *batches)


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
        infos = [{"action_mask": mask} for mask in info.get("action_mask", [None] * self.num_envs)]
        for copy in np.flatnonzero(ended := terminated | truncated):
            infos[copy] |= {"terminal_observation": info["final_obs"][copy], "TimeLimit.truncated": truncated[copy]}
        return observations, rewards, ended, infos

    def step(self, actions: Any) -> Any:
        self.step_async(actions)
        return self.step_wait()

    def env_method(self, name: str, *arguments: Any, indices: Any = None, **options: Any) -> list[Any]:
        return list(_ask(self._envs, name, *arguments, **options))

    get_attr = env_method


def _ask(envs: Any, name: str, *arguments: Any, **options: Any) -> Any:
    """Each copy's attribute, or the result of its method."""
    if isinstance(envs, SyncVectorEnv):
        return envs.call(name, *arguments, **options)
    value = getattr(envs, name)
    return value(*arguments, **options) if callable(value) else [value] * envs.num_envs


class _Lane:
    """One copy of the whole stack of wrappers."""

    def __init__(self, problem: Problem, wrappers: Wrappers, new_world: Callable[[int], Any], size: int, seed: int):
        self.worlds: list[Any] = []
        self.wrappers: list[Any] = []

        def around(core: Any, count: int) -> Any:
            core.batch = new_world(count)
            self.worlds.append(core.batch)
            return core

        def wrapped(core: Any, originals: list[Any]) -> Any:
            twins = rewrap(originals, wrappers.kept(originals), core)
            self.wrappers += twins
            return twins[0] if twins else core

        self._inner: Any
        if wrappers.kept(wrappers.around_copy):
            copies = [lambda: wrapped(around(AccessEnv(problem), 1), wrappers.around_copy)] * size
            self._inner = SyncVectorEnv(copies, autoreset_mode=AutoresetMode.SAME_STEP)
        else:
            self._inner = around(AccessVectorEnv(problem, size, None), size)
        self._is_vec_env = any(map(is_vec_env, wrappers.around_batch))
        self.outer = wrapped(_AsVecEnv(self._inner) if self._is_vec_env else self._inner, wrappers.around_batch)
        for twin in self.wrappers:
            freeze(twin)
            if self._is_vec_env and "num_envs" in vars(twin):
                twin.num_envs = size
        self._inner.reset(seed=seed)

    def space(self, name: str) -> gymnasium.Space:
        return getattr(self.outer, name if self._is_vec_env else f"single_{name}")

    def reset(self) -> Any:
        return self.outer.reset() if self._is_vec_env else self.outer.reset()[0]

    def step(self, actions: Any) -> tuple[Any, np.ndarray]:
        observations, _, *endings, _ = self.outer.step(actions)
        return observations, functools.reduce(np.logical_or, endings)

    def masks(self) -> np.ndarray:
        if self._is_vec_env:
            return np.array(self.outer.env_method("action_masks"))
        layer = self.outer
        while layer is not self._inner and not hasattr(layer, "action_masks"):
            layer = layer.env
        return np.array(_ask(layer, "action_masks"))


class Lanes:
    """At least `copies` copies, as the outermost wrapper shows them. `new_world(size)` makes the batches inside."""

    def __init__(
        self, problem: Problem, wrappers: Wrappers, new_world: Callable[[int], Any], copies: int, seed: int = 0
    ) -> None:
        self._width = wrappers.fixed_size or copies
        seeds = np.random.default_rng([seed, 2]).integers(2**31, size=-(-copies // self._width)).tolist()
        self._lanes = [_Lane(problem, wrappers, new_world, self._width, own) for own in seeds]
        self.size = self._width * len(self._lanes)
        self.worlds = [world for lane in self._lanes for world in lane.worlds]
        self.wrappers = [wrapper for lane in self._lanes for wrapper in lane.wrappers]
        self.observation_space, self.action_space = map(self._lanes[0].space, ("observation_space", "action_space"))

    @property
    def states(self) -> np.ndarray:
        return _joined([world.states for world in self.worlds])

    def masks(self) -> np.ndarray:
        return _joined([lane.masks() for lane in self._lanes])

    def reset(self) -> Any:
        return _joined([lane.reset() for lane in self._lanes])

    def step(self, actions: np.ndarray) -> tuple[Any, np.ndarray]:
        """The observations, and which copies start an episode."""
        width = self._width
        return _joined([lane.step(actions[k * width : (k + 1) * width]) for k, lane in enumerate(self._lanes)])

    def pose(self, states: np.ndarray) -> Any:
        """The observations of `size` states, if the worlds are `Posed`."""
        for world, own in zip(self.worlds, states.reshape(len(self.worlds), -1, states.shape[1]), strict=True):
            world.states[:] = own
        return self.reset()

    def passed_on(self, actions: np.ndarray) -> np.ndarray:
        """What the wrappers make of these actions in the posed states."""
        self.step(actions)
        return np.concatenate([world.actions for world in self.worlds])
