"""Run compiled work on several cores. No thread outlives its call, so the process can fork safely."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from freshma_env.errors import FreshmaError


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """FRESHMA_THREADS, or else the cores that this process may use, up to the 8 that memory can feed."""
    wanted = os.environ.get("FRESHMA_THREADS")
    if not wanted:
        return min(core_count(), 8)
    if not wanted.isdecimal() or int(wanted) < 1:
        raise FreshmaError(f"FRESHMA_THREADS={wanted!r} is not allowed: it must be an integer of at least 1.")
    return int(wanted)


def in_parallel(first: Callable[[], Any], *others: Callable[[], Any]) -> list[Any]:
    """The results of independent calls."""
    if thread_count() == 1 or not others:
        return [call() for call in (first, *others)]
    with ThreadPoolExecutor(len(others)) as pool:
        futures = [pool.submit(call) for call in others]
        return [first(), *(future.result() for future in futures)]
