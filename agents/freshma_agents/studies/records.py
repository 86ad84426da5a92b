"""A folder of results: a JSON record for each run, and one of the baselines for each problem."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from freshma_agents.learners.settings import SETTINGS
from freshma_agents.metric_tables import Row
from freshma_agents.studies import version_1
from freshma_agents.studies.identity import built_in_problem, problem_key, run_key
from freshma_agents.studies.labels import edition_of, name_model_versions, name_what_varies
from freshma_agents.studies.schema import FORMAT_VERSION, Method, Record, criterion_of
from freshma_agents.studies.summary import main_baselines, optimum_is_zero
from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike, check_format, to_json, write_atomically
from freshma_env.gaps import gap_of, gap_range_of

COMPARISON_FILE, RUNS_FOLDER, PROBLEMS_FOLDER = "comparison.json", "runs", "problems"
_OF_A_PROBLEM = {"env_id", "parameters", "observation"}
_ALWAYS_THERE = {*_OF_A_PROBLEM, "varied", "algorithm", "seed", "status"}
_THERE_IF_DONE = {"figures", "baselines", "curve", "notes", "maps", "worst_states"}
_OF_BASELINES = ("baselines", "best_rule", "bracket", "notes")
_RENAMED_AXES = {"sender's packets left": "sender's packets"}


def _damaged(path: Path, reason: object) -> FreshmaError:
    return FreshmaError(f"{path} is damaged ({reason}). Delete it, and run its command again.")


def read_json(path: Path) -> Any:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise _damaged(path, error) from None
    check_format(path, content, FORMAT_VERSION)
    return content


def _require(path: Path, record: Any, names: set[str]) -> None:
    if missing := names - set(record if isinstance(record, dict) else ()):
        raise _damaged(path, f"it lacks {min(missing)!r}")


def write_json(path: Path, content: Mapping[str, Any], overwrite: bool = True) -> None:
    write_atomically(path, to_json({"format_version": FORMAT_VERSION, **content}), overwrite)


def _upgrade_version_2(record: Record) -> None:
    """It had no budgets, and a policy's plot had a name of its own for one of XD's fields."""
    record["budgets"] = {}
    for picture in record.get("maps", {}).values():
        picture["axes"] = [_RENAMED_AXES.get(name, name) for name in picture["axes"]]


def _upgrade_version_3(record: Record) -> None:
    """It had no criterion but the average cost, and counted nothing."""
    record.setdefault("criterion", {})
    record.update({"chosen_resets": None, "cpu_seconds": None})


def _add_later_settings(method: Method) -> None:
    """A setting that came later has the default that leaves the learner as it was, so the run is still found."""
    if method["target"] in SETTINGS and method["settings"]:
        with contextlib.suppress(FreshmaError):
            method["settings"] = SETTINGS[method["target"]].from_values(method["settings"]).parameters()


def _read_runs(path: Path, folder: Path, adopted: dict[str, Record]) -> list[Record]:
    return runs_in(read_json(path), path, folder, adopted)


def runs_in(content: Any, path: Path, folder: Path, adopted: dict[str, Record]) -> list[Record]:
    """The checked records in a file's content, in today's format."""
    records = content.get("runs", [content])
    for record in records:
        _require(path, record, _ALWAYS_THERE)
        _require(path, record, _THERE_IF_DONE if record["status"] == "done" else {"error"})
        try:
            if content["format_version"] == 1:
                version_1.upgrade(record, folder, adopted.get(path.stem, {}))
            if content["format_version"] <= 2:
                _upgrade_version_2(record)
            if content["format_version"] <= 3:
                _upgrade_version_3(record)
            _require(path, record, {"method", "model", "budget", "budgets", "criterion"})
            if problem := built_in_problem(record):
                # A parameter that came later has the default that leaves the model as it was.
                record["parameters"] = problem.model.parameters()
            _add_later_settings(record["method"])
            record["edition"] = edition_of(record)
        except (KeyError, IndexError, TypeError, AttributeError) as error:
            raise _damaged(path, f"{type(error).__name__}: {error}") from None
    return records


def read_runs(folder: Path) -> dict[Path, Record]:
    adopted = {}
    if (path := folder / version_1.ADOPTED_FILE).exists():
        _require(path, content := read_json(path), {"runs"})
        adopted = content["runs"]
    return {path: _read_runs(path, folder, adopted)[0] for path in sorted((folder / RUNS_FOLDER).glob("*.json"))}


def read_baselines(folder: Path) -> dict[str, Record]:
    found = {}
    for path in sorted((folder / PROBLEMS_FOLDER).glob("*.json")):
        _require(path, content := read_json(path), {*_OF_A_PROBLEM, "model", "freshma_version", *_OF_BASELINES})
        found[problem_key(content)] = content
    return found


def write_baselines(folder: Path, baselines: Record) -> None:
    write_json(folder / PROBLEMS_FOLDER / f"{problem_key(baselines)}.json", baselines)


def _pass_on_caveats(metrics: Row, baselines: list[Row]) -> None:
    """A run that was stored before a cap's effect was measured gets a caveat if every baseline has one."""
    measured = [row for row in baselines if "age_cap_share" in row.keys() - metrics.keys()]
    if measured and all(row["caveats"] for row in measured) and not metrics["caveats"]:
        metrics["caveats"] = ["the caps were not measured, and they distort the results of every baseline."]


def join(records: list[Record], baselines: dict[str, Record]) -> None:
    """Give each run its problem's baselines, and its gaps to their bracket."""
    for record in records:
        if record["status"] == "done" and (found := baselines.get(problem_key(record))):
            record["baselines"], record["best_rule"] = found["baselines"], found["best_rule"]
            record["bracket"], record["notes"] = found["bracket"], found["notes"]
            record["prices"], record["best_map"] = found.get("prices", {}), found.get("best_map")
            if lines := found.get("optimal_explanation"):
                record["optimal_explanation"] = lines
            metrics = record["figures"]
            _pass_on_caveats(metrics, found["baselines"])
            ends = None if metrics.get("over_budget") or optimum_is_zero(record) else found["bracket"]
            cost = metrics[criterion_of(record).cost_name]
            if ends and None not in (cost, ends["lower_bound"], ends["upper_bound"]):
                metrics["gap_range"] = gap_range_of(cost, ends["lower_bound"], ends["upper_bound"])
                if record.get("decentralised"):
                    metrics["gap"] = gap_of(cost, main_baselines(record)[0][criterion_of(record).cost_name])


def read_folder(folder: PathLike) -> list[Record]:
    """Every run, once. Of two files that hold the same run, a finished one counts."""
    folder = Path(folder)
    runs = sorted(read_runs(folder).values(), key=lambda record: record["status"] == "done")
    records = list({run_key(record): record for record in runs}.values())
    if (path := folder / COMPARISON_FILE).exists():
        records = _read_runs(path, folder, {}) + records
    if not records:
        raise FreshmaError(f"{folder} holds no results. Name the folder of a compare, benchmark or sweep.")
    records.sort(key=lambda record: record.get("position", 0))
    join(records, read_baselines(folder))
    name_model_versions(records)
    name_what_varies(records)
    return records
