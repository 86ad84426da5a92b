"""Choose the method that brackets a problem's optimum."""

import dataclasses
import warnings
from typing import Any

from freshma_env.errors import FreshmaWarning
from freshma_env.kernel.exploring import explore_cached, why_refused
from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import check_integer, check_real
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.progress import progress_bar
from freshma_env.tasks import BRACKETED_TASKS
from freshma_planners.brackets import methods
from freshma_planners.brackets.beliefs.memoryless import MemorylessPolicy
from freshma_planners.brackets.beliefs.observation_model import is_built_in_receiver
from freshma_planners.brackets.relaxation.lagrangian import can_relax
from freshma_planners.brackets.result import Bracket, NoBracketError
from freshma_planners.brackets.search import LimitReached, Search, StopReason
from freshma_planners.evaluation.scoring import caveats_of, warn_of_caveats
from freshma_planners.optimum.solving import Solution, solve


def exact_bracket(problem: Problem, best: Solution) -> Bracket:
    return Bracket(
        problem=problem,
        lower_bound=best.average_cost if best.converged else best.lower_bound,
        upper_bound=best.average_cost if best.converged else best.upper_bound,
        method="exact",
        policy=best.policy,
        evaluation=best,
        stopped="converged" if best.converged else "time",
        seconds=best.solve_seconds,
        notes=best.notes,
    )


def _listed_model(problem: Problem) -> Model:
    """The model whose states are listed. A user's own receiver's view is a model like any other."""
    model = problem.model if is_built_in_receiver(problem) else problem.stepped_model
    if not isinstance(model, Model):
        raise NoBracketError(f"{type(problem.model).__name__}.receiver_view() must return a Model, not {model!r}.")
    if model.tallies != problem.model.tallies:
        raise NoBracketError(
            f"{type(problem.model).__name__}.receiver_view() has the tallies {model.tallies}. To be bracketed it must "
            f"have those of its model, {problem.model.tallies}."
        )
    return model


def _run(problem: Problem, search: Search, is_small: bool) -> StopReason:
    """Returns why it stopped."""
    try:
        if can_relax(problem):
            policy, variate = methods.by_relaxation(problem, search, is_small)
            is_precise = methods.evaluate_index_policy(policy, variate, search, 0.1 if is_small else 1.0)
            if not is_small:
                methods.try_scheduling_rules(problem, search)
                return "converged" if is_precise else "time"
        methods.by_beliefs(problem, explore_cached(_listed_model(problem), problem.max_states), search)
    except LimitReached as limit:
        return limit.reason
    except KeyboardInterrupt:
        if search.best is None:
            raise
    return "interrupted"


def _result(problem: Problem, search: Search, stopped: StopReason) -> Bracket:
    assert search.best is not None
    (policy, evaluation), lower, upper = search.best, search.lower_bound, search.upper_bound
    notes, cautions = search.notes, []
    if isinstance(policy, str):
        notes.append(f"Its policy is the rule {policy}: no better one was found within the limits.")
    if isinstance(policy, MemorylessPolicy):
        notes.append("Its policy is a simple rule with no memory: no better one was found within the limits.")
    if can_relax(problem) and not problem.as_receiver and problem.model.parameters().get("updates") == "poisson":
        notes.append("With every age in view the relaxation is loose, since it ignores the wait for the channel.")
    if not evaluation.converged:
        cautions.append("The run of its policy has not converged, so the upper end may be too low. Raise seconds.")
    # If the policy is optimal, one 95% interval in forty ends just under the lower bound. So can a periodic run that
    # stops within a period. Only a larger shortfall is suspect.
    if lower - upper <= 2 * (upper - evaluation.average_cost) + 1e-3 * abs(lower) + search.resolution:
        upper = max(upper, lower)
    else:
        cautions.append(
            "Its policy's run came out under the lower bound. Raise seconds, and report it if that stays so."
        )
    for caution in cautions:
        warnings.warn(f"The bracket of {problem.env_id} may be wrong. {caution}", FreshmaWarning, stacklevel=3)
    warn_of_caveats(caveats_of(problem, evaluation), "the bracket's policy")
    return Bracket(
        problem=problem,
        lower_bound=lower,
        upper_bound=upper,
        method=search.method,
        policy=policy,
        evaluation=evaluation,
        stopped=stopped,
        seconds=search.elapsed,
        notes=(*notes, *cautions),
    )


def bracket(
    env: Source,
    *,
    width: float = 0.01,
    seconds: float = 45.0,
    gigabytes: float = 2.0,
    seed: int = 0,
    progress: bool = False,
    **parameters: Any,
) -> Bracket:
    """Bound the least long-run average cost, also where the state is hidden or the model is too large to solve.

    The bounds narrow until a limit is reached or Ctrl-C is pressed. Both hold whenever it stops, and it never stops
    before it has both. A fully observed model within `max_states` is solved exactly, whatever the limits.
    Budgets are possible only in that case.

    Args:
        env: An ID, a model or an environment.
        width: Stop when the upper bound is this close to the lower; 0.01 is 1%.
        seconds: Stop after about this long.
        gigabytes: Stop before the beliefs' arrays would take more memory.
        seed: For the simulation that gives the upper bound.
        progress: Show a progress bar.
        **parameters: The model's parameters, `observation`, `max_states`, `measures` and `budgets`.

    Returns:
        A `Bracket`, with `lower_bound`, `upper_bound` and the `policy` that reaches the upper bound.

    Raises:
        NoBracketError: If no method applies to the problem.

    Example:
        >>> import freshma
        >>> found = freshma.bracket("freshma/Polling-v0")
        >>> found.method, round(found.lower_bound, 3), round(found.upper_bound, 3)
        ('exact', 1.017, 1.017)
    """
    problem = problem_of(env, parameters)
    width, seconds = check_real("width", width, least=0), check_real("seconds", seconds, above=0)
    gigabytes, seed = check_real("gigabytes", gigabytes, above=0), check_integer("seed", seed)
    listed = _listed_model(problem)
    with progress_bar(progress, "Bracketing", seconds, after=1) as show:
        search = Search(width, seconds, gigabytes, seed, show)
        # A receiver's budgets are refused before any states are listed.
        refusal = None if problem.budgets and problem.as_receiver else why_refused(listed, problem.max_states)
        if not refusal and problem.fully_observed:
            return dataclasses.replace(exact_bracket(problem, solve(problem)), seconds=search.elapsed)
        if problem.budgets:
            reason = f"past the size limit. {refusal}" if refusal else "with hidden state. Leave out budgets."
            raise NoBracketError(f"No method brackets {problem.env_id}: none applies to budgets {reason}")
        if refusal and not can_relax(problem):
            own_view = "" if listed is problem.model else "An own receiver_view is listed whole, with its memory. "
            raise NoBracketError(
                f"No method brackets {problem.env_id} with these parameters: beliefs and exact solving need a small "
                f"model, and the relaxation is for Scheduling and for Polling itself. {own_view}{refusal}"
            )
        with search.deferring_interrupts():
            stopped = _run(problem, search, is_small=not refusal)
    return _result(problem, search, stopped)


def with_listed_bound(problem: Problem, found: Bracket) -> Bracket:
    """`found`, with the lower bound that a task lists from a longer run, if the problem is that task unchanged."""
    for task in BRACKETED_TASKS:
        if task.id == problem.env_id and task.lower_bound > found.lower_bound:
            listed = problem_of(task.id)
            if (listed.model, listed.observation) == (problem.model, problem.observation):
                note = f"The lower bound is the one listed for {task.id}; this run proved {found.lower_bound:.6g}."
                return dataclasses.replace(found, lower_bound=task.lower_bound, notes=(*found.notes, note))
    return found
