"""The states of a network's model, with `turn` and the steps within a slot, from the product of its nodes.

They are what observations, `build_kernel` and tables go by. Finding them needs no joint matrix.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from freshma_env.kernel.exploring import state_order
from freshma_env.kernel.state_space import field_shifts
from freshma_planners.products.long_run import closure, only, successors
from freshma_planners.products.product import ProductMDP


class _Family(NamedTuple):
    """States that differ only in the nodes' own fields."""

    tuples: np.ndarray
    turn: int
    picks: tuple[int, ...]
    """Those of the slot's earlier steps, in an order that leads to this `turn`."""


def _families(mdp: ProductMDP) -> Iterator[_Family]:
    network, empty = mdp.network, only(0, mdp.num_states)
    count, waiting = network.num_nodes, mdp.any_of(mdp.picks[:, 0] == network.num_nodes)
    reached = closure(mdp.any_of(np.ones(mdp.num_actions, bool)).advance, empty)
    for turn in range(count):
        last = (turn - 1) % count
        after_service = successors(mdp.any_of(mdp.served[:, last]).advance, reached) | (empty & (turn == 0))
        with_turn = closure(waiting.advance, after_service)
        for step in range(network.channels):
            yield _Family(with_turn, turn, (count,) * step)
        for size in range(1, network.channels):
            for others in itertools.combinations(set(range(count)) - {last}, size - 1):
                tuples = reached & _can_serve_all(mdp, (*others, last))
                for idle in range(network.channels - size):
                    yield _Family(tuples, turn, (*others, last, *[count] * idle))


def _can_serve_all(mdp: ProductMDP, nodes: tuple[int, ...]) -> np.ndarray:
    allowed = np.ones(mdp.network.sizes, bool)
    for node in nodes:
        np.moveaxis(allowed, node, 0)[~mdp.network.arms[node].can_serve] = False
    return allowed.ravel()


def count_joint_states(mdp: ProductMDP) -> int:
    return sum(int(np.count_nonzero(family.tuples)) for family in _families(mdp))


def joint_states(mdp: ProductMDP) -> np.ndarray:
    """Shape (states, fields), in the order of the joint kernel."""
    network, parts = mdp.network, []
    for tuples, turn, picks in _families(mdp):
        states = network.states_of(mdp.nodes_at(np.flatnonzero(tuples)), turn)
        for pick in picks:
            states = network.after_pick(states, np.full(len(states), pick))
        parts.append(states)
    states = np.concatenate(parts)
    return states[state_order(network.model, states @ (1 << field_shifts(network.model)[:-1]))]
