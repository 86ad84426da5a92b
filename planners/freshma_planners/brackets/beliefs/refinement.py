"""Adaptive refinement of the belief grid, which raises the lower bound and improves the policy in rounds.

A round adds the posteriors where visits times interpolation error is largest, interpolates again, solves the grid MDP,
drops the points that are seldom visited, and backs up the alpha vectors at the most visited ones. The interpolation
error is estimated from the alpha vectors. All of this is heuristic: it decides how tight the bound is, and never
whether it holds.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import sparse

from freshma_env.kernel.interpolation import gini_impurity, interpolation_weights
from freshma_env.modeling.model import COST
from freshma_planners.brackets.beliefs.alpha_vectors import PointBasedSolver
from freshma_planners.brackets.beliefs.grid_bound import GridMDP
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.chains.matrices import row_of_entry, sparsified

# A round adds up to _DEPTH generations of points, each made of the posteriors of the one before. It then interpolates
# again at _UPDATES times as many points as a generation has.
_GROWTH, _FEWEST_NEW, _DEPTH, _UPDATES = 0.06, 60, 3, 8
_MOST_WITNESSES, _MOST_VECTOR_ENTRIES, _BACKUPS = 1500, 3e6, 10
_TAIL, _PRUNING = 1e-4, 0.15
# A new point starts with no value of information, so interpolation would give it no weight; and without weight it is
# never visited, so its value is never improved. A small bonus for uncertain beliefs, relative to the cost, ends that.
_UNCERTAINTY_BONUS = 0.01


@dataclasses.dataclass(frozen=True)
class Candidates:
    """Posteriors that could join the grid. A priority is the frequency times the estimated interpolation error."""

    beliefs: sparse.csr_array
    frequencies: np.ndarray
    priorities: np.ndarray


def _without_tails(beliefs: sparse.csr_array) -> sparse.csr_array:
    """Drop the least likely states. A grid point can help to interpolate only the beliefs that cover its support."""
    cut = beliefs.copy()
    cut.data /= np.maximum.reduceat(cut.data, cut.indptr[:-1])[row_of_entry(cut)]
    cut = sparsified(cut, _TAIL)
    cut.data /= cut.sum(axis=1)[row_of_entry(cut)]
    return cut


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of the highest positive scores."""
    indices = np.argsort(-scores, kind="stable")[:count]
    return indices[scores[indices] > 0]


class Refinement:
    """Call `step` for each round. `lower_bound` holds at all times.

    Args:
        pomdp: The problem.
        mdp_values: The relative values of the fully observed optimum.
        check: Is called every so often, and raises when a limit is reached.
    """

    def __init__(self, pomdp: POMDP, mdp_values: np.ndarray, check: Callable[[], None]) -> None:
        self.pomdp, self._check = pomdp, check
        self.mdp = GridMDP(pomdp, mdp_values)
        self.lower_bound = self.mdp_optimum = self.mdp.lower_bound()
        advantages = self.mdp.corner_q_values() - mdp_values[:, None] - self.mdp_optimum
        self.solver = PointBasedSolver(pomdp, np.where(pomdp.row_of >= 0, advantages, 0.0))
        self._least_scale = max(abs(self.mdp_optimum), 1e-4 * np.abs(pomdp.space.tallies[:, COST]).mean(), 1e-30)
        self._mean_visits = np.zeros(pomdp.num_states)
        """Each point's visits, averaged over the last rounds."""
        self._visits_since_update = np.zeros(pomdp.num_states)
        """Each point's visits, summed over the rounds since its posteriors were last interpolated."""
        self._policy_values = self.solver.best_vector(self.mdp.beliefs)[1]
        """Each point's value by the alpha vectors."""
        self._projections = np.random.default_rng(0).normal(size=(pomdp.num_states, 3))
        """Beliefs whose rounded projections agree count as equal."""
        self._candidates: Candidates | None = None
        self._least_priority, self._successor_entries = 0.0, 0

    @property
    def _scale(self) -> float:
        """The size of the cost, which all tolerances follow. The fully observed optimum may be 0, or far too low."""
        return float(max(self._least_scale, abs(self.lower_bound) / 4))

    @property
    def _generation_size(self) -> int:
        return _FEWEST_NEW + int(_GROWTH * (self.mdp.num_points - self.pomdp.num_states))

    def peak_bytes(self) -> float:
        """An estimate for the next round, with the copies that it makes on the way."""
        mdp = self.mdp
        entries = (
            100 * self.pomdp.transitions.nnz + 150 * (mdp.beliefs.nnz + mdp.weights.nnz) + 60 * self._successor_entries
        )
        return 1.2 * (entries + mdp.num_points * (500 + 50 * self.pomdp.num_actions))

    def _reinterpolate(self, points: np.ndarray) -> tuple[np.ndarray, Candidates]:
        """Interpolate the posteriors of each point's greedy action, and of any action that becomes greedy by that.

        Returns each point's least Q, and the posteriors that were interpolated worst.
        """
        mdp, pomdp, bonus_weight = self.mdp, self.pomdp, _UNCERTAINTY_BONUS * self._scale
        information, bonus = mdp.information_values(), bonus_weight * gini_impurity(mdp.beliefs)
        mdp_q, q_values = mdp.beliefs[points] @ mdp.corner_q_values(), mdp.q_values()[points]
        objective = information + bonus
        corner_values = self._policy_values[: pomdp.num_states]
        policy_information = self._policy_values + bonus - mdp.beliefs @ corner_values
        updated, action_errors = np.zeros(q_values.shape, bool), np.zeros(q_values.shape)
        rows, weights, found = [], [], []
        while len(todo := np.flatnonzero(~updated[np.arange(len(points)), q_values.argmin(axis=1)])):
            self._check()
            actions = q_values[todo].argmin(axis=1)
            after = pomdp.successors(mdp.beliefs[points[todo]], actions)
            frequencies = self._mean_visits[points[todo]][after.parent] * after.probabilities
            relevant = np.flatnonzero(
                (after.probabilities > 1e-5) & (5 * frequencies * self._scale > self._least_priority)
            )
            targets = after.beliefs[relevant]
            frequencies = frequencies[relevant]
            parents = after.parent[relevant]
            probabilities = after.probabilities[relevant]
            tolerances = np.clip(0.03 * self._least_priority / frequencies, 1e-6 * self._scale, 1e-2 * self._scale)
            interpolated = interpolation_weights(
                targets, mdp.beliefs, pomdp.group_of, objective, tolerances, self._check
            )
            by_row = sparse.csr_array(
                (probabilities, (parents, np.arange(len(relevant)))), shape=(len(todo), len(relevant))
            )
            new_weights, new_rows = by_row @ interpolated, points[todo] * pomdp.num_actions + actions
            # The old weights may be better: they had a tighter tolerance if the point was visited more then.
            better = np.flatnonzero(new_weights @ objective >= mdp.weights[new_rows] @ objective)
            rows.append(new_rows[better])
            weights.append(new_weights[better])
            q_values[todo[better], actions[better]] = mdp_q[todo, actions][better] + weights[-1] @ information
            updated[todo, actions] = True
            # The interpolation error, if the alpha vectors gave the true values.
            errors = (
                self.solver.best_vector(targets)[1] + bonus_weight * gini_impurity(targets) - targets @ corner_values
            )
            errors -= interpolated @ policy_information
            action_errors[todo, actions] = by_row @ errors
            found.append((targets, frequencies, errors, todo[parents], actions[parents]))
        mdp.set_rows(np.concatenate(rows), sparse.vstack(weights, format="csr"))
        self._visits_since_update[points] = 0.0

        # A point's value is its least Q, so one action's error counts only until another action would take over.
        beliefs, *rest = zip(*found, strict=True)
        frequencies, errors, parents, actions = map(np.concatenate, rest)
        ceilings = np.where(updated, q_values + action_errors, np.inf).min(axis=1, keepdims=True)
        relevance = np.clip((ceilings - q_values) / np.maximum(action_errors, 1e-12 * self._scale), 0.02, 1)
        priorities = frequencies * errors * relevance[parents, actions]
        best = _largest(priorities, 4 * self._generation_size)
        self._successor_entries = max(self._successor_entries, sum(some.nnz for some in beliefs))
        candidates = Candidates(sparse.vstack(beliefs, format="csr")[best], frequencies[best], priorities[best])
        return q_values.min(axis=1), candidates

    def _add_points(self, candidates: Candidates, least_priority: float) -> tuple[np.ndarray, np.ndarray]:
        """Add the candidates of highest priority, counting equal ones together. Returns points and priorities."""
        mdp, beliefs = self.mdp, _without_tails(candidates.beliefs)
        projected = np.vstack([mdp.beliefs @ self._projections, beliefs @ self._projections])
        hashes = np.rint(projected * 1e4).astype(np.int64)
        first, same = np.unique(hashes @ [1, 1 << 20, 1 << 40], return_index=True, return_inverse=True)[1:]
        priorities = np.bincount(same[mdp.num_points :], candidates.priorities, len(first))
        frequencies = np.bincount(same[mdp.num_points :], candidates.frequencies, len(first))
        chosen = _largest(
            np.where((first >= mdp.num_points) & (priorities > least_priority), priorities, 0), self._generation_size
        )
        beliefs, points = beliefs[first[chosen] - mdp.num_points], mdp.num_points + np.arange(len(chosen))
        mdp.add(beliefs)
        self._mean_visits = np.append(self._mean_visits, frequencies[chosen])
        self._visits_since_update = np.append(self._visits_since_update, frequencies[chosen])
        self._policy_values = np.append(self._policy_values, self.solver.best_vector(beliefs)[1])
        return points, priorities[chosen]

    def _grow(self, candidates: Candidates) -> None:
        for depth in range(_DEPTH):
            wanted = self._generation_size
            points, priorities = self._add_points(candidates, self._least_priority if depth else 0.0)
            if depth == 0:
                # This threshold also sets the tolerances of interpolation and pruning, so it may rise only slowly.
                ceiling = 1.2 * self._least_priority or np.inf
                self._least_priority = min(priorities[-1], ceiling) if len(points) == wanted else 0.0
            if len(points) == 0:
                break
            q_values, candidates = self._reinterpolate(points)
            self.mdp.values[points] = q_values - self.lower_bound

    def _prune(self) -> None:
        kept = np.maximum(self._mean_visits, self.mdp.visits) * self._scale > _PRUNING * self._least_priority
        kept[: self.pomdp.num_states] = True
        self.mdp.keep(kept)
        self._mean_visits, self._visits_since_update = self._mean_visits[kept], self._visits_since_update[kept]

    def step(self) -> None:
        mdp, tolerance = self.mdp, 2e-4 * self._scale
        if self._candidates is None:
            mdp.solve(tolerance, self._check)
        self._mean_visits = 0.5 * (self._mean_visits + mdp.visits)
        self._visits_since_update += self._mean_visits
        if self._candidates is not None:
            self._grow(self._candidates)
        self._candidates = self._reinterpolate(_largest(self._visits_since_update, _UPDATES * self._generation_size))[1]
        mdp.solve(tolerance, self._check)
        self.lower_bound = max(self.lower_bound, mdp.lower_bound())
        self._prune()
        witnesses = _largest(
            self._mean_visits, min(100 + (mdp.num_points - self.pomdp.num_states) // 2, _MOST_WITNESSES)
        )
        sizes = self.pomdp.group_size[self.pomdp.groups_of(mdp.beliefs)[witnesses]]
        witnesses = witnesses[np.cumsum(sizes) <= _MOST_VECTOR_ENTRIES]
        self.solver.improve(mdp.beliefs[witnesses], mdp.q_values()[witnesses], _BACKUPS)
        self._policy_values = self.solver.best_vector(mdp.beliefs)[1]
