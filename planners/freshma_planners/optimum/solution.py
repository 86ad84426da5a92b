"""What `solve` returns."""

import dataclasses
from typing import Any

import numpy as np

from freshma_planners.evaluation.result import Evaluation
from freshma_planners.optimum.bounds import Optimum
from freshma_planners.policies.table_policy import TablePolicy


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Evaluation, Optimum):
    """The best policy that `solve` found, with its exact `Evaluation`.

    The bounds enclose the optimum of what was minimised, from the start: the average cost, the discounted cost, or the
    total cost over a horizon. They hold even if the solver has not converged.

    Attributes:
        policy: The policy, as a table that can also be called on an observation. Under budgets it is randomised, and
            under a horizon it depends on the slot.
        average_cost: The policy's average cost per step.
        metrics: The model's metrics under the policy, such as `loss_rate`. Each is also an attribute.
        occupancy: Shape (states,): the policy's share of the steps in each state.
        converged: Whether the bounds met the tolerance, and the policy's evaluation converged and agrees with them.
        lower_bound: No policy within the budgets costs less.
        upper_bound: The policy costs no more.
        values: Shape (states,): each state's cost to go, relative to the start's. Under budgets, that is the cost plus
            each usage at its price. If the optimal average cost differs between states, it is the bias.
        discount: The discount factor, or None.
        states: The number of reachable states.
        sweeps: The passes over the states that the solver made.
        build_seconds: The time that building the kernel took.
        solve_seconds: The time that solving and evaluating took.
        prices: For each budget, the fall in the optimal cost for each further unit of its limit.
    """

    policy: TablePolicy
    values: np.ndarray = dataclasses.field(repr=False)
    discount: float | None
    states: int
    sweeps: int
    build_seconds: float
    solve_seconds: float
    prices: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def reference_cost(self) -> float:
        """The cost that gaps are measured from. It is 0 if the bounds leave its sign open."""
        if self.prices and not self.converged:
            return self.lower_bound
        return 0.0 if self.converged and self.lower_bound <= 0 <= self.upper_bound else self.criterion_cost

    def _shown(self) -> dict[str, float]:
        return {**super()._shown(), **{f"price of {name}": price for name, price in self.prices.items()}}

    def to_json(self) -> dict[str, Any]:
        """The cost, the metrics, the bounds and the solver's effort as plain data, without the arrays."""
        own = ("states", "lower_bound", "upper_bound", "discount", "sweeps", "build_seconds", "solve_seconds")
        prices = {"prices": self.prices} if self.prices else {}
        return {**super().to_json(), **{name: getattr(self, name) for name in own}, **prices}
