"""Nodes that share channels: a restless multi-armed bandit, made of any models with two actions."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from freshma_env.compiling.specialising import Constants, functions_of
from freshma_env.errors import FreshmaError
from freshma_env.kernel.arms import Arm, arms_of, check_node, fewest_joint_states
from freshma_env.kernel.state_space import field_shifts
from freshma_env.modeling.checks.checking import check_model
from freshma_env.modeling.model import Composite, Model, Rule
from freshma_env.modeling.parameters import integer, parameter, refuse
from freshma_env.models.networks import scheduling_indices as indices
from freshma_env.models.networks import scheduling_slot as slot
from freshma_env.models.networks.scheduling_nodes import (
    MOST_NODES,
    changed_nodes,
    node_from_json,
    node_to_json,
    nodes_from_values,
)


def _check_nodes(name: str, given: Any) -> tuple[Model, ...]:
    if isinstance(given, str | Mapping | Model) or not np.iterable(given):
        raise refuse(name, given, "a list of models, such as [freshma.ARQ(), freshma.Fading()]")
    nodes = []
    for number, node in enumerate(given):
        if number == MOST_NODES:
            raise FreshmaError(f"There are over {MOST_NODES:,} nodes, which is the limit. Give fewer.")
        label = f"{name}[{number}]"
        nodes.append(node_from_json(node, label) if isinstance(node, Mapping) else node)
        check_node(nodes[-1], label)
    if not nodes:
        raise FreshmaError("There are no nodes to schedule. Give at least one, as in Scheduling([freshma.ARQ()]).")
    return tuple(nodes)


@functools.lru_cache(maxsize=2)
def _cached_arms(definitions: tuple[tuple[Model, object], ...]) -> list[Arm]:
    return arms_of(node for node, _ in definitions)


def _starts(sizes: Sequence[int]) -> np.ndarray:
    return np.cumsum([0, *sizes])


@dataclasses.dataclass(frozen=True)
class Scheduling(Composite):
    """Nodes that share channels. In each slot at most `channels` nodes are served, and then all move independently.

    A node's field or tally `x` is `x_i` here, and `x` is the tally's mean over the nodes that have it. The field `turn`
    is the node after the one that was served last. With several channels a slot has one step for each: `step` counts
    them, and `scheduled_i` marks the nodes that were picked. All long-run results are still per slot.

    Observation: each node's own features in turn, with its `scheduled_i` if there is one; then `turn`, and `step`.
    Action: i serves node i, and the last action serves nobody. A node that cannot be served is masked.
    Reward: minus the mean of the nodes' expected costs.
    Ending: by the time limit only.

    The ID "freshma/Scheduling-v0" takes `node`, which is a node's ID, `num_nodes`, `channels` and the node's own
    parameters, each as one value or as a list with a value for each node.

    Args:
        nodes: Models with two actions, of which 0 waits and 1 is served. Their classes may differ.
        channels: The most nodes that are served in a slot.

    Example:
        >>> nodes = [freshma.ARQ(delivery_probability=p, max_age=20) for p in (0.9, 0.7)]
        >>> best = freshma.solve(freshma.Scheduling(nodes))
        >>> round(best.average_cost, 3), round(best.transmissions_0, 3)
        (1.914, 0.439)
    """

    nodes: Sequence[Model] = parameter(
        (), "the nodes; or set node (an ID), num_nodes and the node's own parameters", _check_nodes
    )
    channels: int = integer(1, "nodes that can be served in a slot")

    stages = (slot.schedule,)
    allowed = slot.can_schedule
    observe = slot.observe_nodes

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.channels > len(self.nodes):
            raise FreshmaError(
                f"channels={self.channels} is more than the {len(self.nodes)} nodes. Lower it, or add nodes."
            )
        for kind, names in (("field", [name for name, _ in self._fields]), ("tally", self.tallies)):
            if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
                raise FreshmaError(f"The nodes' names give the {kind} {twice[0]!r} twice. Rename it in the node.")
        # A node that cannot be listed is refused now, and not at its first use.
        _ = self.arms

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        """Make one from `values`: `channels`, `nodes` or else `node` and `num_nodes`, and the nodes' parameters."""
        others = dict(values)
        own = {field.name: others.pop(field.name) for field in dataclasses.fields(cls) if field.name in others}
        node, count = others.pop("node", None), others.pop("num_nodes", None)
        if "nodes" not in own:
            own["nodes"] = nodes_from_values(node, count, others)
        elif node is not None or count is not None:
            raise FreshmaError(
                "The nodes are given already, so node and num_nodes cannot be set. Keep one or the other."
            )
        elif others:
            own["nodes"] = changed_nodes(_check_nodes("nodes", own["nodes"]), others)
        return cls(**own)

    def parameters(self) -> dict[str, Any]:
        return {**super().parameters(), "nodes": [node_to_json(node) for node in self.nodes]}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        classes = collections.Counter(type(node).__name__ for node in self.nodes)
        counts = ", ".join(f"{count} {name}" for name, count in classes.items())
        return f"{type(self).__name__}({list(self.nodes) if len(self.nodes) < 5 else counts}, channels={self.channels})"

    @functools.cached_property
    def _definitions(self) -> tuple[tuple[Model, object], ...]:
        """A user's nodes may be equal and yet differ, after a change to a global."""
        checked = {key: check_model(node) for key, node in {id(node): node for node in self.nodes}.items()}
        return tuple((node, checked[id(node)]) for node in self.nodes)

    @functools.cached_property
    def _values(self) -> tuple[Any, ...]:
        # A frozenset remembers its hash, which caches ask for in every step.
        return (frozenset([(super()._values, self._definitions)]),)

    @functools.cached_property
    def arms(self) -> list[Arm]:
        """Each node as tables. Equal nodes share one object."""
        distinct = tuple(dict.fromkeys(self._definitions))
        arm_of = dict(zip(distinct, _cached_arms(distinct), strict=True))
        return [arm_of[definition] for definition in self._definitions]

    @functools.cached_property
    def _distinct_arms(self) -> list[Arm]:
        return list(dict.fromkeys(self.arms))

    @property
    def num_nodes(self) -> int:
        """The number of nodes."""
        return len(self.nodes)

    @property
    def node_columns(self) -> list[range]:
        """For each node, the entries of the observation that are its own. Those after the last node's are shared."""
        starts = self._tables["layout"][:, slot.FEATURE].tolist()
        return list(map(range, starts, starts[1:]))

    @property
    def node_classes(self) -> list[int]:
        """For each node, a number from 0. Nodes share one if they have the same class and the same features."""
        numbers: dict[object, int] = {}
        return [numbers.setdefault((type(node), *node.feature_names()), len(numbers)) for node in self.nodes]

    @property
    def is_plain(self) -> bool:
        """False for a subclass with other dynamics, which its nodes' tables would not show."""
        return type(self).constants is Scheduling.constants and functions_of(type(self)) == functions_of(Scheduling)

    def has_hidden_nodes(self) -> bool:
        return any(arm.hides_state for arm in self._distinct_arms)

    def _numbered(self, names_of: Callable[[Model], Sequence[str]]) -> list[str]:
        return [f"{name}_{number}" for number, node in enumerate(self.nodes) for name in names_of(node)]

    @functools.cached_property
    def _fields(self) -> list[tuple[str, int]]:
        own = [(f"{name}_{i}", most) for i, node in enumerate(self.nodes) for name, most in node.fields().items()]
        within_slot = [("step", self.channels - 1), *((f"scheduled_{i}", 1) for i in range(self.num_nodes))]
        return [*own, ("turn", self.num_nodes - 1), *(within_slot if self.channels > 1 else [])]

    def fields(self) -> dict[str, int]:
        return dict(self._fields)

    def hidden_fields(self) -> list[str]:
        return self._numbered(lambda node: [names] if isinstance(names := node.hidden_fields(), str) else names)

    def feature_names(self) -> list[str]:
        flag, step = (["scheduled"], ["step"]) if self.channels > 1 else ([], [])
        return [*self._numbered(lambda node: [*node.feature_names(), *flag]), "turn", *step]

    def action_names(self) -> list[str]:
        return [*(f"serve {number}" for number in range(self.num_nodes)), "serve nobody"]

    @property
    def num_actions(self) -> int:
        return self.num_nodes + 1

    @functools.cached_property
    def _node_tallies(self) -> list[str]:
        """The first is the cost, whatever the node calls it."""
        return [name for node in self.nodes for name in ("cost", *node.tallies[1:])]

    @functools.cached_property
    def tallies(self) -> tuple[str, ...]:  # type: ignore[override]
        """The means over the nodes, and then each node's own."""
        return (*dict.fromkeys(self._node_tallies), *self._numbered(lambda node: ("cost", *node.tallies[1:])))

    @functools.cached_property
    def _tables(self) -> dict[str, Any]:
        arms, distinct = self.arms, self._distinct_arms
        shifts = {arm: field_shifts(arm.model) for arm in distinct}
        buckets, bucket_shifts = zip(
            *(slot.buckets_of(arm.keys, int(shifts[arm][-1])) for arm in distinct), strict=True
        )
        parts = {
            slot.STATE: ("keys", [arm.keys for arm in distinct]),
            slot.FIELD_TABLE: ("field_table", [arm.states.ravel() for arm in distinct]),
            slot.FEATURE_TABLE: ("feature_table", [arm.features.ravel() for arm in distinct]),
            slot.TALLY_TABLE: ("tally_table", [arm.tallies.ravel() for arm in distinct]),
            slot.BUCKET: ("buckets", list(buckets)),
        }
        places = {arm: place for place, arm in enumerate(distinct)}
        kinds, counts = np.array([places[arm] for arm in arms]), collections.Counter(self._node_tallies)
        layout = np.zeros((len(arms) + 1, slot.HAS_MASK + 1), np.uint32)
        layout[:, slot.FIELD] = _starts([arm.states.shape[1] for arm in arms])
        layout[:, slot.FEATURE] = _starts([arm.features.shape[1] + (self.channels > 1) for arm in arms])
        layout[:, slot.TALLY] = len(counts) + _starts([arm.tallies.shape[1] for arm in arms])
        for column, (_, pieces) in parts.items():
            layout[:-1, column] = _starts([len(piece) for piece in pieces])[kinds]
        layout[:-1, slot.BUCKET_SHIFT] = np.array(bucket_shifts)[kinds]
        layout[:-1, slot.HAS_MASK] = np.array([not arm.can_serve.all() for arm in distinct])[kinds]
        means, names = {name: place for place, name in enumerate(counts)}, [*counts, *self._node_tallies]
        row_lengths = np.concatenate([[0], *(np.diff(arm.transitions().indptr) for arm in distinct)])
        return {
            **{name: np.concatenate(pieces) for name, pieces in parts.values()},
            "layout": layout,
            "num_nodes": len(arms),
            "turn_field": int(layout[-1, slot.FIELD]),
            "field_shifts": np.concatenate([shifts[arm][:-1] for arm in arms]),
            "mean_tallies": np.array([means[name] for name in names], np.uint32),
            "mean_weights": np.array([1 / counts[name] for name in names]),
            "can_serve": np.concatenate([arm.can_serve for arm in distinct]),
            "row_starts": np.cumsum(row_lengths).astype(np.uint32),
            "targets": np.concatenate([arm.transitions().indices for arm in distinct]).astype(np.uint32),
            "probabilities": np.concatenate([arm.transitions().data for arm in distinct]),
        }

    def constants(self) -> dict[str, Any]:
        return {**super().constants(), **self._tables}

    @functools.cached_property
    def _record(self) -> Constants:
        return self.record()

    def _act(self, loop: Callable[..., None], *arguments: np.ndarray) -> np.ndarray:
        *tables, states = arguments
        if np.shape(states)[1:] != (len(self._fields),):
            raise FreshmaError(f"A rule takes states of shape (n, {len(self._fields)}), and got {np.shape(states)}.")
        actions = np.empty(len(states), np.int64)
        loop(self._record, *tables, np.require(states, np.int32, ["C", "W"]), actions)
        return actions

    @functools.cached_property
    def _priorities(self) -> dict[str, np.ndarray]:
        """Each rule's table, from its first use on."""
        return {}

    def _priority_table(self, rule: str) -> np.ndarray:
        if rule not in self._priorities:
            share = self.channels / self.num_nodes
            self._priorities[rule] = np.concatenate(indices.memoryless_priorities(rule, self._distinct_arms, share))
        return self._priorities[rule]

    def _by_priority(self, rule: str, states: np.ndarray) -> np.ndarray:
        return self._act(slot.serve_highest, self._priority_table(rule), states)

    def ranks_nodes(self, rule: str) -> bool:
        """Whether `rule` names a rule of this class that serves the first node of the highest priority."""
        is_own = self.is_plain and type(self).rules is Scheduling.rules
        return is_own and rule in indices.rule_names(self._distinct_arms)

    def priorities(self, rule: str) -> list[np.ndarray] | None:
        """For each node, the priority that `rule` gives each state of its arm, where −∞ means never.

        None if the rule does not rank the nodes, or does so by beliefs.
        """
        if not self.ranks_nodes(rule) or self.has_hidden_nodes():
            return None
        table, firsts = self._priority_table(rule), self._tables["layout"][:-1, slot.STATE].tolist()
        return [table[first : first + arm.num_states] for first, arm in zip(firsts, self.arms, strict=True)]

    def rules(self) -> dict[str, Rule]:
        names = indices.rule_names(self._distinct_arms)
        by_priority = {name: functools.partial(self._by_priority, name) for name in names}
        return {"round-robin": functools.partial(self._act, slot.serve_in_turn), **by_priority}

    def metrics(self, means: Mapping[str, float]) -> dict[str, float]:
        metrics = super().metrics(means)
        for number, node in enumerate(self.nodes):
            if type(node).metrics is not Model.metrics:
                for name, value in node.metrics({name: means[f"{name}_{number}"] for name in node.tallies}).items():
                    metrics.setdefault(f"{name}_{number}", value)
        return metrics

    def caveats(self, metrics: Mapping[str, float]) -> list[str]:
        """Each node is judged by its own `metrics`, since a mean would hide one that is starved."""
        own = collections.defaultdict[str, dict[str, float]](dict)
        for numbered, value in metrics.items():
            name, _, number = numbered.rpartition("_")
            own[number][name] = value
        found = {
            i: texts for i, node in enumerate(self.nodes) if str(i) in own and (texts := node.caveats(own[str(i)]))
        }
        if not found:
            return []
        worst = max(found, key=lambda i: sum(v for name, v in own[str(i)].items() if name.endswith("_cap_share")))
        others = f" Of the other nodes, {len(found) - 1} had such a warning too." if len(found) > 1 else ""
        return [f"at node {worst}, {text}{others}" for text in found[worst]]

    def _places(self, states: np.ndarray) -> np.ndarray:
        places = np.empty((len(states), self.num_nodes), np.int64)
        slot.state_numbers(self._record, np.require(states, np.int32, ["C", "W"]), places)
        return places

    def arm_states(self, states: np.ndarray) -> np.ndarray:
        """Shape (n, nodes): in each of these valid `states`, the number of each node's state in its arm."""
        return self._places(states) - self._tables["layout"][:-1, slot.STATE]

    def state_faults(self, states: np.ndarray) -> dict[str, np.ndarray]:
        places = self._places(states)
        faults: dict[str, Any] = {"each node must be in a state that it can reach": (places < 0).any(axis=1)}
        if self.channels > 1:
            step, scheduled = states[:, -self.num_nodes - 1], states[:, -self.num_nodes :] > 0
            faults["at most `step` nodes can be scheduled"] = scheduled.sum(axis=1) > step
            faults["a scheduled node must allow action 1"] = (scheduled & ~self._tables["can_serve"][places]).any(
                axis=1
            )
        return faults

    def fewest_states(self) -> float:
        # More nodes than this do not fit into a state's key in any case.
        return self.channels * fewest_joint_states(self.arms[:64], self.channels)

    def advice_on_size(self) -> str:
        names = dict.fromkeys(name for node in self.nodes for name in node.size_parameters)
        return f"Lower the number of nodes (now {self.num_nodes}){''.join(f', or their {name}' for name in names)}"

    def picture_axes(self, states: np.ndarray) -> dict[str, np.ndarray]:
        if self.num_nodes == 1:
            return super().picture_axes(states)
        return {self._fields[field][0]: states[:, field] for field in self._tables["layout"][:2, slot.FIELD]}
