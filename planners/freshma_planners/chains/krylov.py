"""GMRES without restarts.

SciPy's spends as long on its vector work as on our sweeps, and sums through a threaded BLAS, which makes
the last bits, and with them ties between actions, depend on the number of threads.
"""

import math
from collections.abc import Callable

import numpy as np

from freshma_env.compiling.caching import jit

_MOST_BASIS_BYTES = 600e6


@jit(fastmath={"reassoc", "contract"})
def dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for place in range(len(x)):
        total += x[place] * y[place]
    return total


@jit(fastmath={"contract"})
def _add_multiple(x: np.ndarray, factor: float, y: np.ndarray) -> None:
    for place in range(len(x)):
        x[place] += factor * y[place]


@jit(error_model="numpy")
def _extend(basis: np.ndarray, step: int, triangle: np.ndarray, rotations: np.ndarray, goal: np.ndarray) -> float:
    """Orthonormalise `basis[step + 1]`, update the least-squares problem, and return its residual."""
    new, column = basis[step + 1], triangle[step]
    for earlier in range(step + 1):
        column[earlier] = dot(new, basis[earlier])
        _add_multiple(new, -column[earlier], basis[earlier])
    length = math.sqrt(dot(new, new))
    if length > 0:
        for place in range(len(new)):
            new[place] *= 1 / length
    for earlier in range(step):
        cosine, sine = rotations[earlier, 0], rotations[earlier, 1]
        upper, lower = column[earlier], column[earlier + 1]
        column[earlier], column[earlier + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
    radius = math.hypot(column[step], length)
    cosine, sine = (column[step] / radius, length / radius) if radius > 0 else (1.0, 0.0)
    rotations[step, 0], rotations[step, 1], column[step] = cosine, sine, radius
    goal[step], goal[step + 1] = cosine * goal[step], -sine * goal[step]
    return abs(goal[step + 1])


@jit(error_model="numpy")
def _combine(basis: np.ndarray, steps: int, triangle: np.ndarray, goal: np.ndarray) -> np.ndarray:
    solution = np.zeros(basis.shape[1])
    for step in range(steps - 1, -1, -1):
        weight = goal[step] / triangle[step, step] if triangle[step, step] > 0 else 0.0
        _add_multiple(goal[:step], -weight, triangle[step])
        _add_multiple(solution, weight, basis[step])
    return solution


def gmres(
    multiply: Callable[[np.ndarray, np.ndarray], None], right: np.ndarray, target: float, most_steps: int = 40
) -> tuple[np.ndarray, int]:
    """An x with ‖A x − right‖ ≤ target, or the best found, and the steps taken. `multiply(x, out)` is A."""
    length = math.sqrt(dot(right, right))
    if not 0 < length < math.inf:
        return np.zeros(len(right)), 0
    most_steps = min(most_steps, len(right), max(int(_MOST_BASIS_BYTES / right.nbytes), 8))
    basis = np.empty((most_steps + 1, len(right)))
    triangle, rotations = np.zeros((most_steps, most_steps)), np.zeros((most_steps, 2))
    goal = np.zeros(most_steps + 1)
    basis[0], goal[0] = right / length, length
    for step in range(most_steps):
        multiply(basis[step], basis[step + 1])
        if _extend(basis, step, triangle, rotations, goal) <= max(target, 1e-14 * length):
            break
    return _combine(basis, step + 1, triangle, goal), step + 1
