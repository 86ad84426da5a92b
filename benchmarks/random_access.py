"""Random access: the policies that `bracket` finds, what the learners reach, and the speed of a simulation.

    python benchmarks/random_access.py [brackets] [actor-critic] [ppo] [simulations] [NETWORK ...]

The brackets take about three minutes, the learners about fifteen, and the simulations ten seconds. It fails if a target
is missed. Each part of a network runs in a fresh process, and its times include loading the compiled code.
"""

import dataclasses
import functools
import multiprocessing
import statistics
import sys
import time
import warnings

import freshma
from timing import peak_bytes

SEEDS, MOST_SECONDS, TOLERANCE = range(3), 120, 0.02


@dataclasses.dataclass(frozen=True)
class Case:
    """`found` is the cost of the policy that an independent search found."""

    node: freshma.Model
    num_nodes: int
    found: float

    @property
    def network(self):
        return freshma.RandomAccess([self.node] * self.num_nodes)


CASES = {
    "ARQ3": Case(freshma.ARQ(delivery_probability=0.8, max_age=16), 3, 3.803),
    "MarkovSource3": Case(
        freshma.MarkovSource(num_values=2, stay_probability=0.8, delivery_probability=0.9, max_age=15), 3, 0.816
    ),
    "Harvesting3": Case(freshma.Harvesting(battery_size=2, harvest_probability=0.2, max_age=12), 3, 4.976),
    "ARQ100": Case(freshma.ARQ(delivery_probability=1.0, max_age=1000), 100, 147.7),
    "MarkovSource50": Case(freshma.MarkovSource(stay_probability=0.98, max_age=400), 50, 34.2),
    "Harvesting50": Case(freshma.Harvesting(battery_size=3, harvest_probability=0.02, max_age=600), 50, 93.6),
}


class Clock:
    def __init__(self):
        self._started, self._cpu_started = time.perf_counter(), time.process_time()

    @property
    def seconds(self):
        return time.perf_counter() - self._started

    def __str__(self):
        return f"{self.seconds:.1f} s ({time.process_time() - self._cpu_started:.1f} s of CPU)"


def shown(result):
    margin = "" if result.exact else f" ± {result.intervals['average_cost'][1] - result.average_cost:.2g}"
    return f"{result.average_cost:.5g}{margin}" + " (not converged)" * (not result.converged)


def brackets(name):
    case, clock = CASES[name], Clock()
    found = freshma.bracket(case.network, seconds=0.75 * MOST_SECONDS)
    seconds = clock.seconds
    print(f"{name}: bound {found.lower_bound:.6g}, found {shown(found.evaluation)}, {clock}, {found.stopped}")
    comparison = freshma.compare(case.network, bracket=found, progress=False)
    print(*(f"  {rule}: {shown(comparison.evaluations[rule])}" for rule in comparison.baseline_names[2:]), sep="\n")
    return {
        f"over {TOLERANCE:.0%} above {case.found}": found.upper_bound <= (1 + TOLERANCE) * case.found,
        f"over {MOST_SECONDS} s": seconds <= MOST_SECONDS,
        "its policy's run has not converged": found.evaluation.converged,
    }


def learner(algorithm, name):
    network, clock = CASES[name].network, Clock()
    agents = [freshma.train(network, algorithm, seed=seed, checkpoints=0) for seed in SEEDS]
    trained = f"{agents[0].steps:,} slots each, {clock} for all"
    results = [freshma.evaluate(network, agent, steps=1_000_000, progress=False) for agent in agents]
    costs = [result.average_cost for result in results]
    print(f"{name}, {algorithm}: median {statistics.median(costs):.5g} of {'; '.join(map(shown, results))}; {trained}")
    if algorithm != "actor-critic":
        return {}
    rules = freshma.compare(network, bracket=False, steps=1_000_000, progress=False).evaluations
    aloha = next(result for rule, result in rules.items() if rule.startswith("aloha:"))
    return {f"a seed is behind plain Aloha's {shown(aloha)}": max(costs) < aloha.average_cost}


def simulations(count):
    """The threshold and the probability have a single equilibrium."""
    node = freshma.ARQ(delivery_probability=1.0, max_age=10 * count)
    freshma.evaluate(freshma.RandomAccess([node] * 4), "aloha:0.1", steps=1000, max_states=1, progress=False)
    idle, clock, rule = peak_bytes(), Clock(), f"threshold-aloha:{2 * count},{3.5 / count:g}"
    result = freshma.evaluate(freshma.RandomAccess([node] * count), rule, steps=1_000_000, progress=False)
    memory = f"{peak_bytes() / 1e6:.0f} MB, of which {idle / 1e6:.0f} before it"
    print(f"{count} nodes, {rule}, {result.simulated_steps:,} slots: cost {shown(result)}, {clock}, {memory}")
    return {"it has not converged": result.converged}


PARTS = {
    "brackets": brackets,
    **{algorithm: functools.partial(learner, algorithm) for algorithm in ("actor-critic", "ppo")},
    "simulations": simulations,
}


def faults_of(part, name):
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    checks = PARTS[part](name)
    sys.stdout.flush()
    return [f"{part}, {name}: {fault}" for fault, passed in checks.items() if not passed]


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*PARTS, *CASES}:
        sys.exit(f"Unknown part or network {min(unknown)!r}. Choose from: {', '.join([*PARTS, *CASES])}.")
    parts, names = ([word for word in known if word in sys.argv] or list(known) for known in (PARTS, CASES))
    jobs = [(part, name) for part in parts for name in ((100, 1000) if part == "simulations" else names)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        faults = [fault for job in jobs for fault in pool.apply(faults_of, job)]
    sys.exit("\n".join(faults) or 0)
