"""The communicating classes of a chain that can be reached from state 0.

SciPy needs one search for the reachable states and another for their classes. On a random policy the two
take a fifth of the evaluation; Tarjan's search from state 0 alone gives both.
"""

import numpy as np
from scipy import sparse

from freshma_env.compiling.caching import jit
from freshma_planners.chains.gauss_seidel import unsigned

UNREACHED = -1
_FINISHED = 2**31 - 1


@jit()
def _label(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    size = len(starts) - 1
    labels, next_entry = np.full(size, UNREACHED, np.int32), starts.copy()
    # A state's rank is 0 until it is seen, then its place among the waiting states, counted from 1.
    rank, lowest = np.zeros(size, np.int32), np.zeros(size, np.int32)
    path, waiting = np.zeros(size, np.uint32), np.zeros(size, np.uint32)
    rank[0] = lowest[0] = depth = num_waiting = 1
    count = 0
    while depth:
        state = path[depth - 1]
        entry, end, low = np.uint64(next_entry[state]), np.uint64(starts[state + 1]), lowest[state]
        while entry < end and rank[columns[entry]]:
            low, entry = min(low, rank[columns[entry]]), entry + np.uint64(1)
        next_entry[state], lowest[state] = entry, low
        if entry < end:
            path[depth] = waiting[num_waiting] = new = columns[entry]
            depth, num_waiting = depth + 1, num_waiting + 1
            rank[new] = lowest[new] = num_waiting
            continue
        depth -= 1
        if low < rank[state]:
            lowest[path[depth - 1]] = min(lowest[path[depth - 1]], low)
            continue
        while num_waiting >= low:
            num_waiting -= 1
            labels[waiting[num_waiting]], rank[waiting[num_waiting]] = count, _FINISHED
        count += 1
    return labels


@jit()
def _closed(starts: np.ndarray, columns: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    closed = np.ones(count, np.bool_)
    for state in range(len(labels) if count > 1 else 0):
        own, entry = labels[state], np.uint64(starts[state])
        while own != UNREACHED and closed[own] and entry < starts[state + 1]:
            closed[own], entry = labels[columns[entry]] == own, entry + np.uint64(1)
    return closed


def reached_classes(chain: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's class, or UNREACHED, and for each class whether it is closed."""
    starts, columns, _ = unsigned(chain)
    labels = _label(starts, columns)
    return labels, _closed(starts, columns, labels, int(labels.max()) + 1)
