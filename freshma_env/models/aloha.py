"""Aloha: in each reservation slot, the nodes that are old enough send at random."""

import dataclasses
import functools
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import compiled
from freshma_env.errors import FreshmaError
from freshma_env.modeling.draws import distribution, uniform
from freshma_env.modeling.model import Model, Rule, power
from freshma_env.models.per_node import AGES, PerNode, begin_slot, grow_older, start_sending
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
def contend_and_listen(state: np.ndarray, action: int, p: Any, chance: Any, tally: np.ndarray) -> int:
    if not begin_slot(state, p, tally, False):
        return NO_RESERVATION_SLOT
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
                start_sending(state, node, p)
                break
    return heard


@compiled
def contend(state: np.ndarray, action: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    contend_and_listen(state, action, p, chance, tally)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Aloha(PerNode):
    """Aloha with an age threshold.

    Observation: the running transmission, and each node's age.
    Action: (θ − 1)·M + (m − 1): nodes of age θ or more each send with probability 1/m.
    Reward: minus the mean AoII.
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

    def rules(self) -> dict[str, Rule]:
        return {
            "aloha": functools.partial(self._threshold_rule, 1),
            "oldest-first": lambda states: self._threshold_rule(np.maximum(self.ages(states).max(axis=1), 1), states),
        }

    def rule_variants(self) -> dict[str, Rule]:
        thresholds = range(2, min(self.max_age, 20) + 1)
        return {f"threshold:{age}": functools.partial(self._threshold_rule, age) for age in thresholds}

    def fewest_states(self) -> float:
        return max(super().fewest_states(), power(self.max_age, self.num_nodes))

    def receiver_view(self) -> Model:
        from freshma_env.models.receivers import AlohaReceiver

        return AlohaReceiver.from_values(self.parameters())
