"""Estimate a policy's long-run metrics by running it, through its wrappers and with its memory."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.intervals import BATCHES, Estimate, Metrics, estimate
from freshma_env.measures import MeasureFunction, taken_actions
from freshma_env.modeling.model import COST
from freshma_env.problem import Problem
from freshma_env.progress import progress_bar
from freshma_planners.evaluation.caps import hidden_by_caps
from freshma_planners.evaluation.result import metrics_of
from freshma_planners.foreign.adapters import Convention
from freshma_planners.foreign.loop import Loop
from freshma_planners.foreign.shortcuts import for_many_copies
from freshma_planners.foreign.wrapped_envs import ContinuingBatch
from freshma_planners.foreign.wrapped_policy import CHECKED_STEPS, WrappedPolicy

DEFAULT_STEPS = 4_000_000
DEFAULT_SECONDS = 45.0
_MOST_COPIES, _SHORTEST_COPY, _MANY_FIELDS = 256, 4096, 64
_KEPT_STEPS = 64

Watcher = Callable[[np.ndarray, np.ndarray, Any], np.ndarray | None]
"""Gets the states, the actions and the policy's memory before each step, and may raise to end the run.

It may return the step's costs with a control variate, which then take the place of the criterion's own. With the shape
(n, 1 + budgets), the further columns do the same for each budget's usage.
"""


class ChainBatch(ContinuingBatch):
    """Copies of the model that add up its tallies and the measures, whatever the wrappers make of the rewards.

    Each step's random numbers depend only on the seed, the copy and the clock, so that runs of different policies
    meet the same arrivals, and their difference is sharper than either.
    """

    watched = COST

    def __init__(self, problem: Problem, generator: np.random.Generator, size: int) -> None:
        super().__init__(problem.stepped_model, size, stream_per_stage=True)
        self._problem, self._measure = problem, MeasureFunction(self.model, problem.measures)
        self._measured = np.zeros((size, len(problem.measures)))
        self._visited: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._origins = generator.integers(2**64, size=self.streams.shape, dtype=np.uint64)
        self._costs, self._steps = np.zeros(size), 0
        self._controlled_costs: np.ndarray | None = None
        self._controlled_usage: np.ndarray | None = None
        self.clock = 0

    def add_controlled_costs(self, costs: np.ndarray) -> None:
        """This step's costs with a control variate. If they are given, the average cost is theirs."""
        if costs.ndim == 2:
            costs, usage = costs[:, 0], costs[:, 1:]
            self._controlled_usage = usage if self._controlled_usage is None else self._controlled_usage + usage
        self._controlled_costs = costs if self._controlled_costs is None else self._controlled_costs + costs

    @property
    def cost_sums(self) -> np.ndarray:
        """For each copy, the sum that gives its cost."""
        return self._costs if self._controlled_costs is None else self._controlled_costs

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        np.add(self._origins, np.uint64(self.clock * 0xD1342543DE82EF95 % 2**64), out=self.streams)
        if self._measure.measures:
            self._add_measures(np.asarray(actions))
        features, rewards, masks = super().step(actions)
        self._costs -= rewards
        self._steps, self.clock = self._steps + 1, self.clock + 1
        return features, rewards, masks

    def _add_measures(self, actions: np.ndarray) -> None:
        actions = taken_actions(actions, self.look()[1])
        self._measured += self._measure(self.states, actions)
        # Reservoir sampling, with a hash of the step for its random number.
        place = self._steps if self._steps < _KEPT_STEPS else self._steps * 2654435761 % 2**32 * self._steps >> 32
        if place < _KEPT_STEPS:
            self._visited[place] = self.states.copy(), actions

    def hidden_by_caps(self) -> tuple[str, ...]:
        if not self._visited:
            return ()
        states, actions = map(np.concatenate, zip(*self._visited.values(), strict=True))
        return hidden_by_caps(self.model, self._measure, states, actions, np.ones(len(states)))

    def totals(self) -> np.ndarray:
        """For each copy: the sum of each tally and measure, the sum that gives the average cost, and the steps."""
        totals = np.column_stack([self.tallies, self._measured, self.cost_sums, np.full(len(self._costs), self._steps)])
        totals[:, COST] = self._costs
        if self._controlled_usage is not None:
            names = [*self.model.tallies, *self._problem.measures]
            totals[:, [names.index(name) for name in self._problem.budgets]] = self._controlled_usage
        return totals

    def metrics(self, totals: np.ndarray) -> Metrics:
        return {
            **metrics_of(self._problem, self.model, totals[:-2] / totals[-1]),
            "average_cost": float(totals[-2] / totals[-1]),
        }


def most_copies(policy: WrappedPolicy, steps: int) -> int:
    if len(policy.problem.stepped_model.fields()) > _MANY_FIELDS:
        return BATCHES
    return int(np.clip(steps // (_SHORTEST_COPY * BATCHES) * BATCHES, BATCHES, _MOST_COPIES))


def how_to_run(policy: WrappedPolicy, most: int, steps: int) -> tuple[Convention, int]:
    """How to ask the policy, and for how many copies."""
    # A short run takes less time than the check that many copies need.
    convention = for_many_copies(policy) if policy.is_built_in or steps > 4 * CHECKED_STEPS else None
    if convention is None:
        return policy.plain.convention, 1
    # More copies of a slow loop would be no faster, and each needs its own warm-up.
    return convention, most if convention.shape == "batch" and not policy.wrappers.is_slow else BATCHES


def take_step(loop: Loop, watcher: Watcher | None) -> None:
    """A `watcher` is for a loop over one `ChainBatch`."""
    actions = loop.choose(loop.ask())
    if watcher and (costs := watcher(loop.envs.states, actions, loop.memory)) is not None:
        loop.envs.batches[0].add_controlled_costs(costs)
    loop.step(actions)


def run(
    policy: WrappedPolicy,
    new_batch: Callable[[int], Any],
    most: int,
    steps: int,
    seed: int,
    *,
    warmup: int | None = None,
    seconds: float | None = None,
    progress: bool = False,
    watcher: Watcher | None = None,
) -> Estimate:
    """Measure `steps` in all, or as many as fit into about `seconds`, on at most `most` copies.

    The batches are like `ChainBatch`.
    """
    convention, copies = how_to_run(policy, most, steps)
    with policy.running(seed), progress_bar(progress, "Warming up", None, after=2) as show:
        loop = policy.loop(convention, new_batch, copies, seed)
        batches, size = loop.envs.batches, loop.envs.size

        def advance(count: int) -> np.ndarray:
            for _ in range(count):
                take_step(loop, watcher)
            show(advance=count)
            return np.concatenate([batch.totals() for batch in batches])[:size]

        def on_start(count: int) -> None:
            show(description="Simulating", completed=0, total=count)
            # Warm-ups differ in length, so the shared random numbers start afresh.
            for batch in batches:
                batch.clock = 2**40

        length = -(-steps // size)
        found = estimate(
            advance, batches[0].metrics, batches[0].watched, length, warmup=warmup, seconds=seconds, on_start=on_start
        )
        hidden = batches[0].hidden_by_caps() if isinstance(batches[0], ChainBatch) else ()
        return dataclasses.replace(found, hidden_by_caps=hidden)


def sample(
    policy: WrappedPolicy, steps: int | None, seed: int, *, warmup: int | None = None, progress: bool = False
) -> Estimate:
    """On copies of the model's chain. By default `DEFAULT_STEPS`, or fewer if they would take over a minute."""
    policy.problem.criterion.refuse_in("A long run", "start", "discount")
    wanted = steps or DEFAULT_STEPS
    new_batch = functools.partial(ChainBatch, policy.problem, np.random.default_rng(seed))
    return run(
        policy,
        new_batch,
        most_copies(policy, wanted),
        wanted,
        seed,
        warmup=warmup,
        seconds=None if steps else DEFAULT_SECONDS,
        progress=progress,
    )
