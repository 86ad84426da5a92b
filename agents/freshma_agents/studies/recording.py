"""Turn a comparison into records: plain JSON data that hold all that a report needs."""

import importlib.metadata
import json
import math
from pathlib import Path

from freshma_agents.comparison import OPTIMAL, Comparison, gap_of
from freshma_agents.learners.agent import Agent
from freshma_agents.metric_tables import Row
from freshma_agents.studies.explanations import explained
from freshma_agents.studies.identity import describe_problem
from freshma_agents.studies.records import COMPARISON_FILE, write_json
from freshma_agents.studies.reuse import CodeVersions
from freshma_agents.studies.schema import FORMAT_VERSION, Record
from freshma_env.files import to_json
from freshma_planners.analyses.diagnosis import policy_map, worst_states


def stamp() -> Record:
    return {"format_version": FORMAT_VERSION, "freshma_version": importlib.metadata.version("freshma")}


def as_stored(record: Record) -> Record:
    """As it will be read back, so that a report is the same whether made now or later."""
    return json.loads(to_json(record))


def baselines_of(comparison: Comparison) -> Record:
    """What all runs on a problem are measured against."""
    return {
        "baselines": comparison.baselines,
        "best_rule": comparison.best_rule,
        "bracket": None if comparison.bracket is None else comparison.bracket.to_json(),
        "notes": comparison.notes,
    }


def metrics_in(row: Row) -> Row:
    return {key: value for key, value in row.items() if key not in ("name", "steps", "seconds")}


def result_of(comparison: Comparison, name: str, costs: list[tuple[int, float]] | None = None) -> Record:
    """The part of a record that tells of one row. `costs` has (steps, cost) pairs, and is an agent's own by default."""
    problem, solution, policy = comparison.problem, comparison.solution, comparison.entrants.get(name)
    training = policy.summary() if isinstance(policy, Agent) else {}
    costs = training.get("curve", []) if costs is None else costs
    result: Record = {
        "seed": training.get("seed"),
        "steps": training.get("steps"),
        "seconds": training.get("seconds"),
        "settings": training.get("settings"),
        "status": "done",
        "figures": metrics_in(next(row for row in comparison.policies if row["name"] == name)),
        "own_notes": list(comparison.evaluations[name].notes) if name in comparison.evaluations else [],
        "costs": costs,
        "curve": [[steps, gap_of(cost, solution.average_cost) if solution else math.inf] for steps, cost in costs],
        "maps": {},
        "worst_states": [],
    }
    if solution and not problem.as_receiver:
        result["maps"][OPTIMAL] = policy_map(problem, solution.policy, solution)
        if (scored := comparison.evaluations.get(name)) and scored.occupancy is not None:
            result["maps"][name] = policy_map(problem, scored.table, solution)
            result["worst_states"] = worst_states(problem, scored.table, scored.occupancy, solution)
    return result


def _compared(comparison: Comparison, name: str, shared: Record) -> Record:
    result = result_of(comparison, name)
    if (scored := comparison.evaluations.get(name)) and scored.table is not None:
        result["explanation"] = explained(comparison.problem, scored.table)
    labels: Record = {"algorithm": name, "varied": {}, "compared": True}
    labels["method"] = {"target": name, "code": None, "settings": result["settings"]}
    labels["budget"] = {"steps": result["steps"], "settings": {}}
    return as_stored(shared | labels | result)


def store_comparison(comparison: Comparison, folder: Path, overwrite: bool) -> list[Record]:
    names = [row["name"] for row in comparison.policies]
    shared = stamp() | describe_problem(comparison.problem, CodeVersions()) | baselines_of(comparison)
    if comparison.solution and not comparison.problem.as_receiver:
        shared["optimal_explanation"] = explained(comparison.problem, OPTIMAL)
    added = [name for name in names if name not in comparison.baseline_names]
    records = [_compared(comparison, name, shared) for name in added or names[:1]]
    write_json(folder / COMPARISON_FILE, {"runs": records}, overwrite)
    return records
