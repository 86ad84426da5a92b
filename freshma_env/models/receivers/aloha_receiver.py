"""Aloha as its receiver sees it: the feedback, the running transmission, and whether the last one arrived."""

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.model import Rule
from freshma_env.models.protocols.node_slot import BUSY, ERASED, NOTHING_ENDED
from freshma_env.models.receivers.receiver import (
    AFTER_MEMORY,
    ESTIMATE,
    ESTIMATE_UNITS,
    MEMORY,
    MEMORY_FEATURES,
    ReceiverView,
    observe_memory,
    remember,
)


@compiled
def update_memory(state: np.ndarray, signal: tuple[int, int], p: Constants) -> None:
    feedback, delivery = signal
    remember(state, feedback, p.update_rate, p.num_nodes)
    if p.lossy and delivery != NOTHING_ENDED:
        state[p.hidden_end] = delivery == ERASED
        # The node whose packet was erased contends again.
        state[ESTIMATE] = min(state[ESTIMATE] + (delivery == ERASED) * ESTIMATE_UNITS, p.num_nodes * ESTIMATE_UNITS)


@compiled
def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    observe_memory(state, p, out)
    out[AFTER_MEMORY] = state[MEMORY + BUSY] * p.busy_scale
    if p.lossy:
        out[AFTER_MEMORY + 1] = state[p.hidden_end]


class AlohaReceiver(ReceiverView):
    update_memory = update_memory
    observe = observe

    def own_fields(self) -> dict[str, int]:
        return {"erased": 1} if self.hidden.lossy else {}

    def feature_names(self) -> list[str]:
        return [*MEMORY_FEATURES, "busy", *self.own_fields()]

    def rules(self) -> dict[str, Rule]:
        def pseudo_bayes(states: np.ndarray) -> np.ndarray:
            return self.hidden.encode(1, np.rint(states[:, ESTIMATE] / ESTIMATE_UNITS).astype(np.int64))

        return {"pseudo-bayes": pseudo_bayes, "fixed-probability": self.hidden.fixed_rule(1, self.num_nodes)}

    def rule_variants(self) -> dict[str, Rule]:
        return self.hidden.fixed_variants()
