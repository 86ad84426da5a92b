"""Estimate a policy's long-run figures by running it, through its wrappers and with its memory."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.intervals import BATCHES, Estimate, Figures, estimate
from freshma_env.modeling.model import COST, Model
from freshma_env.progress import progress_bar
from freshma_planners.policies.adapters import sample_actions
from freshma_planners.policies.callers import View
from freshma_planners.policies.lanes import Lanes, World
from freshma_planners.policies.player import Player
from freshma_planners.policies.randomness import borrowed_generators

DEFAULT_STEPS = 4_000_000
_DEFAULT_SECONDS = 45.0
_MOST_COPIES, _SHORTEST_COPY, _MANY_FIELDS = 256, 4096, 64


def figures_of(model: Model, means: np.ndarray) -> Figures:
    """The average cost and the model's metrics, from the mean of each tally per step."""
    named = dict(zip(model.tallies, means.tolist(), strict=True))
    return {"average_cost": named["cost"], **model.metrics(named)}


class _Chain(World):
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
    player: Player,
    new_world: Callable[[int], Any],
    copies: int,
    steps: int,
    seed: int,
    *,
    warmup: int | None = None,
    hurried: bool = False,
    progress: bool = False,
) -> Estimate:
    """Measure `steps` in all, or if `hurried` as many as fit into a minute. Worlds are like `_Chain`."""
    lanes = Lanes(player.problem, player.wrappers, new_world, copies, seed)
    generator, caller, world = np.random.default_rng([seed, 1]), player.caller, lanes.worlds[0]
    reads_states = not caller.observes or caller.one_at_a_time
    view = View(lanes.states)

    with borrowed_generators(seed), player.asking(), progress_bar(progress, "Warming up", None, after=2) as show:
        view.observations = lanes.reset()

        def advance(count: int) -> np.ndarray:
            for _ in range(count):
                view.states = lanes.states if reads_states else view.states
                view.masks = lanes.masks() if caller.takes_masks else None
                answers = player.checked(caller(view), lanes.size)
                actions = sample_actions(answers, generator) if player.are_odds(answers) else answers
                view.observations, view.starts = lanes.step(actions)
            show(advance=count)
            return np.concatenate([each.totals() for each in lanes.worlds])

        def on_start(count: int) -> None:
            show(description="Simulating", completed=0, total=count)
            # Warm-ups differ in length, so the shared random numbers start afresh.
            for each in lanes.worlds:
                each.clock = 2**40

        seconds, length = _DEFAULT_SECONDS if hurried else None, -(-steps // lanes.size)
        return estimate(
            advance, world.figures, world.watched, length, warmup=warmup, seconds=seconds, on_start=on_start
        )


def sample(
    player: Player, steps: int | None, seed: int, *, warmup: int | None = None, progress: bool = False
) -> Estimate:
    """On copies of the model's chain. By default `DEFAULT_STEPS`, or fewer if they would take over a minute."""
    model, wanted = player.problem.stepped_model, steps or DEFAULT_STEPS
    copies = int(np.clip(wanted // (_SHORTEST_COPY * BATCHES) * BATCHES, BATCHES, _MOST_COPIES))
    if player.has_one_memory():
        copies = 1
    elif player.caller.one_at_a_time or player.wrappers.is_slow or len(model.fields()) > _MANY_FIELDS:
        # More copies would be no faster, and each needs its own warm-up.
        copies = BATCHES
    new_world = functools.partial(_Chain, model, np.random.default_rng(seed))
    return run(player, new_world, copies, wanted, seed, warmup=warmup, hurried=steps is None, progress=progress)
