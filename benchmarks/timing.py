"""What the speed measurements share."""

import dataclasses
import resource
import statistics
import sys
import time

XD = "freshma/XD-v0"


@dataclasses.dataclass
class Line:
    """One piece of work beside its peer. It meets its target if peer / ours is at least `target`."""

    work: str
    ours: float
    peer_name: str
    peer: float
    target: float
    peak_bytes: int
    note: str = ""


def seconds(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def medians(*calls, repeats=9):
    """Each call's median time. They take turns, so that a busy spell of the machine slows all alike."""
    for call in calls:
        call()
    rounds = [[seconds(call) for call in calls] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
