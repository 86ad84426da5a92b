"""Polling: the receiver asks one node in each reservation slot."""

import dataclasses
import functools
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import compiled
from freshma_env.modeling.model import Model, Rule, power
from freshma_env.models.per_node import AGES, BUSY, SENDER, PerNode, begin_slot, grow_older


@compiled
def poll(state: np.ndarray, node: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    if begin_slot(state, p, tally, True):
        state[SENDER] = node
        state[BUSY] = p.packet_size * (state[AGES + node] > 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Polling(PerNode):
    """Polling. The state's `sender` is the node polled last.

    Observation: the running transmission, and each node's age.
    Action: in a reservation slot, the node to poll.
    Reward: minus the mean AoII.
    Ending: by the time limit only.
    """

    stages = (poll, grow_older)

    def action_names(self) -> list[str]:
        return [f"node {node}" for node in range(self.num_nodes)]

    def rules(self) -> dict[str, Rule]:
        return {
            "round-robin": lambda states: (states[:, SENDER] + 1) % self.num_nodes,
            "oldest-first": lambda states: self.ages(states).argmax(axis=1),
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
        if self.num_nodes == 1:
            return 1
        return self.num_nodes * power(self.max_age + 1, self.num_nodes - 1) * self.max_age / 2

    def receiver_view(self) -> Model:
        from freshma_env.models.receivers import PollingReceiver

        return PollingReceiver.from_values(self.parameters())
