"""Bind a compiled loop to a model. A user's model runs inside guards, and whatever goes wrong names its stage."""

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import typeof
from numba.core.errors import NumbaError

from freshma_env.compiling import pipelines
from freshma_env.compiling.caching import INTERPRETED
from freshma_env.compiling.specialising import as_record, compiled, functions_of, is_built_in, specialise
from freshma_env.errors import FreshmaError
from freshma_env.modeling import faults
from freshma_env.modeling.checking import DATACLASS, check_model, frozen_values
from freshma_env.modeling.faults import PART, Checked, check_outcome
from freshma_env.modeling.model import Model


def bind(template: Callable[..., Any], model: Model, *examples: Any) -> Callable[..., Any]:
    """`template`, specialised to the model and with the model's constants as its first argument.

    Given `examples` of the other arguments, the result takes only their types, and is much quicker to call.
    """
    if is_built_in(type(model)):
        return _with_constants(specialise(template, type(model)), model.record(), examples)
    check_model(model)
    report = np.empty(1 << 21)
    constants = {name: np.array(v) if isinstance(v, np.ndarray) else v for name, v in model.constants().items()}
    largest, tally = np.array(list(model.fields().values()), np.int64), np.zeros(len(model.tallies))
    p = as_record({**constants, "guard_report": report, "guard_largest": largest, "guard_tally": tally})
    loop = specialise(template, type(model), _guarded(functions_of(type(model))))
    return functools.partial(_explained, model, report, _explained(model, report, _with_constants, loop, p, examples))


def _with_constants(loop: Any, p: Any, examples: tuple[Any, ...]) -> Callable[..., Any]:
    if examples and not INTERPRETED:
        loop = loop.compile(tuple(map(typeof, (p, *examples))))
    return functools.partial(loop, p)


@compiled
def _enter(part: int, p: Any, chance: Any) -> Checked:
    """As in the kernel, a stage starts from a tally of zeros, and so cannot read or undo an earlier one's."""
    p.guard_report[PART] = part
    for place in range(len(p.guard_tally)):
        p.guard_tally[place] = 0.0
    return Checked(chance, p.guard_report)


@compiled
def _leave(state: np.ndarray, p: Any, tally: np.ndarray) -> None:
    check_outcome(p.guard_report, state, p.guard_largest, p.guard_tally)
    for place in range(len(tally)):
        tally[place] += p.guard_tally[place]


def _guard(part: int, function: Any, stage_count: int) -> Callable[..., Any]:
    def first(state: np.ndarray, action: int, p: Any, chance: Any, tally: np.ndarray) -> None:
        function(state, action, p, _enter(part, p, chance), p.guard_tally)
        _leave(state, p, tally)

    def later(state: np.ndarray, p: Any, chance: Any, tally: np.ndarray) -> None:
        function(state, p, _enter(part, p, chance), p.guard_tally)
        _leave(state, p, tally)

    def allowed(state: np.ndarray, action: int, p: Any) -> bool:
        p.guard_report[PART] = part
        return bool(function(state, action, p))

    def observe(state: np.ndarray, p: Any, out: np.ndarray) -> None:
        p.guard_report[PART] = part
        function(state, p, out)

    guards: list[Any] = [first, *[later] * (stage_count - 1), allowed, observe]
    guards[part].guards_part = part
    return compiled(guards[part])


@functools.cache
def _guarded(functions: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(_guard(part, function, len(functions) - 2) for part, function in enumerate(functions))


def _explained(model: Model, report: np.ndarray, call: Callable[..., Any], *arguments: Any) -> Any:
    pipelines.failures.clear()
    try:
        return call(*arguments)
    except faults.Fault as error:
        raise faults.explain_fault(model, report) from (error if INTERPRETED else None)
    except IndexError as error:
        raise faults.explain_index(model, report) from (error if INTERPRETED else None)
    except Exception as error:
        if not pipelines.failures and not isinstance(error, NumbaError):
            raise
        raise _explain_compiling(model, error) from None


def _explain_compiling(model: Model, error: Exception) -> FreshmaError:
    """Numba's message runs to hundreds of lines, of which one matters."""
    failed = dict(reversed(pipelines.failures))
    for function in failed:
        frozen_values.pop(function, None)
    parts = [function.guards_part for function in failed if hasattr(function, "guards_part")]
    subject = faults.part_name(model, parts[0]) if parts else type(model).__name__
    function, error = next(((f, e) for f, e in pipelines.failures if not pipelines.is_ours(f)), (None, error))
    if function is not None and function not in functions_of(type(model)):
        subject += f", in its helper `{function.__name__}`,"
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    place: Any = getattr(error, "loc", None)
    at = f" on line {place.line}" if function and place and place.filename == function.__code__.co_filename else ""
    if "NRT required" in text or "Only accept returning of array" in text:
        what = f"allocates an array or a list{at}. Use numbers and tuples, or make the array in constants()."
    elif missing := re.search(r"Unknown attribute '(\w+)' of type Constants_", text):
        what = (
            f"reads p.{missing[1]}, which is not among its constants. Return it from constants(), or declare it as "
            f"a numeric parameter with {DATACLASS} above the class."
        )
    elif "setitem(readonly" in text or "Cannot modify readonly" in text:
        what = f"changes a read-only array{at}. Only stages may change `state`, and nothing may change a global."
    elif "<function draw_sample" in text:
        what = (
            f"calls a draw wrongly{at}. Write flip(chance, probability), binomial(chance, integer trials, probability) "
            "or pick(chance, array of odds)."
        )
    else:
        reasons = [row.strip() for row in text.splitlines() if row.strip() and not row.startswith("Failed in")]
        reason = " ".join(reasons[:2] if reasons and reasons[0].endswith(":") else reasons[:1])[:200].rstrip(".")
        what = f"cannot be compiled{at}: {reason}. Use only numbers, arrays, `math` and other @compiled functions."
    return FreshmaError(f"{subject} {what}")
