"""The optimal policy and its cost."""

import dataclasses
import math
import time
import warnings
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.modeling.model import COST
from freshma_env.modeling.parameters import check_choice, check_integer, check_real
from freshma_env.problem import Problem, Source, problem_of
from freshma_planners.chains.long_run import allowed_error
from freshma_planners.evaluation.discounting import check_discount, exact_discounted_cost
from freshma_planners.evaluation.scoring import Evaluation, evaluate_table, warn_of_result
from freshma_planners.kernel import space_of
from freshma_planners.optimum.bellman import Bellman
from freshma_planners.optimum.budgets import BudgetSolver
from freshma_planners.optimum.toolbox import toolbox_values
from freshma_planners.optimum.value_iteration import StoppingRule, certify, relative_value_iteration
from freshma_planners.policies.table_policy import TablePolicy

SOLVERS = ("freshma", "mdptoolbox")
_DEFAULT_STOPPING = StoppingRule(1e-6)
_ONLY_FROM_STATE_0 = (
    "This is the optimum from state 0. The states that it never leads to seem to have another average cost, so their "
    "actions and values are not proven. With a discount they would be."
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Evaluation):
    """The best policy that `solve` found, with its exact `Evaluation`.

    The bounds enclose the optimum of what was minimised: the average cost or, with a `discount`, the discounted cost
    from the empty state. They hold even if the solver has not converged.

    Attributes:
        policy: The policy, as a table that can also be called on an observation. Under budgets it is randomised.
        average_cost: The policy's long-run average cost per step.
        metrics: The model's metrics under the policy, such as `loss_rate`. Each is also an attribute.
        occupancy: Shape (states,): the policy's limiting distribution.
        converged: Whether the bounds met the tolerance, and the policy's evaluation converged and agrees with them.
        lower_bound: No policy within the budgets costs less.
        upper_bound: The policy costs no more.
        values: Shape (states,): each state's cost to go, relative to the empty state's. Under budgets, that
            is the cost plus each usage at its price.
        discount: The discount factor, or None for the average cost.
        states: The number of reachable states.
        sweeps: The passes over the states that the solver made.
        build_seconds: The time that building the kernel took.
        solve_seconds: The time that solving and evaluating took.
        prices: For each budget, the fall in the optimal cost for each further unit of its limit.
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
    prices: dict[str, float] = dataclasses.field(default_factory=dict)

    def _shown(self) -> dict[str, float]:
        return {**super()._shown(), **{f"price of {name}": price for name, price in self.prices.items()}}

    def to_json(self) -> dict[str, Any]:
        """The cost, the metrics, the bounds and the solver's effort as plain data, without the arrays."""
        own = ("states", "lower_bound", "upper_bound", "discount", "sweeps", "build_seconds", "solve_seconds")
        prices = {"prices": self.prices} if self.prices else {}
        return {**super().to_json(), **{name: getattr(self, name) for name in own}, **prices}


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


def _solution(problem: Problem, table: np.ndarray, evaluation: Evaluation, started: float, **own: Any) -> Solution:
    space = space_of(problem)
    warn_of_result(problem, evaluation, "the optimal policy")
    observed = problem.observed_as("features") if problem.as_receiver else problem
    inherited = {field.name: getattr(evaluation, field.name) for field in dataclasses.fields(evaluation)}
    return Solution(
        **{**inherited, **own},
        policy=TablePolicy(observed, space.states, table),
        states=space.num_states,
        build_seconds=space.build_seconds,
        solve_seconds=time.perf_counter() - started,
    )


def _warn_of_no_convergence(sweeps: int, lower: float, upper: float) -> None:
    warnings.warn(
        f"The solver did not converge in {sweeps:,} sweeps: the optimum lies between {lower:.12g} and "
        f"{upper:.12g}. Raise max_sweeps or tolerance. The bounds never meet if the optimum depends on the state.",
        FreshmaWarning,
        stacklevel=4,
    )


def solve_without_budgets(
    problem: Problem,
    stopping: StoppingRule = _DEFAULT_STOPPING,
    discount: float | None = None,
    solver: str = "freshma",
    max_sweeps: int = 100_000,
) -> Solution:
    horizon = 1.0 if discount is None else 1 / (1 - discount)
    stopping = dataclasses.replace(stopping, tolerance=stopping.tolerance / horizon)
    space, started = space_of(problem), time.perf_counter()
    if solver == "freshma":
        best, sweeps = relative_value_iteration(space, discount or 1.0, stopping, max_sweeps)
    else:
        values, sweeps = toolbox_values(space, 0.99 * stopping.tolerance, max_sweeps)
        with Bellman(space) as bellman:
            best = certify(bellman, values)
    actions = space.row_action[best.rows].astype(np.int64)
    evaluation = evaluate_table(space, actions, best.values, problem)
    lower, upper = horizon * best.lower, horizon * best.upper
    if not (converged := best.span <= stopping.allowed(best)):
        _warn_of_no_convergence(sweeps, lower, upper)
    cost, discounted_cost, agreed = evaluation.average_cost, None, True
    if discount is not None:
        discounted_cost, agreed = exact_discounted_cost(space, actions, discount, best.values)
        discounted_cost = min(max(discounted_cost, lower), upper)
    elif evaluation.converged:
        cost, agreed = _reconciled(cost, lower, upper)
    notes = [] if problem.fully_observed else problem.notes_on_optimum()
    if not best.everywhere:
        notes = [*notes, _ONLY_FROM_STATE_0]
        warnings.warn(_ONLY_FROM_STATE_0, FreshmaWarning, stacklevel=3)
    return _solution(
        problem,
        actions,
        evaluation,
        started,
        average_cost=cost,
        discounted_cost=discounted_cost,
        converged=converged and agreed and evaluation.converged,
        notes=tuple(notes),
        lower_bound=lower,
        upper_bound=upper,
        values=best.values,
        discount=discount,
        sweeps=sweeps,
    )


def solve_under_budgets(solver: BudgetSolver, stopping: StoppingRule = _DEFAULT_STOPPING) -> Solution:
    """The upper bound is the cost of the stationary policy itself, evaluated apart from the mixture."""
    problem, space, started = solver.problem, solver.space, time.perf_counter()
    cost = solver.unit(solver.names[COST])
    # A rough solve shows how large the optimum is.
    rough = solver.within(cost, problem.budgets, 1e3 * stopping.tolerance)
    size = max(rough.lower_bound, -rough.means[COST], 0.0)
    allowed = max(stopping.tolerance, stopping.relative_tolerance * size)
    # The prices converge more slowly than the cost.
    mixture = solver.within(cost, problem.budgets, allowed / 10)
    lower, mixed_cost = mixture.lower_bound, float(mixture.means[COST])
    table = solver.stationary_policy(mixture)
    evaluation = evaluate_table(space, table, solver.values, problem)
    notes = [] if problem.fully_observed else problem.notes_on_optimum()
    if mixed_cost - lower > allowed:
        _warn_of_no_convergence(solver.sweeps, lower, mixed_cost)
    if evaluation.over_budget or abs(evaluation.average_cost - mixed_cost) > max(allowed, allowed_error(mixed_cost)):
        for column in solver.cheapest_columns_within(problem.budgets)[:1]:
            if evaluation.over_budget or column.means[COST] < evaluation.average_cost:
                table = np.eye(table.shape[1])[column.policy]
                evaluation = evaluate_table(space, table, problem=problem)
        notes.append(
            f"The optimum, {mixed_cost:.6g}, shares the time between policies that keep to different closed classes of "
            f"states, and no stationary policy was found that reaches it. This one costs {evaluation.average_cost:.6g}"
            f"{' and overspends' if evaluation.over_budget else ''}."
        )
        warnings.warn(notes[-1], FreshmaWarning, stacklevel=3)
    upper = math.inf if evaluation.over_budget else evaluation.average_cost
    return _solution(
        problem,
        table,
        evaluation,
        started,
        converged=evaluation.converged and abs(upper - lower) <= max(allowed, allowed_error(lower)),
        notes=tuple(notes),
        lower_bound=min(lower, upper),
        upper_bound=upper,
        values=solver.values,
        discount=None,
        sweeps=solver.sweeps,
        prices=dict(zip(problem.budgets, mixture.prices.tolist(), strict=True)),
    )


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

    If the observation hides a part of the state, this is still the optimum that sees everything, which is a lower
    bound; see `bracket`. Under budgets the method is column generation, and the policy is stationary and randomised.

    Args:
        env: An ID, a model or an environment. Wrappers do not change the optimum.
        tolerance: The solver has converged when its bounds are this far apart.
        relative_tolerance: Or when they are this fraction of the cost apart.
        discount: Minimise the discounted cost with this factor, between 0 and 1. `discounted_cost` is then the
            optimum, and `average_cost` shows what that policy costs in the long run.
        solver: "freshma", or "mdptoolbox" to run mdptoolbox-hiive on the same kernel as a check.
        max_sweeps: After this many sweeps it stops, warns, and sets `converged` to false.
        **parameters: With an ID or a model: its parameters, and `observation`. With any `env`: `max_states`,
            `measures` as in `evaluate`, and `budgets`, a dict of limits on the long-run means of tallies or measures.

    Returns:
        A `Solution`, with the `policy`, its `average_cost` and metrics, and bounds on the optimum.

    Raises:
        ModelTooLargeError: If the model is past the size limit.
        FreshmaError: If no policy meets the budgets. The message gives the least usage that can be reached.

    Example:
        >>> import freshma
        >>> best = freshma.solve("freshma/Polling-v0")
        >>> round(best.average_cost, 4), best.converged
        (1.0175, True)
        >>> best = freshma.solve(freshma.ARQ(), budgets={"transmissions": 0.4})
        >>> round(best.average_cost, 4), round(best.transmissions, 4)
        (3.2, 0.4)
    """
    problem = problem_of(env, parameters)
    tolerance = check_real("tolerance", tolerance, above=0)
    relative_tolerance = check_real("relative_tolerance", relative_tolerance, least=0, below=1)
    max_sweeps = check_integer("max_sweeps", max_sweeps, 1)
    solver = check_choice("solver", solver, SOLVERS)
    if discount is not None:
        discount = check_discount(problem, discount)
        if solver != "freshma":
            raise FreshmaError(f"solver={solver!r} minimises the average cost only. Leave out discount.")
    if problem.budgets and (discount is not None or solver != "freshma"):
        raise FreshmaError(
            "Budgets limit long-run means, and need freshma's own solver. Leave out discount and solver."
        )
    if not (problem.as_receiver or problem.fully_observed):
        warnings.warn(problem.notes_on_optimum()[0], FreshmaWarning, stacklevel=2)
    stopping = StoppingRule(tolerance, relative_tolerance)
    if problem.budgets:
        return solve_under_budgets(BudgetSolver(problem, max_sweeps), stopping)
    return solve_without_budgets(problem, stopping, discount, solver, max_sweeps)
