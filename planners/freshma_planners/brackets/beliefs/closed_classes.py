"""The long-run average of a POMDP with several closed classes, where it depends on the class that a run ends in.

The least Bellman residual would hold only for the cheapest class, and a simulation would meet each class by chance. So
both ends are computed from the start, on explicit MDPs: the grid's for the bound, and a controller's for the policy.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from freshma_env.kernel.mdp import MDP, chain_with
from freshma_planners.brackets.beliefs.alpha_vectors import PointBasedSolver
from freshma_planners.brackets.beliefs.grid_bound import GridMDP, mdp_of_pairs
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.chains.matrices import row_of_entry, with_columns
from freshma_planners.optimum.solver import Solver, StoppingRule
from freshma_planners.policies.occupancy import long_run_shares

TRANSIENT = -1
# It keeps the early decisions in view, which the long run alone would forget.
_GUIDING_DISCOUNT = 0.9999
_RELATIVE_TOLERANCE, _MOST_SWEEPS = 1e-7, 2000
_MOST_CONTROLLER_ENTRIES = 5_000_000
_MOST_LISTED_ENTRIES, _MOST_GENERATIONS = 50_000, 500
# Two ways to the same belief round differently, in the last bits of 52.
_ROUNDED_BITS = 10


def class_labels(mdp: MDP) -> np.ndarray:
    """A number from 0 for each set of states that can lead to each other, and `TRANSIENT` for a state on no cycle."""
    rows = sparse.csr_array((np.ones(mdp.num_rows), np.arange(mdp.num_rows), mdp.first_row))
    layers = [rows, *mdp.stages]
    firsts = np.cumsum([0, *(layer.shape[0] for layer in layers)])
    # One graph holds the states, the rows and the states between stages, so the stages are never multiplied.
    following = [*firsts[1:-1], 0]
    parts = [with_columns(each, each.indices + to, firsts[-1]) for each, to in zip(layers, following, strict=True)]
    components = csgraph.connected_components(sparse.vstack(parts, format="csr"), connection="strong")[1]
    is_cyclic = np.bincount(components) > 1
    return np.where(is_cyclic, is_cyclic.cumsum() - 1, TRANSIENT)[components[: mdp.num_states]]


def least_average(mdp: MDP, start: int, costs: np.ndarray | None = None) -> float:
    """A proven lower bound."""
    stopping = StoppingRule(0.0, _RELATIVE_TOLERANCE)
    return Solver(mdp, start=start).run(stopping, _MOST_SWEEPS, costs).lower


class MultichainGrid(GridMDP):
    """Its `values` and `visits` are those of a slight discount, and only guide the search."""

    def __init__(self, pomdp: POMDP, costs: np.ndarray, labels: np.ndarray) -> None:
        super().__init__(pomdp, costs, _GUIDING_DISCOUNT)
        self.labels = labels

    @property
    def slots(self) -> float:
        return 1.0

    def lower_bound(self) -> float:
        return least_average(self.as_mdp(self.costs[:, None]), self.pomdp.start)


def _keys_of(beliefs: sparse.csr_array) -> list[bytes]:
    rounded = (beliefs.data.view(np.int64) + (1 << _ROUNDED_BITS - 1)) >> _ROUNDED_BITS
    entries = np.column_stack([beliefs.indices, rounded])
    return [own.tobytes() for own in np.split(entries, beliefs.indptr[1:-1])]


def belief_mdp(pomdp: POMDP, tallies: np.ndarray) -> MDP | None:
    """The MDP of all beliefs that the start leads to, with the start as state 0. None unless they are few.

    The grid tells the agent the state once in a long while. That is too much if the agent could never learn it.
    """
    if not pomdp.is_complete or pomdp.transitions.nnz > _MOST_LISTED_ENTRIES:
        return None
    newest, numbers, entries = pomdp.start_belief, {_keys_of(pomdp.start_belief)[0]: 0}, 0
    parts: list[tuple[np.ndarray, ...]] = []
    while newest.shape[0]:
        places, actions = np.nonzero(pomdp.group_allows[pomdp.groups_of(newest)])
        after, listed = pomdp.successors(newest[places], actions), len(numbers)
        if (entries := entries + after.beliefs.nnz) > _MOST_LISTED_ENTRIES or len(parts) == _MOST_GENERATIONS:
            return None
        targets = np.array([numbers.setdefault(key, len(numbers)) for key in _keys_of(after.beliefs)])
        expected = pomdp.over_rows(newest[places], actions) @ tallies
        counts = np.bincount(after.parent)
        parts.append((listed - newest.shape[0] + places, actions, expected, counts, targets, after.probabilities))
        distinct, examples = np.unique(targets, return_index=True)
        newest = after.beliefs[examples[distinct >= listed]]
    states, actions, expected, counts, targets, probabilities = map(np.concatenate, zip(*parts, strict=True))
    indices = targets.astype(np.int32), np.append(0, counts.cumsum()).astype(np.int32)
    transitions = sparse.csr_array((probabilities, *indices), shape=(len(states), len(numbers)))
    transitions.sum_duplicates()
    return mdp_of_pairs(states, actions, transitions, expected)


def controller_shares(solver: PointBasedSolver) -> np.ndarray | None:
    """Each row's long-run share of the steps under the solver's `Controller`. None if that is out of reach.

    The controller and the model form a Markov chain, with a state for each of the vectors' values.
    """
    pomdp, vectors = solver.pomdp, solver.vectors
    rows = solver.rows_of(vectors)
    if not pomdp.is_complete or np.diff(pomdp.transitions.indptr)[rows].sum() > _MOST_CONTROLLER_ENTRIES:
        return None
    joint = pomdp.transitions[rows]
    owners = np.repeat(np.arange(len(vectors.group)), np.diff(vectors.first_value))[row_of_entry(joint)]
    successors = vectors.links[solver.link_of(vectors, owners, pomdp.column_signal[joint.indices])]
    following = vectors.first_value[successors] + pomdp.index_in_group[pomdp.column_state[joint.indices]]
    transitions = with_columns(joint, following, len(rows))
    transitions.sum_duplicates()
    start = vectors.first_value[solver.best_vector(pomdp.start_belief)[0][0]] + pomdp.index_in_group[pomdp.start]
    shares, converged = long_run_shares(chain_with((transitions,), pomdp.mdp.tallies[rows]), int(start))
    return np.bincount(rows, shares, pomdp.mdp.num_rows) if converged else None
