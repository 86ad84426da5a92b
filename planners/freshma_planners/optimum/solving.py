"""The optimal policy and its cost."""

import dataclasses
import time
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, ModelTooLargeError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_choice, check_integer, check_real
from freshma_env.models.networks.decentralised import check_single_agent
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.warning import warn
from freshma_planners.evaluation.exact import evaluate_table
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.kernel import space_of
from freshma_planners.optimum.budgeted import solve_under_budgets
from freshma_planners.optimum.budgets import BudgetSolver
from freshma_planners.optimum.endings import says_nothing_of_episodes
from freshma_planners.optimum.reporting import (
    solution_fields,
    table_policy_for,
    table_solution,
    verdict,
)
from freshma_planners.optimum.solution import Solution as Solution
from freshma_planners.optimum.toolbox import toolbox_certificate
from freshma_planners.policies.occupancy import check_horizon_work
from freshma_planners.policies.table_policy import TablePolicy
from freshma_planners.products.forms import Form, form_of, why_unsolvable
from freshma_planners.products.results import NetworkSolution
from freshma_planners.products.solving import network_optimum
from freshma_planners.solver.horizon import action_type, induction
from freshma_planners.solver.solver import Certificate, Solver, StoppingRule
from freshma_planners.solver.stopping import DEFAULT_STOPPING

SOLVERS = ("freshma", "mdptoolbox")
_MAX_SWEEPS = 100_000
# A horizon's policy may have this many entries for each state that `max_states` allows: 1 GB by default.
_SLOTS_PER_STATE = 100
_EPISODIC = (
    "Runs of this model can end, and the optimal average cost is only that of the state in which they end. The costs "
    "on the way do not count, so the policy may be a poor one. Pass a discount, such as discount=0.999, or a horizon."
)


def _check_horizon(problem: Problem, space: StateSpace, horizon: int) -> None:
    by_memory = _SLOTS_PER_STATE * max(problem.max_states, Problem.max_states) // action_type(space).itemsize
    if horizon * space.num_states > by_memory:
        raise ModelTooLargeError(
            f"horizon={horizon:,} is too long: its policy needs an action for each slot and each state, which "
            f"would not fit in memory. For these {space.num_states:,} states the limit is "
            f"{by_memory // space.num_states:,} slots. Lower horizon, raise max_states, or use a discount."
        )
    check_horizon_work(space, horizon)


def _optimise(problem: Problem, stopping: StoppingRule, solver: str, max_sweeps: int) -> tuple[Certificate, np.ndarray]:
    """The proof, and the table of actions that it is about."""
    space, criterion = space_of(problem), problem.criterion
    start = problem.start_in(space)
    if criterion.horizon is not None:
        _check_horizon(problem, space, criterion.horizon)
        found = induction(space, criterion.horizon)
        lower, upper, rows = float(found.lower[start]), float(found.upper[start]), space.rows_of(found.actions[0])
        converged = stopping.accepts(lower, upper, criterion.horizon * space.costs[rows])
        return Certificate(lower, upper, rows, found.lower - lower, converged, criterion.horizon), found.actions
    if solver == "freshma":
        best = Solver(space, criterion.discount, start).run(stopping, max_sweeps)
    else:
        best = toolbox_certificate(space, start, stopping, max_sweeps)
    return best, space.row_action[best.rows].astype(np.int64)


def _solve_network(problem: Problem, form: Form, stopping: StoppingRule, max_sweeps: int) -> Solution:
    started = time.perf_counter()
    best, policy, evaluation = network_optimum(problem, form, stopping, max_sweeps)
    own = verdict(problem, best, evaluation, form.network.some_costs(), max_sweeps)
    fields = solution_fields(problem, evaluation, started, own.pop("cautions"))
    return NetworkSolution(**{**fields, **own}, policy=policy, own_values=best.values, build_seconds=form.build_seconds)


def _evaluate(problem: Problem, policy: TablePolicy, best: Certificate) -> Evaluation:
    space, criterion = space_of(problem), problem.criterion
    if criterion.discount is None:
        return evaluate_table(space, policy if criterion.horizon else policy[:], best.values, problem)
    # From the solver's values this takes a few sweeps, where the discounted shares would take a solve of their own.
    own = Solver(space.using(best.rows), criterion.discount, problem.start_in(space)).run(guess=best.values)
    long_run = dataclasses.replace(problem, criterion=dataclasses.replace(criterion, discount=None))
    result = evaluate_table(space, policy[:], best.values, long_run)
    converged, cost = result.converged and own.converged, (own.lower + own.upper) / 2
    return dataclasses.replace(result, criterion=criterion, discounted_cost=cost, converged=converged)


def solve_without_budgets(
    problem: Problem, stopping: StoppingRule = DEFAULT_STOPPING, solver: str = "freshma", max_sweeps: int = _MAX_SWEEPS
) -> Solution:
    if solver == "freshma" and (form := form_of(problem)):
        return _solve_network(problem, form, stopping, max_sweeps)
    space, started, criterion = space_of(problem), time.perf_counter(), problem.criterion
    best, actions = _optimise(problem, stopping, solver, max_sweeps)
    policy = table_policy_for(problem, actions)
    evaluation = _evaluate(problem, policy, best)
    own = verdict(problem, best, evaluation, space.costs[best.rows], max_sweeps)
    is_proven_average = best.converged and criterion.is_average
    if is_proven_average and says_nothing_of_episodes(space, problem.start_in(space), best.lower, best.upper):
        own["cautions"].append(_EPISODIC)
    return table_solution(problem, policy, evaluation, started, values=best.values, **own)


@takes_parameters
def solve(
    env: Source,
    *,
    tolerance: float | None = None,
    relative_tolerance: float = 0.0,
    discount: float | None = None,
    solver: str = "freshma",
    max_sweeps: int = _MAX_SWEEPS,
    **parameters: Any,
) -> Solution:
    """Find the policy with the least cost: in the long run on average, under a discount, or over a horizon.

    If the observation hides a part of the state, this is still the optimum that sees everything, which is a lower
    bound; see `bracket`. Under budgets the method is column generation, and the policy is stationary and randomised.

    Args:
        env: An ID, a model or an environment. Wrappers do not change the optimum.
        tolerance: The solver has converged when its bounds are this far apart, in the units of the cost.
        relative_tolerance: Or when they are this fraction of the cost apart. If neither is given, it is 1e-8.
        discount: Minimise the discounted cost with this factor, between 0 and 1. `discounted_cost` is then the
            optimum, and `average_cost` shows what that policy costs in the long run.
        solver: "freshma", or "mdptoolbox" to run mdptoolbox-hiive on the same kernel as a check.
        max_sweeps: After this many sweeps it stops, warns, and sets `converged` to false.
        **parameters: With an ID or a model: its parameters, and `observation`. With any `env`: `horizon`, a number of
            slots whose `total_cost` is minimised; `start`, a dict of the fields of the first state; `max_states`;
            `measures` as in `evaluate`; and `budgets`, a dict of limits on the long-run means of tallies or measures.

    Returns:
        A `Solution`, with the `policy`, its `average_cost` and metrics, and bounds on the optimum.

    Raises:
        ModelTooLargeError: If the model, or the policy for a horizon, is past the size limit.
        FreshmaError: If no policy meets the budgets. The message gives the least usage that can be reached.

    Example:
        >>> import freshma
        >>> best = freshma.solve("freshma/Polling-v0")
        >>> round(best.average_cost, 4), best.converged
        (1.0175, True)
        >>> best = freshma.solve(freshma.ARQ(), budgets={"transmissions": 0.4})
        >>> round(best.average_cost, 4), round(best.transmissions, 4)
        (3.2, 0.4)
        >>> round(freshma.solve(freshma.Fading(price=4), horizon=20).total_cost, 4)
        76.7703
    """
    problem = problem_of(problem_of(env, parameters), {"discount": discount})
    check_single_agent(problem.model)
    tolerance = 0.0 if tolerance is None else check_real("tolerance", tolerance, above=0)
    stopping = StoppingRule(tolerance, check_real("relative_tolerance", relative_tolerance, least=0, below=1))
    max_sweeps = check_integer("max_sweeps", max_sweeps, 1)
    if check_choice("solver", solver, SOLVERS) != "freshma":
        problem.criterion.refuse_in(f"solver={solver!r}", "start")
        if problem.budgets:
            raise FreshmaError("Budgets need freshma's own solver. Leave out solver.")
    if (horizon := problem.criterion.horizon) and _MAX_SWEEPS != max_sweeps < horizon:
        raise FreshmaError(f"A horizon takes one sweep for each slot, so max_sweeps must be at least {horizon:,}.")
    if not (problem.as_receiver or problem.fully_observed):
        warn(problem.notes_on_optimum()[0])
    if problem.budgets:
        if reason := why_unsolvable(problem):
            raise ModelTooLargeError(reason)
        return solve_under_budgets(BudgetSolver(problem, max_sweeps), stopping)
    return solve_without_budgets(problem, stopping, solver, max_sweeps)
