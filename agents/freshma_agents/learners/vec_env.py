"""The native batch as a Stable-Baselines3 `VecEnv`."""

import io
import types
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from freshma_env.environment import AccessEnv
from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.vector import AccessVectorEnv
from freshma_env.wrapping import WrapperCopier, is_factory, layers_of, library_name, wrappers_of_copy

_ANSWERED_BY_COPY = ("action_masks", "render")
_FROM_GYM_MAKE = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker")


class BatchVecEnv(VecEnv):
    """Resets in the step that truncates, as Stable-Baselines3 expects. Masks come from `env_method`."""

    def __init__(self, batch: AccessVectorEnv) -> None:
        self.batch, self.problem = batch, batch.problem
        self._actions = np.zeros(batch.num_envs, np.int64)
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)

    def reset(self) -> np.ndarray:
        # The first seed seeds all copies: seed + i for copy i would let runs 0 and 1 share most streams.
        observations, _ = self.batch.reset(seed=self._seeds[0], options=self._merged_options())
        self._reset_seeds()
        self._reset_options()
        return observations

    def _merged_options(self) -> dict[str, Any]:
        merged = {name: value for options in self._options for name, value in options.items()}
        return {**merged, "state": [options.get("state") or {} for options in self._options]} if merged else {}

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, _, truncated, info = self.batch.step(self._actions)
        if truncated[0]:
            infos = [{"terminal_observation": last, "TimeLimit.truncated": True} for last in observations]
            observations, _ = self.batch.restart()
        else:
            infos = [{} for _ in range(self.num_envs)]
        if "cost" in info:
            for own, usage in zip(
                infos, info["cost"].tolist() if info["cost"].ndim == 1 else info["cost"], strict=True
            ):
                own["cost"] = usage
        return observations, rewards.astype(np.float32), truncated, infos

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


def make_vec_env(env: Source, num_envs: int = 256, **parameters: Any) -> VecEnv:
    """Make a batch of copies of an environment for Stable-Baselines3.

    An environment keeps its time limit, render mode and wrappers. Wrappers need each copy stepped by itself, in a
    `DummyVecEnv`, which is far slower than the native batch.

    Args:
        env: An ID, a model, an environment, or a function that makes one. Pass a function if each copy needs a random
            generator, a file or a closure of its own.
        num_envs: The number of copies.
        **parameters: The parameters of an ID, and `max_episode_steps` or `render_mode`.

    Returns:
        A `VecEnv`, whose `env_method("action_masks")` gives the allowed actions. Under budgets, each copy's info has
        the step's usage under "cost".

    Example:
        >>> freshma.make_vec_env("freshma/Polling-v0", 4).reset().shape
        (4, 8)
    """
    if isinstance(env, str | Model | Problem):
        return BatchVecEnv(AccessVectorEnv(env, num_envs, **parameters))
    factory: Any = env if is_factory(env) else None
    env = factory() if factory else env
    problem_of(env)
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
        return DummyVecEnv([factory] * num_envs)
    copier = WrapperCopier(wrappers, added, shared_types=(io.IOBase, types.FunctionType))

    def copy() -> gymnasium.Env:
        core = AccessEnv(problem, render_mode)
        return copier.wrap(core if limit in (None, -1) else gymnasium.wrappers.TimeLimit(core, limit))

    return DummyVecEnv([copy] * num_envs)
