"""Look through the wrappers of Gymnasium and Stable-Baselines3, to the environment inside them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium
from gymnasium.vector import AsyncVectorEnv, VectorEnv, VectorWrapper


@dataclasses.dataclass(frozen=True)
class Layers:
    """What an environment is made of. Wrappers are listed from the outermost in."""

    around_batch: list[Any]
    batch: Any
    """The object that holds the copies, or None for a single environment."""
    around_copy: list[Any]
    """Of the first copy. Those in another process are left out."""
    core: Any
    adapters: list[Any]
    """Objects of other libraries that stand between these layers, and hand unknown attributes on."""

    @property
    def depth(self) -> int:
        """How many layers there are. A layer that holds no freshma environment has none."""
        around = len(self.around_batch) + len(self.around_copy) + len(self.adapters) + (self.batch is not self.core)
        return around + 1 if hasattr(self.core, "problem") or in_other_processes(self.batch) else 0

    @property
    def cores(self) -> list[Any]:
        """The innermost environment of each copy in this process."""
        return [layers_of(each).core for each in getattr(self.batch, "envs", [self.core])]


def has_base(value: Any, *names: str) -> bool:
    """`isinstance` by the classes' names, for libraries that this layer of freshma does not import."""
    return any(kind.__name__ in names for kind in type(value).__mro__)


def is_vec_env(layer: Any) -> bool:
    """Whether it is one of Stable-Baselines3's vector environments."""
    return has_base(layer, "VecEnv")


def is_factory(source: Any) -> bool:
    """Whether it is a function that makes an environment, as Gymnasium's vector environments take."""
    return callable(source) and not isinstance(source, gymnasium.Env)


def inner_layer(layer: Any) -> Any:
    if isinstance(layer, gymnasium.Wrapper | VectorWrapper):
        return layer.env
    return vars(layer).get("venv") if is_vec_env(layer) else None


def _is_environment(value: Any) -> bool:
    return isinstance(value, gymnasium.Env | VectorEnv) or is_vec_env(value) or hasattr(type(value), "__getattr__")


def _held_by_adapter(layer: Any) -> Any:
    """The outermost environment that a layer holds, if it is no known wrapper and yet shows freshma's `problem`."""
    if is_vec_env(layer) or type(layer).__module__.startswith("freshma_") or has_base(layer, "BatchBackedEnv"):
        return None
    if not hasattr(layer, "problem") or not hasattr(layer, "reset"):
        return None
    held = [each for each in getattr(layer, "__dict__", {}).values() if each is not layer and _is_environment(each)]
    depths = [layers_of(each).depth for each in held]
    return held[depths.index(max(depths))] if any(depths) else None


def layers_of(env: Any) -> Layers:
    wrappers, adapters = [], []
    while True:
        if (inner := inner_layer(env)) is not None:
            wrappers.append(env)
        elif (inner := _held_by_adapter(env)) is not None:
            adapters.append(env)
        else:
            break
        env = inner
    if hasattr(env, "envs"):
        first = layers_of(env.envs[0])
        return Layers(wrappers, env, first.around_copy, first.core, adapters + first.adapters)
    if hasattr(env, "num_envs"):
        return Layers(wrappers, env, [], env, adapters)
    return Layers([], None, wrappers, env, adapters)


def in_other_processes(batch: Any) -> bool:
    return isinstance(batch, AsyncVectorEnv) or (is_vec_env(batch) and hasattr(batch, "remotes"))


def ask_copies(batch: Any, method: str, *arguments: Any, only_first: bool = False) -> Sequence[Any]:
    """Call a method of freshma's environment in each process; nothing if they run another, or are closed."""
    if batch.closed:
        return []
    # A worker dies of a call that fails.
    if isinstance(batch, AsyncVectorEnv):
        return batch.call(method, *arguments) if all(batch.call("has_wrapper_attr", method)) else []
    return batch.env_method(method, *arguments, indices=[0] if only_first else None) if batch.has_attr(method) else []
