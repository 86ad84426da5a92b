"""A policy's results by simulation: one long run for the long-run means, and episodes for a horizon or a discount."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.intervals import BATCHES, Estimate, margin_of_mean, metrics_with_intervals
from freshma_env.measures import is_over_budget
from freshma_env.problem import Problem
from freshma_env.progress import progress_bar
from freshma_planners.evaluation import sampling
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.sampling import ChainBatch, Watcher
from freshma_planners.foreign.wrapped_policy import WrappedPolicy

# A discounted episode ends when its weight has fallen to this.
LAST_WEIGHT = 1e-6


@dataclasses.dataclass(frozen=True)
class _Effort:
    steps: int
    seconds: float | None
    copies: int
    seed: int
    progress: bool
    watcher: Watcher | None


def episode_length(problem: Problem) -> int:
    return problem.criterion.horizon or math.ceil(math.log(LAST_WEIGHT, problem.criterion.discount or 0))


class _EpisodeBatch(ChainBatch):
    """It counts the model's own slots, of which a wrapper may take several in one step.

    Attributes:
        sums: Once an episode is over, its `totals`.
        discounted: The discounted cost of each copy's episode so far.
    """

    def __init__(self, problem: Problem, generator: np.random.Generator, size: int) -> None:
        super().__init__(problem, generator, size)
        self._length, self._discount = episode_length(problem), problem.criterion.discount
        self.start_episode()

    def start_episode(self) -> None:
        self._slot, self._before, self._earlier_costs = 0, self.totals(), self.cost_sums.copy()
        self.discounted = np.zeros(len(self._before))

    @property
    def is_over(self) -> bool:
        return self._slot >= self._length

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shown = super().step(actions)
        if self._discount is not None and not self.is_over:
            self.discounted += self._discount**self._slot * (self.cost_sums - self._earlier_costs)
            self._earlier_costs = self.cost_sums.copy()
        self._slot += 1
        if self._slot == self._length:
            self.sums = self.totals() - self._before
        return shown


def _rounds_of_episodes(policy: WrappedPolicy, effort: _Effort) -> Iterator[tuple[list[Any], int]]:
    """After each round, the batches, and how many of their copies count. Each has run one independent episode."""
    length = episode_length(policy.problem)
    if BATCHES * length > max(effort.steps, sampling.DEFAULT_STEPS):
        name = "horizon" if policy.problem.criterion.horizon else "discount"
        raise FreshmaError(
            f"This policy has to be simulated, and at {name}={getattr(policy.problem.criterion, name)} that takes "
            f"{BATCHES * length:,} steps. Pass as many steps, or lower the {name}."
        )
    deadline = time.perf_counter() + (math.inf if effort.seconds is None else effort.seconds)
    convention, copies = sampling.how_to_run(policy, effort.copies, effort.steps)
    new_batch = functools.partial(_EpisodeBatch, policy.problem, np.random.default_rng([effort.seed, 1]))
    with policy.running(effort.seed), progress_bar(effort.progress, "Simulating", effort.steps, after=2) as show:
        loop, episodes = policy.loop(convention, new_batch, copies, effort.seed), 0
        batches = loop.envs.batches
        while episodes < BATCHES or (episodes * length < effort.steps and time.perf_counter() < deadline):
            for batch in batches:
                batch.start_episode()
            loop.restart()
            while not all(batch.is_over for batch in batches):
                sampling.take_step(loop, effort.watcher)
            episodes += loop.envs.size
            show(completed=episodes * length)
            yield batches, loop.envs.size


def _over_horizon(policy: WrappedPolicy, effort: _Effort) -> Estimate:
    """The means over the horizon's slots. Episodes need no warm-up, so there is nothing to converge."""
    groups, episodes = None, 0
    for batches, size in _rounds_of_episodes(policy, effort):
        sums = np.concatenate([batch.sums for batch in batches])[:size]
        groups = np.zeros((BATCHES, sums.shape[1])) if groups is None else groups
        np.add.at(groups, np.arange(episodes, episodes + size) % BATCHES, sums)
        episodes += size
    assert groups is not None
    metrics, intervals = metrics_with_intervals(groups, batches[0].metrics)
    length = episode_length(policy.problem)
    return Estimate(metrics, intervals, True, length, 0, episodes, batches[0].hidden_by_caps())


def _discounted_cost(policy: WrappedPolicy, effort: _Effort) -> tuple[float, tuple[float, float]]:
    """The mean over independent episodes, and its 95% interval."""
    rounds = _rounds_of_episodes(policy, effort)
    returns = np.concatenate([np.concatenate([each.discounted for each in batches])[:size] for batches, size in rounds])
    mean = float(returns.mean())
    # The second term stands for the steps after an episode's end.
    margin = margin_of_mean(returns) + 10 * LAST_WEIGHT * abs(mean)
    return mean, (mean - margin, mean + margin)


def _in_long_run(policy: WrappedPolicy, effort: _Effort) -> Estimate:
    new_batch = functools.partial(ChainBatch, policy.problem, np.random.default_rng(effort.seed))
    limits = {"seconds": effort.seconds, "progress": effort.progress, "watcher": effort.watcher}
    return sampling.run(policy, new_batch, effort.copies, effort.steps, effort.seed, **limits)  # type: ignore[arg-type]


def evaluation_of(run: Estimate, problem: Problem) -> Evaluation:
    """The results of a long run or, under a horizon, of its episodes."""
    metrics, intervals, total_cost = dict(run.metrics), dict(run.intervals), None
    cost = metrics.pop("average_cost")
    if horizon := problem.criterion.horizon:
        low, high = intervals["average_cost"]
        total_cost, intervals["total_cost"] = horizon * cost, (horizon * low, horizon * high)
    return Evaluation(
        average_cost=cost,
        metrics=metrics,
        converged=run.converged,
        intervals=intervals,
        simulated_steps=run.steps * run.copies,
        total_cost=total_cost,
        over_budget=is_over_budget(problem.budgets, metrics, intervals) if problem.budgets else None,
        hidden_by_caps=run.hidden_by_caps,
        criterion=problem.criterion,
    )


def _without_its_costs(watcher: Watcher) -> Watcher:
    def watch(*seen: Any) -> None:
        watcher(*seen)

    return watch


def simulated(
    policy: WrappedPolicy,
    steps: int | None,
    seed: int,
    *,
    seconds: float | None = None,
    copies: int | None = None,
    progress: bool = False,
    watcher: Watcher | None = None,
) -> Evaluation:
    """Simulate `steps` steps on at most `copies` copies, or as many as fit into about `seconds`.

    By default these are `DEFAULT_STEPS` within `DEFAULT_SECONDS`. A discount takes as many steps again.
    """
    problem, wanted = policy.problem, steps or sampling.DEFAULT_STEPS
    seconds = sampling.DEFAULT_SECONDS if seconds is None and steps is None else seconds
    effort = _Effort(wanted, seconds, copies or sampling.most_copies(policy, wanted), seed, progress, watcher)
    if problem.criterion.discount is None:
        run = (_in_long_run if problem.criterion.horizon is None else _over_horizon)(policy, effort)
        return dataclasses.replace(evaluation_of(run, problem), notes=tuple(policy.notes))
    effort = dataclasses.replace(effort, seconds=seconds and seconds / 2)
    cost, interval = _discounted_cost(policy, effort)
    run = _in_long_run(policy, dataclasses.replace(effort, watcher=watcher and _without_its_costs(watcher)))
    intervals = {**run.intervals, "discounted_cost": interval}
    result = evaluation_of(run, problem)
    return dataclasses.replace(result, discounted_cost=cost, intervals=intervals, notes=tuple(policy.notes))
