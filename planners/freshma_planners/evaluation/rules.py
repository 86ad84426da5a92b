"""The best of a model's simple rules."""

import functools
import hashlib
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.intervals import BATCHES
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.tasks import ALL_TASKS
from freshma_planners.evaluation import sampling
from freshma_planners.evaluation.scoring import (
    Evaluation,
    evaluate_quietly,
    evaluate_table,
    warn_of_result,
    warn_of_size,
    why_too_large,
)
from freshma_planners.kernel import space_of
from freshma_planners.policies.shortcuts import tabulate
from freshma_planners.policies.wrapped_policy import wrap_policy

_TUNING_SEED = 100
_STEPS_PER_ROUND = 4_000_000


def _cheapest_exactly(problem: Problem, names: list[str]) -> str:
    costs: dict[bytes, tuple[float, str]] = {}
    for name in names:
        table = tabulate(problem, name)
        # Many settings act alike; the first name of each is kept.
        if (digest := hashlib.blake2b(table.tobytes()).digest()) not in costs:
            costs[digest] = evaluate_table(space_of(problem), table).average_cost, name
    # Rounded, so that the standard rule wins a tie with a variant that acts the same.
    return min(costs.values(), key=lambda pair: float(f"{pair[0]:.7g}"))[1]


def _cheapest_by_race(problem: Problem, names: list[str]) -> str:
    """Each round runs the best quarter for longer, on random numbers that all share and no reported metric uses."""
    shortest = max(512, 8 * len(problem.model.fields()))
    while len(names) > 1:
        length = max(_STEPS_PER_ROUND // (BATCHES * max(len(names), 8)), shortest)
        runs = (
            sampling.sample(wrap_policy(problem, name), length * BATCHES, _TUNING_SEED, warmup=length) for name in names
        )
        costs = dict(zip(names, (run.metrics["average_cost"] for run in runs), strict=True))
        names = sorted(names, key=costs.__getitem__)[: -(-len(names) // 4)]
    return names[0]


@functools.lru_cache(maxsize=16)
def search_rules(problem: Problem) -> str | None:
    """The name of the cheapest rule, or None if the model has no rules."""
    model = problem.stepped_model
    names = list({**model.rules(), **model.rule_variants()})
    if len(names) < 2:
        return next(iter(names), None)
    is_exact = not problem.as_receiver and not why_too_large(problem)
    return (_cheapest_exactly if is_exact else _cheapest_by_race)(problem, names)


def best_rule_name(problem: Problem) -> str | None:
    """As `search_rules`, which a benchmark task has been through already."""
    for task in ALL_TASKS:
        if task.id == problem.env_id and problem_of(task.id).stepped_model == problem.stepped_model:
            return task.best_rule
    return search_rules(problem)


def best_rule(env: Source, **parameters: Any) -> tuple[str, Evaluation]:
    """Find the cheapest of the model's simple rules, with each rule's own parameters tuned on a grid.

    Args:
        env: An ID, an environment, or a function that makes one.
        **parameters: The parameters of an ID.

    Returns:
        The rule's name, which `evaluate` takes, and its `Evaluation`.

    Example:
        >>> name, result = freshma.best_rule("freshma/Polling-v0")
        >>> name
        'oldest-first'
    """
    problem = problem_of(env, parameters)
    warn_of_size(problem)
    name = search_rules(problem)
    if name is None:
        raise FreshmaError(f"{problem.env_id} has no rules. Give its model a rules() method.")
    result = evaluate_quietly(problem, name, progress=True)
    warn_of_result(problem, result, name)
    return name, result
