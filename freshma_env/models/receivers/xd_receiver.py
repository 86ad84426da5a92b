"""XD as its receiver sees it: the feedback, who has reserved, and how long the sender will take."""

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.features import log_count
from freshma_env.modeling.model import Rule
from freshma_env.models.protocols.resolvers import COLLISION
from freshma_env.models.protocols.xd_slot import ELAPSED, INTERVAL, RESERVED, SENDING, SENT
from freshma_env.models.receivers.receiver import (
    AFTER_MEMORY,
    MEMORY,
    MEMORY_FEATURES,
    SILENCE,
    ReceiverView,
    observe_memory,
    remember,
)


@compiled
def update_memory(state: np.ndarray, feedback: int, p: Constants) -> None:
    remember(state, feedback, p.arrival_rate, p.num_nodes)


@compiled
def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    observe_memory(state, p, out)
    known, place = state[MEMORY:], AFTER_MEMORY
    out[place] = log_count(known[RESERVED]) * p.node_scale
    out[place + 1] = log_count(known[SENDING]) * p.packet_scale
    out[place + 2] = known[SENT] * p.unit_scale
    out[place + 3] = known[SENDING] > 0
    out[place + 4] = known[INTERVAL] * p.interval_scale
    out[place + 5] = known[ELAPSED] * p.interval_scale


class XDReceiver(ReceiverView):
    update_memory = update_memory
    observe = observe

    def feature_names(self) -> list[str]:
        return [*MEMORY_FEATURES, "reserved", "sending", "sent", "any_sending", "interval", "elapsed"]

    def rules(self) -> dict[str, Rule]:
        def transmit_first(states: np.ndarray) -> np.ndarray:
            return (states[:, MEMORY + SENDING] == 0).astype(np.int64)

        def listen_first(states: np.ndarray) -> np.ndarray:
            """Also reserve after a recent collision, or once 1.2 arrivals are expected since the last feedback."""
            collided = (states[:, :2] == COLLISION).any(axis=1)
            return transmit_first(states) | collided | (states[:, SILENCE] * self.arrival_rate >= 1.2)

        return {"transmit-first": transmit_first, "listen-first": listen_first}
