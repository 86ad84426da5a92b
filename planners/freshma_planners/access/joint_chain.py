"""The Markov chain of a whole `RandomAccess` under local policies, as a sum of Kronecker products.

A state is what the nodes have heard, and a state of each node. There is a product for each set of senders that is
small enough to be decoded. Larger sets are told apart only by their first senders, since all of them collide.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from freshma_env.models.networks.access_slot import COLLISION, IDLE, SUCCESS
from freshma_env.models.networks.decentralised import Sending
from freshma_env.models.networks.random_access import RandomAccess
from freshma_env.models.networks.senders import COLLIDED, DECODED, WAITED, Sender
from freshma_planners.products.kronecker import KroneckerSum, Term

MOST_AXES = 30
"""NumPy limits the axes of an array. Only nodes with a single state could be so many."""


def count_states(network: RandomAccess) -> int:
    return network.feedbacks * math.prod(sender.num_states for sender in network.senders)


def most_decoded(network: RandomAccess) -> int:
    """The most senders among whom a packet can be decoded."""
    return max((k for k, share in enumerate(network.reception[: network.num_nodes], 1) if share), default=0)


def count_products(network: RandomAccess) -> int:
    """About as many as the chain has."""
    sets = sum(math.comb(network.num_nodes, senders) for senders in range(most_decoded(network) + 2))
    return sets * network.feedbacks**2


def on_axis(vector: np.ndarray, axis: int, axes: int) -> np.ndarray:
    return vector.reshape([-1 if other == axis else 1 for other in range(axes)])


def _counts_of_senders(probabilities: Iterable[np.ndarray], most: int) -> list[np.ndarray]:
    """The probabilities that 0 to `most` nodes send, if each does so independently. The arrays broadcast."""
    counts = [np.ones(()), *[np.zeros(())] * most]
    for sends in probabilities:
        counts = [now * (1 - sends) + fewer * sends for now, fewer in zip(counts, [0.0, *counts], strict=False)]
    return counts


class _Factors:
    """One node's matrices, each weighted by the probability of its choice in each state."""

    def __init__(self, sender: Sender, sending: np.ndarray) -> None:
        waits, decoded, collided = (
            sparse.csr_array(
                (np.repeat(weights, np.diff(moves.indptr)) * moves.data, moves.indices, moves.indptr), moves.shape
            )
            for moves, weights in zip(sender.moves, (1 - sending, sending, sending), strict=True)
        )
        self.waits, self.collides = waits, collided
        self.is_not_decoded = waits + collided
        self.sends = functools.cache(lambda share_decoded, share_lost: share_decoded * decoded + share_lost * collided)


class JointChain:
    def __init__(self, network: RandomAccess, sending: Sending) -> None:
        self.network, self._most = network, most_decoded(network)
        self.shape = (network.feedbacks, *(sender.num_states for sender in network.senders))
        self._tables = [table.reshape(-1, network.feedbacks).T for table in sending]
        """For each node, shape (what was heard, its own states)."""
        self._sending = [self._on_axes(table, node) for node, table in enumerate(self._tables)]

    def _on_axes(self, table: np.ndarray, node: int) -> np.ndarray:
        return table.reshape(len(table), *(-1 if other == node else 1 for other in range(self.network.num_nodes)))

    def _products(self, nodes: list[_Factors]) -> Iterator[tuple[int, list[sparse.csr_array]]]:
        """Each with the kind of slot that it stands for."""

        def product(senders: tuple[int, ...], shares: list[tuple[float, float]]) -> list[sparse.csr_array]:
            own = dict(zip(senders, shares, strict=True))
            return [node.sends(*own[place]) if place in own else node.waits for place, node in enumerate(nodes)]

        yield IDLE, product((), [])
        for count, reception in enumerate(self.network.reception[: self._most], 1):
            decoded, lost, either = (reception, 0.0), (0.0, 1 - reception), (reception, 1 - reception)
            for senders in itertools.combinations(range(len(nodes)), count):
                if not self.network.feedback:
                    yield SUCCESS, product(senders, [either] * count)
                    continue
                # By the first sender that is decoded.
                for first in range(count if 0 < reception < 1 else int(reception)):
                    yield SUCCESS, product(senders, [lost] * first + [decoded] + [either] * (count - first - 1))
                if reception < 1:
                    yield COLLISION, product(senders, [lost] * count)
        for senders in itertools.combinations(range(len(nodes)), self._most + 1):
            until_last = [node.collides if place in senders else node.waits for place, node in enumerate(nodes)]
            later = senders[-1] + 1
            yield COLLISION, until_last[:later] + [node.is_not_decoded for node in nodes[later:]]

    @functools.cached_property
    def operator(self) -> KroneckerSum:
        terms, made = [], dict[tuple[Sender, bytes], _Factors]()
        for heard in range(self.network.feedbacks):
            nodes = []
            for sender, table in zip(self.network.senders, self._tables, strict=True):
                if (key := (sender, table[heard].tobytes())) not in made:
                    made[key] = _Factors(sender, table[heard])
                nodes.append(made[key])
            terms += [Term(factors, heard, slot * self.network.feedback) for slot, factors in self._products(nodes)]
        return KroneckerSum(terms, self.network.feedbacks)

    def _decoding(self, node: int) -> np.ndarray:
        """The probability that this node's packet would be decoded. It depends only on the others' states."""
        counts = _counts_of_senders(self._sending[:node] + self._sending[node + 1 :], max(self._most - 1, 0))
        return sum((share * count for share, count in zip(self.network.reception, counts, strict=False)), np.zeros(()))

    @functools.cached_property
    def costs(self) -> np.ndarray:
        """Each state's expected cost, as a flat array."""
        total = np.zeros(self.shape)
        for node, (sender, sends) in enumerate(zip(self.network.senders, self._sending, strict=True)):
            waited, decoded, collided = (self._on_axes(each[None], node) for each in sender.costs.reshape(-1, 3).T)
            total += (1 - sends) * waited + sends * collided
            if not np.array_equal(decoded, collided):
                total += self._decoding(node) * (sends * (decoded - collided))
        return total.ravel() / self.network.num_nodes

    def by_local_state(self, amounts: np.ndarray, node: int) -> np.ndarray:
        """The sums of the states' amounts, for each of this node's `LocalStates`."""
        others = tuple(1 + other for other in range(self.network.num_nodes) if other != node)
        return amounts.reshape(self.shape).sum(axis=others).T.ravel()

    def tally_means(self, shares: np.ndarray) -> np.ndarray:
        """The mean of each of the network's tallies, if the states have these shares of the slots."""
        network, shares = self.network, shares.reshape(self.shape)
        tallies, throughput = network.tables.tallies, 0.0
        of_nodes = np.empty((network.num_nodes, tallies.shape[1]))
        for node, (sender, table) in enumerate(zip(network.senders, self._tables, strict=True)):
            visits, sends = self.by_local_state(shares, node), table.T.ravel()
            outcomes = np.empty((len(visits), 3))
            outcomes[:, WAITED] = visits * (1 - sends)
            outcomes[:, DECODED] = self.by_local_state(shares * self._decoding(node), node) * sends
            outcomes[:, COLLIDED] = np.maximum(visits * sends - outcomes[:, DECODED], 0)
            first_row = 3 * network.tables.first_state[node]
            rows = outcomes.reshape(sender.num_states, -1, 3).sum(axis=1).ravel()
            of_nodes[node] = rows @ tallies[first_row : first_row + sender.num_rows]
            throughput += outcomes[:, DECODED].sum()
        idle, *counts = (float((shares * count).sum()) for count in _counts_of_senders(self._sending, self._most))
        successes = sum(share * (1 - (1 - network.reception[k - 1]) ** k) for k, share in enumerate(counts, 1))
        return network.tallies_from(of_nodes[None], np.array([[throughput, max(1 - idle - successes, 0)]]))[0]

    def number_of(self, state: np.ndarray) -> int:
        """Of a state of the network's fields."""
        heard = state[-1] if self.network.feedback else 0
        return int(np.ravel_multi_index((heard, *self.network.state_numbers(state[None])[0]), self.shape))

    def local_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """Shape (n, nodes): each node's number among its `LocalStates`, in the states with these numbers."""
        heard, *own = np.unravel_index(numbers, self.shape)
        return self.network.feedbacks * np.column_stack(own) + heard[:, None]

    def states(self, numbers: np.ndarray) -> np.ndarray:
        """The network's fields in the states with these numbers."""
        heard, *own = np.unravel_index(numbers, self.shape)
        return self.network.states_of(np.column_stack(own), heard)
