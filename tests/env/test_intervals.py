"""Intervals hold the exact value as often as they claim, or say that they have not converged."""

import numpy as np
import pytest
from scipy import signal, stats

from freshma import FreshmaWarning, evaluate, simulate
from freshma_env.intervals import estimate, margin_of_mean
from support import POLLING, XD


def assert_covers_95_percent(intervals, truth):
    hits = sum(low <= truth <= high for low, high in intervals)
    assert stats.binom.cdf(hits, len(intervals), 0.95) > 0.005, (hits, len(intervals))


def relaxing(copies, relaxation, seed, growth=0.0):
    """Levels that rise from 0 to a mean of 10, and forget their past over `relaxation` steps."""
    generator, keep = np.random.default_rng(seed), 1 - 1 / relaxation + growth
    memory, sums = np.zeros((copies, 1)), np.zeros((copies, 2))

    def advance(steps):
        if steps:
            shocks = 10 / relaxation + generator.normal(size=(copies, steps)) / np.sqrt(relaxation)
            levels, memory[:] = signal.lfilter([1], [1, -keep], shocks, zi=memory)
            sums[:] += np.column_stack([levels.sum(axis=1), np.full(copies, steps)])
        return sums.copy()

    return advance


def mean_level(sums):
    return {"level": sums[0] / sums[1]}


@pytest.mark.parametrize("copies, steps", [(1, 100_000), (4, 30_000), (32, 300), (50, 300)])
def test_the_warm_up_outlasts_a_slow_start(copies, steps):
    runs = [estimate(relaxing(copies, 200, seed), mean_level, 0, steps) for seed in range(100)]
    assert_covers_95_percent([run.intervals["level"] for run in runs], 10)
    assert sum(run.converged for run in runs) >= 95 and min(run.warmup for run in runs) > 1000


@pytest.mark.parametrize("copies", [1, 32])
def test_a_run_that_is_too_short_or_keeps_growing_says_so(copies):
    assert not estimate(relaxing(copies, 10**5, 0), mean_level, 0, 2000).converged
    assert not estimate(relaxing(copies, 10, 0, growth=0.1), mean_level, 0, 2000).converged
    assert not estimate(relaxing(copies, 1000, 0), mean_level, 0, 2000, warmup=0).converged


def test_a_time_limit_shortens_the_run():
    assert estimate(relaxing(1, 5, 0), mean_level, 0, 10**12, seconds=0.2).steps < 10**9


def test_skewed_batches_widen_the_interval():
    samples = np.random.default_rng(0).exponential(size=(2000, 32))
    assert_covers_95_percent([row.mean() + margin_of_mean(row) * np.array([-1, 1]) for row in samples], 1)


@pytest.mark.parametrize("rate, steps", [(0.2, 20_000), (0.3, 500_000)])
def test_a_receivers_interval_covers_the_exact_cost(rate, steps):
    options = {"arrival_rate": rate, "observation": "receiver", "steps": steps}
    runs = [evaluate(XD, "transmit-first", seed=seed, **options) for seed in range(30)]
    exact = evaluate(XD, "transmit-first", arrival_rate=rate)
    for name in ("average_cost", "packet_delay"):
        assert_covers_95_percent([run.intervals[name] for run in runs], exact.to_json()[name])
    assert sum(run.converged for run in runs) >= 28


def test_the_node_simulators_interval_covers_the_exact_cost():
    runs = [simulate(POLLING, "round-robin", slots=50_000, seed=seed, with_chain=False) for seed in range(60)]
    assert_covers_95_percent(
        [run.intervals["average_cost"] for run in runs], evaluate(POLLING, "round-robin").average_cost
    )


def test_a_queue_that_is_still_filling_is_not_called_converged():
    with pytest.warns(FreshmaWarning, match="not converged"):
        result = evaluate(XD, "transmit-first", arrival_rate=0.4, max_packets=10**6, steps=20_000)
    assert not result.converged


def test_intervals_are_no_wider_than_they_need_to_be():
    samples = np.random.default_rng(0).normal(size=(200, 32))
    students = stats.t.ppf(0.975, 31) * stats.sem(samples, axis=1)
    assert 1 <= np.median([margin_of_mean(row) for row in samples] / students) < 1.1
    runs = [estimate(relaxing(32, 5, seed), mean_level, 0, 400) for seed in range(150)]
    margin = np.mean([np.ptp(run.intervals["level"]) / 2 for run in runs])
    assert margin == pytest.approx(1.96 * np.std([run.metrics["level"] for run in runs]), rel=0.25)
