"""A grid of parameters, algorithms and seeds, read from a TOML file."""

import contextlib
import itertools
import math
import pkgutil
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import Any

from freshma_agents.learners.settings import canonical_name
from freshma_agents.learners.training import LARGEST_SEED
from freshma_agents.studies.effort import Effort
from freshma_agents.studies.identity import is_storable
from freshma_agents.studies.labels import budget_values
from freshma_agents.studies.reuse import CodeVersion, CodeVersions
from freshma_agents.studies.runs import Algorithm, Run, by_name, plan_runs, resolve_algorithm
from freshma_agents.studies.study import MAX_RUNS, Study, check_size, run_study
from freshma_agents.studies.sweep_file import as_list, listed, read_toml, with_typed_budgets
from freshma_agents.studies.sweep_settings import settings_grid
from freshma_env.criterion import CRITERION_NAMES
from freshma_env.errors import FreshmaError, unknown
from freshma_env.files import PathLike, check_format
from freshma_env.modeling.parameters import check_integer, refuse
from freshma_env.problem import Problem, parameter_names, problem_of
from freshma_env.result_keys import PARAMETER_PREFIX, keeping_both
from freshma_env.spelling import TYPES_OF_OPTIONS, Spelling, full_id, number
from freshma_planners.foreign.wrappers import warn_of_skipped

FORMAT_VERSION = 1
_TOP_KEYS = ("env", "algorithms", "seeds", "steps", "simulation_steps", "format_version")
_TABLES = ("parameters", "grid", "settings", "bracket")
_KEYS = (*_TOP_KEYS, *CRITERION_NAMES, "budgets", *_TABLES)
_Values = dict[str, Any]
_Point = tuple[Problem, _Values]


@contextlib.contextmanager
def _naming_place(place: object) -> Iterator[None]:
    try:
        yield
    except FreshmaError as error:
        raise FreshmaError(f"{place}: {error}") from None


def _table(content: Mapping[str, Any], key: str, own_names: Container[str] = ()) -> dict[str, Any]:
    """`own_names` may stand in it, although they are also keys of the file."""
    table = content.get(key, {})
    if not isinstance(table, dict):
        raise refuse(key, table, "a table")
    if misplaced := [name for name in table if name in (*_TOP_KEYS, *_TABLES) and name not in own_names]:
        raise FreshmaError(f"The key {misplaced[0]!r} is under [{key}]. Move it above the first table.")
    return dict(table)


def _settings(content: dict[str, Any], algorithms: Mapping[str, Algorithm], most: int) -> dict[str, list[_Values]]:
    """The grid of settings of each algorithm that has a table."""
    grids, tables = {}, _table(content, "settings", algorithms)
    for typed in tables:
        with _naming_place(f"settings.{typed}"):
            names = [name for name, each in algorithms.items() if _is_called(typed, name, each)]
            if not names:
                raise FreshmaError(f"It is not among the algorithms, which are: {', '.join(algorithms)}.")
            for name in names:
                if name in grids:
                    raise FreshmaError(f"{name} has two tables. Keep one.")
                algorithm = algorithms[name]
                if isinstance(algorithm, str):
                    algorithm = _function_or_learner(algorithm)
                table = _table(tables, typed, _KEYS if callable(algorithm) else ())
                grids[name] = settings_grid(algorithm, table, most)
    return grids


def _is_called(typed: str, name: str, algorithm: Algorithm) -> bool:
    """By its name, as a learner in any spelling, or as "module:function" without the module."""
    is_text = isinstance(algorithm, str)
    return typed in (name, name.partition(":")[2]) or (is_text and canonical_name(typed) == canonical_name(algorithm))


def _function_or_learner(name: str) -> Algorithm:
    with contextlib.suppress(ImportError, AttributeError, ValueError):
        if ":" in name:
            return pkgutil.resolve_name(name)
    return canonical_name(name)


def _effort(content: dict[str, Any]) -> Effort:
    spelling, limits = Spelling(Effort), _table(content, "bracket")
    with _naming_place("[bracket]"):
        limits = Effort.from_values(spelling.values(limits.items())).bracket_limits
    return Effort(**limits, simulation_steps=spelling.value("simulation_steps", content.get("simulation_steps")))


def _take_criteria(content: dict[str, Any], tables: list[_Values], own_names: set[str], most: int) -> list[_Values]:
    """Each combination of the criterion's parts. They stand at the top, or in `tables` unless they are the model's."""
    columns = {}
    for name in CRITERION_NAMES:
        given = [content[name]] if name in content else []
        given += [table.pop(name) for table in tables if name in table and name not in own_names]
        if len(given) > 1:
            raise FreshmaError(f"{name} is given twice. Keep one.")
        if given and name == "start":
            columns[name] = _starts(given[0], most)
        elif given:
            columns[name] = [number(name, each, name == "horizon") for each in listed({name: given[0]}, name, most)]
    check_size(math.prod(map(len, columns.values())), most)
    return [dict(zip(columns, values, strict=True)) for values in itertools.product(*columns.values())]


def _starts(given: Any, most: int) -> list[_Values]:
    """A table in which each field has one value, a list or a range; or a list of such tables."""
    starts: list[_Values] = []
    for table in [given] if isinstance(given, dict) else listed({"start": given}, "start", most):
        if not isinstance(table, dict):
            raise refuse("start", table, "a table of the state's fields, such as start.age = 10")
        columns = [[number(field, each, True) for each in listed(table, field, most)] for field in table]
        check_size(len(starts) + math.prod(map(len, columns)), most)
        starts += [dict(zip(table, values, strict=True)) for values in itertools.product(*columns)]
    return starts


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
            spelling = Spelling(type(problem_of(source).model), TYPES_OF_OPTIONS)
        warn_of_skipped(source, "each algorithm gets a bare environment. Wrap that one inside your algorithm.")
    fixed, table = _table(content, "parameters", _KEYS), _table(content, "grid", _KEYS)
    with _naming_place("[parameters] or [grid]"):
        own_names = _own_names(source, fixed, table)
    fixed, table = _table(content, "parameters", own_names), _table(content, "grid", own_names)
    # A model keeps a parameter of its own that is called `budgets`, `horizon` or the like.
    limits = _take_budgets(content, *(({}, {}) if "budgets" in own_names else (fixed, table)), most)
    criteria = _take_criteria(content, [fixed, table], own_names, most)
    grid = {name: listed(table, name, most) for name in table}
    check_size(runs_each * len(limits) * len(criteria) * math.prod(map(len, grid.values())), most)
    with _naming_place("[parameters] or [grid]"):
        fixed, grid = spelling.values(fixed.items()), spelling.names(grid.items())
        if both := set(fixed) & set(grid):
            raise FreshmaError(f"The key {min(both)!r} is in both [parameters] and [grid]. Keep one.")
        points = [spelling.values(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
        problems = [problem_of(source, {"parameters": {**fixed, **varied}}) for varied in points]
    varying = [name for name in criteria[0] if any(each[name] != criteria[0][name] for each in criteria)]
    for (problem, varied), criterion, pairs in itertools.product(zip(problems, points, strict=True), criteria, limits):
        judged = problem_of(problem, criterion)
        with _naming_place("budgets"):
            limited = with_typed_budgets(judged, pairs)
        # Problems that differ in a value that cannot be stored, such as a node, are told apart by their parameters.
        named = {name: value for name, value in varied.items() if is_storable(value)}
        named = keeping_both({name: criterion[name] for name in varying}, named, PARAMETER_PREFIX)
        yield limited, {**named, **(budget_values(limited.to_json()) if len(limits) > 1 else {})}


def _own_names(source: Any, fixed: _Values, grid: _Values) -> set[str]:
    """The model's parameters, with those of each kind of node that the grid names."""
    kinds = [{"node": node} for node in as_list(grid["node"])] if "node" in grid else [{}]
    return {name for kind in kinds for name in parameter_names(source, {**fixed, **kind})}


def _plan(content: dict[str, Any], place: PathLike, max_runs: int, versions: CodeVersions) -> tuple[list[Run], Effort]:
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
    effort, grids = _effort(content), _settings(content, algorithms, max_runs)
    runs_each = len(sources) * sum(len(grids.get(name, [{}])) for name in algorithms) * len(seeds)

    runs = []
    for problem, varied in [point for each in sources for point in _problems(each, content, runs_each, max_runs)]:
        for name, given in algorithms.items():
            with _naming_place("algorithms"):
                algorithm = resolve_algorithm(problem, given)
            for settings in grids.get(name, [{}]):
                runs += plan_runs(problem, name, algorithm, seeds, steps, settings, varied, versions)
    return runs, effort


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
        file: A TOML file with the keys `env`, `algorithms`, `seeds`, `steps`, `simulation_steps`, `horizon`, `start`
            and `discount`, and the tables `[parameters]`, `[grid]`, `[budgets]`, `[bracket]` and `[settings.NAME]`.
            All of it is checked before any work starts. Or a dict with the same keys, in which `env` may be a model,
            an algorithm a callable, and `measures` a parameter.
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
        runs, effort = _plan(dict(file), "The sweep", max_runs, versions)
    else:
        path = Path(file)
        with _naming_place(path):
            runs, effort = _plan(read_toml(path), path, max_runs, versions)
        out = out or path.with_name(f"{path.stem}-results")
    return run_study(runs, versions, out, workers, scheduler, retry_failed, progress, effort)
