"""Read the records of format 1, which did not say what exactly had run. Their files are left as they are."""

import contextlib
from pathlib import Path

from freshma_agents.figure_tables import figure_names
from freshma_agents.learners.settings import SETTINGS
from freshma_agents.studies.identity import OWN, Record, problem_in, settings_today
from freshma_env.errors import FreshmaError
from freshma_planners.policies import storage


def _default_steps(record: Record) -> int | None:
    if record["method"]["target"] not in SETTINGS:
        return None
    if record["method"]["target"] == "q-learning":
        return 5_000_000
    return 4_000_000 if record["env_id"].startswith("freshma/XD-") else 2_000_000


def _settings(learner: str, record: Record) -> Record:
    return SETTINGS[learner].from_values(record["settings"]).parameters()


def _agent_header(record: Record, folder: Path) -> Record:
    try:
        return storage.load(folder / "agents" / Path(record.get("agent", "none")).name).header
    except FreshmaError:
        return {}


def upgrade(record: Record, folder: Path) -> None:
    """Add what format 2 holds. A parameter or setting that came later gets the value that leaves things as before."""
    if problem := problem_in(record):
        record["parameters"] = problem.model.parameters()
    record.setdefault("compared", "budget" not in record)
    record.setdefault("budget", {"steps": record.get("steps"), "settings": {}})
    name, settings = record["algorithm"], None
    target = name if name in SETTINGS or record["seed"] is None else OWN
    if target == OWN:
        header = _agent_header(record, folder)
        record["trained"] = header.get("algorithm")
        if header.get("interrupted") and not record["compared"]:
            record |= {"status": "failed", "error": "Its training was interrupted.", "interrupted": True}
    with contextlib.suppress(FreshmaError):
        if target in SETTINGS and record.get("settings"):
            settings = _settings(target, record)
        elif target in SETTINGS and record["status"] == "done":
            target = OWN
        elif target in SETTINGS and problem:
            settings = settings_today(target, problem, record["budget"])
    record |= {"model": {}, "method": {"target": target, "code": None, "settings": settings}}
    record["default_steps"] = _default_steps(record)
    if "figures" in record:
        optimum = record["baselines"][0]["average_cost"]
        record["costs"] = [[steps, None if gap is None else optimum * (1 + gap)] for steps, gap in record["curve"]]
        for row in (record["figures"], *record["baselines"]):
            metrics = {name: value for name, value in row.items() if isinstance(value, float)}
            row["caveats"] = problem.model.caveats(metrics) if problem else []


def pass_on_caveats(figures: Record, baselines: list[Record]) -> None:
    """Format 1 did not measure the share of capped ages, so the baselines must speak for its runs."""
    unmeasured = [row for row in baselines if set(figure_names(row)) - set(figures)]
    if unmeasured and all(row["caveats"] for row in unmeasured) and not figures["caveats"]:
        figures["caveats"] = ["the caps were not measured, and they distort the figures of every baseline."]


def could_be(record: Record, planned: Record) -> bool:
    """Whether nothing that format 1 stored speaks against its being the planned run, whose labels it shares."""
    mine, wanted = record["method"], planned["method"]
    if mine["target"] != OWN:
        return mine == wanted
    if wanted["target"] == OWN:
        return True
    # A learner under a name of the user's.
    trained = record.get("trained")
    return trained == wanted["target"] and _settings(wanted["target"], record) == wanted["settings"]
