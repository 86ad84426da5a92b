"""A network as a second form of MDP: the product of its nodes, whose joint matrix is never built.

The values are a tensor with an axis for each node. An action is a set of nodes to serve, and its matrix is the
Kronecker product of each node's own. The tensor also holds the tuples that the start never leads to.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from freshma_env.kernel.arms import SERVE, WAIT, Arm
from freshma_planners.products.kronecker import KroneckerSum, Term
from freshma_planners.products.network import Network, Visits

STATES_AT_ONCE, _CHOICES_AT_ONCE = 1 << 15, 1 << 21


def _matrices_of(arm: Arm) -> list[sparse.csr_array]:
    """For waiting and for being served. The second has an empty row where the node cannot be."""
    serving = sparse.csr_array(sparse.diags_array(arm.can_serve.astype(float)) @ arm.transitions()[SERVE::2])
    serving.eliminate_zeros()
    return [arm.transitions()[WAIT::2], serving]


def _outer_sum(vectors: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(lambda total, own: np.add.outer(total, own).ravel(), vectors, np.zeros(1))


class ProductMDP:
    """Action a serves the nodes `picks[a]`. The larger sets come first, and so win a tie."""

    build_seconds = 0.0

    def __init__(self, network: Network, start: np.ndarray) -> None:
        self.network, self.num_states, count = network, network.num_tuples, network.num_nodes
        self.start = int(np.ravel_multi_index(tuple(network.nodes_of(start[None])[0]), network.sizes))
        subsets = (itertools.combinations(range(count), size) for size in range(network.channels, -1, -1))
        padded = [[*subset, *[count] * (network.channels - len(subset))] for subset in itertools.chain(*subsets)]
        self.picks = np.array(padded, np.int16)
        self.served = network.served_by(self.picks)
        matrices = {arm: _matrices_of(arm) for arm in dict.fromkeys(network.arms)}
        self.factors = [
            [matrices[arm][action] for arm, action in zip(network.arms, actions, strict=True)]
            for actions in self.served.astype(int).tolist()
        ]

    @property
    def num_actions(self) -> int:
        return len(self.picks)

    def nodes_at(self, states: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(states, self.network.sizes)).astype(np.int32)

    def actions_of(self, picks: np.ndarray) -> np.ndarray:
        """The action that serves the same nodes, in whatever order they were picked."""
        bits = 1 << np.arange(self.network.num_nodes)
        own = self.served @ bits
        order = own.argsort()
        return order[own[order].searchsorted(self.network.served_by(picks) @ bits)]

    def node_costs(self) -> list[np.ndarray]:
        """For each node, shape (2, states): its part of the slot's cost, which is infinite if it is forbidden."""
        parts = [arm.costs.reshape(-1, 2).T / self.network.num_nodes for arm in self.network.arms]
        for part, arm in zip(parts, self.network.arms, strict=True):
            part[SERVE, ~arm.can_serve] = np.inf
        return parts

    def summed_costs(self, axes: slice) -> np.ndarray:
        """Shape (actions, tuples of these nodes)."""
        parts = self.node_costs()[axes]
        rows = self.served[:, axes].astype(int)
        return np.array([_outer_sum([part[action] for part, action in zip(parts, row, strict=True)]) for row in rows])

    def under(self, weights: np.ndarray) -> KroneckerSum:
        """The chain of a policy, from each action's probability in each state, shape (actions, states)."""
        used = np.flatnonzero(weights.any(axis=1)).tolist()
        return KroneckerSum([Term(self.factors[action], weight=action) for action in used], weights=weights)

    def weights_of(self, actions: np.ndarray) -> np.ndarray:
        return (actions == np.arange(self.num_actions, dtype=actions.dtype)[:, None]).view(np.uint8)

    def any_of(self, actions: np.ndarray) -> KroneckerSum:
        """The sum of these actions' matrices, whose entries tell what can be reached."""
        return KroneckerSum([Term(self.factors[action]) for action in np.flatnonzero(actions)])

    def parts(self, choices_per_state: int) -> Iterator[slice]:
        """The states in pieces, of which each has a bounded number of choices."""
        length = min(max(_CHOICES_AT_ONCE // choices_per_state, 16), STATES_AT_ONCE)
        return (slice(first, min(first + length, self.num_states)) for first in range(0, self.num_states, length))

    def costs_under(self, weights: np.ndarray) -> np.ndarray:
        costs = np.zeros(self.num_states)
        for action, own in enumerate(weights):
            if own.any():
                by_node = [
                    part[int(served)] for part, served in zip(self.node_costs(), self.served[action], strict=True)
                ]
                costs += np.multiply(own, _outer_sum(by_node), out=np.zeros(len(own)), where=own > 0)
        return costs

    def visits(self, weights: np.ndarray, shares: np.ndarray) -> Iterator[Visits]:
        """The slots of that policy, from each state's share of the time."""
        for part in self.parts(self.num_actions):
            states = part.start + np.flatnonzero(shares[part])
            places, actions = np.nonzero(weights[:, states].T)
            if len(states := states[places]):
                own_shares = shares[states] * weights[actions, states]
                yield Visits(self.nodes_at(states), np.zeros(len(states), int), self.picks[actions], own_shares)
