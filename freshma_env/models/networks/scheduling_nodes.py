"""The nodes of a `Scheduling` as plain data: as a file stores them, and as a command line gives them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import check_integer, refuse
from freshma_env.problem import UNREGISTERED, entry_of, id_of_model
from freshma_env.spelling import Spelling, full_id

MOST_NODES = 100_000
_DEFAULT_NODE, _DEFAULT_COUNT = "freshma/ARQ-v0", 2


def node_to_json(node: Model) -> dict[str, Any]:
    return {"env_id": id_of_model(node), "parameters": node.parameters()}


def node_from_json(data: Mapping[str, Any], label: str) -> Model:
    env_id, values = data.get("env_id"), data.get("parameters", {})
    if not isinstance(env_id, str) or not isinstance(values, Mapping) or data.keys() - {"env_id", "parameters"}:
        raise refuse(label, data, 'a model, or a dict such as {"env_id": "freshma/ARQ-v0", "parameters": {}}')
    # Such a prefix or path would make a stored file import a module or read another file.
    if ":" in env_id or str(values.get("resolver")).lower().endswith(".json"):
        raise FreshmaError(f"{label} names a module or a file. Give a plain ID, and import its module first.")
    model_type, presets = _type_of(env_id)
    return model_type.from_values({**presets, **values})


def _type_of(env_id: str) -> tuple[type[Model], Mapping[str, Any]]:
    entry = entry_of(env_id if env_id.startswith(UNREGISTERED) else full_id(env_id))[1]
    return entry.model_type(), entry.presets


def _for_each_node(spelling: Spelling, name: str, value: Any) -> list[Any] | None:
    """The values, if there is one for each node. A list is a single value of a parameter that is itself a list."""
    is_list = isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return list(value) if is_list and not spelling.takes_list(name) else None


def nodes_from_values(node: Any, count: Any, values: Mapping[str, Any]) -> list[Model]:
    """`count` nodes of the ID `node`. Each of `values` is for all of them, or a list with an entry for each."""
    if not isinstance(node, str | None):
        raise refuse("node", node, "an ID, such as 'freshma/ARQ-v0'. Give models as `nodes`")
    model_type, presets = _type_of(node or _DEFAULT_NODE)
    spelling = Spelling(model_type)
    values = spelling.names(values.items())
    if count is None:
        lists = (_for_each_node(spelling, name, value) for name, value in values.items())
        count = next((len(each) for each in lists if each is not None), _DEFAULT_COUNT)
    count = check_integer("num_nodes", count, 1, MOST_NODES)
    return [model_type.from_values({**presets, **own}) for own in _spread(spelling, values, count)]


def changed_nodes(nodes: Sequence[Model], values: Mapping[str, Any]) -> list[Model]:
    """The nodes with `values` in place of their own."""
    changed = []
    for node, own in zip(nodes, _spread(Spelling(nodes[0]), values, len(nodes)), strict=True):
        kept = {field.name: getattr(node, field.name) for field in dataclasses.fields(node) if field.init}
        changed.append(node.from_values({**kept, **own}))
    return changed


def _spread(spelling: Spelling, values: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    columns = {}
    for name, value in values.items():
        listed = _for_each_node(spelling, name, value)
        if listed is not None and len(listed) != count:
            raise FreshmaError(
                f"{name} has {len(listed)} values, but there are {count} nodes. Give one value, or one for each node."
            )
        columns[name] = [spelling.value(name, each) for each in listed or [value]] * (1 if listed else count)
    return [{name: column[node] for name, column in columns.items()} for node in range(count)]
