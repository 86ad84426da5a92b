"""Polling: the receiver asks one node in each reservation slot."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.draws import Chance
from freshma_env.modeling.model import Model, Rule
from freshma_env.models.protocols.indices import index_rules
from freshma_env.models.protocols.node_slot import AGES, BUSY, SENDER, add_age_cost, grow_older, use_channel
from freshma_env.models.protocols.per_node import PerNode
from freshma_env.models.protocols.resolvers import IDLE, NO_RESERVATION_SLOT, SUCCESS
from freshma_env.models.receivers.polling_receiver import PollingReceiver


@compiled
def poll(state: np.ndarray, node: int, p: Constants, chance: Chance, tally: np.ndarray) -> tuple[int, int]:
    """Returns the slot's feedback, and what became of the transmission."""
    add_age_cost(state, p, tally)
    feedback = NO_RESERVATION_SLOT
    if state[BUSY] == 0:
        state[SENDER] = node
        feedback = SUCCESS if state[AGES + node] > 0 else IDLE
    return feedback, use_channel(state, feedback, p, chance, True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Polling(PerNode):
    """Polling. The state's `sender` is the node polled last.

    Observation: the running transmission, and each node's age.
    Action: in a reservation slot, the node to poll.
    Reward: minus the mean over the nodes of w·age^k.
    Ending: by the time limit only.

    Args:
        num_nodes: Transmitters (M).
        arrival_rate: Poisson packets per slot, over all nodes (λ).
        packet_size: Slots that a packet takes at full bandwidth (c).
        max_age: Cap on a node's AoII (N).
        arrival_weights: Each node's relative share of the arrivals; default equal.
        delivery_probability: Probability that a transmission arrives (p); one number, or one a node.
        cost_weights: The factor (w) in a node's cost w·age^k; one number, or one a node.
        age_exponents: The power (k) in a node's cost w·age^k; one number, or one a node.
        updates: "poisson" for AoII, or "always" for the plain age of information.
        reservation: If false, the packet is its own signal, so every attempt takes c slots.
    """

    stages = (poll, grow_older)
    field_words: ClassVar[Mapping[str, str]] = {"sender": "node polled last"}

    def action_names(self) -> list[str]:
        return [f"node {node}" for node in range(self.num_nodes)]

    def rules(self) -> dict[str, Rule]:
        return {
            "round-robin": lambda states: (states[:, SENDER] + 1) % self.num_nodes,
            "oldest-first": lambda states: self.ages(states).argmax(axis=1),
            **index_rules(self, self.ages),
        }

    def _weighted_rule(self, age_power: int, rate_power: float, states: np.ndarray) -> np.ndarray:
        """The waiting node with the largest age^age_power / rate^rate_power."""
        ages = self.ages(states)
        scores = np.maximum(ages, 1.0) ** age_power / self.node_rates**rate_power
        return np.where(ages > 0, scores, -1).argmax(axis=1)

    def rule_variants(self) -> dict[str, Rule]:
        return {
            f"weighted:{age_power},{rate_power}": functools.partial(self._weighted_rule, age_power, rate_power)
            for age_power in (-1, 0, 1)
            for rate_power in (-0.5, 0, 0.25, 0.5, 1, 2)
        }

    def fewest_states(self) -> float:
        senders_ages = self.max_age / 2 if self.reservation and self.updates != "always" else 1
        return self.num_nodes * senders_ages * super().fewest_states() if self.num_nodes > 1 else 1

    def spoken_actions(self, states: np.ndarray) -> dict[str, np.ndarray | int]:
        rules = self.rules()
        choices = {"the oldest node": rules["oldest-first"], "the next node in turn": rules["round-robin"]}
        if self.arrival_weights is not None:
            choices["the waiting node with the lowest rate"] = functools.partial(self._weighted_rule, 0, 1)
        if self.lossy or self.weighted:
            choices["the node with the highest Whittle index"] = rules["whittle"]
        named = {**super().spoken_actions(states), **{words: rule(states) for words, rule in choices.items()}}
        return {f"poll {words}": actions for words, actions in named.items()}

    def receiver_view(self) -> Model:
        return PollingReceiver.of(self)
