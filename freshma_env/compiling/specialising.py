"""Compile a model's functions into the generic loops, and cache the result on disk.

Numba cannot cache a function that receives other functions. So each loop is copied with the model's
functions as its globals, under a name of its own, since machine code refers to functions by name.
"""

import functools
import hashlib
import types
from collections import namedtuple
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

from numba.extending import register_jitable

from freshma_env.compiling.caching import NO_C_WRAPPER, compile_lazily
from freshma_env.compiling.internals import supported_options
from freshma_env.compiling.pipelines import pipeline_options

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's reference counting (NRT) costs more than a step's own work. Without it, a function cannot allocate.
OPTIONS = {**supported_options(_nrt=False), "error_model": "numpy"}
HELPER_OPTIONS = {**NO_C_WRAPPER, **pipeline_options(), **OPTIONS}
"""For `register_jitable` and `overload`."""


class Constants(Protocol):
    """The type of a stage's `p`: a named tuple of the model's `constants()`."""

    def __getattr__(self, name: str) -> Any: ...


def compiled(function: Function) -> Function:
    """Mark a stage, mask or observation function, or a helper of one, to be compiled by numba.

    Args:
        function: It may use numbers, tuples, the arrays that it is given, `math`, the draws and other
            `@compiled` functions. It must not allocate an array or a list.

    Returns:
        The same function, which Python can still call.

    Example:
        >>> @freshma.compiled
        ... def clip(count, limit):
        ...     return min(count, limit)
        >>> clip(7, 5)
        5
    """
    # Numba forgets a function that is pickled by value, but this mark travels with it.
    function.marked_compiled = True  # type: ignore[attr-defined]
    return register_jitable(forceinline=True, **HELPER_OPTIONS)(function)


def _copy(template: Callable[..., Any], suffix: str, names: Mapping[str, Any]) -> Any:
    copy = types.FunctionType(template.__code__, {**template.__globals__, **names}, template.__name__)
    copy.__qualname__ = f"{template.__name__}_{suffix}"
    return copy


def _placeholder(*arguments: Any) -> Any:
    raise NotImplementedError("specialise() puts a model's function in this place")


first_stage = later_stages = allowed = observe = _this_stage = _next_stages = _placeholder
_STAGE_NUMBER, _IS_LAST = 0, False


def _link(only: int, state: Any, p: Constants, chance: Any, tally: Any) -> None:
    if only < 0 or only == _STAGE_NUMBER:
        _this_stage(state, p, chance, tally)
    if not _IS_LAST:
        _next_stages(only, state, p, chance, tally)


@compiled
def _no_more_stages(only: int, state: Any, p: Constants, chance: Any, tally: Any) -> None:
    pass


def is_built_in(model_type: type) -> bool:
    """False for a user's subclass of a built-in model too, and for any class derived from that."""
    return all(parent.__module__.startswith("freshma_env.") for parent in model_type.__mro__[:-1])


def functions_of(model_type: Any) -> tuple[Any, ...]:
    return (*model_type.stages, model_type.allowed, model_type.observe)


def specialise(template: Callable[..., Any], model_type: Any, functions: tuple[Any, ...] | None = None) -> Any:
    """Compile `template` with this module's placeholders bound to `functions`, by default those of `model_type`.

    `later_stages(only, ...)` runs stage number `only`, or all after the first if `only` is negative.
    Run a model through `modeling.binding.bind`, which also checks a user's.
    """
    return _specialise(template, model_type, functions or functions_of(model_type))


@functools.cache
def _specialise(template: Callable[..., Any], model_type: Any, functions: tuple[Any, ...]) -> Any:
    suffix, stages = model_type.__name__, functions[:-2]
    chain = _no_more_stages
    for number in range(len(stages) - 1, 0, -1):
        link = {"_STAGE_NUMBER": number, "_IS_LAST": chain is _no_more_stages, "_this_stage": stages[number]}
        chain = compiled(_copy(_link, f"{suffix}_{number}", {**link, "_next_stages": chain}))
    names = {"first_stage": stages[0], "later_stages": chain, "allowed": functions[-2], "observe": functions[-1]}
    # The cache does not hash users' modules, so a user's model is compiled in each process, with bounds checks.
    modules = tuple(part.__module__ for part in (template, *model_type.__mro__[:-1], *functions))
    options = {"boundscheck": not is_built_in(model_type), **OPTIONS}
    return compile_lazily(_copy(template, suffix, names), f"{template.__module__}-{suffix}", modules, options)


@functools.cache
def _record_type(names: tuple[str, ...]) -> Any:
    # A module attribute, because the cache finds an argument's class by its name.
    title = "Constants_" + hashlib.sha256(" ".join(names).encode()).hexdigest()[:10]
    globals()[title] = namedtuple(title, names, module=__name__)
    return globals()[title]


def as_record(values: Mapping[str, Any]) -> Any:
    """The values as a named tuple, which compiled code reads by attribute."""
    return _record_type(tuple(values))(**values)
