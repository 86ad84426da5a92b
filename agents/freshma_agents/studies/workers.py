"""Carry out jobs here, in local processes or on a Dask cluster, and yield each as it ends."""

import contextlib
import functools
import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Generator, Iterator
from multiprocessing import connection
from typing import Any

import cloudpickle

from freshma_agents.studies.runs import Job
from freshma_agents.studies.schema import Record
from freshma_env.errors import FreshmaError, FreshmaWarning

Finished = Generator[tuple[Job, Record, bytes | None], None, None]


@contextlib.contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """freshma's own, which a worker has nobody to show to."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def collect(message: Any, category: type[Warning], *where: Any) -> None:
            if not issubclass(category, FreshmaWarning):
                show(message, category, *where)
            elif str(message) not in messages:
                messages.append(str(message))

        warnings.simplefilter("always", FreshmaWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield messages


def execute(job: Job) -> tuple[Record, bytes | None]:
    """The job's record, done or failed, and its agent's file if it has one."""
    with _collecting_warnings() as messages:
        try:
            result, agent = job.perform()
        except (Exception, SystemExit) as error:
            return job.failure(f"{type(error).__name__}: {error}"), None
    # Warnings that start with "Under" repeat the caveats that the record has already.
    return job.record(result | {"warnings": [each for each in messages if not each.startswith("Under ")]}), agent


@contextlib.contextmanager
def _reraising_ctrl_c() -> Iterator[None]:
    """Training, a bracket or a user's code may answer Ctrl-C with a result so far, which must not be stored."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(number: int, frame: Any) -> None:
        pressed.append(number)
        handler(number, frame)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if pressed:
        raise KeyboardInterrupt


def in_this_process(jobs: list[Job]) -> Finished:
    for job in jobs:
        with _reraising_ctrl_c():
            record, agent = execute(job)
        yield job, record, agent


# Stable-Baselines3 draws from the process's global generators, so two runs must not share a process at once.
_one_job_at_a_time = threading.Lock()


def _packed(job: Job) -> tuple[bytes, bytes]:
    rest = {name: value for name, value in vars(job).items() if name != "problem"}
    try:
        return cloudpickle.dumps(job.problem), cloudpickle.dumps(functools.partial(type(job), **rest))
    except (TypeError, pickle.PicklingError) as error:
        raise FreshmaError(f"Your model or algorithm cannot be sent to a worker: {error}. Use workers=1.") from None


# A model from a script or a notebook travels by value, and each copy of its stages would be compiled again.
_unpacked_problem = functools.lru_cache(maxsize=1)(cloudpickle.loads)


def _execute_alone(packed: tuple[bytes, bytes]) -> tuple[Record, bytes | None]:
    with _one_job_at_a_time:
        job = cloudpickle.loads(packed[1])(problem=_unpacked_problem(packed[0]))
        try:
            return execute(job)
        except KeyboardInterrupt:
            return job.failure("It was interrupted on its worker."), None


def _serve(pipe: Any) -> None:
    # The parent handles Ctrl-C. If it is killed outright, nobody could store what we compute.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    os.environ.setdefault("FRESHMA_THREADS", "1")
    while True:
        pipe.send(_execute_alone(pipe.recv()))


def _leave_with_parent() -> None:
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    os._exit(1)


def in_processes(jobs: list[Job], count: int) -> Finished:
    """Not a `ProcessPoolExecutor`, where one worker that the system kills fails every other run too."""
    context, waiting = multiprocessing.get_context("spawn"), jobs[::-1]
    processes: dict[Any, Any] = {}
    busy: dict[Any, Job] = {}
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
                pipe.send(_packed(busy[pipe]))
            ready: list[Any] = connection.wait(list(busy))
            for pipe in ready:
                job = busy.pop(pipe)
                try:
                    record, agent = pipe.recv()
                except (EOFError, OSError):
                    (process := processes.pop(pipe)).join()
                    record, agent = job.failure(f"Its process died with exit code {process.exitcode}."), None
                yield job, record, agent
    finally:
        for process in processes.values():
            process.kill()
            process.join()


def _on_client(client: Any, jobs: list[Job]) -> Generator[Any, None, list[Job]]:
    """Yields what `Finished` does, and returns the jobs that were on a worker each time it died."""
    import distributed

    waiting, suspects = jobs[::-1], []
    futures: dict[Any, Job] = {}
    finished = distributed.as_completed(loop=client.loop)
    while waiting or futures:
        # Enough to keep every worker busy and a cluster growing, and few enough to try again one by one.
        while waiting and len(futures) < 2 * max(len(client.nthreads()), 1):
            future = client.submit(_execute_alone, _packed(waiting[-1]), pure=False)
            futures[future] = waiting.pop()
            finished.add(future)
        job = futures.pop(future := next(finished))
        try:
            record, agent = future.result()
        except distributed.KilledWorker:
            suspects.append(job)
            continue
        except Exception as error:
            # The cluster's fault, not the run's: leave it to be resumed.
            raise FreshmaError(f"The cluster failed: {error!r}. Run again to resume.") from None
        finally:
            future.release()
        yield job, record, agent
    return suspects


def on_cluster(jobs: list[Job], address: str) -> Finished:
    """Dask blames a worker's death on every job that it had been given, so each of those gets a try alone."""
    try:
        import distributed
    except ImportError:
        raise FreshmaError("--scheduler needs Dask, which is not installed: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FreshmaError(f"scheduler={address!r} cannot be reached: {error}") from None
    with client:
        for suspect in (yield from _on_client(client, jobs)):
            if (yield from _on_client(client, [suspect])):
                yield suspect, suspect.failure("Every worker that tried it died."), None
