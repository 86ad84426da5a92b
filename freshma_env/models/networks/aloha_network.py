"""The paper's Aloha with nodes that decide alone, in the form in which local policies are scored and trained."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.errors import ModelTooLargeError
from freshma_env.modeling.draws import Chance, flip
from freshma_env.modeling.model import COST
from freshma_env.modeling.parameters import boolean
from freshma_env.models.networks.decentralised import CHANNEL_TALLIES, Decentralised, LocalStates, NetworkBatch, Sending
from freshma_env.models.protocols.node_aloha import (
    FEEDBACK,
    FEEDBACK_BEFORE,
    LAST_ERASED,
    SENT,
    TURN,
    NodeAloha,
    send_signals,
)
from freshma_env.models.protocols.node_slot import AGES, BUSY, grow_older
from freshma_env.models.protocols.per_node import PerNode
from freshma_env.stepping.batch import Batch, look_at

LOCAL_FIELDS = ("age", "busy", "sent", "heard", "heard_before", "erased", "time")
_SENT_AXIS, _HEARD_AXIS, _BEFORE_AXIS, _ERASED_AXIS = range(3, 7)
_MOST_LOCAL_STATES, _FEATURES_AT_ONCE = 5_000_000, 1 << 22


@compiled
def choose_and_send(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    own = state[p.first_own :]
    for node in range(p.num_nodes):
        by_time = p.sending[node, state[AGES + node], state[BUSY], own[SENT + node], own[FEEDBACK]]
        own[SENT + p.num_nodes + node] = flip(chance, by_time[own[FEEDBACK_BEFORE], own[LAST_ERASED], own[TURN]])
    send_signals(state, action, p, chance, tally)
    for node in range(p.num_nodes):
        own[SENT + node] *= p.sending.shape[_SENT_AXIS] > 1
        own[SENT + p.num_nodes + node] = 0
    own[FEEDBACK] *= p.sending.shape[_HEARD_AXIS] > 1
    own[FEEDBACK_BEFORE] *= p.sending.shape[_BEFORE_AXIS] > 1
    own[LAST_ERASED] *= p.sending.shape[_ERASED_AXIS] > 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlohaChain(NodeAloha):
    """The Markov chain under a local policy. What no node's choice depends on stays 0, which saves most states."""

    sending: np.ndarray
    """An axis for the nodes, and one for each of `LOCAL_FIELDS`. A field with an axis of length 1 is forgotten."""

    stages = (choose_and_send, grow_older)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlohaNetwork(Decentralised, PerNode):
    """`throughput` counts the attempts in which one node sends alone, and `collisions` those with several."""

    numbered: bool = boolean(False, "true: a node also knows its number and the time")

    optimum_note = ""

    @classmethod
    def of(cls, model: NodeAloha) -> "AlohaNetwork":
        return cls(**_shared_values(model), numbered=model.numbered)

    @functools.cached_property
    def stepped(self) -> NodeAloha:
        return NodeAloha(**_shared_values(self), observation="numbered" if self.numbered else "local")

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def fields(self) -> dict[str, int]:
        return {name: most for name, most in self.stepped.fields().items() if not name.startswith("chosen_")}

    def feature_names(self) -> list[str]:
        return list(self.stepped.node_features)

    @functools.cached_property
    def tallies(self) -> tuple[str, ...]:  # type: ignore[override]
        return *PerNode.tallies, *CHANNEL_TALLIES, *(f"cost_{node}" for node in range(self.num_nodes))

    def tallies_in(self, states: np.ndarray, sending: np.ndarray) -> np.ndarray:
        """Shape (n, tallies): the expected amounts in these states, if the nodes send with these probabilities."""
        ages = self.ages(states)
        costs = self.node_weights * ages**self.node_exponents
        nobody, one = np.ones(len(states)), np.zeros(len(states))
        for sends in sending.T:
            nobody, one = nobody * (1 - sends), one * (1 - sends) + nobody * sends
        means = (each.mean(axis=1) for each in (costs, ages, ages == self.max_age))
        return np.column_stack([*means, one, np.maximum(1 - nobody - one, 0), costs])

    @functools.cached_property
    def local_shape(self) -> tuple[int, ...]:
        """The number of values of each of `LOCAL_FIELDS`."""
        largest = {**self.fields(), "age": self.max_age, "sent": 1}
        return tuple(largest[name] + 1 for name in LOCAL_FIELDS)

    @functools.cached_property
    def _local_columns(self) -> list[np.ndarray]:
        """Where each of `LOCAL_FIELDS` is in the network's state: for each node, or once for all."""
        places = {name: place for place, name in enumerate(self.fields())}
        numbers = np.arange(self.num_nodes)
        return [np.array([places[name]]) if name in places else places[f"{name}_0"] + numbers for name in LOCAL_FIELDS]

    def local_numbers(self, states: np.ndarray) -> np.ndarray:
        """From the network's states to shape (n, nodes)."""
        return np.ravel_multi_index(tuple(states[:, columns] for columns in self._local_columns), self.local_shape)

    def _features_of(self, local: np.ndarray, nodes: int) -> np.ndarray:
        """Shape (n, nodes, features): what the first nodes see, if all are in these local states."""
        states = np.zeros((len(local), len(self.stepped.fields())), np.int32)
        for columns, values in zip(self._local_columns, local.T, strict=True):
            states[:, columns] = values[:, None]
        return look_at(self.stepped, states)[0].reshape(len(local), self.num_nodes, -1)[:, :nodes].copy()

    @functools.cached_property
    def local_states(self) -> list[LocalStates]:
        count, distinct = math.prod(self.local_shape), self.num_nodes if self.numbered else 1
        if count * distinct > _MOST_LOCAL_STATES:
            raise ModelTooLargeError(
                f"These nodes have {count * distinct:,} observations, and a policy is scored on at most "
                f"{_MOST_LOCAL_STATES:,}. {self.advice_on_size()}."
            )
        states = np.indices(self.local_shape, np.int32).reshape(len(LOCAL_FIELDS), -1).T
        parts = np.array_split(states, min(1 + count * len(self.stepped.feature_names()) // _FEATURES_AT_ONCE, count))
        features = np.concatenate([self._features_of(part, distinct) for part in parts]).swapaxes(0, 1)
        can_send = (states[:, 0] > 0) & (states[:, 1] == 0)
        # Nearly all that a node sees depends on the others. These steps of a de Bruijn graph lead everywhere soon.
        targets = (2 * np.arange(count)[:, None] + [0, 1, 0, 1]) % count
        successors = sparse.csr_array((np.full(4 * count, 0.5), targets.ravel(), np.arange(0, 4 * count + 1, 2)))
        fields = {name: values - 1 for name, values in zip(LOCAL_FIELDS, self.local_shape, strict=True)}
        names = tuple(self.feature_names())
        found = [LocalStates(fields, states, names, own, can_send, successors) for own in features]
        return found * (self.num_nodes // distinct)

    def chain_under(self, sending: np.ndarray, forgets: bool) -> AlohaChain:
        """`sending` has a row for each node. If the chain `forgets`, it keeps only what the choices depend on."""
        table = sending.reshape(-1, *self.local_shape)
        for axis in (_SENT_AXIS, _ERASED_AXIS, _BEFORE_AXIS, _HEARD_AXIS) if forgets else ():
            # What was heard becomes what was heard before.
            is_passed_on = axis == _HEARD_AXIS and table.shape[_BEFORE_AXIS] > 1
            if not is_passed_on and not np.ptp(table, axis=axis).any():
                table = table.take([0], axis=axis)
        return AlohaChain(**_shared_values(self), observation=self.stepped.observation, sending=table)

    def new_batch(self, size: int, cost_only: bool = False) -> NetworkBatch:
        return _AlohaBatch(self, size, cost_only)


def _shared_values(model: PerNode) -> Mapping[str, Any]:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(PerNode)}


class _AlohaBatch(NetworkBatch):
    network: AlohaNetwork

    def __init__(self, network: AlohaNetwork, size: int, cost_only: bool) -> None:
        super().__init__(network, size)
        self._cost_only = cost_only
        self._batch, self._no_action = Batch(network.stepped, size), np.zeros(size, np.int64)
        self.streams, self._totals = self._batch.streams, np.zeros((size, len(network.tallies)))

    def restart(self, state: np.ndarray) -> None:
        self.states()[:] = state

    def states(self) -> np.ndarray:
        return self._batch.states[:, : -self.network.num_nodes]

    def numbers(self) -> np.ndarray:
        return self.network.local_numbers(self._batch.states)

    def step(self, sends: np.ndarray) -> np.ndarray:
        states, count = self._batch.states, self.network.num_nodes
        self.sent = (sends > 0) & (self.network.ages(states) > 0) & (states[:, BUSY, None] == 0)
        self.decoded = self.sent & (self.sent.sum(axis=1, keepdims=True) == 1)
        amounts = self.network.tallies_in(states, self.sent)
        self._totals += amounts
        states[:, -count:] = self.sent
        self._batch.step(self._no_action)
        return amounts[:, -count:]

    def runner(self, sending: Sending, generator: np.random.Generator) -> Callable[[int], None]:
        if not self._cost_only:
            return super().runner(sending, generator)
        chain = Batch(self.network.chain_under(np.array(sending), forgets=False), self.size)
        chain.streams = self.streams

        def run(slots: int) -> None:
            chain.states[:] = self._batch.states
            for _ in range(slots):
                self._totals[:, COST] -= chain.step(self._no_action)[1]
            self._batch.states[:] = chain.states

        return run

    def totals(self) -> np.ndarray:
        return self._totals.copy()
