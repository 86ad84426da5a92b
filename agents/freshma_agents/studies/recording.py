"""Turn a comparison into records: plain JSON data that hold all that a report needs."""

import contextlib
import dataclasses
import importlib.metadata
import json
import math
from collections.abc import Container, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from freshma_agents.comparison import OPTIMAL, Comparison
from freshma_agents.learners.agent import Agent
from freshma_agents.metric_tables import Row
from freshma_agents.studies.explanations import explained, field_labels
from freshma_agents.studies.identity import describe_problem
from freshma_agents.studies.records import COMPARISON_FILE, write_json
from freshma_agents.studies.reuse import CodeVersions
from freshma_agents.studies.schema import FORMAT_VERSION, Record
from freshma_env.errors import FreshmaError
from freshma_env.files import to_json
from freshma_env.gaps import gap_of
from freshma_env.measures import is_over_budget
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.problem import Problem
from freshma_planners.access.explaining import sending_map
from freshma_planners.analyses.diagnosis import policy_map, worst_states
from freshma_planners.optimum.solving import Solution
from freshma_planners.policies.table_policy import TablePolicy


def stamp() -> Record:
    return {"format_version": FORMAT_VERSION, "freshma_version": importlib.metadata.version("freshma")}


def as_stored(record: Record) -> Record:
    """As it will be read back, so that a report is the same whether made now or later."""
    return json.loads(to_json(record))


def is_decentralised(problem: Problem) -> bool:
    return isinstance(problem.model, Decentralised)


def sending_picture(problem: Problem, policy: Any) -> dict[str, Any] | None:
    """None for a local policy that has no table."""
    with contextlib.suppress(FreshmaError):
        return sending_map(problem, policy)
    return None


def baselines_of(comparison: Comparison) -> Record:
    """What all runs on a problem are measured against."""
    found = comparison.bracket if is_decentralised(comparison.problem) else None
    return {
        "best_map": None if found is None else sending_picture(comparison.problem, found.policy),
        "baselines": comparison.baselines,
        "best_rule": comparison.best_rule,
        "bracket": None if comparison.bracket is None else comparison.bracket.to_json(),
        "prices": {} if comparison.solution is None else comparison.solution.prices,
        "notes": comparison.notes,
    }


def metrics_in(row: Row) -> Row:
    return {key: value for key, value in row.items() if key not in ("name", "steps", "seconds")}


def picture_of(problem: Problem, policy: TablePolicy | None, solution: Solution) -> dict[str, Any]:
    """As `policy_map`. Under budgets it marks no ties, since actions that cost the same may differ in usage."""
    if problem.budgets:
        likeliest: Any = np.asarray(solution.policy).argmax(axis=1)
        solution = dataclasses.replace(solution, policy=likeliest, average_cost=math.nan)
    picture = policy_map(problem, policy, solution)
    labels = field_labels(problem.model)
    return {**picture, "axes": [labels.get(name, name) for name in picture["axes"]]}


def _curve(comparison: Comparison, costs: list[Any], within_budgets: Container[int]) -> list[Any]:
    """A checkpoint has a gap only if it is known to keep to the budgets."""
    optimum = None if comparison.solution is None else comparison.solution.reference_cost
    return [
        [
            steps,
            gap_of(cost, optimum) if optimum and (not comparison.problem.budgets or place in within_budgets) else None,
        ]
        for place, (steps, cost) in enumerate(costs)
    ]


def result_of(
    comparison: Comparison, name: str, costs: list[tuple[int, float]] | None = None, within_budgets: Iterable[int] = ()
) -> Record:
    """The part of a record that tells of one row.

    `costs` has (steps, cost) pairs, and is an agent's own by default. `within_budgets` are places in that list.
    """
    problem, solution, policy = comparison.problem, comparison.solution, comparison.entrants.get(name)
    training = policy.summary() if isinstance(policy, Agent) else {}
    if costs is None:
        costs, usages = training.get("curve", []), enumerate(training.get("usage_curve", []))
        # An agent that was trained under other budgets may not know its usage of these.
        known = [(place, usage) for place, (_, usage) in usages if usage.keys() >= problem.budgets.keys()]
        within_budgets = [place for place, usage in known if not is_over_budget(problem.budgets, usage)]
    metrics = metrics_in(next(row for row in comparison.policies if row["name"] == name))
    last = [] if metrics.get("over_budget") else [len(costs) - 1]
    result: Record = {
        "seed": training.get("seed"),
        "steps": training.get("steps"),
        "seconds": training.get("seconds"),
        "settings": training.get("settings"),
        "status": "done",
        "figures": metrics,
        "fully_observed": problem.fully_observed,
        "own_notes": list(comparison.evaluations[name].notes) if name in comparison.evaluations else [],
        "costs": costs,
        "curve": _curve(comparison, costs, {*within_budgets, *last}),
        "maps": {},
        "worst_states": [],
    }
    if is_decentralised(problem):
        picture = sending_picture(problem, policy)
        return result | {"decentralised": True, "maps": {name: picture} if picture else {}}
    # A network can have an optimum, and yet too many joint states for a map.
    if solution and not problem.as_receiver and solution.occupancy is not None:
        result["maps"][OPTIMAL] = picture_of(problem, solution.policy, solution)
        if (scored := comparison.evaluations.get(name)) and scored.occupancy is not None:
            result["maps"][name] = picture_of(problem, scored.table, solution)
            # Under budgets the states' losses would not add up to the gap.
            if not problem.budgets:
                result["worst_states"] = worst_states(problem, scored.table, scored.occupancy, solution)
                result["field_labels"] = field_labels(problem.model)
    return result


def policy_to_explain(comparison: Comparison, name: str) -> Any:
    """A row's table, if it has one. A local policy has none of that kind, and is read again."""
    if is_decentralised(comparison.problem):
        return comparison.entrants.get(name)
    return comparison.evaluations[name].table if name in comparison.evaluations else None


def _compared(comparison: Comparison, name: str, shared: Record) -> Record:
    result = result_of(comparison, name)
    if (policy := policy_to_explain(comparison, name)) is not None:
        result["explanation"] = explained(comparison.problem, policy)
    labels: Record = {"algorithm": name, "varied": {}, "compared": True}
    labels["method"] = {"target": name, "code": None, "settings": result["settings"]}
    labels["budget"] = {"steps": result["steps"], "settings": {}}
    return as_stored(shared | labels | result)


def store_comparison(comparison: Comparison, folder: Path, overwrite: bool) -> list[Record]:
    names = [row["name"] for row in comparison.policies]
    shared = stamp() | describe_problem(comparison.problem, CodeVersions()) | baselines_of(comparison)
    problem = comparison.problem
    if (comparison.solution and not problem.as_receiver) or (comparison.bracket and is_decentralised(problem)):
        shared["optimal_explanation"] = explained(comparison.problem, OPTIMAL)
    added = [name for name in names if name not in comparison.baseline_names]
    records = [_compared(comparison, name, shared) for name in added or names[:1]]
    write_json(folder / COMPARISON_FILE, {"runs": records}, overwrite)
    return records
