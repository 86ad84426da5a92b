"""A grid of parameters, algorithms and seeds, read from a TOML file."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from freshma_agents.learners.settings import SETTINGS, canonical_name, check_algorithm, settings_for
from freshma_agents.learners.training import LARGEST_SEED
from freshma_agents.studies.runs import Run, plan_runs, resolve_algorithm
from freshma_agents.studies.study import MAX_RUNS, Study, carry_out, check_size
from freshma_agents.studies.sweep_file import listed, read_toml
from freshma_env.errors import FreshmaError, unknown
from freshma_env.files import PathLike, check_format
from freshma_env.modeling.parameters import check_integer, refuse
from freshma_env.problem import Problem, problem_of
from freshma_env.spelling import Spelling, full_id, number

FORMAT_VERSION = 1
_KEYS = ("env", "algorithms", "seeds", "steps", "parameters", "grid", "settings", "format_version")


@contextlib.contextmanager
def _blaming(place: object) -> Iterator[None]:
    try:
        yield
    except FreshmaError as error:
        raise FreshmaError(f"{place}: {error}") from None


def _table(content: dict[str, Any], key: str) -> dict[str, Any]:
    table = content.get(key, {})
    if not isinstance(table, dict):
        raise refuse(key, table, "a table")
    if misplaced := set(table) & set(_KEYS):
        raise FreshmaError(f"The key {min(misplaced)!r} is under [{key}]. Move it above the first table.")
    return table


def _settings(content: dict[str, Any], algorithms: list[Any]) -> dict[str, dict[str, Any]]:
    settings, tables = {}, _table(content, "settings")
    for name in tables:
        with _blaming(f"settings.{name}"):
            if (learner := check_algorithm(name)) not in map(canonical_name, algorithms):
                raise FreshmaError("It is not among the algorithms.")
            if learner in settings:
                raise FreshmaError(f"{learner} has two tables. Keep one.")
            settings[learner] = Spelling(SETTINGS[learner]).values(_table(tables, name).items())
            settings_for(learner, settings[learner])
    return settings


def _problems(
    env_id: str, fixed: dict[str, Any], grid: dict[str, list[Any]]
) -> Iterator[tuple[Problem, dict[str, Any]]]:
    """Each point of the grid, with the values that vary."""
    spelling = Spelling.of_environment(env_id)
    with _blaming("[parameters] or [grid]"):
        fixed, grid = spelling.values(fixed.items()), spelling.names(grid.items())
        if both := set(fixed) & set(grid):
            raise FreshmaError(f"The key {min(both)!r} is in both [parameters] and [grid]. Keep one.")
        for values in itertools.product(*grid.values()):
            varied = spelling.values(zip(grid, values, strict=True))
            yield problem_of(env_id, {**fixed, **varied}), varied


def _plan(path: Path, max_runs: int) -> list[Run]:
    content = read_toml(path)
    for key in content:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
    version = number("format_version", content.get("format_version", 1), whole=True)
    check_format(path, {"format_version": version}, FORMAT_VERSION)
    env_ids, algorithms = listed(content, "env", max_runs), listed(content, "algorithms", max_runs)
    if not isinstance(content.setdefault("seeds", [0]), list | dict):
        raise refuse("seeds", content["seeds"], "a list, such as [0, 1, 2], or a range, such as {from = 0, to = 4}")
    seeds = [
        check_integer("seeds", number("seeds", each, True), 0, LARGEST_SEED)
        for each in listed(content, "seeds", max_runs)
    ]
    steps = check_integer("steps", number("steps", content["steps"], True), 1) if "steps" in content else None
    fixed, grid_table = _table(content, "parameters"), _table(content, "grid")
    grid = {name: listed(grid_table, name, max_runs) for name in grid_table}
    check_size(math.prod(map(len, [env_ids, algorithms, seeds, *grid.values()])), max_runs)
    settings = _settings(content, algorithms)
    with _blaming("env"):
        env_ids = [full_id(str(env_id)) for env_id in env_ids]

    runs = []
    for problem, varied in [point for env_id in env_ids for point in _problems(env_id, fixed, grid)]:
        for name in algorithms:
            with _blaming("algorithms"):
                algorithm = resolve_algorithm(problem, name)
            runs += plan_runs(problem, name, algorithm, seeds, steps, settings.get(canonical_name(name), {}), varied)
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
        runs = _plan(path, check_integer("max_runs", max_runs, 1))
    return carry_out(runs, out or path.with_name(f"{path.stem}-results"), workers, scheduler, retry_failed, progress)
