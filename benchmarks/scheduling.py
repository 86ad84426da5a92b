"""Check how narrow and how quick the brackets of large `Scheduling` models are: seen, hidden and under budgets.

    python benchmarks/scheduling.py [NAME ...]

It takes about five minutes, and fails if a target is missed. Each time includes listing the nodes' states and beliefs.
"""

import dataclasses
import math
import multiprocessing
import sys
import time
import warnings

import numpy as np

import freshma
from freshma import ARQ, Fading, Harvesting, MarkovSource
from scheduling_nodes import CachedSensor, NoFeedback, RandomArrivals
from timing import peak_bytes


@dataclasses.dataclass(frozen=True)
class Case:
    """`bound` is from an independent implementation, and ours must be within `accuracy` of it."""

    nodes: list
    channels: int = 1
    budgets: dict = dataclasses.field(default_factory=dict)
    criterion: dict = dataclasses.field(default_factory=dict)
    bound: float | None = None
    accuracy: float = 1e-6
    widest: float = 0.03
    most_seconds: float = 60


def varied(node, name, first, last, count):
    """Copies of the node, in which one parameter goes evenly from `first` to `last`."""
    return [dataclasses.replace(node, **{name: value}) for value in np.linspace(first, last, count).tolist()]


STAY, HARVEST, DELIVERY = "stay_probability", "harvest_probability", "delivery_probability"
HIDDEN, ON_OFF = Fading(channel_seen=False), Fading(good_delivery=1, bad_delivery=0, max_age=40, channel_seen=False)
CASES = {
    "Fading30": Case(varied(Fading(max_age=150), STAY, 0.5, 0.98, 30), bound=17.33967, widest=0.015),
    "Harvesting30": Case(
        varied(Harvesting(battery_size=3, max_age=200), HARVEST, 0.02, 0.1, 30), bound=18.89022, widest=0.015
    ),
    "MarkovSource30": Case(varied(MarkovSource(max_age=150), STAY, 0.5, 0.95, 30), 3, bound=3.090411, widest=0.04),
    "Fading100": Case(varied(Fading(), STAY, 0.5, 0.98, 100), 10, bound=6.938644, widest=0.015),
    "Fading1000": Case(varied(Fading(), STAY, 0.5, 0.98, 1000), 100, widest=0.015, most_seconds=300),
    "OnOff10": Case(varied(ON_OFF, STAY, 0.7, 0.95, 10), bound=13.098, accuracy=1e-4),
    "RandomArrivals5": Case([RandomArrivals()] * 5, bound=5.536, accuracy=1e-4),
    "CachedSensor20": Case(varied(CachedSensor(), HARVEST, 0.01, 0.1, 10) * 2, bound=14.95, accuracy=2e-3),
    "Hidden100": Case(varied(HIDDEN, STAY, 0.5, 0.98, 100), 10, most_seconds=300),
    "NoFeedback10": Case(varied(NoFeedback(), DELIVERY, 0.4, 0.8, 2) * 5, widest=math.inf),
    "Budget10": Case(varied(ARQ(), DELIVERY, 0.5, 0.95, 10), budgets={"transmissions": 0.05}, bound=14.73782),
    "Budgets100": Case(
        varied(Fading(), STAY, 0.5, 0.98, 100), 10, {f"transmissions_{i}": 0.05 + i / 1000 for i in range(100)}
    ),
    "HiddenBudget20": Case(varied(HIDDEN, STAY, 0.7, 0.95, 20), 3, {"transmissions": 0.1}),
    "Discount10": Case(varied(ARQ(), DELIVERY, 0.5, 0.95, 10), criterion={"discount": 0.95}),
    "Horizon30": Case(varied(Harvesting(battery_size=3), HARVEST, 0.02, 0.1, 30), criterion={"horizon": 50}),
}


def faults_of(name):
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    case, started, cpu_started = CASES[name], time.perf_counter(), time.process_time()
    network = freshma.Scheduling(case.nodes, case.channels)
    found = freshma.bracket(network, budgets=case.budgets, seconds=0.75 * case.most_seconds, **case.criterion)
    seconds, cost = time.perf_counter() - started, found.evaluation.criterion_cost
    usage = max((found.evaluation.metrics[each] / limit for each, limit in case.budgets.items()), default=0)
    print(
        f"{name}: bound {found.lower_bound:.7g}, policy {cost:.5g} ± {found.upper_bound - cost:.2g}, width "
        f"{found.width:.2%}, {seconds:.0f} s ({time.process_time() - cpu_started:.0f} s of CPU), "
        f"{peak_bytes() / 1e9:.2f} GB, {found.stopped}",
        *[f"at most {usage:.2%} of a budget"] * bool(case.budgets),
        sep=", ",
        flush=True,
    )
    checks = {
        f"wider than {case.widest:.1%}": found.width <= case.widest,
        f"over {case.most_seconds} s": seconds <= case.most_seconds,
        "its policy's run has not converged": found.evaluation.converged,
        "its policy is over a budget": usage <= 1,
        f"the bound is not {case.bound}": case.bound is None or abs(found.lower_bound / case.bound - 1) < case.accuracy,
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
