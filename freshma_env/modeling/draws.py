"""Random draws that can be sampled or enumerated.

A stage makes every random choice through these functions. Given a random stream as `chance`, they sample.
Given a `Trace`, they replay one path through the stage's choices, and `next_path` moves on to the next,
so the same code yields the environment's step and the exact kernel. This is exact inference by depth-first
enumeration, as in probabilistic programming. Given a `CheckedChance`, as in a user's model, they first check
their arguments.

"pmf" stands for a probability mass function: an array of the probabilities of 0, 1, 2 …
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from freshma_env.compiling.specialising import HELPER_OPTIONS, compiled
from freshma_env.modeling.checks import runtime_checks
from freshma_env.modeling.checks.runtime_checks import CheckedChance

# Poisson tails below this are cut off: added to 1, they vanish in double precision.
NEGLIGIBLE = 1e-17


class Trace(NamedTuple):
    """The choices on the current path. Draw d took outcome `taken[d]` of `pmf[start[d]:start[d + 1]]`."""

    depth: np.ndarray  # [draws replayed, draws recorded]
    start: np.ndarray
    taken: np.ndarray
    pmf: np.ndarray


Chance = np.ndarray | Trace | CheckedChance
"""The type of a stage's `chance`. An array is the state of a random stream."""


def new_trace() -> Trace:
    most_draws = 4096
    return Trace(
        np.zeros(2, np.int64), np.zeros(most_draws + 1, np.int64), np.zeros(most_draws, np.int64), np.empty(1 << 21)
    )


@compiled
def path_probability(trace: Trace) -> float:
    probability = 1.0
    for draw in range(trace.depth[1]):
        probability *= trace.pmf[trace.start[draw] + trace.taken[draw]]
    return probability


@compiled
def _next_possible(trace: Trace, draw: int) -> bool:
    entry = trace.start[draw] + trace.taken[draw] + 1
    while entry < trace.start[draw + 1] and trace.pmf[entry] <= 0.0:
        entry += 1
    trace.taken[draw] = entry - trace.start[draw]
    return entry < trace.start[draw + 1]


@compiled
def next_path(trace: Trace) -> bool:
    """Advance to the next path, depth first. False once all are done, which leaves the trace as new."""
    trace.depth[0] = 0
    while trace.depth[1] > 0:
        if _next_possible(trace, trace.depth[1] - 1):
            return True
        trace.depth[1] -= 1
    return False


# Neither this nor the pmfs are inlined: a copy at every draw would only take longer to compile.
@register_jitable(forceinline=False, **HELPER_OPTIONS)
def _record(trace: Trace, outcomes: int) -> None:
    """Add the draw whose pmf was just written, at its first possible outcome."""
    draw = trace.depth[1]
    if draw == len(trace.taken):
        raise IndexError("too many draws in one stage")
    trace.start[draw + 1], trace.taken[draw], trace.depth[1] = trace.start[draw] + outcomes, -1, draw + 1
    _next_possible(trace, draw)


def distribution(
    sample: Callable[..., int], write_pmf: Callable[..., int], check: Callable[..., None] | None = None
) -> Callable[..., int]:
    """A draw over 0, 1, 2 … from `sample(stream, *args)` and `write_pmf(out, *args) -> outcomes`.

    `check(report, *args)` reports bad arguments; by default, it checks the pmf that they give.
    """
    compiled(sample)
    register_jitable(forceinline=False, **HELPER_OPTIONS | {"boundscheck": True})(write_pmf)

    def check_written(report: np.ndarray, *args: Any) -> None:
        scratch = report[runtime_checks.SCRATCH :]
        runtime_checks.check_pmf(report, scratch[: write_pmf(scratch, *args)])

    check_arguments = check or compiled(check_written)

    def draw(chance: Chance, *args: Any) -> int:
        method = checked if isinstance(chance, CheckedChance) else replayed if isinstance(chance, Trace) else sampled
        # In plain Python, NumPy warns of the integer overflow that SplitMix64 relies on.
        with np.errstate(over="ignore"):
            return int(method(chance, *args))

    def sampled(chance: Any, *args: Any) -> int:
        return sample(chance, *args)

    def replayed(chance: Any, *args: Any) -> int:
        depth = chance.depth[0]
        if depth == chance.depth[1]:
            _record(chance, write_pmf(chance.pmf[chance.start[depth] :], *args))
        chance.depth[0] = depth + 1
        return chance.taken[depth]

    def checked(chance: Any, *args: Any) -> int:
        check_arguments(chance.report, *args)
        return draw(chance.source, *args)

    def implementation(chance: Any, *args: Any) -> Callable[..., int] | None:
        if isinstance(chance, types.Array):
            return sampled if chance.dtype == types.uint64 else None
        return {Trace: replayed, CheckedChance: checked}.get(getattr(chance, "instance_class", object))

    # Cached code refers to functions by name, so no two distributions may share one.
    for function in (draw, sampled, replayed, checked, check_written):
        function.__qualname__ = f"{function.__name__}{sample.__name__}"
    overload(draw, jit_options={"forceinline": True, **HELPER_OPTIONS})(implementation)
    return draw


@compiled
def next_uniform(position: Any) -> tuple[Any, Any]:
    """SplitMix64: the stream's next position, and a number in [0, 1)."""
    position += np.uint64(0x9E3779B97F4A7C15)
    bits = (position ^ (position >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return position, np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@compiled
def uniform(stream: np.ndarray) -> float:
    stream[0], number = next_uniform(stream[0])
    return number


def _sample_flip(stream: np.ndarray, probability: float) -> int:
    return int(uniform(stream) < probability)


def _flip_pmf(out: np.ndarray, probability: float) -> int:
    out[0] = 1.0 - probability
    out[1] = probability
    return 2


def _sample_pick(stream: np.ndarray, pmf: np.ndarray) -> int:
    left = uniform(stream) - pmf[0]
    outcome = 0
    while left >= 0.0 and outcome < len(pmf) - 1:
        outcome += 1
        left -= pmf[outcome]
    return outcome


def _pick_pmf(out: np.ndarray, pmf: np.ndarray) -> int:
    for outcome in range(len(pmf)):
        out[outcome] = pmf[outcome]
    return len(pmf)


def _sample_binomial(stream: np.ndarray, trials: int, probability: float) -> int:
    successes = 0
    for _ in range(trials):
        successes += uniform(stream) < probability
    return successes


def _binomial_pmf(out: np.ndarray, trials: int, probability: float) -> int:
    # Outwards from the mode, because the ends underflow for many trials.
    mode = min(int((trials + 1) * probability), trials)
    out[mode] = total = 1.0
    for count in range(mode, trials):
        out[count + 1] = out[count] * (trials - count) * probability / ((count + 1) * (1.0 - probability))
        total += out[count + 1]
    for count in range(mode, 0, -1):
        out[count - 1] = out[count] * count * (1.0 - probability) / ((trials - count + 1) * probability)
        total += out[count - 1]
    for count in range(trials + 1):
        out[count] /= total
    return trials + 1


def _sample_newly_filled(stream: np.ndarray, balls: int, empty_bins: int, bins: int) -> int:
    filled = 0
    for _ in range(balls):
        filled += uniform(stream) * bins < empty_bins - filled
    return filled


def _newly_filled_pmf(out: np.ndarray, balls: int, empty_bins: int, bins: int) -> int:
    most = min(balls, empty_bins)
    share = 1.0 / bins
    out[0] = 1.0
    for filled in range(1, most + 1):
        out[filled] = 0.0
    for thrown in range(1, balls + 1):
        for filled in range(min(thrown, most), 0, -1):
            left = empty_bins - filled
            out[filled] = (out[filled] * (bins - left) + out[filled - 1] * (left + 1)) * share
        out[0] *= (bins - empty_bins) * share
    return most + 1


_flip = distribution(_sample_flip, _flip_pmf, runtime_checks.check_probability)
_pick = distribution(_sample_pick, _pick_pmf, runtime_checks.check_pmf)
_binomial = distribution(_sample_binomial, _binomial_pmf, runtime_checks.check_binomial)

newly_filled = distribution(_sample_newly_filled, _newly_filled_pmf)
"""`newly_filled(chance, balls, empty_bins, bins)`: the empty bins that uniformly thrown balls reach."""


@compiled
def flip(chance: Chance, probability: float) -> int:
    """Draw from a Bernoulli distribution, within a stage.

    Args:
        chance: The stage's own `chance` argument.
        probability: The probability of 1, from 0 to 1.

    Returns:
        1 with that probability, else 0.

    Example:
        >>> @freshma.compiled
        ... def arrive(state, p, chance, tally):
        ...     state[0] = min(state[0] + freshma.flip(chance, p.rate), 5)
    """
    return _flip(chance, probability)


@compiled
def pick(chance: Chance, probabilities: np.ndarray | tuple[float, ...]) -> int:
    """Draw from a categorical distribution, within a stage.

    Args:
        chance: The stage's own `chance` argument.
        probabilities: An array or a tuple of floats that sum to 1. Make an array in the model's `constants()`.

    Returns:
        i with probability `probabilities[i]`.

    Example:
        >>> @freshma.compiled
        ... def fade(state, p, chance, tally):
        ...     state[0] = freshma.pick(chance, (0.2, 0.5, 0.3))
    """
    return _pick(chance, probabilities)


@compiled
def binomial(chance: Chance, trials: int | np.integer, probability: float) -> int:
    """Draw from a binomial distribution, within a stage.

    Args:
        chance: The stage's own `chance` argument.
        trials: The number of independent trials, 0 or more.
        probability: The probability that a trial succeeds, from 0 to 1.

    Returns:
        The number of successes.

    Example:
        >>> @freshma.compiled
        ... def depart(state, p, chance, tally):
        ...     state[0] -= freshma.binomial(chance, state[0], 0.1)
    """
    return _binomial(chance, trials, probability)


def poisson_pmf(rate: float) -> np.ndarray:
    """The probability mass function of a Poisson distribution, for `pick`. Call it in a model's `constants()`.

    Args:
        rate: The mean, above 0.

    Returns:
        The probabilities of 0, 1, 2 … up to where they fall below 1e-17, scaled to sum to 1.

    Example:
        >>> freshma.poisson_pmf(0.5)[:3].round(3).tolist()
        [0.607, 0.303, 0.076]
    """
    counts = np.arange(int(rate + 10 * math.sqrt(rate)) + 40)
    pmf = np.exp(counts * math.log(rate) - rate - np.cumsum(np.log(np.maximum(counts, 1))))
    pmf = pmf[: max(np.flatnonzero(pmf > NEGLIGIBLE)[-1], 1) + 1]
    return pmf / pmf.sum()


def poisson_odds(rate: float) -> np.ndarray:
    """The earlier name of `poisson_pmf(rate)`. It returns the same probabilities."""
    return poisson_pmf(rate)


def poisson_table(rates: list[float]) -> np.ndarray:
    """One row of `poisson_pmf` for each rate, padded with zeros."""
    rows = [poisson_pmf(rate) for rate in rates]
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row))) for row in rows])
