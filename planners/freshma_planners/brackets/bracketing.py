"""Choose the method that brackets a problem's optimum."""

import dataclasses
import time
from typing import Any

from freshma_env.errors import ModelTooLargeError
from freshma_env.modeling.parameters import check_integer, check_real
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.tasks import BRACKETED_TASKS
from freshma_planners.brackets.result import Bracket, NoBracketError
from freshma_planners.optimum.solving import solve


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
    """Enclose the least long-run cost that a policy can reach on an environment, or on an ID with parameters."""
    problem = problem_of(env, parameters)
    check_real("width", width, least=0)
    check_real("seconds", seconds, above=0)
    check_real("gigabytes", gigabytes, above=0)
    check_integer("seed", seed)
    started = time.perf_counter()
    if not problem.fully_observed:
        raise NoBracketError(f"No method brackets {problem.env_id} as a receiver sees it.")
    try:
        best = solve(problem)
    except ModelTooLargeError as error:
        raise NoBracketError(f"No method brackets {problem.env_id} with these parameters. {error}") from None
    return Bracket(
        lower_bound=best.average_cost if best.converged else best.lower_bound,
        upper_bound=best.average_cost if best.converged else best.upper_bound,
        method="exact",
        policy=best.policy,
        evaluation=best,
        stopped="converged" if best.converged else "time",
        seconds=time.perf_counter() - started,
    )


def with_listed_bound(problem: Problem, found: Bracket) -> Bracket:
    """`found`, with the lower bound that a task lists from a longer run, if the problem is that task unchanged."""
    for task in BRACKETED_TASKS:
        if task.id == problem.env_id and task.lower_bound > found.lower_bound:
            listed = problem_of(task.id)
            if (listed.model, listed.observation) == (problem.model, problem.observation):
                note = f"The lower bound is the one listed for {task.id}; this run proved {found.lower_bound:.6g}."
                return dataclasses.replace(found, lower_bound=task.lower_bound, notes=(*found.notes, note))
    return found
