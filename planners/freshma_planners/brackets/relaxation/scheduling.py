"""The Lagrangian relaxation of a `Scheduling`, from its nodes' own kernels.

A real schedule serves at most K nodes in each slot, and so at most K on average. That is a limit like a budget's, and
at a price for each limit the nodes come apart. A hidden node then is a POMDP, for which its MDP over beliefs stands in:
what the scheduler sees of the other nodes tells it nothing about this one. The bound needs no indexability.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.kernel.belief_arms import BeliefArm
from freshma_env.kernel.mdp import COST
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem, problem_of
from freshma_planners.brackets.relaxation.decomposition import Decomposition, Relaxed, Subproblem
from freshma_planners.brackets.relaxation.node_usage import NodeUsage, usage_by_node
from freshma_planners.brackets.result import infeasible
from freshma_planners.policies.node_ranking import node_beliefs, start_numbers
from freshma_planners.solver.stopping import typical_size

SERVED, BUDGETS = 1, 2
"""The quantities are the cost, the nodes that are served, and then the budgets' usage."""


@dataclasses.dataclass(frozen=True, eq=False)
class Cohort(Subproblem):
    """Nodes that are equal, also in their start and in what they add to each budget."""

    mdp: BeliefArm
    nodes: list[int] = dataclasses.field(kw_only=True)


@dataclasses.dataclass(frozen=True)
class SchedulingRelaxation:
    problem: Problem
    cohorts: list[Cohort]
    relaxed: Relaxed

    @property
    def lower_bound(self) -> float:
        """On the cost of the problem's criterion. Under a horizon, these prices are only a guide."""
        criterion = self.problem.criterion
        return -math.inf if criterion.horizon else self.relaxed.lower_bound / (1 - (criterion.discount or 0.0))

    @property
    def prices(self) -> dict[str, float]:
        """Of the budgets."""
        return dict(zip(self.problem.budgets, self.relaxed.weights[BUDGETS:].tolist(), strict=True))

    @property
    def cost_size(self) -> float:
        """A size for the cost, which serves also where the optimum is 0."""
        return sum(cohort.count * typical_size(cohort.amounts[:, COST]) for cohort in self.cohorts)

    @property
    def tight(self) -> bool:
        """False if some node's least cost was proven only in part."""
        return all(optimum.converged for optimum in self.relaxed.optima)


def discount_for(problem: Problem) -> float | None:
    """A horizon gets the discount that looks about as far ahead."""
    horizon = problem.criterion.horizon
    return horizon / (horizon + 1) if horizon else problem.criterion.discount


def is_plain_scheduling(problem: Problem) -> bool:
    return not problem.as_receiver and isinstance(problem.model, Scheduling) and problem.model.is_plain


def _usage(problem: Problem, name: str) -> NodeUsage:
    usage = usage_by_node(problem, name)
    assert usage is not None
    return usage


def cohorts_of(problem: Problem, arms: Sequence[BeliefArm], costs: NodeUsage, budgets: Sequence[str]) -> list[Cohort]:
    used: list[dict[int, np.ndarray]] = [{} for _ in arms]
    for quantity, usage in [(COST, costs), *enumerate((_usage(problem, name) for name in budgets), BUDGETS)]:
        for node, amounts in usage.items():
            used[node][quantity] = amounts
    alike: dict[tuple[object, ...], list[int]] = {}
    starts = start_numbers(problem)
    for node, own in enumerate(used):
        alike.setdefault((arms[node], starts[node], *own, *map(id, own.values())), []).append(node)
    cohorts = []
    for nodes in alike.values():
        listed = arms[nodes[0]]
        own = {COST: np.zeros(listed.arm.num_rows), SERVED: listed.arm.served, **used[nodes[0]]}
        amounts = listed.expected_amounts(np.column_stack(list(own.values())))
        cohorts.append(Cohort(listed, amounts, np.array(list(own)), len(nodes), starts[nodes[0]], nodes=nodes))
    return cohorts


def least_usage(problem: Problem, name: str) -> float:
    """A proven lower bound on the long-run mean of a tally or measure, whatever the cost and the budgets."""
    assert isinstance(problem.model, Scheduling)
    usage = _usage(problem, name)
    cohorts = cohorts_of(problem, node_beliefs(problem), usage, ())
    bound = Decomposition(cohorts, [problem.model.channels]).minimise().lower_bound
    # This one has no margin for rounding, so a least usage of 0 shows as 0.
    return max(bound, math.fsum(amounts.min() for amounts in usage.values()))


def _out_of_reach(relaxation: SchedulingRelaxation) -> FreshmaError:
    problem = relaxation.problem
    limits = {name: problem.budgets[name] for name, price in relaxation.prices.items() if price > 0}
    return infeasible(limits, {name: least_usage(problem, name) for name in limits})


def relax_scheduling(
    source: Scheduling | Problem,
    is_out_of_time: Callable[[], bool] = lambda: False,
    arms: Sequence[BeliefArm] | None = None,
) -> SchedulingRelaxation:
    """`arms` has each node's MDP over beliefs, if not the usual one. Budgets that are out of reach are refused."""
    problem = problem_of(source)
    model = problem.model
    assert isinstance(model, Scheduling)
    shares = {arm: arm.costs / model.num_nodes for arm in set(model.arms)}
    costs = {node: shares[arm] for node, arm in enumerate(model.arms)}
    cohorts = cohorts_of(problem, arms or node_beliefs(problem), costs, list(problem.budgets))
    decomposition = Decomposition(cohorts, [model.channels, *problem.budgets.values()], discount_for(problem))
    relaxation = SchedulingRelaxation(problem, cohorts, decomposition.minimise(is_out_of_time))
    if relaxation.lower_bound == math.inf:
        raise _out_of_reach(relaxation)
    return relaxation
