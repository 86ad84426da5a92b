"""Aloha in which the nodes choose. Their choices are put into the state's last fields before each step."""

import dataclasses
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import compiled
from freshma_env.models.node_slot import AGES, BUSY, SENDER, charge_ages, grow_older, use_channel
from freshma_env.models.per_node import PerNode
from freshma_env.models.resolvers import COLLISION, NO_RESERVATION_SLOT, SUCCESS

_NODE_FEATURES = ("age", "waiting", "free", "busy", "sent", "success", "collision", "collision_before")


@compiled
def _signal(state: np.ndarray, p: Any) -> int:
    heard = AGES + p.num_nodes + (not p.reservation)
    sent, chosen = heard + 2, heard + 2 + p.num_nodes
    signals = last = 0
    for node in range(p.num_nodes):
        state[sent + node] = state[chosen + node] * (state[AGES + node] > 0)
        signals += state[sent + node]
        last = max(last, node * state[sent + node])
    state[heard + 1], state[heard] = state[heard], min(signals, COLLISION)
    state[SENDER] = last * (signals == 1)
    return min(signals, COLLISION)


@compiled
def send_signals(state: np.ndarray, action: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    charge_ages(state, p, tally)
    use_channel(state, _signal(state, p) if state[BUSY] == 0 else NO_RESERVATION_SLOT, p, chance, False)


@compiled
def observe(state: np.ndarray, p: Any, out: np.ndarray) -> None:
    heard = AGES + p.num_nodes + (not p.reservation)
    for node in range(p.num_nodes):
        own = out[node * len(_NODE_FEATURES) :]
        own[0] = state[AGES + node] * p.age_scale
        own[1] = state[AGES + node] > 0
        own[2] = state[BUSY] == 0
        own[3] = state[BUSY] * p.busy_scale
        own[4] = state[heard + 2 + node]
        own[5] = state[heard] == SUCCESS
        own[6] = state[heard] == COLLISION
        own[7] = state[heard + 1] == COLLISION


@dataclasses.dataclass(frozen=True, kw_only=True)
class NodeAloha(PerNode):
    stages = (send_signals, grow_older)
    observe = observe
    node_features = _NODE_FEATURES

    def fields(self) -> dict[str, int]:
        flags = {f"{kind}_{node}": 1 for kind in ("sent", "chosen") for node in range(self.num_nodes)}
        return {**super().fields(), "heard": COLLISION, "heard_before": COLLISION, **flags}

    def action_names(self) -> list[str]:
        return ["step"]

    def feature_names(self) -> list[str]:
        return [f"{name}_{node}" for node in range(self.num_nodes) for name in _NODE_FEATURES]
