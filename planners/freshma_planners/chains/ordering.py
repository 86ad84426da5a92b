"""An order in which to eliminate a chain's states that creates few new transitions: Markowitz's rule.

Eliminating a state links each of its predecessors to each of its successors, so the product of their numbers is its
cost. The cheapest states go first. SciPy's orderings ignore the direction of a transition, and cannot be told to give
up, which on a chain without structure would take hours.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_planners.chains.gauss_seidel import OffDiagonal

_MOST_POOL_ENTRIES = 150_000_000
_GONE = -1
# A quick estimate saves most failures. It is far too high for a tree, so it is ignored once much work is allowed.
_WORK_PER_WIDTH, _WORK_WORTH_A_TRY = 5, 2e9
# A round takes the states that cost up to this many times as much as the cheapest.
_LEAST_SLACK = 1.1


@jit(**OPTIONS)
def _append(lists: np.ndarray, pool: np.ndarray, owner: int, state: int) -> bool:
    """Add to a list, which moves to the free end of the pool when it is full. False if the pool is.

    A row of `lists` holds a list's first place in the pool, its length and its room. The last row is the free end.
    """
    first, length, room = lists[owner, 0], lists[owner, 1], lists[owner, 2]
    if length == room:
        free = lists[-1, 0]
        if free + 2 * room + 4 > len(pool):
            return False
        for place in range(length):
            pool[free + place] = pool[first + place]
        first = lists[owner, 0] = free
        lists[owner, 2] = 2 * room + 4
        lists[-1, 0] += 2 * room + 4
    pool[first + length] = state
    lists[owner, 1] += 1
    return True


@jit(**OPTIONS)
def _link_around(
    state: int, lists: np.ndarray, pool: np.ndarray, in_degree: np.ndarray, seen: np.ndarray, changed: np.ndarray
) -> int:
    """Eliminate a state from the graph. Returns the work, or −1 if the pool is full."""
    count, work = len(in_degree), 0
    successors = pool[lists[state, 0] : lists[state, 0] + lists[state, 1]]
    in_degree[state] = _GONE
    for successor in successors:
        in_degree[successor] -= 1
        changed[successor] = True
    for source in pool[lists[count + state, 0] : lists[count + state, 0] + lists[count + state, 1]]:
        if in_degree[source] == _GONE:
            continue
        mark, first, kept = state * count + source, lists[source, 0], 0
        for place in range(first, first + lists[source, 1]):
            if pool[place] != state:
                seen[pool[place]], pool[first + kept] = mark, pool[place]
                kept += 1
        lists[source, 1], seen[source], changed[source] = kept, mark, True
        work += kept // 4 + len(successors)
        for target in successors:
            if seen[target] != mark:
                in_degree[target] += 1
                if not (_append(lists, pool, source, target) and _append(lists, pool, count + target, source)):
                    return -1
    return work + 1


@jit(**OPTIONS)
def _eliminate_cheapest(
    waiting: np.ndarray,
    order: np.ndarray,
    done: int,
    threshold: float,
    most_work: float,
    lists: np.ndarray,
    pool: np.ndarray,
    in_degree: np.ndarray,
    seen: np.ndarray,
    changed: np.ndarray,
) -> tuple[int, float]:
    """Eliminate the `waiting` states up to this cost, but no two neighbours, and write them to `order[done:]`."""
    work = 0.0
    for state in waiting:
        if changed[state] or in_degree[state] * lists[state, 1] > threshold:
            continue
        while state != _GONE:
            cost, spent = in_degree[state] * lists[state, 1], _link_around(state, lists, pool, in_degree, seen, changed)
            work += spent
            if spent < 0 or work > most_work:
                return done, math.inf
            order[done], done = state, done + 1
            # A neighbour that is now cheaper has no other neighbours than those just linked, so it adds nothing.
            successors, state = pool[lists[state, 0] : lists[state, 0] + lists[state, 1]], _GONE
            for successor in successors:
                if in_degree[successor] * lists[successor, 1] < cost:
                    state, cost = successor, in_degree[successor] * lists[successor, 1]
    return done, work


def _width(matrix: sparse.csr_array) -> float:
    """The most states at one distance from state 0. About so many end up linked to each other, as in a grid."""
    distances = csgraph.dijkstra(matrix, indices=0, unweighted=True)
    return float(np.bincount(distances[np.isfinite(distances)].astype(np.int64)).max())


def markowitz_order(transitions: OffDiagonal, most_work: float) -> np.ndarray | None:
    """None if the elimination would take more than about `most_work` multiplications."""
    count, matrix = len(transitions.exit_probabilities), transitions.matrix()
    if most_work < _WORK_WORTH_A_TRY and _WORK_PER_WIDTH * _width(matrix) ** 3 > most_work:
        return None
    # A state with very many successors would be read again for each of them. It goes last, and is left out here.
    is_hub = np.diff(matrix.indptr) > 50 + 10 * math.sqrt(count)
    if is_hub.any():
        matrix = matrix[~is_hub][:, ~is_hub]
    graph, reverse, size = matrix, matrix.tocsc(), matrix.shape[0]
    pool = np.empty(2 * graph.nnz + int(min(8 * most_work, _MOST_POOL_ENTRIES)), np.int32)
    pool[: 2 * graph.nnz] = np.concatenate([graph.indices, reverse.indices])
    # List s holds the successors of state s, and list size + s its predecessors.
    firsts = np.concatenate([graph.indptr[:-1], graph.nnz + reverse.indptr.astype(np.int64)])
    lists = np.column_stack([firsts, *[np.diff(firsts, append=firsts[-1])] * 2])
    in_degree, seen = np.diff(reverse.indptr).astype(np.int64), np.full(size, -1)
    waiting, order, done, slack = np.arange(size), np.arange(size), 0, _LEAST_SLACK
    while left := len(waiting):
        least = float((in_degree[waiting] * lists[waiting, 1]).min())
        # Costs seldom fall, so this foresees a failure early.
        if least * left / 3 > most_work:
            return None
        if least > left**2 / 2:
            order[done:] = waiting
            break
        arrays = (lists, pool, in_degree, seen, np.zeros(size, bool))
        done, work = _eliminate_cheapest(waiting, order, done, slack * max(least, 1), most_work, *arrays)
        if (most_work := most_work - work) < 0:
            return None
        # A round that does less work than its search for the cheapest states lets the next take dearer ones.
        slack = 2 * slack if work < left else max(slack / 2, _LEAST_SLACK)
        waiting = waiting[in_degree[waiting] != _GONE]
    return np.concatenate([np.flatnonzero(~is_hub)[order], np.flatnonzero(is_hub)])
