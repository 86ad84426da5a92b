"""Nodes that share a channel with no scheduler: each decides alone when to send, and packets collide."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy import sparse, special

from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import Composite, Model
from freshma_env.modeling.parameters import boolean, check_real, parameter, refuse
from freshma_env.models.networks import access_slot as slot
from freshma_env.models.networks.decentralised import (
    CHANNEL_TALLIES,
    Decentralised,
    LocalStates,
    NetworkBatch,
    Sending,
    grouped,
    stacked,
)
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.models.networks.scheduling_nodes import node_from_json, node_to_json
from freshma_env.models.networks.senders import (
    COLLIDED,
    DECODED,
    WAITED,
    Sender,
    check_every_name_fits,
    collided_node,
    sender_of,
)

HEARD = "last_slot"
"""With feedback, this field is 0 after an idle slot, 1 after a success and 2 after a collision."""
HEARD_FEATURES = ("idle", "success", "collision")


def _check_nodes(name: str, given: Any) -> Sequence[Model]:
    return Scheduling(given).nodes


def _check_collided(name: str, given: Any) -> dict[str, Any] | tuple[Model, ...]:
    if isinstance(given, list | tuple) and given and all(isinstance(each, Model | Mapping) for each in given):
        return tuple(each if isinstance(each, Model) else node_from_json(each, name) for each in given)
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise refuse(name, given, 'a dict of parameter values, such as {"delivery": 0}, or a model for each node')
    return {key: each.tolist() if isinstance(each, np.ndarray | np.generic) else each for key, each in given.items()}


def _check_reception(name: str, given: Any) -> tuple[float, ...]:
    listed = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(listed, list | tuple) or not listed:
        raise refuse(name, given, "a list of probabilities for 1, 2 … senders, such as [1] or [1, 0.5, 0.2]")
    reception = tuple(check_real(f"{name}[{place}]", value, least=0, most=1) for place, value in enumerate(listed))
    if not any(reception):
        raise refuse(name, given, "above 0 for some number of senders, or no packet is ever decoded")
    return reception


@dataclasses.dataclass(frozen=True)
class RandomAccess(Decentralised, Composite):
    """Nodes on one channel with no scheduler. In each slot every node decides, from its own observation, if it sends.

    If k nodes send, each packet is decoded independently with the probability `reception[k - 1]`, which is 0 past the
    list's end. A decoded node makes its ordinary step under action 1. Any other sender pays as much, and delivers
    nothing. A node's field or tally `x` is `x_i` here, and `x` is the tally's mean over the nodes that have it.
    `throughput` counts the decoded packets, and `collisions` the slots with packets of which none is decoded.

    Observation: each node has its own features, and with feedback whether the last slot was idle, a success or a
    collision.
    Action: each node waits (0) or sends (1).
    Reward: minus the mean of the nodes' expected costs.
    Ending: by the time limit only.

    Its environment is `parallel_env(network)`. The ID "freshma/RandomAccess-v0" takes `node`, which is a node's ID,
    `num_nodes` and the node's own parameters, each as one value or as a list with a value for each node.

    Args:
        nodes: Models with two actions, of which 0 waits and 1 sends. Their classes may differ.
        collided: The parameter values under which a transmission is never delivered. A node takes those that it has,
            and built-in nodes need none. It may also be a list with such a model for each node.
        reception: The probability that a packet is decoded among 1, 2 … senders. The default is the collision channel.
        feedback: Whether every node hears what the last slot was.

    Example:
        >>> network = freshma.RandomAccess([freshma.ARQ(delivery_probability=0.8, max_age=16)] * 3)
        >>> network.agent_names
        ['node_0', 'node_1', 'node_2']
    """

    nodes: Sequence[Model] = parameter(
        (), "the nodes; or set node (an ID), num_nodes and the node's own parameters", _check_nodes
    )
    collided: Mapping[str, Any] | Sequence[Model] | None = parameter(
        None, "the nodes' parameter values under which nothing is delivered", _check_collided, transferable=True
    )
    reception: Sequence[float] = parameter(
        (1.0,), "probability that a packet is decoded among 1, 2 … senders", _check_reception, transferable=True
    )
    feedback: bool = boolean(False, "true: nodes hear if the last slot was idle, a success or a collision")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in set(CHANNEL_TALLIES) & set(self.scheduler.tallies):
            raise FreshmaError(f"A node has a tally {name!r}, which is the channel's own. Rename it in the node.")
        # A `collided` that is wrong is refused now, and not at its first use.
        _ = self.senders

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        """Make one from `values`: its own parameters, `nodes` or else `node` and `num_nodes`, and the nodes' own."""
        of_nodes = dict(values)
        own = {name: of_nodes.pop(name) for name in ("collided", "reception", "feedback") if name in of_nodes}
        if "channels" in of_nodes:
            raise FreshmaError("Random access has one channel. For several packets in a slot, set reception.")
        if isinstance(own.get("collided"), list | tuple) and of_nodes.keys() - {"nodes"}:
            raise FreshmaError("The models in collided would not follow the nodes' parameters. Give the nodes whole.")
        return cls(Scheduling.from_values(of_nodes).nodes, **own)

    def parameters(self) -> dict[str, Any]:
        collided = list(map(node_to_json, self.collided)) if isinstance(self.collided, tuple) else self.collided
        return {**super().parameters(), "nodes": list(map(node_to_json, self.nodes)), "collided": collided}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        classes = collections.Counter(type(node).__name__ for node in self.nodes)
        counts = ", ".join(f"{count} {name}" for name, count in classes.items())
        options = [field for field in dataclasses.fields(self)[1:] if getattr(self, field.name) != field.default]
        shown = "".join(f", {field.name}={getattr(self, field.name)!r}" for field in options)
        return f"{type(self).__name__}({list(self.nodes) if len(self.nodes) < 5 else counts}{shown})"

    @functools.cached_property
    def _values(self) -> tuple[Any, ...]:
        # The scheduler tells equal nodes apart whose definitions differ, and remembers its hash.
        return self.scheduler, frozenset([super()._values[1:]])

    @functools.cached_property
    def scheduler(self) -> Scheduling:
        """The same nodes under a scheduler that serves one in each slot."""
        return Scheduling(self.nodes)

    @functools.cached_property
    def senders(self) -> list[Sender]:
        """Each node as tables. Equal nodes share one object."""
        given, arms = self.collided or {}, self.scheduler.arms
        if isinstance(given, Mapping):
            check_every_name_fits(given, self.nodes)
        elif len(given) != len(arms):
            raise FreshmaError(f"collided has {len(given)} models, but there are {len(arms)} nodes. Give one for each.")
        keys = list(zip(arms, [None] * len(arms) if isinstance(given, Mapping) else given, strict=True))
        made = {}
        for (arm, collided), (first, *_) in grouped(keys).items():
            label = f"nodes[{first}]"
            lost = collided_node(arm.model, given, label) if isinstance(given, Mapping) else collided
            made[arm, collided] = sender_of(arm, lost, label)
        return [made[key] for key in keys]

    @property
    def num_nodes(self) -> int:  # type: ignore[override]
        """The number of nodes."""
        return len(self.nodes)

    @property
    def feedbacks(self) -> int:
        """How many things a node can hear. Its local state number is feedbacks × its own state's + what it heard."""
        return len(HEARD_FEATURES) if self.feedback else 1

    def decoding(self, senders: np.ndarray | int) -> np.ndarray:
        """The probability that a packet is decoded, for each of these numbers of `senders`."""
        return np.array([0.0, *self.reception, 0.0])[np.minimum(senders, len(self.reception) + 1)]

    @functools.cached_property
    def best_load(self) -> float:
        """The mean number of senders in a slot at which the most packets are decoded, if all nodes send alike."""
        count = self.num_nodes
        senders = np.arange(1, min(len(self.reception), count) + 1)
        loads = np.linspace(0, senders[-1], 200 * len(senders) + 1)[:, None]
        shares = special.bdtr(senders, count, loads / count) - special.bdtr(senders - 1, count, loads / count)
        return float(loads[(shares @ (senders * self.decoding(senders))).argmax(), 0]) or 1.0

    @functools.cached_property
    def local_states(self) -> list[LocalStates]:
        by_looks: dict[object, LocalStates] = {}
        found = {}
        for sender in dict.fromkeys(self.senders):
            arm, model = sender.arm, sender.arm.model
            arrays = (arm.states, arm.features, arm.can_serve)
            looks = (*model.fields().items(), *model.feature_names(), *(array.tobytes() for array in arrays))
            found[sender] = by_looks[looks] = by_looks.get(looks) or self._local_states_of(sender)
        return [found[sender] for sender in self.senders]

    def _local_states_of(self, sender: Sender) -> LocalStates:
        arm, count, feedbacks = sender.arm, sender.num_states, self.feedbacks
        fields, names = arm.model.fields(), tuple(arm.model.feature_names())
        states, features = np.repeat(arm.states, feedbacks, axis=0), np.repeat(arm.features, feedbacks, axis=0)
        if self.feedback:
            heard = np.tile(np.arange(feedbacks, dtype=np.int32), count)
            fields, states = {**fields, HEARD: slot.COLLISION}, np.column_stack([states, heard])
            names, features = (*names, *HEARD_FEATURES), np.hstack([features, np.eye(3, dtype=np.float32)[heard]])
        moves = sender.moves
        own = sparse.vstack([moves[WAITED], (moves[DECODED] + moves[COLLIDED]) / 2], format="csr")
        rows = np.repeat(np.arange(count), 2 * feedbacks) + np.tile([0, count], count * feedbacks)
        successors = sparse.csr_array(sparse.kron(own[rows], np.full((1, feedbacks), 1 / feedbacks), format="csr"))
        return LocalStates(fields, states, names, features, np.repeat(arm.can_serve, feedbacks), successors)

    @functools.cached_property
    def _fields(self) -> dict[str, int]:
        own = {f"{name}_{i}": most for i, node in enumerate(self.nodes) for name, most in node.fields().items()}
        return {**own, **({HEARD: slot.COLLISION} if self.feedback else {})}

    def fields(self) -> dict[str, int]:
        return dict(self._fields)

    def hidden_fields(self) -> list[str]:
        return self.scheduler.hidden_fields()

    def has_hidden_nodes(self) -> bool:
        """A node sees only itself, so the others' states are hidden from it."""
        return True

    def state_numbers(self, states: np.ndarray) -> np.ndarray:
        """From `states` to shape (n, nodes): each node's number among its own states, or -1 if it has none."""
        ends = np.cumsum([sender.arm.states.shape[1] for sender in self.senders])
        parts = zip(self.senders, np.split(states, ends, axis=1), strict=False)
        return np.column_stack([sender.numbers_of(part) for sender, part in parts])

    def states_of(self, numbers: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """The network's fields, from the `numbers` of the nodes' own states, shape (n, nodes), and what was `heard`."""
        own = [sender.arm.states[each] for sender, each in zip(self.senders, numbers.T, strict=True)]
        return np.column_stack([*own, *[heard] * self.feedback]).astype(np.int32)

    def state_faults(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return {"each node must be in a state that it can reach": self.state_numbers(states).min(axis=1) < 0}

    @functools.cached_property
    def tallies(self) -> tuple[str, ...]:  # type: ignore[override]
        """The cost, the channel's tallies, the other means over the nodes, and then each node's own."""
        cost, *others = self.scheduler.tallies
        return cost, *CHANNEL_TALLIES, *others

    @functools.cached_property
    def _tally_columns(self) -> list[list[int]]:
        """For each node, the places of its tallies among all the distinct names."""
        places: dict[str, int] = {}
        return [[places.setdefault(name, len(places)) for name in ("cost", *node.tallies[1:])] for node in self.nodes]

    @functools.cached_property
    def _has_tally(self) -> np.ndarray:
        """Shape (nodes, distinct names)."""
        has_tally = np.zeros((self.num_nodes, 1 + max(map(max, self._tally_columns))), bool)
        for row, columns in zip(has_tally, self._tally_columns, strict=True):
            row[columns] = True
        return has_tally

    @functools.cached_property
    def _own_tally_places(self) -> np.ndarray:
        width = self._has_tally.shape[1]
        return np.concatenate([node * width + np.array(columns) for node, columns in enumerate(self._tally_columns)])

    def tallies_from(self, of_nodes: np.ndarray, of_channel: np.ndarray) -> np.ndarray:
        """Shape (n, tallies), from the amounts `of_nodes`, in the columns of `tables`, and those `of_channel`."""
        means = of_nodes.sum(axis=1) / self._has_tally.sum(axis=0)
        own = of_nodes.reshape(len(of_nodes), -1)[:, self._own_tally_places]
        return np.hstack([means[:, :1], of_channel, means[:, 1:], own])

    @functools.cached_property
    def tables(self) -> slot.Tables:
        """What the compiled slot reads."""
        first_nodes = {sender: nodes[0] for sender, nodes in grouped(self.senders).items()}
        can_send, first_state = stacked(sender.arm.can_serve for sender in self.senders)
        rows = sparse.block_diag([sender.transitions() for sender in first_nodes], format="csr")
        tallies = np.zeros((rows.shape[0], self._has_tally.shape[1]))
        for sender, node in first_nodes.items():
            first_row = 3 * first_state[node]
            tallies[first_row : first_row + sender.num_rows, self._tally_columns[node]] = sender.tallies
        arrays = (rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data, tallies)
        reception = self.decoding(np.arange(len(self.reception) + 2))
        return slot.Tables(first_state, can_send, *arrays, reception, self.feedbacks)

    def new_batch(self, size: int, cost_only: bool = False) -> "AccessBatch":
        return AccessBatch(self, size, cost_only)

    def metrics(self, means: Mapping[str, float]) -> dict[str, float]:
        return self.scheduler.metrics(means)

    def caveats(self, metrics: Mapping[str, float]) -> list[str]:
        return self.scheduler.caveats(metrics)

    def advice_on_size(self) -> str:
        return self.scheduler.advice_on_size()


class AccessBatch(NetworkBatch):
    network: RandomAccess

    def __init__(self, network: RandomAccess, size: int, cost_only: bool) -> None:
        super().__init__(network, size)
        self._tables = network.tables
        self._copies = slot.Copies(
            np.tile(self._tables.first_state.astype(np.uint32), (size, 1)),
            np.zeros(size, np.int64),
            self.streams,
            self.sent,
            self.decoded,
            np.zeros((size, network.num_nodes, 1 if cost_only else self._tables.tallies.shape[1])),
            np.zeros((size, len(CHANNEL_TALLIES))),
        )

    def restart(self, state: np.ndarray) -> None:
        numbers = self.network.state_numbers(state[None]) if state.any() else 0
        self._copies.places[:] = self._tables.first_state + numbers
        self._copies.heard[:] = state[-1] if self.network.feedback else 0

    def numbers(self) -> np.ndarray:
        own = self._copies.places - self._tables.first_state
        return own * self._tables.feedbacks + self._copies.heard[:, None] if self.network.feedback else own

    def states(self) -> np.ndarray:
        return self.network.states_of(self._copies.places - self._tables.first_state, self._copies.heard)

    def step(self, sends: np.ndarray) -> np.ndarray:
        costs = np.empty(self.sent.shape)
        slot.step(self._tables, self._copies, np.ascontiguousarray(sends, bool).reshape(costs.shape), costs)
        return costs

    def costs(self) -> np.ndarray:
        return self._copies.node_totals[:, :, 0].mean(axis=1)

    def totals(self) -> np.ndarray:
        return self.network.tallies_from(self._copies.node_totals, self._copies.channel_totals)

    def runner(self, sending: Sending, generator: np.random.Generator) -> Callable[[int], None]:
        """The nodes' choices come from the copies' own streams. The tables must be 0 where a node cannot send."""
        table, firsts = stacked(sending)
        offsets, costs = firsts - self._tables.feedbacks * self._tables.first_state, np.empty(len(firsts))
        return lambda slots: slot.run(self._tables, self._copies, table, offsets, slots, costs)
