"""A grid of parameters, algorithms and seeds, read from a TOML file."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from freshma_agents.learners.settings import SETTINGS, canonical_name, check_algorithm, settings_for
from freshma_agents.learners.training import LARGEST_SEED
from freshma_agents.studies.reuse import CodeVersion, CodeVersions
from freshma_agents.studies.runs import Run, plan_runs, resolve_algorithm
from freshma_agents.studies.study import MAX_RUNS, Study, check_size, run_study
from freshma_agents.studies.sweep_file import listed, read_toml
from freshma_env.errors import FreshmaError, unknown
from freshma_env.files import PathLike, check_format
from freshma_env.modeling.parameters import check_integer, refuse
from freshma_env.problem import Problem, problem_of
from freshma_env.spelling import Spelling, full_id, number

FORMAT_VERSION = 1
_KEYS = ("env", "algorithms", "seeds", "steps", "parameters", "grid", "settings", "format_version")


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
    if misplaced := set(table) & set(_KEYS):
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


def _problems(
    env_id: str, fixed: dict[str, Any], grid: dict[str, list[Any]]
) -> Iterator[tuple[Problem, dict[str, Any]]]:
    """Each point of the grid, with the values that vary."""
    spelling = Spelling.of_environment(env_id)
    with _naming_place("[parameters] or [grid]"):
        fixed, grid = spelling.values(fixed.items()), spelling.names(grid.items())
        if both := set(fixed) & set(grid):
            raise FreshmaError(f"The key {min(both)!r} is in both [parameters] and [grid]. Keep one.")
        for values in itertools.product(*grid.values()):
            varied = spelling.values(zip(grid, values, strict=True))
            yield problem_of(env_id, {**fixed, **varied}), varied


def _plan(path: Path, max_runs: int, versions: CodeVersions) -> list[Run]:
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
    with _naming_place("env"):
        env_ids = [full_id(str(env_id)) for env_id in env_ids]

    runs = []
    for problem, varied in [point for env_id in env_ids for point in _problems(env_id, fixed, grid)]:
        for name in algorithms:
            with _naming_place("algorithms"):
                algorithm = resolve_algorithm(problem, name)
            changes = settings.get(canonical_name(name), {})
            runs += plan_runs(problem, name, algorithm, seeds, steps, changes, varied, versions)
    return runs


def sweep(
    file: PathLike,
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
            `[grid]` and `[settings.NAME]`. All of it is checked before any work starts.
        out: The folder for the runs. The default is "<file>-results", beside the file.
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
    path, versions = Path(file), CodeVersions(code_version)
    with _naming_place(path):
        runs = _plan(path, check_integer("max_runs", max_runs, 1), versions)
    out = out or path.with_name(f"{path.stem}-results")
    return run_study(runs, versions, out, workers, scheduler, retry_failed, progress)
