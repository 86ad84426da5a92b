"""Choose among candidate policies by simulation, on random numbers that all share and no reported result uses."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from freshma_env.measures import is_over_budget
from freshma_env.models.networks.decentralised import Decentralised, Sending
from freshma_env.models.networks.random_access import RandomAccess
from freshma_env.problem import Problem
from freshma_planners.access.adapting import LocalPolicies, network_of
from freshma_planners.access.mean_field import MeanField, Response, congestion_of
from freshma_planners.access.simulating import simulated

TUNING_SEED = 100
# Probabilities of sending, as multiples of the best load's share for one node. They go on doubling up to 1.
_CAPS = (1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.4, 5.0, 6.0, 8.0)
_LOADS = (1.1, 1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05)
_LOADS_KEPT = 3
# For each node, and the least and the most in all.
_NODE_STEPS_IN_ROUND = (1_500_000, 15_000_000, 300_000_000)
_LEAST_TURNS, _LEAST_SLOTS, _MOST_NODE_STEPS_IN_ROUND = 40, 1000, 1_200_000_000


class Candidate(NamedTuple):
    name: str
    sending: Sending
    predicted_cost: float = 0.0


def caps_of(network: Decentralised) -> list[float]:
    share = network.best_load / network.num_nodes
    doubling = _CAPS[-1] * 2.0 ** np.arange(1, math.log2(1 / share) + 1)
    return sorted({min(float(multiple * share), 1.0) for multiple in (*_CAPS, *doubling)})


def _fewest_slots(network: Decentralised) -> int:
    return _LEAST_TURNS * network.num_nodes + _LEAST_SLOTS


def slots_in_round(network: Decentralised) -> int:
    """For all candidates together. It takes about a second."""
    for_each_node, least, most = _NODE_STEPS_IN_ROUND
    node_steps = min(max(for_each_node * network.num_nodes, least), most)
    return node_steps // network.num_nodes // (1 if isinstance(network, RandomAccess) else 8)


def rough_cost(problem: Problem, sending: Sending, slots: int) -> float:
    """The criterion's cost from a short run, which is infinite over a budget."""
    network = network_of(problem)
    if problem.budgets or not problem.criterion.is_average:
        needed = {name: measure for name, measure in problem.measures.items() if name in problem.budgets}
        policies = LocalPolicies.of_tables(dataclasses.replace(problem, measures=needed), sending)
        result = simulated(policies, slots, TUNING_SEED)
        return math.inf if is_over_budget(problem.budgets, result.metrics) else result.criterion_cost
    # Without compiled runs, only many copies at once are quick.
    copies = int(np.clip(slots // _fewest_slots(network), 1, 4 if isinstance(network, RandomAccess) else 256))
    batch, generator = network.new_batch(copies, cost_only=True), np.random.default_rng(TUNING_SEED)
    batch.seed(generator)
    batch.restart(problem.start_state)
    run, length = batch.runner(sending, generator), slots // copies
    run(length // 4)
    before = batch.costs()
    run(length)
    return float(np.mean(batch.costs() - before)) / length


def race(problem: Problem, candidates: list[Candidate], goes_on: Callable[[], bool] = lambda: True) -> Candidate | None:
    """The cheapest within the budgets. Each round runs the best third for longer."""
    network = network_of(problem)
    distinct: dict[tuple[bytes, ...], Candidate] = {}
    for each in sorted(candidates, key=lambda each: each.predicted_cost):
        distinct.setdefault(tuple(table.tobytes() for table in _distinct(each.sending)), each)
    candidates = list(distinct.values())
    if not problem.budgets:
        # With thousands of nodes a run is slow, and the mean field is accurate.
        candidates = candidates[: max(_MOST_NODE_STEPS_IN_ROUND // (_fewest_slots(network) * network.num_nodes), 1)]
    is_checked = not problem.budgets
    while len(candidates) > is_checked:
        slots, costs = max(slots_in_round(network) // len(candidates), _fewest_slots(network)), list[float]()
        for each in candidates:
            costs.append(rough_cost(problem, each.sending, slots) if goes_on() or not costs else math.inf)
        ranked = [candidates[place] for place in np.argsort(costs, kind="stable") if costs[place] < math.inf]
        candidates, is_checked = ranked[: -(-len(candidates) // 3) if goes_on() else 1], True
    return next(iter(candidates), None)


def _distinct(sending: Sending) -> Iterator[np.ndarray]:
    return iter({id(table): table for table in sending}.values())


Family = Callable[[float, float], tuple[Response, Candidate]]
"""From a load and a cap on the probability, to the policy of some kind that offers about that load."""


def by_mean_field(
    problem: Problem, field: MeanField, family: Family, caps: list[float], goes_on: Callable[[], bool] = lambda: True
) -> list[Candidate]:
    """For each cap in turn, the policies of the cheapest loads, until all of them could become congested."""
    found: list[Candidate] = []
    for cap in caps:
        own: list[Candidate] = []
        for load in _LOADS:
            response, candidate = family(load * field.network.best_load, cap)
            own.append(candidate._replace(predicted_cost=response.cost))
            has_passed_best = len(own) - np.argmin([each.predicted_cost for each in own]) >= _LOADS_KEPT
            if (has_passed_best and not problem.budgets) or not goes_on():
                break
        kept = own if problem.budgets else sorted(own, key=lambda each: each.predicted_cost)[:_LOADS_KEPT]
        stable = [each for each in kept if congestion_of(field.network, each.sending) is None]
        found += stable
        if not (stable and goes_on()):
            return found or kept
    return found
