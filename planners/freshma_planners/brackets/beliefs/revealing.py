"""The lower bound: a finite MDP over kept beliefs, in which the receiver is told more than it would know.

Its nodes are the certain beliefs, numbered as the states, and then the kept ones. After each step the true
posterior is written as a mixture of nodes, and the receiver is told which part the state came from. It is free to
ignore that, so no real receiver does better than this MDP's optimum.

Only the weights W of the kept beliefs are stored: what they leave of a posterior is revealed in full. With h the
values of the certain beliefs, a node b has the gain e = V(b) − b·h, and

    Q(b, a) = b·(c_a + P_a h) + Σ W(b, a, k)·e(k).

For any values at all, the least entry of min_a Q − V is a lower bound on the average cost, from every start.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import sparse

from freshma_env.modeling.model import COST
from freshma_planners.brackets.beliefs.hidden_chain import HiddenChain, relabelled, thinned
from freshma_planners.brackets.beliefs.mixtures import MOST_PARTS, mix
from freshma_planners.optimum.value_iteration import Goal, iterate

_THINNING, _MOST_PASSES = 1e-6, 4
# Far more than the rounding of the sums in Q and of the kernel's probabilities, relative to the largest value.
_ROUNDING = 1e-12


class _ByGroup:
    """Beliefs sorted by group, to be cut into plain arrays: slicing a sparse matrix for every group is too slow."""

    def __init__(self, chain: HiddenChain, beliefs: sparse.csr_array) -> None:
        self.groups = chain.groups_of(beliefs)
        self._order = np.argsort(self.groups, kind="stable")
        self.first = self.groups[self._order].searchsorted(np.arange(len(chain.group_size) + 1))
        self._beliefs = beliefs[self._order]
        self._places = chain.place_of[self._beliefs.indices]

    def part(self, first: int, end: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Which beliefs these are, and their CSR arrays over their group's states."""
        starts = self._beliefs.indptr[first : end + 1].astype(np.int64)
        entries = slice(starts[0], starts[-1])
        return self._order[first:end], (starts - starts[0], self._places[entries], self._beliefs.data[entries])


class RevealingMDP:
    """Row `node * actions + action` of `weights` belongs to that node and action."""

    def __init__(self, chain: HiddenChain, values: np.ndarray) -> None:
        self.chain, self.values = chain, values
        self.beliefs = sparse.eye_array(chain.num_states, format="csr")
        self.weights = sparse.csr_array((chain.row_of.size, chain.num_states))
        self.visits = np.eye(1, chain.num_states)[0]
        self._lumping = relabelled(chain.moves, chain.landing_state[chain.moves.indices], chain.num_states)
        self._lumping = thinned(self._lumping, _THINNING)
        self._lumping.sum_duplicates()

    @property
    def num_nodes(self) -> int:
        return self.beliefs.shape[0]

    def gains(self) -> np.ndarray:
        return self.values - self.beliefs @ self.values[: self.chain.num_states]

    def informed_costs(self) -> np.ndarray:
        """Shape (states, actions): c + P h, on the exact kernel. A forbidden action has another's entry."""
        expected = self.values[: self.chain.num_states]
        for stage in reversed(self.chain.space.stages):
            expected = stage @ expected
        return (self.chain.space.tallies[:, COST] + expected)[self.chain.row_of]

    def costs_to_go(self) -> np.ndarray:
        """Shape (nodes, actions): Q, and infinity for a forbidden action."""
        costs = self.beliefs @ self.informed_costs() + (self.weights @ self.gains()).reshape(self.num_nodes, -1)
        return np.where(self.chain.group_allows[self.chain.groups_of(self.beliefs)], costs, np.inf)

    def lower_bound(self) -> float:
        change = self.costs_to_go().min(axis=1) - self.values
        return float(change.min() - _ROUNDING * (np.abs(self.values).max() + np.abs(change).max()))

    def add(self, beliefs: sparse.csr_array) -> None:
        """New nodes, with no gain and no visits."""
        self.values = np.append(self.values, beliefs @ self.values[: self.chain.num_states])
        self.visits = np.append(self.visits, np.zeros(beliefs.shape[0]))
        self.beliefs = sparse.vstack([self.beliefs, beliefs], format="csr")
        self.weights.resize((self.num_nodes * self.chain.num_actions, self.num_nodes))

    def keep(self, kept: np.ndarray) -> None:
        """Drop the other nodes, none of them certain. Whatever went to them is revealed instead."""
        self.beliefs, self.values, self.visits = self.beliefs[kept], self.values[kept], self.visits[kept]
        self.weights = self.weights[np.repeat(kept, self.chain.num_actions)][:, kept]

    def set_rows(self, rows: np.ndarray, weights: sparse.csr_array) -> None:
        source = np.arange(self.weights.shape[0])
        source[rows] = len(source) + np.arange(len(rows))
        self.weights = sparse.vstack([self.weights, weights], format="csr")[source]

    def mixtures(
        self, targets: sparse.csr_array, tolerances: np.ndarray, gains: np.ndarray, check: Callable[[], None]
    ) -> sparse.csr_array:
        """Shape (targets, nodes): the weights of kept beliefs that fit into each target and gain the most."""
        chain = self.chain
        usable = np.flatnonzero(gains[chain.num_states :] > 0) + chain.num_states
        kept, asked = _ByGroup(chain, self.beliefs[usable]), _ByGroup(chain, targets)
        found = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))]
        for group in np.intersect1d(kept.groups, asked.groups):
            own, (starts, places, odds) = kept.part(*kept.first[group : group + 2])
            # The states that no kept belief has all go to one last place, which nothing can use.
            covered = np.bincount(places, minlength=chain.group_size[group]) > 0
            compact = np.where(covered, covered.cumsum() - 1, covered.sum()).astype(np.int32)
            nodes, dense = usable[own], np.zeros((covered.sum() + 1, len(own)), np.float32)
            dense[compact[places], np.repeat(np.arange(len(own)), np.diff(starts))] = odds
            offered = ((starts, compact[places], odds), dense, gains[nodes].astype(np.float32))
            end, at_once = asked.first[group + 1], 1 + 10**9 // dense.size
            for first in range(asked.first[group], end, at_once):
                check()
                some, (starts, places, odds) = asked.part(first, min(first + at_once, end))
                parts, weights = np.zeros((len(some), MOST_PARTS), np.int32), np.zeros((len(some), MOST_PARTS))
                mix((starts, compact[places], odds), tolerances[some], *offered, parts, weights)
                used = np.nonzero(weights)
                found.append((weights[used], some[used[0]].astype(np.int32), nodes[parts[used]].astype(np.int32)))
        odds, rows, columns = map(np.concatenate, zip(*found, strict=True))
        return sparse.csr_array((odds, (rows, columns)), shape=(targets.shape[0], self.num_nodes))

    def _rough_moves(self, nodes: np.ndarray, actions: np.ndarray) -> sparse.csr_array:
        """Shape (rows, nodes): these rows' transition probabilities without the smallest."""
        weights = self.weights[nodes * self.chain.num_actions + actions]
        revealed = self.chain.over_rows(self.beliefs[nodes], actions) @ self._lumping - weights @ self.beliefs
        revealed.resize(weights.shape)
        moves = thinned(revealed + weights, _THINNING)
        moves.data /= np.repeat(moves.sum(axis=1), np.diff(moves.indptr))
        return moves

    def solve(self, tolerance: float, check: Callable[[], None]) -> None:
        """Correct the values on a rough copy of the MDP, which has each node's best actions only, and count visits."""
        order = np.argsort(self.beliefs @ np.arange(self.chain.num_states), kind="stable")
        position = np.argsort(order)
        for passes in range(_MOST_PASSES):
            costs = (self.costs_to_go() - self.values[:, None])[order]
            change = costs.min(axis=1)
            if passes and self.visits @ change[position] - change.min() < tolerance:
                break
            check()
            ranked = np.argsort(costs, axis=1)[:, :3]
            close = np.take_along_axis(costs, ranked, axis=1) <= (change + np.ptp(change))[:, None]
            places, actions = np.nonzero(close)[0], ranked[close]
            moves = sparse.vstack(
                [
                    self._rough_moves(order[places[some]], actions[some])
                    for some in np.array_split(np.arange(len(places)), 1 + len(places) // 20_000)
                ],
                format="csr",
            )
            moves = relabelled(moves, position[moves.indices], self.num_nodes)
            rough = dataclasses.replace(
                self.chain.space,
                keys=order,
                first_row=places.searchsorted(np.arange(self.num_nodes + 1)).astype(np.int32),
                row_action=actions.astype(np.int32),
                stages=(moves,),
                tallies=costs[places, actions][:, None],
            )
            best = iterate(rough, 1.0, Goal(tolerance / 2), 400)[0]
            self.values = self.values + best.values[position]
            self.visits = _visits(moves[best.rows], self.visits[order])[position]


def _visits(chain: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """Roughly the chain's long-run shares. Later calls carry on from these."""
    backwards, shares = thinned(chain, 1e-5).T, start / start.sum()
    for _ in range(40):
        shares = 0.1 * shares + 0.9 * (backwards @ shares)
    return shares / shares.sum()
