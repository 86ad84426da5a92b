"""Check how narrow and how quick the brackets of large `Scheduling` models are.

    python benchmarks/scheduling.py [NAME ...]

It takes about two minutes, and fails if a target is missed. Each time includes listing the nodes' states.
"""

import dataclasses
import multiprocessing
import sys
import time
import warnings

import numpy as np

import freshma
from timing import peak_bytes


@dataclasses.dataclass(frozen=True)
class Case:
    """`varied` goes evenly from `first` to `last`. `bound` is from an independent implementation."""

    node: str
    num_nodes: int
    channels: int
    fixed: dict
    varied: str
    first: float
    last: float
    bound: float | None = None
    widest: float = 0.015
    most_seconds: float = 60


STAY = "stay_probability"
CASES = {
    "Fading30": Case("Fading", 30, 1, {"max_age": 150}, STAY, 0.5, 0.98, 17.33967),
    "Harvesting30": Case(
        "Harvesting", 30, 1, {"battery_size": 3, "max_age": 200}, "harvest_probability", 0.02, 0.1, 18.89022
    ),
    "MarkovSource30": Case("MarkovSource", 30, 3, {"max_age": 150}, STAY, 0.5, 0.95, 3.090411, widest=0.04),
    "Fading100": Case("Fading", 100, 10, {"max_age": 60}, STAY, 0.5, 0.98, 6.938644),
    "Fading1000": Case("Fading", 1000, 100, {"max_age": 60}, STAY, 0.5, 0.98, most_seconds=300),
}


def faults_of(name):
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    case, started, cpu_started = CASES[name], time.perf_counter(), time.process_time()
    varied = {case.varied: np.linspace(case.first, case.last, case.num_nodes)}
    sizes = {"node": case.node, "num_nodes": case.num_nodes, "channels": case.channels}
    found = freshma.bracket("freshma/Scheduling-v0", seconds=0.75 * case.most_seconds, **sizes, **case.fixed, **varied)
    seconds, cost = time.perf_counter() - started, found.evaluation.average_cost
    print(
        f"{name}: bound {found.lower_bound:.7g}, policy {cost:.5g} ± {found.upper_bound - cost:.2g}, width "
        f"{found.width:.2%}, {seconds:.0f} s ({time.process_time() - cpu_started:.0f} s of CPU), "
        f"{peak_bytes() / 1e9:.2f} GB, {found.stopped}",
        *found.notes,
        flush=True,
    )
    checks = {
        f"wider than {case.widest:.1%}": found.width <= case.widest,
        f"over {case.most_seconds} s": seconds <= case.most_seconds,
        "its policy's run has not converged": found.evaluation.converged,
        f"the bound is not {case.bound}": case.bound is None or abs(found.lower_bound / case.bound - 1) < 1e-6,
    }
    return [f"{name}: {fault}" for fault, passed in checks.items() if not passed]


if __name__ == "__main__":
    names = sys.argv[1:] or list(CASES)
    if unknown := set(names) - set(CASES):
        sys.exit(f"Unknown case {min(unknown)!r}. Choose from: {', '.join(CASES)}.")
    # A fresh process for each, so that the peak memory is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        faults = [fault for name in names for fault in pool.apply(faults_of, (name,))]
    sys.exit("\n".join(faults) or 0)
