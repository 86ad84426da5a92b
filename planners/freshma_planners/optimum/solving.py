"""The optimal policy and its cost."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, ModelTooLargeError
from freshma_env.kernel.mdp import COST
from freshma_env.kernel.state_space import StateSpace
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_choice, check_integer, check_real
from freshma_env.models.networks.decentralised import check_single_agent
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.warning import warn
from freshma_planners.chains.long_run import allowed_error
from freshma_planners.evaluation.exact import evaluate_table
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.scoring import warn_of_result
from freshma_planners.kernel import space_of
from freshma_planners.optimum.budgets import BudgetSolver
from freshma_planners.optimum.endings import says_nothing_of_episodes
from freshma_planners.optimum.horizon import action_type, induction
from freshma_planners.optimum.solution import Solution as Solution
from freshma_planners.optimum.solver import Certificate, Solver, StoppingRule
from freshma_planners.optimum.stopping import typical_size
from freshma_planners.optimum.toolbox import toolbox_certificate
from freshma_planners.policies.table_policy import HorizonPolicy, TablePolicy

SOLVERS = ("freshma", "mdptoolbox")
_DEFAULT_STOPPING, _MAX_SWEEPS = StoppingRule(), 100_000
# A horizon's policy may have this many entries for each state that `max_states` allows: 1 GB by default.
_SLOTS_PER_STATE = 100
_MOST_HORIZON_WORK, _WORK_PER_SLOT = 2e11, 20_000
_EPISODIC = (
    "Runs of this model can end, and the optimal average cost is only that of the state in which they end. The costs "
    "on the way do not count, so the policy may be a poor one. Pass a discount, such as discount=0.999, or a horizon."
)


def _solution(problem: Problem, policy: TablePolicy, evaluation: Evaluation, started: float, **own: Any) -> Solution:
    space = space_of(problem)
    warn_of_result(problem, evaluation, "the optimal policy")
    for caution in (cautions := own.pop("cautions")):
        warn(caution)
    notes = [] if problem.fully_observed else problem.notes_on_optimum()
    inherited = {field.name: getattr(evaluation, field.name) for field in dataclasses.fields(evaluation)}
    return Solution(
        **{**inherited, **own, "notes": (*evaluation.notes, *notes, *cautions)},
        policy=policy,
        discount=problem.criterion.discount,
        states=space.num_states,
        build_seconds=space.build_seconds,
        solve_seconds=time.perf_counter() - started,
    )


def _policy_of(problem: Problem, table: np.ndarray) -> TablePolicy:
    kind = TablePolicy if problem.criterion.horizon is None else HorizonPolicy
    return kind(problem.observed_as("features") if problem.as_receiver else problem, space_of(problem).states, table)


def _no_convergence(sweeps: int, lower: float, upper: float, is_cut_short: bool) -> str:
    remedy = "Raise max_sweeps or tolerance." if is_cut_short else "It could not narrow them further. Raise tolerance."
    known = f"lies between {lower:.12g} and {upper:.12g}" if upper < math.inf else f"is at least {lower:.12g}"
    return f"The solver did not converge in {sweeps:,} sweeps: the optimum {known}. {remedy}"


def _check_horizon(problem: Problem, space: StateSpace, horizon: int) -> None:
    by_memory = _SLOTS_PER_STATE * max(problem.max_states, Problem.max_states) // action_type(space).itemsize
    if horizon * space.num_states > by_memory:
        raise ModelTooLargeError(
            f"horizon={horizon:,} is too long: its policy needs an action for each slot and each state, which "
            f"would not fit in memory. For these {space.num_states:,} states the limit is "
            f"{by_memory // space.num_states:,} slots. Lower horizon, raise max_states, or use a discount."
        )
    if horizon > (longest := int(_MOST_HORIZON_WORK / (sum(stage.nnz for stage in space.stages) + _WORK_PER_SLOT))):
        raise FreshmaError(
            f"horizon={horizon:,} is too long to solve slot by slot: for this model the limit is {longest:,}. Over so "
            "many slots the total is close to the long-run average cost times the horizon, so leave out horizon."
        )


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
    problem: Problem, stopping: StoppingRule = _DEFAULT_STOPPING, solver: str = "freshma", max_sweeps: int = _MAX_SWEEPS
) -> Solution:
    space, started, criterion = space_of(problem), time.perf_counter(), problem.criterion
    best, actions = _optimise(problem, stopping, solver, max_sweeps)
    policy, cautions = _policy_of(problem, actions), []
    evaluation = _evaluate(problem, policy, best)
    if not best.converged:
        cautions.append(_no_convergence(best.sweeps, best.lower, best.upper, best.sweeps + 5 >= max_sweeps))
    elif criterion.is_average and says_nothing_of_episodes(space, problem.start_in(space), best.lower, best.upper):
        cautions.append(_EPISODIC)
    # The policy's cost provably lies within the bounds, and is computed apart from them: a check of both.
    cost = evaluation.criterion_cost
    nearest, steps = min(max(cost, best.lower), best.upper), criterion.horizon or 1 / (1 - (criterion.discount or 0))
    agrees = abs(nearest - cost) <= allowed_error(max(abs(cost), steps * typical_size(space.costs[best.rows]) / 100))
    if evaluation.converged and not agrees:
        cautions.append(
            f"The best policy costs {cost:.12g}, outside the solver's bounds of {best.lower:.12g} and "
            f"{best.upper:.12g}. Trust neither, and please report this with the model and its parameters."
        )
    return _solution(
        problem,
        policy,
        evaluation,
        started,
        **{criterion.cost_name: nearest if agrees else cost},
        converged=best.converged and agrees and evaluation.converged,
        cautions=cautions,
        lower_bound=best.lower,
        upper_bound=best.upper,
        values=best.values,
        sweeps=best.sweeps,
    )


def solve_under_budgets(solver: BudgetSolver, stopping: StoppingRule = _DEFAULT_STOPPING) -> Solution:
    """The upper bound is the cost of the stationary policy itself, evaluated apart from the mixture."""
    problem, space, constrained, started = solver.problem, solver.space, solver.constrained, time.perf_counter()
    # The prices converge more slowly than the cost.
    aim = stopping.times(0.1)
    mixture = solver.within(solver.unit(solver.names[COST]), problem.budgets, aim)
    lower, mixed_cost = mixture.lower_bound, float(mixture.means[COST]) if mixture.feasible else math.inf

    def tried(weights: np.ndarray) -> tuple[float, np.ndarray, Evaluation]:
        table = np.zeros((space.num_states, problem.model.num_actions))
        table[space.row_states, space.row_action] = weights
        result = evaluate_table(space, table, constrained.values, problem)
        return math.inf if result.over_budget else result.average_cost, table, result

    def is_near(low: float, high: float) -> bool:
        # An exact evaluation may itself be off by this much.
        return high < math.inf and (stopping.accepts(low, high, space.costs) or high - low <= allowed_error(low))

    stationary, cautions = constrained.stationary_policy(mixture), []
    upper, table, evaluation = tried(stationary.weights)
    if mixture.feasible and not is_near(mixed_cost, upper):
        for weights in constrained.other_policies(stationary, *solver.limits(problem.budgets), aim):
            upper, table, evaluation = min((upper, table, evaluation), tried(weights), key=lambda each: each[0])
            if is_near(mixed_cost, upper):
                break
        else:
            classes = " keep to different closed classes of states" * constrained.has_several_classes(stationary)
            cautions.append(
                f"A cost of {mixed_cost:.6g} within the budgets is reached by drawing one of several policies at the "
                f"start{classes and ', which'}{classes}. But no stationary policy was found that reaches it. This one "
                f"costs {evaluation.average_cost:.6g}{' and overspends' if evaluation.over_budget else ''}."
            )
    if not is_near(lower, mixed_cost):
        cautions.append(_no_convergence(constrained.sweeps, lower, min(mixed_cost, upper), is_cut_short=True))
    return _solution(
        problem,
        _policy_of(problem, table),
        evaluation,
        started,
        converged=evaluation.converged and is_near(lower, upper),
        cautions=cautions,
        lower_bound=min(lower, upper),
        upper_bound=upper,
        values=constrained.values,
        sweeps=constrained.sweeps,
        prices=dict(zip(problem.budgets, (mixture.prices * mixture.feasible).tolist(), strict=True)),
    )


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
        return solve_under_budgets(BudgetSolver(problem, max_sweeps), stopping)
    return solve_without_budgets(problem, stopping, solver, max_sweeps)
