"""A `Scheduling` seen slot by slot: a state is a tuple of the nodes' states, and an action a set of nodes."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from freshma_env.measures import taken_actions
from freshma_env.modeling.model import Rule
from freshma_env.models.networks.scheduling import Scheduling

Groups = Sequence[Sequence[int]]
"""A partition of the nodes. Those of one group are not told apart."""


class Choices(NamedTuple):
    """What may be done in some states. For each channel, a choice picks a node, or `num_nodes` for none."""

    origins: np.ndarray
    """For each choice, the place of its state. They are in ascending order."""
    picks: np.ndarray
    probabilities: np.ndarray


Chooser = Callable[[np.ndarray, np.ndarray], Choices]
"""From the nodes' states, shape (n, nodes), and n values of `turn`."""


class Visits(NamedTuple):
    """Some slots, and each one's share of the time."""

    nodes: np.ndarray
    turns: np.ndarray
    picks: np.ndarray
    shares: np.ndarray


class Network:
    """`nodes` always has shape (n, nodes), and holds the number of each node's state in its arm."""

    def __init__(self, model: Scheduling) -> None:
        self.model, self.arms, self.channels = model, model.arms, model.channels
        self.num_nodes, self.sizes = len(self.arms), [arm.num_states for arm in self.arms]
        self._field_starts = np.cumsum([0, *(arm.states.shape[1] for arm in self.arms)])
        self._turn_field = int(self._field_starts[-1])

    @property
    def num_tuples(self) -> int:
        """The entries of the product, reachable or not."""
        return math.prod(self.sizes)

    @property
    def num_subsets(self) -> int:
        """The sets of nodes that fit on the channels."""
        return sum(math.comb(self.num_nodes, count) for count in range(self.channels + 1))

    @property
    def most_sequences(self) -> int:
        """A bound on the sequences of picks that a random policy can make in a slot."""
        return int((self.num_nodes + 1) ** self.channels)

    @property
    def num_own_tallies(self) -> int:
        """The model's last tallies are those of single nodes."""
        return sum(arm.tallies.shape[1] for arm in self.arms)

    @property
    def single_nodes(self) -> Groups:
        return [[node] for node in range(self.num_nodes)]

    @functools.cached_property
    def equal_nodes(self) -> Groups:
        return [[node for node, own in enumerate(self.arms) if own is arm] for arm in dict.fromkeys(self.arms)]

    def groups(self, is_lumped: bool) -> Groups:
        return self.equal_nodes if is_lumped else self.single_nodes

    @functools.cached_property
    def fewest_transitions_per_state(self) -> int:
        """In the joint kernel, where a row's tallies count as transitions too."""
        never_masked = sum(bool(arm.can_serve.all()) for arm in self.arms)
        return (1 + max(never_masked - self.channels + 1, 0)) * (len(self.model.tallies) + 1)

    def joint_kernel_may_fit(self, most_transitions: int) -> bool:
        """False if it is sure, without a search, that it has more."""
        return self.model.fewest_states() * self.fewest_transitions_per_state <= most_transitions

    def nodes_of(self, states: np.ndarray) -> np.ndarray:
        """From the model's fields. A node whose fields are no state of its own gets a negative number."""
        return self.model.arm_states(states)

    def turns_of(self, states: np.ndarray) -> np.ndarray:
        return states[:, self._turn_field]

    def scheduled_in(self, states: np.ndarray) -> np.ndarray:
        """Shape (n, nodes): whether an earlier step of the slot has picked the node."""
        if self.channels == 1:
            return np.zeros((len(states), self.num_nodes), bool)
        return states[:, self._turn_field + 2 :] > 0

    def states_of(self, nodes: np.ndarray, turns: np.ndarray | int) -> np.ndarray:
        """The model's fields at the first step of a slot."""
        states = np.zeros((len(nodes), self._turn_field + 1 + (self.channels > 1) * (self.num_nodes + 1)), np.int32)
        for node, arm in enumerate(self.arms):
            states[:, self._field_starts[node] : self._field_starts[node + 1]] = arm.states[nodes[:, node]]
        states[:, self._turn_field] = turns
        return states

    def after_pick(self, states: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """The model's fields at the next step of the same slot."""
        states, picked = states.copy(), np.flatnonzero(picks < self.num_nodes)
        states[picked, self._turn_field] = (picks[picked] + 1) % self.num_nodes
        states[picked, self._turn_field + 2 + picks[picked]] = 1
        states[:, self._turn_field + 1] += 1
        return states

    def turns_after(self, turns: np.ndarray, picks: np.ndarray) -> np.ndarray:
        for pick in picks.T:
            turns = np.where(pick < self.num_nodes, (pick + 1) % self.num_nodes, turns)
        return turns

    def steps_of(self, visits: Visits) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The model's states and actions in each step of these slots."""
        states = self.states_of(visits.nodes, visits.turns)
        for step in range(self.channels):
            states = self.after_pick(states, visits.picks[:, step - 1]) if step else states
            yield states, visits.picks[:, step]

    def can_serve(self, nodes: np.ndarray) -> np.ndarray:
        return np.column_stack([arm.can_serve[own] for arm, own in zip(self.arms, nodes.T, strict=True)])

    def served_by(self, picks: np.ndarray) -> np.ndarray:
        """Shape (n, nodes)."""
        served = np.zeros((len(picks), self.num_nodes + 1), bool)
        np.put_along_axis(served, picks, True, axis=1)
        return served[:, :-1]

    def arm_rows(self, nodes: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """Shape (nodes, n): the row of its arm that each node uses."""
        return (2 * nodes + self.served_by(picks)).T

    def slot_costs(self, nodes: np.ndarray, picks: np.ndarray) -> np.ndarray:
        own = (arm.costs[rows] for arm, rows in zip(self.arms, self.arm_rows(nodes, picks), strict=True))
        return functools.reduce(np.add, own) / self.num_nodes

    def some_costs(self) -> np.ndarray:
        """The nodes' own, which tell the size of a slot's."""
        return np.concatenate([arm.costs for arm in dict.fromkeys(self.arms)])

    def tally_means(self, node_means: Sequence[np.ndarray]) -> np.ndarray:
        """The model's tallies, from those of each node."""
        by_name: dict[str, list[float]] = {}
        for arm, means in zip(self.arms, node_means, strict=True):
            for name, mean in zip(("cost", *arm.model.tallies[1:]), means, strict=True):
                by_name.setdefault(name, []).append(mean)
        return np.concatenate([[np.mean(means) for means in by_name.values()], *node_means])

    def chooser(self, policy: Rule) -> Chooser:
        """The slots of a function from the model's states to actions, or to their probabilities."""
        return functools.partial(self._choices_of, policy)

    def _choices_of(self, policy: Rule, nodes: np.ndarray, turns: np.ndarray) -> Choices:
        states, can_serve = self.states_of(nodes, turns), self.can_serve(nodes)
        origins, picks, probabilities = np.arange(len(nodes)), np.zeros((len(nodes), 0), np.int16), np.ones(len(nodes))
        for step in range(self.channels):
            states = self.after_pick(states, picks[:, -1]) if step else states
            masks = np.column_stack([can_serve[origins] & ~self.scheduled_in(states), np.ones(len(states), bool)])
            places, actions, shares = _answers(policy, states, masks)
            states, origins, probabilities = states[places], origins[places], probabilities[places] * shares
            picks = np.column_stack([picks[places], taken_actions(actions, masks[places]).astype(np.int16)])
        return Choices(origins, picks, probabilities)


def _answers(policy: Rule, states: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each possible action's state, number and probability. Where no node can be served there is nothing to ask."""
    has_choice, nobody = masks[:, :-1].any(axis=1), masks.shape[1] - 1
    answers = policy(states[has_choice]) if has_choice.any() else np.zeros(0, int)
    if answers.ndim == 1:
        actions = np.full(len(states), nobody)
        actions[has_choice] = answers
        return np.arange(len(states)), actions, np.ones(len(states))
    table = np.zeros(masks.shape)
    table[has_choice], table[~has_choice, nobody] = answers, 1.0
    places, actions = np.nonzero(table)
    return places, actions, table[places, actions]
