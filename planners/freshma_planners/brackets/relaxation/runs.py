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

_SHORTEST_RUN_SECONDS, _RUNS_TO_KEEP_BUDGETS = 0.5, 5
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

    It aims below each limit by twice as much as this run passed its aim, and by the run's margin.
    """
    assert result.intervals is not None
    budgets = policy.problem.budgets
    usage = np.array([result.metrics[name] for name in budgets])
    margins = np.array([result.intervals[name][1] for name in budgets]) - usage
    reserves = 2 * (usage - policy.pricing.aims).clip(0) + margins
    aims = np.minimum(list(budgets.values()) - reserves, policy.pricing.highest_aims)
    return policy.with_pricing(first=policy.prices_in(memory).mean(axis=0), aims=aims)


def _margins(result: Evaluation, search: Search) -> tuple[float, float]:
    """That of the run's cost, and the one that the bracket needs."""
    assert result.intervals is not None
    cost, top = result.criterion_cost, result.intervals[result.criterion.cost_name][1]
    wanted = max(_SHARE_OF_WIDTH * abs(cost - search.lower_bound), _SHARE_OF_TARGET * search.width * abs(cost))
    return top - cost, max(wanted, search.resolution)


def run_until_precise(policy: Policy, variate: Watcher | None, search: Search, until: float) -> bool:
    """True if, by the time `until`, a run's margin becomes a small part of the bracket's width.

    Under budgets a run counts only if each mean usage is within its limit. Until one is, a few more are tried.
    """
    steps, runs, recorder, budgets = FIRST_STEPS, 0, _MemoryRecorder(variate), policy.problem.budgets
    while True:
        started, runs = search.elapsed, runs + 1
        seconds = max(until - started, runs * _SHORTEST_RUN_SECONDS)
        result = measure(policy, steps, seconds, search.seed, search.check_interrupt, recorder)
        (margin, wanted), is_within = _margins(result, search), not is_over_budget(budgets, result.metrics)
        if is_within:
            search.offer(policy, result)
        is_precise = (is_within and result.converged and margin <= wanted) or steps == MOST_STEPS
        is_late = until - search.elapsed < 2 * (search.elapsed - started)
        if (is_precise or is_late) and (search.best or runs >= _RUNS_TO_KEEP_BUDGETS):
            if search.best is None:
                search.offer(policy, result)
            return is_precise
        if isinstance(policy, RankingPolicy) and budgets:
            policy = _retuned(policy, result, recorder.memory)
        # The margin falls as the root of the steps.
        growth = 1.5 * (margin / wanted) ** 2 if wanted else 0.0
        steps = int(min(steps * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH), MOST_STEPS))
