"""Aloha: in each reservation slot, the nodes that are old enough send at random."""

import dataclasses
import functools
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import compiled
from freshma_env.errors import FreshmaError
from freshma_env.modeling.draws import distribution, uniform
from freshma_env.modeling.model import Model, Rule, always, power
from freshma_env.models.aloha_receiver import AlohaReceiver
from freshma_env.models.node_slot import AGES, BUSY, SENDER, charge_ages, grow_older, use_channel
from freshma_env.models.per_node import PerNode
from freshma_env.models.resolvers import IDLE, NO_RESERVATION_SLOT, SUCCESS, feedback

_MOST_ACTIONS = 10**7


def _sample_one_of(stream: np.ndarray, count: int) -> int:
    return int(uniform(stream) * count)


def _one_of_odds(out: np.ndarray, count: int) -> int:
    for outcome in range(count):
        out[outcome] = 1.0 / count
    return count


_one_of = distribution(_sample_one_of, _one_of_odds)


@compiled
def _signal(state: np.ndarray, action: int, p: Any, chance: Any) -> int:
    age_index, crowd_index = divmod(action, p.num_nodes)
    eligible = 0
    for node in range(p.num_nodes):
        eligible += state[AGES + node] > age_index
    if eligible == 0:
        return IDLE
    sending = 1.0 / (crowd_index + 1)
    others_silent = (1.0 - sending) ** (eligible - 1)
    heard = feedback(chance, others_silent * (1.0 - sending), others_silent * sending * eligible)
    if heard == SUCCESS:
        ahead = _one_of(chance, eligible)
        for node in range(p.num_nodes):
            ahead -= state[AGES + node] > age_index
            if ahead < 0:
                state[SENDER] = node
                break
    return heard


@compiled
def contend(state: np.ndarray, action: int, p: Any, chance: Any, tally: np.ndarray) -> tuple[int, int]:
    """Returns the slot's feedback, and what became of the transmission."""
    charge_ages(state, p, tally)
    heard = _signal(state, action, p, chance) if state[BUSY] == 0 else NO_RESERVATION_SLOT
    return heard, use_channel(state, heard, p, chance, False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Aloha(PerNode):
    """Aloha with an age threshold.

    Observation: the running transmission, and each node's age.
    Action: (θ − 1)·M + (m − 1): nodes of age θ or more each send with probability 1/m.
    Reward: minus the mean over the nodes of w·age^k.
    Ending: by the time limit only.
    """

    stages = (contend, grow_older)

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
        return (np.maximum(threshold, 1) - 1) * self.num_nodes + np.clip(crowd, 1, self.num_nodes) - 1

    def _threshold_rule(self, threshold: np.ndarray | int, states: np.ndarray) -> np.ndarray:
        """Nodes at or above the threshold contend, each with probability one over their number."""
        return self.encode(threshold, (self.ages(states) >= np.reshape(threshold, (-1, 1))).sum(axis=1))

    def fixed_rule(self, threshold: int, crowd: int) -> Rule:
        """Nodes at or above the threshold send with probability 1/crowd, however many they are."""
        return always(int(self.encode(threshold, crowd)))

    def fixed_variants(self) -> dict[str, Rule]:
        # The grid holds threshold Aloha's published point for many nodes: θ = 2.2M, m = M/4.69.
        nodes = self.num_nodes
        ages = {1, 2, 3, 4, 6, *(round(rounds * nodes * self.attempt_slots) for rounds in (0.5, 1, 1.5, 2.2))}
        crowds = {2, 4, *(round(nodes / share) for share in (1, 2, 3, 4.69))}
        return {
            f"fixed-probability:{age},{crowd}": self.fixed_rule(age, crowd)
            for age in sorted(ages)
            for crowd in sorted(crowds)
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
        return max(sending, power(self.max_age, self.num_nodes))

    def spoken_actions(self, states: np.ndarray) -> dict[str, np.ndarray | int]:
        rules = self.rules()
        return {
            "the n oldest nodes each send with probability 1/n": rules["oldest-first"](states),
            "all n waiting nodes each send with probability 1/n": rules["aloha"](states),
            **super().spoken_actions(states),
        }

    def receiver_view(self) -> Model:
        return AlohaReceiver.of(self)
