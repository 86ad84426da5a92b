"""Copies of a user's functions in which the helpers under numba's own decorators check their indices.

Options do nothing to code that numba has compiled or cached already, and the user's dispatcher is not ours to
change. So such a helper is compiled again from its source, and each function that reaches it is copied to call that.
"""

import types
from typing import Any

import numba
from numba.extending import is_jitted, register_jitable

from freshma_env.compiling.internals import numba_internal
from freshma_env.compiling.pipelines import is_ours
from freshma_env.compiling.specialising import compiled
from freshma_env.modeling.checks.bytecode import leaves, nonlocal_values


def _is_jitable(function: types.FunctionType) -> bool:
    """Whether it is under `register_jitable`. Under `overload`, numba would run other code than the function's own."""
    try:
        templates = numba_internal("registry:cpu_target.typing_context").resolve_value_type(function).templates
        return all(each._overload_func.__qualname__.startswith("register_jitable.") for each in templates)
    except (ValueError, AttributeError):
        return False


def _source_of(value: Any) -> types.FunctionType | None:
    """The Python function to follow. Ours lead to a user's only as closures, which wrap the stages."""
    function = value.py_func if is_jitted(value) else value
    if not isinstance(function, types.FunctionType) or (is_ours(function) and not function.__closure__):
        return None
    is_compiled = is_jitted(value) or hasattr(function, "marked_compiled")
    return function if is_compiled or (not is_ours(function) and _is_jitable(function)) else None


def _needs_copy(value: Any, seen: set[types.FunctionType]) -> bool:
    if (function := _source_of(value)) is None or function in seen:
        return False
    seen.add(function)
    if not is_ours(function) and (is_jitted(value) or not hasattr(function, "marked_compiled")):
        return str(function.__module__).partition(".")[0] not in ("numba", "numpy")
    return any(_needs_copy(each, seen) for each in leaves(tuple(nonlocal_values(function).values())))


def _replaced(owner: Any, path: list[str], value: Any) -> Any:
    """A stand-in for the module `owner`, with `value` at this path of attributes."""
    if not path:
        return value
    if not isinstance(owner, types.ModuleType):
        return owner
    module = types.ModuleType(owner.__name__)
    vars(module).update(vars(owner), **{path[0]: _replaced(getattr(owner, path[0]), path[1:], value)})
    return module


def _checked(value: Any, copies: dict[Any, Any]) -> Any:
    if not any(_needs_copy(each, set()) for each in leaves(value)):
        return value
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_checked(each, copies) for each in value)
    if value in copies:
        return copies[value]
    function: Any = _source_of(value)
    code, names = function.__code__, dict(function.__globals__)
    captured = zip(code.co_freevars, function.__closure__ or (), strict=True)
    cells = {name: types.CellType(cell.cell_contents) for name, cell in captured}
    copy: Any = types.FunctionType(code, names, function.__name__, function.__defaults__, tuple(cells.values()))
    vars(copy).update(vars(function), original=function)
    copy.__kwdefaults__ = function.__kwdefaults__
    if is_jitted(value):
        # Numba does not check the indices in a parallel loop.
        options = {**value.targetoptions, "boundscheck": True, "parallel": False}
        copies[value] = numba.jit(locals=value.locals, **options)(copy)
    else:
        copies[value] = compiled(copy) if hasattr(copy, "marked_compiled") else register_jitable(boundscheck=True)(copy)
    for read, old in nonlocal_values(function).items():
        name, *path = read.split(".")
        if (new := _checked(old, copies)) is not old and name in cells:
            cells[name].cell_contents = _replaced(cells[name].cell_contents, path, new)
        elif new is not old:
            names[name] = _replaced(names[name], path, new)
    # Declared signatures convert the arguments, so they are part of the helper's meaning.
    declared = not getattr(value, "_can_compile", True)
    for signature in getattr(value, "nopython_signatures", ()):
        copies[value].compile(signature if declared else signature.args)
    if declared:
        copies[value].disable_compile()
    return copies[value]


def with_checked_helpers(value: Any) -> Any:
    """A function, or a tuple of them, as it is if it reaches no unchecked helper, and otherwise a copy."""
    return _checked(value, {})
