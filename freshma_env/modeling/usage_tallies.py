"""Tallies that a built-in protocol adds after those that its class, or a user's subclass, declares.

A subclass addresses its own tallies by their position after the parent's. So the class attribute `tallies` leaves
the usage tallies out, a user's stage never sees them, and only a model's `tallies` end with them.
"""

import dataclasses
import types
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numba.extending import overload

from freshma_env.compiling.specialising import HELPER_OPTIONS, Constants, is_built_in
from freshma_env.modeling.checks.bytecode import leaves, nonlocal_values
from freshma_env.modeling.model import Model

MOST_USAGE_TALLIES = 2


def _add_to_tally(tally: np.ndarray, p: Constants, declared: int, usage: int, amount: float) -> None:
    # An environment that an earlier release pickled has no room for it.
    if declared + usage < len(tally):
        tally[declared + usage] += amount


def _add_to_guard(tally: np.ndarray, p: Constants, declared: int, usage: int, amount: float) -> None:
    p.guard_usage[usage] += amount


def add_usage(tally: np.ndarray, p: Constants, declared: int, usage: int, amount: float) -> None:
    """Within a stage of a class with `declared` tallies, add to its usage tally number `usage`."""
    (_add_to_guard if hasattr(p, "guard_usage") else _add_to_tally)(tally, p, declared, usage, amount)


@overload(add_usage, jit_options={"forceinline": True, **HELPER_OPTIONS}, strict=False)
def _add_usage(tally: Any, p: Any, declared: Any, usage: Any, amount: Any) -> Callable[..., None]:
    return _add_to_guard if "guard_usage" in p.fields else _add_to_tally


def _counts_usage(value: Any, seen: set[types.FunctionType]) -> bool:
    """Whether this is a function that calls `add_usage`, directly or through others."""
    function = getattr(value, "py_func", value)
    if not isinstance(function, types.FunctionType) or function in seen:
        return False
    seen.add(function)
    called = leaves(tuple(nonlocal_values(function).values()))
    return function is add_usage or any(_counts_usage(each, seen) for each in called)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WithUsageTallies(Model):
    usage_tallies: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._append_usage_tallies()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._append_usage_tallies()

    def _append_usage_tallies(self) -> None:
        if "usage_places" in vars(self) or not self.usage_tallies:
            return
        # A subclass that replaces the stage which counts them would report zeros.
        stages = self.stages if isinstance(self.stages, tuple | list) else ()
        is_counted = is_built_in(type(self)) or any(_counts_usage(stage, set()) for stage in stages)
        if is_counted and not isinstance(getattr(type(self), "tallies", None), property):
            added = [name for name in self.usage_tallies if name not in self.tallies]
            tallies = (*self.tallies, *added)
            places = tuple(tallies.index(name) if name in added else 0 for name in self.usage_tallies)
            vars(self).update(tallies=tallies, usage_places=places)


def usage_places(model: Model) -> np.ndarray:
    """The index in `model.tallies` of each usage tally, or 0 where the model does without it."""
    places = np.zeros(MOST_USAGE_TALLIES, np.int64)
    own = getattr(model, "usage_places", ())
    places[: len(own)] = own
    return places
