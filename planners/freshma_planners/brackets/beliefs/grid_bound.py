"""The grid lower bound on a POMDP's cost: a finite MDP whose states are a grid of beliefs.

This is Lovejoy's grid bound. It departs from his in two ways: the cost may be the long-run average, and the grid is
irregular and grows, so the interpolation weights come from a linear programme and not from a triangulation.

The grid's points are the corners, the beliefs that are sure of one state, numbered as the states; and then the other
beliefs. After each step the true posterior is written as a convex combination of points. That is the same as telling
the receiver which of those points the state was drawn from. It is free to ignore this, so no real receiver does better
than this MDP's optimum.

Only the weights W of the points other than corners are stored; the corners take the rest of each posterior. With h the
values of the corners, e(b) = V(b) − b·h is the value of perfect information at b, and

    Q(b, a) = b·(c_a + γ·P_a h) + γ·Σ W(b, a, k)·e(k).

Let r be the least entry of min_a Q − V, for any values V at all. With γ = 1, r is a lower bound on the average cost
from every start. With a discount γ, the cost from b is at least V(b) + r / (1 − γ).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from freshma_env.kernel.mdp import MDP
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.chains.matrices import sparsified, with_columns
from freshma_planners.solver.solver import Solver, StoppingRule

ROUNDING = 1e-12
"""Far more than the rounding of the sums in Q and of the kernel's probabilities, relative to the largest value."""
_CUTOFF, _PAIRS_AT_ONCE = 1e-6, 20_000
_MOST_PASSES, _MOST_SWEEPS, _ACTIONS_TRIED = 4, 400, 3
_VISIT_CUTOFF, _VISIT_SWEEPS, _VISIT_STEP = 1e-5, 40, 0.9


class GridMDP:
    """It starts with the corners alone, where it is the fully observed MDP.

    Attributes:
        costs: The cost of each of the POMDP's rows.
        discount: The discount factor of Q, which is 1 for the average cost.
        beliefs: Shape (points, states): the grid.
        values: Each point's value V, relative to the start's.
        weights: Shape (points × actions, points): W, with the row `point * actions + action`.
        visits: Roughly, each point's share of the slots under the greedy policy, weighted as the costs are.
    """

    def __init__(self, pomdp: POMDP, costs: np.ndarray, discount: float = 1.0) -> None:
        self.pomdp, self.costs, self.discount = pomdp, costs, discount
        self.beliefs = sparse.eye_array(pomdp.num_states, format="csr")
        self.values = np.zeros(pomdp.num_states)
        self.weights = sparse.csr_array((pomdp.row_of.size, pomdp.num_states))
        self.visits = np.eye(1, pomdp.num_states, pomdp.start)[0]
        by_state = with_columns(pomdp.transitions, pomdp.column_state[pomdp.transitions.indices], pomdp.num_states)
        self._state_transitions = sparsified(by_state, _CUTOFF)
        self._state_transitions.sum_duplicates()

    @property
    def num_points(self) -> int:
        return self.beliefs.shape[0]

    @property
    def slots(self) -> float:
        """The weight of all slots together: what `lower_bound` would be if each slot cost 1."""
        return 1.0 if self.discount == 1 else 1 / (1 - self.discount)

    @property
    def allowed(self) -> np.ndarray:
        """Shape (points, actions): the action mask."""
        return self.pomdp.group_allows[self.pomdp.groups_of(self.beliefs)]

    def other_actions_taken(self, points: np.ndarray) -> np.ndarray:
        """Shape (points, actions): true where the best policy may take an action whose Q is not the least."""
        return np.zeros((len(points), self.pomdp.num_actions), bool)

    def information_values(self) -> np.ndarray:
        """Each point's value of perfect information, e."""
        return self.values - self.beliefs @ self.values[: self.pomdp.num_states]

    def corner_q_values(self) -> np.ndarray:
        """Shape (states, actions): c + γ·P h, on the exact kernel. A forbidden action has another's entry."""
        expected = self.pomdp.mdp.expected(self.values[: self.pomdp.num_states])
        return (self.costs + self.discount * expected)[self.pomdp.row_of]

    def q_values(self) -> np.ndarray:
        """Shape (points, actions): Q, and infinity for a forbidden action."""
        information = (self.weights @ self.information_values()).reshape(self.num_points, -1)
        return np.where(self.allowed, self.beliefs @ self.corner_q_values() + self.discount * information, np.inf)

    def residuals(self) -> np.ndarray:
        """T V − V."""
        return self.q_values().min(axis=1) - self.values

    def lower_bound(self) -> float:
        """It holds for any `values`, and has a margin for rounding."""
        residuals = self.residuals()
        least = residuals.min() - ROUNDING * (np.abs(self.values).max() + np.abs(residuals).max())
        return float(least if self.discount == 1 else self.values[self.pomdp.start] + least * self.slots)

    def add(self, beliefs: sparse.csr_array) -> None:
        """New points, with no value of information and no visits."""
        self.values = np.append(self.values, beliefs @ self.values[: self.pomdp.num_states])
        self.visits = np.append(self.visits, np.zeros(beliefs.shape[0]))
        self.beliefs = sparse.vstack([self.beliefs, beliefs], format="csr")
        self.weights.resize((self.num_points * self.pomdp.num_actions, self.num_points))

    def keep(self, kept: np.ndarray) -> None:
        """Drop the other points, none of which may be a corner. Their weights go to the corners."""
        self.beliefs, self.values, self.visits = self.beliefs[kept], self.values[kept], self.visits[kept]
        self.weights = self.weights[np.repeat(kept, self.pomdp.num_actions)][:, kept]

    def set_rows(self, rows: np.ndarray, weights: sparse.csr_array) -> None:
        source = np.arange(self.weights.shape[0])
        source[rows] = len(source) + np.arange(len(rows))
        self.weights = sparse.vstack([self.weights, weights], format="csr")[source]

    def _transitions(self, points: np.ndarray, actions: np.ndarray, exact: bool) -> sparse.csr_array:
        weights = self.weights[points * self.pomdp.num_actions + actions]
        following = self.pomdp.over_rows(self.beliefs[points], actions)
        for stage in self.pomdp.mdp.stages if exact else [self._state_transitions]:
            following = following @ stage
        to_corners = following - weights @ self.beliefs
        to_corners.resize(weights.shape)
        transitions = sparsified(to_corners + weights, 0.0 if exact else _CUTOFF)
        transitions.data /= np.repeat(transitions.sum(axis=1), np.diff(transitions.indptr))
        return transitions

    def transitions(self, points: np.ndarray, actions: np.ndarray, exact: bool = False) -> sparse.csr_array:
        """Shape (pairs, points), for these points and actions. Unless it is `exact`, it lacks the smallest entries."""
        parts = np.array_split(np.arange(len(points)), 1 + len(points) // _PAIRS_AT_ONCE)
        return sparse.vstack([self._transitions(points[some], actions[some], exact) for some in parts], format="csr")

    def as_mdp(self, tallies: np.ndarray | None = None, exact: bool = True) -> MDP:
        """The grid with the POMDP's tallies, or with these. If it is `exact`, its optimum is a bound at any prices."""
        points, actions = np.nonzero(self.allowed)
        rows = self.pomdp.over_rows(self.beliefs[points], actions)
        expected = rows @ (self.pomdp.mdp.tallies if tallies is None else tallies)
        return mdp_of_pairs(points, actions, self.transitions(points, actions, exact), expected)

    def solve(self, tolerance: float, check: Callable[[], None]) -> None:
        """Improve `values` to about this `tolerance` for each slot, and update `visits`.

        Each pass solves a sparsified copy of the MDP that has only each point's best actions, and whose costs are the
        exact Q − V. Its relative values are then a correction to V.
        """
        order = np.argsort(self.beliefs @ np.arange(self.pomdp.num_states), kind="stable")
        position = np.argsort(order)
        start, discount = int(position[self.pomdp.start]), None if self.discount == 1 else self.discount
        stopping = StoppingRule(tolerance / 2 / (1 - (discount or 0.0)))
        for passes in range(_MOST_PASSES):
            costs = (self.q_values() - self.values[:, None])[order]
            residual = costs.min(axis=1)
            if passes and self.visits @ residual[position] - residual.min() < tolerance:
                break
            check()
            ranked = np.argsort(costs, axis=1)[:, :_ACTIONS_TRIED]
            close = np.take_along_axis(costs, ranked, axis=1) <= (residual + np.ptp(residual))[:, None]
            owners, actions = np.nonzero(close)[0], ranked[close]
            transitions = self.transitions(order[owners], actions)
            transitions = with_columns(transitions, position[transitions.indices], self.num_points)
            approximate = mdp_of_pairs(owners, actions, transitions, costs[owners, actions][:, None])
            best = Solver(approximate, discount, start).run(stopping, _MOST_SWEEPS)
            self.values = self.values + best.values[position]
            self.visits = _visits(transitions[best.rows], self.visits[order], start, self.discount)[position]


def mdp_of_pairs(states: np.ndarray, actions: np.ndarray, transitions: sparse.csr_array, tallies: np.ndarray) -> MDP:
    """It has a row for each pair of a state and an action. The pairs are sorted by state."""
    first_row = states.searchsorted(np.arange(transitions.shape[1] + 1))
    return MDP(first_row.astype(np.int32), actions.astype(np.int32), (transitions,), tallies)


def _visits(chain: sparse.csr_array, guess: np.ndarray, start: int, discount: float) -> np.ndarray:
    """Roughly the limiting distribution, by damped power iteration. A discount is a chance to go back to `start`."""
    transposed, distribution = sparsified(chain, _VISIT_CUTOFF).T, guess / guess.sum()
    for _ in range(_VISIT_SWEEPS):
        following = discount * (transposed @ distribution)
        following[start] += 1 - discount
        distribution = (1 - _VISIT_STEP) * distribution + _VISIT_STEP * following
    return distribution / distribution.sum()
