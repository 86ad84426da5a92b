"""The upper end: run a bracket's policy on its environment, within a time limit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.intervals import BATCHES, Figures, estimate
from freshma_env.modeling.model import COST
from freshma_env.stepping.batch import Batch
from freshma_planners.brackets.predicting import Policy
from freshma_planners.evaluation.sampling import figures_of
from freshma_planners.evaluation.scoring import Evaluation, evaluation_of

Charge = Callable[[np.ndarray, Any], np.ndarray]
"""From the copies' states and the policy's memory: numbers with the cost's long-run mean, and less spread."""

_MOST_COPIES = 128


def measure(
    policy: Policy, steps: int, seconds: float, seed: int, check: Callable[[], None], charge: Charge | None = None
) -> Evaluation:
    model = policy.problem.stepped_model
    # Each copy needs its own warm-up, which with many nodes is long.
    copies = int(np.clip(4096 // (len(model.fields()) + policy.memory_size // 8), 2, _MOST_COPIES))
    batch = Batch(model, copies if copies < BATCHES else copies // BATCHES * BATCHES)
    batch.seed(np.random.default_rng(seed))
    seen, memory, taken = batch.restart()[0], None, 0
    costs, charges = np.zeros((2, len(seen)))

    def advance(count: int) -> np.ndarray:
        nonlocal seen, memory, taken, costs, charges
        for _ in range(count):
            check()
            actions, memory = policy.predict(seen, memory)
            if charge is not None:
                charges += charge(batch.states, memory)
            seen, rewards, _ = batch.step(actions)
            costs -= rewards
        taken += count
        sums = np.column_stack([batch.tallies, costs if charge is None else charges, np.full(len(seen), taken)])
        sums[:, COST] = costs
        return sums

    def figures(sums: np.ndarray) -> Figures:
        return {**figures_of(model, sums[:-2] / sums[-1]), "average_cost": float(sums[-2] / sums[-1])}

    return evaluation_of(estimate(advance, figures, COST, -(-steps // len(seen)), seconds=seconds))
