"""The long-run average of a POMDP with several closed classes, where it depends on the class that a run ends in.

The least Bellman residual would hold only for the cheapest class, and a simulation would meet each class by chance. So
both ends are computed from the start, on explicit MDPs: the grid's for the bound, and a controller's for the policy.
Where a controller's memory is too short, the belief policy is simulated with a control variate for its class.
"""

import numpy as np
from scipy import sparse

from freshma_env.kernel.mdp import MDP, chain_with
from freshma_planners.brackets.beliefs.alpha_vectors import AlphaVectors, PointBasedSolver
from freshma_planners.brackets.beliefs.grid_bound import GridMDP, mdp_of_pairs
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.brackets.beliefs.tracking import ControlVariate
from freshma_planners.chains.matrices import row_of_entry, with_columns
from freshma_planners.policies.occupancy import long_run_shares
from freshma_planners.solver.end_components import EndComponents, end_components
from freshma_planners.solver.solver import Certificate, Solver, StoppingRule

# It keeps the early decisions in view, which the long run alone would forget.
_GUIDING_DISCOUNT = 0.9999
_RELATIVE_TOLERANCE, _MOST_SWEEPS = 1e-7, 2000
_MOST_ENTRIES = 5_000_000
_MOST_LISTED_ENTRIES, _MOST_GENERATIONS = 50_000, 500
# Two ways to the same belief round differently, in the last bits of 52.
_ROUNDED_BITS = 10


def several_classes(mdp: MDP) -> EndComponents | None:
    """The sets of states in which a run can end, if there is more than one and the model is small enough to tell."""
    components = end_components(mdp) if mdp.transition_entries() <= _MOST_ENTRIES else None
    return components if components and components.count > 1 else None


def least_average(mdp: MDP, start: int, costs: np.ndarray | None = None) -> Certificate:
    return Solver(mdp, start=start).run(StoppingRule(0.0, _RELATIVE_TOLERANCE), _MOST_SWEEPS, costs)


class MultichainGrid(GridMDP):
    """Its `values` and `visits` are those of a slight discount, and only guide the search."""

    def __init__(self, pomdp: POMDP, costs: np.ndarray, classes: EndComponents) -> None:
        super().__init__(pomdp, costs, _GUIDING_DISCOUNT)
        self.classes, self.gains = classes, np.zeros(pomdp.num_states)
        """For each state, the grid's least average cost from there, up to a constant."""

    @property
    def slots(self) -> float:
        return 1.0

    def lower_bound(self) -> float:
        found = least_average(self.as_mdp(self.costs[:, None]), self.pomdp.start)
        if found.gains is not None:
            self.gains = found.gains[: self.pomdp.num_states]
        return found.lower


class ClassVariate:
    """A `ControlVariate` that also takes out the luck of which class a copy has ended in.

    It subtracts the sum of all surprises in the state's gain so far, whose mean is 0 whatever the gains are.
    """

    def __init__(self, variate: ControlVariate, grid: MultichainGrid) -> None:
        self._variate, self._grid, self._gains = variate, grid, grid.gains
        self._expected = grid.pomdp.mdp.expected(grid.gains)
        self._foreseen = np.zeros(0)
        """For each copy, the start's gain plus every change that was expected."""
        self.has_settled = False
        """Whether every copy was last seen in a set of states where it can stay."""

    def __call__(self, states: np.ndarray, actions: np.ndarray, memory: np.ndarray) -> np.ndarray:
        places = self._variate.places(states, memory)
        gains, rows = self._gains[places.states], self._grid.pomdp.row_of[places.states, actions]
        foreseen = gains if places.is_first.all() else self._foreseen
        self._foreseen, self.has_settled = foreseen + self._expected[rows] - gains, self._grid.classes.stays[rows].all()
        return self._variate.costs_at(places, actions) - (gains - foreseen)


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


class ControllerChain:
    """The Markov chain of the model under the solver's `Controller`. It has a state for each of the vectors' values."""

    def __init__(self, solver: PointBasedSolver) -> None:
        pomdp, vectors, self._solver = solver.pomdp, solver.vectors, solver
        self._rows = solver.rows_of(vectors)
        joint = pomdp.transitions[self._rows]
        owners = np.repeat(np.arange(len(vectors.group)), np.diff(vectors.first_value))[row_of_entry(joint)]
        successors = vectors.links[solver.link_of(vectors, owners, pomdp.column_signal[joint.indices])]
        following = vectors.first_value[successors] + pomdp.index_in_group[pomdp.column_state[joint.indices]]
        transitions = with_columns(joint, following, len(self._rows))
        transitions.sum_duplicates()
        self._chain = chain_with((transitions,), pomdp.mdp.tallies[self._rows])
        first_vector = solver.best_vector(pomdp.start_belief)[0][0]
        self._start = int(vectors.first_value[first_vector] + pomdp.index_in_group[pomdp.start])

    @staticmethod
    def is_within_reach(solver: PointBasedSolver) -> bool:
        entries = np.diff(solver.pomdp.transitions.indptr)[solver.rows_of(solver.vectors)].sum()
        return bool(solver.pomdp.is_complete and entries <= _MOST_ENTRIES)

    def row_shares(self) -> tuple[np.ndarray, bool]:
        """The long-run share of the steps of each of the POMDP's rows, and whether they converged."""
        shares, converged = long_run_shares(self._chain, self._start)
        return np.bincount(self._rows, shares, self._solver.pomdp.mdp.num_rows), converged

    def true_vectors(self) -> AlphaVectors:
        """The vectors with the values that their links really give, which backups would take too long to find."""
        solver, pomdp = self._solver, self._solver.pomdp
        advantages = solver.advantages[pomdp.row_state, pomdp.mdp.row_action][self._rows]
        found = Solver(self._chain, solver.discount, self._start).run(max_sweeps=_MOST_SWEEPS, costs=advantages)
        return solver.vectors._replace(values=found.values.astype(np.float32))
