"""The results of local policies by simulation. Tables run in compiled code, and other policies slot by slot."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.intervals import BATCHES, Estimate, Metrics, estimate, margin_of_mean, metrics_with_intervals
from freshma_env.modeling.model import COST
from freshma_env.models.networks.random_access import RandomAccess
from freshma_env.progress import progress_bar
from freshma_planners.access.adapting import LocalPolicies, masks_of, network_of
from freshma_planners.access.measuring import NetworkMeasures
from freshma_planners.evaluation.estimating import LAST_WEIGHT, episode_length, evaluation_of
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.sampling import DEFAULT_SECONDS, DEFAULT_STEPS
from freshma_planners.foreign.isolation import seeded_global_generators
from freshma_planners.policies.policy import Inputs, sample_actions

# By default a run of many nodes is shorter, so that it takes seconds.
_MOST_NODE_STEPS = 1_200_000_000
# A node's turn comes once in as many slots as there are nodes. Each copy is run for at least so many turns.
_TURNS_IN_COPY, _SHORTEST_COPY = 200, 4096
_MOST_COPIES, _MOST_ACTING_NODES, _KEPT_SLOTS = 256, 1024, 64


class Run:
    """Copies of a network under local policies."""

    def __init__(self, policies: LocalPolicies, copies: int, seed: Any) -> None:
        self._policies, self._generator = policies, np.random.default_rng(seed)
        self.batch = network_of(policies.problem).new_batch(copies)
        self.batch.seed(self._generator)
        self._measures = NetworkMeasures(policies.problem)
        self._measured, self._slots = np.zeros((copies, len(self._measures.names))), 0
        self._kept: dict[int, tuple[Any, ...]] = {}
        sending = None if self._measures.names else policies.sending
        self._run_tables = None if sending is None else self.batch.runner(sending, self._generator)
        self.restart()

    def restart(self) -> None:
        """Go to the start, with policies that remember nothing."""
        self.batch.restart(self._policies.problem.start_state)
        parts = self._policies.parts
        self._actors = [part.new_actor and part.new_actor(self.batch.size * len(part.nodes)) for part in parts]
        self._memories: list[Any] = [None] * len(parts)
        self._is_starting = True

    def _choices(self, numbers: np.ndarray) -> np.ndarray:
        sends = np.empty(numbers.shape, bool)
        for place, (part, actor) in enumerate(zip(self._policies.parts, self._actors, strict=True)):
            own = numbers[:, part.nodes].ravel()
            if actor is None:
                assert part.table is not None
                actions = self._generator.random(len(own)) < part.table[own]
            else:
                masks, starts = masks_of(part.local.can_send[own]), np.full(len(own), self._is_starting)
                inputs = Inputs(part.features[own], masks, starts, self._policies.deterministic)
                answers, self._memories[place] = actor.act(inputs, self._memories[place])
                actions = sample_actions(answers, self._generator)
            sends[:, part.nodes] = actions.reshape(len(numbers), -1)
        self._is_starting = False
        return sends

    def step(self) -> None:
        numbers = self.batch.numbers()
        states = self.batch.states().copy() if self._measures.of_network.measures else None
        self.batch.step(self._choices(numbers))
        if self._measures.names:
            self._measured += self._measures(states, numbers, self.batch.sent)
            # Reservoir sampling, with a hash of the slot for its random number.
            slot = self._slots
            if (place := slot if slot < _KEPT_SLOTS else slot * 2654435761 % 2**32 * slot >> 32) < _KEPT_SLOTS:
                self._kept[place] = states, numbers, self.batch.sent.astype(float)
        self._slots += 1

    def advance(self, slots: int) -> None:
        if self._run_tables is not None:
            self._run_tables(slots)
            self._slots += slots
        else:
            for _ in range(slots):
                self.step()

    def totals(self) -> np.ndarray:
        """For each copy: the sum of each tally and measure, and the slots."""
        return np.column_stack([self.batch.totals(), self._measured, np.full(self.batch.size, self._slots)])

    def metrics(self, totals: np.ndarray) -> Metrics:
        return self._measures.metrics(totals[:-1] / totals[-1])

    def hidden_by_caps(self) -> tuple[str, ...]:
        if not self._kept:
            return ()
        states, numbers, sent = zip(*self._kept.values(), strict=True)
        visited = None if states[0] is None else np.concatenate(states), np.concatenate(numbers), np.concatenate(sent)
        return self._measures.hidden_by_caps(*visited, np.ones(len(visited[1])))


def copies_for(policies: LocalPolicies, steps: int, length: int) -> int:
    """A power of two, for copies that each run for at least `length` slots."""
    most, count = _MOST_COPIES, network_of(policies.problem).num_nodes
    if policies.sending is None:
        most = min(most, _MOST_ACTING_NODES // count) * all(part.takes_many_networks for part in policies.parts)
    return 2 ** int(math.log2(max(min(steps // length, most), 1)))


@dataclasses.dataclass(frozen=True)
class _Effort:
    steps: int
    seconds: float | None
    seed: int
    show: Callable[..., None]


def _is_compiled(policies: LocalPolicies) -> bool:
    problem = policies.problem
    return isinstance(problem.model, RandomAccess) and policies.sending is not None and not problem.measures


def _in_long_run(policies: LocalPolicies, effort: _Effort) -> Estimate:
    length = max(_TURNS_IN_COPY * network_of(policies.problem).num_nodes, _SHORTEST_COPY)
    # More copies only make the rounds of Python fewer, and each needs its own warm-up.
    copies = min(copies_for(policies, effort.steps, length), BATCHES if _is_compiled(policies) else _MOST_COPIES)
    run = Run(policies, copies, effort.seed)

    def advance(slots: int) -> np.ndarray:
        run.advance(slots)
        effort.show(advance=slots * copies)
        return run.totals()

    def on_start(slots: int) -> None:
        effort.show(description="Simulating", completed=0, total=slots * copies)

    slots = -(-effort.steps // copies)
    found = estimate(advance, run.metrics, COST, slots, seconds=effort.seconds, on_start=on_start)
    return dataclasses.replace(found, hidden_by_caps=run.hidden_by_caps())


def _rounds_of_episodes(policies: LocalPolicies, effort: _Effort) -> Iterator[Run]:
    """Yields the run at the start of each round, in which the caller takes each copy through one episode."""
    criterion, length = policies.problem.criterion, episode_length(policies.problem)
    if BATCHES * length > max(effort.steps, DEFAULT_STEPS):
        name = "horizon" if criterion.horizon else "discount"
        raise FreshmaError(
            f"This policy has to be simulated, and at {name}={getattr(criterion, name)} that takes "
            f"{BATCHES * length:,} steps. Pass as many steps, or lower the {name}."
        )
    deadline = time.perf_counter() + (math.inf if effort.seconds is None else effort.seconds)
    run, episodes = Run(policies, copies_for(policies, effort.steps, length), [effort.seed, 1]), 0
    while episodes < BATCHES or (episodes * length < effort.steps and time.perf_counter() < deadline):
        run.restart()
        yield run
        episodes += run.batch.size
        effort.show(description="Simulating", completed=episodes * length, total=effort.steps)


def _over_horizon(policies: LocalPolicies, effort: _Effort, horizon: int) -> Estimate:
    groups, episodes = None, 0
    for run in _rounds_of_episodes(policies, effort):
        before = run.totals()
        run.advance(horizon)
        groups = np.zeros((BATCHES, before.shape[1])) if groups is None else groups
        np.add.at(groups, (episodes + np.arange(len(before))) % BATCHES, run.totals() - before)
        episodes += len(before)
    assert groups is not None
    return Estimate(*metrics_with_intervals(groups, run.metrics), True, horizon, 0, episodes, run.hidden_by_caps())


def _discounted_cost(policies: LocalPolicies, effort: _Effort, discount: float) -> tuple[float, tuple[float, float]]:
    returns = []
    for run in _rounds_of_episodes(policies, effort):
        before, total = run.batch.costs(), np.zeros(run.batch.size)
        for slot in range(episode_length(policies.problem)):
            run.advance(1)
            total += discount**slot * ((after := run.batch.costs()) - before)
            before = after
        returns.append(total)
    mean = float(np.mean(returns))
    # The second term stands for the slots after an episode's end.
    margin = margin_of_mean(np.concatenate(returns)) + 10 * LAST_WEIGHT * abs(mean)
    return mean, (mean - margin, mean + margin)


def simulated(policies: LocalPolicies, steps: int | None, seed: int, progress: bool = False) -> Evaluation:
    """`steps` counts the slots of all copies. By default a run that is not compiled also has a time limit."""
    problem, network = policies.problem, network_of(policies.problem)
    criterion, seconds = problem.criterion, None if steps or _is_compiled(policies) else DEFAULT_SECONDS
    seconds = seconds / 2 if seconds and criterion.discount else seconds
    with seeded_global_generators(seed), progress_bar(progress, "Warming up", None, after=2) as show:
        effort = _Effort(steps or min(DEFAULT_STEPS, _MOST_NODE_STEPS // network.num_nodes), seconds, seed, show)
        if criterion.horizon is not None:
            return evaluation_of(_over_horizon(policies, effort, criterion.horizon), problem)
        if criterion.discount is None:
            return evaluation_of(_in_long_run(policies, effort), problem)
        cost, interval = _discounted_cost(policies, effort, criterion.discount)
        result = evaluation_of(_in_long_run(policies, effort), problem)
    intervals = {**(result.intervals or {}), "discounted_cost": interval}
    return dataclasses.replace(result, discounted_cost=cost, intervals=intervals)
