"""Look through the wrappers of Gymnasium and Stable-Baselines3, and copy them around another environment."""

import copy
import dataclasses
import gc
import io
from collections.abc import Sequence
from typing import Any

import cloudpickle
import gymnasium
from gymnasium.vector import AsyncVectorEnv, VectorWrapper

from freshma_env.errors import FreshmaError

_NEVER_CHANGED = ("class_attributes", "_saved_kwargs")


@dataclasses.dataclass(frozen=True)
class Layers:
    """What an environment is made of. Wrappers are listed from the outermost in."""

    around_batch: list[Any]
    batch: Any
    """The object that holds the copies, or None for a single environment."""
    around_copy: list[Any]
    """Of the first copy. Those in another process are left out."""
    core: Any


def is_vec_env(layer: Any) -> bool:
    """Whether it is one of Stable-Baselines3's vector environments, which this layer of freshma does not import."""
    return any(kind.__name__ == "VecEnv" for kind in type(layer).__mro__)


def _inside(layer: Any) -> Any:
    if isinstance(layer, gymnasium.Wrapper | VectorWrapper):
        return layer.env
    return vars(layer).get("venv") if is_vec_env(layer) else None


def layers_of(env: Any) -> Layers:
    wrappers = []
    while (inner := _inside(env)) is not None:
        wrappers.append(env)
        env = inner
    if hasattr(env, "envs"):
        first = layers_of(env.envs[0])
        return Layers(wrappers, env, first.around_copy, first.core)
    if hasattr(env, "num_envs"):
        return Layers(wrappers, env, [], env)
    return Layers([], None, wrappers, env)


def in_other_processes(batch: Any) -> bool:
    return isinstance(batch, AsyncVectorEnv) or (is_vec_env(batch) and hasattr(batch, "remotes"))


def ask_copies(batch: Any, method: str, *, only_first: bool = False) -> Sequence[Any]:
    """Call a method of freshma's environment in each process; nothing if they run another, or are closed."""
    if batch.closed:
        return []
    # A worker dies of a call that fails.
    if isinstance(batch, AsyncVectorEnv):
        return batch.call(method) if all(batch.call("has_wrapper_attr", method)) else []
    return batch.env_method(method, indices=[0] if only_first else None) if batch.has_attr(method) else []


def _copied(layer: Any, name: str, memo: dict[int, Any]) -> Any:
    value = vars(layer)[name]
    if name in _NEVER_CHANGED or isinstance(value, io.IOBase):
        return value
    try:
        return copy.deepcopy(value, memo)
    except (TypeError, RuntimeError, ValueError) as error:
        raise FreshmaError(
            f"The wrapper {type(layer).__name__} cannot be copied, since its {name!r} cannot ({error}). "
            "freshma runs copies, to leave yours as they are: pass the environment without this wrapper."
        ) from None


def rewrap(wrappers: Sequence[Any], kept: Sequence[Any], core: Any) -> list[Any]:
    """Copies of those of the nested `wrappers` that are `kept`, around `core`. The outermost comes first."""
    memo = {id(_inside(wrappers[-1])): core} if wrappers else {}
    pairs, inner = [], core
    for wrapper in reversed(wrappers):
        if any(wrapper is each for each in kept):
            inner = object.__new__(type(wrapper))
            pairs.append((wrapper, inner))
        memo[id(wrapper)] = inner
    # Attribute by attribute, because VecNormalize leaves out its environment when it is copied whole.
    for wrapper, twin in pairs:
        vars(twin).update({name: _copied(wrapper, name, memo) for name in vars(wrapper)})
    return [twin for _, twin in reversed(pairs)]


_ONLY_WATCHING = {
    *("OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordEpisodeStatistics", "DictInfoToList", "NumpyToTorch"),
    *("RecordVideo", "HumanRendering", "RenderCollection", "Monitor", "VecMonitor", "VecVideoRecorder", "VecCheckNan"),
}


def library_name(wrapper: Any) -> str | None:
    """The name of its class, unless that is a user's own."""
    kind = type(wrapper)
    return kind.__name__ if kind.__module__.startswith(("gymnasium.", "stable_baselines3.", "sb3_contrib.")) else None


def only_watches(wrapper: Any) -> bool:
    """Whether it checks, records or converts, and changes no value that an agent gets or gives."""
    return library_name(wrapper) in _ONLY_WATCHING


def pack_wrappers(core: gymnasium.Env) -> bytes:
    """The wrappers around `core`, for another process. No library call hands them out of a worker."""
    around = (layers_of(each) for each in gc.get_objects() if issubclass(type(each), gymnasium.Wrapper))
    wrappers = max((each.around_copy for each in around if each.core is core), key=len, default=[])
    try:
        kept = [wrapper for wrapper in wrappers if not only_watches(wrapper)]
        return cloudpickle.dumps(rewrap(wrappers, kept, gymnasium.Env()))
    except Exception as error:  # It would end the worker.
        return cloudpickle.dumps(str(error))


def wrappers_of_copy(layers: Layers) -> list[Any]:
    """`layers.around_copy`, fetched from another process if need be."""
    if not in_other_processes(layers.batch):
        return layers.around_copy
    answers = ask_copies(layers.batch, "packed_wrappers", only_first=True)
    wrappers = cloudpickle.loads(answers[0]) if answers else []
    if isinstance(wrappers, str):
        raise FreshmaError(f"The wrappers in the subprocesses cannot be fetched: {wrappers}")
    return wrappers
