"""Krylov methods: GMRES without restarts, with modified Gram-Schmidt and Givens rotations, and BiCGSTAB.

SciPy's sum through a threaded BLAS. That makes the last bits, and with them ties between actions, depend on
the number of threads.
"""

import math
from collections.abc import Callable

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS

MOST_STEPS = 40
_MOST_BASIS_BYTES = 600e6
_QUICK_DECAY = 0.55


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


def _bicgstab(
    multiply: Callable[[np.ndarray, np.ndarray], None], right: np.ndarray, target: float, most_steps: int
) -> tuple[np.ndarray, int]:
    """As `gmres`. It needs no basis, so it can go on for long. It is erratic, so the best x is kept."""
    solution, best, moved, smoothed = np.zeros((4, len(right)))
    residual, direction, steps = right.copy(), right.copy(), 0
    least = overlap = dot(right, right)
    while steps + 2 <= most_steps and least > target**2:
        multiply(direction, moved)
        if not (along := dot(right, moved)):
            break
        _add_multiple(solution, overlap / along, direction)
        _add_multiple(residual, -overlap / along, moved)
        multiply(residual, smoothed)
        weight = dot(smoothed, residual) / (dot(smoothed, smoothed) or 1.0)
        _add_multiple(solution, weight, residual)
        _add_multiple(residual, -weight, smoothed)
        square, overlap, steps = dot(residual, residual), dot(right, residual), steps + 2
        if square < least:
            best[:], least = solution, square
        if not (weight and overlap and math.isfinite(square)):
            break
        _add_multiple(direction, -weight, moved)
        direction *= overlap / (along * weight)
        direction += residual
    return best, steps


def fixed_point(
    sweep: Callable[[np.ndarray], object], right: np.ndarray, target: float, most_steps: int = MOST_STEPS
) -> tuple[np.ndarray, int]:
    """As `gmres`, for x = G x + `right`, where `sweep` applies G in place. `right` is overwritten.

    Plain sweeps need no basis, and go first while they do well. Then comes GMRES, and last BiCGSTAB.
    """

    def multiply(x: np.ndarray, out: np.ndarray) -> None:
        out[:] = x
        sweep(out)
        np.subtract(x, out, out=out)

    solution, residual, steps = np.zeros(len(right)), right, 0
    length = on_course = math.sqrt(dot(right, right))
    while target < length <= on_course and steps < most_steps:
        solution += residual
        sweep(residual)
        length, on_course, steps = math.sqrt(dot(residual, residual)), _QUICK_DECAY * on_course, steps + 1
    if length <= target or steps == most_steps:
        return solution + residual, steps
    allowed = min(most_steps - steps, MOST_STEPS, steps_in_memory(len(right)))
    step, spent = gmres(multiply, residual, target, allowed)
    solution, steps = solution + step, steps + spent
    if spent < allowed or steps + 2 >= most_steps:
        return solution, steps
    multiply(step, product := np.empty(len(step)))
    step, spent = _bicgstab(multiply, residual - product, target, most_steps - steps - 1)
    return solution + step, steps + spent + 1
