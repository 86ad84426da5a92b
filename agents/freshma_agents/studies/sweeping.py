"""A grid of parameters, algorithms and seeds, read from a TOML file."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from freshma_agents.learners.settings import SETTINGS, canonical_name, check_algorithm, settings_for
from freshma_agents.learners.training import LARGEST_SEED
from freshma_agents.studies.identity import is_storable
from freshma_agents.studies.labels import budget_values
from freshma_agents.studies.reuse import CodeVersion, CodeVersions
from freshma_agents.studies.runs import Run, by_name, plan_runs, resolve_algorithm
from freshma_agents.studies.study import MAX_RUNS, Study, check_size, run_study
from freshma_agents.studies.sweep_file import listed, read_toml, with_typed_budgets
from freshma_env.errors import FreshmaError, unknown
from freshma_env.files import PathLike, check_format
from freshma_env.modeling.parameters import check_integer, refuse
from freshma_env.problem import Problem, problem_of
from freshma_env.spelling import Spelling, full_id, number
from freshma_planners.foreign.wrappers import warn_of_skipped

FORMAT_VERSION = 1
_KEYS = ("env", "algorithms", "seeds", "steps", "parameters", "grid", "budgets", "settings", "format_version")
_Point = tuple[Problem, dict[str, Any]]


@contextlib.contextmanager
def _naming_place(place: object) -> Iterator[None]:
    try:
        yield
    except FreshmaError as error:
        raise FreshmaError(f"{place}: {error}") from None


def _table(content: dict[str, Any], key: str) -> dict[str, Any]:
    table = content.get(key, {})
    if not isinstance(table, dict):
        raise refuse(key, table, "a table")
    if misplaced := set(table) & set(_KEYS) - {"budgets"}:
        raise FreshmaError(f"The key {min(misplaced)!r} is under [{key}]. Move it above the first table.")
    return table


def _settings(content: dict[str, Any], algorithms: list[Any]) -> dict[str, dict[str, Any]]:
    settings, tables = {}, _table(content, "settings")
    for name in tables:
        with _naming_place(f"settings.{name}"):
            if (learner := check_algorithm(name)) not in map(canonical_name, algorithms):
                raise FreshmaError("It is not among the algorithms.")
            if learner in settings:
                raise FreshmaError(f"{learner} has two tables. Keep one.")
            settings[learner] = Spelling(SETTINGS[learner]).values(_table(tables, name).items())
            settings_for(learner, settings[learner])
    return settings


def _take_budgets(
    content: dict[str, Any], fixed: dict[str, Any], grid: dict[str, Any], most: int
) -> list[list[tuple[str, Any]]]:
    """Each combination of limits. They stand in [budgets], or under `budgets` among the parameters or in the grid."""
    in_grid = grid.pop("budgets", {})
    # A list of tables gives the combinations themselves.
    points = listed({"budgets": in_grid}, "budgets", most) if not isinstance(in_grid, dict) else [{}]
    tables = [_table(content, "budgets"), fixed.pop("budgets", {}), *([in_grid] if isinstance(in_grid, dict) else [])]
    for table in (*tables, *points):
        if not isinstance(table, dict):
            raise refuse("budgets", table, "a table of limits, such as budgets.transmissions = 0.4")
    pairs = [(name, listed(table, name, most)) for table in tables for name in table]
    check_size(len(points) * math.prod(len(limits) for _, limits in pairs), most)
    combinations = itertools.product(*([(name, limit) for limit in limits] for name, limits in pairs))
    return [[*point.items(), *each] for each in combinations for point in points]


def _problems(source: Any, content: dict[str, Any], runs_each: int, most: int) -> Iterator[_Point]:
    """Each point of the grid, with the values that vary."""
    if isinstance(source, str):
        with _naming_place("env"):
            source = full_id(source)
        spelling = Spelling.of_environment(source)
    else:
        with _naming_place("env"):
            spelling = Spelling(type(problem_of(source).model), {"observation": str, "max_states": int})
        warn_of_skipped(source, "each algorithm gets a bare environment. Wrap that one inside your algorithm.")
    fixed, table = dict(_table(content, "parameters")), dict(_table(content, "grid"))
    # A model keeps a parameter of its own that is called `budgets`.
    limits = _take_budgets(content, *(({}, {}) if "budgets" in spelling.types else (fixed, table)), most)
    grid = {name: listed(table, name, most) for name in table}
    check_size(runs_each * math.prod(map(len, [limits, *grid.values()])), most)
    with _naming_place("[parameters] or [grid]"):
        fixed, grid = spelling.values(fixed.items()), spelling.names(grid.items())
        if both := set(fixed) & set(grid):
            raise FreshmaError(f"The key {min(both)!r} is in both [parameters] and [grid]. Keep one.")
        points = [spelling.values(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
        problems = [problem_of(source, {**fixed, **varied}) for varied in points]
    with _naming_place("budgets"):
        for (problem, varied), pairs in itertools.product(zip(problems, points, strict=True), limits):
            limited = with_typed_budgets(problem, pairs)
            # Problems that differ in a value that cannot be stored, such as a node, are told apart by their parameters.
            named = {name: value for name, value in varied.items() if is_storable(value)}
            yield limited, {**named, **(budget_values(limited.to_json()) if len(limits) > 1 else {})}


def _plan(content: dict[str, Any], place: PathLike, max_runs: int, versions: CodeVersions) -> list[Run]:
    for key in content:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
    version = number("format_version", content.get("format_version", 1), whole=True)
    check_format(place, {"format_version": version}, FORMAT_VERSION)
    sources, given = listed(content, "env", max_runs), content.get("algorithms")
    algorithms = by_name(given if isinstance(given, dict) and given else listed(content, "algorithms", max_runs))
    if not isinstance(content.setdefault("seeds", [0]), list | dict | tuple | range):
        raise refuse("seeds", content["seeds"], "a list, such as [0, 1, 2], or a range, such as {from = 0, to = 4}")
    seeds = [
        check_integer("seeds", number("seeds", each, True), 0, LARGEST_SEED)
        for each in listed(content, "seeds", max_runs)
    ]
    steps = check_integer("steps", number("steps", content["steps"], True), 1) if "steps" in content else None
    settings = _settings(content, [each for each in algorithms.values() if isinstance(each, str)])
    runs_each = len(sources) * len(algorithms) * len(seeds)

    runs = []
    for problem, varied in [point for each in sources for point in _problems(each, content, runs_each, max_runs)]:
        for name, given in algorithms.items():
            with _naming_place("algorithms"):
                algorithm = resolve_algorithm(problem, given)
            changes = settings.get(algorithm, {}) if isinstance(algorithm, str) else {}
            runs += plan_runs(problem, name, algorithm, seeds, steps, changes, varied, versions)
    return runs


def sweep(
    file: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    code_version: CodeVersion = None,
    workers: int = 1,
    scheduler: str | None = None,
    retry_failed: bool = False,
    max_runs: int = MAX_RUNS,
    progress: bool = False,
) -> Study:
    r"""Run every combination of a grid of parameters, algorithms and seeds. A second call resumes.

    Args:
        file: A TOML file with the keys `env`, `algorithms`, `seeds` and `steps`, and the tables `[parameters]`,
            `[grid]`, `[budgets]` and `[settings.NAME]`. All of it is checked before any work starts. Or a dict with
            the same keys, in which `env` may be a model, an algorithm a callable, and `measures` a parameter.
        out: The folder for the runs. The default is "<file>-results", beside the file. A dict needs one.
        code_version: A label for the state of your own algorithms and models, such as "v1", or a dict of labels by
            algorithm name and environment ID. Their stored runs are reused only under the same label, so change it
            whenever the code, or anything that it reads, changes. By default each call takes a new label.
        workers: The number of local processes. Above 1, make the call under `if __name__ == "__main__":`.
        scheduler: The address of a Dask cluster to run on.
        retry_failed: Whether to repeat the runs that are stored as failed.
        max_runs: A larger grid is refused.
        progress: Whether to show a progress bar.

    Returns:
        A `Study`, with the `records` of the runs and how many of them `ran`, were `reused` and `failed`.

    Example:
        >>> import pathlib, tempfile, freshma
        >>> lines = ['env = "polling"', 'algorithms = "optimal"', "[grid]", "max_age = [3, 4]"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "ages.toml")
        ...     _ = file.write_text("\n".join(lines))
        ...     freshma.sweep(file).ran
        2
    """
    versions, max_runs = CodeVersions(code_version), check_integer("max_runs", max_runs, 1)
    if isinstance(file, Mapping):
        if out is None:
            raise FreshmaError("A sweep that is given as a dict needs a folder for its runs. Pass out.")
        runs = _plan(dict(file), "The sweep", max_runs, versions)
    else:
        path = Path(file)
        with _naming_place(path):
            runs = _plan(read_toml(path), path, max_runs, versions)
        out = out or path.with_name(f"{path.stem}-results")
    return run_study(runs, versions, out, workers, scheduler, retry_failed, progress)
