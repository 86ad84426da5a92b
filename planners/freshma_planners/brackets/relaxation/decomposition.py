"""Independent MDPs that are tied only by limits on the sums of their long-run means (Dantzig-Wolfe decomposition).

At any prices μ ≥ 0 for the limited quantities, the MDPs come apart. The sum of their optima at these prices, less
μ · limits, is a lower bound on the summed cost, by Lagrangian duality. Column generation finds the best prices. Unlike
that of a single MDP, the master programme mixes the policies of each MDP by themselves. So a limit for each of a
hundred nodes takes about as many rounds as one limit does.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from freshma_env.kernel.mdp import COST, MDP
from freshma_planners.optimum.solver import Certificate, Solver

_TOLERANCE, _MOST_ROUNDS, _MOST_SWEEPS = 1e-8, 200, 20_000
_FEASIBILITY = 1e-9
# HiGHS takes smaller entries for 0.
_SMALLEST_ENTRY = 1e-8
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclasses.dataclass(frozen=True, eq=False)
class Subproblem:
    """`count` equal MDPs. In each row, one of them adds `amounts`, of shape (rows, k), to the k `quantities`.

    Quantity 0 is the cost, and the others have limits.
    """

    mdp: MDP
    amounts: np.ndarray
    quantities: np.ndarray
    count: int = 1
    start: int = 0

    def row_costs(self, weights: np.ndarray) -> np.ndarray:
        """With a weight for each quantity of the whole problem."""
        return self.amounts @ weights[self.quantities]

    def evaluate(
        self, rows: np.ndarray, amounts: np.ndarray, discount: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each column of `amounts`, its mean and its relative values under the policy that uses these rows."""
        chain = Solver(self.mdp.using(rows), discount, self.start)
        found = [chain.run(None, _MOST_SWEEPS, column) for column in amounts[rows].T]
        totals = np.array([(each.lower + each.upper) / 2 for each in found])
        return (1 - (discount or 0.0)) * totals, np.column_stack([each.values for each in found])


class DualPoint(NamedTuple):
    """The weight of each quantity, each subproblem's optimum at those weights, and the bound that this proves."""

    weights: np.ndarray
    optima: list[Certificate]
    lower_bound: float


class Relaxed(NamedTuple):
    """Under a discount γ, a mean is (1 − γ) times the discounted total.

    Attributes:
        lower_bound: No policies within the limits have a lower mean of the summed cost. It is infinite if the limits
            are proven to be out of reach.
        weights: For each quantity: 1 for the cost, and then the prices that prove the bound. If the limits are out
            of reach, the cost has 0, and those with a positive price cannot be met together.
        optima: Each subproblem's optimum at these weights.
        means: For each subproblem, what one of its MDPs adds to its quantities under the best mixture of policies.
        complete: False if the search for the prices was cut short, which loosens the bound.
    """

    lower_bound: float
    weights: np.ndarray
    optima: list[Certificate]
    means: list[np.ndarray]
    complete: bool


class _Master(NamedTuple):
    value: float
    prices: np.ndarray
    mixture: np.ndarray
    sizes: list[int]
    """How many columns each subproblem had."""
    excess: np.ndarray


class _Columns:
    """One subproblem's solver, and the means of the policies that it has found."""

    def __init__(self, subproblem: Subproblem, discount: float | None) -> None:
        self.subproblem, self._discount = subproblem, discount
        self.means: dict[int, np.ndarray] = {}
        self._solver = Solver(subproblem.mdp, discount, subproblem.start)
        self._latest: tuple[np.ndarray, Certificate] | None = None
        self._add(subproblem.mdp.first_row[:-1])

    def _add(self, rows: np.ndarray) -> None:
        if (key := hash(rows.astype(np.int64).tobytes())) not in self.means:
            self.means[key] = self.subproblem.evaluate(rows, self.subproblem.amounts, self._discount)[0]

    def solve(self, weights: np.ndarray) -> Certificate:
        own, latest = weights[self.subproblem.quantities], self._latest
        if latest is None or (own != latest[0]).any():
            # Values with the cost and values without it are on different scales.
            guess = latest[1].values if latest and own[COST] and latest[0][COST] else None
            latest = self._latest = own, self._solver.run(None, _MOST_SWEEPS, self.subproblem.row_costs(weights), guess)
            self._add(latest[1].rows)
        return latest[1]


class Decomposition:
    """`limits` are for the quantities from 1 on. Every subproblem has the cost as its first quantity."""

    def __init__(self, subproblems: Sequence[Subproblem], limits: Sequence[float], discount: float | None = None):
        self._parts = [_Columns(subproblem, discount) for subproblem in subproblems]
        self._limits, self._to_mean = np.array(limits, float), 1 - (discount or 0.0)

    @property
    def _num_columns(self) -> int:
        return sum(len(part.means) for part in self._parts)

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """A size for each limited quantity, since the master's tolerances are absolute."""
        largest = np.zeros(1 + len(self._limits))
        for each in (part.subproblem for part in self._parts):
            largest[each.quantities] += each.count * np.abs(each.amounts).max(axis=0)
        units = np.where(self._limits, np.maximum(np.abs(self._limits), _SMALLEST_ENTRY * largest[1:]), largest[1:])
        return np.where(units, units, 1.0)

    def _solve_at(self, cost_weight: float, prices: np.ndarray) -> DualPoint:
        weights = np.append(cost_weight, prices)
        optima = [part.solve(weights) for part in self._parts]
        terms = [
            self._to_mean * part.subproblem.count * own.lower for part, own in zip(self._parts, optima, strict=True)
        ]
        terms += (-prices * self._limits).tolist()
        rounding = 8 * math.ulp(1.0) * math.fsum(map(abs, terms))
        return DualPoint(weights, optima, math.fsum(terms) - rounding)

    def _solve_master(self, allowance: np.ndarray | None) -> _Master | None:
        """The cheapest mixture whose excess is within `allowance`, or without one, the mixture of least excess."""
        costs, usage, owners, least_cost = [], [], [], 0.0
        for number, part in enumerate(self._parts):
            means, own = part.subproblem.count * np.array(list(part.means.values())), part.subproblem.quantities
            columns = len(owners) + np.arange(len(means))
            usage.append((means[:, 1:].ravel(), np.tile(own[1:] - 1, len(means)), np.repeat(columns, len(own) - 1)))
            costs.append(means[:, COST] - means[:, COST].min())
            least_cost += means[:, COST].min()
            owners += [number] * len(means)
        (amounts, rows, columns), extra_costs = map(np.concatenate, zip(*usage, strict=True)), np.concatenate(costs)
        count, limits = len(owners), len(self._limits)
        unit = float(np.median(extra_costs[extra_costs > 0])) if extra_costs.any() else 1.0
        # The last variables are the excesses.
        usage_rows = sparse.coo_array((amounts / self._units[rows], (rows, columns)), shape=(limits, count))
        one_policy_each = sparse.coo_array((np.ones(count), (owners, np.arange(count))), (len(costs), count + limits))
        if allowance is None:
            objective, most_excess, unit, least_cost = np.repeat((0.0, 1.0), (count, limits)), np.inf, 1.0, 0.0
        else:
            objective, most_excess = np.append(extra_costs / unit, np.zeros(limits)), allowance
        bounds = np.column_stack([np.zeros(count + limits), np.full(count + limits, np.inf)])
        bounds[count:, 1] = most_excess
        inequalities = sparse.hstack([usage_rows, -sparse.eye_array(limits)]), self._limits / self._units
        equations = one_policy_each, np.ones(len(costs))
        found = optimize.linprog(objective, *inequalities, *equations, bounds, "highs-ds", options=_HIGHS)
        if not found.success:
            return None
        prices = unit * np.maximum(-found.ineqlin.marginals, 0) / self._units
        return _Master(
            least_cost + unit * found.fun, prices, found.x[:count], list(map(len, costs)), found.x[count:].clip(0)
        )

    def _result(self, point: DualPoint, master: _Master | None, complete: bool) -> Relaxed:
        means = [np.array(list(part.means.values())) for part in self._parts]
        if master is None:
            return Relaxed(point.lower_bound, point.weights, point.optima, [each[-1] for each in means], complete)
        # Columns that came after the master have no share in it.
        shares = np.split(master.mixture, np.cumsum(master.sizes)[:-1])
        mixed = [own @ each[: len(own)] for own, each in zip(shares, means, strict=True)]
        return Relaxed(point.lower_bound, point.weights, point.optima, mixed, complete)

    def minimise(self, is_out_of_time: Callable[[], bool] = lambda: False) -> Relaxed:
        best = self._solve_at(1.0, np.zeros(len(self._limits)))
        for _ in range(_MOST_ROUNDS):
            master, known = self._solve_master(None), self._num_columns
            if master is None or master.value <= _FEASIBILITY:
                break
            proof = self._solve_at(0.0, master.prices)
            if proof.lower_bound > 0:
                return self._result(proof._replace(lower_bound=math.inf), master, complete=True)
            if self._num_columns == known:
                break
        if master is None:
            return self._result(best, None, complete=False)

        allowance = master.excess
        for rounds in range(_MOST_ROUNDS):
            if (solved := self._solve_master(allowance)) is None or (rounds and is_out_of_time()):
                break
            master, known = solved, self._num_columns
            tolerance = _TOLERANCE * (abs(master.value) + master.prices @ np.abs(self._limits))
            if master.value - best.lower_bound <= tolerance:
                return self._result(best, master, complete=True)
            best = max(best, self._solve_at(1.0, master.prices), key=lambda point: point.lower_bound)
            if self._num_columns == known:
                return self._result(best, master, complete=True)
        return self._result(best, master, complete=False)
