"""The native batch as a Stable-Baselines3 `VecEnv`."""

import io
import time
import types
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from freshma_env.environment import AccessEnv, warn_of_unseen_fields
from freshma_env.errors import FreshmaError
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import check_integer
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.node_vector import NodeVectorEnv
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.registry import TIME_LIMIT
from freshma_env.tasks import BracketedTask, Task
from freshma_env.vector import AccessVectorEnv
from freshma_env.wrapping import is_factory, layers_of
from freshma_planners.foreign.copying import WrapperCopier, library_name, wrappers_of_copy

_ANSWERED_BY_COPY = ("action_masks", "render")
_FROM_GYM_MAKE = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker")


class _Episodes:
    """The record that Stable-Baselines3's `Monitor` adds to an episode's last info, for all copies at once."""

    def __init__(self, copies: int) -> None:
        self._returns, self._lengths, self._started = np.zeros(copies), np.zeros(copies, np.int64), time.time()

    def clear(self) -> None:
        self._returns[:], self._lengths[:] = 0.0, 0

    def record(self, rewards: np.ndarray, dones: np.ndarray, infos: list[dict[str, Any]]) -> None:
        self._returns += rewards
        self._lengths += 1
        for copy in np.flatnonzero(dones):
            seconds = time.time() - self._started
            # A user's own Monitor knows better.
            infos[copy].setdefault(
                "episode", {"r": float(self._returns[copy]), "l": int(self._lengths[copy]), "t": seconds}
            )
        self._returns[dones], self._lengths[dones] = 0.0, 0


class WrappedCopies(DummyVecEnv):
    """Copies that are stepped one by one, with the records of their episodes."""

    def __init__(self, make_copy: Callable[[], gymnasium.Env], num_envs: int) -> None:
        super().__init__([make_copy] * num_envs)
        self._episodes = _Episodes(num_envs)

    def reset(self) -> Any:
        self._episodes.clear()
        return super().reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = super().step_wait()
        self._episodes.record(rewards, dones, infos)
        return observations, rewards, dones, infos


class BatchVecEnv(VecEnv):
    """Resets in the step that ends an episode, as Stable-Baselines3 expects. Masks come from `env_method`."""

    def __init__(self, batch: Any) -> None:
        self.batch, self.problem = batch, batch.problem
        self._actions, self._episodes = np.zeros(batch.num_envs, np.int64), _Episodes(batch.num_envs)
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)

    def reset(self) -> np.ndarray:
        # The first seed seeds all copies: seed + i for copy i would let runs 0 and 1 share most streams.
        observations, _ = self.batch.reset(seed=self._seeds[0], options=self._merged_options())
        self._episodes.clear()
        self._reset_seeds()
        self._reset_options()
        return observations

    def _merged_options(self) -> dict[str, Any]:
        merged = {name: value for options in self._options for name, value in options.items()}
        return {**merged, "state": [options.get("state") or {} for options in self._options]} if merged else {}

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self.batch.step(self._actions)
        dones = terminated | truncated
        if dones[0]:
            infos = [{"terminal_observation": last, "TimeLimit.truncated": not terminated[0]} for last in observations]
            observations, _ = self.batch.restart()
        else:
            infos = [{} for _ in range(self.num_envs)]
        if "cost" in info:
            for own, usage in zip(
                infos, info["cost"].tolist() if info["cost"].ndim == 1 else info["cost"], strict=True
            ):
                own["cost"] = usage
        self._episodes.record(rewards, dones, infos)
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.batch.close()

    def get_images(self) -> Any:
        return self.batch.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        name = f"single_{attr_name}" if attr_name in ("observation_space", "action_space") else attr_name
        return [getattr(self.batch, name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise FreshmaError(
            f"set_attr cannot change {attr_name}: a batch is fixed once it is made. "
            "Make a new one with make_vec_env, and pass it to model.set_env."
        )

    def env_method(self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any) -> list:
        if method_name not in _ANSWERED_BY_COPY:
            raise FreshmaError(f"The copies of a batch have no {method_name}, only {' and '.join(_ANSWERED_BY_COPY)}.")
        answers = getattr(self.batch, method_name)(*method_args, **method_kwargs)
        answers = [None] * self.num_envs if answers is None else answers
        return list(answers) if indices is None else [answers[copy] for copy in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gymnasium.Wrapper], indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _native_batch(
    source: Source,
    num_envs: int,
    max_episode_steps: int | None = TIME_LIMIT,
    render_mode: str | None = None,
    **parameters: Any,
) -> VecEnv:
    problem = problem_of(source, parameters)
    if not isinstance(problem.model, Decentralised):
        if not isinstance(source, Problem):
            warn_of_unseen_fields(problem)
        return BatchVecEnv(AccessVectorEnv(problem, num_envs, max_episode_steps, render_mode))
    if render_mode is not None:
        raise FreshmaError(
            "A batch of nodes that decide alone cannot render. Leave out render_mode, or use parallel_env."
        )
    limit = None if max_episode_steps in (None, -1) else check_integer("max_episode_steps", max_episode_steps, 1)
    return BatchVecEnv(NodeVectorEnv(problem, num_envs, limit))


def _of_parallel_env(env: Any, num_envs: int, parameters: dict[str, Any]) -> VecEnv:
    if getattr(env, "unwrapped", env) is not env:
        raise FreshmaError(
            f"make_vec_env cannot keep {type(env).__name__} around nodes that decide alone. "
            "Pass the environment without it, and wrap the result."
        )
    return _native_batch(env, num_envs, **{"max_episode_steps": getattr(env, "max_cycles", TIME_LIMIT), **parameters})


@takes_parameters
def make_vec_env(env: Source, num_envs: int = 256, **parameters: Any) -> VecEnv:
    """Make a batch of copies of an environment for Stable-Baselines3.

    An environment keeps its time limit, render mode and wrappers. Wrappers need each copy stepped by itself, in a
    `DummyVecEnv`, which is far slower than the native batch.

    Args:
        env: An ID, a model, an environment, or a function that makes one. Pass a function if each copy needs a random
            generator, a file or a closure of its own.
        num_envs: The number of copies. With random access it is the number of networks, and each of their nodes is a
            copy, which is rewarded minus its own cost.
        **parameters: The parameters of an ID, and `max_episode_steps` or `render_mode`.

    Returns:
        A `VecEnv`, whose `env_method("action_masks")` gives the allowed actions. An episode's last info has its return
        and length under "episode". Under budgets, each info has the step's usage under "cost". A horizon terminates
        the episodes. A discount changes nothing here: give it to your algorithm as `gamma`.

    Example:
        >>> freshma.make_vec_env("freshma/Polling-v0", 4).reset().shape
        (4, 8)
    """
    if isinstance(env, str | Model | Problem | Task | BracketedTask):
        return _native_batch(env, num_envs, **parameters)
    factory: Any = env if is_factory(env) else None
    env = factory() if factory else env
    if isinstance(problem_of(env).model, Decentralised):
        return _of_parallel_env(env, num_envs, parameters)
    layers = layers_of(env)
    if layers.around_batch:
        raise FreshmaError(
            f"make_vec_env cannot keep {type(layers.around_batch[0]).__name__}, which wraps a whole batch. "
            "Pass the environment without it, and wrap the result."
        )
    wrappers, has_options = wrappers_of_copy(layers), bool(parameters)
    limits = [wrapper._max_episode_steps for wrapper in wrappers if library_name(wrapper) == "TimeLimit"]
    native = layers.core.batch if isinstance(layers.core, BatchVecEnv) else layers.core
    limit = parameters.pop("max_episode_steps", min(limits, default=getattr(native, "max_episode_steps", None)))
    render_mode = parameters.pop("render_mode", native.render_mode)
    added = [wrapper for wrapper in wrappers if library_name(wrapper) not in _FROM_GYM_MAKE]
    if not added:
        return BatchVecEnv(AccessVectorEnv(env, num_envs, limit, render_mode, **parameters))
    problem, num_envs = problem_of(env, parameters), check_integer("num_envs", num_envs, 1, 10**5)
    if factory and layers.batch is None and layers_of(factory()).core is not layers.core:
        if has_options:
            raise FreshmaError("The function makes each copy, so set their options inside it.")
        return WrappedCopies(factory, num_envs)
    copier = WrapperCopier(wrappers, added, shared_types=(io.IOBase, types.FunctionType))

    def copy() -> gymnasium.Env:
        core = AccessEnv(problem, render_mode)
        return copier.wrap(core if limit in (None, -1) else gymnasium.wrappers.TimeLimit(core, limit))

    return WrappedCopies(copy, num_envs)
