"""A problem's budgets by name: its constrained MDP, and the errors for budgets that cannot be met."""

import math
from collections.abc import Mapping

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.kernel.mdp import COST, MDP
from freshma_env.measures import MeasureFunction
from freshma_env.problem import Problem
from freshma_planners.kernel import space_of
from freshma_planners.solver.column_generation import Mixture
from freshma_planners.solver.constrained import ConstrainedSolver
from freshma_planners.solver.stopping import DEFAULT_STOPPING, StoppingRule

# Gaps are shown with four digits.
_ENOUGH_FOR_A_GAP = 1e-5


class BudgetSolver:
    """The quantities are the model's tallies, and then the measures."""

    def __init__(self, problem: Problem, max_sweeps: int = 100_000) -> None:
        problem.criterion.refuse_in("A budget", "start")
        self.problem, self.space = problem, space_of(problem)
        self.names, space, quantities = [*problem.model.tallies, *problem.measures], self.space, self.space.tallies
        if problem.measures:
            measured = MeasureFunction(problem.model, problem.measures)(
                space.states[space.row_states], space.row_action
            )
            quantities = np.hstack([quantities, measured])
        mdp = MDP(space.first_row, space.row_action, space.stages, quantities)
        self.constrained = ConstrainedSolver(mdp, problem.start_in(space), max_sweeps)

    def unit(self, name: str) -> np.ndarray:
        return np.eye(1, len(self.names), self.names.index(name))[0]

    def limits(self, budgets: Mapping[str, float]) -> tuple[list[int], list[float]]:
        """The numbers of the limited quantities, and their limits."""
        return [self.names.index(name) for name in budgets], list(budgets.values())

    def minimise(
        self, objective: np.ndarray, budgets: Mapping[str, float], stopping: StoppingRule = DEFAULT_STOPPING
    ) -> Mixture[np.ndarray]:
        return self.constrained.minimise(objective, *self.limits(budgets), stopping)

    def within(
        self, objective: np.ndarray, budgets: Mapping[str, float], stopping: StoppingRule = DEFAULT_STOPPING
    ) -> Mixture[np.ndarray]:
        """As `minimise`, but budgets are refused if it is proven that they cannot be met."""
        mixture = self.minimise(objective, budgets, stopping)
        if mixture.lower_bound < math.inf:
            return mixture
        least = {name: self._least(name) for name in budgets}
        if alone := [name for name in budgets if least[name][0] > budgets[name]]:
            reasons = (f"{name} ≤ {budgets[name]:.9g}, since its least is {least[name][1]}" for name in alone)
            raise FreshmaError(f"No policy meets the budget {'; or '.join(reasons)}. Raise the limit.")
        names = [name for name, price in zip(budgets, mixture.prices, strict=True) if price > 0]
        nearest = " and ".join(f"{name} = {mixture.means @ self.unit(name):.6g}" for name in names)
        raise FreshmaError(
            f"No policy meets the budgets {' and '.join(f'{name} ≤ {budgets[name]:.9g}' for name in names)} together. "
            f"The nearest found has {nearest}; "
            f"alone, their least values are {' and '.join(least[name][1] for name in names)}. Raise a limit."
        )

    def _least(self, name: str) -> tuple[float, str]:
        """A lower bound on a usage, and in words what is proven of its least value."""
        found = self.minimise(self.unit(name), {})
        lower, upper = found.lower_bound, float(found.means @ self.unit(name))
        if upper - lower <= 1e-7 * abs(upper):
            return lower, f"{upper:.6g}"
        return lower, f"between {lower:.6g} and {upper:.6g}"

    def optimum_at(self, usage: Mapping[str, float]) -> float | None:
        """The least cost with this usage as the budgets. None if it is out of reach, or was not proven."""
        mixture = self.minimise(self.unit(self.names[COST]), usage)
        lower, cost = mixture.lower_bound, float(mixture.means[COST])
        enough = StoppingRule(relative_tolerance=_ENOUGH_FOR_A_GAP)
        if not mixture.feasible or not enough.accepts(lower, cost, self.space.costs):
            return None
        return 0.0 if lower <= 0 <= cost else cost
