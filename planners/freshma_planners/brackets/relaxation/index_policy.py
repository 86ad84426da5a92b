"""Whittle's index policy: poll the node with the highest index, the price at which it would just be polled.

The indices are interpolated from tables over log(1 + wait). A node that is known to be stale gets the index of its
expected age, which is a heuristic.
"""

import math
from typing import Any

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.problem import Problem
from freshma_planners.brackets.relaxation.node import THRESHOLDS, Node
from freshma_planners.policies.policy import Inputs, Policy

# The tables have this many entries for each unit of log(1 + count).
_RESOLUTION = 32
_LOG_AGES = np.log1p(np.arange(2048))


@jit()
def _highest_index(
    tables: np.ndarray,
    kinds: np.ndarray,
    busy: np.ndarray,
    features: np.ndarray,
    scale: float,
    are_waits: bool,
    stale_ages: np.ndarray,
    actions: np.ndarray,
) -> None:
    """`stale_ages` is empty, or has the expected age of each node that is known to be stale, and else 0."""
    for copy in range(len(features)):
        if busy[copy]:
            continue
        best, oldest = -np.inf, -np.inf
        for node in range(len(kinds)):
            is_stale, count = len(stale_ages) > 0 and stale_ages[copy, node] > 0, features[copy, node] / scale
            if is_stale:
                log_count = math.log1p(stale_ages[copy, node])
            elif are_waits:
                # A wait is shown as a capped logarithm. At the cap it gets the last index, or it might never be polled.
                log_count = 1e3 if features[copy, node] > 1 - 2e-6 else count
            else:
                age = max(int(count + 0.5), 0)
                log_count = _LOG_AGES[age] if age < len(_LOG_AGES) else math.log1p(age)
            position = min(max(log_count * _RESOLUTION, 0.0), tables.shape[2] - 1.001)
            below, row, kind = int(position), np.int64(is_stale), kinds[node]
            low, high = tables[row, kind, below], tables[row, kind, below + 1]
            index = low + (position - below) * (high - low)
            if index > best or (index == best and log_count > oldest):
                best, oldest, actions[copy] = index, log_count, node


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

    takes_masks = False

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

    def act(self, inputs: Inputs, memory: None) -> tuple[np.ndarray, None]:
        observations = inputs.observations
        busy, actions = observations[:, self._busy], np.zeros(len(observations), np.int64)
        stale_ages = np.zeros((0, 0))
        if self._view is not None:
            free, stale_ages = busy == 0, np.zeros((len(busy), len(self._kinds)))
            counts = np.rint(np.expm1(observations[free, self._counts.start : -1] / self._scale))
            states = np.pad(counts, ((0, 0), (self._view.hidden_end, 0)))
            stale_ages[free] = self._view.expected_ages(states) * (self._view.stale_times(states) > 0)
        seen = (busy > 0, np.array(observations[:, self._counts]), float(self._scale), self.problem.as_receiver)
        _highest_index(self._tables, self._kinds, *seen, stale_ages, actions)
        return actions, None
