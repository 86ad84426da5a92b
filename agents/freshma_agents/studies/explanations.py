"""The if-then lines that a report shows. They take seconds, so a study leaves them until a report asks."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

from freshma_agents.learners.agent import load_agent
from freshma_agents.studies.identity import built_in_problem
from freshma_agents.studies.schema import Record
from freshma_agents.studies.summary import reference_of
from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.problem import Problem
from freshma_planners.analyses.explaining import explain


def explained(problem: Problem, policy: Any) -> dict[str, Any] | None:
    """None where there are no lines to give, as for a model with no choices."""
    with contextlib.suppress(FreshmaError), warnings.catch_warnings():
        # The page has the caveats already.
        warnings.simplefilter("ignore", FreshmaWarning)
        found = explain(problem, policy).to_json()
        return {name: value for name, value in found.items() if name not in problem.to_json()}
    return None


def explanations_of(first: Record, runs: dict[str, Record], folder: Path | None) -> dict[str, dict[str, Any]]:
    """By label: the lines of one problem's optimum, and of each run that stored its lines or its agent."""
    problem = built_in_problem(first) if folder is not None and reference_of(first) == "optimum" else None
    found = {"optimal": first.get("optimal_explanation") or (explained(problem, "optimal") if problem else None)}
    for label, run in runs.items():
        found[label] = run.get("explanation")
        if problem and folder and not found[label] and "agent" in run and run["figures"]["exact"]:
            # A folder may have been passed on without its agents.
            with contextlib.suppress(FreshmaError):
                found[label] = explained(problem, load_agent(folder / "agents" / Path(run["agent"]).name))
    return {label: lines for label, lines in found.items() if lines}
