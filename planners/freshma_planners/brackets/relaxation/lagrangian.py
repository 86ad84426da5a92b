"""Polling's lower bound by Whittle's Lagrangian relaxation: the nodes need to share the channel only on average.

A real schedule uses at most one slot of the channel in each slot, so for any Lagrange multiplier μ ≥ 0, the price, its
summed cost is at least Σ g_i(μ) − μ, where g_i is node i's least average cost with that price. The best μ is where
the nodes' total usage falls to 1. The bound does not need the nodes to be indexable.
"""

import collections
import dataclasses
import math

import numpy as np

from freshma_env.models.protocols.polling import Polling
from freshma_env.problem import Problem
from freshma_planners.brackets.relaxation.node import LONGEST_HORIZON, Node


@dataclasses.dataclass(frozen=True)
class Relaxation:
    lower_bound: float
    nodes: list[Node]
    complete: bool
    """False if `most_work` kept some horizon too short, which loosens the bound."""


def _nodes_of(model: Polling, hidden: bool, longest: int) -> list[Node]:
    slots = (model.attempt_slots, 1 if model.reservation else model.packet_size)
    sources = np.column_stack(
        [model.update_probabilities, model.delivery_probabilities, model.node_weights, model.node_exponents]
    )
    nodes = []
    for update, delivery, weight, exponent in sources.tolist():
        # Two rounds, and a run of erasures too rare to count.
        horizon = model.attempt_slots * (2 * model.num_nodes + 16 * max(exponent, 1) / delivery)
        horizon = min(2 ** math.ceil(math.log2(horizon)), longest)
        nodes.append(Node(update, delivery, weight, exponent, model.max_age, *slots, hidden and update < 1, horizon))
    # Equal nodes are one object, and are solved once.
    distinct = dict(zip(nodes, nodes, strict=True))
    return [distinct[node] for node in nodes]


def _best_multiplier(counts: dict[Node, int]) -> float:
    prices = np.concatenate([node.threshold_policies.prices for node in counts])
    usage_drops = np.concatenate(
        [-count * np.diff(node.threshold_policies.usage, append=0.0) for node, count in counts.items()]
    )
    order = np.argsort(-prices)
    over = np.cumsum(usage_drops[order]) > 1
    return max(float(prices[order[over.argmax()]]), 0.0) if over.any() else 0.0


def relax(problem: Problem, most_work: float) -> Relaxation:
    """`most_work` limits the sum of the distinct nodes' horizons."""
    model, hidden = problem.model, problem.as_receiver
    assert isinstance(model, Polling)
    fair_share = most_work / len(set(_nodes_of(model, hidden, LONGEST_HORIZON)))
    nodes = _nodes_of(model, hidden, int(np.clip(fair_share, 64, LONGEST_HORIZON)))
    while True:
        counts = collections.Counter(nodes)
        price = _best_multiplier(counts)
        short = [node for node in counts if node.needs_longer_horizon(price)]
        longer = {node: min(2 * node.horizon, LONGEST_HORIZON) for node in short if node.horizon < LONGEST_HORIZON}
        if not longer or sum(longer.get(node, node.horizon) for node in counts) > most_work:
            break
        replaced = {node: dataclasses.replace(node, horizon=horizon) for node, horizon in longer.items()}
        nodes = [replaced.get(node, node) for node in nodes]
    total = math.fsum(count * node.least_gain(price) for node, count in counts.items())
    return Relaxation(max(total - price, 0.0) / model.num_nodes, nodes, complete=not longer)
