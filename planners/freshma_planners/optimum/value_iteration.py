"""Relative value iteration with a guarded accelerator.

For any values v, the optimal average cost lies between the least and the greatest entry of T v − v, and
the greedy policy costs no more than the greatest. The iteration stops when that span is small, so however
v was found, the answer is certified by one exact sweep.

Between exact sweeps, v takes a damped Newton step (a rough policy evaluation) on a thinned kernel. When
those stop narrowing the span, the iteration returns to the best v, runs plain sweeps, which never widen it,
and thins less: a rare move may be what decides the long run.
"""

import dataclasses
import functools
import math
import operator

import numpy as np
from scipy import sparse

from freshma_env.kernel.state_space import StateSpace
from freshma_planners.chains.gauss_seidel import Moves
from freshma_planners.optimum.bellman import Bellman

# A plain sweep moves only this far: the same as mixing the kernel with I, which periodic chains need.
STEP_SIZE = 0.9
_THINNING, _LEAST_THINNING = 5e-5, 1e-16
# Beyond this, the product of barely thinned stages could fill memory.
_MOST_ENTRIES_TO_THICKEN = 5_000_000
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-10
_ACCURACY = 0.03
_PATIENCE = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Iterate:
    """Values, their greedy rows, and the range of T v − v, widened by what rounding could hide."""

    values: np.ndarray
    rows: np.ndarray
    change: np.ndarray
    lower: float
    upper: float

    @property
    def span(self) -> float:
        return self.upper - self.lower


@dataclasses.dataclass(frozen=True)
class Goal:
    tolerance: float
    relative_tolerance: float = 0.0

    def allowed(self, iterate: Iterate) -> float:
        """The widest span that counts as converged."""
        return max(self.tolerance, self.relative_tolerance * iterate.lower)

    def aim(self, iterate: Iterate) -> float:
        """Narrower for costs below 1, so that gaps at light load keep their digits."""
        return max(self.tolerance * min(max(iterate.upper, 1e-3), 1.0), self.relative_tolerance * iterate.lower)


def certify(bellman: Bellman, values: np.ndarray) -> Iterate:
    change, rows = bellman(values)
    lower, upper = float(change.min()), float(change.max())
    rounding = 4 * math.ulp(1.0) * (float(np.abs(values).max()) + abs(upper))
    return Iterate(values, rows, change, lower - rounding, upper + rounding)


def _thinned(stage: sparse.csr_array, thinning: float) -> sparse.csr_array:
    thin = stage.copy()
    thin.data[thin.data < thinning] = 0.0
    thin.eliminate_zeros()
    return thin


def _thinned_moves(space: StateSpace, thinning: float) -> Moves:
    row_state = np.repeat(np.arange(space.num_states, dtype=np.int32), np.diff(space.first_row))
    stages = (_thinned(stage, thinning) for stage in space.stages)
    return Moves(functools.reduce(operator.matmul, stages), row_state, thinning)


def iterate(space: StateSpace, discount: float, goal: Goal, max_sweeps: int) -> tuple[Iterate, int]:
    """The iterate with the narrowest span, and the sweeps of any kind that were spent."""
    thinning, moves = _THINNING, _thinned_moves(space, _THINNING)
    can_thicken = sum(stage.nnz for stage in space.stages) <= _MOST_ENTRIES_TO_THICKEN
    with Bellman(space, discount) as bellman:
        best = current = certify(bellman, np.zeros(space.num_states))
        sweeps, setbacks, plain_left, plain_run, damping = 1, 0, 0, 50, _FIRST_DAMPING
        while best.span > goal.aim(best) and sweeps < max_sweeps:
            # A Newton step may take 42 sweeps, which must fit into what is left.
            if plain_left > 0 or max_sweeps - sweeps < 44:
                step, plain_left = STEP_SIZE * (current.change - current.change[0]), plain_left - 1
            else:
                total_damping = damping + 1 / discount - 1
                step, spent = moves.correction(current.rows, current.change / discount, total_damping, _ACCURACY)
                sweeps, setbacks = sweeps + spent, setbacks + 1
                damping = max(damping / 4, _LEAST_DAMPING)
            current, sweeps = certify(bellman, current.values + step), sweeps + 1
            if current.span < 0.9 * best.span:
                setbacks = 0
            if current.span < best.span:
                best = current
            if setbacks > _PATIENCE or not math.isfinite(current.span):
                if best.span <= goal.allowed(best) or best.span <= _rounding_floor(best):
                    break
                current, setbacks, damping = best, 0, _FIRST_DAMPING
                plain_left, plain_run = plain_run, 2 * plain_run
                if can_thicken and thinning > _LEAST_THINNING:
                    thinning *= 1e-4
                    moves = _thinned_moves(space, thinning)
    return best, sweeps


def _rounding_floor(best: Iterate) -> float:
    """A span that more sweeps cannot narrow in double precision."""
    return 64 * math.ulp(1.0) * (float(np.abs(best.values).max()) + abs(best.upper))
