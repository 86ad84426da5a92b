"""The stationary distribution of an irreducible chain, without a single subtraction.

It stays exact when parts of the chain exchange probability as rarely as once in 10³⁰ steps, where every
iterative method is blind. Only the states with a backward move, the cut, can close a cycle. The chain
watched on those alone is small and dense, and is solved by Grassmann-Taksar-Heyman elimination.
"""

import numpy as np
from numba import njit

from freshma_planners.moves import Moves

# The dense matrix then takes 290 MB and up to a minute.
LARGEST_CUT = 6000
_LANES = 32


@njit(cache=True, nogil=True)
def _cut_numbers(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    numbers = np.full(len(starts) - 1, -1)
    count = 0
    for state in range(len(numbers)):
        for entry in range(starts[state], starts[state + 1]):
            if columns[entry] < state:
                numbers[state] = count
                count += 1
                break
    return numbers


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _watch_cut(
    starts: np.ndarray, columns: np.ndarray, odds: np.ndarray, leaving: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """The chance that each state of the cut is the next one entered after each other one."""
    cut = np.flatnonzero(numbers >= 0)
    watched = np.zeros((len(cut), len(cut)))
    mass, touched = np.zeros((len(numbers), _LANES)), np.zeros(len(numbers), np.bool_)
    moving = np.empty(_LANES)
    for first in range(0, len(cut), _LANES):
        lanes = min(_LANES, len(cut) - first)
        for lane in range(lanes):
            state = cut[first + lane]
            for entry in range(starts[state], starts[state + 1]):
                mass[columns[entry], lane] += odds[entry] / leaving[state]
                touched[columns[entry]] = True
        for state in range(len(numbers)):
            if not touched[state]:
                continue
            touched[state] = False
            for lane in range(_LANES):
                moving[lane], mass[state, lane] = mass[state, lane], 0.0
            if numbers[state] >= 0:
                watched[first : first + lanes, numbers[state]] = moving[:lanes]
                continue
            for entry in range(starts[state], starts[state + 1]):
                target, share = mass[columns[entry]], odds[entry] / leaving[state]
                touched[columns[entry]] = True
                for lane in range(len(target)):
                    target[lane] += share * moving[lane]
    return watched


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _eliminate(matrix: np.ndarray) -> np.ndarray:
    size = len(matrix)
    exits = np.ones(size)
    for last in range(size - 1, 0, -1):
        pivot = matrix[last, :last]
        exits[last] = max(pivot.sum(), 1e-150)
        pivot /= exits[last]
        for row in range(last):
            share, target = matrix[row, last], matrix[row]
            if share > 0.0:
                for column in range(last):
                    target[column] += share * pivot[column]
    flows = np.zeros(size)
    flows[0] = 1.0
    for state in range(1, size):
        flows[state] = (flows[:state] * matrix[:state, state]).sum() / exits[state]
        if flows[state] > 1e100:
            flows /= flows[state]
    return flows / flows.sum()


@njit(cache=True, nogil=True, error_model="numpy")
def _spread(
    starts: np.ndarray,
    columns: np.ndarray,
    odds: np.ndarray,
    leaving: np.ndarray,
    numbers: np.ndarray,
    flows: np.ndarray,
) -> np.ndarray:
    visits, entering = np.zeros(len(numbers)), np.zeros(len(numbers))
    for in_cut in (True, False):
        for state in range(len(numbers)):
            if (numbers[state] >= 0) == in_cut:
                visits[state] = (flows[numbers[state]] if in_cut else entering[state]) / leaving[state]
                for entry in range(starts[state], starts[state + 1]):
                    entering[columns[entry]] += visits[state] * odds[entry]
    return visits / visits.sum()


def stationary_by_elimination(moves: Moves) -> np.ndarray | None:
    """None if the chain is too large for this method."""
    numbers = _cut_numbers(moves.starts, moves.columns)
    cut_size = int(numbers.max()) + 1
    if cut_size > LARGEST_CUT or cut_size * len(moves.odds) > 2e11 or len(numbers) > 2e6:
        return None
    arrays = (moves.starts, moves.columns, moves.odds, moves.leaving, numbers)
    return _spread(*arrays, _eliminate(_watch_cut(*arrays)))
