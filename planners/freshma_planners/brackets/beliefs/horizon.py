"""A POMDP over a finite horizon: backward induction on the grid for the bound, and on alpha vectors for the policy."""

import collections
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.alpha_vectors import PointBasedSolver, stacked
from freshma_planners.brackets.beliefs.grid_bound import ROUNDING, GridMDP
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.brackets.beliefs.tracking import BeliefPolicy

# Far from the end, the slot hardly matters. Only this many have their own visits and their own vectors.
_MOST_SLOTS = 200
# A copy's memory holds its vector's number in single precision.
_MOST_VALUES = 2**23
_SLOT = -1


class HorizonGrid(GridMDP):
    """All slots share the grid and its weights. Its `values` are the mean over the slots, and only guide the search."""

    def __init__(self, pomdp: POMDP, costs: np.ndarray, horizon: int) -> None:
        super().__init__(pomdp, costs)
        self.horizon, self._bound = horizon, float(horizon * costs.min())

    @property
    def slots(self) -> float:
        return self.horizon

    def other_actions_taken(self, points: np.ndarray) -> np.ndarray:
        return self.allowed[points]

    def lower_bound(self) -> float:
        return self._bound

    def solve(self, tolerance: float, check: Callable[[], None]) -> None:
        """Backward induction. It ends early once each further slot adds the same cost at every point."""
        greedy = collections.deque[np.ndarray](maxlen=_MOST_SLOTS)
        self.values, summed_values, rises = np.zeros(self.num_points), np.zeros(self.num_points), []
        for to_go in range(1, self.horizon + 1):
            check()
            q_values = self.q_values()
            greedy.appendleft(q_values.argmin(axis=1).astype(np.min_scalar_type(self.pomdp.num_actions)))
            values = q_values.min(axis=1)
            residuals, rounding = values - self.values, ROUNDING * np.abs(values).max()
            rises.append(values[self.pomdp.start] - rounding)
            self.values = values - values[self.pomdp.start]
            summed_values += self.values
            if to_go >= _MOST_SLOTS and np.ptp(residuals) < tolerance:
                # The least residual never falls from one sweep to the next.
                rises.append((self.horizon - to_go) * (residuals.min() - rounding))
                break
        self._bound, self.values = math.fsum(rises), summed_values / to_go
        self.visits = self._mean_visits(np.array(greedy))

    def _mean_visits(self, actions: np.ndarray) -> np.ndarray:
        """From the start, under actions of shape (slots, points)."""
        points, taken = np.arange(self.num_points), np.zeros(self.allowed.shape, bool)
        taken[points, actions] = True
        owners, own_actions = np.nonzero(taken)
        transposed, pair_of = self.transitions(owners, own_actions).T, taken.cumsum().reshape(taken.shape) - 1
        distribution, visits = np.eye(1, self.num_points, self.pomdp.start)[0], np.zeros(self.num_points)
        for in_slot in actions:
            visits += distribution
            distribution = transposed @ np.bincount(pair_of[points, in_slot], distribution, transposed.shape[1])
        return visits / len(actions)


class HorizonBeliefPolicy(BeliefPolicy):
    """It counts the slots since the episode's start, and has a set of vectors for each number of slots to go.

    Where there are too many slots, the earlier ones share the solver's own vectors.
    """

    depends_on_slot = True

    def __init__(
        self,
        problem: Problem,
        solver: PointBasedSolver,
        baseline: np.ndarray,
        witnesses: sparse.csr_array,
        hints: np.ndarray,
    ) -> None:
        assert problem.criterion.horizon is not None
        self._horizon, own = problem.criterion.horizon, solver.vectors
        # Nothing is paid after the end, and the vectors are relative to the baseline.
        sets = [own._replace(values=-baseline[solver.states_of(own.group)].astype(np.float32))]
        for _ in range(min(self._horizon, _MOST_SLOTS, _MOST_VALUES // len(own.values))):
            sets.append(solver.backup(witnesses, hints, sets[-1], discount=1.0)[0])
        following = [0, *range(len(sets) - 1), len(sets)]
        super().__init__(problem, solver, stacked([*sets, own], following))
        self._shared_set = len(sets)
        self.memory_size += 1

    def _sets(self, starting: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        new[:, _SLOT] = np.where(starting, 0, old[:, _SLOT] + 1)
        return np.clip(self._horizon - new[:, _SLOT].astype(np.int64), 1, self._shared_set)
