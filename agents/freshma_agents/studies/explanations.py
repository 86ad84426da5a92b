"""The if-then lines that a report shows, and the words in which it names a state's fields.

Lines take seconds, so a study leaves them until a report asks. Those of a user's model are stored with the runs, since
its code may be gone or changed by then.
"""

import contextlib
import warnings
from pathlib import Path
from typing import Any

from freshma_agents.learners.agent import load_agent
from freshma_agents.studies.identity import built_in_problem
from freshma_agents.studies.schema import Record
from freshma_agents.studies.summary import can_reach_optimum
from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.modeling.model import Model
from freshma_env.models.protocols.per_node import PerNode
from freshma_env.problem import Problem
from freshma_planners.analyses.explaining import explain
from freshma_planners.policies.loading import load_policy

BEST_FOUND = "the best policy found"


def field_labels(model: Model) -> dict[str, str]:
    """The fields that the lines call by other words than their names."""
    return {**model.field_words, **(model.age_words() if isinstance(model, PerNode) else {})}


def explained(problem: Problem, policy: Any) -> dict[str, Any] | None:
    """None where there are no lines to give, as for a model with no choices, or under budgets."""
    if problem.budgets:
        return None
    with contextlib.suppress(FreshmaError), warnings.catch_warnings():
        # The page has the caveats already.
        warnings.simplefilter("ignore", FreshmaWarning)
        found = explain(problem, policy).to_json()
        return {name: value for name, value in found.items() if name == "criterion" or name not in problem.to_json()}
    return None


def _stored_policy(run: Record, folder: Path) -> Any:
    if "agent" in run:
        return load_agent(folder / "agents" / Path(run["agent"]).name)
    return load_policy(folder / "policies" / Path(run["policy"]).name)


def explanations_of(first: Record, runs: dict[str, Record], folder: Path | None) -> dict[str, dict[str, Any]]:
    """By label: the lines of one problem's optimum, and of each run that stored its lines, agent or policy."""
    is_local = bool(first.get("decentralised"))
    problem = built_in_problem(first) if folder is not None and (is_local or can_reach_optimum(first)) else None
    best = first.get("optimal_explanation") or (explained(problem, "optimal") if problem else None)
    found = {BEST_FOUND if is_local else "optimal": best}
    for label, run in runs.items():
        found[label] = run.get("explanation")
        if (
            problem
            and folder
            and not found[label]
            and run.keys() & {"agent", "policy"}
            and (is_local or run["figures"]["exact"])
        ):
            # A folder may have been passed on without its agents.
            with contextlib.suppress(FreshmaError):
                found[label] = explained(problem, _stored_policy(run, folder))
    return {label: lines for label, lines in found.items() if lines}
