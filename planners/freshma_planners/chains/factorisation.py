"""Sparse LU factorisation of a chain's equations, by Grassmann-Taksar-Heyman (GTH) elimination.

The equations are (leak + 1 − P) x = b, where `leak` is the rate at which a run stops. Each pivot is the sum of what
leaves its state, so nothing is ever subtracted and rare transitions keep their digits. SciPy's `splu` subtracts, and it
cannot be stopped when its fill grows. This one gives up at a given amount of work.
"""

import dataclasses
import heapq
import math

import numpy as np
from numba.extending import register_jitable

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_planners.chains.gauss_seidel import OffDiagonal
from freshma_planners.chains.ordering import fill_reducing_order

# At 12 bytes each, the factors take at most 600 MB.
_MOST_ENTRIES = 50_000_000
# A long, thin chain needs only a few multiplications for each transition. A small one is quick in any case.
_THIN_WORK_PER_ENTRY, _SPARE_WORK = 6.0, 20_000.0
_SMALL_CHAIN, _SMALL_WORK, _SAMPLE = 2000, 400_000.0, 200
_LEAST_PROBABILITY, _LEAST_PIVOT, _RANGE = 1e-305, 1e-150, 2.0**400


@register_jitable(forceinline=True, **OPTIONS)
def _add(row: np.ndarray, targets: np.ndarray, count: int, target: int, probability: float) -> int:
    """Add to a row whose `count` targets are listed. Returns the new count."""
    before = row[target]
    if before == 0:
        targets[count], before = target, _LEAST_PROBABILITY
        count += 1
    row[target] = before + probability
    return count


@jit(fastmath={"contract"}, error_model="numpy")
def _factorise(
    starts: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    rows: np.ndarray,
    position: np.ndarray,
    leak: float,
    most_work: float,
    work_per_entry: float,
    edges: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    pivots: np.ndarray,
    scratch: np.ndarray,
    targets: np.ndarray,
) -> float:
    """Row i of L is `edges[2i]:edges[2i + 1]` of `places` and `factors`, and that of U follows it.

    Returns the work, which is infinite if it passed `most_work` plus `work_per_entry` for each transition so far.
    """
    row, leaks, work, size = scratch[0], scratch[1], 0.0, np.uint64(0)
    # An empty heap, of the type that numba needs to know.
    earlier = [position[0]][:0]
    for state in range(len(rows)):
        if work > most_work or size + len(rows) > len(factors):
            return math.inf
        first, last = np.uint64(starts[rows[state]]), np.uint64(starts[rows[state] + 1])
        most_work += work_per_entry * (last - first + 1)
        # A return to the state itself changes nothing, so it counts as listed.
        row[state], leaks[state], listed, count = 1.0, leak, 0, 0
        for entry in range(first, last):
            count = _add(row, targets, count, position[columns[entry]], probabilities[entry])
        # Each earlier state that it leads to is replaced by that state's own successors.
        while True:
            work += last - first + 1
            for target in targets[listed:count]:
                if target < state:
                    heapq.heappush(earlier, target)
            if not earlier:
                break
            pivot, listed = heapq.heappop(earlier), count
            share, first, last = row[pivot] / pivots[pivot], edges[2 * pivot + 1], edges[2 * pivot + 2]
            places[size], factors[size], row[pivot] = pivot, share, 0.0
            size += np.uint64(1)
            leaks[state] += share * leaks[pivot]
            for entry in range(first, last):
                count = _add(row, targets, count, places[entry], share * factors[entry])
        edges[2 * state + 1], total, row[state] = size, leaks[state], 0.0
        for target in targets[:count]:
            if target > state:
                places[size], factors[size] = target, row[target]
                total, row[target] = total + row[target], 0.0
                size += np.uint64(1)
        edges[2 * state + 2], pivots[state] = size, max(total, _LEAST_PIVOT)
    return work


@jit(fastmath={"contract"}, **OPTIONS)
def _substitute(edges: np.ndarray, places: np.ndarray, factors: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    for state in range(len(x)):
        total = x[state]
        for entry in range(edges[2 * state], edges[2 * state + 1]):
            total += factors[entry] * x[places[entry]]
        x[state] = total
    for state in range(len(x) - 1, -1, -1):
        total = x[state]
        for entry in range(edges[2 * state + 1], edges[2 * state + 2]):
            total += factors[entry] * x[places[entry]]
        x[state] = total / pivots[state]


@jit(**OPTIONS)
def _visits(edges: np.ndarray, places: np.ndarray, factors: np.ndarray, visits: np.ndarray, powers: np.ndarray) -> None:
    """The visits to each state for one to the last, as `visits` · _RANGE ** `powers`: a long queue overflows floats."""
    visits[-1] = 1.0
    for state in range(len(visits) - 1, -1, -1):
        while _RANGE < visits[state] < math.inf or 0 < visits[state] < 1 / _RANGE:
            is_large = visits[state] > 1
            visits[state] *= 1 / _RANGE if is_large else _RANGE
            powers[state] += 1 if is_large else -1
        for entry in range(edges[2 * state], edges[2 * state + 1]):
            source, flow = places[entry], visits[state] * factors[entry]
            if flow == 0:
                continue
            if visits[source] == 0 or powers[source] < powers[state]:
                visits[source] *= _RANGE ** max(min(powers[source] - powers[state], 0.0), -3.0)
                powers[source] = powers[state]
            elif powers[source] > powers[state]:
                flow *= _RANGE ** max(powers[state] - powers[source], -3.0)
            visits[source] += flow


@dataclasses.dataclass(frozen=True, eq=False)
class Factors:
    order: np.ndarray
    """The states, in the order of their elimination."""
    work: float
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray]
    pivots: np.ndarray

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The expected total of `right` from each state, until the run stops. The leak must not be 0."""
        ordered, solution = right[self.order], np.empty(len(right))
        _substitute(*self.arrays, self.pivots, ordered)
        solution[self.order] = ordered
        return solution

    def stationary_distribution(self) -> np.ndarray:
        """For an irreducible chain without a leak."""
        visits, powers, distribution = np.zeros((3, len(self.order)))
        _visits(*self.arrays, visits, powers)
        if powers.any():
            visits *= _RANGE ** np.minimum(powers - powers[visits > 0].max(), 0.0)
        distribution[self.order] = visits / visits.sum()
        return distribution


def factorise(
    transitions: OffDiagonal, rows: np.ndarray, leak: float, order: np.ndarray, most_work: float, per_entry: float = 0.0
) -> Factors | None:
    """The chain in which each state uses its one of `rows`. None if that takes too much work or memory."""
    count = len(rows)
    position = np.empty(count, np.uint32)
    position[order] = np.arange(count)
    # Only the pages that are written take memory.
    room = int(min(most_work + (per_entry + 1) * (len(transitions.columns) + count), count**2, _MOST_ENTRIES)) + count
    arrays = np.zeros(2 * count + 1, np.uint64), np.empty(room, np.uint32), np.empty(room)
    pivots, scratch = np.empty(count), (np.zeros((2, count)), np.empty(count, np.uint32))
    matrix = transitions.starts, transitions.columns, transitions.probabilities
    ordered = rows[order].astype(np.uint32, copy=False)
    work = _factorise(*matrix, ordered, position, leak, float(most_work), per_entry, *arrays, pivots, *scratch)
    return Factors(order, work, arrays, pivots) if work < math.inf else None


def _is_scattered(transitions: OffDiagonal, rows: np.ndarray) -> bool:
    """Whether a sample of states lead to many different distant ones. Such a chain would show its fill only late."""
    states = np.linspace(0, len(rows) - 1, _SAMPLE).astype(np.int64)
    firsts, ends = (transitions.starts[rows[states] + step].astype(np.int64) for step in (0, 1))
    branches = ends - firsts > 2
    targets = transitions.columns[firsts[branches] + 1].astype(np.int64)
    return len(np.unique(targets[np.abs(targets - states[branches]) > len(rows) / 50])) > _SAMPLE / 2


def factorise_if_thin(transitions: OffDiagonal, rows: np.ndarray, leak: float) -> Factors | None:
    """From the last state to the first, which suits queues and ages. Other chains show it after a few states."""
    is_small = len(rows) <= _SMALL_CHAIN
    if not is_small and _is_scattered(transitions, rows):
        return None
    spare_work = _SMALL_WORK if is_small else _SPARE_WORK
    return factorise(transitions, rows, leak, np.arange(len(rows))[::-1], spare_work, _THIN_WORK_PER_ENTRY)


def factorise_reordered(chain: OffDiagonal, leak: float, most_work: float, graph: OffDiagonal) -> Factors | None:
    """In an order that is found for `graph`, which has at least the transitions of the chain."""
    order = fill_reducing_order(graph, most_work)
    return None if order is None else factorise(chain, np.arange(len(order)), leak, order, 2 * most_work)
