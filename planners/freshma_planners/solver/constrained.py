"""The optimum of an MDP under limits on the long-run means of its tallies, and a stationary policy for it."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from freshma_env.kernel.mdp import COST, MDP, first_rows
from freshma_planners.chains.long_run import limiting_distribution
from freshma_planners.solver.column_generation import Column, ColumnGeneration, Mixture
from freshma_planners.solver.solver import Solver, StoppingRule

_LEAST_SHARE, _MOST_ATTEMPTS = 1e-300, 5


@dataclasses.dataclass(frozen=True, eq=False)
class StationaryPolicy:
    weights: np.ndarray
    """The probability of each row in its state."""
    is_recurrent: np.ndarray
    """For each state, whether the mixture that it was made from spends some of the long run there."""


class ConstrainedSolver:
    """A column's policy is a table of actions, and its means are those of the MDP's tallies."""

    def __init__(self, mdp: MDP, start: int = 0, max_sweeps: int = 100_000) -> None:
        self.mdp, self.start, self.max_sweeps = mdp, start, max_sweeps
        self.values, self.sweeps = np.zeros(mdp.num_states), 0
        self._solver, self._stopping = Solver(mdp, start=start), StoppingRule()
        self._generation = ColumnGeneration(self._best_column)

    @property
    def columns(self) -> list[Column[np.ndarray]]:
        return self._generation.columns

    def _shares(self, rows: np.ndarray, costs: np.ndarray, values: np.ndarray) -> np.ndarray:
        return limiting_distribution(self.mdp.using(rows).transitions(), costs[rows], values, self.start)[0]

    def _best_column(self, weights: np.ndarray, tolerance: float) -> tuple[Column[np.ndarray], float]:
        used = np.flatnonzero(weights)
        costs = np.einsum("rq,q->r", self.mdp.tallies[:, used], weights[used])
        # Values that leave out the cost are on another scale, and would be a bad start for the next call.
        guess = self.values if weights[COST] else None
        stopping = StoppingRule(tolerance) if tolerance else self._stopping.times(0.5)
        found = self._solver.run(stopping, self.max_sweeps, costs, guess)
        means = np.einsum("s,sq->q", self._shares(found.rows, costs, found.values), self.mdp.tallies[found.rows])
        self.values, self.sweeps = found.values if weights[COST] else self.values, self.sweeps + found.sweeps
        actions = self.mdp.row_action[found.rows]
        return Column(actions.astype(np.min_scalar_type(actions.max())), means), found.lower

    def minimise(
        self, objective: np.ndarray, limited: Sequence[int], limits: Sequence[float], stopping: StoppingRule
    ) -> Mixture[np.ndarray]:
        self._stopping = stopping
        return self._generation.minimise(objective, limited, limits, stopping.tolerance, stopping.relative_tolerance)

    def _visits_before(self, rows: np.ndarray, is_goal: np.ndarray) -> np.ndarray:
        """The expected visits to each state before a goal: those of a chain that returns from there to the start."""
        count, goals = len(rows), np.flatnonzero(is_goal)
        returns = sparse.csr_array((np.ones(len(goals)), (goals, np.full(len(goals), self.start))), (count, count))
        chain = sparse.diags_array(1.0 - is_goal).tocsr() @ self.mdp.using(rows).transitions() + returns
        chain.eliminate_zeros()
        shares = limiting_distribution(chain, 1.0 * is_goal, np.zeros(count), self.start)[0]
        return shares * ~is_goal / max(shares[goals].sum(), _LEAST_SHARE)

    def stationary_policy(self, mixture: Mixture[np.ndarray]) -> StationaryPolicy:
        """Hordijk and Kallenberg's: each row's share of the long-run visits to its state, or else of the early ones.

        It has the mixture's means, unless one column passes through the closed class of another.
        """
        mdp, visits = self.mdp, np.zeros(self.mdp.num_rows)
        weighted = [
            (weight, mdp.rows_of(each.policy)) for weight, each in zip(mixture.weights, mixture.columns, strict=True)
        ]
        for weight, rows in weighted:
            visits[rows] += weight * self._shares(rows, mdp.costs, self.values)
        is_recurrent = np.add.reduceat(visits, mdp.first_row[:-1]) >= _LEAST_SHARE
        if len(weighted) > 1 and not is_recurrent[self.start]:
            for weight, rows in weighted:
                visits[rows] += weight * self._visits_before(rows, is_recurrent)
        # From the states that no column visits, any column leads to the others.
        is_unvisited = np.add.reduceat(visits, mdp.first_row[:-1]) < _LEAST_SHARE
        visits[weighted[mixture.weights.argmax()][1][is_unvisited]] = 1.0
        return StationaryPolicy(visits / np.add.reduceat(visits, mdp.first_row[:-1])[mdp.row_states], is_recurrent)

    def has_several_classes(self, policy: StationaryPolicy) -> bool:
        """Whether its recurrent states fall apart into classes that never meet."""
        states = np.flatnonzero(policy.is_recurrent)
        chain = (self._fixing(policy, np.ones(self.mdp.num_states, bool))[0].transitions())[states][:, states]
        return csgraph.connected_components(chain, connection="weak")[0] > 1

    def _fixing(self, policy: StationaryPolicy, is_fixed: np.ndarray) -> tuple[MDP, sparse.csr_array]:
        """The MDP in which these states must follow the policy, and how each of its rows mixes the former ones."""
        mdp, row_states = self.mdp, self.mdp.row_states
        is_free = ~is_fixed[row_states]
        is_kept = is_free | (np.diff(row_states, prepend=-1) > 0)
        entries = np.where(is_free, 1.0, policy.weights), (np.cumsum(is_kept) - 1, np.arange(mdp.num_rows))
        mixing = sparse.csr_array(entries, (int(is_kept.sum()), mdp.num_rows))
        mixing.eliminate_zeros()
        stages, first_row = (mixing @ mdp.stages[0], *mdp.stages[1:]), first_rows(row_states[is_kept], mdp.num_states)
        return MDP(first_row, mdp.row_action[is_kept], stages, mixing @ mdp.tallies), mixing

    def other_policies(
        self, missed: StationaryPolicy, limited: Sequence[int], limits: Sequence[float], stopping: StoppingRule
    ) -> Iterator[np.ndarray]:
        """More rows' weights to try, after a stationary policy has missed its mixture.

        With its closed classes fixed, no column can pass through them, so the next mixture takes a way around them.
        Last comes the cheapest deterministic policy found that keeps to the limits.
        """
        solver, mixing = self, sparse.eye_array(self.mdp.num_rows, format="csr")
        for _ in range(_MOST_ATTEMPTS):
            fixed, step = solver._fixing(missed, missed.is_recurrent)
            solver, mixing = ConstrainedSolver(fixed, self.start, self.max_sweeps), step @ mixing
            mixture = solver.minimise(np.eye(1, fixed.tallies.shape[1], COST)[0], limited, limits, stopping)
            self.sweeps += solver.sweeps
            if not mixture.feasible:
                break
            missed, fixed_states = solver.stationary_policy(mixture), missed.is_recurrent
            yield missed.weights @ mixing
            if (missed.is_recurrent <= fixed_states).all():
                break
        if within := [column for column in self.columns if (column.means[list(limited)] <= limits).all()]:
            cheapest = min(within, key=lambda column: column.means[COST])
            yield np.bincount(self.mdp.rows_of(cheapest.policy), minlength=self.mdp.num_rows).astype(float)
