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
from freshma_planners.evaluation.scoring import Evaluation, evaluate_table, warn_of_result
from freshma_planners.kernel import space_of
from freshma_planners.optimum.bellman import Bellman
from freshma_planners.optimum.toolbox import toolbox_values
from freshma_planners.optimum.value_iteration import StoppingRule, certify, relative_value_iteration
from freshma_planners.policies.table_policy import TablePolicy

SOLVERS = ("freshma", "mdptoolbox")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Evaluation):
    """The best policy that `solve` found, with its exact `Evaluation`.

    The bounds enclose the optimum of what was minimised: the average cost or, with a `discount`, the discounted cost
    from the empty state. They hold even if the solver has not converged.

    Attributes:
        policy: The policy, as a table that can also be called on an observation.
        average_cost: The policy's long-run average cost per step.
        metrics: The model's metrics under the policy, such as `loss_rate`. Each is also an attribute.
        occupancy: Shape (states,): the policy's limiting distribution.
        converged: Whether the bounds met the tolerance, and the policy's evaluation converged and agrees with them.
        lower_bound: No policy costs less.
        upper_bound: The policy costs no more.
        values: Shape (states,): each state's cost to go, relative to the empty state's.
        discount: The discount factor, or None for the average cost.
        states: The number of reachable states.
        sweeps: The passes over the states that the solver made.
        build_seconds: The time that building the kernel took.
        solve_seconds: The time that solving and evaluating took.
    """

    policy: TablePolicy
    lower_bound: float
    upper_bound: float
    values: np.ndarray = dataclasses.field(repr=False)
    discount: float | None
    states: int
    sweeps: int
    build_seconds: float
    solve_seconds: float

    def to_json(self) -> dict[str, Any]:
        """The cost, the metrics, the bounds and the solver's effort as plain data, without the arrays."""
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
    """Find the policy with the least long-run average cost, by relative value iteration.

    With observation="receiver" this is still the fully observed optimum, which is a lower bound; see `bracket`.

    Args:
        env: An environment, or its ID. Wrappers do not change the optimum.
        tolerance: The solver has converged when its bounds are this far apart.
        relative_tolerance: Or when they are this fraction of the cost apart.
        discount: Minimise the discounted cost with this factor, between 0 and 1. `average_cost` then shows what that
            policy costs in the long run.
        solver: "freshma", or "mdptoolbox" to run mdptoolbox-hiive on the same kernel as a check.
        max_sweeps: After this many sweeps it stops, warns, and sets `converged` to false.
        **parameters: With an ID: the model's parameters, `observation` and `max_states`.

    Returns:
        A `Solution`, with the `policy`, its `average_cost` and metrics, and bounds on the optimum.

    Raises:
        ModelTooLargeError: If the model is past the size limit.

    Example:
        >>> import freshma
        >>> best = freshma.solve("freshma/Polling-v0")
        >>> round(best.average_cost, 4), best.converged
        (1.0175, True)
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
    stopping = StoppingRule(tolerance / horizon, relative_tolerance)

    space = space_of(problem)
    started = time.perf_counter()
    if solver == "freshma":
        best, sweeps = relative_value_iteration(space, discount or 1.0, stopping, max_sweeps)
    else:
        values, sweeps = toolbox_values(space, 0.99 * tolerance, max_sweeps)
        with Bellman(space) as bellman:
            best = certify(bellman, values)
    actions = space.row_action[best.rows].astype(np.int64)
    evaluation = evaluate_table(space, actions, best.values)
    lower, upper = horizon * best.lower, horizon * best.upper
    converged = best.span <= stopping.allowed(best)
    if not converged:
        warnings.warn(
            f"The solver did not converge in {sweeps:,} sweeps: the optimum lies between {lower:.12g} and "
            f"{upper:.12g}. Raise max_sweeps or tolerance.",
            FreshmaWarning,
            stacklevel=2,
        )
    warn_of_result(problem, evaluation, "the optimal policy")
    observed = problem.observed_as("features") if problem.as_receiver else problem
    cost = evaluation.average_cost
    if discount is None and evaluation.converged:
        cost, agreed = _reconciled(cost, lower, upper)
        converged &= agreed
    return Solution(
        average_cost=cost,
        metrics=evaluation.metrics,
        occupancy=evaluation.occupancy,
        converged=converged and evaluation.converged,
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
