"""A bracket's upper end: the simulated cost of its policy, within a time limit."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.intervals import BATCHES
from freshma_planners.brackets.predicting import Policy
from freshma_planners.evaluation import sampling
from freshma_planners.evaluation.scoring import Evaluation, evaluation_of
from freshma_planners.policies.wrapped_policy import wrap_policy

ControlledCost = Callable[[np.ndarray, Any], np.ndarray]
"""From the copies' states and the policy's memory: numbers with the cost's long-run mean, and less variance."""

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

    def before_step(loop: Any) -> None:
        check()
        if controlled_cost is not None:
            loop.envs.batches[0].add_controlled_costs(controlled_cost(loop.envs.states, loop.adapter.memories[0]))

    new_batch = functools.partial(sampling.ChainBatch, policy.problem, np.random.default_rng(seed))
    wrapped = wrap_policy(policy.problem, policy)
    return evaluation_of(
        sampling.run(wrapped, new_batch, copies, steps, seed, seconds=seconds, before_step=before_step)
    )
