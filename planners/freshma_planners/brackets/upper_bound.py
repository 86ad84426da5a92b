"""A bracket's upper end: the simulated cost of its policy, within a time limit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.intervals import BATCHES
from freshma_planners.evaluation.estimating import simulated
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.foreign.wrapped_policy import adapt
from freshma_planners.policies.policy import Policy

ControlledCost = Callable[[np.ndarray, np.ndarray, Any], np.ndarray | None]
"""From the states, the actions and the policy's memory: numbers that stand for the step's costs, with less variance.

Under the problem's criterion they must add up to the same mean. None leaves the costs as they are.
"""

FIRST_STEPS, MOST_STEPS = 300_000, 50_000_000
_MOST_COPIES, _MOST_NUMBERS = 128, 4096


def measure(
    policy: Policy,
    steps: int,
    seconds: float,
    seed: int,
    check: Callable[[], None],
    controlled_cost: ControlledCost | None = None,
) -> Evaluation:
    """Under the criterion and the budgets of the policy's problem. `check` is called in every step, and may raise."""
    problem = policy.problem
    # Each copy needs its own warm-up, which with many nodes is long.
    size = len(problem.stepped_model.fields()) + policy.memory_size // 8
    copies = int(np.clip(_MOST_NUMBERS // size, 2, _MOST_COPIES))
    copies = copies if copies < BATCHES else copies // BATCHES * BATCHES

    def watch(states: np.ndarray, actions: np.ndarray, memory: Any) -> np.ndarray | None:
        check()
        return None if controlled_cost is None else controlled_cost(states, actions, memory)

    return simulated(adapt(problem, policy), steps, seed, seconds=seconds, copies=copies, watcher=watch)
