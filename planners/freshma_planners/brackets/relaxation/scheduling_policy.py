"""The relaxation's index policy for a `Scheduling`: serve the nodes that gain most from it, if they gain at all.

It reads only the observation. With hidden nodes or budgets it needs a memory, and is a `RankingPolicy`.
"""

from typing import Any

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.kernel.arms import SERVE, WAIT, Arm
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem
from freshma_planners.brackets.relaxation.pricing import UsageResponse, pricing_for, usage_response
from freshma_planners.brackets.relaxation.scheduling import BUDGETS, SERVED, Cohort, SchedulingRelaxation, discount_for
from freshma_planners.policies.node_features import (
    FeatureIndex,
    allowing_overflow,
    bits_of,
    index_features,
    is_flagged,
    place_of,
    unknown_features,
)
from freshma_planners.policies.node_ranking import Ranking, RankingPolicy
from freshma_planners.policies.policy import Inputs, Policy
from freshma_planners.solver.solver import Certificate

_LONG_RUN_SLOTS = 1e8


@jit(**OPTIONS)
def _serve_greatest_gain(
    index: FeatureIndex,
    gains: np.ndarray,
    has_flags: bool,
    feature_bits: np.ndarray,
    masks: np.ndarray,
    actions: np.ndarray,
) -> int:
    """Returns a node whose features are unknown, or else −1."""
    for copy in range(len(actions)):
        best, actions[copy], own_bits = 0.0, len(index.nodes), feature_bits[copy]
        for node in range(len(index.nodes)):
            place = place_of(index, own_bits, node)
            if place < 0:
                return node
            if gains[place] > best and masks[copy, node] and not (has_flags and is_flagged(index, own_bits, node)):
                best, actions[copy] = gains[place], node
    return -1


class SchedulingPolicy(Policy):
    """For nodes that show their whole state. It has no memory."""

    def __init__(self, problem: Problem, gains: dict[Arm, np.ndarray]) -> None:
        super().__init__(problem.observed_as("features"))
        assert isinstance(problem.model, Scheduling)
        index, places = index_features(problem.model)
        table = np.empty(len(index.keys))
        for arm, own in gains.items():
            table[places[arm]] = np.where(arm.can_serve, own, -np.inf)
        self._tables = (*index, table, problem.model.channels > 1)

    def act(self, inputs: Inputs, memory: None) -> tuple[np.ndarray, None]:
        nodes, keys, buckets, gains, has_flags = self._tables
        actions = np.empty(len(inputs.observations), np.int64)
        masks = np.ones((len(actions), len(nodes)), bool) if inputs.masks is None else inputs.masks
        shown = bits_of(inputs.observations), np.ascontiguousarray(masks, bool)
        with allowing_overflow():
            node = _serve_greatest_gain(FeatureIndex(nodes, keys, buckets), gains, has_flags, *shown, actions)
        if node >= 0:
            raise unknown_features(node)
        return actions, None


class ControlVariate:
    """A slot's cost plus the expected rise in the nodes' relative values.

    That rise has a long-run mean of 0, and it cancels most of the cost's noise. A hidden node goes by its true state.
    """

    def __init__(self, model: Scheduling, values: dict[Cohort, np.ndarray]) -> None:
        self._model, self._first_rows, self._latest = model, np.empty(model.num_nodes, np.int64), np.zeros(1)
        tables, first_row = [], 0
        for cohort, own in values.items():
            arm = cohort.mdp.arm
            own = own[: arm.num_states]
            tables.append(arm.costs / model.num_nodes + arm.expected(own) - np.repeat(own, 2))
            self._first_rows[cohort.nodes], first_row = first_row, first_row + arm.num_rows
        self._row_costs = np.concatenate(tables)

    def __call__(self, states: np.ndarray, actions: np.ndarray, memory: Any) -> np.ndarray:
        """That of the latest slot whose nodes have all been picked. The copies keep in step."""
        count, channels = self._model.num_nodes, self._model.channels
        if channels == 1 or states[0, -count - 1] == channels - 1:
            served = np.arange(count) == np.reshape(actions, (-1, 1))
            if channels > 1:
                served |= states[:, -count:] > 0
            self._latest = self._row_costs[self._first_rows + 2 * self._model.arm_states(states) + served].sum(axis=1)
        return np.resize(self._latest, len(states))


def _relative_values(optimum: Certificate) -> np.ndarray:
    """If the least average cost depends on the state, that counts first."""
    if optimum.gains is None:
        return optimum.values
    return optimum.values + _LONG_RUN_SLOTS * (optimum.gains - optimum.gains.min())


def _savings(q_values: np.ndarray) -> np.ndarray:
    return q_values[WAIT::2] - q_values[SERVE::2]


def _ranking(cohort: Cohort, optimum: Certificate, usage: UsageResponse, relaxation: SchedulingRelaxation) -> Ranking:
    """A node gains Q(s, wait) − Q(s, serve), without this slot's price of the channel."""
    arm, weights, discount = cohort.mdp, relaxation.relaxed.weights, discount_for(relaxation.problem) or 1.0
    costs = cohort.row_costs(weights) - weights[SERVED] * arm.served
    q_values = costs + discount * arm.expected(_relative_values(optimum))
    budgets, amounts = cohort.quantities[BUDGETS:] - BUDGETS, cohort.amounts[:, BUDGETS:]
    return Ranking(arm, cohort.nodes, _savings(q_values), budgets, _savings(usage.q_values), amounts)


def policy_from(relaxation: SchedulingRelaxation) -> tuple[Policy, ControlVariate | None]:
    problem, model = relaxation.problem, relaxation.problem.model
    assert isinstance(model, Scheduling)
    optima = dict(zip(relaxation.cohorts, relaxation.relaxed.optima, strict=True))
    responses = {cohort: usage_response(cohort, optimum.rows) for cohort, optimum in optima.items()}
    rankings = [_ranking(cohort, optimum, responses[cohort], relaxation) for cohort, optimum in optima.items()]
    variate = None
    if problem.criterion.is_average:
        variate = ControlVariate(model, {cohort: optimum.values for cohort, optimum in optima.items()})
    if not problem.budgets and not model.has_hidden_nodes():
        return SchedulingPolicy(problem, {ranking.arm.arm: ranking.priorities for ranking in rankings}), variate
    return RankingPolicy(problem, rankings, 0.0, pricing_for(relaxation, responses)), variate
