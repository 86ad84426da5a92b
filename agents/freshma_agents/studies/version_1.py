"""Migrate the records of format 1, which did not say what exactly had run. Their files are left as they are."""

import contextlib
from pathlib import Path
from typing import Any

from freshma_agents.learners.settings import SETTINGS
from freshma_agents.studies.identity import is_users_model, registered_problem
from freshma_agents.studies.labels import EARLIER_DEFAULTS, settings_today
from freshma_agents.studies.schema import OWN, Method, Record
from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_planners.policies import storage

CODE_VERSION = "format-1"
"""The version of every algorithm and model of a user's."""
ADOPTED_FILE = "adopted.json"
"""By file: the `method` and `model` that an earlier release gave these runs when it resumed from them."""


def _default_steps(record: Record) -> int | None:
    if record["method"]["target"] not in SETTINGS:
        return None
    if record["method"]["target"] == "q-learning":
        return 5_000_000
    return 4_000_000 if record["env_id"].startswith("freshma/XD-") else 2_000_000


def _agent_header(record: Record, folder: Path) -> dict[str, Any]:
    try:
        return storage.load(folder / "agents" / Path(record.get("agent", "none")).name).header
    except FreshmaError:
        return {}


def _method(record: Record, problem: Problem | None, header: dict[str, Any]) -> Method:
    """A setting that came later gets the value that leaves things as before."""
    name, settings = record["algorithm"], record.get("settings")
    # A learner under a name of the user's has its agent's curve. A user's algorithm has the one that it yielded.
    checkpoints = [steps for steps, _ in record.get("curve", [])]
    if len(checkpoints) > 1 and checkpoints == [steps for steps, _ in header.get("curve", [])]:
        name = header["algorithm"]
    if name in SETTINGS and (settings or record["status"] == "failed"):
        full = None
        with contextlib.suppress(FreshmaError):
            if settings:
                full = SETTINGS[name].from_values(settings).parameters()
            elif problem:
                full = settings_today(name, problem, record["budget"])
        return {"target": name, "code": None, "settings": full}
    if record["seed"] is None and name not in SETTINGS:
        return {"target": name, "code": None, "settings": None}
    return {"target": OWN, "code": CODE_VERSION, "settings": None}


def upgrade(record: Record, folder: Path, adopted: Record) -> None:
    """Add what format 2 holds. `adopted` is the record's entry in `ADOPTED_FILE`."""
    if problem := registered_problem(record):
        record["parameters"] = problem.model.parameters()
    record.setdefault("compared", "budget" not in record)
    record.setdefault("budget", {"steps": record.get("steps"), "settings": {}})
    header = {} if record["algorithm"] in SETTINGS or record["compared"] else _agent_header(record, folder)
    record["method"] = _method(record, problem, header)
    is_users = is_users_model(problem) if problem else not record["env_id"].startswith("freshma/")
    record["model"] = {"code": CODE_VERSION} if is_users else {}
    if header.get("interrupted"):
        record.update({"status": "failed", "error": "Its training was interrupted.", "interrupted": True})
    record["default_steps"] = _default_steps(record)
    record.update(adopted)
    if record["method"]["settings"] and not record["compared"]:
        record["release_edition"] = EARLIER_DEFAULTS
    if "figures" in record:
        optimum = record["baselines"][0]["average_cost"]
        record["costs"] = [[steps, None if gap is None else optimum * (1 + gap)] for steps, gap in record["curve"]]
        for row in (record["figures"], *record["baselines"]):
            metrics = {name: value for name, value in row.items() if isinstance(value, float)}
            row["caveats"] = problem.caveats(metrics) if problem else []
