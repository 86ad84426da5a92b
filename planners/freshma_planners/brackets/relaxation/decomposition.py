"""Independent MDPs that are tied only by limits on the sums of their long-run means (Dantzig-Wolfe decomposition).

At any prices μ ≥ 0 for the limited quantities, the MDPs come apart. The sum of their optima at these prices, less
μ · limits, is a lower bound on the summed cost, by Lagrangian duality. Column generation finds the best prices. Unlike
that of a single MDP, the master programme mixes the policies of each MDP by themselves. So a limit for each of a
hundred nodes takes about as many rounds as one limit does.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from freshma_env.kernel.mdp import COST, MDP
from freshma_planners.brackets.relaxation.master import Block, Master, Mixture
from freshma_planners.solver.solver import Certificate, Solver

_TOLERANCE, _MOST_ROUNDS, _MOST_SWEEPS = 1e-7, 200, 20_000
_FEASIBILITY = 1e-9
# HiGHS takes smaller entries for 0.
_SMALLEST_ENTRY = 1e-8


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


class _DualPoint(NamedTuple):
    """The bound that each subproblem's optimum proves, at a weight for each quantity."""

    lower_bound: float
    weights: np.ndarray
    optima: list[Certificate]


class Relaxed(NamedTuple):
    """Under a discount γ, a mean is (1 − γ) times the discounted total.

    Attributes:
        lower_bound: No policies within the limits have a lower mean of the summed cost. It is infinite if the limits
            are proven to be out of reach.
        weights: For each quantity: 1 for the cost, and then the prices that prove the bound. If the limits are out
            of reach, the cost has 0, and those with a positive price cannot be met together.
        optima: Each subproblem's optimum at these weights.
        means: For each subproblem, what its MDPs add to its quantities under the best mixture of policies.
        complete: False if the search for the prices was cut short, which loosens the bound.
    """

    lower_bound: float
    weights: np.ndarray
    optima: list[Certificate]
    means: list[np.ndarray]
    complete: bool


def _key_of(rows: np.ndarray) -> int:
    return hash(rows.astype(np.int64).tobytes())


class _Columns:
    """One subproblem's solver, and the means of the policies that it has found."""

    def __init__(self, subproblem: Subproblem, discount: float | None) -> None:
        self.subproblem, self._discount = subproblem, discount
        self.means: dict[int, np.ndarray] = {}
        self._solver = Solver(subproblem.mdp, discount, subproblem.start)
        self._latest: tuple[np.ndarray, Certificate] | None = None
        first_rows = subproblem.mdp.first_row[:-1]
        self.means[_key_of(first_rows)] = subproblem.evaluate(first_rows, subproblem.amounts, discount)[0]

    def _means_of(self, optimum: Certificate, weights: np.ndarray) -> np.ndarray:
        evaluate, amounts = self.subproblem.evaluate, self.subproblem.amounts
        if not (weights[COST] and optimum.converged):
            return evaluate(optimum.rows, amounts, self._discount)[0]
        # The cost is what the usage leaves of the optimum.
        usage = evaluate(optimum.rows, amounts[:, 1:], self._discount)[0]
        priced = (1 - (self._discount or 0.0)) * (optimum.lower + optimum.upper) / 2
        return np.append((priced - weights[1:] @ usage) / weights[COST], usage)

    @property
    def block(self) -> Block:
        return Block(self.subproblem.count * np.array(list(self.means.values())), self.subproblem.quantities)

    def solve(self, weights: np.ndarray) -> Certificate:
        own, latest = weights[self.subproblem.quantities], self._latest
        if latest and (own == latest[0]).all():
            return latest[1]
        # Values with the cost and values without it are on different scales.
        guess = latest[1].values if latest and own[COST] and latest[0][COST] else None
        optimum = self._solver.run(None, _MOST_SWEEPS, self.subproblem.row_costs(weights), guess)
        self._latest = own, optimum
        if (key := _key_of(optimum.rows)) not in self.means:
            self.means[key] = self._means_of(optimum, own)
        return optimum


def _units(subproblems: Sequence[Subproblem], limits: np.ndarray) -> np.ndarray:
    """A size for each limited quantity: its limit, unless that is 0 or tiny beside what the quantity can reach."""
    largest = np.zeros(1 + len(limits))
    for each in subproblems:
        largest[each.quantities] += each.count * np.abs(each.amounts).max(axis=0)
    units = np.where(limits, np.maximum(np.abs(limits), _SMALLEST_ENTRY * largest[1:]), largest[1:])
    return np.where(units, units, 1.0)


class Decomposition:
    """`limits` are for the quantities from 1 on. Every subproblem has the cost as its first quantity."""

    def __init__(
        self, subproblems: Sequence[Subproblem], limits: Sequence[float], discount: float | None = None
    ) -> None:
        self._parts = [_Columns(subproblem, discount) for subproblem in subproblems]
        self._limits, self._to_mean = np.array(limits, float), 1 - (discount or 0.0)
        self._master = Master(self._limits, _units(subproblems, self._limits))

    @property
    def _num_columns(self) -> int:
        return sum(len(part.means) for part in self._parts)

    @property
    def _blocks(self) -> list[Block]:
        return [part.block for part in self._parts]

    def _solve_at(self, cost_weight: float, prices: np.ndarray) -> _DualPoint:
        weights = np.append(cost_weight, prices)
        optima = [part.solve(weights) for part in self._parts]
        shares = [self._to_mean * part.subproblem.count for part in self._parts]
        terms = np.append(np.multiply(shares, [optimum.lower for optimum in optima]), -prices * self._limits)
        rounding = 8 * math.ulp(1.0) * float(np.abs(terms).sum())
        return _DualPoint(math.fsum(terms) - rounding, weights, optima)

    def _first_phase(self) -> tuple[Mixture | None, _DualPoint | None]:
        """The mixture that comes nearest to the limits, and the proof that they are out of reach, if there is one."""
        for _ in range(_MOST_ROUNDS):
            nearest, known = self._master.nearest(self._blocks), self._num_columns
            if nearest is None or nearest.value <= _FEASIBILITY:
                break
            # Without the cost, a positive bound says that every policy has a positive priced excess.
            if (proof := self._solve_at(0.0, nearest.prices)).lower_bound > 0:
                return nearest, proof
            if self._num_columns == known:
                break
        return nearest, None

    def minimise(self, is_out_of_time: Callable[[], bool] = lambda: False) -> Relaxed:
        best = self._solve_at(1.0, np.zeros(len(self._limits)))
        means, (nearest, proof) = [block.means[-1] for block in self._blocks], self._first_phase()
        if proof:
            return Relaxed(math.inf, proof.weights, proof.optima, means, complete=True)
        for rounds in range(_MOST_ROUNDS):
            mixture, known = nearest and self._master.cheapest(self._blocks, nearest.excess), self._num_columns
            if mixture is None or (rounds and is_out_of_time()):
                break
            means, size = mixture.means, abs(mixture.value) + mixture.prices @ np.abs(self._limits)
            if mixture.value - best.lower_bound > _TOLERANCE * size:
                best = max(best, self._solve_at(1.0, mixture.prices), key=lambda point: point.lower_bound)
            if self._num_columns == known:
                return Relaxed(*best, means, complete=True)
        return Relaxed(*best, means, complete=False)
