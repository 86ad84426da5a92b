"""Whittle's index policy: poll the node with the highest index, the price at which it would just be polled.

The indices are interpolated from tables over log(1 + wait). A node that is known to be stale gets the index of its
expected age, which is a heuristic.
"""

from typing import Any

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.problem import Problem
from freshma_planners.brackets.predicting import Policy
from freshma_planners.brackets.relaxation.node import THRESHOLDS, Node

# The tables have this many entries for each unit of log(1 + count).
_RESOLUTION = 32


@jit()
def _highest_index(
    tables: np.ndarray, kinds: np.ndarray, log_counts: np.ndarray, stale: np.ndarray, actions: np.ndarray
) -> None:
    for copy in range(len(log_counts)):
        best, oldest = -np.inf, -np.inf
        for node in range(len(kinds)):
            position = min(max(log_counts[copy, node] * _RESOLUTION, 0.0), tables.shape[2] - 1.001)
            table, below = tables[np.int64(stale[copy, node]), kinds[node]], int(position)
            index = table[below] + (position - below) * (table[below + 1] - table[below])
            if index > best or (index == best and log_counts[copy, node] > oldest):
                best, oldest, actions[copy] = index, log_counts[copy, node], node


def _tables_of(node: Node, counts: np.ndarray) -> np.ndarray:
    """The index at each count as a wait or an age, and as the expected age of a node that is known to be stale."""
    policies = node.threshold_policies
    thresholds = THRESHOLDS[: len(policies.prices)]
    # A price is the mean over the waits up to the next threshold.
    middles = (thresholds + np.append(thresholds[1:] - 1, thresholds[-1])) / 2
    # A node that is known to be fresh comes last, even where a poll of the others is worth less than nothing.
    waiting = np.interp(counts, [0, *middles], [min(policies.prices[0], 0.0) - 1, *np.maximum(policies.prices, 0)])
    # A stale node's index is the price at which one slot of delay costs as much as the node's average cost.
    delay_costs = np.interp(counts, thresholds, policies.delay_costs)
    return np.array([waiting, np.interp(delay_costs, policies.gains, np.maximum(policies.prices, 0))])


class IndexPolicy(Policy):
    """It has no memory: a receiver's observation holds each node's wait."""

    def __init__(self, problem: Problem, nodes: list[Node]) -> None:
        super().__init__(problem if problem.as_receiver else problem.observed_as("features"))
        kinds = {node: kind for kind, node in enumerate(dict.fromkeys(nodes))}
        longest = max(node.horizon for node in kinds)
        counts = np.expm1(np.arange(int(np.log1p(longest) * _RESOLUTION) + 3) / _RESOLUTION)
        self._tables = np.stack([_tables_of(node, counts).astype(np.float32) for node in kinds], axis=1)
        self._kinds = np.array([kinds[node] for node in nodes])

        model = self.problem.stepped_model
        names, constants = model.feature_names(), model.constants()
        first, step = (names.index("age_0"), 3) if not problem.as_receiver else (names.index("wait_0"), 1)
        self._busy, self._counts = names.index("busy"), slice(first, first + step * len(nodes), step)
        self._scale = constants["age_scale" if not problem.as_receiver else "wait_scale"]
        self._view: Any = model if "stale_0" in names and any(node.hidden for node in kinds) else None

    def _act(self, observations: np.ndarray, state: None, starting: np.ndarray) -> tuple[np.ndarray, None]:
        free, actions = np.flatnonzero(observations[:, self._busy] == 0), np.zeros(len(observations), np.int64)
        features = observations[free, self._counts]
        log_counts, stale = features / self._scale, np.zeros(features.shape, bool)
        if not self.problem.as_receiver:
            log_counts = np.log1p(np.rint(log_counts))
        else:
            # The observed wait is capped. A node at the cap gets the table's last index, or it might never be polled.
            log_counts[features > 1 - 2e-6] = 1e3
        if self._view is not None:
            counts = np.rint(np.expm1(observations[free, self._counts.start : -1] / self._scale))
            states = np.pad(counts, ((0, 0), (self._view.hidden_end, 0)))
            stale = self._view.stale_times(states) > 0
            log_counts[stale] = np.log1p(self._view.expected_ages(states)[stale])
        chosen = np.zeros(len(free), np.int64)
        _highest_index(self._tables, self._kinds, np.ascontiguousarray(log_counts), np.ascontiguousarray(stale), chosen)
        actions[free] = chosen
        return actions, None
