"""Adaptive refinement of the belief grid, which raises the lower bound and improves the policy in rounds.

A round adds the posteriors where visits times interpolation error is largest, interpolates again, solves the grid MDP,
drops the points that are seldom visited, and backs up the alpha vectors at the most visited ones. The interpolation
error is estimated from the alpha vectors. All of this is heuristic: it decides how tight the bound is, and never
whether it holds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from freshma_env.criterion import Criterion
from freshma_env.kernel.interpolation import gini_impurity, interpolation_weights
from freshma_planners.brackets.beliefs.alpha_vectors import SLIGHT_DISCOUNT, PointBasedSolver
from freshma_planners.brackets.beliefs.closed_classes import MultichainGrid, several_classes
from freshma_planners.brackets.beliefs.grid_bound import GridMDP
from freshma_planners.brackets.beliefs.horizon import HorizonGrid
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.chains.matrices import row_of_entry, sparsified
from freshma_planners.solver.solver import Solver, StoppingRule
from freshma_planners.solver.stopping import typical_size

# A round adds up to _DEPTH generations of points, each made of the posteriors of the one before. It then interpolates
# again at _UPDATES times as many points as a generation has, and keeps _CANDIDATES times as many posteriors.
_GROWTH, _FEWEST_NEW, _DEPTH, _UPDATES, _CANDIDATES = 0.06, 60, 3, 8, 4
_FEWEST_WITNESSES, _MOST_WITNESSES, _MOST_VECTOR_ENTRIES, _BACKUPS = 100, 1500, 3e6, 10
_TAIL, _RAREST_POSTERIOR, _BELIEF_RESOLUTION = 1e-4, 1e-5, 1e-4
# The least priority that a new point needed also says what is worth any work. Relative to it: the most that a posterior
# can lose and yet be interpolated, the loss that an interpolation may leave, and the loss for which a point is kept.
_WORTH_INTERPOLATING, _LOSS_LEFT, _WORTH_KEEPING = 0.2, 0.03, 0.15
_FASTEST_RISE, _LEAST_RELEVANCE = 1.2, 0.02
# Relative to the cost of a slot.
_GRID_TOLERANCE, _BASELINE_TOLERANCE, _INTERPOLATION_TOLERANCES = 2e-4, 1e-9, (1e-6, 1e-2)
# A new point starts with no value of information, so interpolation would give it no weight; and without weight it is
# never visited, so its value is never improved. A small bonus for uncertain beliefs, relative to the cost, ends that.
_UNCERTAINTY_BONUS = 0.01


class Candidates(NamedTuple):
    """Posteriors that could join the grid. A priority is the frequency times the estimated interpolation error."""

    beliefs: sparse.csr_array
    frequencies: np.ndarray
    priorities: np.ndarray


class _Interpolated(NamedTuple):
    """The posteriors of some pairs of a point and an action."""

    beliefs: sparse.csr_array
    frequencies: np.ndarray
    errors: np.ndarray
    pairs: np.ndarray
    """Each posterior's pair."""
    pair_weights: sparse.csr_array
    pair_errors: np.ndarray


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


def _grid_for(pomdp: POMDP, costs: np.ndarray, criterion: Criterion) -> GridMDP:
    if criterion.horizon:
        return HorizonGrid(pomdp, costs, criterion.horizon)
    if criterion.is_average and (classes := several_classes(pomdp.mdp)):
        return MultichainGrid(pomdp, costs, classes)
    return GridMDP(pomdp, costs, criterion.discount or 1.0)


class Refinement:
    """Call `step` for each round.

    Args:
        pomdp: The problem.
        check: Is called every so often, and raises when a limit is reached.
        costs: The cost of each row, if it is not the POMDP's own.
        criterion: Its discount or horizon. The start is the POMDP's.

    Attributes:
        lower_bound: On the criterion's cost from the start, at the present costs. It holds at all times.
        baseline: Each state's relative value under the fully observed optimum. The alpha vectors are relative to it.
    """

    def __init__(
        self,
        pomdp: POMDP,
        check: Callable[[], None] = lambda: None,
        costs: np.ndarray | None = None,
        criterion: Criterion | None = None,
    ) -> None:
        self.pomdp, self._check, criterion = pomdp, check, criterion or Criterion()
        self.grid = grid = _grid_for(pomdp, pomdp.mdp.costs if costs is None else costs, criterion)
        # Where the values need not depend on the slot, a discount stands for the horizon.
        discount = criterion.horizon / (criterion.horizon + 1) if criterion.horizon else grid.discount
        self._fully_observed = Solver(pomdp.mdp, None if discount == 1 else discount, pomdp.start)
        self.baseline = np.zeros(pomdp.num_states)
        self.solver = PointBasedSolver(pomdp, self._rebase(), SLIGHT_DISCOUNT if discount == 1 else discount)
        self._mean_visits = np.zeros(pomdp.num_states)
        """Each point's visits, averaged over the last rounds."""
        self._visits_since_update = np.zeros(pomdp.num_states)
        """Each point's visits, summed over the rounds since its posteriors were last interpolated."""
        self._policy_values = self.solver.best_vector(grid.beliefs)[1]
        """Each point's value by the alpha vectors."""
        self._projections = np.random.default_rng(0).normal(size=(pomdp.num_states, 3))
        """Beliefs whose rounded projections agree count as equal."""
        self._candidates: Candidates | None = None
        self._least_priority, self._successor_entries = 0.0, 0

    def _rebase(self) -> np.ndarray:
        """Solve the fully observed MDP at the grid's costs, and start from its values. Returns its advantages."""
        grid, pomdp, size = self.grid, self.pomdp, typical_size(self.grid.costs) or 1.0
        stopping = StoppingRule(_BASELINE_TOLERANCE * size * grid.slots, _BASELINE_TOLERANCE)
        values = self._fully_observed.run(stopping, costs=grid.costs, guess=self.baseline).values
        grid.values, self.baseline = grid.values + grid.beliefs @ (values - self.baseline), values
        advantages = grid.costs + grid.discount * pomdp.mdp.expected(values) - values[pomdp.row_state]
        advantages = np.where(pomdp.row_of >= 0, advantages[pomdp.row_of], np.inf)
        slot_cost = advantages[pomdp.start].min()
        self._least_scale = max(abs(slot_cost), 1e-4 * size)
        self.lower_bound = grid.lower_bound()
        return np.where(pomdp.row_of >= 0, advantages - slot_cost, 0.0)

    def reprice(self, costs: np.ndarray) -> None:
        """Go on with another cost for each row, and with the grid and the vectors found so far."""
        self.grid.costs = costs
        self.solver.advantages = self._rebase()
        self._solve_grid()

    @property
    def scale(self) -> float:
        """The size of a slot's cost, which all tolerances follow. The fully observed optimum may be far too low."""
        return float(max(self._least_scale, abs(self.lower_bound) / self.grid.slots / 4))

    @property
    def _generation_size(self) -> int:
        return _FEWEST_NEW + int(_GROWTH * (self.grid.num_points - self.pomdp.num_states))

    def peak_bytes(self) -> float:
        """An estimate for the next round, with the copies that it makes on the way."""
        grid, transitions = self.grid, self.pomdp.transitions
        entries = 100 * transitions.nnz + 150 * (grid.beliefs.nnz + grid.weights.nnz) + 60 * self._successor_entries
        return 1.2 * (entries + grid.num_points * (500 + 50 * self.pomdp.num_actions))

    def _bonus(self, beliefs: sparse.csr_array) -> np.ndarray:
        return _UNCERTAINTY_BONUS * self.scale * gini_impurity(beliefs)

    def _policy_information(self, beliefs: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        """The value of perfect information, with the bonus, at beliefs that have these values by the alpha vectors."""
        return values + self._bonus(beliefs) - beliefs @ self._policy_values[: self.pomdp.num_states]

    def _interpolate(self, points: np.ndarray, actions: np.ndarray, objective: np.ndarray) -> _Interpolated:
        """Interpolate the posteriors of these pairs, except those that are too rare to matter."""
        self._check()
        grid, scale, least = self.grid, self.scale, self._least_priority
        after = self.pomdp.successors(grid.beliefs[points], actions)
        frequencies = self._mean_visits[points][after.parent] * after.probabilities
        kept = np.flatnonzero(
            (after.probabilities > _RAREST_POSTERIOR) & (frequencies * scale > _WORTH_INTERPOLATING * least)
        )
        targets, frequencies, pairs = after.beliefs[kept], frequencies[kept], after.parent[kept]
        tolerances = np.clip(_LOSS_LEFT * least / frequencies, *np.multiply(_INTERPOLATION_TOLERANCES, scale))
        weights = interpolation_weights(targets, grid.beliefs, self.pomdp.group_of, objective, tolerances, self._check)
        # The interpolation error, if the alpha vectors gave the true values.
        errors = self._policy_information(targets, self.solver.best_vector(targets)[1])
        errors -= weights @ self._policy_information(grid.beliefs, self._policy_values)
        by_pair = sparse.csr_array(
            (after.probabilities[kept], (pairs, np.arange(len(kept)))), shape=(len(points), len(kept))
        )
        return _Interpolated(targets, frequencies, errors, pairs, by_pair @ weights, by_pair @ errors)

    def _relevance(self, q_values: np.ndarray, errors: np.ndarray, updated: np.ndarray) -> np.ndarray:
        """A point's value is its least Q, so one action's error counts only until another action would take over."""
        ceilings = np.where(updated, q_values + errors, np.inf).min(axis=1, keepdims=True)
        return np.clip((ceilings - q_values) / np.maximum(errors, 1e-12 * self.scale), _LEAST_RELEVANCE, 1)

    def _best_candidates(self, found: list[_Interpolated], relevance: np.ndarray) -> Candidates:
        frequencies = np.concatenate([some.frequencies for some in found])
        priorities = frequencies * np.concatenate([some.errors for some in found]) * relevance
        beliefs = sparse.vstack([some.beliefs for some in found], format="csr")
        self._successor_entries = max(self._successor_entries, beliefs.nnz)
        best = _largest(priorities, _CANDIDATES * self._generation_size)
        return Candidates(beliefs[best], frequencies[best], priorities[best])

    def _reinterpolate(self, points: np.ndarray) -> tuple[np.ndarray, Candidates]:
        """Interpolate the posteriors of each point's greedy action, and of any action that becomes greedy by that.

        Returns each point's least Q, and the posteriors that were interpolated worst.
        """
        grid, information = self.grid, self.grid.information_values()
        objective, taken = information + self._bonus(grid.beliefs), grid.other_actions_taken(points)
        informed_q, q_values = grid.beliefs[points] @ grid.corner_q_values(), grid.q_values()[points]
        updated, errors = np.zeros(q_values.shape, bool), np.zeros(q_values.shape)
        rows, weights, found, origins = [], [], [], []
        while True:
            is_greedy = np.arange(q_values.shape[1]) == q_values.argmin(axis=1)[:, None]
            places, actions = np.nonzero((is_greedy | taken) & ~updated)
            if len(places) == 0:
                break
            found.append(new := self._interpolate(points[places], actions, objective))
            origins.append(np.stack([places, actions])[:, new.pairs])
            updated[places, actions], errors[places, actions] = True, new.pair_errors
            # The old weights may be better: they had a tighter tolerance if the point was visited more then.
            new_rows = points[places] * self.pomdp.num_actions + actions
            better = np.flatnonzero(new.pair_weights @ objective >= grid.weights[new_rows] @ objective)
            rows.append(new_rows[better])
            weights.append(new.pair_weights[better])
            changed = places[better], actions[better]
            q_values[changed] = informed_q[changed] + grid.discount * (weights[-1] @ information)
        grid.set_rows(np.concatenate(rows), sparse.vstack(weights, format="csr"))
        self._visits_since_update[points] = 0.0
        relevance = np.maximum(self._relevance(q_values, errors, updated), taken)
        return q_values.min(axis=1), self._best_candidates(found, relevance[tuple(np.hstack(origins))])

    def _add_points(self, candidates: Candidates, least_priority: float) -> tuple[np.ndarray, np.ndarray]:
        """Add the candidates of highest priority, counting equal ones together. Returns points and priorities."""
        grid, beliefs = self.grid, _without_tails(candidates.beliefs)
        projected = np.vstack([grid.beliefs @ self._projections, beliefs @ self._projections])
        hashes = np.rint(projected / _BELIEF_RESOLUTION).astype(np.int64)
        first, same = np.unique(hashes @ [1, 1 << 20, 1 << 40], return_index=True, return_inverse=True)[1:]
        priorities = np.bincount(same[grid.num_points :], candidates.priorities, len(first))
        frequencies = np.bincount(same[grid.num_points :], candidates.frequencies, len(first))
        is_wanted = (first >= grid.num_points) & (priorities > least_priority)
        chosen = _largest(np.where(is_wanted, priorities, 0), self._generation_size)
        beliefs, points = beliefs[first[chosen] - grid.num_points], grid.num_points + np.arange(len(chosen))
        grid.add(beliefs)
        self._mean_visits = np.append(self._mean_visits, frequencies[chosen])
        self._visits_since_update = np.append(self._visits_since_update, frequencies[chosen])
        self._policy_values = np.append(self._policy_values, self.solver.best_vector(beliefs)[1])
        return points, priorities[chosen]

    def _grow(self, candidates: Candidates) -> None:
        slot_costs = self.grid.residuals()[: self.pomdp.num_states]
        for depth in range(_DEPTH):
            wanted = self._generation_size
            points, priorities = self._add_points(candidates, self._least_priority if depth else 0.0)
            if depth == 0:
                # This threshold also sets the tolerances of interpolation and pruning, so it may rise only slowly.
                ceiling = _FASTEST_RISE * self._least_priority or np.inf
                self._least_priority = min(priorities[-1], ceiling) if len(points) == wanted else 0.0
            if len(points) == 0:
                break
            q_values, candidates = self._reinterpolate(points)
            self.grid.values[points] = q_values - self.grid.beliefs[points] @ slot_costs

    def _solve_grid(self) -> None:
        self.grid.solve(_GRID_TOLERANCE * self.scale, self._check)
        self.lower_bound = max(self.lower_bound, self.grid.lower_bound())

    def _prune(self) -> None:
        kept = np.maximum(self._mean_visits, self.grid.visits) * self.scale > _WORTH_KEEPING * self._least_priority
        kept[: self.pomdp.num_states] = True
        self.grid.keep(kept)
        self._mean_visits, self._visits_since_update = self._mean_visits[kept], self._visits_since_update[kept]

    def witnesses(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The most visited beliefs, at which the alpha vectors are backed up, and their Q-values."""
        grid, pomdp = self.grid, self.pomdp
        count = min(_FEWEST_WITNESSES + (grid.num_points - pomdp.num_states) // 2, _MOST_WITNESSES)
        points = _largest(self._mean_visits, count)
        sizes = pomdp.group_size[pomdp.groups_of(grid.beliefs)[points]]
        points = points[np.cumsum(sizes) <= _MOST_VECTOR_ENTRIES]
        return grid.beliefs[points], grid.q_values()[points]

    def back_up(self) -> None:
        self.solver.improve(*self.witnesses(), _BACKUPS)
        self._policy_values = self.solver.best_vector(self.grid.beliefs)[1]

    def step(self) -> None:
        if self._candidates is None:
            self._solve_grid()
        self._mean_visits = (self._mean_visits + self.grid.visits) / 2
        self._visits_since_update += self._mean_visits
        if self._candidates is not None:
            self._grow(self._candidates)
        self._candidates = self._reinterpolate(_largest(self._visits_since_update, _UPDATES * self._generation_size))[1]
        self._solve_grid()
        self._prune()
        self.back_up()
