"""The optimum of an enumerated model under budgets: a constrained MDP, solved by column generation."""

from collections.abc import Mapping

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.measures import MeasureFunction
from freshma_env.modeling.model import COST
from freshma_env.problem import Problem
from freshma_planners.chains.long_run import limiting_distribution
from freshma_planners.kernel import space_of
from freshma_planners.optimum.column_generation import Column, ColumnGeneration, Mixture
from freshma_planners.optimum.value_iteration import StoppingRule, ValueIteration

_FIRST_SWEEPS = 2000


class BudgetSolver:
    """A column's policy is a table of actions, and its means are those of the model's tallies and of the measures."""

    def __init__(self, problem: Problem, max_sweeps: int = 100_000) -> None:
        self.problem, self.space, self.max_sweeps = problem, space_of(problem), max_sweeps
        self.names = [*problem.model.tallies, *problem.measures]
        self.quantities = self.space.tallies
        if problem.measures:
            states = self.space.states[self.space.row_states]
            measured = MeasureFunction(problem.model, problem.measures)(states, self.space.row_action)
            self.quantities = np.hstack([self.quantities, measured])
        self.values, self.sweeps = np.zeros(self.space.num_states), 0
        self._iteration = ValueIteration(self.space)
        self._generation = ColumnGeneration(self._best_column)

    def unit(self, name: str) -> np.ndarray:
        return np.eye(1, len(self.names), self.names.index(name))[0]

    def _occupancy(self, actions: np.ndarray, costs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the policy uses, and the long-run share of steps in each."""
        rows = self.space.rows_of(actions)
        return rows, limiting_distribution(self.space.using(rows).transitions(), costs[rows], values)[0]

    def _best_column(self, weights: np.ndarray, tolerance: float) -> tuple[Column[np.ndarray], float]:
        used = np.flatnonzero(weights)
        costs = np.einsum("rq,q->r", self.quantities[:, used], weights[used])
        # Values that leave out the cost are on another scale, and would be a bad start for the next call.
        values, spent = self.values if weights[COST] else None, 0
        while True:
            most = min(max(_FIRST_SWEEPS, 3 * spent), self.max_sweeps - spent)
            found, sweeps = self._iteration.run(StoppingRule(tolerance), most, costs, values)
            actions = self.space.row_action[found.rows].astype(np.min_scalar_type(self.space.model.num_actions))
            rows, shares = self._occupancy(actions, costs, found.values)
            means = np.einsum("s,sq->q", shares, self.quantities[rows])
            values, spent = found.values, spent + sweeps
            # In a multichain model the span stays wide, and yet the policy may be the best from the empty state.
            if means @ weights - found.lower <= tolerance or sweeps < most or spent >= self.max_sweeps:
                break
        self.values, self.sweeps = values if weights[COST] else self.values, self.sweeps + spent
        return Column(actions, means), found.lower

    def minimise(self, objective: np.ndarray, budgets: Mapping[str, float], tolerance: float) -> Mixture[np.ndarray]:
        limited = [self.names.index(name) for name in budgets]
        return self._generation.minimise(objective, limited, list(budgets.values()), tolerance)

    def within(self, objective: np.ndarray, budgets: Mapping[str, float], tolerance: float) -> Mixture[np.ndarray]:
        """As `minimise`, but budgets that cannot be met are refused."""
        mixture = self.minimise(objective, budgets, tolerance)
        if mixture.feasible:
            return mixture
        least = {name: self.minimise(self.unit(name), {}, 1e-9).means @ self.unit(name) for name in budgets}
        if alone := [name for name in budgets if least[name] > budgets[name]]:
            reasons = (f"{name} ≤ {budgets[name]:g}, since its least is {least[name]:.6g}" for name in alone)
            raise FreshmaError(f"No policy meets the budget {'; or '.join(reasons)}. Raise the limit.")
        names = [name for name, price in zip(budgets, mixture.prices, strict=True) if price > 0]
        raise FreshmaError(
            f"No policy meets the budgets {' and '.join(f'{name} ≤ {budgets[name]:g}' for name in names)} together. "
            f"The nearest reaches {' and '.join(f'{name} = {mixture.means @ self.unit(name):.6g}' for name in names)}; "
            f"alone, their least values are {' and '.join(f'{least[name]:.6g}' for name in names)}. Raise a limit."
        )

    def cheapest_columns_within(self, budgets: Mapping[str, float]) -> list[Column[np.ndarray]]:
        limited, limits = [self.names.index(name) for name in budgets], list(budgets.values())
        within = [column for column in self._generation.columns if (column.means[limited] <= limits).all()]
        return sorted(within, key=lambda column: column.means[COST])

    def stationary_policy(self, mixture: Mixture[np.ndarray]) -> np.ndarray:
        """Shape (states, actions): each action's share of the mixture's visits to the state.

        It has the mixture's means unless the columns keep to different closed classes.
        """
        count = self.space.num_states
        visits, states = np.zeros((count, self.space.model.num_actions)), np.arange(count)
        for weight, column in zip(mixture.weights, mixture.columns, strict=True):
            shares = self._occupancy(column.policy, self.quantities[:, COST], self.values)[1]
            visits[states, column.policy] += weight * shares
        # From the states that no column returns to, any column leads to the others.
        transient = np.flatnonzero(visits.sum(axis=1) < 1e-300)
        visits[transient, mixture.columns[mixture.weights.argmax()].policy[transient]] = 1.0
        return visits / visits.sum(axis=1, keepdims=True)

    def optimum_at(self, usage: Mapping[str, float]) -> float | None:
        """The least cost with this usage as the budgets. None if it is out of reach, or was not proven."""
        mixture = self.minimise(self.unit(self.names[COST]), usage, 1e-7)
        cost = float(mixture.means[COST])
        if not mixture.feasible or cost - mixture.lower_bound > 1e-5 * max(abs(cost), 1):
            return None
        return 0.0 if mixture.lower_bound <= 0 <= cost else cost
