"""What a stored run stands for, so that runs are reused only if they are the same and grouped only if they are alike.

A record's `method` is what ran: its `target` (a learner, a rule, or OWN), the `code` of an algorithm of the
user's, and a learner's full `settings`. Its `model` holds what sets a problem apart besides its parameters.
"""

import functools
import hashlib
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from freshma_agents.figure_tables import format_figure
from freshma_agents.learners.settings import SETTINGS, settings_for
from freshma_agents.studies.fingerprints import fingerprint
from freshma_env.errors import FreshmaError
from freshma_env.kernel.exploring import MAX_STATES
from freshma_env.problem import Problem, problem_of
from freshma_env.registry import find_entry

Record = dict[str, Any]
Item = TypeVar("Item")
OWN = "own"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def group_by(records: Iterable[Item], key: Callable[[Item], Any]) -> list[list[Item]]:
    groups: dict[str, list[Item]] = {}
    for record in records:
        groups.setdefault(json.dumps(key(record), sort_keys=True), []).append(record)
    return list(groups.values())


def is_users_model(problem: Problem) -> bool:
    return not type(problem.model).__module__.startswith("freshma_env.")


def describe_problem(problem: Problem) -> Record:
    model: dict[str, Any] = {"code": fingerprint(type(problem.model))} if is_users_model(problem) else {}
    if problem.max_states != MAX_STATES:
        model["max_states"] = problem.max_states
    return {**problem.to_json(), "model": model}


def problem_key(record: Mapping[str, Any]) -> str:
    return digest([record[name] for name in ("env_id", "parameters", "observation", "model")])


def method_key(record: Mapping[str, Any]) -> str:
    return digest([record["algorithm"], record["method"], record["budget"]["steps"]])


def run_key(record: Mapping[str, Any]) -> str:
    return digest([problem_key(record), method_key(record), record["seed"]])


@functools.lru_cache(maxsize=256)
def _problem(env_id: str, values: str, registered: object) -> Problem:
    """`registered` only keeps a protocol apart from one that had its ID before."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem_of(env_id, json.loads(values))


def problem_in(record: Mapping[str, Any]) -> Problem | None:
    """The record's problem, or None if it cannot be made here, as with a user's protocol that is not registered."""
    # Such a prefix or path would make a stored file import a module or read another file.
    if ":" in record["env_id"] or str(record["parameters"].get("resolver")).lower().endswith(".json"):
        return None
    model = dict(record.get("model", {}))
    code = model.pop("code", None)
    values = {**record["parameters"], "observation": record["observation"], **model}
    try:
        registered: Any = find_entry(record["env_id"])[1].model
        problem = _problem(record["env_id"], json.dumps(values), registered)
    except FreshmaError:
        return None
    return problem if code is None or code == fingerprint(type(problem.model)) else None


def settings_today(learner: str, problem: Problem, budget: Mapping[str, Any]) -> dict[str, Any]:
    """All that a learner would be trained with now."""
    return settings_for(learner, budget["settings"], problem).fitted_to(budget["steps"]).parameters()


def edition_of(record: Record, problem: Problem | None) -> str | None:
    """None if the same request would make the same run today, and otherwise words that tell this run apart."""
    method = record["method"]
    if record.get("compared"):
        return "from compare"
    try:
        if method["target"] not in SETTINGS or problem is None:
            return None
        if method["settings"] == settings_today(method["target"], problem, record["budget"]):
            return None
    except FreshmaError:
        pass
    return "earlier defaults" + ("" if record["format_version"] == 1 else f" {digest(method['settings'])[:4]}")


def variant_of(record: Record) -> Record:
    """What tells runs apart that share an algorithm's name, as the summary's rows give it."""
    method = record["method"]
    return {
        "algorithm": record["algorithm"],
        "target": method["target"],
        "code": method["code"],
        "budget": record["budget"],
        "edition": record.get("edition"),
    }


def _traits(variant: Mapping[str, Any]) -> list[str]:
    steps, changes = variant["budget"]["steps"], variant["budget"]["settings"]
    return [
        f"{format_figure('steps', steps)} steps" if steps else "default steps",
        f"code {(variant['code'] or 'unknown')[:7]}" if variant["target"] == OWN else variant["target"],
        " ".join(f"{name}={value}" for name, value in sorted(changes.items())),
        variant["edition"] or "",
        f"{steps:,}" if steps else "",
    ]


def labels_of(variants: Iterable[Mapping[str, Any]]) -> list[str]:
    """Each variant's name, followed by whatever differs among those of that name."""
    named = [(variant["algorithm"], tuple(_traits(variant))) for variant in variants]
    labels = {}
    for name, traits in dict.fromkeys(named):
        others = {theirs for other, theirs in named if other == name}
        shown = [trait for place, trait in enumerate(traits[:-1]) if trait and len({t[place] for t in others}) > 1]
        # The exact steps only where the rounded ones are equal.
        shown += [traits[-1]] * (sum(theirs[:-1] == traits[:-1] for theirs in others) > 1)
        labels[name, traits] = f"{name} ({', '.join(shown)})" if shown else name
    return [labels[each] for each in named]


def name_what_varies(records: list[Record]) -> None:
    """Complete each record's `varied`, so that no two problems in a folder share a title."""

    def values(record: Record) -> Record:
        model = {"model code" if name == "code" else name: value for name, value in record["model"].items()}
        return {**record["parameters"], "observation": record["observation"], **model}

    def complete(group: list[Record], names: list[str]) -> None:
        for record in group:
            known = {"max_states": MAX_STATES, **values(record), **record["varied"]}
            record["varied"] = {name: known.get(name) for name in names}

    for group in group_by(records, lambda record: record["env_id"]):
        names = list(dict.fromkeys(name for record in group for name in record["varied"]))
        complete(group, names)
        for alike in group_by(group, lambda record: record["varied"]):
            listed = [values(runs[0]) for runs in group_by(alike, problem_key)]
            for name in dict.fromkeys(name for each in listed for name in each):
                if name not in names and any(each.get(name) != listed[0].get(name) for each in listed):
                    names.append(name)
        complete(group, names)
