"""Column generation (Dantzig-Wolfe decomposition) for constrained MDPs.

A column is a policy with the long-run means of some quantities, such as the cost and each budget's usage. A small
linear programme, the master, mixes the columns found so far, which gives an upper bound. Its duals are the next
prices. The best policy at those prices is the next column, and its priced cost less prices · limits is a lower bound
by Lagrangian duality. A first phase, which minimises the greatest excess over the limits, finds a feasible mixture.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import optimize

Policy = TypeVar("Policy")

FEASIBILITY = 1e-9
_MOST_ROUNDS = 1000
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclasses.dataclass(frozen=True, eq=False)
class Column(Generic[Policy]):
    policy: Policy
    means: np.ndarray
    """Shape (quantities,)."""


Oracle = Callable[[np.ndarray, float], tuple[Column[Policy], float]]
"""From a weight for each quantity and a tolerance: the policy that minimises the weighted sum, and a lower bound."""


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture(Generic[Policy]):
    """The best mixture found. If it is not `feasible`, it is the one that comes nearest to the limits."""

    columns: list[Column[Policy]]
    weights: np.ndarray
    prices: np.ndarray
    lower_bound: float
    feasible: bool = True

    @property
    def means(self) -> np.ndarray:
        return self.weights @ np.array([column.means for column in self.columns])


class _Master(NamedTuple):
    weights: np.ndarray
    prices: np.ndarray
    value: float


def _solve_master(costs: np.ndarray, excesses: np.ndarray) -> _Master | None:
    """The cheapest weights with no excess, shape (columns, limits). None if rounding defeats the solver."""
    offset, ones = costs.min(), np.ones((1, len(costs)))
    scale = float(np.median(costs - offset)) or 1.0
    found = optimize.linprog(
        (costs - offset) / scale, excesses.T, np.zeros(excesses.shape[1]), ones, [1], method="highs-ds", options=_HIGHS
    )
    if not found.success:
        return None
    weights = np.maximum(found.x, 0) / np.maximum(found.x, 0).sum()
    return _Master(weights, scale * np.maximum(-found.ineqlin.marginals, 0), float(weights @ costs))


def _least_excess(excesses: np.ndarray) -> _Master:
    count, limits = excesses.shape
    last, bounds = np.eye(1, count + 1, count), [*[(0, None)] * count, (None, None)]
    rows = np.column_stack([excesses.T, -np.ones(limits)])
    found = optimize.linprog(last[0], rows, np.zeros(limits), 1 - last, [1], bounds, "highs-ds")
    weights = np.maximum(found.x[:-1], 0) / np.maximum(found.x[:-1], 0).sum()
    return _Master(weights, np.maximum(-found.ineqlin.marginals, 0), float((weights @ excesses).max()))


class ColumnGeneration(Generic[Policy]):
    """It keeps its columns, so a later call with other limits or another objective starts from them."""

    def __init__(self, oracle: Oracle[Policy]) -> None:
        self.oracle, self.columns = oracle, list[Column[Policy]]()

    def _generate(self, weights: np.ndarray, tolerance: float) -> tuple[Column[Policy], float]:
        column, lower = self.oracle(weights, tolerance)
        self.columns.append(column)
        return column, lower

    def _means(self) -> np.ndarray:
        return np.array([column.means for column in self.columns])

    def _mixture(self, master: _Master, prices: np.ndarray, lower: float, feasible: bool = True) -> Mixture[Policy]:
        used = np.flatnonzero(master.weights)
        return Mixture([self.columns[each] for each in used], master.weights[used], prices, lower, feasible)

    def _first_phase(self, usage: np.ndarray, limits: np.ndarray) -> _Master:
        """`usage` has a row of weights for each limit."""
        for _ in range(_MOST_ROUNDS):
            nearest = _least_excess(self._means() @ usage.T - limits)
            if nearest.value <= FEASIBILITY:
                break
            weights, tolerance = nearest.prices @ usage, max(1e-4 * nearest.value, FEASIBILITY / 4)
            column = self._generate(weights, tolerance)[0]
            if column.means @ weights - nearest.prices @ limits > nearest.value - tolerance:
                break
        return nearest

    def minimise(
        self, objective: np.ndarray, limited: Sequence[int], limits: Sequence[float], tolerance: float
    ) -> Mixture[Policy]:
        """Minimise objective · means, while the quantities numbered `limited` stay within their `limits`."""
        best, lower = self._generate(objective, tolerance / 2)
        if (best.means[list(limited)] <= limits).all():
            return Mixture([best], np.ones(1), np.zeros(len(limits)), lower)
        # In units that make each usage's range about 1, since the master's tolerances are absolute.
        scales = np.maximum(np.abs(self._means()[:, limited]).max(axis=0), np.abs(limits))
        scales[scales == 0] = 1.0
        usage = np.zeros((len(limited), len(objective)))
        usage[np.arange(len(limited)), limited] = 1 / scales
        scaled = np.array(limits) / scales

        master = self._first_phase(usage, scaled)
        if master.value > FEASIBILITY:
            return self._mixture(master, master.prices / scales, math.inf, feasible=False)
        reachable, accuracy = scaled + max(master.value, 0.0), math.inf
        for _ in range(_MOST_ROUNDS):
            means = self._means()
            if (solved := _solve_master(means @ objective, means @ usage.T - reachable)) is None:
                break
            master = solved
            if master.value - lower <= tolerance:
                break
            # Far from the optimum, a rough answer gives as good a column.
            accuracy = max(min(accuracy, (master.value - lower) / 100), tolerance / 4)
            weights = objective + master.prices @ usage
            column, bound = self._generate(weights, accuracy)
            lower = max(lower, bound - master.prices @ scaled)
            if column.means @ weights - master.prices @ reachable > master.value - accuracy:
                if accuracy <= tolerance / 4:
                    break
                accuracy /= 100
        # Between policies that tie, the oracle's own error can look like a tiny price.
        binding = master.prices > min(tolerance, 1e-6 * abs(master.value))
        return self._mixture(master, binding * master.prices / scales, float(lower))
