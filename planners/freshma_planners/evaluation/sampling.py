"""Estimate a policy's long-run figures by stepping the chain, for policies that have no finite table."""

import numpy as np

from freshma_env.intervals import margin_of_mean
from freshma_env.modeling.model import COST, Model
from freshma_env.stepping.batch import Batch
from freshma_planners.policies.adapters import Decide, sample_actions

DEFAULT_STEPS = 4_000_000
_GROUPS, _COPIES_PER_GROUP = 32, 8


def figures_of(model: Model, means: np.ndarray) -> dict[str, float]:
    """The average cost and the model's metrics, from the mean of each tally per step."""
    named = dict(zip(model.tallies, means.tolist(), strict=True))
    return {"average_cost": named["cost"], **model.metrics(named)}


def estimate(
    model: Model, decide: Decide, steps: int, seed: int
) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """The figures and their 95% intervals, from independent copies that each warm up for a quarter as long."""
    generator = np.random.default_rng(seed)
    batch = Batch(model, _GROUPS * _COPIES_PER_GROUP)
    batch.seed(generator)
    length = -(-steps // len(batch.states))
    costs = np.zeros(len(batch.states))
    for step in range(-(length // 4), length):
        if step == 0:
            batch.tallies[:] = costs[:] = 0.0
        costs -= batch.step(sample_actions(decide(batch.states), generator))[1]
    batch.tallies[:, COST] = costs
    group_means = batch.tallies.reshape(_GROUPS, _COPIES_PER_GROUP, -1).mean(axis=1) / length
    figures = figures_of(model, group_means.mean(axis=0))
    groups = [figures_of(model, means) for means in group_means]
    intervals = {}
    for name, figure in figures.items():
        margin = margin_of_mean(np.array([group[name] for group in groups]))
        intervals[name] = (figure - margin, figure + margin)
    return figures, intervals
