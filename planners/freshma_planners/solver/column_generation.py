"""Column generation (Dantzig-Wolfe decomposition) for constrained MDPs.

A column is a policy with the long-run means of some quantities, such as the cost and each budget's usage. A small
linear programme, the master, mixes the columns found so far, which gives an upper bound. Its duals are the next
prices. The best policy at those prices is the next column, and its priced cost less prices · limits is a lower bound
by Lagrangian duality. A first phase, which minimises the greatest excess over the limits, finds a feasible mixture.

HiGHS has absolute tolerances, and drops entries of 1e-9 and less. So each usage is measured against its limit, and a
column that is far over a limit is scaled down by the little weight that it can get.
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
_LARGEST_COEFFICIENT, _LARGEST_EXCESS = 1e12, 1e100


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
    """Infinite if it is proven that no mixture is feasible."""
    feasible: bool = True

    @property
    def means(self) -> np.ndarray:
        return self.weights @ np.array([column.means for column in self.columns])


class _Master(NamedTuple):
    weights: np.ndarray
    prices: np.ndarray
    value: float


def _usage_units(usages: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each limit, a unit in which no column is more than 1 under it. `usages` has shape (columns, limits)."""
    excesses = usages - limits
    units = np.maximum(np.abs(limits), -excesses.min(axis=0))
    least_excess = np.where(excesses > 0, excesses, np.inf).min(axis=0)
    units = np.where(units > 0, units, np.where(least_excess < np.inf, least_excess, 1.0))
    return np.maximum(units, excesses.max(axis=0) / _LARGEST_EXCESS)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return np.maximum(weights, 0) / np.maximum(weights, 0).sum()


def _cheapest_mixture(costs: np.ndarray, excesses: np.ndarray, known: float) -> _Master | None:
    """The cheapest weights with no excess, given the cost of some that have none. None if rounding defeats HiGHS."""
    most_weights = 1 / np.maximum(excesses.max(axis=1), 1)
    savings = (known - costs) * most_weights
    unit = savings.max() if savings.max() > 0 else abs(known) or 1.0
    objective, rows = np.minimum(-savings / unit, _LARGEST_COEFFICIENT), excesses.T * most_weights
    found = optimize.linprog(
        objective, rows, np.zeros(len(rows)), most_weights[None], [1], method="highs-ds", options=_HIGHS
    )
    if not found.success:
        return None
    weights = _normalised(found.x * most_weights)
    return _Master(weights, unit * np.maximum(-found.ineqlin.marginals, 0), float(weights @ costs))


def _least_excess(excesses: np.ndarray) -> _Master:
    count, limits = excesses.shape
    greatest = excesses.max(axis=1)
    unit = max(greatest.min(), 1)
    most_weights = unit / np.maximum(greatest, unit)
    last, bounds = np.eye(1, count + 1, count)[0], [*[(0, None)] * count, (None, None)]
    rows = np.column_stack([excesses.T * most_weights / unit, -np.ones(limits)])
    found = optimize.linprog(
        last, rows, np.zeros(limits), [[*most_weights, 0]], [1], bounds, "highs-ds", options=_HIGHS
    )
    if not found.success:
        best = greatest.argmin()
        return _Master(np.eye(count)[best], np.eye(limits)[excesses[best].argmax()], float(greatest[best]))
    weights = _normalised(found.x[:-1] * most_weights)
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

    def _first_phase(self, usage: np.ndarray, limits: np.ndarray) -> tuple[_Master, bool]:
        """The nearest mixture, and whether it is proven that none is feasible. `usage` has a row for each limit."""
        is_proven = False
        for _ in range(_MOST_ROUNDS):
            usages = self._means() @ usage.T
            units = _usage_units(usages, limits)
            nearest = _least_excess((usages - limits) / units)
            nearest = nearest._replace(prices=nearest.prices / units)
            if nearest.value <= FEASIBILITY:
                break
            weights, tolerance = nearest.prices @ usage, max(1e-4 * nearest.value, FEASIBILITY / 4)
            column, bound = self._generate(weights, tolerance)
            is_proven |= bound > nearest.prices @ limits
            if column.means @ weights - nearest.prices @ limits > nearest.value - tolerance:
                break
        return nearest, is_proven

    def _master(self, objective: np.ndarray, usage: np.ndarray, limits: np.ndarray, known: float) -> _Master | None:
        means = self._means()
        usages = means @ usage.T
        units = _usage_units(usages, limits)
        for _ in range(3):
            master = _cheapest_mixture(means @ objective, (usages - limits) / units, known)
            # It is accurate only relative to what was saved.
            if master is None or known - master.value <= abs(master.value):
                break
            known = master.value
        return master and master._replace(prices=master.prices / units)

    def minimise(
        self,
        objective: np.ndarray,
        limited: Sequence[int],
        limits: Sequence[float],
        tolerance: float,
        relative_tolerance: float = 0.0,
    ) -> Mixture[Policy]:
        """Minimise objective · means, while the quantities numbered `limited` stay within their `limits`."""
        best, lower = self._generate(objective, tolerance / 2)
        if (best.means[list(limited)] <= limits).all():
            return Mixture([best], np.ones(1), np.zeros(len(limits)), lower)
        usage, wanted = np.zeros((len(limited), len(objective))), np.array(limits, float)
        usage[np.arange(len(limited)), limited] = 1.0
        master, is_proven = self._first_phase(usage, wanted)
        if master.value > FEASIBILITY:
            return self._mixture(master, master.prices, math.inf if is_proven else lower, feasible=False)
        means = master.weights @ self._means()
        master = _Master(master.weights, np.zeros(len(wanted)), float(means @ objective))
        reachable, accuracy, allowed = np.maximum(wanted, usage @ means), math.inf, tolerance
        for _ in range(_MOST_ROUNDS):
            if (solved := self._master(objective, usage, reachable, master.value)) is None:
                break
            master = solved
            # The last term is the rounding of the mixture's own cost, which is all that is left of an optimum of 0.
            rounding = 1e-12 * float(master.weights @ np.abs(self._means() @ objective))
            allowed = max(tolerance, relative_tolerance * max(lower, -master.value), rounding)
            if master.value - lower <= allowed:
                break
            # Far from the optimum, a rough answer gives as good a column.
            accuracy = max(min(accuracy, (master.value - lower) / 100), allowed / 4)
            weights = objective + master.prices @ usage
            column, bound = self._generate(weights, accuracy)
            charge, sizes = master.prices @ wanted, abs(bound) + master.prices @ np.abs(wanted)
            lower = max(lower, bound - charge - (len(wanted) + 2) * math.ulp(sizes))
            if column.means @ weights - master.prices @ reachable > master.value - accuracy:
                if accuracy <= allowed / 4:
                    break
                accuracy /= 100
        # Between policies that tie, the oracle's own error can look like a tiny price.
        ranges = np.maximum(np.abs(self._means()[:, limited]).max(axis=0), np.abs(wanted))
        binding = master.prices * ranges > min(allowed, 1e-6 * abs(master.value))
        return self._mixture(master, binding * master.prices, float(lower))
