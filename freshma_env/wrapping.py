"""Look through the wrappers of Gymnasium and Stable-Baselines3, and copy them around another environment."""

import dataclasses
import gc
import io
import sys
from collections.abc import Sequence
from typing import Any

import cloudpickle
import gymnasium
from gymnasium.vector import AsyncVectorEnv, VectorEnv, VectorWrapper

from freshma_env.copying import Snapshot, has_base
from freshma_env.errors import FreshmaError

# What the libraries note about a wrapper's class and arguments. It never changes, and often cannot be copied.
_LIBRARY_RECORDS = ("class_attributes", "_saved_kwargs", "_cached_spec")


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


def is_vec_env(layer: Any) -> bool:
    """Whether it is one of Stable-Baselines3's vector environments."""
    return has_base(layer, "VecEnv")


def is_factory(source: Any) -> bool:
    """Whether it is a function that makes an environment, as Gymnasium's vector environments take."""
    return callable(source) and not isinstance(source, gymnasium.Env)


def _inside(layer: Any) -> Any:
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
        if (inner := _inside(env)) is not None:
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


def link(wrappers: Sequence[Any], core: Any) -> Any:
    """Nest the wrappers, the outermost first, directly around `core`. Returns the outermost layer."""
    for wrapper in reversed(wrappers):
        vars(wrapper)["venv" if is_vec_env(wrapper) else "env"] = core
        core = wrapper
    return core


class WrapperCopier:
    """Makes copies of those of the nested `wrappers` that are `kept`. Copies also share objects of `shared_types`."""

    def __init__(self, wrappers: Sequence[Any], kept: Sequence[Any], shared_types: tuple[type, ...] = ()) -> None:
        self._layers, self._kept = [*wrappers, *map(_inside, wrappers[-1:])], kept
        layer_ids = set(map(id, self._layers))

        def is_shared(part: Any) -> bool:
            is_terminal = isinstance(part, io.IOBase) and part in (sys.stdout, sys.stderr)
            return is_terminal or id(part) in layer_ids or isinstance(part, shared_types) or is_library_object(part)

        # By their attributes, because VecNormalize leaves out its environment when it is pickled whole.
        own = [{name: value for name, value in vars(each).items() if name not in _LIBRARY_RECORDS} for each in kept]
        try:
            self._snapshot = Snapshot(own, is_shared)
        except Exception as error:
            names = ", ".join(type(wrapper).__name__ for wrapper in kept)
            raise FreshmaError(
                f"The wrappers {names} cannot be copied ({error}). freshma runs copies, to leave yours as they are. "
                "In place of the environment, pass a function that makes a new one, such as "
                "lambda: MyWrapper(gym.make(...))."
            ) from None

    def around(self, core: Any) -> dict[int, Any]:
        """New wrappers around `core`: for the `id` of each original layer, from the inside out, its copy.

        A wrapper that is not kept maps to the next layer inside it.
        """
        copies = {}
        for layer in reversed(self._layers):
            core = copies[id(layer)] = object.__new__(type(layer)) if any(layer is k for k in self._kept) else core
        for wrapper, attributes in zip(self._kept, self._snapshot.copy(copies), strict=True):
            vars(copies[id(wrapper)]).update(vars(wrapper) | attributes)
        return copies

    def wrap(self, core: Any) -> Any:
        """The outermost of new wrappers around `core`."""
        return next(reversed(self.around(core).values()), core)


def is_library_object(part: Any) -> bool:
    """Whether it is large or cannot be copied, and is only read: a solution, an agent, or a model's training gear."""
    is_own = type(part).__module__.startswith(("freshma_planners.", "freshma_agents."))
    return is_own or has_base(part, "VecEnv", "BaseBuffer", "BaseCallback", "Logger")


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
        return cloudpickle.dumps(layers_of(WrapperCopier(wrappers, kept).wrap(gymnasium.Env())).around_copy)
    except Exception as error:  # It would end the worker.
        return cloudpickle.dumps(str(error))


def wrappers_of_copy(layers: Layers) -> list[Any]:
    """`layers.around_copy`, fetched from another process if need be."""
    if not in_other_processes(layers.batch):
        return layers.around_copy
    answers = ask_copies(layers.batch, "pass_core_to", pack_wrappers, only_first=True)
    wrappers = cloudpickle.loads(answers[0]) if answers else []
    if isinstance(wrappers, str):
        raise FreshmaError(f"The wrappers in the subprocesses cannot be fetched: {wrappers}")
    return wrappers
