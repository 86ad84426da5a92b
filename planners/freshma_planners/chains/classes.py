"""The communicating classes of a chain that can be reached from a start."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

UNREACHED = -1


def reached_classes(chain: sparse.csr_array, start: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Each state's class, or UNREACHED, and for each class whether it is closed. No entry may be stored twice."""
    reached = np.sort(csgraph.breadth_first_order(chain, start, return_predecessors=False))
    part = restricted(chain, reached)
    count, own = csgraph.connected_components(part, connection="strong")
    labels, closed = np.full(chain.shape[0], UNREACHED, np.int32), np.ones(count, bool)
    labels[reached] = own
    if count > 1:
        sources = np.repeat(own, np.diff(part.indptr))
        closed[sources[sources != own.take(part.indices)]] = False
    return labels, closed


def restricted(chain: sparse.csr_array, states: np.ndarray) -> sparse.csr_array:
    """The chain on a closed set of states, which are in ascending order."""
    if len(states) == chain.shape[0]:
        return chain
    rows, numbers = chain[states], np.empty(chain.shape[0], np.int32)
    numbers[states] = np.arange(len(states))
    return sparse.csr_array((rows.data, numbers.take(rows.indices), rows.indptr), shape=(len(states),) * 2)
