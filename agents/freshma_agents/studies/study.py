"""Carry out a list of runs into a folder, storing each as it ends and skipping those that are there."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

from freshma_agents.studies import workers as pools
from freshma_agents.studies.records import RUNS_FOLDER, Record, read_file
from freshma_agents.studies.runs import Run
from freshma_agents.studies.summary import summarise
from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike, check_writable, to_json, write_atomically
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


def carry_out(
    runs: list[Run], out: PathLike, workers: int, scheduler: str | None, retry_failed: bool, progress: bool
) -> Study:
    out, workers = Path(out), check_integer("workers", workers, 1, 1024)
    runs = list({run.key: run for run in runs}.values())
    paths = {run.key: check_writable(out / RUNS_FOLDER / f"{run.key}.json", True) for run in runs}
    records = {key: read_file(path)[0] for key, path in paths.items() if path.exists()}
    redo = {key for key, record in records.items() if retry_failed and record["status"] == "failed"}
    positions = {key: position for position, key in enumerate(paths)}
    todo = [run for run in runs if run.key not in records or run.key in redo]
    if scheduler is not None and todo:
        finished = pools.on_cluster(todo, scheduler)
    else:
        finished = pools.in_processes(todo, workers) if workers > 1 else pools.in_this_process(todo)
    with contextlib.closing(finished), progress_bar(progress, "Runs", len(runs)) as show:
        show(completed=len(runs) - len(todo))
        for run, record, agent in finished:
            record["position"] = positions[run.key]
            # The agent goes first, since the record is what marks a run as finished.
            if agent is not None:
                record["agent"] = f"agents/{run.key}.npz"
                write_atomically(out / record["agent"], agent, overwrite=True)
            write_atomically(paths[run.key], to_json(record), overwrite=True)
            records[run.key] = record
            show(advance=1)
    return Study(out, [records[key] for key in paths], len(todo))
