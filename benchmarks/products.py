"""Measure the exact optima of networks: their time and memory, and the rate of the product's sweep.

    python benchmarks/products.py [NAME ...]

Each case runs in a new process, after a small one has loaded the compiled code. It takes about a minute, and fails if
a target is missed. "largest" runs only if it is named: it takes a few minutes.
"""

import dataclasses
import multiprocessing
import sys
import time
import warnings
from functools import partial

import numpy as np

import freshma
from timing import medians, peak_bytes


def arqs(probabilities, max_age):
    return [freshma.ARQ(delivery_probability=p, max_age=max_age) for p in probabilities]


def fading(count, max_age):
    return [freshma.Fading(good_delivery=p, max_age=max_age) for p in np.linspace(0.9, 0.5, count)]


@dataclasses.dataclass(frozen=True)
class Case:
    """`optimum` is from an independent implementation."""

    nodes: list
    optimum: float | None
    most_seconds: float
    most_bytes: float
    channels: int = 1
    max_states: int = 10_000_000


# Release e74544c took this long for the four Fading nodes, and this much memory above an idle process.
RELEASED_SECONDS, RELEASED_BYTES = 15.0, 1.8e9
CASES = {
    "Fading4": Case(fading(4, 10), 5.401412, RELEASED_SECONDS / 10, RELEASED_BYTES / 20),
    "ARQ5": Case(arqs(np.linspace(0.9, 0.5, 5), 20), 4.474023, 60, 1e9),
    "ARQ10": Case(arqs([0.8] * 10, 20), 6.874897, 60, 1e9),
    "ARQ5x2": Case(arqs(np.linspace(0.9, 0.5, 5), 20), None, 60, 1e9, channels=2),
    "largest": Case(arqs(np.linspace(0.9, 0.5, 6), 15), None, 300, 16e9, max_states=10**9),
}


def compile_sweeps():
    """In a process of its own, so that no case counts the compiler's memory."""
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    freshma.solve(freshma.Scheduling(fading(4, 6)))


def measure(name):
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    case = CASES[name]
    freshma.solve(freshma.Scheduling(fading(3, 3)), max_states=400)
    freshma.solve(freshma.Scheduling(arqs([0.8] * 3, 12)), max_states=400)
    idle, started, cpu_started = peak_bytes(), time.perf_counter(), time.process_time()
    best = freshma.solve(freshma.Scheduling(case.nodes, channels=case.channels), max_states=case.max_states)
    seconds, cpu_seconds, memory = time.perf_counter() - started, time.process_time() - cpu_started, peak_bytes() - idle
    is_right = best.converged and (case.optimum is None or abs(best.average_cost - case.optimum) < 1e-6)
    meets = is_right and seconds <= case.most_seconds and memory <= case.most_bytes
    print(
        f"{name:8} {best.average_cost:9.6f}  {best.sweeps:4} sweeps  {seconds:6.2f} s  {cpu_seconds:6.2f} CPU s  "
        f"{memory / 1e6:6.0f} MB above an idle {idle / 1e6:.0f}  {best.policy}  {'' if meets else 'MISSED'}",
        flush=True,
    )
    return meets


def sweep_rates():
    from freshma_planners.products.network import Network
    from freshma_planners.products.product import ProductMDP
    from freshma_planners.products.sweeps import ProductSweeps

    for name, nodes in {"ARQ5": CASES["ARQ5"].nodes, "Fading5": fading(5, 10)}.items():
        model = freshma.Scheduling(nodes)
        product = ProductMDP(Network(model), np.zeros(len(model.fields()), np.int32))
        sweeps, count = ProductSweeps(product, 1.0), product.num_states
        values = np.random.default_rng(0).random(count)
        sweep, copy = medians(partial(sweeps, values), partial(np.copyto, sweeps.residual, values))
        print(
            f"{name:8} a sweep over {product.num_actions} actions: {count / sweep / 1e6:.0f} million states a second; "
            f"a copy of the values: {count / copy / 1e6:.0f} million, which is {sweep / copy:.0f} times as fast"
        )


if __name__ == "__main__":
    names = sys.argv[1:] or [*(name for name in CASES if name != "largest"), "rates"]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.apply(compile_sweeps)
        results = [pool.apply(measure, (name,)) for name in names if name != "rates"]
    if "rates" in names:
        sweep_rates()
    sys.exit(not all(results))
