"""Compile a function, and keep its machine code on disk."""

from collections.abc import Callable
from typing import Any

from numba import njit


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit` for every compiled function of freshma that Python calls."""
    return njit(cache=True, nogil=True, **options)
