"""Bind a compiled loop to a model. A user's model runs inside guards, and whatever goes wrong names its stage."""

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import NumbaError, typeof
from numba.extending import is_jitted

from freshma_env.compiling import pipelines
from freshma_env.compiling.caching import INTERPRETED
from freshma_env.compiling.specialising import Constants, as_record, compiled, functions_of, is_built_in, specialise
from freshma_env.errors import FreshmaError
from freshma_env.modeling.checks import runtime_checks
from freshma_env.modeling.checks.checked_helpers import with_checked_helpers
from freshma_env.modeling.checks.checking import DATACLASS, check_model, frozen_values
from freshma_env.modeling.checks.runtime_checks import FUNCTION, CheckedChance, check_outcome
from freshma_env.modeling.draws import Chance
from freshma_env.modeling.model import Model, constants_of
from freshma_env.modeling.usage_tallies import usage_places


def bind(template: Callable[..., Any], model: Model, *examples: Any) -> Callable[..., Any]:
    """`template`, specialised to the model and with the model's constants as its first argument.

    Given `examples` of the other arguments, the result takes only their types, and is much quicker to call.
    """
    if is_built_in(type(model)):
        return _with_constants(specialise(template, type(model)), model.record(), examples)
    check_model(model)
    report = np.empty(1 << 21)
    constants = {name: _guarded_constant(value) for name, value in constants_of(model).items()}
    places = usage_places(model)
    guards = {
        "guard_report": report,
        "guard_largest": np.array(list(model.fields().values()), np.int64),
        "guard_tally": np.zeros(len(model.tallies) - np.count_nonzero(places)),
        "guard_usage": np.zeros(len(places)),
        "guard_usage_places": places,
    }
    p = as_record(constants | guards)
    loop = specialise(template, type(model), _guarded(functions_of(type(model))))
    return functools.partial(
        _with_clear_errors, model, report, _with_clear_errors(model, report, _with_constants, loop, p, examples)
    )


_checked_function = functools.cache(with_checked_helpers)


def _guarded_constant(value: Any) -> Any:
    if is_jitted(value):
        return _checked_function(value)
    return np.array(value) if isinstance(value, np.ndarray) else value


def _with_constants(loop: Any, p: Constants, examples: tuple[Any, ...]) -> Callable[..., Any]:
    if examples and not INTERPRETED:
        loop = loop.compile(tuple(map(typeof, (p, *examples))))
    return functools.partial(loop, p)


@compiled
def _enter(index: int, p: Constants, chance: Chance) -> CheckedChance:
    """As in the kernel, a stage starts from a tally of zeros, and so cannot read or undo an earlier one's."""
    p.guard_report[FUNCTION] = index
    for entry in range(len(p.guard_tally)):
        p.guard_tally[entry] = 0.0
    for usage in range(len(p.guard_usage)):
        p.guard_usage[usage] = 0.0
    return CheckedChance(chance, p.guard_report)


@compiled
def _leave(state: np.ndarray, p: Constants, tally: np.ndarray) -> None:
    check_outcome(p.guard_report, state, p.guard_largest, p.guard_tally)
    for entry in range(len(p.guard_tally)):
        tally[entry] += p.guard_tally[entry]
    for usage in range(len(p.guard_usage)):
        if 0 < p.guard_usage_places[usage] < len(tally):
            tally[p.guard_usage_places[usage]] += p.guard_usage[usage]


def _guard(index: int, function: Any, stage_count: int) -> Callable[..., Any]:
    def first(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
        function(state, action, p, _enter(index, p, chance), p.guard_tally)
        _leave(state, p, tally)

    def later(state: np.ndarray, p: Constants, chance: Chance, tally: np.ndarray) -> None:
        function(state, p, _enter(index, p, chance), p.guard_tally)
        _leave(state, p, tally)

    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        p.guard_report[FUNCTION] = index
        return bool(function(state, action, p))

    def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
        p.guard_report[FUNCTION] = index
        function(state, p, out)

    guards: list[Any] = [first, *[later] * (stage_count - 1), allowed, observe]
    guards[index].guarded_index = index
    return compiled(guards[index])


_guards: dict[tuple[Any, ...], tuple[Any, ...]] = {}


def _guarded(functions: tuple[Any, ...]) -> tuple[Any, ...]:
    if functions not in _guards:
        checked = enumerate(with_checked_helpers(functions))
        _guards[functions] = tuple(_guard(index, function, len(functions) - 2) for index, function in checked)
    return _guards[functions]


def _with_clear_errors(model: Model, report: np.ndarray, call: Callable[..., Any], *arguments: Any) -> Any:
    pipelines.failures.clear()
    try:
        return call(*arguments)
    except runtime_checks.CheckFailed as error:
        raise runtime_checks.failed_check_error(model, report) from (error if INTERPRETED else None)
    except IndexError as error:
        raise runtime_checks.index_error(model, report) from (error if INTERPRETED else None)
    except Exception as error:
        if not pipelines.failures and not isinstance(error, NumbaError):
            raise
        raise _compile_error(model, error) from None


def _compile_error(model: Model, error: Exception) -> FreshmaError:
    """Numba's message runs to hundreds of lines, of which one matters."""
    failures = [(getattr(function, "original", function), cause) for function, cause in pipelines.failures]
    failed = dict(reversed(failures))
    # The user may now mend a global, which the copies and the frozen values must follow.
    _guards.pop(functions_of(type(model)), None)
    for function in failed:
        frozen_values.pop(function, None)
    indices = [function.guarded_index for function in failed if hasattr(function, "guarded_index")]
    subject = runtime_checks.function_name(model, indices[0]) if indices else type(model).__name__
    function, error = next(((f, e) for f, e in failures if not pipelines.is_ours(f)), (None, error))
    if function is not None and function not in functions_of(type(model)):
        subject += f", in its helper `{function.__name__}`,"
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    location: Any = getattr(error, "loc", None)
    is_located = function and location and location.filename == function.__code__.co_filename
    at = f" on line {location.line}" if is_located else ""
    if "NRT required" in text or "Only accept returning of array" in text:
        what = f"allocates an array or a list{at}. Use numbers and tuples, or make the array in constants()."
    elif missing := re.search(r"Unknown attribute '(\w+)' of type Constants_", text):
        what = (
            f"reads p.{missing[1]}, which is not among its constants. Return it from constants(), or declare it as "
            f"a numeric parameter with {DATACLASS} above the class."
        )
    elif "setitem(readonly" in text or "Cannot modify readonly" in text:
        what = f"changes a read-only array{at}. Only stages may change `state`, and nothing may change a global."
    elif re.search(r"<function (flip|pick|binomial|draw_sample\w+) ", text):
        what = (
            f"calls a draw wrongly{at}. Write flip(chance, probability), binomial(chance, integer trials, probability) "
            "or pick(chance, array of probabilities)."
        )
    else:
        reasons = [row.strip() for row in text.splitlines() if row.strip() and not row.startswith("Failed in")]
        reason = " ".join(reasons[:2] if reasons and reasons[0].endswith(":") else reasons[:1])[:200].rstrip(".")
        what = f"cannot be compiled{at}: {reason}. Use only numbers, arrays, `math` and other @compiled functions."
    return FreshmaError(f"{subject} {what}")
