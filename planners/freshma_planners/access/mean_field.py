"""Many nodes, one at a time: each meets a fixed load, which is the mean number of senders in a slot.

An equilibrium is a load at which the nodes send just that much. A policy can have two stable ones: in the congested
one so few packets come through that most nodes want to send.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its slow submodules load when they are first used.
from scipy import sparse

from freshma_env.models.networks.decentralised import Sending, grouped
from freshma_env.models.networks.random_access import RandomAccess
from freshma_env.models.networks.senders import COLLIDED, DECODED, WAITED

# So close to 1 that the results are long-run means from the empty state, whatever closed classes there are.
_DISCOUNT = 1 - 1e-8
_LOADS_SCANNED, _LEAST_LOAD, _MOST_SCANNED_STATES = 48, 0.1, 40_000
_CONGESTED_EXCESS = 0.05
_MOST_IMPROVEMENTS, _MOST_DOUBLINGS, _PRICE_HALVINGS = 8, 40, 6
_UNVISITED_WEIGHT = 1e-12


class Equilibrium(NamedTuple):
    load: float
    cost: float


@dataclasses.dataclass(frozen=True)
class Response:
    """What the nodes do at a given load. `load` is what they then offer themselves."""

    sending: np.ndarray
    load: float
    cost: float
    visits: np.ndarray
    equations: Any


class MeanField:
    """One node of each group, with their states one after the other. A group's nodes are equal, and act alike."""

    def __init__(self, network: RandomAccess, groups: list[list[int]]) -> None:
        self.network, self.groups = network, groups
        senders = [network.senders[nodes[0]] for nodes in groups]
        self._firsts = np.cumsum([0, *(sender.num_states for sender in senders)])
        self._rows = sparse.block_diag([sender.transitions() for sender in senders], format="csr")
        self._costs = np.concatenate([sender.costs for sender in senders])
        self.can_send = np.concatenate([sender.arm.can_serve for sender in senders])
        counts = np.array(list(map(len, groups)))
        self._starts = np.zeros(len(self.can_send))
        self._starts[self._firsts[:-1]] = (1 - _DISCOUNT) * network.num_nodes * counts / counts.sum()

    def _senders_among(self, nodes: int, load: float) -> np.ndarray:
        """The probabilities that 0, 1 … of so many nodes send, as far as any packet could be decoded."""
        counts = np.arange(len(self.network.reception) + 1)
        at_most = scipy.special.bdtr(np.minimum(counts, nodes), nodes, min(load / self.network.num_nodes, 1.0))
        return np.diff(at_most, prepend=0.0)

    def _decoding(self, load: float) -> float:
        return float(self._senders_among(self.network.num_nodes - 1, load)[:-1] @ self.network.reception)

    def _weights(self, sending: np.ndarray, decoding: float) -> sparse.csr_array:
        """Shape (states, rows): how often each state has each outcome."""
        weights = np.empty((len(sending), 3))
        weights[:, WAITED], weights[:, DECODED] = 1 - sending, sending * decoding
        weights[:, COLLIDED] = sending * (1 - decoding)
        return sparse.csr_array((weights.ravel(), np.arange(weights.size), np.arange(0, weights.size + 1, 3)))

    def respond(self, sending: np.ndarray, load: float) -> Response:
        """`sending` has a probability for each state."""
        weights = self._weights(sending, self._decoding(load))
        equations = scipy.sparse.linalg.splu(
            (sparse.eye_array(len(sending)) - _DISCOUNT * (weights @ self._rows)).tocsc()
        )
        visits = np.maximum(equations.solve(self._starts, "T"), 0)
        cost = visits @ (weights @ self._costs) / self.network.num_nodes
        return Response(sending, float(visits @ sending), float(cost), visits, equations)

    def of_tables(self, sending: Sending, load: float) -> np.ndarray:
        """For each state, the mean probability over what a node hears at this load."""
        heard = np.ones(1)
        if self.network.feedback:
            senders = self._senders_among(self.network.num_nodes, load)
            counts = np.arange(len(senders))
            success = senders @ (1 - (1 - self.network.decoding(counts)) ** counts)
            heard = np.array([senders[0], success, max(1 - senders[0] - success, 0)])
        return np.concatenate([sending[nodes[0]].reshape(-1, len(heard)) @ heard for nodes in self.groups])

    def as_tables(self, sending: np.ndarray) -> Sending:
        """The inverse of `of_tables`, for nodes that ignore what they hear."""
        tables: dict[int, np.ndarray] = {}
        for nodes, own in zip(self.groups, np.split(sending, self._firsts[1:-1]), strict=True):
            tables |= dict.fromkeys(nodes, np.repeat(own, self.network.feedbacks))
        return [tables[node] for node in range(self.network.num_nodes)]

    def stable_equilibria(self, sending: Sending) -> list[Equilibrium]:
        """From the least load to the greatest."""

        def respond(load: float) -> Response:
            return self.respond(self.of_tables(sending, load), load)

        def excess(load: float) -> float:
            return respond(load).load - load

        most = 1.01 * sum(table.max() for table in sending)
        if most <= _LEAST_LOAD:
            return [Equilibrium(respond(most).load, respond(most).cost)]
        loads = [0.0, *np.geomspace(_LEAST_LOAD, most, _LOADS_SCANNED)]
        is_rising = np.array([excess(load) >= 0 for load in loads])
        crossings = np.flatnonzero(is_rising[:-1] & ~is_rising[1:])
        stable = [scipy.optimize.brentq(excess, loads[place], loads[place + 1], rtol=1e-4) for place in crossings]
        return [Equilibrium(load, respond(load).cost) for load in stable]

    @functools.cached_property
    def _observations(self) -> np.ndarray:
        """A number for each state, which those of one group share that look alike."""
        groups = [self.network.senders[nodes[0]].arm.feature_groups.group_of for nodes in self.groups]
        return np.concatenate([first + own for first, own in zip(self._firsts, groups, strict=False)])

    def _improved(self, response: Response, load: float, cap: float, price: float) -> np.ndarray:
        """Send as often as the cap allows wherever that gains more than the price. States that look alike agree."""
        decoding = self._decoding(load)
        costs = self._weights(response.sending, decoding) @ self._costs + price * response.sending
        q = (self._costs + _DISCOUNT * (self._rows @ response.equations.solve(costs))).reshape(-1, 3)
        gains = q[:, WAITED] - decoding * q[:, DECODED] - (1 - decoding) * q[:, COLLIDED] - price
        weighted = np.bincount(self._observations, gains * (response.visits + _UNVISITED_WEIGHT) * self.can_send)
        return cap * ((weighted[self._observations] > 0) & self.can_send)

    def _best_at_price(self, response: Response, load: float, cap: float, price: float) -> Response:
        """Policy iteration, from a response at the same load."""
        for _ in range(_MOST_IMPROVEMENTS):
            improved = self._improved(response, load, cap, price)
            if np.array_equal(improved, response.sending):
                break
            response = self.respond(improved, load)
        return response

    def best_response(self, load: float, cap: float, price: float) -> tuple[Response, float]:
        """The cheapest policy that offers about this load, with no probability above `cap`; and its price.

        Sending has a price, as in the relaxation of a schedule. The search for it starts at `price`.
        """
        response = self._best_at_price(self.respond(cap * self.can_send, load), load, cap, 0.0)
        if response.load <= load:
            return response, price
        found, low, high, halvings = [response], 0.0, math.inf, 0
        for _ in range(_MOST_DOUBLINGS):
            found.append(response := self._best_at_price(response, load, cap, price))
            low, high = (price, high) if response.load > load else (low, price)
            halvings += low > 0 and high < math.inf
            if halvings > _PRICE_HALVINGS or abs(response.load - load) < 0.01 * load:
                break
            price = 2 * low if high == math.inf else (low + high) / 2
        return min(found, key=lambda each: abs(each.load - load)), price

    @property
    def typical_price(self) -> float:
        """A node's turn comes once in as many slots as there are nodes."""
        return float(np.abs(self._costs).mean() or 1.0) * self.network.num_nodes / 10


def groups_of(network: RandomAccess, sending: Sending | None = None) -> list[list[int]]:
    """The nodes that are equal, and that have the same table if `sending` is given."""
    tables = map(id, sending or network.senders)
    return list(grouped(zip(network.senders, tables, strict=True)).values())


def sampled_mean_field(network: RandomAccess, sending: Sending | None = None) -> MeanField:
    """Where the nodes differ too much to follow them all, evenly spaced ones stand for the rest."""
    groups, largest = groups_of(network, sending), max(sender.num_states for sender in network.senders)
    if len(groups) > (most := max(_MOST_SCANNED_STATES // largest, 8)):
        groups = [[int((place + 0.5) * network.num_nodes / most)] for place in range(most)]
    return MeanField(network, groups)


def congestion_of(network: RandomAccess, sending: Sending) -> tuple[Equilibrium, Equilibrium] | None:
    """The policy's equilibrium of least load and its congested one, if it has two."""
    found = sampled_mean_field(network, sending).stable_equilibria(sending)
    if len(found) > 1 and found[-1].cost - found[0].cost > _CONGESTED_EXCESS * abs(found[0].cost):
        return found[0], found[-1]
    return None


def describe_congestion(free: Equilibrium, congested: Equilibrium) -> str:
    return (
        f"the mean field has two stable equilibria: one with {free.load:.2f} senders in a slot and the cost "
        f"{free.cost:.4g}, and a congested one with {congested.load:.2f} senders and the cost {congested.cost:.4g}. "
        "A simulation can stay in either for very long, so its interval may miss the long run. Lower the probability "
        "of sending."
    )
