"""The words that tell stored runs and problems apart in tables, plots and warnings."""

from collections.abc import Iterable, Mapping
from typing import Any

from freshma_agents.learners.settings import SETTINGS, settings_for
from freshma_agents.metric_tables import format_metric
from freshma_agents.studies.identity import digest, group_by, problem_key, registered_problem
from freshma_agents.studies.schema import OWN, Budget, Record, Variant, criterion_of
from freshma_env.criterion import CRITERION_NAMES
from freshma_env.errors import FreshmaError
from freshma_env.kernel.exploring import MAX_STATES
from freshma_env.problem import Problem
from freshma_env.result_keys import PARAMETER_PREFIX, keeping_both

EARLIER_DEFAULTS, MODEL_CODE = "earlier defaults", "model code"
_LONGEST_VALUE = 60


def settings_today(learner: str, problem: Problem, budget: Budget) -> dict[str, Any]:
    """All that a learner would be trained with now."""
    assert budget["steps"] is not None
    return settings_for(learner, budget["settings"], problem).fitted_to(budget["steps"]).parameters()


def edition_of(record: Record) -> str | None:
    """None if the same request would get the same settings today, and otherwise words that tell this run apart."""
    method = record["method"]
    if record.get("compared"):
        return "from compare"
    try:
        if method["target"] not in SETTINGS or (problem := registered_problem(record)) is None:
            return None
        if method["settings"] == settings_today(method["target"], problem, record["budget"]):
            return None
    except FreshmaError:
        pass
    return record.get("release_edition") or f"{EARLIER_DEFAULTS} {digest(method['settings'])[:4]}"


def name_model_versions(records: list[Record]) -> None:
    """Where a user's model has several versions, add each run's to its edition, so that no statistic pools them."""
    for group in group_by(records, lambda record: record["env_id"]):
        if len({record["model"].get("code") for record in group}) > 1:
            for record in group:
                words = [record.get("edition"), f"{MODEL_CODE} {record['model'].get('code')}"]
                record["edition"] = ", ".join(filter(None, words))


def variant_of(record: Record) -> Variant:
    return {
        "algorithm": record["algorithm"],
        "target": record["method"]["target"],
        "code": record["method"]["code"],
        "budget": record["budget"],
        "edition": record.get("edition"),
    }


def _traits(variant: Mapping[str, Any]) -> list[str]:
    steps, changes = variant["budget"]["steps"], variant["budget"]["settings"]
    return [
        f"{format_metric('steps', steps)} steps" if steps else "default steps",
        f"code {variant['code']}" if variant["target"] == OWN else variant["target"],
        " ".join(f"{name}={value}" for name, value in sorted(changes.items())),
        variant["edition"] or "",
        f"{steps:,}" if steps else "",
    ]


def labels_of(variants: Iterable[Mapping[str, Any]]) -> list[str]:
    """For each `Variant`, or row that holds one: its name, followed by whatever differs among those of that name."""
    named = [(variant["algorithm"], tuple(_traits(variant))) for variant in variants]
    labels = {}
    for name, traits in dict.fromkeys(named):
        others = {theirs for other, theirs in named if other == name}
        shown = [trait for place, trait in enumerate(traits[:-1]) if trait and len({t[place] for t in others}) > 1]
        # The exact steps only where the rounded ones are equal.
        shown += [traits[-1]] * (sum(theirs[:-1] == traits[:-1] for theirs in others) > 1)
        labels[name, traits] = f"{name} ({', '.join(shown)})" if shown else name
    return [labels[each] for each in named]


def budget_label(name: str) -> str:
    """What stands for the limit on a usage in titles and columns."""
    return f"budget_{name}"


def budget_values(record: Mapping[str, Any]) -> dict[str, float]:
    return {budget_label(name): limit for name, limit in record.get("budgets", {}).items()}


def flat_parameters(record: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters, with those of a `Scheduling` as people give them: one value, or one for each node."""
    parameters = dict(record["parameters"])
    nodes = parameters.get("nodes")
    if not (isinstance(nodes, list) and nodes and all(isinstance(node, dict) and "env_id" in node for node in nodes)):
        return parameters
    del parameters["nodes"]
    each = [{**node["parameters"], "node": node["env_id"]} for node in nodes]
    lists = {name: [node.get(name) for node in each] for name in ("node", *{key: 0 for node in each for key in node})}
    shared = {name: values[0] if values.count(values[0]) == len(values) else values for name, values in lists.items()}
    own = {"num_nodes": len(nodes), **parameters}
    return own | {f"node_{name}" if name in own else name: value for name, value in shared.items()}


def shown_value(value: Any) -> str:
    """A long list or table becomes a few letters of its hash, which still tell it from others."""
    text = str(value)
    if len(text) <= _LONGEST_VALUE or not isinstance(value, list | tuple | dict):
        return text
    return f"[{len(value):,} entries, #{digest(value)[:6]}]"


def title_of(record: Mapping[str, Any]) -> str:
    """The name of the problem of a record, or of a summary's row. It tells any criterion but the default."""
    parts, criterion = record.get("criterion", {}), criterion_of(record)
    values = {**record["varied"], **budget_values(record)}
    others = {name: value for name, value in values.items() if name not in CRITERION_NAMES or value != parts.get(name)}
    title = ", ".join([record["env_id"], *(f"{name}={shown_value(value)}" for name, value in others.items())])
    return title if criterion.is_default else f"{title} ({criterion.describe()})"


def name_what_varies(records: list[Record]) -> None:
    """Complete each record's `varied`, so that no two problems in a folder share a title."""

    of_criteria = [name for name in CRITERION_NAMES if any(name in record["criterion"] for record in records)]

    def values(record: Record) -> dict[str, Any]:
        model = {MODEL_CODE if name == "code" else name: value for name, value in record["model"].items()}
        named = {**flat_parameters(record), "observation": record["observation"], **model, **budget_values(record)}
        return keeping_both({name: record["criterion"].get(name) for name in of_criteria}, named, PARAMETER_PREFIX)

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
