"""Choose the methods that bracket a problem's optimum."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_integer, check_real
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.progress import progress_bar
from freshma_env.tasks import BRACKETED_TASKS
from freshma_env.warning import warn
from freshma_planners.access.bracketing import by_local_search, why_no_local_search
from freshma_planners.brackets.beliefs.bracketing import by_beliefs, why_no_beliefs
from freshma_planners.brackets.concluding import concluded, exact_bracket
from freshma_planners.brackets.relaxation.bracketing import by_relaxation, why_no_relaxation
from freshma_planners.brackets.result import Bracket, NoBracketError
from freshma_planners.brackets.search import LimitReached, Search, StopReason
from freshma_planners.evaluation.scoring import caveats_of, warn_of_caveats
from freshma_planners.optimum.solving import solve
from freshma_planners.products.forms import why_unsolvable

__all__ = ["Limits", "bracket", "exact_bracket", "search_for", "with_listed_bound"]


class _Method(NamedTuple):
    why_not: Callable[[Problem], str | None]
    """None if the method takes the problem."""
    run: Callable[[Problem, Search, float], bool]
    """It may take this share of the time left. True if more time would not help; it may raise `LimitReached`."""


# The quickest first. Every one that applies runs, and the bracket gets the best ends.
_METHODS = (_Method(why_no_relaxation, by_relaxation), _Method(why_no_beliefs, by_beliefs))
_FOR_LOCAL_POLICIES = (_Method(why_no_local_search, by_local_search),)
_SHARE_BEFORE_THE_LAST = 0.1


class Limits(NamedTuple):
    """As the arguments of `bracket`."""

    width: float
    seconds: float
    gigabytes: float
    seed: int

    def checked(self) -> "Limits":
        width, seconds = check_real("width", self.width, least=0), check_real("seconds", self.seconds, above=0)
        gigabytes, seed = check_real("gigabytes", self.gigabytes, above=0), check_integer("seed", self.seed)
        return Limits(width, seconds, gigabytes, seed)


def _methods_for(problem: Problem) -> list[_Method]:
    methods = _FOR_LOCAL_POLICIES if isinstance(problem.model, Decentralised) else _METHODS
    refusals = {method: method.why_not(problem) for method in methods}
    if all(refusals.values()):
        reasons = " ".join(filter(None, refusals.values()))
        raise NoBracketError(f"No method brackets {problem.env_id} with these parameters. {reasons}")
    return [method for method, refusal in refusals.items() if not refusal]


def _run(methods: list[_Method], problem: Problem, search: Search) -> StopReason:
    """Returns why it stopped."""
    try:
        for method in methods[:-1]:
            method.run(problem, search, _SHARE_BEFORE_THE_LAST)
        return "converged" if methods[-1].run(problem, search, 1.0) else "time"
    except LimitReached as limit:
        return limit.reason
    except KeyboardInterrupt:
        if search.best is None:
            raise
        return "interrupted"


def search_for(problem: Problem, limits: Limits, progress: bool = False) -> tuple[Bracket, list[str]]:
    """The bracket of a problem that has no exact optimum, and the reasons to doubt it."""
    with progress_bar(progress, "Bracketing", limits.seconds, after=1) as show:
        search = Search(*limits, show)
        methods = _methods_for(problem)
        with search.deferring_interrupts():
            stopped = _run(methods, problem, search)
    return concluded(problem, search, stopped)


@takes_parameters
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
    """Bound the least cost, also where the state is hidden or the model is too large to solve.

    The bounds narrow until a limit is reached or Ctrl-C is pressed. Both hold whenever it stops, and it never stops
    before it has both. A fully observed model within `max_states` is solved exactly, whatever the limits.

    Args:
        env: An ID, a model or an environment.
        width: Stop when the upper bound is this close to the lower; 0.01 is 1%.
        seconds: Stop after about this long.
        gigabytes: Stop before the beliefs' arrays would take more memory.
        seed: For the simulation that gives the upper bound.
        progress: Show a progress bar.
        **parameters: The model's parameters, `observation`, `max_states`, `measures` and `budgets`. The cost is the
            long-run average from the empty state, unless `horizon`, `discount` or `start` are given as in `solve`.

    Returns:
        A `Bracket`, with `lower_bound`, `upper_bound` and the `policy` that reaches the upper bound.

    Raises:
        NoBracketError: If no method applies to the problem.
        FreshmaError: If it is proven that no policy meets the budgets. The message gives the proven least usage.

    Example:
        >>> import freshma
        >>> found = freshma.bracket("freshma/Polling-v0")
        >>> found.method, round(found.lower_bound, 3), round(found.upper_bound, 3)
        ('exact', 1.017, 1.017)
    """
    problem, limits = problem_of(env, parameters), Limits(width, seconds, gigabytes, seed).checked()
    if not problem.as_receiver and problem.fully_observed and not why_unsolvable(problem):
        started = time.perf_counter()
        return dataclasses.replace(exact_bracket(problem, solve(problem)), seconds=time.perf_counter() - started)
    found, cautions = search_for(problem, limits, progress)
    for caution in cautions:
        warn(f"The bracket of {problem.env_id} may be wrong. {caution}")
    warn_of_caveats(caveats_of(problem, found.evaluation), "the bracket's policy")
    return found


def with_listed_bound(problem: Problem, found: Bracket) -> Bracket:
    """`found`, with the lower bound that a task lists from a longer run, if the problem is that task unchanged."""
    for task in BRACKETED_TASKS:
        if task.id == problem.env_id and task.lower_bound > found.lower_bound:
            listed = problem_of(task.id)
            if dataclasses.replace(listed, max_states=problem.max_states) == problem:
                note = f"The lower bound is the one listed for {task.id}; this run proved {found.lower_bound:.6g}."
                return dataclasses.replace(found, lower_bound=task.lower_bound, notes=(*found.notes, note))
    return found
