"""Read a sweep's TOML as people save it, and expand its ranges."""

import contextlib
import json
import math
import re
import tomllib
from collections.abc import Container, Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from freshma_env.criterion import CRITERION_NAMES
from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.parameters import check_integer, check_real, refuse
from freshma_env.problem import Problem, problem_of
from freshma_env.spelling import comma_hint, number

_TOP_KEYS = ("env", "algorithms", "seeds", "steps", "simulation_steps", "format_version")
_TABLES = ("parameters", "grid", "settings", "bracket")
KEYS = (*_TOP_KEYS, *CRITERION_NAMES, "budgets", *_TABLES)
_RANGE_KEYS = ("from", "to", "step", "count", "log")
_SYNONYMS = {"start": "from", "stop": "to", "num": "count"}
# A comma after a lone 0, before a group that starts with 0, or in the only value of a line.
_COMMA_IN_NUMBER = r"(?<![\d.,])(0,\d+|\d{1,3}(,0\d\d)+(,\d{3})*(?!\d))|(?<==) *\d+(,\d+)+(?= *(#|$))"
_FEWEST_DIGITS, _ROUNDING_SHARE = 6, 0.01


def read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise FreshmaError(f"It cannot be read: {error.strerror}.") from None
    # JSON's rules tell UTF-8, -16 and -32 apart, with or without a byte-order mark. Text in another code page is
    # harmless in a comment, and refused anywhere else.
    text = content.decode(json.detect_encoding(content), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
    # TOML wants quotes around a key such as λ or N₂.
    text = re.sub(r"""(?m)^([ \t]*)(\w*[^\x00-\x7f][^\s="'#]*)(?=[ \t]*=)""", r'\1"\2"', text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = str(error).rpartition("at line ")[2].partition(",")[0]
        line = text.split("\n")[int(place) - 1].strip() if place.isdecimal() else ""
        comma = re.search(_COMMA_IN_NUMBER, line)
        shown = f": {line}" if line else "."
        raise FreshmaError(
            f"It is not valid TOML. {error}{shown} {comma_hint(comma[0].strip()) if comma else ''}".strip()
        ) from None


@contextlib.contextmanager
def naming_place(place: object) -> Iterator[None]:
    try:
        yield
    except FreshmaError as error:
        raise FreshmaError(f"{place}: {error}") from None


def table_in(content: Mapping[str, Any], key: str, own_names: Container[str] = ()) -> dict[str, Any]:
    """`own_names` may stand in it, although they are also keys of the file."""
    table = content.get(key, {})
    if not isinstance(table, dict):
        raise refuse(key, table, "a table")
    if misplaced := [name for name in table if name in (*_TOP_KEYS, *_TABLES) and name not in own_names]:
        raise FreshmaError(f"The key {misplaced[0]!r} is under [{key}]. Move it above the first table.")
    return dict(table)


def _range(key: str, table: dict[str, Any], most: int) -> list[Any]:
    """Both ends are included."""
    given = {_SYNONYMS.get(name, name): value for name, value in table.items()}
    if strange := set(given) - set(_RANGE_KEYS):
        raise unknown(f"key in the range of {key}:", min(strange), _RANGE_KEYS)
    log = given.get("log", False)
    if len(given) < len(table) or not {"from", "to"} <= set(given) or {"step", "count"} <= set(given):
        raise refuse(key, table, "a range such as {from = 0.1, to = 0.3, step = 0.05}, or with count in place of step")
    if not isinstance(log, bool) or (log and "count" not in given):
        raise refuse(f"{key}.log", log, "true or false, and come with count")
    numbers = {name: number(f"{key}.{name}", given[name]) for name in ("from", "to", "step") if name in given}
    # Decimals, so that 0.1 + 0.2 is the 0.3 that a list would have held.
    exact = {
        name: Decimal(str(check_real(f"{key}.{name}", value, above=0 if log else None)))
        for name, value in numbers.items()
    }
    first, last, whole = exact["from"], exact["to"], all(isinstance(value, int) for value in numbers.values())
    if "count" in given:
        count = check_integer(f"{key}.count", number(f"{key}.count", given["count"], True), 2)
        step = (last - first) / (count - 1)
    else:
        step = exact.get("step", Decimal(whole))
        if not step or (last - first) / step < 0:
            raise refuse(key, table, "a range with a step that leads from `from` to `to`, or with a count")
        count = math.floor((last - first) / step) + 1
    if count > most:
        raise FreshmaError(
            f"The range of {key} has {count:,} values, and max_runs={most:,}. Shrink it, or raise max_runs."
        )
    values = np.geomspace(float(first), float(last), count) if log else [first + place * step for place in range(count)]
    rounded = [float(first), *_shortened(values)[1:-1], float(last)] if "count" in given else list(map(float, values))
    return [int(value) for value in rounded] if whole and all(value.is_integer() for value in rounded) else rounded


def _shortened(values: Any) -> list[float]:
    """A third of a span should not fill a title with digits. No value moves by much of the way to its neighbour."""
    exact = np.array(values, float)
    spacing = np.abs(np.gradient(exact))
    for digits in range(_FEWEST_DIGITS, 17):
        rounded = [float(f"{value:.{digits}g}" if value % 1 else value) for value in values]
        if (np.abs(rounded - exact) <= _ROUNDING_SHARE * spacing).all():
            return rounded
    return exact.tolist()


def is_range(value: Any) -> bool:
    """Any other table, such as a resolver's matrices, is one value."""
    return isinstance(value, dict) and bool(value.keys() & {"from", "to", "stop"})


def typed_budgets(pairs: Iterable[tuple[str, Any]], known: Container[str] = ()) -> dict[str, Any]:
    """Limits whose names and numbers are as people type them."""
    budgets = {}
    for typed, limit in pairs:
        if (name := usage_name(typed, known)) in budgets:
            raise FreshmaError(f"The budget on {name} is given twice. Keep one.")
        budgets[name] = number(name, limit)
    return budgets


def with_typed_budgets(problem: Problem, pairs: Iterable[tuple[str, Any]]) -> Problem:
    budgets = typed_budgets([*problem.budgets.items(), *pairs], (*problem.model.tallies, *problem.measures))
    return problem_of(problem, {"budgets": budgets})


def usage_name(typed: str, known: Container[str]) -> str:
    plain = re.sub("[- ]", "_", str(typed).lower())
    return plain if typed not in known and plain in known else typed


def as_list(value: Any) -> list[Any]:
    """The items of a list, an array or the like, or else the one value."""
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return value.tolist()
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


def listed(table: Mapping[str, Any], key: str, most: int) -> list[Any]:
    """The values of a key that holds one, a list, or a range of at most `most`."""
    value: Any = table.get(key)
    values = _range(key, value, most) if is_range(value) else as_list(value)
    if value is None or not values:
        raise FreshmaError(f"The key {key!r} is missing or empty: give it one value, or a list.")
    return values
