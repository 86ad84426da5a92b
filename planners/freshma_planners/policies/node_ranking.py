"""An index policy for a `Scheduling` that remembers: each node's belief, and a price for each budget.

The prices follow the dual subgradient method: after each slot, a price moves by its step size times the slot's
expected usage less its aim, and never below 0. Over any T slots the mean usage is then at most the aim, plus the rise
of the price divided by T steps. So the policy keeps to the aim in the long run unless the price grows without end.
"""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS, compiled
from freshma_env.errors import FreshmaError
from freshma_env.kernel.belief_arms import BeliefArm, belief_arms_of
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.models.networks.scheduling_indices import belief_priorities
from freshma_env.problem import Problem
from freshma_planners.policies.node_beliefs import Filters, filters_of, next_belief, start_belief
from freshma_planners.policies.node_features import (
    FeatureIndex,
    allowing_overflow,
    bits_of,
    index_features,
    is_flagged,
    place_of,
    unknown_features,
)
from freshma_planners.policies.policy import Inputs, Policy


class Ranking(NamedTuple):
    """How to rank some equal nodes. Only a node with a positive priority, or a finite one for a rule, is served.

    Attributes:
        arm: Their MDP over beliefs.
        nodes: Their numbers.
        priorities: Shape (beliefs,): at the `reference` prices.
        budgets: The numbers of the budgets that they use.
        slopes: Shape (beliefs, budgets): how a priority rises with each of those prices.
        usage: Shape (rows, budgets): what one of them adds to each.
    """

    arm: BeliefArm
    nodes: list[int]
    priorities: np.ndarray
    budgets: np.ndarray
    slopes: np.ndarray
    usage: np.ndarray


class Pricing(NamedTuple):
    """Each array has an entry for each budget."""

    reference: np.ndarray
    first: np.ndarray
    """The prices at the start of an episode."""
    aims: np.ndarray
    highest_aims: np.ndarray
    """Tuning keeps the aims at or under these."""
    step_sizes: np.ndarray


_NO_PRICING = Pricing(*np.zeros((5, 0)))


class _Nodes(NamedTuple):
    """The first five have an entry for each node. A node's point plus its offset is its row in the other tables."""

    point_ranges: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    belief_columns: np.ndarray
    budgets: np.ndarray
    priorities: np.ndarray
    slopes: np.ndarray
    usage: np.ndarray
    least_priority: float
    channels: int


_FINE, _BAD_MEMORY = -1, -2


# A copy's memory has the prices, each node's point, whether each is served in this slot, and then the beliefs.
@compiled
def _is_valid(nodes: _Nodes, memory: np.ndarray, first_point: int) -> bool:
    count = len(nodes.starts)
    for node in range(count):
        point, served = memory[first_point + node], memory[first_point + count + node]
        if not (nodes.point_ranges[node, 0] <= point < nodes.point_ranges[node, 1] and 0 <= served <= 1):
            return False
    return True


@compiled
def _track(
    index: FeatureIndex,
    filters: Filters,
    nodes: _Nodes,
    shown: tuple[np.ndarray, np.ndarray],
    is_starting: bool,
    memories: tuple[np.ndarray, np.ndarray],
    first_point: int,
) -> int:
    """Update the beliefs at a slot's first step. Returns a node whose features are unknown, if any."""
    (feature_bits, mask), (old, new), count = shown, memories, len(nodes.starts)
    for node in range(count):
        place = place_of(index, feature_bits, node)
        if place < 0:
            return node
        is_picked = nodes.channels > 1 and is_flagged(index, feature_bits, node)
        group, own = filters.group_at[place, np.int64(mask[node] or is_picked)], first_point + node
        first, end = nodes.belief_columns[node], nodes.belief_columns[node + 1]
        if is_starting:
            new[own] = start_belief(filters, nodes.starts[node], group, new[first:end])
        else:
            new[own] = next_belief(filters, int(old[own]), int(old[own + count]), group, old[first:end], new[first:end])
        new[own + count] = is_picked
    return _FINE


@compiled
def _highest(filters: Filters, nodes: _Nodes, reference: np.ndarray, mask: np.ndarray, memory: np.ndarray) -> int:
    first_point, count = len(reference), len(nodes.starts)
    best, action = nodes.least_priority, count
    for node in range(count):
        point = int(memory[first_point + node])
        row = point + nodes.offsets[node]
        priority = nodes.priorities[row]
        for own in range(nodes.budgets.shape[1]):
            budget = nodes.budgets[node, own]
            priority += (memory[budget] - reference[budget]) * nodes.slopes[row, own]
        if priority > best and filters.can_serve[point] and mask[node] and not memory[first_point + count + node]:
            best, action = priority, node
    return action


@compiled
def _move_prices(nodes: _Nodes, pricing: Pricing, memory: np.ndarray) -> None:
    first_point, count = len(pricing.aims), len(nodes.starts)
    for node in range(count):
        row = 2 * (int(memory[first_point + node]) + nodes.offsets[node]) + int(memory[first_point + count + node])
        for own in range(nodes.budgets.shape[1]):
            budget = nodes.budgets[node, own]
            memory[budget] += pricing.step_sizes[budget] * nodes.usage[row, own]
    for budget in range(len(pricing.aims)):
        memory[budget] = max(memory[budget] - pricing.step_sizes[budget] * pricing.aims[budget], 0.0)


@jit(**OPTIONS)
def _act(
    index: FeatureIndex,
    filters: Filters,
    nodes: _Nodes,
    pricing: Pricing,
    feature_bits: np.ndarray,
    masks: np.ndarray,
    steps: np.ndarray,
    starting: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    actions: np.ndarray,
) -> int:
    """`new` starts as a copy of `old`. Returns a node whose features are unknown, or else a code."""
    first_point, count = len(pricing.aims), len(nodes.starts)
    for row in range(len(actions)):
        if not starting[row] and not _is_valid(nodes, old[row], first_point):
            return _BAD_MEMORY
        for budget in range(len(pricing.first) if starting[row] else 0):
            new[row, budget] = pricing.first[budget]
        if starting[row] or steps[row] == 0:
            shown, memories = (feature_bits[row], masks[row]), (old[row], new[row])
            node = _track(index, filters, nodes, shown, starting[row], memories, first_point)
            if node >= 0:
                return node
        actions[row] = _highest(filters, nodes, pricing.reference, masks[row], new[row])
        if actions[row] < count:
            new[row, first_point + count + actions[row]] = 1.0
        if first_point and steps[row] == nodes.channels - 1:
            _move_prices(nodes, pricing, new[row])
    return _FINE


def start_numbers(problem: Problem) -> list[int]:
    """For each node of a `Scheduling`, the state of its arm that it starts in."""
    assert isinstance(problem.model, Scheduling)
    return list(problem.model.arm_states(problem.start_state[None])[0].tolist())


def node_beliefs(problem: Problem) -> list[BeliefArm]:
    """For each node of a `Scheduling`, the MDP over what the problem's observation tells of it."""
    assert isinstance(problem.model, Scheduling)
    return belief_arms_of(tuple(problem.model.arms), tuple(start_numbers(problem)))


def _distinct_arms(rankings: Sequence[Ranking]) -> list[BeliefArm]:
    return list(dict.fromkeys(ranking.arm for ranking in rankings))


def _stacked(tables: Sequence[np.ndarray], width: int) -> np.ndarray:
    return np.concatenate([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables])


def _nodes_of(problem: Problem, rankings: Sequence[Ranking], least_priority: float, num_budgets: int) -> _Nodes:
    model, arms = problem.model, _distinct_arms(rankings)
    assert isinstance(model, Scheduling)
    first_points = dict(zip(arms, np.cumsum([0, *(arm.num_states for arm in arms[:-1])]), strict=True))
    count, width, first_row = model.num_nodes, max(len(ranking.budgets) for ranking in rankings), 0
    point_ranges, budgets = np.zeros((count, 2), np.int64), np.zeros((count, width), np.int64)
    offsets, belief_sizes = np.zeros((2, count), np.int64)
    for ranking in rankings:
        listed, nodes, first = ranking.arm, ranking.nodes, first_points[ranking.arm]
        point_ranges[nodes], offsets[nodes] = (first, first + listed.num_states), first_row - first
        budgets[nodes, : len(ranking.budgets)] = ranking.budgets
        belief_sizes[nodes] = np.bincount(listed.arm.observations.group_of).max() if listed.arm.hides_state else 0
        first_row += listed.num_states
    return _Nodes(
        point_ranges=point_ranges,
        starts=point_ranges[:, 0] + start_numbers(problem),
        offsets=offsets,
        belief_columns=num_budgets + 2 * count + np.append(0, np.cumsum(belief_sizes)),
        budgets=budgets,
        priorities=np.concatenate([ranking.priorities for ranking in rankings]),
        slopes=_stacked([ranking.slopes for ranking in rankings], width),
        usage=_stacked([ranking.usage for ranking in rankings], width),
        least_priority=least_priority,
        channels=model.channels,
    )


class RankingPolicy(Policy):
    """It remembers: call `predict` in every step, and pass back the state that it returned."""

    def __init__(
        self, problem: Problem, rankings: Sequence[Ranking], least_priority: float, pricing: Pricing = _NO_PRICING
    ) -> None:
        super().__init__(problem.observed_as("features"))
        assert isinstance(problem.model, Scheduling)
        self._index, places = index_features(problem.model)
        self._filters, self.pricing = filters_of(_distinct_arms(rankings), places), pricing
        self._nodes = _nodes_of(problem, rankings, least_priority, len(pricing.aims))
        self.memory_size = int(self._nodes.belief_columns[-1])

    def with_pricing(self, **changes: np.ndarray) -> Self:
        changed = copy.copy(self)
        changed.pricing = self.pricing._replace(**changes)
        return changed

    def prices_in(self, memory: np.ndarray) -> np.ndarray:
        """Shape (copies, budgets)."""
        return memory[:, : len(self.pricing.aims)]

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, np.ndarray]:
        features, nodes = inputs.observations, self._nodes
        copies = len(features)
        old = np.zeros((copies, self.memory_size)) if memory is None else np.ascontiguousarray(memory, float)
        masks = np.ones((copies, len(nodes.starts)), bool) if inputs.masks is None else inputs.masks
        steps = np.rint(features[:, -1] * (nodes.channels - 1)).astype(np.int64)
        shown = bits_of(features), np.ascontiguousarray(masks, bool), steps, inputs.episode_starts | (memory is None)
        new, actions = old.copy(), np.empty(copies, np.int64)
        outcome = _BAD_MEMORY
        if old.shape == (copies, self.memory_size):
            with allowing_overflow():
                outcome = _act(self._index, self._filters, nodes, self.pricing, *shown, old, new, actions)
        if outcome == _BAD_MEMORY:
            raise FreshmaError("state must be None, or what this policy's predict last returned for the same copies.")
        if outcome != _FINE:
            raise unknown_features(outcome)
        return actions, new


def ranks_by_beliefs(problem: Problem, name: str) -> bool:
    """Whether the rule of this name has a memory, and so is no function of the state."""
    model = problem.model
    if not isinstance(model, Scheduling) or problem.observation != "features":
        return False
    return model.has_hidden_nodes() and model.ranks_nodes(name)


def rule_with_memory(problem: Problem, name: str) -> Policy | None:
    """The rule of this name, if it ranks hidden nodes by their beliefs."""
    if not ranks_by_beliefs(problem, name):
        return None
    return RankingPolicy(problem, _rule_rankings(tuple(node_beliefs(problem)), name), -np.inf)


@functools.lru_cache(maxsize=3)
def _rule_rankings(arms: tuple[BeliefArm, ...], name: str) -> list[Ranking]:
    nodes_of: dict[BeliefArm, list[int]] = {}
    for node, arm in enumerate(arms):
        nodes_of.setdefault(arm, []).append(node)
    return [
        Ranking(
            arm, nodes, priorities, np.zeros(0, np.int64), np.zeros((arm.num_states, 0)), np.zeros((arm.num_rows, 0))
        )
        for (arm, nodes), priorities in zip(nodes_of.items(), belief_priorities(name, list(nodes_of)), strict=True)
    ]
