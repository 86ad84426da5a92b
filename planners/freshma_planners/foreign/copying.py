"""Copy a user's wrappers and policies, so that running the copies leaves the originals as they were."""

import copy
import gc
import io
import pickle
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cloudpickle
import gymnasium

from freshma_env.errors import FreshmaError
from freshma_env.wrapping import Layers, ask_copies, has_base, in_other_processes, inner_layer, is_vec_env, layers_of

_PRIMITIVES = (bool, int, float, str, bytes, tuple, list, dict, set, frozenset, types.NoneType)
# What the libraries note about a wrapper's class and arguments. It never changes, and often cannot be copied.
_LIBRARY_RECORDS = ("class_attributes", "_saved_kwargs", "_cached_spec")


class Snapshot:
    """A value as it is now, from which any number of copies can be made.

    Unlike `copy.deepcopy`, it also copies what a function has captured. Classes, modules and the objects for which
    `is_shared` is true are not copied: they are listed in `shared`, and every copy refers to them.
    """

    def __init__(self, value: Any, is_shared: Callable[[Any], bool]) -> None:
        shared: dict[int, Any] = {}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                if type(part) in _PRIMITIVES:
                    return None
                if isinstance(part, type | types.ModuleType) or has_base(part, "ScriptModule") or is_shared(part):
                    shared[id(part)] = part
                    return id(part)
                return None

        file = io.BytesIO()
        Pickler(file).dump(value)
        self._pickled, self.shared = file.getvalue(), shared

    def copy(self, replacements: Mapping[int, Any]) -> Any:
        """A new copy. `replacements` maps the `id` of a shared object to what the copy has in its place."""
        shared = self.shared

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: int) -> Any:
                # TorchScript cannot be pickled, but it can be copied.
                is_script = has_base(shared[key], "ScriptModule")
                return copy.deepcopy(shared[key]) if is_script else replacements.get(key, shared[key])

        return Unpickler(io.BytesIO(self._pickled)).load()


def link(wrappers: Sequence[Any], core: Any) -> Any:
    """Nest the wrappers, the outermost first, directly around `core`. Returns the outermost layer."""
    for wrapper in reversed(wrappers):
        vars(wrapper)["venv" if is_vec_env(wrapper) else "env"] = core
        core = wrapper
    return core


class WrapperCopier:
    """Makes copies of those of the nested `wrappers` that are `kept`. Copies also share objects of `shared_types`."""

    def __init__(self, wrappers: Sequence[Any], kept: Sequence[Any], shared_types: tuple[type, ...] = ()) -> None:
        self._layers, self._kept = [*wrappers, *map(inner_layer, wrappers[-1:])], kept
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
