"""The one method behind every simulated metric.

A run is one or more independent copies from one start. It warms up for twice as long again and again, until its
level no longer remembers the start. What follows is cut into 32 batches: groups of copies where there are enough,
and otherwise stretches of time. Their spread gives a Student interval, widened for their skewness.
"""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np
from scipy import special

BATCHES = 32
_SLICES = 128
_SHORTEST_WARMUP, _PATIENT_WARMUP = 256, 16_384
# Pieces of a run correlate this much when each lasts about two, and about one, of its relaxation times.
_FORGOTTEN, _NEARLY_INDEPENDENT = 0.35, 0.5
_LARGEST_DRIFT = 4.5

Metrics = dict[str, float]
Advance = Callable[[int], np.ndarray]
"""Takes that many more steps in each copy, and returns the running sums, shape (copies, sums)."""


@dataclasses.dataclass(frozen=True)
class Estimate:
    metrics: Metrics
    intervals: dict[str, tuple[float, float]]
    """95% confidence intervals. They are too narrow unless the run has `converged`."""
    converged: bool
    steps: int
    """Measured in each copy, after its `warmup`."""
    warmup: int
    copies: int
    hidden_by_caps: tuple[str, ...] = ()


def margin_of_mean(samples: np.ndarray) -> float:
    """Half the width of a 95% interval: Student's, as wide as the longer side of Willink's for skewed samples."""
    if not np.isfinite(samples).all():
        return math.inf
    count, spread = len(samples), samples.std(ddof=1)
    if spread == 0:
        return 0.0
    quantile = special.stdtrit(count - 1, 0.975)
    lean = abs(np.mean(((samples - samples.mean()) / spread) ** 3)) / (6 * math.sqrt(count))
    if lean > 1e-6:
        quantile = (1 - np.cbrt(1 - 6 * lean * (quantile + lean))) / (2 * lean)
    return float(quantile * spread / math.sqrt(count))


def metrics_with_intervals(
    batches: np.ndarray, metrics_of: Callable[[np.ndarray], Metrics]
) -> tuple[Metrics, dict[str, tuple[float, float]]]:
    """From the sums of nearly independent batches, shape (batches, sums)."""
    metrics, by_batch = metrics_of(batches.sum(axis=0)), [metrics_of(batch) for batch in batches]
    intervals = {}
    for name, metric in metrics.items():
        samples = np.array([batch[name] for batch in by_batch])
        margin, floor = margin_of_mean(samples), 0.0 if samples.min() >= 0 else -math.inf
        intervals[name] = (max(metric - margin, floor) if margin < math.inf else floor, metric + margin)
    return metrics, intervals


def _correlated(levels: np.ndarray, limit: float) -> bool:
    """Whether successive levels, shape (times, copies), stay on one side of the common mean."""
    centred = levels - levels.mean()
    rounding = 1e-18 * np.abs(levels).max() ** 2
    return not np.mean(centred[1:] * centred[:-1]) <= limit * np.mean(centred**2) + rounding


def _drifts(levels: np.ndarray) -> bool:
    """Whether independent copies agree that the second half differs from the first."""
    half = len(levels) // 2
    rise = levels[-half:].mean(axis=0) - levels[:half].mean(axis=0)
    # Copies that cycle in step differ by a little between the halves, with no spread at all.
    allowed = _LARGEST_DRIFT * rise.std(ddof=1) / math.sqrt(len(rise)) + 1e-3 * abs(levels.mean())
    return bool(abs(rise.mean()) > allowed)


def _is_steady(levels: np.ndarray) -> bool:
    if levels.shape[1] < BATCHES:
        return not _correlated(levels, _NEARLY_INDEPENDENT)
    return len(levels) < 2 or not _drifts(levels)


def _warm_up(advance: Advance, watched: int, done: int, least: int, most: int) -> tuple[int, bool]:
    """The steps taken, `done` among them, and whether they were enough."""
    level = advance(max(least // 2 - done, 0))[:, watched]
    done, pieces = max(least // 2, done), max(16 // len(level), 4)
    while True:
        marks = [level, *(advance(done // pieces)[:, watched] for _ in range(pieces))]
        level, done = marks[-1], done + done // pieces * pieces
        enough = not _correlated(np.diff(marks, axis=0), _FORGOTTEN)
        if enough or 2 * done > most:
            return done, enough


def _affordable(advance: Advance, seconds: float) -> tuple[int, int]:
    """The steps that fit into the time, as a power of two so that runs mostly repeat; and the steps spent."""
    advance(1)  # It may have to compile.
    started, trial = time.perf_counter(), _SHORTEST_WARMUP // 2 - 1
    advance(trial)
    return 2 ** int(math.log2(max(seconds * trial / (time.perf_counter() - started), _SHORTEST_WARMUP))), trial + 1


def estimate(
    advance: Advance,
    metrics_of: Callable[[np.ndarray], Metrics],
    watched: int,
    steps: int,
    *,
    warmup: int | None = None,
    seconds: float | None = None,
    on_start: Callable[[int], None] = lambda steps: None,
) -> Estimate:
    """Measure `steps` steps of each copy, or fewer if the whole run would take over `seconds`.

    `metrics_of` turns any difference of one row of sums, or a total of such, into metrics. Sum number `watched`
    adds up the level, such as the cost or the backlog, whose convergence is checked. A `warmup` that is given is kept.
    `on_start` is told the number of steps when the measuring starts.
    """
    most_warmup, done, enough = max(2 * steps, _PATIENT_WARMUP), 0, True
    if seconds is not None:
        affordable, done = _affordable(advance, seconds)
        steps, most_warmup = min(steps, 3 * affordable // 4), min(most_warmup, affordable // 2)
    if warmup is None:
        warmup, enough = _warm_up(advance, watched, done, max(steps // 10, _SHORTEST_WARMUP), most_warmup)
    else:
        advance(max(warmup - done, 0))
    on_start(steps)

    start = advance(0)
    groups = min(2 ** int(math.log2(len(start))), BATCHES)
    firsts = np.arange(groups) * len(start) // groups
    slices = min(max(_SLICES // groups, 16), 2 ** int(math.log2(max(steps, BATCHES // groups))))
    lengths = np.maximum(np.diff(np.arange(slices + 1) * steps // slices), 1)
    marks, levels = [np.add.reduceat(start, firsts)], [start[:, watched]]
    for number, length in enumerate(lengths.tolist(), 1):
        sums = advance(length)
        levels.append(sums[:, watched])
        if number % (slices * groups // BATCHES) == 0:
            marks.append(np.add.reduceat(sums, firsts))

    batches = np.diff(marks, axis=0).reshape(BATCHES, -1)
    metrics, intervals = metrics_with_intervals(batches, metrics_of)

    per_step = np.diff(levels, axis=0) / lengths[:, None]
    return Estimate(metrics, intervals, enough and _is_steady(per_step), int(lengths.sum()), warmup, len(start))
