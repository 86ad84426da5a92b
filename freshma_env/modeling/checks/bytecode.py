"""The globals and captured values that a function reads, found in its bytecode. Numba compiles them in as constants."""

import dis
import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_MISSING = object()


@functools.cache
def _paths(code: types.CodeType) -> list[list[str]]:
    """Each global or captured name that the code loads, with the attributes that follow it."""
    paths: list[list[str]] = []
    following = False
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            paths.append([instruction.argval])
            following = True
        elif following and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1].append(instruction.argval)
        elif instruction.opname != "EXTENDED_ARG":
            following = False
    return paths + [path for inner in code.co_consts if isinstance(inner, types.CodeType) for path in _paths(inner)]


def nonlocal_values(function: Any) -> dict[str, Any]:
    """By the name in the code, such as "PRICE" or "np.random.rand"."""
    code, values = function.__code__, {}
    captured = dict.fromkeys(code.co_cellvars, _MISSING)
    captured |= {
        name: cell.cell_contents for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
    }
    for name, *attributes in _paths(code):
        value = captured.get(name, function.__globals__.get(name, _MISSING))
        while attributes and isinstance(value, types.ModuleType | type):
            name, value = f"{name}.{attributes[0]}", getattr(value, attributes.pop(0), _MISSING)
        if value is not _MISSING:
            values[name] = value
    return values


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for item in value:
            yield from leaves(item)
    else:
        yield value


def fingerprint(value: Any) -> Any:
    """Equal for equal numbers, arrays and tuples of them. Anything else is returned as it is."""
    if isinstance(value, tuple):
        return tuple(map(fingerprint, value))
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.blake2b(value.tobytes(), digest_size=16).digest()
    return repr(value) if isinstance(value, int | float | np.generic) else value


def is_random(value: Any) -> bool:
    """Whether this is a module, generator or function of `random` or `numpy.random`."""
    owner = getattr(value, "__self__", None)
    homes = (
        value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None),
        type(value).__module__,
        type(owner).__module__,
    )
    return any(f"{home}.".startswith(("random.", "_random.", "numpy.random.")) for home in homes)
