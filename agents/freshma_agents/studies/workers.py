"""Carry out jobs here, in local processes or on a Dask cluster, and yield each as it ends."""

import contextlib
import functools
import multiprocessing
import os
import pickle
import queue
import signal
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from multiprocessing import connection
from typing import Any

import cloudpickle

from freshma_agents.studies.runs import Job
from freshma_agents.studies.schema import Record
from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.warning import warn

Finished = Generator[tuple[Job, Record, bytes | None], None, None]
SECONDS_UNTIL_WARNING, SECONDS_UNTIL_GIVING_UP, _SECONDS_BETWEEN_LOOKS = 15.0, 45.0, 1.0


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


class _WorkerWatch:
    """Dask waits for ever while a cluster has no worker."""

    def __init__(self, client: Any) -> None:
        self._client, self._last_seen = client, time.monotonic()
        self._had_workers = self._has_warned = False

    def count(self) -> int:
        """The workers now. A cluster that is still starting is waited for, and one that lost them all is not."""
        try:
            count = len(self._client.nthreads())
        except Exception as error:
            raise _cluster_failed(error) from None
        if count:
            self._last_seen, self._had_workers, self._has_warned = time.monotonic(), True, False
        waited = time.monotonic() - self._last_seen
        if self._had_workers and waited > SECONDS_UNTIL_GIVING_UP:
            raise FreshmaError(
                f"The cluster's last worker is gone, and none has come for {waited:.0f} seconds. The finished runs are "
                "stored. Start a worker, and run again to resume."
            )
        if waited > SECONDS_UNTIL_WARNING and not self._has_warned:
            self._has_warned = True
            warn("The cluster has no worker, so the runs wait for one. Those that have finished are stored.")
        return count


def _cluster_failed(error: BaseException) -> FreshmaError:
    return FreshmaError(f"The cluster failed: {error!r}. Run again to resume.")


def _fetch(job: Job, future: Any, outcomes: queue.Queue) -> None:
    """In a thread of its own, since even a finished result is waited for again if its worker dies."""
    try:
        outcomes.put((job, future.result()))
    except BaseException as error:
        outcomes.put((job, error))
    future.release()


def _on_client(client: Any, watch: _WorkerWatch, jobs: list[Job]) -> Generator[Any, None, list[Job]]:
    """Yields what `Finished` does, and returns the jobs that were on a worker each time it died."""
    import distributed

    waiting, suspects, running = jobs[::-1], [], 0
    outcomes: queue.Queue = queue.Queue()
    while waiting or running:
        # Enough to keep every worker busy and a cluster growing, and few enough to try again one by one.
        most = 2 * max(watch.count(), 1) if outcomes.empty() else 0
        while waiting and running < most:
            future = client.submit(_execute_alone, _packed(waiting[-1]), pure=False)
            threading.Thread(target=_fetch, args=(waiting.pop(), future, outcomes), daemon=True).start()
            running += 1
        try:
            job, outcome = outcomes.get(timeout=_SECONDS_BETWEEN_LOOKS)
        except queue.Empty:
            continue
        running -= 1
        if isinstance(outcome, distributed.KilledWorker):
            suspects.append(job)
        elif isinstance(outcome, BaseException):
            # The cluster's fault, not the run's: leave it to be resumed.
            raise _cluster_failed(outcome)
        else:
            yield job, *outcome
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
        watch = _WorkerWatch(client)
        for suspect in (yield from _on_client(client, watch, jobs)):
            if (yield from _on_client(client, watch, [suspect])):
                yield suspect, suspect.failure("Every worker that tried it died."), None
