"""Count the steps and the chosen resets of all environments while a benchmark's entrant runs.

The meter belongs to no environment, so it also counts copies, new environments, threads and child processes.
"""

import atexit
import contextlib
import contextvars
import dataclasses
import functools
import multiprocessing
import os
import secrets
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_KEY = "freshma_meter"
_STEPS, _RESETS, _CHOSEN_RESETS, _CPU_SECONDS = range(4)
_is_paused = contextvars.ContextVar("is_paused", default=False)


@dataclasses.dataclass(frozen=True)
class Counts:
    steps: int
    resets: int
    chosen_resets: int
    cpu_seconds: float


def _inherited() -> dict[str, Any]:
    """What a child process gets a copy of, by every start method. A fork server would miss an environment variable."""
    return multiprocessing.current_process()._config  # type: ignore[attr-defined]


@functools.cache
def _folder_for_children(process: int) -> Path:
    """One for all runs, since a pool's workers may outlive a run. The first child that steps makes it."""
    folder = Path(tempfile.gettempdir(), f"freshma-steps-{secrets.token_hex(8)}")

    @atexit.register
    def remove() -> None:
        if os.getpid() == process:
            shutil.rmtree(folder, ignore_errors=True)

    return folder


class Meter:
    """In a child process, its copy counts into a file that the parent reads."""

    def __init__(self, start: np.ndarray) -> None:
        self._start, self._process = start, os.getpid()
        self._folder = _folder_for_children(self._process)
        self._totals: Any = [0, 0, 0, 0.0]
        self._is_in_child = False
        self._known: weakref.WeakSet[Any] = weakref.WeakSet()
        self.paused_seconds = 0.0
        self._at_first = self._running_totals()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_totals": None, "_known": None}

    def _own_totals(self) -> Any:
        if self._process != os.getpid():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            self._process, self._is_in_child, self._known = os.getpid(), True, weakref.WeakSet()
            self._totals = np.asarray(np.memmap(self._folder / secrets.token_hex(8), float, "w+", shape=4))
        if self._is_in_child:
            self._totals[_CPU_SECONDS] = time.process_time()
        return self._totals

    def _count_chosen(self, states: np.ndarray) -> int:
        start = self._start if states.shape[1:] == self._start.shape else 0
        return int(np.count_nonzero((states != start).any(axis=1)))

    def add_resets(self, env: Any, states: np.ndarray) -> None:
        totals = self._own_totals()
        self._known.add(env)
        totals[_RESETS] += len(states)
        totals[_CHOSEN_RESETS] += self._count_chosen(states)

    def add_steps(self, env: Any, count: int) -> None:
        totals = self._own_totals()
        if env is not None and env not in self._known:
            # It steps on with no reset, so it is a copy of a saved state.
            self.add_resets(env, env.batch.states)
        totals[_STEPS] += count

    def _running_totals(self) -> np.ndarray:
        files = (np.fromfile(path) for path in self._folder.glob("*"))
        totals = sum((each for each in files if each.size), np.zeros(4))
        times = os.times()
        return np.append(totals + self._totals, [times.children_user + times.children_system, time.process_time()])

    def read(self) -> Counts:
        steps, resets, chosen, of_stepping, of_ended, own = self._running_totals() - self._at_first
        # The system knows the time of all children that have ended, and the files that of those which stepped.
        seconds = own - self.paused_seconds + max(of_stepping, of_ended)
        return Counts(int(steps), int(resets), int(chosen), max(float(seconds), 0.0))


def count_steps(env: Any, count: int) -> None:
    """Call it before `env.batch` takes so many steps. `env` is None for a batch that belongs to no environment."""
    if (meter := _inherited().get(_KEY)) and not _is_paused.get():
        meter.add_steps(env, count)


def count_resets(env: Any, states: np.ndarray) -> None:
    """Call it when copies of `env` are put into these states, shape (copies, fields)."""
    if (meter := _inherited().get(_KEY)) and not _is_paused.get():
        meter.add_resets(env, states)


@contextlib.contextmanager
def counting(start: np.ndarray) -> Iterator[Meter]:
    """A reset to any other state than `start` is a chosen one."""
    shared, meter = _inherited(), Meter(start)
    outer, shared[_KEY] = shared.get(_KEY), meter
    try:
        yield meter
    finally:
        shared[_KEY] = outer


@contextlib.contextmanager
def uncounted() -> Iterator[None]:
    """For scoring during training: neither its steps nor its time are the entrant's."""
    meter = None if _is_paused.get() else _inherited().get(_KEY)
    token, started = _is_paused.set(True), time.process_time()
    try:
        yield
    finally:
        _is_paused.reset(token)
        if meter:
            meter.paused_seconds += time.process_time() - started
