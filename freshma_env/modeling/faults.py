"""What can go wrong while a user's model runs: the compiled checks, and the message for each.

Compiled code cannot build a message, so a check writes its numbers into a report and raises `Fault`.
"""

from typing import Any, NamedTuple

import numpy as np

from freshma_env.compiling.specialising import compiled, functions_of
from freshma_env.errors import FreshmaError

# The places in a report. From ROOM on it is free for a draw's odds.
PART, KIND, PLACE, VALUE, ROOM = range(5)
_PROBABILITY, _TRIALS, _ODDS, _SUM, _FIELD, _TALLY = range(6)
# Odds in single precision sum to 1 only this closely.
_SUM_SLACK, _ROUNDING = 1e-6, 1e-12


class Fault(Exception):
    """The report says what happened."""


class Checked(NamedTuple):
    """The `chance` of a user's stage: a stream or a trace, and where to report a bad draw."""

    source: Any
    report: np.ndarray


@compiled
def _fail(report: np.ndarray, kind: int, place: int, value: float) -> None:
    report[KIND], report[PLACE], report[VALUE] = kind, place, value
    raise Fault


@compiled
def check_probability(report: np.ndarray, probability: float) -> None:
    if not -_ROUNDING <= probability <= 1 + _ROUNDING:
        _fail(report, _PROBABILITY, 0, probability)


@compiled
def check_binomial(report: np.ndarray, trials: int, probability: float) -> None:
    if trials < 0:
        _fail(report, _TRIALS, 0, trials)
    # With no trials the probability is never used, and 1 / trials is a natural one.
    if trials > 0:
        check_probability(report, probability)


@compiled
def check_odds(report: np.ndarray, odds: np.ndarray) -> None:
    total = 0.0
    for outcome in range(len(odds)):
        if not odds[outcome] >= -_ROUNDING:
            _fail(report, _ODDS, outcome, odds[outcome])
        total += np.float64(odds[outcome])
    if not abs(total - 1) <= _SUM_SLACK:
        _fail(report, _SUM, 0, total)


@compiled
def check_outcome(report: np.ndarray, state: np.ndarray, largest: np.ndarray, tally: np.ndarray) -> None:
    for field in range(len(state)):
        if not 0 <= state[field] <= largest[field]:
            _fail(report, _FIELD, field, state[field])
    for place in range(len(tally)):
        if not abs(tally[place]) < np.inf:
            _fail(report, _TALLY, place, tally[place])


def part_name(model: Any, part: int) -> str:
    """What to call one of `functions_of(model)`, at the start of a sentence."""
    model_type = model if isinstance(model, type) else type(model)
    functions, owner = functions_of(model_type), model_type.__name__
    if part >= len(functions) - 2:
        return f"{owner}.{'observe' if part == len(functions) - 1 else 'allowed'}"
    return f"Stage `{getattr(functions[part], '__name__', part)}` of {owner}"


def no_action(model: Any) -> FreshmaError:
    return FreshmaError(f"{type(model).__name__}.allowed forbids every action in some state: allow one.")


def explain_fault(model: Any, report: np.ndarray) -> FreshmaError:
    kind, place, value = int(report[KIND]), int(report[PLACE]), f"{report[VALUE]:.10g}"
    if kind == _FIELD:
        name, largest = list(model.fields().items())[place]
        fix = "Clip it with min and max in that stage, or widen the range."
        what = f"set {name}={value}, outside the range 0 to {largest} in fields(). {fix}"
    elif kind == _TALLY:
        what = f"made tally[{place}], the {model.tallies[place]}, {value}. Keep it finite: look for a division by 0."
    else:
        what = {
            _PROBABILITY: f"draws with a probability of {value}. Give flip and binomial one from 0 to 1.",
            _TRIALS: f"draws a binomial with {value} trials. Give it 0 or more.",
            _ODDS: f"picks with odds[{place}]={value}. Each must be a probability from 0 to 1.",
            _SUM: f"picks from odds that sum to {value}. Make them sum to 1: divide by their sum, or use poisson_odds.",
        }[kind]
    return FreshmaError(f"{part_name(model, int(report[PART]))} {what}")


def explain_index(model: Any, report: np.ndarray) -> FreshmaError:
    part = int(report[PART])
    sizes = [f"`state` has {len(model.fields())}, one for each of fields()"]
    if part < len(model.stages):
        sizes.append(f"`tally` has {len(model.tallies)}, one for each of `tallies`")
    elif part > len(model.stages):
        sizes.append(f"`out` has {len(model.feature_names())}, one for each of feature_names()")
    return FreshmaError(
        f"{part_name(model, part)} uses an index out of an array's range. Keep within the entries: "
        f"{'; '.join(sizes)}; and check any array in `p`. NUMBA_DISABLE_JIT=1 shows the line."
    )
