"""Carry out a list of runs into a folder, storing each as it ends and skipping those that are there."""

import contextlib
import dataclasses
import warnings
from pathlib import Path
from typing import Any

from freshma_agents.studies import records as stored
from freshma_agents.studies import version_1
from freshma_agents.studies import workers as pools
from freshma_agents.studies.doubts import warn_of_doubts
from freshma_agents.studies.fingerprints import unchanged_by_running
from freshma_agents.studies.identity import (
    OWN,
    Record,
    describe_problem,
    digest,
    is_users_model,
    problem_in,
    problem_key,
    run_key,
)
from freshma_agents.studies.recording import stamp
from freshma_agents.studies.results import write_csv
from freshma_agents.studies.runs import FROM_BASELINES, Baselines, Job, Run
from freshma_agents.studies.summary import summarise, title_of
from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.files import PathLike, check_writable, write_atomically
from freshma_env.modeling.parameters import check_integer
from freshma_env.progress import progress_bar

MAX_RUNS = 10_000


@dataclasses.dataclass(frozen=True)
class Study:
    """A finished benchmark or sweep. `load_results(study.out)` gives its runs as a DataFrame."""

    out: Path
    records: list[Record] = dataclasses.field(repr=False)
    ran: int
    """The runs carried out by this call; the others were in the folder already."""

    @property
    def failed(self) -> int:
        return sum(record["status"] == "failed" for record in self.records)

    def to_json(self) -> dict[str, Any]:
        counts = {"runs": len(self.records), "ran": self.ran, "failed": self.failed}
        return {"out": str(self.out), **counts, **summarise(self.records)}


def check_size(count: int, max_runs: int) -> None:
    if count > check_integer("max_runs", max_runs, 1):
        raise FreshmaError(f"This makes {count:,} runs, and max_runs={max_runs:,}. Shrink the grid, or raise max_runs.")


def _warn(message: str) -> None:
    warnings.warn(message, FreshmaWarning, stacklevel=5)


def _request(record: Record) -> str:
    return digest([problem_key({**record, "model": {}}), record["algorithm"], record["seed"], record["budget"]])


def _find_stored(runs: dict[str, Run], out: Path) -> dict[str, tuple[Path, Record]]:
    """The file and record of each run that the folder holds already."""
    adopted, found, namesakes = stored.read_adopted(out), {}, {}
    for path, record in sorted(stored.read_runs(out).items(), key=lambda pair: pair[1]["status"] == "done"):
        if not record.get("interrupted"):
            found[run_key(record)] = namesakes[_request(record)] = path, record
    changed, trusted, newly = set(), set(), {}
    for key, run in runs.items():
        if key in found or _request(run.labels) not in namesakes:
            continue
        path, record = namesakes[_request(run.labels)]
        if record["format_version"] == 1 and path.stem not in adopted and version_1.could_be(record, run.labels):
            found[key], newly[path.stem] = (path, record), {name: run.labels[name] for name in ("method", "model")}
            if run.labels["method"]["target"] == OWN or is_users_model(run.problem):
                trusted.add(record["algorithm"])
        else:
            changed.add(record["algorithm"])
    if newly:
        stored.write_json(out / stored.ADOPTED_FILE, {"runs": adopted | newly})
    if trusted:
        _warn(
            f"An earlier release stored runs of {', '.join(sorted(trusted))} without a record of your code. They are "
            "taken to be from the code as it is now. If it has changed since, use a new name or folder."
        )
    if changed:
        _warn(
            f"The code, model or default settings of {', '.join(sorted(changed))} changed after runs were stored in "
            f"{out}. Those are kept and reported apart, and new ones are made."
        )
    return {key: found[key] for key in runs if key in found}


def _current_baselines(folder: Path) -> dict[str, Record]:
    """Another release may have other rules, or a better bracket."""
    return {key: each for key, each in stored.read_baselines(folder).items() if stamp().items() <= each.items()}


def _keep_baselines(job: Job, record: Record, folder: Path | None, known: dict[str, Record]) -> None:
    if record["status"] == "failed":
        _warn(f"{title_of({'varied': {}, **job.labels})} has no baselines. {record['error']}")
        return
    known[problem_key(record)] = record
    if folder is not None:
        stored.write_baselines(folder, record)


def add_baselines(records: list[Record], folder: Path | None, progress: bool) -> None:
    """Tune the rules and find the bracket where stored runs lack them, and keep those in `folder`."""
    lacking = {problem_key(each): each for each in records if each["status"] == "done" and "best_rule" not in each}
    jobs: list[Job] = [
        Baselines(problem, {**describe_problem(problem), "model": record["model"], "varied": record["varied"]})
        for record in lacking.values()
        if (problem := problem_in(record))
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
            labels = {name: run.labels[name] for name in ("env_id", "parameters", "observation", "model", "varied")}
            jobs.setdefault(problem, Baselines(run.problem, labels))
        if key not in records and run.algorithm not in FROM_BASELINES:
            jobs[key] = run
    return list(jobs.values())


def carry_out(
    planned: list[Run], out: PathLike, workers: int, scheduler: str | None, retry_failed: bool, progress: bool
) -> Study:
    out, workers = Path(out), check_integer("workers", workers, 1, 1024)
    runs = {run_key(run.labels): run for run in planned}
    found, baselines = _find_stored(runs, out), _current_baselines(out)
    paths = {key: found[key][0] if key in found else out / stored.RUNS_FOLDER / f"{key}.json" for key in runs}
    records = {key: record for key, (_, record) in found.items() if record["status"] == "done" or not retry_failed}
    positions, ran = {key: place for place, key in enumerate(runs)}, len(runs) - len(records)
    for key in runs.keys() - records.keys():
        check_writable(paths[key], True)

    def keep(record: Record, agent: bytes | None = None) -> None:
        record["position"] = positions[key := run_key(record)]
        # The agent goes first, since the record is what marks a run as finished.
        if agent is not None:
            record["agent"] = f"agents/{paths[key].stem}.npz"
            write_atomically(out / record["agent"], agent, overwrite=True)
        stored.write_json(paths[key], record)
        records[key] = record

    jobs, outcomes = _jobs(runs, records, baselines), dict(baselines)
    if scheduler is not None and jobs:
        finished = pools.on_cluster(jobs, scheduler)
    else:
        finished = pools.in_processes(jobs, workers) if workers > 1 else pools.in_this_process(jobs)
    users_code = {id(run.algorithm): run.algorithm for run in planned if callable(run.algorithm)}
    users_code |= {
        id(type(run.problem.model)): type(run.problem.model) for run in planned if is_users_model(run.problem)
    }
    with (
        contextlib.closing(finished),
        unchanged_by_running(users_code.values()),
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
    results = [{**records[key], **run.labels, "edition": None} for key, run in runs.items()]
    stored.join(results, baselines)
    write_csv(stored.read_folder(out), out)
    warn_of_doubts(results)
    return Study(out, results, ran)
