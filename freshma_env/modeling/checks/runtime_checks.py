"""What can go wrong while a user's model runs: the compiled checks, and the message for each.

Compiled code cannot build a message, so a check writes its numbers into a report and raises `CheckFailed`.
"""

from typing import Any, NamedTuple

import numpy as np

from freshma_env.compiling.specialising import compiled, functions_of
from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import Model
from freshma_env.modeling.usage_tallies import usage_places

# The entries of a report: which of `functions_of(model)` runs, the kind of failure, and the index and value at fault.
# From SCRATCH on, it has room for a draw's probabilities.
FUNCTION, KIND, ENTRY, VALUE, SCRATCH = range(5)
_PROBABILITY, _TRIALS, _PMF_ENTRY, _SUM, _FIELD, _TALLY = range(6)
# Probabilities in single precision sum to 1 only this closely.
_SUM_TOLERANCE, _ROUNDING = 1e-6, 1e-12


class CheckFailed(Exception):
    """A compiled check failed. The report holds the details."""


class CheckedChance(NamedTuple):
    """The `chance` of a user's stage: a stream or a trace, and where to report a bad draw."""

    source: Any  # A random stream or a `Trace`.
    report: np.ndarray


@compiled
def _fail(report: np.ndarray, kind: int, entry: int, value: float) -> None:
    report[KIND], report[ENTRY], report[VALUE] = kind, entry, value
    raise CheckFailed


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
def check_pmf(report: np.ndarray, pmf: np.ndarray) -> None:
    total = 0.0
    for outcome in range(len(pmf)):
        if not pmf[outcome] >= -_ROUNDING:
            _fail(report, _PMF_ENTRY, outcome, pmf[outcome])
        total += np.float64(pmf[outcome])
    if not abs(total - 1) <= _SUM_TOLERANCE:
        _fail(report, _SUM, 0, total)


@compiled
def check_outcome(report: np.ndarray, state: np.ndarray, largest: np.ndarray, tally: np.ndarray) -> None:
    for field in range(len(state)):
        if not 0 <= state[field] <= largest[field]:
            _fail(report, _FIELD, field, state[field])
    for entry in range(len(tally)):
        if not abs(tally[entry]) < np.inf:
            _fail(report, _TALLY, entry, tally[entry])


def function_name(model: Model, index: int) -> str:
    """What to call one of `functions_of(model)`, at the start of a sentence."""
    functions, owner = functions_of(type(model)), type(model).__name__
    if index >= len(functions) - 2:
        return f"{owner}.{'observe' if index == len(functions) - 1 else 'allowed'}"
    return f"Stage `{getattr(functions[index], '__name__', index)}` of {owner}"


def no_action_error(model: Model) -> FreshmaError:
    return FreshmaError(f"{type(model).__name__}.allowed forbids every action in some state: allow one.")


def failed_check_error(model: Model, report: np.ndarray) -> FreshmaError:
    kind, entry, value = int(report[KIND]), int(report[ENTRY]), f"{report[VALUE]:.10g}"
    if kind == _FIELD:
        name, largest = list(model.fields().items())[entry]
        fix = "Clip it with min and max in that stage, or widen the range."
        what = f"set {name}={value}, outside the range 0 to {largest} in fields(). {fix}"
    elif kind == _TALLY:
        what = f"made tally[{entry}], the {model.tallies[entry]}, {value}. Keep it finite: look for a division by 0."
    else:
        what = {
            _PROBABILITY: f"draws with a probability of {value}. Give flip and binomial one from 0 to 1.",
            _TRIALS: f"draws a binomial with {value} trials. Give it 0 or more.",
            _PMF_ENTRY: f"picks with probabilities[{entry}]={value}. Each must be from 0 to 1.",
            _SUM: f"picks from probabilities that sum to {value}. Divide them by their sum, or use poisson_pmf.",
        }[kind]
    return FreshmaError(f"{function_name(model, int(report[FUNCTION]))} {what}")


def index_error(model: Model, report: np.ndarray) -> FreshmaError:
    index = int(report[FUNCTION])
    sizes = [f"`state` has {len(model.fields())}, one for each of fields()"]
    if index < len(model.stages):
        declared = len(model.tallies) - np.count_nonzero(usage_places(model))
        sizes.append(f"`tally` has {declared}, one for each of `tallies`")
    elif index > len(model.stages):
        sizes.append(f"`out` has {len(model.feature_names())}, one for each of feature_names()")
    return FreshmaError(
        f"{function_name(model, index)} uses an index out of an array's range. Keep within the entries: "
        f"{'; '.join(sizes)}; and check any array in `p`. NUMBA_DISABLE_JIT=1 shows the line."
    )
