"""A user's measures on a network of nodes that decide alone.

A measure that reads a node's own fields, such as state["age"], is taken for each node that has them, and gives `x_i`
and their mean `x`. One that reads the network's, such as state["age_0"], gets a column of actions for each node.
"""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.intervals import Metrics
from freshma_env.measures import MeasureFunction
from freshma_env.modeling.model import Model
from freshma_env.models.networks.decentralised import Decentralised, LocalStates, Sending, stacked
from freshma_env.problem import Problem
from freshma_env.result_keys import name_taken
from freshma_planners.evaluation.caps import hidden_by_caps
from freshma_planners.evaluation.result import metrics_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class _NodeFields(Model):
    """As much of a model as a measure needs."""

    largest: Mapping[str, int]
    tallies: tuple[str, ...]  # type: ignore[misc]

    def fields(self) -> dict[str, int]:
        return dict(self.largest)


def _with_both_actions(local: LocalStates) -> tuple[np.ndarray, np.ndarray]:
    """Row 2·s + a. Where a node cannot send, it waits."""
    return np.repeat(local.states, 2, axis=0), np.outer(local.can_send, (0, 1)).ravel()


class _NodeMeasure:
    """One measure, as a table for each node that has its fields."""

    def __init__(self, network: Decentralised, name: str, measure: Mapping[str, object]) -> None:
        self.name, self._functions, tables = name, {}, {}
        for local in dict.fromkeys(network.local_states):
            fields = _NodeFields(largest=local.fields, tallies=network.tallies)
            function = MeasureFunction(fields, measure)  # type: ignore[arg-type]
            try:
                tables[local] = function(*_with_both_actions(local))[:, 0]
                self._functions[local] = fields, function
            except FreshmaError as error:
                if function.fields_read <= local.fields.keys():
                    raise
                self.error, self.fields_read = error, function.fields_read
        self.nodes = [node for node, local in enumerate(network.local_states) if local in tables]
        self._locals = [network.local_states[node] for node in self.nodes]
        if self.nodes:
            self._table, self._firsts = stacked(tables[local] for local in self._locals)

    def __call__(self, numbers: np.ndarray, sent: np.ndarray) -> np.ndarray:
        """From the shape (n, nodes) to (n, its own nodes)."""
        return self._table[self._firsts + 2 * numbers[:, self.nodes] + sent[:, self.nodes]]

    def is_hidden_by_caps(self, numbers: np.ndarray, sending: np.ndarray, weights: np.ndarray) -> bool:
        visits = {local: np.zeros(2 * len(local)) for local in self._functions}
        for node, local in zip(self.nodes, self._locals, strict=True):
            for action, share in enumerate((1 - sending[:, node], sending[:, node])):
                np.add.at(visits[local], 2 * numbers[:, node] + action, weights * share)
        for local, (fields, function) in self._functions.items():
            (states, actions), seen = _with_both_actions(local), visits[local] > 0
            if hidden_by_caps(fields, function, states[seen], actions[seen], visits[local][seen]):
                return True
        return False


class NetworkMeasures:
    """Attributes:
    names: Of the columns that it gives.
    """

    def __init__(self, problem: Problem) -> None:
        network = problem.model
        assert isinstance(network, Decentralised)
        self._problem, self._network = dataclasses.replace(problem, measures={}), network
        self._of_nodes, joint = list[_NodeMeasure](), {}
        for name, measure in problem.measures.items():
            if (own := _NodeMeasure(network, name, {name: measure})).nodes:
                self._of_nodes.append(own)
            elif own.fields_read & network.fields().keys():
                joint[name] = measure
            else:
                raise own.error
        self.of_network = MeasureFunction(network, joint)
        numbered = [f"{each.name}_{node}" for each in self._of_nodes for node in each.nodes]
        self.names = [*(each.name for each in self._of_nodes), *joint, *numbered]
        for name in set(numbered) & {*network.tallies, *problem.measures}:
            raise name_taken(name)

    def _columns(self, of_nodes: list[np.ndarray], of_network: np.ndarray) -> np.ndarray:
        return np.hstack([*(each.mean(axis=1, keepdims=True) for each in of_nodes), of_network, *of_nodes])

    def __call__(self, states: np.ndarray | None, numbers: np.ndarray, sent: np.ndarray) -> np.ndarray:
        """Shape (n, names). The `states` are needed only if there are measures `of_network`."""
        of_network = np.empty((len(sent), 0)) if states is None else self.of_network(states, sent)
        return self._columns([each(numbers, sent) for each in self._of_nodes], of_network)

    def means(
        self, states: np.ndarray | None, numbers: np.ndarray, sending: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """Exactly, from the states' shares and each node's probability of sending in them."""
        of_nodes = []
        for each in self._of_nodes:
            waiting, sends = (each(numbers, np.full(numbers.shape, action)) for action in (0, 1))
            of_nodes.append((shares @ (waiting + sending[:, each.nodes] * (sends - waiting)))[None])
        of_network = np.zeros((1, len(self.of_network.measures)))
        for pattern in itertools.product((0, 1), repeat=numbers.shape[1]) if states is not None else ():
            weights = shares * np.where(pattern, sending, 1 - sending).prod(axis=1)
            if states is not None and (occurs := weights > 0).any():
                of_network += weights[occurs] @ self.of_network(states[occurs], np.tile(pattern, (occurs.sum(), 1)))
        return self._columns(of_nodes, of_network)[0]

    def hidden_by_caps(
        self, states: np.ndarray | None, numbers: np.ndarray, sending: np.ndarray, weights: np.ndarray
    ) -> tuple[str, ...]:
        hidden = tuple(each.name for each in self._of_nodes if each.is_hidden_by_caps(numbers, sending, weights))
        if states is None:
            return hidden
        actions = np.random.default_rng(0).random(sending.shape) < sending
        return hidden + hidden_by_caps(self._network, self.of_network, states, actions, weights)

    def metrics(self, means: np.ndarray) -> Metrics:
        """`means` has the mean of each of the network's tallies, and then of each of the `names`."""
        count = len(self._network.tallies)
        own, measured = metrics_of(self._problem, self._network, means[:count]), means[count:].tolist()
        for name in own.keys() & set(self.names):
            raise name_taken(name)
        return {**own, **dict(zip(self.names, measured, strict=True))}


def probabilities_in(sending: Sending, numbers: np.ndarray) -> np.ndarray:
    """Shape (n, nodes), as the local states' `numbers`."""
    table, firsts = stacked(sending)
    return table[firsts + numbers]
