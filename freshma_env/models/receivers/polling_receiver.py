"""Polling as its receiver sees it: for each node, what the polls and deliveries so far say of its age.

`wait_i` counts the slots since node i was last known to be fresh. Where packets can be lost, `stale_i` counts
those since a poll first found it stale, and is 0 if none has since. The two determine the age's distribution.
"""

import functools
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.features import log_count, log_scale
from freshma_env.modeling.model import Rule
from freshma_env.models.protocols.indices import index_rules
from freshma_env.models.protocols.node_slot import BUSY, DELIVERED, ERASED, NOTHING_ENDED, SENDER, is_sending
from freshma_env.models.protocols.resolvers import IDLE, SUCCESS
from freshma_env.models.receivers.receiver import HISTORY, MEMORY, ReceiverView, remember


@compiled
def update_memory(state: np.ndarray, signal: tuple[int, int], p: Constants) -> None:
    feedback, delivery = signal
    remember(state, feedback, p.update_rate, p.num_nodes)
    node, waits, stale = state[MEMORY + SENDER], p.hidden_end, p.hidden_end + p.num_nodes
    fresh = (feedback == IDLE) | (delivery == DELIVERED)
    if p.lossy:
        for other in range(p.num_nodes):
            found = (state[stale + other] > 0) | ((feedback == SUCCESS) & (other == node))
            state[stale + other] = min(state[stale + other] + found, p.longest_wait)
        state[stale + node] *= not fresh
        if delivery != NOTHING_ENDED:
            state[stale + p.num_nodes] = delivery == ERASED
    else:
        # Without losses, a packet that is being sent is sure to arrive.
        fresh |= is_sending(state[MEMORY:], p)
    state[waits + node] *= not fresh
    for other in range(p.num_nodes):
        state[waits + other] = min(state[waits + other] + 1, p.longest_wait)


@compiled
def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    for lag in range(HISTORY):
        out[lag] = state[lag] == SUCCESS
    out[HISTORY] = state[MEMORY + BUSY] * p.busy_scale
    counts = p.num_nodes * (1 + p.lossy)
    for place in range(counts):
        out[HISTORY + 1 + place] = log_count(state[p.hidden_end + place]) * p.wait_scale
    if p.lossy:
        out[HISTORY + 1 + counts] = state[p.hidden_end + counts]


class PollingReceiver(ReceiverView):
    update_memory = update_memory
    observe = observe

    @property
    def longest_wait(self) -> int:
        """Ten rounds in which every node sends. Losses and unequal costs can keep a node waiting for longer."""
        rounds = 10 * self.num_nodes * (self.packet_size + 1)
        return max(rounds, self.max_age) if self.hidden.lossy or self.hidden.weighted else rounds

    def own_fields(self) -> dict[str, int]:
        kinds = ("wait", "stale") if self.hidden.lossy else ("wait",)
        counts = dict.fromkeys(
            (f"{kind}_{node}" for kind in kinds for node in range(self.num_nodes)), self.longest_wait
        )
        return {**counts, "erased": 1} if self.hidden.lossy else counts

    def feature_names(self) -> list[str]:
        return [*(f"success_{lag}" for lag in range(HISTORY)), "busy", *self.own_fields()]

    def constants(self) -> dict[str, Any]:
        waits = {"longest_wait": self.longest_wait, "wait_scale": log_scale(self.longest_wait)}
        return {**super().constants(), **waits}

    def waits(self, states: np.ndarray) -> np.ndarray:
        return states[:, self.hidden_end : self.hidden_end + self.num_nodes]

    def stale_times(self, states: np.ndarray) -> np.ndarray:
        first = self.hidden_end + self.num_nodes
        return states[:, first : first + self.num_nodes] if self.hidden.lossy else np.zeros_like(self.waits(states))

    def state_faults(self, states: np.ndarray) -> dict[str, np.ndarray]:
        too_long = (self.stale_times(states) - self.waits(states)).max(axis=1) > 0
        return {**super().state_faults(states), "a node's stale time must be at most its wait": too_long}

    def expected_ages(self, states: np.ndarray) -> np.ndarray:
        """Each node's mean age given what the receiver knows, with no cap."""
        if self.updates == "always":
            return self.waits(states)
        rates, stale = self.hidden.node_rates, self.stale_times(states)
        unseen = np.maximum(self.waits(states) - stale, stale > 0)
        updated = -np.expm1(-rates * unseen)
        mean = np.maximum(unseen - updated / np.expm1(rates), 0)
        return stale + np.divide(mean, updated, out=mean, where=stale > 0)

    def _longest_wait_rule(self, exponent: float) -> Rule:
        model = self.hidden
        urgency = (model.node_rates * model.node_weights * model.delivery_probabilities) ** exponent
        return functools.partial(self._most_overdue, urgency)

    def _most_overdue(self, urgency: np.ndarray, states: np.ndarray) -> np.ndarray:
        return (self.waits(states) * urgency).argmax(axis=1)

    def rules(self) -> dict[str, Rule]:
        return {
            "round-robin": lambda states: (states[:, MEMORY + SENDER] + 1) % self.num_nodes,
            # Polls in proportion to the square root of the rate minimise the mean wait at light load.
            "longest-wait": self._longest_wait_rule(0.5),
            **index_rules(self.hidden, self.expected_ages),
        }

    def rule_variants(self) -> dict[str, Rule]:
        exponents = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.75)
        return {f"longest-wait:{exponent}": self._longest_wait_rule(exponent) for exponent in exponents}
