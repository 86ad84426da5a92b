"""Estimate a policy's long-run metrics by running it, through its wrappers and with its memory."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.intervals import BATCHES, Estimate, Metrics, estimate
from freshma_env.modeling.model import COST, Model
from freshma_env.progress import progress_bar
from freshma_planners.policies.loop import Loop
from freshma_planners.policies.shortcuts import for_many_copies
from freshma_planners.policies.wrapped_envs import ContinuingBatch
from freshma_planners.policies.wrapped_policy import CHECKED_STEPS, WrappedPolicy

DEFAULT_STEPS = 4_000_000
DEFAULT_SECONDS = 45.0
_MOST_COPIES, _SHORTEST_COPY, _MANY_FIELDS = 256, 4096, 64


def metrics_of(model: Model, means: np.ndarray) -> Metrics:
    """The average cost and the model's metrics, from the mean of each tally per step."""
    named = dict(zip(model.tallies, means.tolist(), strict=True))
    return {"average_cost": named["cost"], **model.metrics(named)}


class ChainBatch(ContinuingBatch):
    """Copies of the model that add up its tallies, whatever the wrappers make of the rewards.

    Each step's random numbers depend only on the seed, the copy and the clock, so that runs of different policies
    meet the same arrivals, and their difference is sharper than either.
    """

    watched = COST

    def __init__(self, model: Model, generator: np.random.Generator, size: int) -> None:
        super().__init__(model, size, stream_per_stage=True)
        self._origins = generator.integers(2**64, size=self.streams.shape, dtype=np.uint64)
        self._costs, self._steps = np.zeros(size), 0
        self._controlled_costs: np.ndarray | None = None
        self.clock = 0

    def add_controlled_costs(self, costs: np.ndarray) -> None:
        """This step's costs with a control variate. If they are given, the average cost is theirs."""
        self._controlled_costs = costs if self._controlled_costs is None else self._controlled_costs + costs

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        np.add(self._origins, np.uint64(self.clock * 0xD1342543DE82EF95 % 2**64), out=self.streams)
        features, rewards, masks = super().step(actions)
        self._costs -= rewards
        self._steps, self.clock = self._steps + 1, self.clock + 1
        return features, rewards, masks

    def totals(self) -> np.ndarray:
        """For each copy: the sum of each tally, the sum that gives the average cost, and the steps."""
        costs = self._costs if self._controlled_costs is None else self._controlled_costs
        totals = np.column_stack([self.tallies, costs, np.full(len(costs), self._steps)])
        totals[:, COST] = self._costs
        return totals

    def metrics(self, totals: np.ndarray) -> Metrics:
        return {**metrics_of(self.model, totals[:-2] / totals[-1]), "average_cost": float(totals[-2] / totals[-1])}


def run(
    policy: WrappedPolicy,
    new_batch: Callable[[int], Any],
    most_copies: int,
    steps: int,
    seed: int,
    *,
    warmup: int | None = None,
    seconds: float | None = None,
    before_step: Callable[[Loop], None] = lambda loop: None,
    progress: bool = False,
) -> Estimate:
    """Measure `steps` in all, or as many as fit into about `seconds`. The batches are like `ChainBatch`.

    `before_step` is called when the policy has been asked, and the model has not yet moved.
    """
    # A short run takes less time than the check that many copies need.
    convention = for_many_copies(policy) if policy.is_built_in or steps > 4 * CHECKED_STEPS else None
    # More copies of a slow loop would be no faster, and each needs its own warm-up.
    is_fast = convention is not None and convention.shape == "batch" and not policy.wrappers.is_slow
    copies = 1 if convention is None else most_copies if is_fast else BATCHES

    with policy.running(seed), progress_bar(progress, "Warming up", None, after=2) as show:
        loop = policy.loop(convention or policy.plain.convention, new_batch, copies, seed)
        batches, size = loop.envs.batches, loop.envs.size

        def advance(count: int) -> np.ndarray:
            for _ in range(count):
                actions = loop.choose(loop.ask())
                before_step(loop)
                loop.step(actions)
            show(advance=count)
            return np.concatenate([batch.totals() for batch in batches])[:size]

        def on_start(count: int) -> None:
            show(description="Simulating", completed=0, total=count)
            # Warm-ups differ in length, so the shared random numbers start afresh.
            for batch in batches:
                batch.clock = 2**40

        length = -(-steps // size)
        return estimate(
            advance, batches[0].metrics, batches[0].watched, length, warmup=warmup, seconds=seconds, on_start=on_start
        )


def sample(
    policy: WrappedPolicy, steps: int | None, seed: int, *, warmup: int | None = None, progress: bool = False
) -> Estimate:
    """On copies of the model's chain. By default `DEFAULT_STEPS`, or fewer if they would take over a minute."""
    model, wanted = policy.problem.stepped_model, steps or DEFAULT_STEPS
    copies = int(np.clip(wanted // (_SHORTEST_COPY * BATCHES) * BATCHES, BATCHES, _MOST_COPIES))
    copies = BATCHES if len(model.fields()) > _MANY_FIELDS else copies
    new_batch = functools.partial(ChainBatch, model, np.random.default_rng(seed))
    return run(
        policy,
        new_batch,
        copies,
        wanted,
        seed,
        warmup=warmup,
        seconds=None if steps else DEFAULT_SECONDS,
        progress=progress,
    )
