"""A bracket's upper end: the simulated cost of its policy, within a time limit.

These policies have no wrappers and need no checks, so they step the batch directly. With many nodes a batch has few
copies, and the loop that scores users' policies would take twice as long.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.intervals import BATCHES, estimate
from freshma_planners.brackets.predicting import Policy
from freshma_planners.evaluation.sampling import ChainBatch
from freshma_planners.evaluation.scoring import Evaluation, evaluation_of

ControlledCost = Callable[[np.ndarray, np.ndarray, Any], np.ndarray]
"""From the states, the actions and the policy's memory: numbers with the cost's long-run mean, and less variance."""

_MOST_COPIES = 128


def measure(
    policy: Policy,
    steps: int,
    seconds: float,
    seed: int,
    check: Callable[[], None],
    controlled_cost: ControlledCost | None = None,
) -> Evaluation:
    """`check` is called in every step, and may raise to end the run."""
    model = policy.problem.stepped_model
    # Each copy needs its own warm-up, which with many nodes is long.
    copies = int(np.clip(4096 // (len(model.fields()) + policy.memory_size // 8), 2, _MOST_COPIES))
    copies = copies if copies < BATCHES else copies // BATCHES * BATCHES

    batch = ChainBatch(policy.problem, np.random.default_rng(seed), copies)
    takes_masks = "action_masks" in inspect.signature(policy.predict).parameters
    (observations, masks), memory = batch.look(), None

    def advance(count: int) -> np.ndarray:
        nonlocal observations, masks, memory
        for _ in range(count):
            check()
            extra: dict[str, Any] = {"action_masks": masks.view(bool)} if takes_masks else {}
            actions, memory = policy.predict(observations, memory, **extra)
            if controlled_cost is not None:
                batch.add_controlled_costs(controlled_cost(batch.states, actions, memory))
            observations, _, masks = batch.step(actions)
        return batch.totals()

    found = estimate(advance, batch.metrics, batch.watched, -(-steps // copies), seconds=seconds)
    return evaluation_of(dataclasses.replace(found, hidden_by_caps=batch.hidden_by_caps()))
