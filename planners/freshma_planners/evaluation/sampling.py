"""Estimate a policy's long-run figures by running it, through its wrappers and with its memory."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.intervals import BATCHES, Estimate, Figures, estimate
from freshma_env.modeling.model import COST, Model
from freshma_env.progress import progress_bar
from freshma_planners.policies.shortcuts import for_many_copies
from freshma_planners.policies.wrapped_envs import ContinuingBatch
from freshma_planners.policies.wrapped_policy import CHECKED_STEPS, WrappedPolicy

DEFAULT_STEPS = 4_000_000
_DEFAULT_SECONDS = 45.0
_MOST_COPIES, _SHORTEST_COPY, _MANY_FIELDS = 256, 4096, 64


def figures_of(model: Model, means: np.ndarray) -> Figures:
    """The average cost and the model's metrics, from the mean of each tally per step."""
    named = dict(zip(model.tallies, means.tolist(), strict=True))
    return {"average_cost": named["cost"], **model.metrics(named)}


class _Chain(ContinuingBatch):
    """Copies of the model that add up its tallies, whatever the wrappers make of the rewards.

    Each step's random numbers depend only on the seed, the copy and the clock, so that runs of different policies
    meet the same arrivals, and their difference is sharper than either.
    """

    watched = COST

    def __init__(self, model: Model, generator: np.random.Generator, size: int) -> None:
        super().__init__(model, size, stream_per_stage=True)
        self._origins = generator.integers(2**64, size=self.streams.shape, dtype=np.uint64)
        self._costs, self._steps = np.zeros(size), 0
        self.clock = 0

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        np.add(self._origins, np.uint64(self.clock * 0xD1342543DE82EF95 % 2**64), out=self.streams)
        features, rewards, masks = super().step(actions)
        self._costs -= rewards
        self._steps, self.clock = self._steps + 1, self.clock + 1
        return features, rewards, masks

    def totals(self) -> np.ndarray:
        totals = np.column_stack([self.tallies, np.full(len(self._costs), self._steps)])
        totals[:, COST] = self._costs
        return totals

    def figures(self, totals: np.ndarray) -> Figures:
        return figures_of(self.model, totals[:-1] / totals[-1])


def run(
    policy: WrappedPolicy,
    new_batch: Callable[[int], Any],
    most_copies: int,
    steps: int,
    seed: int,
    *,
    warmup: int | None = None,
    hurried: bool = False,
    progress: bool = False,
) -> Estimate:
    """Measure `steps` in all, or if `hurried` as many as fit into a minute. The batches are like `_Chain`."""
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
                loop.step(loop.choose(loop.ask()))
            show(advance=count)
            return np.concatenate([batch.totals() for batch in batches])[:size]

        def on_start(count: int) -> None:
            show(description="Simulating", completed=0, total=count)
            # Warm-ups differ in length, so the shared random numbers start afresh.
            for batch in batches:
                batch.clock = 2**40

        seconds, length = _DEFAULT_SECONDS if hurried else None, -(-steps // size)
        return estimate(
            advance, batches[0].figures, batches[0].watched, length, warmup=warmup, seconds=seconds, on_start=on_start
        )


def sample(
    policy: WrappedPolicy, steps: int | None, seed: int, *, warmup: int | None = None, progress: bool = False
) -> Estimate:
    """On copies of the model's chain. By default `DEFAULT_STEPS`, or fewer if they would take over a minute."""
    model, wanted = policy.problem.stepped_model, steps or DEFAULT_STEPS
    copies = int(np.clip(wanted // (_SHORTEST_COPY * BATCHES) * BATCHES, BATCHES, _MOST_COPIES))
    copies = BATCHES if len(model.fields()) > _MANY_FIELDS else copies
    new_batch = functools.partial(_Chain, model, np.random.default_rng(seed))
    return run(policy, new_batch, copies, wanted, seed, warmup=warmup, hurried=steps is None, progress=progress)
