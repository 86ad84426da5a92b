"""The best of a model's simple rules."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.intervals import BATCHES
from freshma_env.keywords import takes_parameters
from freshma_env.measures import is_over_budget
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.stepping.observability import reads_hidden_state
from freshma_env.tasks import ALL_TASKS
from freshma_planners.access.tuning import tuned_rules
from freshma_planners.evaluation import sampling
from freshma_planners.evaluation.estimating import evaluation_of, simulated
from freshma_planners.evaluation.exact import evaluate_table
from freshma_planners.evaluation.result import READS_HIDDEN_STATE, Evaluation
from freshma_planners.evaluation.scoring import (
    evaluate_quietly,
    warn_of_result,
    warn_of_size,
    why_too_large,
)
from freshma_planners.foreign.shortcuts import tabulate
from freshma_planners.foreign.wrapped_policy import adapt
from freshma_planners.kernel import space_of
from freshma_planners.policies.node_ranking import ranks_by_beliefs
from freshma_planners.products.forms import network_of, why_no_product

_TUNING_SEED = 100
_STEPS_PER_ROUND = 4_000_000


def _rank(result: Evaluation) -> float:
    """Rounded, so that the standard rule wins a tie with a variant that acts the same."""
    return float(f"{result.criterion_cost:.7g}")


def _cheapest_exactly(problem: Problem, names: list[str]) -> str | None:
    space, ranks, seen = space_of(problem), dict[str, float](), set()
    for name in names:
        table = tabulate(problem, name)
        # Many settings act alike; the first name of each is kept.
        if (digest := hashlib.blake2b(table.tobytes()).digest()) not in seen:
            seen.add(digest)
            if problem.fully_observed or not reads_hidden_state(space, table):
                result = evaluate_table(space, table, problem=problem)
                ranks |= {} if result.over_budget else {name: _rank(result)}
    return min(ranks, key=ranks.__getitem__, default=None)


def _short_run(problem: Problem, name: str, length: int) -> Evaluation:
    policy = adapt(problem, name)
    if not problem.criterion.is_average:
        return simulated(policy, length * BATCHES, _TUNING_SEED)
    return evaluation_of(sampling.sample(policy, length * BATCHES, _TUNING_SEED, warmup=length), problem)


def _cheapest_by_race(problem: Problem, names: list[str]) -> str | None:
    """Each round runs the best quarter for longer, on random numbers that all share and no reported metric uses."""
    shortest = max(512, 8 * len(problem.model.fields()))
    while True:
        length = max(_STEPS_PER_ROUND // (BATCHES * max(len(names), 8)), shortest)
        runs = {name: _short_run(problem, name, length) for name in names}
        within = [name for name, run in runs.items() if not run.over_budget]
        # Those that may overspend are cheaper, and would crowd out the others before a longer run shows it.
        ranks = {name: (is_over_budget(problem.budgets, run.metrics), run.criterion_cost) for name, run in runs.items()}
        names = sorted(within, key=ranks.__getitem__)[: -(-len(names) // 4)]
        if len(names) < 2:
            return next(iter(names), None)


def _search_rules(problem: Problem) -> str | None:
    model = problem.stepped_model
    names = list({**model.rules(), **model.rule_variants()})
    if not names or (len(names) == 1 and not problem.budgets and problem.fully_observed):
        return next(iter(names), None)
    has_memory = any(ranks_by_beliefs(problem, name) for name in names)
    if network := network_of(problem):
        if has_memory or why_no_product(network, problem.max_states):
            return _cheapest_by_race(problem, names)
        return cheapest_fair({name: evaluate_quietly(problem, name, seed=_TUNING_SEED) for name in names})
    is_exact = not problem.as_receiver and not has_memory and not why_too_large(problem)
    return (_cheapest_exactly if is_exact else _cheapest_by_race)(problem, names)


def cheapest_fair(results: Mapping[str, Evaluation]) -> str | None:
    """The name of the cheapest result that keeps to the budgets and reads no hidden state. The first wins a tie."""
    fair = [name for name, each in results.items() if not each.over_budget and READS_HIDDEN_STATE not in each.notes]
    return min(fair, key=lambda name: _rank(results[name]), default=None)


_search_rules_once = functools.lru_cache(maxsize=16)(_search_rules)


def search_rules(problem: Problem) -> str | None:
    """The name of the cheapest rule that keeps to the budgets and reads no hidden state, if there is one."""
    if isinstance(problem.model, Decentralised):
        return next(iter(tuned_rules(problem)), None)
    needed = {name: measure for name, measure in problem.measures.items() if name in problem.budgets}
    # A user's function may have changed since the last call.
    return (_search_rules if needed else _search_rules_once)(dataclasses.replace(problem, measures=needed))


def has_same_optimum(first: Problem, second: Problem) -> bool:
    return all(getattr(first, part) == getattr(second, part) for part in ("stepped_model", "budgets", "criterion"))


def best_rule_name(problem: Problem) -> str | None:
    """As `search_rules`, which a benchmark task has been through already."""
    for task in (task for task in ALL_TASKS if task.id == problem.env_id):
        listed = problem_of(task.id)
        if has_same_optimum(listed, problem):
            return task.best_rule
    return search_rules(problem)


def standard_rules(problem: Problem) -> list[str]:
    """The rules that every comparison shows. Those of random access have numbers, which are tuned."""
    return list(tuned_rules(problem) if isinstance(problem.model, Decentralised) else problem.stepped_model.rules())


def why_no_rule(problem: Problem) -> str | None:
    """If `search_rules` found none: why not, unless the model has no rules at all."""
    if isinstance(problem.model, Decentralised):
        return "None of the rules keeps to the budgets."
    if not (problem.stepped_model.rules() or problem.stepped_model.rule_variants()):
        return None
    needs = ["keeps to the budgets"] * bool(problem.budgets)
    needs += ["reads only what the observation shows"] * (not problem.fully_observed and not problem.as_receiver)
    return f"None of the rules {' and '.join(needs)}."


@takes_parameters
def best_rule(env: Source, **parameters: Any) -> tuple[str, Evaluation]:
    """Find the cheapest of the model's simple rules, with each rule's own parameters tuned on a grid.

    A rule that overspends a budget, or that reads hidden state, does not count. The cost is the criterion's.

    Args:
        env: An ID, a model, an environment, or a function that makes one.
        **parameters: As in `evaluate`.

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
        raise FreshmaError(why_no_rule(problem) or f"{problem.env_id} has no rules. Give its model a rules() method.")
    result = evaluate_quietly(problem, name, progress=True)
    warn_of_result(problem, result, name)
    return name, result
