"""Poll the node with the highest index: the price at which it would just be polled."""

from typing import Any

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.problem import Problem
from freshma_planners.brackets.predicting import Policy
from freshma_planners.brackets.relaxation.node import THRESHOLDS, Node

# The tables have this many entries for each unit of log(1 + count).
_RESOLUTION = 32


@jit()
def _highest(tables: np.ndarray, kinds: np.ndarray, logs: np.ndarray, stale: np.ndarray, actions: np.ndarray) -> None:
    for copy in range(len(logs)):
        best, oldest = -np.inf, -np.inf
        for node in range(len(kinds)):
            position = min(max(logs[copy, node] * _RESOLUTION, 0.0), tables.shape[2] - 1.001)
            table, below = tables[np.int64(stale[copy, node]), kinds[node]], int(position)
            index = table[below] + (position - below) * (table[below + 1] - table[below])
            if index > best or (index == best and logs[copy, node] > oldest):
                best, oldest, actions[copy] = index, logs[copy, node], node


def _tables_of(node: Node, counts: np.ndarray) -> np.ndarray:
    """The index at each count as a wait or an age, and as the expected age of a node that is known to be stale."""
    schedule = node.schedule
    thresholds = THRESHOLDS[: len(schedule.prices)]
    # A price is the mean over the waits up to the next threshold.
    middles = (thresholds + np.append(thresholds[1:] - 1, thresholds[-1])) / 2
    # A node that is known to be fresh comes last, even where a poll of the others is worth less than nothing.
    waiting = np.interp(counts, [0, *middles], [min(schedule.prices[0], 0.0) - 1, *np.maximum(schedule.prices, 0)])
    # A stale node is just worth polling at the price that makes a slot of delay cost as much as an average one.
    delay_costs = np.interp(counts, thresholds, schedule.delay_costs)
    return np.array([waiting, np.interp(delay_costs, schedule.gains, np.maximum(schedule.prices, 0))])


class IndexPolicy(Policy):
    """It has no memory: a receiver's observation holds each node's wait."""

    def __init__(self, problem: Problem, nodes: list[Node]) -> None:
        super().__init__(problem.observed_as("features") if problem.fully_observed else problem)
        kinds = {node: kind for kind, node in enumerate(dict.fromkeys(nodes))}
        longest = max(node.horizon for node in kinds)
        counts = np.expm1(np.arange(int(np.log1p(longest) * _RESOLUTION) + 3) / _RESOLUTION)
        self._tables = np.stack([_tables_of(node, counts).astype(np.float32) for node in kinds], axis=1)
        self._kinds = np.array([kinds[node] for node in nodes])

        model = self.problem.stepped_model
        names, constants = model.feature_names(), model.constants()
        first, step = (names.index("age_0"), 3) if problem.fully_observed else (names.index("wait_0"), 1)
        self._busy, self._counts = names.index("busy"), slice(first, first + step * len(nodes), step)
        self._scale = constants["age_scale" if problem.fully_observed else "wait_scale"]
        self._view: Any = model if "stale_0" in names and any(node.hidden for node in kinds) else None

    def _act(self, seen: np.ndarray, state: None, starting: np.ndarray) -> tuple[np.ndarray, None]:
        free, actions = np.flatnonzero(seen[:, self._busy] == 0), np.zeros(len(seen), np.int64)
        shown = seen[free, self._counts]
        logs, stale = shown / self._scale, np.zeros(shown.shape, bool)
        if self.problem.fully_observed:
            logs = np.log1p(np.rint(logs))
        else:
            # The observation stops counting, and a node whose turn comes later still would wait for ever.
            logs[shown > 1 - 2e-6] = 1e3
        if self._view is not None:
            counts = np.rint(np.expm1(seen[free, self._counts.start : -1] / self._scale))
            states = np.pad(counts, ((0, 0), (self._view.hidden_end, 0)))
            stale = self._view.stale_times(states) > 0
            logs[stale] = np.log1p(self._view.expected_ages(states)[stale])
        chosen = np.zeros(len(free), np.int64)
        _highest(self._tables, self._kinds, np.ascontiguousarray(logs), np.ascontiguousarray(stale), chosen)
        actions[free] = chosen
        return actions, None
