"""The grid lower bound on a POMDP's average cost: a finite MDP whose states are a grid of beliefs.

This is Lovejoy's grid bound. It departs from his in two ways: the cost is the long-run average, and the grid is
irregular and grows, so the interpolation weights come from a linear programme and not from a triangulation.

The grid's points are the corners, the beliefs that are sure of one state, numbered as the states; and then the other
beliefs. After each step the true posterior is written as a convex combination of points. That is the same as telling
the receiver which of those points the state was drawn from. It is free to ignore this, so no real receiver does better
than this MDP's optimum.

Only the weights W of the points other than corners are stored; the corners take the rest of each posterior. With h the
values of the corners, e(b) = V(b) − b·h is the value of perfect information at b, and

    Q(b, a) = b·(c_a + P_a h) + Σ W(b, a, k)·e(k).

For any values V at all, the least entry of min_a Q − V is a lower bound on the average cost, from every start.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from freshma_env.kernel.mdp import MDP
from freshma_env.modeling.model import COST
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.chains.matrices import sparsified, with_columns
from freshma_planners.optimum.solver import Solver, StoppingRule

_CUTOFF, _MOST_PASSES = 1e-6, 4
# Far more than the rounding of the sums in Q and of the kernel's probabilities, relative to the largest value.
_ROUNDING = 1e-12


class GridMDP:
    """It starts with the corners alone, where it is the fully observed MDP, and with these `values` for them.

    Attributes:
        beliefs: Shape (points, states): the grid.
        values: Each point's relative value V.
        weights: Shape (points × actions, points): W, with the row `point * actions + action`.
        visits: Roughly, the limiting distribution over the points under the greedy policy.
    """

    def __init__(self, pomdp: POMDP, values: np.ndarray) -> None:
        self.pomdp, self.values = pomdp, values
        self.beliefs = sparse.eye_array(pomdp.num_states, format="csr")
        self.weights = sparse.csr_array((pomdp.row_of.size, pomdp.num_states))
        self.visits = np.eye(1, pomdp.num_states)[0]
        by_state = with_columns(pomdp.transitions, pomdp.column_state[pomdp.transitions.indices], pomdp.num_states)
        self._state_transitions = sparsified(by_state, _CUTOFF)
        self._state_transitions.sum_duplicates()

    @property
    def num_points(self) -> int:
        return self.beliefs.shape[0]

    def information_values(self) -> np.ndarray:
        """Each point's value of perfect information, e."""
        return self.values - self.beliefs @ self.values[: self.pomdp.num_states]

    def corner_q_values(self) -> np.ndarray:
        """Shape (states, actions): c + P h, on the exact kernel. A forbidden action has another's entry."""
        expected = self.values[: self.pomdp.num_states]
        for stage in reversed(self.pomdp.space.stages):
            expected = stage @ expected
        return (self.pomdp.space.tallies[:, COST] + expected)[self.pomdp.row_of]

    def q_values(self) -> np.ndarray:
        """Shape (points, actions): Q, and infinity for a forbidden action."""
        information = (self.weights @ self.information_values()).reshape(self.num_points, -1)
        costs = self.beliefs @ self.corner_q_values() + information
        return np.where(self.pomdp.group_allows[self.pomdp.groups_of(self.beliefs)], costs, np.inf)

    def lower_bound(self) -> float:
        """The least entry of T V − V, less a margin for rounding. It holds for any `values`."""
        residual = self.q_values().min(axis=1) - self.values
        return float(residual.min() - _ROUNDING * (np.abs(self.values).max() + np.abs(residual).max()))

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

    def _sparse_transitions(self, points: np.ndarray, actions: np.ndarray) -> sparse.csr_array:
        """Shape (pairs, points): the transition probabilities of these points and actions, without the smallest."""
        weights = self.weights[points * self.pomdp.num_actions + actions]
        to_corners = (
            self.pomdp.over_rows(self.beliefs[points], actions) @ self._state_transitions - weights @ self.beliefs
        )
        to_corners.resize(weights.shape)
        transitions = sparsified(to_corners + weights, _CUTOFF)
        transitions.data /= np.repeat(transitions.sum(axis=1), np.diff(transitions.indptr))
        return transitions

    def solve(self, tolerance: float, check: Callable[[], None]) -> None:
        """Improve `values`, and update `visits`.

        Each pass solves a sparsified copy of the MDP that has only each point's best actions, and whose costs are the
        exact Q − V. Its relative values are then a correction to V.
        """
        order = np.argsort(self.beliefs @ np.arange(self.pomdp.num_states), kind="stable")
        position = np.argsort(order)
        for passes in range(_MOST_PASSES):
            costs = (self.q_values() - self.values[:, None])[order]
            residual = costs.min(axis=1)
            if passes and self.visits @ residual[position] - residual.min() < tolerance:
                break
            check()
            ranked = np.argsort(costs, axis=1)[:, :3]
            close = np.take_along_axis(costs, ranked, axis=1) <= (residual + np.ptp(residual))[:, None]
            owners, actions = np.nonzero(close)[0], ranked[close]
            transitions = sparse.vstack(
                [
                    self._sparse_transitions(order[owners[some]], actions[some])
                    for some in np.array_split(np.arange(len(owners)), 1 + len(owners) // 20_000)
                ],
                format="csr",
            )
            transitions = with_columns(transitions, position[transitions.indices], self.num_points)
            approximate = MDP(
                first_row=owners.searchsorted(np.arange(self.num_points + 1)).astype(np.int32),
                row_action=actions.astype(np.int32),
                stages=(transitions,),
                tallies=costs[owners, actions][:, None],
            )
            best = Solver(approximate).run(StoppingRule(tolerance / 2), 400)
            self.values = self.values + best.values[position]
            self.visits = _power_iteration(transitions[best.rows], self.visits[order])[position]


def _power_iteration(matrix: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """Roughly the limiting distribution, by damped power iteration from `start`."""
    transposed, distribution = sparsified(matrix, 1e-5).T, start / start.sum()
    for _ in range(40):
        distribution = 0.1 * distribution + 0.9 * (transposed @ distribution)
    return distribution / distribution.sum()
