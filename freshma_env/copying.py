"""Copy a user's wrappers and policies, so that running the copies leaves the originals as they were."""

import copy
import io
import pickle
import types
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle

_PRIMITIVES = (bool, int, float, str, bytes, tuple, list, dict, set, frozenset, types.NoneType)


def has_base(value: Any, *names: str) -> bool:
    """`isinstance` by the classes' names, for libraries that this layer of freshma does not import."""
    return any(kind.__name__ in names for kind in type(value).__mro__)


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
