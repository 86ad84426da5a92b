"""Recompute the tasks' brackets and best rules, and check how narrow and how quick the brackets are.

    python benchmarks/brackets.py [NAME ...]

It takes about a quarter of an hour, and fails if a target is missed or a listed figure is contradicted.
"""

import dataclasses
import math
import multiprocessing
import sys
import warnings

import numpy as np

from freshma_env import FreshmaWarning
from freshma_env.tasks import BRACKETED_TASKS
from freshma_planners import best_rule, bracket
from timing import peak_bytes

MOST_BYTES = 4e9


@dataclasses.dataclass(frozen=True)
class Case:
    """`bracket` gets nine tenths of `seconds`, and must end within them and within `widest`."""

    env_id: str
    seconds: float
    widest: float = math.inf
    parameters: dict = dataclasses.field(default_factory=dict)
    width: float = 2e-4


THOUSAND = {"num_nodes": 1000, "arrival_rate": 0.3, "arrival_weights": np.geomspace(1, 100, 1000), "max_age": 30_000}
ON_OFF = {"good_delivery": 1, "bad_delivery": 0, "stay_probability": 0.9, "max_age": 30, "channel_seen": False}
CASES = {
    "XD-Receiver": Case("freshma/XD-Receiver-v0", 300, 0.03),
    "Aloha-Receiver": Case("freshma/Aloha-Receiver-v0", 60, 0.02),
    "Polling-Receiver": Case("freshma/Polling-Receiver-v0", 300),
    "Polling-Receiver30": Case("freshma/Polling-Receiver30-v0", 60, 0.05),
    "Polling-Receiver100": Case("freshma/Polling-Receiver100-v0", 60, 0.05),
    "Polling-AoI30": Case("freshma/Polling-AoI30-v0", 60, 0.05),
    "Polling-Weighted20": Case("freshma/Polling-Weighted20-v0", 60, 0.05),
    "RandomAccess-ARQ3": Case("freshma/RandomAccess-ARQ3-v0", 60),
    "Fading-Hidden": Case("freshma/Fading-Hidden-v0", 60, 0.001),
    "Fading-Horizon": Case("freshma/Fading-v0", 60, 0.01, {**ON_OFF, "price": 5, "horizon": 30}, 0.01),
    "Fading-Discount": Case("freshma/Fading-v0", 60, 0.01, {**ON_OFF, "price": 5, "discount": 0.95}, 0.01),
    "Fading-Budget": Case("freshma/Fading-v0", 60, 0.02, {**ON_OFF, "budgets": {"transmissions": 0.3}}, 0.01),
    "Scheduling-Fading30": Case("freshma/Scheduling-Fading30-v0", 60, 0.015),
    "Scheduling-Harvesting30": Case("freshma/Scheduling-Harvesting30-v0", 60, 0.015),
    "Polling-Receiver1000": Case("freshma/Polling-v0", 300, 0.05, {"observation": "receiver", **THOUSAND}),
}


def faults_of(name):
    warnings.simplefilter("ignore", FreshmaWarning)
    case = CASES[name]
    found = bracket(case.env_id, width=case.width, seconds=0.9 * case.seconds, gigabytes=3, **case.parameters)
    result = found.evaluation
    low, high = (result.criterion_cost,) * 2 if result.exact else result.intervals[found.problem.criterion.cost_name]
    print(
        f"{name}: {found.lower_bound:.7g} to {found.upper_bound:.7g} ({found.width:.2%}) by {found.method}, policy "
        f"{found.evaluation.criterion_cost:.6g}, {found.seconds:.0f} s, {peak_bytes() / 1e9:.2f} GB, {found.stopped}",
        flush=True,
    )
    checks = {
        f"wider than {case.widest:.0%}": found.width <= case.widest,
        f"over {case.seconds} s": found.seconds <= case.seconds,
        "over 4 GB": peak_bytes() <= MOST_BYTES,
        "its policy's run has not converged": found.evaluation.converged,
        "its policy beats its lower bound": found.lower_bound <= high + (high - low) / 2,
    }
    for task in BRACKETED_TASKS:
        if task.id == case.env_id:
            rule, result = best_rule(task.id)
            least, most = [result.average_cost] * 2 if result.exact else result.intervals["average_cost"]
            print(f"    best rule {rule}: {result.average_cost:.6g} ± {(most - least) / 2:.2g}", flush=True)
            checks |= {
                "it is outside the listed bracket": task.lower_bound <= high + (high - low) / 2
                and found.lower_bound <= task.upper_bound,
                "the best rule is not the listed one": rule == task.best_rule,
                "the best rule's cost is not the listed one": abs(result.average_cost - task.best_rule_cost)
                <= most - least + 1e-5,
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
