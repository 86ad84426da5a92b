"""A grid of parameters, algorithms and seeds, read from a TOML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from freshma_agents.learners.training import LARGEST_SEED
from freshma_agents.studies.effort import Effort
from freshma_agents.studies.reuse import CodeVersion, CodeVersions
from freshma_agents.studies.runs import Run, by_name, plan_runs, resolve_algorithm
from freshma_agents.studies.study import MAX_RUNS, Study, run_study
from freshma_agents.studies.sweep_file import KEYS, listed, naming_place, read_toml, table_in
from freshma_agents.studies.sweep_problems import problems_in
from freshma_agents.studies.sweep_settings import settings_grids
from freshma_env.errors import FreshmaError, unknown
from freshma_env.files import PathLike, check_format
from freshma_env.modeling.parameters import check_integer, refuse
from freshma_env.spelling import Spelling, number

FORMAT_VERSION = 1


def _effort(content: dict[str, Any]) -> Effort:
    spelling, limits = Spelling(Effort), table_in(content, "bracket")
    with naming_place("[bracket]"):
        limits = Effort.from_values(spelling.values(limits.items())).bracket_limits
    return Effort(**limits, simulation_steps=spelling.value("simulation_steps", content.get("simulation_steps")))


def _plan(content: dict[str, Any], place: PathLike, max_runs: int, versions: CodeVersions) -> tuple[list[Run], Effort]:
    for key in content:
        if key not in KEYS:
            raise unknown("key", key, KEYS)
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
    effort, grids = _effort(content), settings_grids(content, algorithms, max_runs)
    runs_each = len(sources) * sum(len(grids.get(name, [{}])) for name in algorithms) * len(seeds)

    runs = []
    for problem, varied in [point for each in sources for point in problems_in(each, content, runs_each, max_runs)]:
        for name, given in algorithms.items():
            with naming_place("algorithms"):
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
        with naming_place(path):
            runs, effort = _plan(read_toml(path), path, max_runs, versions)
        out = out or path.with_name(f"{path.stem}-results")
    return run_study(runs, versions, out, workers, scheduler, retry_failed, progress, effort)
