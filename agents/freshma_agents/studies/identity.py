"""What makes two runs the same: the same problem, the same algorithm and the same seed.

Runs are reused, grouped and named on disk by these keys alone. A user's code enters them only by its version.
"""

import functools
import hashlib
import json
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from freshma_agents.studies.schema import ModelDetails, Record
from freshma_env.errors import FreshmaError
from freshma_env.files import to_json
from freshma_env.kernel.exploring import MAX_STATES
from freshma_env.modeling.model import holds_users_code
from freshma_env.problem import Problem, entry_of, problem_of

Item = TypeVar("Item")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def group_by(items: Iterable[Item], key: Callable[[Item], Any]) -> list[list[Item]]:
    groups: dict[str, list[Item]] = {}
    for item in items:
        groups.setdefault(json.dumps(key(item), sort_keys=True), []).append(item)
    return list(groups.values())


def problem_key(record: Record) -> str:
    # Without budgets or a criterion, the key is that of earlier releases.
    budgets = [record["budgets"]] if record.get("budgets") else []
    criterion = [{"criterion": record["criterion"]}] if record.get("criterion") else []
    named = [record["env_id"], record["parameters"], record["observation"], record["model"]]
    return digest([*named, *budgets, *criterion])


def algorithm_key(record: Record) -> str:
    return digest([record["algorithm"], record["method"], record["budget"]["steps"]])


def run_key(record: Record) -> str:
    return digest([problem_key(record), algorithm_key(record), record["seed"]])


def is_users_model(problem: Problem) -> bool:
    return holds_users_code(problem.model)


def has_users_code(problem: Problem) -> bool:
    return is_users_model(problem) or bool(problem.measures)


def is_storable(value: Any) -> bool:
    try:
        to_json(value)
    except (TypeError, ValueError):
        return False
    return True


def _storable_parameters(problem: Problem) -> dict[str, Any]:
    parameters = problem.model.parameters()
    for name in (name for name, value in parameters.items() if not is_storable(value)):
        raise FreshmaError(
            f"A stored run cannot hold the parameter {name} of {problem.env_id}. Use numbers, text, lists or arrays."
        )
    return parameters


def describe_problem(problem: Problem, version_of: Callable[[str], str]) -> Record:
    """The part of a record that names its problem. `version_of` is asked only about a user's model or measures."""
    model: ModelDetails = {"code": version_of(problem.env_id)} if has_users_code(problem) else {}
    if problem.measures:
        model["measures"] = sorted(problem.measures)
    if problem.max_states != MAX_STATES:
        model["max_states"] = problem.max_states
    return {
        "env_id": problem.env_id,
        "parameters": _storable_parameters(problem),
        "observation": problem.observation,
        "model": model,
        "budgets": dict(problem.budgets),
        "criterion": problem.criterion.to_json(),
    }


def problem_part(record: Record) -> Record:
    return {
        "env_id": record["env_id"],
        "parameters": record["parameters"],
        "observation": record["observation"],
        "model": record["model"],
        "budgets": record["budgets"],
        "criterion": record.get("criterion", {}),
        "varied": record["varied"],
    }


@functools.lru_cache(maxsize=256)
def _problem(env_id: str, values: str, registered: object) -> Problem:
    """`registered` is only part of the cache's key, since another class may take over an ID."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem_of(env_id, json.loads(values))


def registered_problem(record: Record) -> Problem | None:
    """What the record's ID and parameters stand for today, if anything. A user's model may have changed since."""
    # Such a prefix or path would make a stored file import a module or read another file.
    if ":" in record["env_id"] or str(record["parameters"].get("resolver")).lower().endswith(".json"):
        return None
    max_states = record.get("model", {}).get("max_states", MAX_STATES)
    values = {"parameters": record["parameters"], "observation": record["observation"], "max_states": max_states}
    try:
        registered: Any = entry_of(record["env_id"])[1].model
        problem = _problem(record["env_id"], json.dumps(values), registered)
        return problem_of(problem, {"budgets": record.get("budgets"), "criterion": record.get("criterion")})
    except Exception:  # A user's class may fail in any way on the parameters of its earlier self.
        return None


def built_in_problem(record: Record) -> Problem | None:
    """The very problem that the record was made on, which is known only for a built-in model."""
    problem = None if "code" in record["model"] else registered_problem(record)
    return None if problem is None or is_users_model(problem) else problem
