"""Turn a finished search, or a solution, into a `Bracket`, with what its reader should know."""

import math

from freshma_env.gaps import width_of
from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.memoryless import MemorylessPolicy
from freshma_planners.brackets.result import Bracket
from freshma_planners.brackets.search import Search, StopReason
from freshma_planners.brackets.upper_bound import FIRST_STEPS
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.scoring import evaluate_quietly
from freshma_planners.optimum.solving import Solution

# Relative to the cost: what counts as rounding, and how far a periodic run that stops within a period may be off.
_ROUNDING, _CUT_PERIOD = 1e-9, 1e-3
_ADVICE = {
    "converged": "More time would not narrow it: this method can do no better on this model.",
    "time": "The time ran out. Raise seconds.",
    "memory": "The memory ran out. Raise gigabytes.",
    "interrupted": "The search was interrupted. Let it run longer.",
}
_NO_KNOWN_CAUSE = (
    "The lower bound is that of an easier problem, and the policy may not be the best, so either end may be the loose "
    "one. A smaller model, with fewer nodes or lower caps, can be solved exactly and shows which."
)


def exact_bracket(problem: Problem, best: Solution) -> Bracket:
    """Ends that differ only by rounding are given as one number."""
    cost = best.criterion_cost
    is_proven = best.converged and cost - best.lower_bound <= _ROUNDING * abs(cost)
    return Bracket(
        problem=problem,
        lower_bound=cost if is_proven else best.lower_bound,
        upper_bound=cost if best.converged else best.upper_bound,
        method="exact",
        policy=best.policy,
        evaluation=best,
        stopped="converged" if best.converged else "time",
        seconds=best.solve_seconds,
        notes=best.notes,
        prices=best.prices,
    )


def _notes_on_policy(problem: Problem, policy: object, evaluation: Evaluation) -> list[str]:
    notes = []
    if isinstance(policy, str):
        notes.append(f"Its policy is the rule {policy}: no better one was found within the limits.")
    if isinstance(policy, MemorylessPolicy):
        notes.append("Its policy is a simple rule with no memory: no better one was found within the limits.")
    for name, limit in problem.budgets.items():
        low, high = (evaluation.intervals or {}).get(name, (None, None))
        interval = "" if low is None else f" (95% from {low:.6g} to {high:.6g})"
        notes.append(f"Its policy has {name} = {evaluation.metrics[name]:.6g}{interval}, for a limit of {limit:g}.")
    return notes


def _notes_on_width(search: Search, stopped: StopReason) -> list[str]:
    lower, upper = search.lower_bound, search.upper_bound
    if stopped == "width" or width_of(lower, upper) <= search.width or upper - lower <= search.resolution:
        return []
    causes = search.why_wide or [_NO_KNOWN_CAUSE] * (stopped == "converged")
    return [f"The bracket is wider than the {100 * search.width:g}% that was asked for. {_ADVICE[stopped]}", *causes]


def concluded(problem: Problem, search: Search, stopped: StopReason) -> tuple[Bracket, list[str]]:
    """The bracket, and those of its notes that the user must be warned of."""
    if search.best is None:
        search.offer("random", evaluate_quietly(problem, "random", steps=FIRST_STEPS, seed=search.seed))
    assert search.best is not None
    (policy, evaluation), lower, upper, cautions = search.best, search.lower_bound, search.upper_bound, []
    if math.isinf(upper) and evaluation.over_budget:
        cautions.append(
            "No policy was found that keeps to the budgets, so there is no upper bound, and they may be out of reach. "
            "Raise a limit, or seconds."
        )
    elif not evaluation.converged:
        cautions.append("The run of its policy has not converged, so the upper end may be too low. Raise seconds.")
    # If the policy is optimal, one 95% interval in forty ends just under the lower bound. So can a periodic run that
    # stops within a period. Only a larger shortfall is suspect.
    if lower - upper <= 2 * (upper - evaluation.criterion_cost) + _CUT_PERIOD * abs(lower) + search.resolution:
        upper = max(upper, lower)
    else:
        cautions.append(
            "Its policy's run came out under the lower bound. Raise seconds, and report it if that stays so."
        )
    notes = [*search.notes, *_notes_on_policy(problem, policy, evaluation), *_notes_on_width(search, stopped)]
    found = Bracket(
        problem=problem,
        lower_bound=lower,
        upper_bound=upper,
        method=search.method,
        policy=policy,
        evaluation=evaluation,
        stopped=stopped,
        seconds=search.elapsed,
        notes=(*notes, *cautions),
        prices={name: search.prices.get(name, 0.0) for name in problem.budgets},
    )
    return found, cautions
