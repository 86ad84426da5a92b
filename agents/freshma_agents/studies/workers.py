"""Carry out runs here, in local processes or on a Dask cluster, and yield each as it ends."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator
from multiprocessing import connection
from typing import Any

import cloudpickle

from freshma_agents.studies.records import Record
from freshma_agents.studies.runs import Run, execute
from freshma_env.errors import FreshmaError

Finished = Generator[tuple[Run, Record, bytes | None], None, None]


def in_this_process(runs: list[Run]) -> Finished:
    for run in runs:
        yield run, *execute(run)


def _serve(pipe: Any) -> None:
    # The parent handles Ctrl-C. If it is killed outright, nobody could store what we compute.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    os.environ.setdefault("FRESHMA_THREADS", "1")
    while True:
        pipe.send(execute(cloudpickle.loads(pipe.recv_bytes())))


def _leave_with_parent() -> None:
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    os._exit(1)


def in_processes(runs: list[Run], count: int) -> Finished:
    """Not a `ProcessPoolExecutor`, where one worker that the system kills fails every other run too."""
    context, waiting = multiprocessing.get_context("spawn"), runs[::-1]
    processes: dict[Any, Any] = {}
    busy: dict[Any, Run] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                pipe = next((free for free in processes if free not in busy), None)
                if pipe is None:
                    pipe, far_end = context.Pipe()
                    processes[pipe] = context.Process(target=_serve, args=(far_end,))
                    processes[pipe].start()
                    far_end.close()
                busy[pipe] = waiting.pop()
                pipe.send_bytes(cloudpickle.dumps(busy[pipe]))
            ready: list[Any] = connection.wait(list(busy))
            for pipe in ready:
                run = busy.pop(pipe)
                try:
                    record, agent = pipe.recv()
                except (EOFError, OSError):
                    (process := processes.pop(pipe)).join()
                    record, agent = run.failure(f"Its process died with exit code {process.exitcode}."), None
                yield run, record, agent
    finally:
        for process in processes.values():
            process.kill()
            process.join()


# Stable-Baselines3 draws from the process's global generators, so two runs must not share a process at once.
_one_run_at_a_time = threading.Lock()


def _execute_alone(packed_run: bytes) -> tuple[Record, bytes | None]:
    with _one_run_at_a_time:
        return execute(cloudpickle.loads(packed_run))


def on_cluster(runs: list[Run], address: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise FreshmaError("--scheduler needs Dask, which is not installed: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FreshmaError(f"scheduler={address!r} cannot be reached: {error}") from None
    with client:
        futures = {client.submit(_execute_alone, cloudpickle.dumps(run), pure=False): run for run in runs}
        for future in distributed.as_completed(futures, loop=client.loop):
            run = futures.pop(future)
            try:
                record, agent = future.result()
            except distributed.KilledWorker:
                record, agent = run.failure("Every worker that tried it died."), None
            except Exception as error:
                # The cluster's fault, not the run's: leave it to be resumed.
                raise FreshmaError(f"The cluster at {address} failed: {error!r}. Run again to resume.") from None
            yield run, record, agent
