"""The optimal policy and its cost."""

import dataclasses
import time
import warnings
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.modeling.parameters import check_choice, check_integer, check_real
from freshma_env.problem import Source, problem_of
from freshma_planners.chains.long_run import allowed_error
from freshma_planners.evaluation.scoring import Evaluation, evaluate_table, warn_of_doubts
from freshma_planners.kernel import space_of
from freshma_planners.optimum.bellman import Bellman
from freshma_planners.optimum.toolbox import toolbox_values
from freshma_planners.optimum.value_iteration import Goal, certify, iterate
from freshma_planners.policies.table_policy import TablePolicy

SOLVERS = ("freshma", "mdptoolbox")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Evaluation):
    """The best policy found, with its exact long-run figures.

    The bounds enclose the optimum of what was minimised: the average cost or, with a `discount`, the
    discounted cost from the empty state. They hold even if the solver has not `converged`.
    """

    policy: TablePolicy
    lower_bound: float
    upper_bound: float
    values: np.ndarray = dataclasses.field(repr=False)
    """Each state's cost to go, relative to the empty state's."""
    discount: float | None
    states: int
    sweeps: int
    build_seconds: float
    solve_seconds: float

    def to_json(self) -> dict[str, Any]:
        own = ("states", "lower_bound", "upper_bound", "discount", "sweeps", "build_seconds", "solve_seconds")
        return {**super().to_json(), **{name: getattr(self, name) for name in own}}


def _reconciled(cost: float, lower: float, upper: float) -> tuple[float, bool]:
    """The greedy policy's cost provably lies within the bounds, and is computed apart from them: a check of both.

    It is moved onto a bound only by as much as its evaluation may be off.
    """
    nearest = min(max(cost, lower), upper)
    if abs(nearest - cost) <= allowed_error(cost):
        return nearest, True
    warnings.warn(
        f"The best policy costs {cost:.12g}, outside the solver's bounds of {lower:.12g} and {upper:.12g}. "
        "Trust neither, and please report this with the model and its parameters.",
        FreshmaWarning,
        stacklevel=3,
    )
    return cost, False


def solve(
    env: Source,
    *,
    tolerance: float = 1e-6,
    relative_tolerance: float = 0.0,
    discount: float | None = None,
    solver: str = "freshma",
    max_sweeps: int = 100_000,
    **parameters: Any,
) -> Solution:
    """Minimise the long-run average cost of an environment, or of an ID with parameters.

    It has converged when its bounds are `tolerance` apart, or `relative_tolerance` times the cost. With a
    `discount` it minimises the discounted cost, and `average_cost` shows what that costs in the long run.
    With observation="receiver" this is still the optimum that sees everything: a lower bound.
    """
    problem = problem_of(env, parameters)
    tolerance = check_real("tolerance", tolerance, above=0)
    relative_tolerance = check_real("relative_tolerance", relative_tolerance, least=0, below=1)
    max_sweeps = check_integer("max_sweeps", max_sweeps, 1)
    solver = check_choice("solver", solver, SOLVERS)
    if discount is not None:
        discount = check_real("discount", discount, above=0, below=1)
        if solver != "freshma":
            raise FreshmaError(f"solver={solver!r} minimises the average cost only. Leave out discount.")
    horizon = 1.0 if discount is None else 1 / (1 - discount)
    goal = Goal(tolerance / horizon, relative_tolerance)

    space = space_of(problem)
    started = time.perf_counter()
    if solver == "freshma":
        best, sweeps = iterate(space, discount or 1.0, goal, max_sweeps)
    else:
        values, sweeps = toolbox_values(space, 0.99 * tolerance, max_sweeps)
        with Bellman(space) as bellman:
            best = certify(bellman, values)
    actions = space.row_action[best.rows].astype(np.int64)
    figures = evaluate_table(space, actions, best.values)
    lower, upper = horizon * best.lower, horizon * best.upper
    converged = best.span <= goal.allowed(best)
    if not converged:
        warnings.warn(
            f"The solver did not converge in {sweeps:,} sweeps: the optimum lies between {lower:.12g} and "
            f"{upper:.12g}. Raise max_sweeps or tolerance.",
            FreshmaWarning,
            stacklevel=2,
        )
    warn_of_doubts(problem, figures, "the optimal policy")
    observed = problem if problem.fully_observed else problem.observed_as("features")
    cost = figures.average_cost
    if discount is None and figures.converged:
        cost, agreed = _reconciled(cost, lower, upper)
        converged &= agreed
    return Solution(
        average_cost=cost,
        metrics=figures.metrics,
        occupancy=figures.occupancy,
        converged=converged and figures.converged,
        policy=TablePolicy(observed, space.states, actions),
        lower_bound=lower,
        upper_bound=upper,
        values=best.values,
        discount=discount,
        states=space.num_states,
        sweeps=sweeps,
        build_seconds=space.build_seconds,
        solve_seconds=time.perf_counter() - started,
    )
