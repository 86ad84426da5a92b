"""The stored result of one run: a JSON object that holds all that a report needs."""

import importlib.metadata
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from freshma_agents.comparison import OPTIMAL, Comparison, gap_of
from freshma_agents.learners.agent import Agent
from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike, check_format, to_json, write_atomically
from freshma_env.problem import Problem
from freshma_planners.analyses.diagnosis import policy_map, worst_states

if TYPE_CHECKING:
    import pandas

FORMAT_VERSION = 1
COMPARISON_FILE, RUNS_FOLDER = "comparison.json", "runs"
_ALWAYS_THERE = {"env_id", "parameters", "observation", "varied", "algorithm", "seed", "status"}
_THERE_IF_DONE = {"figures", "baselines", "curve", "notes", "maps", "worst_states"}

Record = dict[str, Any]


def new_record(problem: Problem, algorithm: str, **contents: Any) -> Record:
    return {
        "format_version": FORMAT_VERSION,
        "freshma_version": importlib.metadata.version("freshma"),
        **problem.to_json(),
        "varied": {},
        "algorithm": algorithm,
        "seed": None,
        **contents,
    }


def record_of(comparison: Comparison, name: str, curve: list[tuple[int, float]] | None = None) -> Record:
    """The record of one row. `curve` has (steps, cost) pairs, and is an agent's own by default."""
    problem, solution = comparison.problem, comparison.solution
    policy, rows = comparison.entrants.get(name), {row["name"]: row for row in comparison.policies}
    rules = [rule for rule, entrant in comparison.entrants.items() if isinstance(entrant, str)]
    training = policy.summary() if isinstance(policy, Agent) else {}
    costs = training.get("curve", []) if curve is None else curve
    record = new_record(
        problem,
        name,
        **{key: training.get(key) for key in ("seed", "steps", "seconds", "settings")},
        status="done",
        figures={key: value for key, value in rows[name].items() if key != "name"},
        baselines=[rows[baseline] for baseline in (OPTIMAL, *rules)],
        curve=[[steps, gap_of(cost, solution.average_cost)] for steps, cost in costs],
        notes=comparison.notes,
        maps={},
        worst_states=[],
    )
    if problem.fully_observed:
        record["maps"][OPTIMAL] = policy_map(problem, solution.policy, solution)
    if name != OPTIMAL and (occupancy := comparison.evaluations[name].occupancy) is not None:
        record["maps"][name] = policy_map(problem, policy, solution)
        record["worst_states"] = worst_states(problem, policy, occupancy, solution)
    # As it will be read back, so that a report is the same whether made now or later.
    return json.loads(to_json(record))


def store_comparison(comparison: Comparison, folder: Path, overwrite: bool) -> list[Record]:
    names = [name for name, entrant in comparison.entrants.items() if not isinstance(entrant, str)]
    records = [record_of(comparison, name) for name in names or [OPTIMAL]]
    write_atomically(folder / COMPARISON_FILE, to_json({"format_version": FORMAT_VERSION, "runs": records}), overwrite)
    return records


def read_file(path: Path) -> list[Record]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise FreshmaError(f"{path} is damaged ({error}). Delete it, and run its command again.") from None
    check_format(path, content, FORMAT_VERSION)
    records = content.get("runs", [content])
    for record in records:
        needed = _ALWAYS_THERE | (_THERE_IF_DONE if record.get("status") == "done" else {"error"})
        if missing := needed - set(record):
            raise FreshmaError(f"{path} is damaged: it lacks {min(missing)!r}. Delete it, and run its command again.")
    return records


def read_folder(folder: PathLike) -> list[Record]:
    folder = Path(folder)
    paths = [*folder.glob(COMPARISON_FILE), *sorted((folder / RUNS_FOLDER).glob("*.json"))]
    if not paths:
        raise FreshmaError(f"{folder} holds no results. Name the folder of a compare, benchmark or sweep.")
    return sorted((record for path in paths for record in read_file(path)), key=lambda r: r.get("position", 0))


def steps_to_one_percent(record: Record) -> int | None:
    """The first checkpoint with a gap of 1% or less."""
    return next((steps for steps, gap in record.get("curve", []) if gap is not None and gap <= 0.01), None)


def load_results(folder: PathLike) -> "pandas.DataFrame":
    """One row for each run that `compare`, `benchmark` or `sweep` stored, with parameters as columns."""
    import pandas

    own = ("env_id", "algorithm", "seed", "status", "error", "steps", "seconds", "observation", "curve", "agent")
    return pandas.DataFrame(
        {
            **{key: record.get(key) for key in own},
            **record["parameters"],
            **record.get("figures", {}),
            "optimum": record["baselines"][0]["average_cost"] if "baselines" in record else None,
            "steps_to_1_percent": steps_to_one_percent(record),
        }
        for record in read_folder(folder)
    )
