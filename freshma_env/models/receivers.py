"""XD, polling and Aloha as the receiver sees them.

Each model here runs its parent's stages on `state[MEMORY:]` and keeps what the receiver has heard in the
fields before. Observations and rules read only that memory and what the receiver is told: who has
reserved, and how long the sender will take.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import compiled
from freshma_env.modeling.features import log_count, log_scale
from freshma_env.modeling.model import Rule
from freshma_env.models import aloha, per_node, polling, xd
from freshma_env.models.per_node import AGES, BUSY, SENDER
from freshma_env.models.resolvers import COLLISION, IDLE, NO_RESERVATION_SLOT, SUCCESS

# The last feedbacks, newest first; the slots since the newest; and a guess at the contenders, in thousandths.
HISTORY = 4
SILENCE, ESTIMATE, MEMORY = range(HISTORY, HISTORY + 3)
_LONGEST_SILENCE = 1000
_ESTIMATE_UNITS = 1000
_MEMORY_FEATURES = 2 * HISTORY + 2
_MEMORY_NAMES = [
    *(f"{heard}_{back}" for back in range(HISTORY) for heard in ("success", "collision")),
    "silence",
    "estimate",
]


@compiled
def remember(state: np.ndarray, heard: int, arrival_rate: float, num_nodes: int) -> None:
    """Record the slot, and update the estimate by Rivest's pseudo-Bayesian rule."""
    estimate = state[ESTIMATE] / _ESTIMATE_UNITS
    if heard == NO_RESERVATION_SLOT:
        state[SILENCE] = min(state[SILENCE] + 1, _LONGEST_SILENCE)
    else:
        for back in range(HISTORY - 1, 0, -1):
            state[back] = state[back - 1]
        state[0], state[SILENCE] = heard, 0
        estimate = max(estimate + 1 / (math.e - 2), 2.0) if heard == COLLISION else max(estimate - 1, 0.0)
    estimate += arrival_rate * max(1 - estimate / num_nodes, 0.0)
    state[ESTIMATE] = round(min(estimate, num_nodes) * _ESTIMATE_UNITS)


@compiled
def _observe_memory(state: np.ndarray, p: Any, out: np.ndarray) -> None:
    for back in range(HISTORY):
        out[2 * back] = state[back] == SUCCESS
        out[2 * back + 1] = state[back] == COLLISION
    out[2 * HISTORY] = log_count(state[SILENCE]) * p.silence_scale
    out[2 * HISTORY + 1] = math.log1p(state[ESTIMATE] / _ESTIMATE_UNITS) * p.estimate_scale


def _memory_fields(num_nodes: int) -> dict[str, int]:
    heard = {f"heard_{back}": COLLISION for back in range(HISTORY)}
    return {**heard, "silence": _LONGEST_SILENCE, "estimate": num_nodes * _ESTIMATE_UNITS}


def _memory_scales(num_nodes: int) -> dict[str, Any]:
    return {"silence_scale": log_scale(_LONGEST_SILENCE), "estimate_scale": log_scale(num_nodes)}


@compiled
def _xd_allowed(state: np.ndarray, action: int, p: Any) -> bool:
    return xd.allowed(state[MEMORY:], action, p)


@compiled
def _xd_slot(state: np.ndarray, action: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    remember(state, xd.serve_and_listen(state[MEMORY:], action, p, chance, tally), p.arrival_rate, p.num_nodes)
    xd.promote(state[MEMORY:], p, chance, tally)
    xd.arrive(state[MEMORY:], p, chance, tally)


@compiled
def _xd_observe(state: np.ndarray, p: Any, out: np.ndarray) -> None:
    _observe_memory(state, p, out)
    known, place = state[MEMORY:], _MEMORY_FEATURES
    out[place] = log_count(known[xd.RESERVED]) * p.node_scale
    out[place + 1] = log_count(known[xd.SENDING]) * p.packet_scale
    out[place + 2] = known[xd.SENT] * p.unit_scale
    out[place + 3] = known[xd.SENDING] > 0
    out[place + 4] = known[xd.INTERVAL] * p.interval_scale
    out[place + 5] = known[xd.ELAPSED] * p.interval_scale


@dataclasses.dataclass(frozen=True, kw_only=True)
class XDReceiver(xd.XD):
    stages = (_xd_slot,)  # type: ignore[assignment]
    allowed = _xd_allowed
    observe = _xd_observe

    def fields(self) -> dict[str, int]:
        return {**_memory_fields(self.num_nodes), **super().fields()}

    def feature_names(self) -> list[str]:
        return [*_MEMORY_NAMES, "reserved", "sending", "sent", "any_sending", "interval", "elapsed"]

    def constants(self) -> dict[str, Any]:
        return {**super().constants(), **_memory_scales(self.num_nodes)}

    def rules(self) -> dict[str, Rule]:
        def transmit_first(states: np.ndarray) -> np.ndarray:
            return (states[:, MEMORY + xd.SENDING] == 0).astype(np.int64)

        def listen_first(states: np.ndarray) -> np.ndarray:
            """Reserve too after a recent collision, or once over a packet is due since the last look."""
            collided = (states[:, :2] == COLLISION).any(axis=1)
            return transmit_first(states) | collided | (states[:, SILENCE] * self.arrival_rate >= 1.2)

        return {"transmit-first": transmit_first, "listen-first": listen_first}

    def rule_variants(self) -> dict[str, Rule]:
        return {}


@compiled
def _aloha_allowed(state: np.ndarray, action: int, p: Any) -> bool:
    return per_node.allowed(state[MEMORY:], action, p)


@compiled
def _aloha_slot(state: np.ndarray, action: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    remember(state, aloha.contend_and_listen(state[MEMORY:], action, p, chance, tally), p.arrival_rate, p.num_nodes)
    per_node.grow_older(state[MEMORY:], p, chance, tally)


@compiled
def _aloha_observe(state: np.ndarray, p: Any, out: np.ndarray) -> None:
    _observe_memory(state, p, out)
    out[_MEMORY_FEATURES] = state[MEMORY + BUSY] * p.busy_scale


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlohaReceiver(aloha.Aloha):
    stages = (_aloha_slot,)  # type: ignore[assignment]
    allowed = _aloha_allowed
    observe = _aloha_observe

    def fields(self) -> dict[str, int]:
        return {**_memory_fields(self.num_nodes), **super().fields()}

    def feature_names(self) -> list[str]:
        return [*_MEMORY_NAMES, "busy"]

    def constants(self) -> dict[str, Any]:
        return {**super().constants(), **_memory_scales(self.num_nodes)}

    def rules(self) -> dict[str, Rule]:
        def pseudo_bayes(states: np.ndarray) -> np.ndarray:
            return self.encode(1, np.rint(states[:, ESTIMATE] / _ESTIMATE_UNITS).astype(np.int64))

        return {"pseudo-bayes": pseudo_bayes}

    def rule_variants(self) -> dict[str, Rule]:
        return {}


@compiled
def _polling_allowed(state: np.ndarray, action: int, p: Any) -> bool:
    return per_node.allowed(state[MEMORY:], action, p)


@compiled
def _polling_slot(state: np.ndarray, node: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    known, waits = state[MEMORY:], state[MEMORY + AGES + p.num_nodes :]
    polled = known[BUSY] == 0
    polling.poll(known, node, p, chance, tally)
    remember(
        state, (SUCCESS if known[BUSY] > 0 else IDLE) if polled else NO_RESERVATION_SLOT, p.arrival_rate, p.num_nodes
    )
    # A sender can have nothing new before its transmission ends, so its wait starts then.
    waits[known[SENDER]] = 0
    for other in range(p.num_nodes):
        waits[other] = min(waits[other] + 1, p.longest_wait)
    per_node.grow_older(known, p, chance, tally)


@compiled
def _polling_observe(state: np.ndarray, p: Any, out: np.ndarray) -> None:
    for back in range(HISTORY):
        out[back] = state[back] == SUCCESS
    out[HISTORY] = state[MEMORY + BUSY] * p.busy_scale
    for node in range(p.num_nodes):
        out[HISTORY + 1 + node] = log_count(state[MEMORY + AGES + p.num_nodes + node]) * p.wait_scale


@dataclasses.dataclass(frozen=True, kw_only=True)
class PollingReceiver(polling.Polling):
    stages = (_polling_slot,)  # type: ignore[assignment]
    allowed = _polling_allowed
    observe = _polling_observe

    @property
    def longest_wait(self) -> int:
        """Ten rounds in which every node sends."""
        return 10 * self.num_nodes * (self.packet_size + 1)

    def _waits(self) -> dict[str, int]:
        return {f"wait_{node}": self.longest_wait for node in range(self.num_nodes)}

    def fields(self) -> dict[str, int]:
        return {**_memory_fields(self.num_nodes), **super().fields(), **self._waits()}

    def feature_names(self) -> list[str]:
        return [*(f"success_{back}" for back in range(HISTORY)), "busy", *self._waits()]

    def constants(self) -> dict[str, Any]:
        waits = {"longest_wait": self.longest_wait, "wait_scale": log_scale(self.longest_wait)}
        return {**super().constants(), **waits}

    def rules(self) -> dict[str, Rule]:
        def longest_wait(states: np.ndarray) -> np.ndarray:
            # Polls in proportion to the square root of the rate minimise the mean wait at light load.
            return (states[:, -self.num_nodes :] * np.sqrt(self.node_rates)).argmax(axis=1)

        return {
            "round-robin": lambda states: (states[:, MEMORY + SENDER] + 1) % self.num_nodes,
            "longest-wait": longest_wait,
        }

    def rule_variants(self) -> dict[str, Rule]:
        return {}
