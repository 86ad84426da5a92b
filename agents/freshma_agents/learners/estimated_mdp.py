"""The MDP that counted samples describe, and plans on it. Its states are the observations that were met."""

import dataclasses

import numpy as np
from scipy import sparse

from freshma_env.kernel.mdp import COST, MDP
from freshma_planners.chains.long_run import limiting_distribution
from freshma_planners.solver.column_generation import Column, ColumnGeneration
from freshma_planners.solver.solver import Certificate, Solver, StoppingRule

# A state with n visits returns to the start with this probability over n. A loop that a few samples closed by chance
# then has a bounded value, and cannot decide the whole plan.
_RETURN_TO_START = 0.01
# In units of the costs' standard deviation. The estimate's own error is far larger.
_TOLERANCE, _MOST_SWEEPS = 1e-3, 3000
# Pseudo-counts that shrink a state's variance towards that of all states.
_VARIANCE_PRIOR = 2


class Counts:
    """Sums over the samples. A pair is numbered state × actions + action. Tallies are the cost and any usage."""

    def __init__(self, num_actions: int, num_tallies: int) -> None:
        self.num_actions, self.transitions = num_actions, sparse.csr_array((0, 0))
        self.sums, self.squares = np.zeros((2, 0, num_tallies))

    def add(self, num_states: int, pairs: np.ndarray, targets: np.ndarray, tallies: np.ndarray) -> None:
        shape = num_states * self.num_actions, num_states
        self.transitions.resize(shape)
        self.transitions += sparse.csr_array((np.ones(len(pairs)), (pairs, targets)), shape)

        def with_added(totals: np.ndarray, amounts: np.ndarray) -> np.ndarray:
            added = np.column_stack([np.bincount(pairs, column, shape[0]) for column in amounts.T])
            added[: len(totals)] += totals
            return added

        self.sums, self.squares = with_added(self.sums, tallies), with_added(self.squares, tallies**2)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    shares: np.ndarray
    """Shape (rows,): the probability of each row in its state."""
    prices: np.ndarray
    costs: np.ndarray
    """Each row's cost, with the prices of its usage."""
    values: np.ndarray


class EstimatedMDP:
    """It has a row for each action that was tried. A state with none yet keeps the cost that led to it."""

    def __init__(self, counts: Counts, discount: float | None) -> None:
        self.discount, num_states = discount, counts.transitions.shape[1]
        samples = counts.transitions.sum(axis=1)
        self.visits = samples.reshape(num_states, -1).sum(axis=1)
        untried = np.flatnonzero(self.visits == 0)
        loops = untried * counts.num_actions
        transitions = counts.transitions + sparse.csr_array(
            (np.ones(len(loops)), (loops, untried)), counts.transitions.shape
        )
        means = counts.sums / np.maximum(samples, 1)[:, None]
        entering = counts.transitions[:, untried].T
        means[loops], samples[loops] = entering @ means / np.maximum(entering.sum(axis=1), 1)[:, None], 1

        pairs = np.flatnonzero(samples)
        states, actions = np.divmod(pairs, counts.num_actions)
        self.samples = samples[pairs]
        self._observed = sparse.csr_array(sparse.diags_array(1 / self.samples) @ transitions[pairs])
        self._variances = np.maximum(counts.squares[pairs] / self.samples[:, None] - means[pairs] ** 2, 0)
        returning = _RETURN_TO_START / np.maximum(self.visits[states], 1)
        to_start = sparse.csr_array((returning, (np.arange(len(pairs)), 0 * pairs)), self._observed.shape)
        kernel = sparse.csr_array(sparse.diags_array(1 - returning) @ self._observed + to_start)
        kernel.indices, kernel.indptr = kernel.indices.astype(np.int32), kernel.indptr.astype(np.int32)
        first_row = states.searchsorted(np.arange(num_states + 1)).astype(np.int32)
        self.mdp = MDP(first_row, actions.astype(np.int32), (kernel,), means[pairs])
        self._solver = Solver(self.mdp, discount)

    def deviations(self) -> np.ndarray:
        """The standard deviation of each tally over all samples."""
        tallies = self.mdp.tallies
        centred = tallies - np.average(tallies, axis=0, weights=self.samples)
        return np.sqrt(np.average(centred**2 + self._variances, axis=0, weights=self.samples))

    def noise(self, values: np.ndarray) -> np.ndarray:
        """For each state, the standard deviation of one sample of a Q-value, pooled over its actions."""
        of_values = np.maximum(self._observed @ values**2 - (self._observed @ values) ** 2, 0)
        squares = np.bincount(self.mdp.row_states, self.samples * (of_values + self._variances[:, COST]))
        freedom = np.bincount(self.mdp.row_states, self.samples - 1)
        # A system without chance has no variance, but its first plans are uncertain all the same.
        usual = max(squares.sum() / max(freedom.sum(), 1), self.deviations()[COST] ** 2 / 100) or 1.0
        return np.sqrt((squares + _VARIANCE_PRIOR * usual) / (freedom + _VARIANCE_PRIOR))

    def _solve(self, costs: np.ndarray, guess: np.ndarray | None, tolerance: float | None = None) -> Certificate:
        if tolerance is None:
            tolerance = self._tolerance(costs) / (1 - (self.discount or 0.0))
        return self._solver.run(StoppingRule(tolerance), _MOST_SWEEPS, costs, guess)

    def _tolerance(self, costs: np.ndarray) -> float:
        mean = np.average(costs, weights=self.samples)
        return _TOLERANCE * float(np.average(np.abs(costs - mean), weights=self.samples) or 1.0)

    def plan(self, costs: np.ndarray, limits: np.ndarray, guess: np.ndarray) -> Plan:
        """The best policy at these costs whose usage is within the limits, or else nearest to them.

        `guess` has values for the first states.
        """
        guess = np.pad(guess, (0, self.mdp.num_states - len(guess)))
        if not len(limits):
            found = self._solve(costs, guess)
            return Plan(np.bincount(found.rows, minlength=len(costs)) * 1.0, limits, costs, found.values)
        quantities = np.column_stack([costs, self.mdp.tallies[:, 1:]])

        def best_column(weights: np.ndarray, tolerance: float) -> tuple[Column[tuple[np.ndarray, np.ndarray]], float]:
            priced = quantities @ weights
            found = self._solve(priced, guess if weights[COST] else None, tolerance)
            chain = self.mdp.using(found.rows).transitions()
            occupancy = limiting_distribution(chain, priced[found.rows], found.values)[0]
            return Column((found.rows, occupancy), occupancy @ quantities[found.rows]), found.lower

        objective, limited = np.eye(1, quantities.shape[1])[0], range(1, quantities.shape[1])
        mixture = ColumnGeneration(best_column).minimise(objective, limited, list(limits), self._tolerance(costs))
        priced = costs + quantities[:, 1:] @ mixture.prices
        at_prices, visits = self._solve(priced, guess), np.zeros(len(costs))
        for weight, column in zip(mixture.weights, mixture.columns, strict=True):
            rows, occupancy = column.policy
            visits[rows] += weight * occupancy
        visits[at_prices.rows] += np.bincount(self.mdp.row_states, visits) == 0
        shares = visits / np.bincount(self.mdp.row_states, visits)[self.mdp.row_states]
        return Plan(shares, mixture.prices, priced, at_prices.values)
