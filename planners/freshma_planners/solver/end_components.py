"""An MDP's maximal end components: the largest sets of states in which some policy can stay, and visit them all.

Every run ends up in one. Within each, every state can reach every other, so their optimal average cost is the same.
"""

import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.kernel.mdp import MDP
from freshma_planners.chains.matrices import row_of_entry


@dataclasses.dataclass(frozen=True, eq=False)
class EndComponents:
    labels: np.ndarray
    """A number for each state, which the states of a component share. Any other state has one of its own."""
    stays: np.ndarray
    """For each row, whether it belongs to a component."""
    is_component: np.ndarray
    """For each number, whether it is a component's."""

    @property
    def count(self) -> int:
        return int(self.is_component.sum())


@jit(**OPTIONS)
def _discard(
    waiting: np.ndarray,
    count: int,
    starts: np.ndarray,
    rows_into: np.ndarray,
    row_states: np.ndarray,
    rows_left: np.ndarray,
    is_open: np.ndarray,
) -> None:
    """Discard the first `count` of the `waiting` rows, and then every row that leads to a state with none left."""
    while count:
        count -= 1
        state = row_states[waiting[count]]
        rows_left[state] -= 1
        if rows_left[state] == 0:
            for row in rows_into[starts[state] : starts[state + 1]]:
                if is_open[row]:
                    is_open[row], waiting[count] = False, row
                    count += 1


def state_graph(mdp: MDP, transitions: sparse.csr_array, uses: np.ndarray | None = None) -> sparse.csr_array:
    """Shape (states, states): where the rows that are used can lead."""
    weights = np.ones(mdp.num_rows) if uses is None else uses.astype(float)
    rows = sparse.csr_array(
        (weights, np.arange(mdp.num_rows, dtype=np.int32), mdp.first_row), (mdp.num_states, mdp.num_rows)
    )
    graph = rows @ transitions
    graph.eliminate_zeros()
    return graph


def end_components(mdp: MDP) -> EndComponents:
    """Discard the rows that can leave their strongly connected component, until none does."""
    transitions, row_states = mdp.transitions(), mdp.row_states

    def leaves(labels: np.ndarray) -> np.ndarray:
        differs = labels[transitions.indices] != np.repeat(labels[row_states], np.diff(transitions.indptr))
        return np.logical_or.reduceat(differs, transitions.indptr[:-1])

    # A row that only stays in its state joins nothing. Left in, it would let a long chain lose one state in each round.
    is_loop = ~leaves(np.arange(mdp.num_states, dtype=np.int32))
    is_open, reverse = ~is_loop, None
    while True:
        count, labels = csgraph.connected_components(state_graph(mdp, transitions, is_open), connection="strong")
        leaving = np.flatnonzero(is_open & leaves(labels))
        if not len(leaving):
            break
        reverse = transitions.tocsc() if reverse is None else reverse
        rows_left, waiting = np.bincount(row_states[is_open], minlength=mdp.num_states), np.empty(mdp.num_rows, int)
        waiting[: len(leaving)], is_open[leaving] = leaving, False
        starts, rows_into = reverse.indptr.astype(int), reverse.indices.astype(np.int32, copy=False)
        _discard(waiting, len(leaving), starts, rows_into, row_states, rows_left, is_open)
    # In the order of their first states, which keeps the direction that Gauss-Seidel sweeps follow.
    numbers = np.empty(count, np.int32)
    numbers[np.argsort(np.unique(labels, return_index=True)[1])] = np.arange(count)
    labels, stays = numbers[labels], is_open | is_loop
    return EndComponents(labels, stays, np.bincount(labels[row_states[stays]], minlength=count) > 0)


def rows_towards(mdp: MDP, uses: np.ndarray, goals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states that the used rows can take to a goal, and for each the first row of a path of likely transitions."""
    rows, count = np.flatnonzero(uses), mdp.num_states
    moves = mdp.transitions()[rows]
    # The graph runs backwards, from a state to the rows that lead to it, and from a row to its own state.
    lengths = np.concatenate([1 / np.maximum(moves.data, 1e-100), np.ones(len(rows))])
    sources = np.concatenate([moves.indices, count + np.arange(len(rows))]).astype(np.int32)
    targets = np.concatenate([count + row_of_entry(moves), mdp.row_states[rows]]).astype(np.int32)
    graph = sparse.csr_array((lengths, (sources, targets)), (count + len(rows),) * 2)
    first = csgraph.dijkstra(graph, indices=goals, min_only=True, return_predecessors=True)[1][:count]
    states = np.flatnonzero(first >= 0)
    return states, rows[first[states] - count]
