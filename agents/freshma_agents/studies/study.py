"""Carry out a list of runs into a folder, storing each as it ends and skipping those that are there."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from freshma_agents.studies import records as stored
from freshma_agents.studies import workers as pools
from freshma_agents.studies.effort import Effort
from freshma_agents.studies.identity import built_in_problem, problem_key, problem_part, run_key
from freshma_agents.studies.labels import name_what_varies, title_of
from freshma_agents.studies.ranking import ranking_in
from freshma_agents.studies.recording import stamp
from freshma_agents.studies.results import write_csv
from freshma_agents.studies.reuse import CodeVersions, how_to_pass, shortest_form, why_not_reused
from freshma_agents.studies.run_warnings import warn_about_runs
from freshma_agents.studies.runs import FROM_BASELINES, Baselines, Job, Run
from freshma_agents.studies.schema import Record
from freshma_agents.studies.summary import summarise
from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.files import PathLike, check_writable, write_atomically
from freshma_env.modeling.parameters import check_integer
from freshma_env.progress import progress_bar

MAX_RUNS = 10_000


@dataclasses.dataclass(frozen=True)
class Study:
    """A finished benchmark or sweep. `load_results(study.out)` gives all runs in its folder as a DataFrame.

    Attributes:
        out: The folder that holds the runs.
        records: A dict for each run that this call asked for, with its `env_id`, `parameters`, `algorithm`, `seed`
            and `status`. A finished run has its average cost, metrics and gap under `figures`, and a failed one
            has an `error`.
        ran: How many of those this call made.
        code_version: What to pass as `code_version` to reuse these runs, or None if none ran code of your own.

    Example:
        >>> import tempfile, freshma
        >>> with tempfile.TemporaryDirectory() as out:
        ...     first = freshma.benchmark(out, ["fixed"], ["freshma/FD-Short-v0"])
        ...     second = freshma.benchmark(out, ["fixed", "random"], ["freshma/FD-Short-v0"])
        >>> second.ran, second.reused, second.failed
        (1, 1, 0)
    """

    out: Path
    records: list[Record]
    ran: int
    code_version: str | dict[str, str] | None = None

    def __repr__(self) -> str:
        counts = f"ran={self.ran}, reused={self.reused}, failed={self.failed}"
        return f"Study(out={self.out!r}, {counts}, code_version={self.code_version!r})"

    @property
    def reused(self) -> int:
        """How many of the runs were in the folder already."""
        return len(self.records) - self.ran

    @property
    def failed(self) -> int:
        """How many of the runs ended with an error, in this call or an earlier one."""
        return sum(record["status"] == "failed" for record in self.records)

    def to_json(self) -> dict[str, Any]:
        """Summarise the runs over their seeds.

        Returns:
            `out`, `code_version`, and the counts `runs`, `ran`, `reused` and `failed`. `results` has a row for each
            problem and algorithm, and `overall` one for each algorithm over all problems. `ranking` has the rows of
            `rank` for the benchmark's two budgets of steps.
        """
        counts = {"runs": len(self.records), "ran": self.ran, "reused": self.reused, "failed": self.failed}
        summary = {**summarise(self.records), "ranking": ranking_in(self.records)}
        return {"out": str(self.out), **counts, "code_version": self.code_version, **summary}


def check_size(count: int, max_runs: int) -> None:
    if count > check_integer("max_runs", max_runs, 1):
        raise FreshmaError(f"This makes {count:,} runs, and max_runs={max_runs:,}. Shrink the grid, or raise max_runs.")


def _warn(message: str) -> None:
    warnings.warn(message, FreshmaWarning, stacklevel=5)


def _by_key(planned: list[Run]) -> dict[str, Run]:
    runs: dict[str, Run] = {}
    for run in planned:
        first, second = runs.setdefault(run_key(run.labels), run).problem, run.problem
        if (first.model, first.measures) != (second.model, second.measures):
            raise FreshmaError(
                f"Two problems here are both {title_of(run.labels)}, but their classes or measures differ. "
                "Give those different names."
            )
    return runs


def _find_stored(runs: dict[str, Run], out: Path, versions: CodeVersions) -> dict[str, tuple[Path, Record]]:
    """The file and record of each run that the folder holds already. It warns of those that it nearly holds."""
    versions.check_names()
    if versions.given and not versions.used:
        _warn("code_version is not used, since no algorithm or model here is your own.")
    usable = {path: record for path, record in stored.read_runs(out).items() if not record.get("interrupted")}
    finished_last = sorted(usable.items(), key=lambda pair: pair[1]["status"] == "done")
    found = {run_key(record): (path, record) for path, record in finished_last}
    for message in why_not_reused((run.labels for key, run in runs.items() if key not in found), usable, versions):
        _warn(message)
    return {key: found[key] for key in runs if key in found}


@contextlib.contextmanager
def _telling_how_to_resume(version: str | dict[str, str] | None) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, FreshmaError) as error:
        if version is not None:
            error.add_note(f"To resume with your code as it is now, pass {how_to_pass(version)}.")
        raise


def _current_baselines(folder: Path, effort: Effort) -> dict[str, Record]:
    """Another release may have other rules, or a better bracket."""
    wanted = stamp() | {"effort": effort.to_json()}
    return {key: each for key, each in stored.read_baselines(folder).items() if wanted.items() <= each.items()}


def _is_kept(record: Record, retry_failed: bool, effort: Effort) -> bool:
    if record["method"]["target"] in FROM_BASELINES and record.get("effort", {}) != effort.to_json():
        # It only repeats a row of the baselines, which are made again.
        return False
    return record["status"] == "done" or not retry_failed


def _warn_of_other_effort(reused: Iterable[Record], effort: Effort) -> None:
    simulated = (run for run in reused if run["status"] == "done" and not run["figures"]["exact"])
    if count := sum(run.get("effort", {}).get("simulation_steps") != effort.simulation_steps for run in simulated):
        _warn(
            f"{count} of the stored runs were scored with other simulation_steps. They are reused with the intervals "
            "that they have. To make them again, use another folder."
        )


def _keep_baselines(job: Job, record: Record, folder: Path | None, known: dict[str, Record]) -> None:
    if record["status"] == "failed":
        _warn(f"{title_of(job.labels)} has no baselines. {record['error']}")
        return
    known[problem_key(record)] = record
    if folder is not None:
        stored.write_baselines(folder, record)


def add_baselines(records: list[Record], folder: Path | None, progress: bool) -> None:
    """Tune the rules and find the bracket where stored runs lack them, and keep those in `folder`."""
    lacking = {problem_key(each): each for each in records if each["status"] == "done" and "best_rule" not in each}
    jobs: list[Job] = [
        Baselines(problem, problem_part(record)) for record in lacking.values() if (problem := built_in_problem(record))
    ]
    known: dict[str, Record] = {}
    with progress_bar(progress and bool(jobs), "Tuning the rules", len(jobs)) as show:
        for job, record, _ in pools.in_this_process(jobs):
            _keep_baselines(job, record, folder, known)
            show(advance=1)
    stored.join(records, known)


def _jobs(runs: dict[str, Run], records: dict[str, Record], baselines: dict[str, Record]) -> list[Job]:
    """Each problem's baselines, if they are missing, come just before its first run."""
    jobs: dict[str, Job] = {}
    for key, run in runs.items():
        if (problem := problem_key(run.labels)) not in baselines and records.get(key, {}).get("status") != "failed":
            jobs.setdefault(problem, Baselines(run.problem, problem_part(run.labels), effort=run.effort))
        if key not in records and run.algorithm not in FROM_BASELINES:
            jobs[key] = run
    return list(jobs.values())


def run_study(
    planned: list[Run],
    versions: CodeVersions,
    out: PathLike,
    workers: int,
    scheduler: str | None,
    retry_failed: bool,
    progress: bool,
    effort: Effort | None = None,
) -> Study:
    out, workers = Path(out), check_integer("workers", workers, 1, 1024)
    effort = effort or Effort()
    runs = _by_key([dataclasses.replace(run, effort=effort) for run in planned])
    found, baselines = _find_stored(runs, out, versions), _current_baselines(out, effort)
    paths = {key: found[key][0] if key in found else out / stored.RUNS_FOLDER / f"{key}.json" for key in runs}
    records = {key: record for key, (_, record) in found.items() if _is_kept(record, retry_failed, effort)}
    _warn_of_other_effort(records.values(), effort)
    positions, ran = {key: place for place, key in enumerate(runs)}, len(runs) - len(records)
    for key in runs.keys() - records.keys():
        check_writable(paths[key], True)

    def keep(record: Record, agent: bytes | None = None) -> None:
        record["position"] = positions[key := run_key(record)]
        # The agent goes first, since the record is what marks a run as finished.
        if agent is not None and "policy" in record:
            record["policy"] = f"policies/{paths[key].stem}.npz"
            write_atomically(out / record["policy"], agent, overwrite=True)
        elif agent is not None:
            record["agent"] = f"agents/{paths[key].stem}.npz"
            write_atomically(out / record["agent"], agent, overwrite=True)
        stored.write_json(paths[key], record)
        records[key] = record

    jobs, outcomes = _jobs(runs, records, baselines), dict(baselines)
    if scheduler is not None and jobs:
        finished = pools.on_cluster(jobs, scheduler)
    else:
        finished = pools.in_processes(jobs, workers) if workers > 1 else pools.in_this_process(jobs)
    version = shortest_form(versions.used)
    with (
        contextlib.closing(finished),
        _telling_how_to_resume(version),
        progress_bar(progress and bool(jobs), "Runs and baselines", len(jobs)) as show,
    ):
        for job, record, agent in finished:
            if isinstance(job, Run):
                keep(record, agent)
            else:
                outcomes[problem_key(record)] = record
                _keep_baselines(job, record, out, baselines)
            show(advance=1)
    for key in runs.keys() - records.keys():
        keep(runs[key].from_baselines(outcomes[problem_key(runs[key].labels)]))
    results = [records[key] | run.labels | {"edition": None} for key, run in runs.items()]
    stored.join(results, baselines)
    name_what_varies(results)
    write_csv(stored.read_folder(out), out)
    warn_about_runs(results)
    return Study(out, results, ran, version)
