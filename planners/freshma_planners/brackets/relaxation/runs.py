"""Simulate an index policy for as long as the bracket needs, and tune it until it keeps to the budgets."""

from typing import Any

import numpy as np

from freshma_env.measures import is_over_budget
from freshma_planners.brackets.search import Search
from freshma_planners.brackets.upper_bound import FIRST_STEPS, MOST_STEPS, measure
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.sampling import Watcher
from freshma_planners.policies.node_ranking import RankingPolicy
from freshma_planners.policies.policy import Policy

_SHORTEST_RUN_SECONDS = 0.5
_LEAST_GROWTH, _MOST_GROWTH = 4, 150
# A run is long enough when its margin is this share of the bracket's width, or of the width that was asked for.
_SHARE_OF_WIDTH, _SHARE_OF_TARGET = 1 / 15, 1 / 10


class _MemoryRecorder:
    """A control variate that also keeps the policy's latest memory."""

    def __init__(self, variate: Watcher | None) -> None:
        self._variate, self.memory = variate, np.zeros((0, 0))

    def __call__(self, states: np.ndarray, actions: np.ndarray, memory: Any) -> np.ndarray | None:
        self.memory = memory
        return self._variate(states, actions, memory) if self._variate else None


def _retuned(policy: RankingPolicy, result: Evaluation, memory: np.ndarray) -> RankingPolicy:
    """A real schedule needs other prices than a relaxed one, so it starts from those that this run ended with.

    It aims below each limit by as much as this run passed its aim, and by the run's margin.
    """
    assert result.intervals is not None
    budgets = policy.problem.budgets
    usage = np.array([result.metrics[name] for name in budgets])
    margins = np.array([result.intervals[name][1] for name in budgets]) - usage
    reserves = (usage - policy.pricing.aims).clip(0) + margins
    aims = np.minimum(list(budgets.values()) - reserves, policy.pricing.highest_aims)
    return policy.with_pricing(first=policy.prices_in(memory).mean(axis=0), aims=aims)


def run_until_precise(policy: Policy, variate: Watcher | None, search: Search, until: float) -> bool:
    """True if, by the time `until`, a run's margin becomes a small part of the bracket's width.

    Under budgets a run counts only if each mean usage is within its limit, or if there is no time for another.
    """
    steps, cost_name, recorder = FIRST_STEPS, policy.problem.criterion.cost_name, _MemoryRecorder(variate)
    while True:
        started = search.elapsed
        seconds = max(until - started, _SHORTEST_RUN_SECONDS)
        result = measure(policy, steps, seconds, search.seed, search.check_interrupt, recorder)
        assert result.intervals is not None
        cost = result.criterion_cost
        margin = result.intervals[cost_name][1] - cost
        wanted = max(_SHARE_OF_WIDTH * abs(cost - search.lower_bound), _SHARE_OF_TARGET * search.width * abs(cost))
        wanted = max(wanted, search.resolution)
        is_within = not is_over_budget(policy.problem.budgets, result.metrics)
        is_late = until - search.elapsed < 2 * (search.elapsed - started)
        if is_within or ((is_late or steps == MOST_STEPS) and search.best is None):
            search.offer(policy, result)
        if (is_within and result.converged and margin <= wanted) or steps == MOST_STEPS:
            return True
        if is_late:
            return False
        if isinstance(policy, RankingPolicy) and policy.problem.budgets:
            policy = _retuned(policy, result, recorder.memory)
        # The margin falls as the root of the steps.
        growth = 1.5 * (margin / wanted) ** 2 if wanted else 0.0
        steps = int(min(steps * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH), MOST_STEPS))
