"""The best numbers for slotted Aloha, and for Aloha with an age threshold."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.models.networks.random_access import RandomAccess
from freshma_env.problem import Problem
from freshma_planners.access.adapting import network_of
from freshma_planners.access.exact import evaluate_exactly, why_not_exact
from freshma_planners.access.joint_chain import count_states
from freshma_planners.access.mean_field import MeanField, Response, sampled_mean_field
from freshma_planners.access.racing import Candidate, by_mean_field, caps_of, race, rough_cost, slots_in_round
from freshma_planners.access.rules import ages_of, numbers_of_rule, rule_name, rule_tables

_FEW_NODES, _THRESHOLDS_ON_GRID = 16, 16
# Exact scores serve for the whole grid up to the first size, and for the last steps up to the second.
_TINY_STATES, _QUICKLY_EXACT_STATES = 2000, 100_000
_LOW_LOADS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.2)
_LOCAL_STEPS = (0.16, 0.08, 0.04, 0.02)


def _candidate(network: Decentralised, threshold: int, probability: float) -> Candidate:
    name = rule_name(threshold, probability)
    return Candidate(name, rule_tables(network, name))


def _oldest_age(network: Decentralised) -> int:
    """0 if some node sees no age."""
    oldest = [int(ages_of(local).max()) for local in set(network.local_states)]
    return max(oldest) if all(oldest) else 0


def _on_grid(network: Decentralised, with_threshold: bool) -> list[Candidate]:
    low = [min(load * network.best_load / network.num_nodes, 1.0) for load in _LOW_LOADS]
    if not with_threshold:
        return [_candidate(network, 0, probability) for probability in (*low, *caps_of(network))]
    thresholds = np.unique(np.geomspace(1, _oldest_age(network), _THRESHOLDS_ON_GRID).round()).astype(int).tolist()
    return [_candidate(network, k, probability) for k in thresholds for probability in (*low[::3], *caps_of(network))]


def _respond(field: MeanField, threshold: int, probability: float, load: float) -> tuple[Response, Candidate]:
    candidate = _candidate(field.network, threshold, probability)
    return field.respond(field.of_tables(candidate.sending, load), load), candidate


def _aloha_for_load(field: MeanField, load: float, cap: float) -> tuple[Response, Candidate]:
    """Nodes that cannot always send need a higher probability than their share of the load."""
    probability = min(load / field.network.num_nodes, cap)
    for _ in range(4):
        found = _respond(field, 0, probability, load)
        probability = min(probability * load / (found[0].load or load), cap)
    return found


def _threshold_for_load(field: MeanField, load: float, cap: float) -> tuple[Response, Candidate]:
    """The least threshold that keeps to the load, within 1%."""
    low, high = 0, _oldest_age(field.network)
    while high - low > max(high // 100, 1):
        middle = (low + high) // 2
        low, high = (middle, high) if _respond(field, middle, cap, load)[0].load > load else (low, middle)
    return _respond(field, high, cap, load)


def _is_exact_within(problem: Problem, states: int) -> bool:
    network = problem.model
    return isinstance(network, RandomAccess) and count_states(network) <= states and not why_not_exact(problem)


def _cost_function(problem: Problem) -> Callable[[str], float]:
    network, is_exact = network_of(problem), _is_exact_within(problem, _QUICKLY_EXACT_STATES)

    @functools.cache
    def cost_of(name: str) -> float:
        sending = rule_tables(network, name)
        result = evaluate_exactly(problem, sending) if is_exact else ""
        if isinstance(result, str):
            return rough_cost(problem, sending, slots_in_round(network) // 8)
        return math.inf if result.over_budget else result.criterion_cost

    return cost_of


def _improved_locally(name: str, cost_of: Callable[[str], float], oldest: int) -> str:
    """A pattern search. A higher threshold goes with a higher probability, so it also steps along that diagonal."""
    for step in _LOCAL_STEPS:
        while True:
            threshold, probability = numbers_of_rule(name)
            moves = [(0, 1), (0, -1), *([(1, 0), (-1, 0), (1, 1), (-1, -1)] if threshold else [])]
            neighbours = [
                rule_name(
                    min(max(threshold + later * max(round(step * threshold / 2), 1), 1), oldest) if threshold else 0,
                    min(probability * (1 + step) ** likelier, 1.0),
                )
                for later, likelier in moves
            ]
            if (better := next((each for each in neighbours if cost_of(each) < cost_of(name)), None)) is None:
                break
            name = better
    return name


def _tune_few(problem: Problem, kinds: tuple[bool, ...]) -> list[str]:
    network, cost_of = network_of(problem), _cost_function(problem)
    is_tiny, names = _is_exact_within(problem, _TINY_STATES), list[str]()
    for with_threshold in kinds:
        grid = _on_grid(network, with_threshold)
        if winner := min(grid, key=lambda each: cost_of(each.name)) if is_tiny else race(problem, grid):
            names.append(_improved_locally(winner.name, cost_of, _oldest_age(network)))
    return sorted((name for name in names if cost_of(name) < math.inf), key=cost_of)


def _tune_many(problem: Problem, network: RandomAccess, kinds: tuple[bool, ...]) -> list[str]:
    field, winners = sampled_mean_field(network), list[Candidate]()
    for with_threshold in kinds:
        family = functools.partial(_threshold_for_load if with_threshold else _aloha_for_load, field)
        caps = caps_of(network) if with_threshold else [1.0]
        winners += filter(None, [race(problem, by_mean_field(problem, field, family, caps))])
    best = race(problem, winners)
    return [winner.name for winner in sorted(winners, key=lambda winner: winner is not best)]


def _tune(problem: Problem) -> tuple[str, ...]:
    network = network_of(problem)
    kinds = (False, True) if _oldest_age(network) else (False,)
    if isinstance(network, RandomAccess) and network.num_nodes > _FEW_NODES:
        return tuple(_tune_many(problem, network, kinds))
    return tuple(_tune_few(problem, kinds))


_tune_once = functools.lru_cache(maxsize=16)(_tune)


def tuned_rules(problem: Problem) -> tuple[str, ...]:
    """The names of the best Aloha and the best threshold Aloha within the budgets, the cheaper one first."""
    needed = {name: measure for name, measure in problem.measures.items() if name in problem.budgets}
    # A user's function may have changed since the last call.
    return (_tune if needed else _tune_once)(dataclasses.replace(problem, measures=needed))
