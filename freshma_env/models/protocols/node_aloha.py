"""Aloha in which the nodes choose. Their choices are put into the state's last fields before each step."""

import dataclasses
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.draws import Chance
from freshma_env.modeling.features import linear_scale
from freshma_env.modeling.parameters import choice
from freshma_env.models.protocols.node_slot import (
    AGES,
    BUSY,
    ERASED,
    NOTHING_ENDED,
    SENDER,
    add_age_cost,
    grow_older,
    use_channel,
)
from freshma_env.models.protocols.per_node import PerNode
from freshma_env.models.protocols.resolvers import COLLISION, NO_RESERVATION_SLOT, SUCCESS

# The fields from `p.first_own` on. Each node's `sent` flag starts at SENT, and their choices follow.
FEEDBACK, FEEDBACK_BEFORE, LAST_ERASED, TURN, SENT = range(5)
_LOCAL = ("age", "waiting", "free", "busy", "sent", "success", "collision", "collision_before")
_NUMBERED = ("number", "time", "turns_to_go", "own_turn")


@compiled
def _reservation_slot(state: np.ndarray, p: Constants) -> int:
    own = state[p.first_own :]
    signals = last = 0
    for node in range(p.num_nodes):
        own[SENT + node] = own[SENT + p.num_nodes + node] * (state[AGES + node] > 0)
        signals += own[SENT + node]
        last = max(last, node * own[SENT + node])
    own[FEEDBACK_BEFORE], own[FEEDBACK] = own[FEEDBACK], min(signals, COLLISION)
    own[TURN] = (own[TURN] + p.numbered) % p.num_nodes
    state[SENDER] = last * (signals == 1)
    return min(signals, COLLISION)


@compiled
def send_signals(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    add_age_cost(state, p, tally)
    delivery = use_channel(
        state, _reservation_slot(state, p) if state[BUSY] == 0 else NO_RESERVATION_SLOT, p, chance, False
    )
    if delivery != NOTHING_ENDED:
        state[p.first_own + LAST_ERASED] = delivery == ERASED


@compiled
def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    own, width = state[p.first_own :], len(out) // p.num_nodes
    for node in range(p.num_nodes):
        seen = out[node * width :]
        seen[0] = state[AGES + node] * p.age_scale
        seen[1] = state[AGES + node] > 0
        seen[2] = state[BUSY] == 0
        seen[3] = state[BUSY] * p.busy_scale
        seen[4] = own[SENT + node]
        seen[5] = own[FEEDBACK] == SUCCESS
        seen[6] = own[FEEDBACK] == COLLISION
        seen[7] = own[FEEDBACK_BEFORE] == COLLISION
        if p.numbered:
            seen[8] = node * p.number_scale
            seen[9] = own[TURN] * p.number_scale
            seen[10] = (node - own[TURN]) % p.num_nodes * p.number_scale
            seen[11] = node == own[TURN]
        if p.lossy:
            seen[width - 1] = own[LAST_ERASED]


@dataclasses.dataclass(frozen=True, kw_only=True)
class NodeAloha(PerNode):
    observation: str = choice(("local", "numbered"), "numbered: a node also knows its number and the time")

    stages = (send_signals, grow_older)
    observe = observe

    @property
    def numbered(self) -> bool:
        return self.observation == "numbered"

    @property
    def node_features(self) -> tuple[str, ...]:
        return _LOCAL + _NUMBERED * self.numbered + ("erased",) * self.lossy

    def fields(self) -> dict[str, int]:
        return {
            **super().fields(),
            "heard": COLLISION,
            "heard_before": COLLISION,
            "erased": int(self.lossy),
            "time": (self.num_nodes - 1) * self.numbered,
            **{f"{kind}_{node}": 1 for kind in ("sent", "chosen") for node in range(self.num_nodes)},
        }

    def constants(self) -> dict[str, Any]:
        own = {"numbered": self.numbered, "number_scale": linear_scale(self.num_nodes - 1)}
        return {**super().constants(), **own, "first_own": len(super().fields())}

    def action_names(self) -> list[str]:
        return ["step"]

    def feature_names(self) -> list[str]:
        return [f"{name}_{node}" for node in range(self.num_nodes) for name in self.node_features]
