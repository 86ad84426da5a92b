"""The master programme of a decomposition: for each subproblem, a mixture of the policies that are known so far."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from freshma_env.kernel.mdp import COST

_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Block(NamedTuple):
    """One subproblem's columns: `means`, of shape (policies, k), of the k `quantities`. The first is the cost."""

    means: np.ndarray
    quantities: np.ndarray


class Mixture(NamedTuple):
    """`prices` and `excess` have an entry for each limit. `means` has, for each block, those of its mixture."""

    value: float
    prices: np.ndarray
    excess: np.ndarray
    means: list[np.ndarray]


class Master:
    """HiGHS has absolute tolerances, so each usage is counted in its `units`, and so is an excess over its limit."""

    def __init__(self, limits: np.ndarray, units: np.ndarray) -> None:
        self._limits, self._units = limits, units

    def _usage(self, blocks: Sequence[Block]) -> sparse.coo_array:
        """Shape (limits, columns)."""
        entries, first = [], 0
        for means, quantities in blocks:
            columns, own = np.nonzero(means[:, 1:])
            entries.append((means[:, 1:][columns, own], quantities[1:][own] - 1, first + columns))
            first += len(means)
        amounts, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.coo_array((amounts / self._units[rows], (rows, columns)), shape=(len(self._limits), first))

    def _solve(
        self, blocks: Sequence[Block], costs: np.ndarray, excess_cost: float, most_excess: np.ndarray | float
    ) -> Mixture | None:
        """The variables are each column's weight, and then each limit's excess. None if rounding defeats HiGHS."""
        sizes, count, limits = [len(block.means) for block in blocks], len(costs), len(self._limits)
        usage = sparse.hstack([self._usage(blocks), -sparse.eye_array(limits)])
        owners = np.repeat(np.arange(len(blocks)), sizes)
        sums = sparse.coo_array((np.ones(count), (owners, np.arange(count))), shape=(len(blocks), count + limits))
        bounds = np.tile((0.0, np.inf), (count + limits, 1))
        bounds[count:, 1] = most_excess
        objective = np.append(costs, np.full(limits, excess_cost))
        constraints = usage, self._limits / self._units, sums, np.ones(len(blocks)), bounds
        found = optimize.linprog(objective, *constraints, method="highs-ds", options=_HIGHS)
        if not found.success:
            return None
        *weights, excess = np.split(found.x.clip(0), np.cumsum(sizes))
        means = [own @ block.means for own, block in zip(weights, blocks, strict=True)]
        return Mixture(found.fun, np.maximum(-found.ineqlin.marginals, 0) / self._units, excess, means)

    def nearest(self, blocks: Sequence[Block]) -> Mixture | None:
        """The mixture with the least summed excess, which is its value."""
        return self._solve(blocks, np.zeros(sum(len(block.means) for block in blocks)), 1.0, np.inf)

    def cheapest(self, blocks: Sequence[Block], most_excess: np.ndarray) -> Mixture | None:
        extra_costs = np.concatenate([block.means[:, COST] - block.means[:, COST].min() for block in blocks])
        unit = float(np.median(extra_costs[extra_costs > 0])) if extra_costs.any() else 1.0
        if (found := self._solve(blocks, extra_costs / unit, 0.0, most_excess)) is None:
            return None
        return found._replace(value=sum(means[COST] for means in found.means), prices=unit * found.prices)
