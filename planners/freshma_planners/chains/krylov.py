"""GMRES without restarts, with modified Gram-Schmidt and Givens rotations.

SciPy's GMRES sums through a threaded BLAS. That makes the last bits, and with them ties between actions, depend on
the number of threads.
"""

import math
from collections.abc import Callable

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS

MOST_STEPS = 40
_MOST_BASIS_BYTES = 600e6


@jit(fastmath={"reassoc", "contract"}, **OPTIONS)
def dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for place in range(len(x)):
        total += x[place] * y[place]
    return total


@jit(fastmath={"contract"}, **OPTIONS)
def _add_multiple(x: np.ndarray, factor: float, y: np.ndarray) -> None:
    for place in range(len(x)):
        x[place] += factor * y[place]


def _extend(basis: list[np.ndarray], new: np.ndarray) -> list[float]:
    """Orthonormalise `new` and append it. Returns its coordinates in the longer basis."""
    column = []
    for earlier in basis:
        column.append(dot(new, earlier))
        _add_multiple(new, -column[-1], earlier)
    length = math.sqrt(dot(new, new))
    if length > 0:
        new *= 1 / length
    basis.append(new)
    return [*column, length]


def _rotate(column: list[float], rotations: list[tuple[float, float]], projected: list[float]) -> None:
    """Givens rotations, which keep the least-squares problem triangular. The last of `projected` is its residual."""
    for row, (cosine, sine) in enumerate(rotations):
        upper, lower = column[row], column[row + 1]
        column[row], column[row + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
    upper, lower = column[-2:]
    radius = math.hypot(upper, lower)
    cosine, sine = (upper / radius, lower / radius) if radius > 0 else (1.0, 0.0)
    rotations.append((cosine, sine))
    column[-2:], projected[-1:] = [radius], [cosine * projected[-1], -sine * projected[-1]]


def steps_in_memory(size: int) -> int:
    """The most steps whose basis may be kept, for this many unknowns."""
    return max(int(_MOST_BASIS_BYTES / (8 * size)), 8)


def gmres(
    multiply: Callable[[np.ndarray, np.ndarray], None], right: np.ndarray, target: float, most_steps: int = MOST_STEPS
) -> tuple[np.ndarray, int]:
    """An x with ‖A x − right‖ ≤ target, or the best found, and the steps taken. `multiply(x, out)` is A."""
    length = math.sqrt(dot(right, right))
    if not 0 < length < math.inf:
        return np.zeros(len(right)), 0
    most_steps = min(most_steps, len(right), steps_in_memory(len(right)))
    room = np.empty((most_steps, len(right)))
    basis, projected, triangle = [right / length], [length], []
    rotations: list[tuple[float, float]] = []
    for new in room:
        multiply(basis[-1], new)
        triangle.append(_extend(basis, new))
        _rotate(triangle[-1], rotations, projected)
        if abs(projected[-1]) <= max(target, 1e-14 * length):
            break
    solution = np.zeros(len(right))
    for step, column in reversed(list(enumerate(triangle))):
        weight = projected[step] / column[step] if column[step] > 0 else 0.0
        projected = [entry - weight * above for entry, above in zip(projected, column, strict=False)]
        _add_multiple(solution, weight, basis[step])
    return solution, len(triangle)
