"""The stationary distribution of an irreducible chain, by Grassmann-Taksar-Heyman (GTH) elimination.

GTH never subtracts, so it stays accurate when parts of the chain exchange probability as rarely as once in 10³⁰ steps,
which no iterative method can detect. If a sparse factorisation fills up, it runs on a dense censored chain. Every
cycle passes through a state with a transition to a lower number. Those states are the cut, a feedback vertex set, and
the chain censored to them is small. One forward pass then gives the probabilities of all the other states.
"""

import functools

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.simd import LANES, add_scaled
from freshma_env.compiling.specialising import OPTIONS
from freshma_planners.chains.factorisation import factorise_if_thin, factorise_reordered
from freshma_planners.chains.gauss_seidel import OffDiagonal
from freshma_planners.chains.threads import in_parallel, thread_count

# The dense matrix then takes 290 MB and up to a minute.
LARGEST_CUT = 6000
# Up to here it is about as quick as iterating.
QUICK_CUT = 1500
# A dense matrix of n states takes as long as n³ multiplications of a sparse factorisation, over this.
_SPARSE_SLOWDOWN = 30


@jit(fastmath={"contract"}, **OPTIONS)
def _censor(
    starts: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    exit_probabilities: np.ndarray,
    numbers: np.ndarray,
    blocks: np.ndarray,
    mass: np.ndarray,
    touched: np.ndarray,
    censored: np.ndarray,
) -> None:
    """Fill in the censored chain: the probability that each state of the cut is the next one entered after each other.

    Each row of `blocks` lists states of the cut, or -1, that are handled together, one in each SIMD lane.
    `mass` has a row for each state, and a spare one.
    """
    moving = mass[len(numbers)]
    for block in blocks:
        for lane, state in enumerate(block):
            for entry in range(starts[state], starts[state + 1] if state >= 0 else 0):
                mass[columns[entry], lane] += probabilities[entry] / exit_probabilities[state]
                touched[columns[entry]] = True
        for state in range(len(numbers)):
            if not touched[state]:
                continue
            touched[state], scale = False, 1.0 if numbers[state] >= 0 else 1 / exit_probabilities[state]
            for lane in range(len(moving)):
                moving[lane], mass[state, lane] = mass[state, lane] * scale, 0.0
            if numbers[state] >= 0:
                for lane, source in enumerate(block):
                    if source >= 0:
                        censored[numbers[source], numbers[state]] = moving[lane]
                continue
            for entry in range(starts[state], starts[state + 1]):
                touched[columns[entry]] = True
                add_scaled(mass, np.int64(columns[entry]) * LANES, probabilities[entry], moving)


@jit(fastmath={"reassoc", "contract"}, **OPTIONS)
def _eliminate(matrix: np.ndarray, exits: np.ndarray, flows: np.ndarray) -> None:
    """GTH: fill in the stationary flows, up to a factor. Plain loops compile several times faster than slices."""
    top = size = len(matrix)
    while top > 1:
        # The update of the remaining rows is limited by memory bandwidth, so four pivots share one pass over them.
        rest = top - 4 if top > 4 else 0
        for last in range(top - 1, max(rest - 1, 0), -1):
            pivot, total = matrix[last], 0.0
            for column in range(last):
                total += pivot[column]
            exits[last] = max(total, 1e-150)
            for row in range(last):
                share, target = matrix[row, last] / exits[last], matrix[row]
                for column in range(np.uint64(rest if row < rest else 0), np.uint64(last)):
                    target[column] += share * pivot[column]
        for row in range(rest):
            target = matrix[row]
            a, b = target[rest] / exits[rest], target[rest + 1] / exits[rest + 1]
            c, d = target[rest + 2] / exits[rest + 2], target[rest + 3] / exits[rest + 3]
            if a + b + c + d > 0.0:
                for column in range(rest):
                    first_two = a * matrix[rest, column] + b * matrix[rest + 1, column]
                    target[column] += first_two + c * matrix[rest + 2, column] + d * matrix[rest + 3, column]
        top = rest
    flows[0] = 1.0
    for state in range(1, size):
        flow = 0.0
        for source in range(state):
            flow += flows[source] * matrix[source, state]
        flows[state] = flow = flow / exits[state]
        if flow > 1.0:
            for source in range(state + 1):
                flows[source] /= flow


@jit(**OPTIONS)
def _expand(
    starts: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    exit_probabilities: np.ndarray,
    numbers: np.ndarray,
    flows: np.ndarray,
    entering: np.ndarray,
    visits: np.ndarray,
) -> None:
    """Fill in every state's visits from the flows through the cut."""
    for in_cut in (True, False):
        for state in range(len(numbers)):
            if (numbers[state] >= 0) == in_cut:
                visits[state] = (flows[numbers[state]] if in_cut else entering[state]) / exit_probabilities[state]
                for entry in range(starts[state], starts[state + 1]):
                    entering[columns[entry]] += visits[state] * probabilities[entry]


def _aligned_rows(count: int) -> np.ndarray:
    """Zeros of shape (count, LANES) that start on a cache line, so that no vector straddles two."""
    room = np.zeros(count * LANES + 8)
    return room[-room.ctypes.data % 64 // 8 :][: count * LANES].reshape(count, LANES)


def stationary_by_elimination(transitions: OffDiagonal, largest_cut: int = LARGEST_CUT) -> np.ndarray | None:
    """None if that would take more work than a dense matrix of `largest_cut` states."""
    if factors := factorise_if_thin(transitions, np.arange(len(transitions.exit_probabilities)), 0.0):
        return factors.stationary_distribution()
    if (distribution := _stationary_by_censoring(transitions, min(largest_cut, QUICK_CUT))) is not None:
        return distribution
    if factors := factorise_reordered(transitions, 0.0, largest_cut**3 / _SPARSE_SLOWDOWN, transitions):
        return factors.stationary_distribution()
    return _stationary_by_censoring(transitions, largest_cut)


def _stationary_by_censoring(transitions: OffDiagonal, largest_cut: int) -> np.ndarray | None:
    lowest = np.minimum.reduceat(transitions.columns, transitions.starts[:-1])
    cut, numbers = np.flatnonzero(lowest < np.arange(len(lowest))), np.full(len(lowest), -1)
    cut_size, numbers[cut] = len(cut), np.arange(len(cut))
    if cut_size > largest_cut or cut_size * len(transitions.probabilities) > 2e11 or len(numbers) > 1e6:
        return None
    arrays = (
        transitions.starts,
        transitions.columns,
        transitions.probabilities,
        transitions.exit_probabilities,
        numbers,
    )
    # States with the same lowest successor reach much the same states, so a block of them wastes few lanes.
    cut = cut[np.argsort(lowest[cut], kind="stable")]
    blocks = np.append(cut, np.full(-cut_size % LANES, -1)).reshape(-1, LANES)
    censored = np.zeros((cut_size, cut_size))

    def censor(own_blocks: np.ndarray) -> None:
        _censor(*arrays, own_blocks.copy(), _aligned_rows(len(numbers) + 1), np.zeros(len(numbers), bool), censored)

    threads = min(thread_count(), len(blocks), 4)
    in_parallel(*(functools.partial(censor, blocks[part::threads]) for part in range(threads)))
    flows, visits = np.zeros(cut_size), np.zeros(len(numbers))
    _eliminate(censored, np.ones(cut_size), flows)
    _expand(*arrays, flows, np.zeros(len(numbers)), visits)
    return visits / visits.sum()
