"""Compile a model's functions into the generic loops, and cache the result on disk.

Numba cannot cache a function that receives other functions. So each loop is copied with the model's
functions as its globals, under a name of its own, since machine code refers to functions by name.
"""

import functools
import hashlib
import types
from collections import namedtuple
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from numba.extending import register_jitable

from freshma_env.compiling.caching import compile_lazily

Function = TypeVar("Function", bound=Callable[..., Any])

# Reference counts cost more than a step's own work; the price is that these functions cannot allocate.
OPTIONS = {"_nrt": False, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """Mark a stage, mask or observation function, or a helper of one, for numba. It must not allocate."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def _copy(template: Callable[..., Any], suffix: str, names: Mapping[str, Any]) -> Any:
    copy = types.FunctionType(template.__code__, {**template.__globals__, **names}, template.__name__)
    copy.__qualname__ = f"{template.__name__}_{suffix}"
    return copy


def _placeholder(*arguments: Any) -> Any:
    raise NotImplementedError("specialise() puts a model's function in this place")


first_stage = later_stages = allowed = observe = _this_stage = _next_stages = _placeholder
_STAGE_NUMBER = 0


def _link(only: int, state: Any, p: Any, chance: Any, tally: Any) -> None:
    if only < 0 or only == _STAGE_NUMBER:
        _this_stage(state, p, chance, tally)
    _next_stages(only, state, p, chance, tally)


@compiled
def _no_more_stages(only: int, state: Any, p: Any, chance: Any, tally: Any) -> None:
    pass


def is_built_in(model_type: type) -> bool:
    """False for a user's subclass of a built-in model too, and for any class derived from that."""
    return all(parent.__module__.startswith("freshma_env.") for parent in model_type.__mro__[:-1])


def specialise(template: Callable[..., Any], model_type: Any) -> Any:
    """Compile `template` with this module's placeholders bound to the functions of `model_type`.

    `later_stages(only, ...)` runs stage number `only`, or all after the first if `only` is negative.
    """
    return _specialise(template, model_type)


@functools.cache
def _specialise(template: Callable[..., Any], model_type: Any) -> Any:
    suffix = model_type.__name__
    chain = _no_more_stages
    for number, stage in reversed(list(enumerate(model_type.stages))[1:]):
        names = {"_STAGE_NUMBER": number, "_this_stage": stage, "_next_stages": chain}
        chain = compiled(_copy(_link, f"{suffix}_{number}", names))
    names = {
        "first_stage": model_type.stages[0],
        "later_stages": chain,
        "allowed": model_type.allowed,
        "observe": model_type.observe,
    }
    # A user's module is not followed, so that model is compiled afresh, and with its indexing checked.
    parts = (template, *model_type.__mro__[:-1], *model_type.stages, model_type.allowed, model_type.observe)
    modules = tuple(part.__module__ for part in parts)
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
