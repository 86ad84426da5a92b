"""The Lagrangian relaxation of a `Scheduling`, from its nodes' own kernels.

A real schedule serves at most K nodes in each slot, and so at most K on average. That is a budget, and at its price μ
the nodes come apart: no schedule has a summed cost under Σ g_i(μ) − μ·K, where g_i is node i's least average cost with
that price. Column generation finds the best μ, as for any budget. The bound does not need the nodes to be indexable.
"""

import collections
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from freshma_env.compiling.specialising import functions_of
from freshma_env.kernel.arms import SERVE, Arm
from freshma_env.models.networks.priced_arm import ArmPolicy, PricedArm
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem
from freshma_planners.chains.long_run import limiting_distribution
from freshma_planners.optimum.bellman import Bellman
from freshma_planners.optimum.column_generation import Column, ColumnGeneration
from freshma_planners.optimum.solver import Solver, StoppingRule

_COST, _SERVED = range(2)
_TOLERANCE, _MOST_SWEEPS = 1e-8, 3000
# Up to this size, policy iteration is about three times as fast as value iteration. Far above it, it is much slower.
_SMALL_NODE = 500


@dataclasses.dataclass(frozen=True)
class SchedulingRelaxation:
    lower_bound: float
    price: float
    slot_costs: dict[Arm, np.ndarray]
    """For each distinct node, shape (states, 2): a slot's cost without the price, plus the rise in its relative value.

    The difference between waiting and being served is what the node gains: Q(s, 0) − Q(s, 1) + price.
    """
    complete: bool
    """False if the search for the price was cut short, which loosens the bound."""
    tight: bool
    """False if some node's least cost was proven only in part."""
    multichain: bool
    """Whether some node's least cost depends on its state. Its relative values are then huge."""


def is_plain_scheduling(problem: Problem) -> bool:
    """A subclass may have other dynamics, which its nodes' kernels would not show."""
    model = problem.model
    if problem.as_receiver or not isinstance(model, Scheduling):
        return False
    return type(model).constants is Scheduling.constants and functions_of(type(model)) == functions_of(Scheduling)


def _bound_from_empty(arm: Arm, residual: np.ndarray) -> float:
    """For a multichain node, whose least gain depends on the closed class that it enters.

    From any state on, the average cost is at least the least residual in reach. That can only rise along a path, so its
    least expected value after any number of steps is a lower bound too.
    """
    rows, bounds = arm.transitions(), residual
    while ((lower := np.minimum.reduceat(bounds[rows.indices], rows.indptr[:-1:2])) < bounds).any():
        bounds = np.minimum(bounds, lower)
    for _ in range(_MOST_SWEEPS):
        bounds, before = (rows @ bounds).reshape(-1, 2).min(axis=1), bounds
        if np.allclose(bounds, before, rtol=1e-13, atol=0):
            break
    return float(bounds[0] - 1e-11 * np.abs(residual).max())


class _Optimum(NamedTuple):
    means: np.ndarray
    """Of the cost without the price, and of being served."""
    values: np.ndarray


class _Proof(NamedTuple):
    bound: float
    tight: bool
    multichain: bool


class _Node:
    """One distinct node, which is solved at each price from its answer at the last one."""

    def __init__(self, arm: Arm) -> None:
        self.arm, count = arm, arm.num_states
        self._iteration = Solver(self.arm) if count > _SMALL_NODE else None
        self._values = np.zeros(count)
        self._policy: ArmPolicy | None = None

    @functools.cached_property
    def _priced(self) -> PricedArm:
        return PricedArm(self.arm)

    def _row_costs(self, price: float) -> np.ndarray:
        return self.arm.costs + price * self.arm.served

    def means_of(self, served: np.ndarray) -> np.ndarray:
        rows = 2 * np.arange(len(served)) + served
        costs = self.arm.costs[rows]
        shares = limiting_distribution(self.arm.transitions()[rows], costs, self._values)[0]
        return np.array([shares @ costs, shares @ served])

    def solve(self, price: float) -> _Optimum:
        if self._iteration:
            stopping = StoppingRule(1e-12 * float(np.abs(self.arm.costs).mean()), _TOLERANCE / 10)
            found = self._iteration.run(stopping, _MOST_SWEEPS, self._row_costs(price), self._values)
            if found.sweeps < _MOST_SWEEPS:
                self._values = found.values
                return _Optimum(self.means_of(found.rows % 2 == SERVE), found.values)
            # Value iteration never ends on a multichain node.
            self._iteration = None
        last = self._policy or self._priced.evaluate(np.zeros(self.arm.num_states, bool))
        self._policy = self._priced.best_policy(price, last)
        return _Optimum(self._policy.gains, self._policy.values @ (1.0, price))

    def slot_costs(self, optimum: _Optimum) -> np.ndarray:
        return self.arm.q(optimum.values).reshape(-1, 2) - optimum.values[:, None]

    def proven_cost(self, optimum: _Optimum, price: float) -> _Proof:
        """A lower bound on the average cost with this price, by one exact sweep."""
        costs = self._row_costs(price)
        with Bellman(self.arm, 1.0, costs) as bellman:
            residual = bellman(optimum.values)[0]
        rounding = 4 * math.ulp(1.0) * float(np.abs(optimum.values).max() + np.abs(residual).max())
        allowed = 1e-5 * float(np.abs(costs).mean())
        if np.ptp(residual) <= allowed:
            return _Proof(residual.min() - rounding, tight=True, multichain=False)
        bound = _bound_from_empty(self.arm, residual) - rounding
        return _Proof(bound, bool(bound >= optimum.means @ (1.0, price) - allowed - 10 * rounding), multichain=True)


class _OutOfTime(Exception):
    pass


class _Oracle:
    """A column is a policy for every node. It remembers the price that has given the highest bound."""

    def __init__(self, model: Scheduling, is_out_of_time: Callable[[], bool]) -> None:
        counts = collections.Counter(model.arms)
        self.nodes, self.shares = list(map(_Node, counts)), np.array(list(counts.values())) / model.num_nodes
        self.limit, self._is_out_of_time = model.channels / model.num_nodes, is_out_of_time
        self.price, self.optima, self._bound = 0.0, list[_Optimum](), -math.inf

    def __call__(self, weights: np.ndarray, tolerance: float) -> tuple[Column[None], float]:
        if not weights[_COST]:
            idle = [node.means_of(np.zeros(node.arm.num_states, bool)) for node in self.nodes]
            return Column(None, self.shares @ idle), 0.0
        if self.price > 0 and self._is_out_of_time():
            raise _OutOfTime
        price = float(weights[_SERVED] / weights[_COST])
        optima = [node.solve(price) for node in self.nodes]
        means = self.shares @ [optimum.means for optimum in optima]
        if (bound := means[_COST] + price * (means[_SERVED] - self.limit)) > self._bound:
            self.price, self.optima, self._bound = price, optima, bound
        return Column(None, means), float(means @ weights)


def relax_scheduling(model: Scheduling, is_out_of_time: Callable[[], bool] = lambda: False) -> SchedulingRelaxation:
    oracle, cost, complete = _Oracle(model, is_out_of_time), np.eye(2)[_COST], False
    size = abs(oracle(cost, 0.0)[1]) or max(float(np.abs(node.arm.costs).mean()) for node in oracle.nodes) or 1.0
    with contextlib.suppress(_OutOfTime):
        ColumnGeneration(oracle).minimise(cost, [_SERVED], [oracle.limit], _TOLERANCE * size)
        complete = True
    solved = list(zip(oracle.nodes, oracle.optima, strict=True))
    bounds, tight, multichain = zip(*(node.proven_cost(optimum, oracle.price) for node, optimum in solved), strict=True)
    lower_bound = math.fsum(oracle.shares * bounds) - oracle.price * oracle.limit
    slot_costs = {node.arm: node.slot_costs(optimum) for node, optimum in solved}
    return SchedulingRelaxation(lower_bound, oracle.price, slot_costs, complete, all(tight), any(multichain))
