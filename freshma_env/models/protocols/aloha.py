"""Aloha: in each reservation slot, the nodes that are old enough send at random."""

import dataclasses
import functools

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.errors import FreshmaError
from freshma_env.modeling.draws import Chance, distribution, uniform
from freshma_env.modeling.model import Model, Rule, always, capped_power
from freshma_env.models.protocols.node_slot import (
    AGES,
    BUSY,
    SENDER,
    USAGE_TALLIES,
    add_age_cost,
    count_senders,
    grow_older,
    use_channel,
)
from freshma_env.models.protocols.per_node import PerNode
from freshma_env.models.protocols.resolvers import COLLISION, IDLE, NO_RESERVATION_SLOT, SUCCESS, draw_feedback
from freshma_env.models.receivers.aloha_receiver import AlohaReceiver

_MOST_ACTIONS = 10**7


def _sample_uniform_integer(stream: np.ndarray, count: int) -> int:
    return int(uniform(stream) * count)


def _uniform_integer_pmf(out: np.ndarray, count: int) -> int:
    for outcome in range(count):
        out[outcome] = 1.0 / count
    return count


_uniform_integer = distribution(_sample_uniform_integer, _uniform_integer_pmf)


@compiled
def _reservation_slot(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> int:
    age_index, m_index = divmod(action, p.num_nodes)
    eligible = 0
    for node in range(p.num_nodes):
        eligible += state[AGES + node] > age_index
    if eligible == 0:
        return IDLE
    sending = 1.0 / (m_index + 1)
    others_silent = (1.0 - sending) ** (eligible - 1)
    idle, success = others_silent * (1.0 - sending), others_silent * sending * eligible
    feedback = draw_feedback(chance, idle, success)
    # The chain does not draw how many nodes collide, so a collision counts their mean number.
    colliding = (eligible * sending - success) / max(1.0 - idle - success, 1e-15)
    count_senders(colliding if feedback == COLLISION else np.float64(feedback == SUCCESS), feedback, p, tally)
    if feedback == SUCCESS:
        ahead = _uniform_integer(chance, eligible)
        for node in range(p.num_nodes):
            ahead -= state[AGES + node] > age_index
            if ahead < 0:
                state[SENDER] = node
                break
    return feedback


@compiled
def contend(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> tuple[int, int]:
    """Returns the slot's feedback, and what became of the transmission."""
    add_age_cost(state, p, tally)
    feedback = _reservation_slot(state, action, p, chance, tally) if state[BUSY] == 0 else NO_RESERVATION_SLOT
    return feedback, use_channel(state, feedback, p, chance, False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Aloha(PerNode):
    """Aloha with an age threshold.

    Observation: the running transmission, and each node's age.
    Action: (θ − 1)·M + (m − 1): nodes of age θ or more each send with probability 1/m.
    Reward: minus the mean over the nodes of w·age^k.
    Ending: by the time limit only.
    Usage: `transmissions` of packets and reservation `signals`, per slot and over all nodes.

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

    stages = (contend, grow_older)
    usage_tallies = USAGE_TALLIES

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_nodes * self.max_age > _MOST_ACTIONS:
            raise FreshmaError(
                f"num_nodes={self.num_nodes} and max_age={self.max_age} give over {_MOST_ACTIONS:,} actions. "
                "Lower one of them."
            )

    @property
    def num_actions(self) -> int:
        return self.max_age * self.num_nodes

    def action_names(self) -> list[str]:
        return [f"θ={age} m={m}" for age in range(1, self.max_age + 1) for m in range(1, self.num_nodes + 1)]

    def encode(self, threshold: np.ndarray | int, crowd: np.ndarray | int) -> np.ndarray:
        """The action at which nodes of age `threshold` or more each send with probability 1/`crowd`."""
        return (np.maximum(threshold, 1) - 1) * self.num_nodes + np.clip(crowd, 1, self.num_nodes) - 1

    def _threshold_rule(self, threshold: np.ndarray | int, states: np.ndarray) -> np.ndarray:
        """Nodes at or above the threshold contend, each with probability one over their number."""
        return self.encode(threshold, (self.ages(states) >= np.reshape(threshold, (-1, 1))).sum(axis=1))

    def fixed_rule(self, threshold: int, crowd: int) -> Rule:
        """The policy in which nodes of age `threshold` or more send with probability 1/`crowd`, however many."""
        return always(int(self.encode(threshold, crowd)))

    def fixed_variants(self) -> dict[str, Rule]:
        """`fixed_rule` on a grid of thresholds and probabilities, by name."""
        # The grid holds threshold Aloha's published point for many nodes: θ = 2.2M, m = M/4.69.
        nodes = self.num_nodes
        ages = {1, 2, 3, 4, 6, *(round(rounds * nodes * self.attempt_slots) for rounds in (0.5, 1, 1.5, 2.2))}
        m_values = {2, 4, *(round(nodes / share) for share in (1, 2, 3, 4.69))}
        return {
            f"fixed-probability:{age},{crowd}": self.fixed_rule(age, crowd)
            for age in sorted(ages)
            for crowd in sorted(m_values)
            if 1 <= age <= self.max_age and min(2, nodes) <= crowd <= nodes
        }

    def rules(self) -> dict[str, Rule]:
        return {
            "aloha": functools.partial(self._threshold_rule, 1),
            "oldest-first": lambda states: self._threshold_rule(np.maximum(self.ages(states).max(axis=1), 1), states),
            "fixed-probability": self.fixed_rule(1, self.num_nodes),
        }

    def rule_variants(self) -> dict[str, Rule]:
        thresholds = range(2, min(self.max_age, 20) + 1)
        counting = {f"threshold:{age}": functools.partial(self._threshold_rule, age) for age in thresholds}
        return {**counting, **self.fixed_variants()}

    def fewest_states(self) -> float:
        if self.updates == "always":
            return super().fewest_states()
        sending = self.num_nodes * (self.attempt_slots - 1) * super().fewest_states() if self.num_nodes > 1 else 1
        return max(sending, capped_power(self.max_age, self.num_nodes))

    def spoken_actions(self, states: np.ndarray) -> dict[str, np.ndarray | int]:
        rules = self.rules()
        return {
            "the n oldest nodes each send with probability 1/n": rules["oldest-first"](states),
            "all n waiting nodes each send with probability 1/n": rules["aloha"](states),
            **super().spoken_actions(states),
        }

    def receiver_view(self) -> Model:
        return AlohaReceiver.of(self)
