"""A grid of parameters, algorithms and seeds, read from a TOML file."""

import contextlib
import itertools
import json
import math
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from freshma_agents.learners.settings import canonical_name, check_algorithm, settings_for
from freshma_agents.learners.training import LARGEST_SEED
from freshma_agents.studies.runs import Run, plan_runs, resolve_algorithm
from freshma_agents.studies.study import MAX_RUNS, Study, carry_out, check_size
from freshma_env.errors import FreshmaError, unknown
from freshma_env.files import PathLike, check_format
from freshma_env.modeling.parameters import check_integer, refuse
from freshma_env.problem import problem_of
from freshma_env.registry import find_entry

FORMAT_VERSION = 1
_KEYS = ("env", "algorithms", "seeds", "steps", "parameters", "grid", "settings", "format_version")


def _read(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise FreshmaError(f"It cannot be read: {error.strerror}.") from None
    # JSON's rules tell UTF-8, -16 and -32 apart, with or without a byte-order mark. Other code pages can
    # only be in comments, since every key and value is ASCII or is refused later.
    text = content.decode(json.detect_encoding(content), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = str(error).rpartition("at line ")[2].partition(",")[0]
        shown = f": {text.split(chr(10))[int(line) - 1].strip()}" if line.isdecimal() else "."
        raise FreshmaError(f"It is not valid TOML. {error}{shown}") from None


@contextlib.contextmanager
def _blaming(place: object) -> Iterator[None]:
    try:
        yield
    except FreshmaError as error:
        raise FreshmaError(f"{place}: {error}") from None


def _listed(table: dict[str, Any], key: str, default: Any = None) -> list[Any]:
    value = table.get(key, default)
    if value is None or value == []:
        raise FreshmaError(f"The key {key!r} is missing or empty: give it one value, or a list.")
    return value if isinstance(value, list) else [value]


def _table(content: dict[str, Any], key: str) -> dict[str, Any]:
    table = content.get(key, {})
    if not isinstance(table, dict):
        raise refuse(key, table, "a table")
    if misplaced := set(table) & set(_KEYS):
        raise FreshmaError(f"The key {min(misplaced)!r} is under [{key}]. Move it above the first table.")
    return table


def _plan(path: Path, max_runs: int) -> list[Run]:
    content = _read(path)
    for key in content:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
    check_format(path, {"format_version": content.get("format_version", 1)}, FORMAT_VERSION)
    env_ids, algorithms = _listed(content, "env"), _listed(content, "algorithms")
    if not isinstance(content.get("seeds", []), list):
        raise refuse("seeds", content["seeds"], "a list, such as [0, 1, 2]")
    seeds = [check_integer("seeds", seed, 0, LARGEST_SEED) for seed in _listed(content, "seeds", 0)]
    steps = content.get("steps")
    if steps is not None:
        # TOML reads 1e6 as a float.
        steps = check_integer("steps", int(steps) if isinstance(steps, float) and steps.is_integer() else steps, 1)
    fixed, grid_table = _table(content, "parameters"), _table(content, "grid")
    grid = {name: _listed(grid_table, name) for name in grid_table}
    if both := set(fixed) & set(grid):
        raise FreshmaError(f"The key {min(both)!r} is in both [parameters] and [grid]. Keep one.")
    check_size(math.prod(map(len, [env_ids, algorithms, seeds, *grid.values()])), max_runs)

    settings, tables = {}, _table(content, "settings")
    for name in tables:
        with _blaming(f"settings.{name}"):
            if check_algorithm(name) not in map(canonical_name, algorithms):
                raise FreshmaError("It is not among the algorithms.")
            settings[check_algorithm(name)] = _table(tables, name)
            settings_for(check_algorithm(name), tables[name])

    runs = []
    for env_id, values in itertools.product(env_ids, itertools.product(*grid.values())):
        with _blaming("env"):
            find_entry(str(env_id))
        varied = dict(zip(grid, values, strict=True))
        with _blaming("[parameters] or [grid]"):
            problem = problem_of(env_id, {**fixed, **varied})
        # As checked, so that 1 and 1.0 are the same run, and a resolver is known by its matrices.
        checked = {**problem.model.parameters(), "observation": problem.observation}
        given = {name: checked[name] for name in (*fixed, *varied) if name in checked}
        for name in algorithms:
            with _blaming("algorithms"):
                algorithm = resolve_algorithm(problem, name)
            own_settings = settings.get(canonical_name(name), {})
            runs += plan_runs(problem, name, algorithm, seeds, steps, own_settings, given, varied)
    return runs


def sweep(
    file: PathLike,
    out: PathLike | None = None,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    retry_failed: bool = False,
    max_runs: int = MAX_RUNS,
    progress: bool = False,
) -> Study:
    """Run the grid in `file` into `out`, by default "<file>-results" beside it. A second call resumes."""
    path = Path(file)
    with _blaming(path):
        runs = _plan(path, max_runs)
    return carry_out(runs, out or path.with_name(f"{path.stem}-results"), workers, scheduler, retry_failed, progress)
