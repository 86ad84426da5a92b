"""One round of narrowing: keep the beliefs whose absence loses the most value, mix again, solve, and plan."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import sparse

from freshma_planners.brackets.beliefs.hidden_chain import HiddenChain, row_of_entry, thinned
from freshma_planners.brackets.beliefs.plans import Planner
from freshma_planners.brackets.beliefs.revealing import RevealingMDP

# A round admits up to _DEPTH generations of beliefs, and mixes again at _REMIXED times as many nodes as one has.
_GROWTH, _FEWEST_NEW, _DEPTH, _REMIXED = 0.06, 60, 3, 8
_MOST_WITNESSES, _MOST_PLAN_VALUES, _PLAN_SWEEPS = 1500, 3e6, 10
_TAIL, _PRUNING = 1e-4, 0.15
# Without a small bonus for doubt, a belief would not be entered before it gains, nor come to gain unentered.
_SECRECY = 0.01


@dataclasses.dataclass(frozen=True)
class Candidates:
    """Posteriors that could be kept. A stake is how often one occurs, times the value that its mixture loses."""

    beliefs: sparse.csr_array
    flows: np.ndarray
    stakes: np.ndarray


def _doubt(beliefs: sparse.csr_array) -> np.ndarray:
    """The chance that two draws differ: concave, and 0 for a certain belief."""
    return 1 - np.add.reduceat(beliefs.data**2, beliefs.indptr[:-1])


def _without_tails(beliefs: sparse.csr_array) -> sparse.csr_array:
    """A belief without its least likely states fits into far more posteriors."""
    cut = beliefs.copy()
    cut.data /= np.maximum.reduceat(cut.data, cut.indptr[:-1])[row_of_entry(cut)]
    cut = thinned(cut, _TAIL)
    cut.data /= cut.sum(axis=1)[row_of_entry(cut)]
    return cut


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The places of the highest positive scores."""
    places = np.argsort(-scores, kind="stable")[:count]
    return places[scores[places] > 0]


class Narrowing:
    """`check` is called every so often, and raises when a limit is reached. `lower_bound` holds at all times."""

    def __init__(self, chain: HiddenChain, informed_values: np.ndarray, check: Callable[[], None]) -> None:
        self.chain, self._check = chain, check
        self.mdp = RevealingMDP(chain, informed_values)
        self.lower_bound = self.informed_optimum = self.mdp.lower_bound()
        regrets = self.mdp.informed_costs() - informed_values[:, None] - self.informed_optimum
        self.planner = Planner(chain, np.where(chain.row_of >= 0, regrets, 0.0))
        self._scale = max(self.informed_optimum, 1e-9)
        self._usual = np.zeros(chain.num_states)
        """Each node's visits, averaged over the last rounds."""
        self._waiting = np.zeros(chain.num_states)
        """Each node's visits, summed over the rounds since it was last mixed."""
        self._planned = self.planner.cheapest(self.mdp.beliefs)[1]
        """Each node's value by the plans."""
        self._marks = np.random.default_rng(0).normal(size=(chain.num_states, 3))
        self._candidates: Candidates | None = None
        self._least_stake, self._successor_entries = 0.0, 0

    @property
    def _generation(self) -> int:
        return _FEWEST_NEW + int(_GROWTH * (self.mdp.num_nodes - self.chain.num_states))

    def peak_bytes(self) -> float:
        """An estimate for the next round, with the copies that it makes on the way."""
        mdp = self.mdp
        entries = 100 * self.chain.moves.nnz + 150 * (mdp.beliefs.nnz + mdp.weights.nnz) + 60 * self._successor_entries
        return 1.2 * (entries + mdp.num_nodes * (500 + 50 * self.chain.num_actions))

    def _remix(self, nodes: np.ndarray) -> tuple[np.ndarray, Candidates]:
        """Mix anew after each node's best action, and after any that is then the best. Also returns the least Q."""
        mdp, chain, secrecy = self.mdp, self.chain, _SECRECY * self._scale
        gains, bonus = mdp.gains(), secrecy * _doubt(mdp.beliefs)
        informed, costs = mdp.beliefs[nodes] @ mdp.informed_costs(), mdp.costs_to_go()[nodes]
        certain = self._planned[: chain.num_states]
        planned_gains = self._planned + bonus - mdp.beliefs @ certain
        fresh, losses = np.zeros(costs.shape, bool), np.zeros(costs.shape)
        rows, weights, found = [], [], []
        while len(todo := np.flatnonzero(~fresh[np.arange(len(nodes)), costs.argmin(axis=1)])):
            self._check()
            actions = costs[todo].argmin(axis=1)
            after = chain.successors(mdp.beliefs[nodes[todo]], actions)
            flows = self._usual[nodes[todo]][after.parent] * after.odds
            worth = np.flatnonzero((after.odds > 1e-5) & (5 * flows * self._scale > self._least_stake))
            targets, flows, parents, odds = after.beliefs[worth], flows[worth], after.parent[worth], after.odds[worth]
            tolerances = np.clip(0.03 * self._least_stake / flows, 1e-6 * self._scale, 1e-2 * self._scale)
            mixed = mdp.mixtures(targets, tolerances, gains + bonus, self._check)
            by_row = sparse.csr_array((odds, (parents, np.arange(len(worth)))), shape=(len(todo), len(worth)))
            new_weights, new_rows = by_row @ mixed, nodes[todo] * chain.num_actions + actions
            # An old mixture may have been found with more care, while its node was visited more.
            better = np.flatnonzero(new_weights @ (gains + bonus) >= mdp.weights[new_rows] @ (gains + bonus))
            rows.append(new_rows[better])
            weights.append(new_weights[better])
            costs[todo[better], actions[better]] = informed[todo, actions][better] + weights[-1] @ gains
            fresh[todo, actions] = True
            # What it would be worth to be told the part, if the plans' values were the true ones.
            lost = self.planner.cheapest(targets)[1] + secrecy * _doubt(targets) - targets @ certain
            lost -= mixed @ planned_gains
            losses[todo, actions] = by_row @ lost
            found.append((targets, flows, lost, todo[parents], actions[parents]))
        mdp.set_rows(np.concatenate(rows), sparse.vstack(weights, format="csr"))
        self._waiting[nodes] = 0.0

        # A node's value can rise no higher than any of its actions could, so the other actions' losses matter less.
        beliefs, *rest = zip(*found, strict=True)
        flows, lost, parents, actions = map(np.concatenate, rest)
        ceilings = np.where(fresh, costs + losses, np.inf).min(axis=1, keepdims=True)
        matters = np.clip((ceilings - costs) / np.maximum(losses, 1e-12 * self._scale), 0.02, 1)[parents, actions]
        stakes = flows * lost * matters
        best = _largest(stakes, 4 * self._generation)
        self._successor_entries = max(self._successor_entries, sum(some.nnz for some in beliefs))
        return costs.min(axis=1), Candidates(sparse.vstack(beliefs, format="csr")[best], flows[best], stakes[best])

    def _admit(self, candidates: Candidates, least_stake: float) -> tuple[np.ndarray, np.ndarray]:
        """Keep the candidates with the most at stake, counting equal ones together. Returns nodes and stakes."""
        mdp, beliefs = self.mdp, _without_tails(candidates.beliefs)
        marks = np.rint(np.vstack([mdp.beliefs @ self._marks, beliefs @ self._marks]) * 1e4).astype(np.int64)
        first, same = np.unique(marks @ [1, 1 << 20, 1 << 40], return_index=True, return_inverse=True)[1:]
        stakes = np.bincount(same[mdp.num_nodes :], candidates.stakes, len(first))
        flows = np.bincount(same[mdp.num_nodes :], candidates.flows, len(first))
        chosen = _largest(np.where((first >= mdp.num_nodes) & (stakes > least_stake), stakes, 0), self._generation)
        beliefs, nodes = beliefs[first[chosen] - mdp.num_nodes], mdp.num_nodes + np.arange(len(chosen))
        mdp.add(beliefs)
        self._usual, self._waiting = np.append(self._usual, flows[chosen]), np.append(self._waiting, flows[chosen])
        self._planned = np.append(self._planned, self.planner.cheapest(beliefs)[1])
        return nodes, stakes[chosen]

    def _grow(self, candidates: Candidates) -> None:
        for depth in range(_DEPTH):
            wanted = self._generation
            nodes, stakes = self._admit(candidates, self._least_stake if depth else 0.0)
            if depth == 0:
                # It also sets the care of mixing and pruning, which one round of high stakes must not undo.
                ceiling = 1.2 * self._least_stake or np.inf
                self._least_stake = min(stakes[-1], ceiling) if len(nodes) == wanted else 0.0
            if len(nodes) == 0:
                break
            costs, candidates = self._remix(nodes)
            self.mdp.values[nodes] = costs - self.lower_bound

    def _prune(self) -> None:
        kept = np.maximum(self._usual, self.mdp.visits) * self._scale > _PRUNING * self._least_stake
        kept[: self.chain.num_states] = True
        self.mdp.keep(kept)
        self._usual, self._waiting = self._usual[kept], self._waiting[kept]

    def step(self) -> None:
        mdp, tolerance = self.mdp, 2e-4 * self._scale
        if self._candidates is None:
            mdp.solve(tolerance, self._check)
        self._usual = 0.5 * (self._usual + mdp.visits)
        self._waiting += self._usual
        if self._candidates is not None:
            self._grow(self._candidates)
        self._candidates = self._remix(_largest(self._waiting, _REMIXED * self._generation))[1]
        mdp.solve(tolerance, self._check)
        self.lower_bound = max(self.lower_bound, mdp.lower_bound())
        self._prune()
        witnesses = _largest(self._usual, min(100 + (mdp.num_nodes - self.chain.num_states) // 2, _MOST_WITNESSES))
        sizes = self.chain.group_size[self.chain.groups_of(mdp.beliefs)[witnesses]]
        witnesses = witnesses[np.cumsum(sizes) <= _MOST_PLAN_VALUES]
        self.planner.improve(mdp.beliefs[witnesses], mdp.costs_to_go()[witnesses], _PLAN_SWEEPS)
        self._planned = self.planner.cheapest(mdp.beliefs)[1]
