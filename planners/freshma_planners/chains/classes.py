"""The communicating classes of a chain."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

UNREACHED = -1


def communicating_classes(chain: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's class, and for each class whether it is closed. No entry may be stored twice."""
    count, labels = csgraph.connected_components(chain, connection="strong")
    closed = np.ones(count, bool)
    if count > 1:
        sources = np.repeat(labels, np.diff(chain.indptr))
        closed[sources[sources != labels.take(chain.indices)]] = False
    return labels, closed


def reached_states(chain: sparse.csr_array, start: int = 0) -> np.ndarray:
    """In ascending order."""
    return np.sort(csgraph.breadth_first_order(chain, start, return_predecessors=False))


def reached_classes(chain: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """As `communicating_classes`, for the states that state 0 leads to. The others are UNREACHED."""
    reached, labels = reached_states(chain), np.full(chain.shape[0], UNREACHED, np.int32)
    labels[reached], closed = communicating_classes(restricted(chain, reached))
    return labels, closed


def restricted(chain: sparse.csr_array, states: np.ndarray) -> sparse.csr_array:
    """The chain on a closed set of states, which are in ascending order."""
    if len(states) == chain.shape[0]:
        return chain
    rows, numbers = chain[states], np.empty(chain.shape[0], np.int32)
    numbers[states] = np.arange(len(states))
    return sparse.csr_array((rows.data, numbers.take(rows.indices), rows.indptr), shape=(len(states),) * 2)
