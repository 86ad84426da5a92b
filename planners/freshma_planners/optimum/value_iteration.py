"""Relative value iteration, accelerated by inexact policy iteration.

For any values v, the optimal average cost lies between the least and the greatest entry of the Bellman residual
T v − v (Odoni's bounds), and the greedy policy costs no more than the greatest. The iteration stops when that span is
small, so however v was found, one exact sweep certifies the answer.

It departs from the textbook method between the exact sweeps, where v takes a damped Newton step: a rough evaluation
of the greedy policy, on a kernel without its smallest probabilities. When those steps stop narrowing the span, the
iteration returns to the best v and runs plain sweeps, which never widen it. It also lowers the cutoff for the
probabilities, since a rare transition may be what decides the long run.
"""

import dataclasses
import functools
import math
import operator
from typing import Any

import numpy as np

from freshma_env.kernel.mdp import MDP
from freshma_planners.chains.gauss_seidel import OffDiagonal
from freshma_planners.chains.matrices import sparsified
from freshma_planners.optimum.bellman import Bellman

# The aperiodicity transformation: a plain sweep moves only this far, which is the same as mixing the kernel with I.
STEP_SIZE = 0.9
_FIRST_CUTOFF, _LEAST_CUTOFF = 5e-5, 1e-16
# Beyond this, the product of the stages could fill memory if the cutoff were lowered.
_MOST_ENTRIES_TO_LOWER_CUTOFF = 5_000_000
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-10
_ACCURACY = 0.03
_PATIENCE = 12
_SWEEPS_FOR_UNREACHABLE = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class Iterate:
    """Values, their greedy rows, and the range of T v − v, widened by what rounding could hide."""

    values: np.ndarray
    rows: np.ndarray
    residual: np.ndarray
    lower: float
    upper: float
    everywhere: bool = True
    """False if the range leaves out the states that the empty one never leads to."""

    @property
    def span(self) -> float:
        return self.upper - self.lower

    @property
    def size(self) -> float:
        """The least absolute value that the optimum can have."""
        return max(self.lower, -self.upper, 0.0)


@dataclasses.dataclass(frozen=True)
class StoppingRule:
    tolerance: float
    relative_tolerance: float = 0.0

    def allowed(self, iterate: Iterate) -> float:
        """The widest span that counts as converged."""
        return max(self.tolerance, self.relative_tolerance * iterate.size)

    def aim(self, iterate: Iterate) -> float:
        """The span to iterate towards: narrower for costs below 1, so that gaps at light load keep their digits."""
        return max(
            self.tolerance * min(max(iterate.upper, -iterate.lower, 1e-3), 1.0), self.relative_tolerance * iterate.size
        )


def certify(bellman: Bellman, values: np.ndarray, left_out: np.ndarray | None = None) -> Iterate:
    """No other state may lead to one that is `left_out`."""
    residual, rows = bellman(values)
    if left_out is not None:
        residual[left_out] = residual[0]
    lower, upper = float(residual.min()), float(residual.max())
    rounding = 4 * math.ulp(1.0) * (float(np.abs(values).max()) + abs(upper))
    return Iterate(values, rows, residual, lower - rounding, upper + rounding, everywhere=left_out is None)


def _sparse_transitions(space: MDP, cutoff: float) -> OffDiagonal:
    stages = (sparsified(stage, cutoff) for stage in space.stages)
    return OffDiagonal(functools.reduce(operator.matmul, stages), space.row_states, cutoff)


class ValueIteration:
    """Relative value iteration on one kernel, which can be run again with other costs."""

    def __init__(self, space: MDP, discount: float = 1.0) -> None:
        self.space, self.discount = space, discount
        self._cutoff, self._transitions = _FIRST_CUTOFF, _sparse_transitions(space, _FIRST_CUTOFF)
        self._can_lower_cutoff = sum(stage.nnz for stage in space.stages) <= _MOST_ENTRIES_TO_LOWER_CUTOFF

    def run(
        self, stopping: StoppingRule, max_sweeps: int, costs: np.ndarray | None = None, start: np.ndarray | None = None
    ) -> tuple[Iterate, int]:
        """The iterate with the narrowest span, and the sweeps of any kind that were spent.

        `costs` has an entry for each row, and `start` a value for each state, with 0 for the empty one.
        """
        if self.discount < 1 or not len(unreachable := getattr(self.space, "unreachable", [])):
            return self._iterate(stopping, max_sweeps, costs, start)
        # Those states may have another average cost, which would keep the span wide for ever. So they come second.
        found, sweeps = self._iterate(stopping, max_sweeps, costs, start, unreachable)
        most = min(max(_SWEEPS_FOR_UNREACHABLE, 10 * sweeps), max(max_sweeps - sweeps, 1))
        whole, more = self._iterate(stopping, most, costs, found.values)
        if whole.span <= stopping.allowed(whole):
            return whole, sweeps + more
        found.rows[unreachable] = whole.rows[unreachable]
        return found, sweeps + more

    def _iterate(
        self,
        stopping: StoppingRule,
        max_sweeps: int,
        costs: np.ndarray | None,
        start: np.ndarray | None,
        left_out: Any = None,
    ) -> tuple[Iterate, int]:
        space, discount = self.space, self.discount
        with Bellman(space, discount, costs) as bellman:
            best = current = certify(bellman, np.zeros(space.num_states) if start is None else start, left_out)
            sweeps, stalled_steps, plain_left, plain_run, damping = 1, 0, 0, 50, _FIRST_DAMPING
            while best.span > stopping.aim(best) and sweeps < max_sweeps:
                # A Newton step may take 42 sweeps, which must fit into what is left.
                if plain_left > 0 or max_sweeps - sweeps < 44:
                    step, plain_left = STEP_SIZE * (current.residual - current.residual[0]), plain_left - 1
                else:
                    total_damping = damping + 1 / discount - 1
                    step, spent = self._transitions.correction(
                        current.rows, current.residual / discount, total_damping, _ACCURACY
                    )
                    sweeps, stalled_steps = sweeps + spent, stalled_steps + 1
                    damping = max(damping / 4, _LEAST_DAMPING)
                current, sweeps = certify(bellman, current.values + step, left_out), sweeps + 1
                if current.span < 0.9 * best.span:
                    stalled_steps = 0
                if current.span < best.span:
                    best = current
                if stalled_steps > _PATIENCE or not math.isfinite(current.span):
                    if best.span <= stopping.allowed(best) or best.span <= _rounding_floor(best):
                        break
                    current, stalled_steps, damping = best, 0, _FIRST_DAMPING
                    plain_left, plain_run = plain_run, 2 * plain_run
                    if self._can_lower_cutoff and self._cutoff > _LEAST_CUTOFF:
                        self._cutoff *= 1e-4
                        self._transitions = _sparse_transitions(space, self._cutoff)
        return best, sweeps


def relative_value_iteration(
    space: MDP, discount: float, stopping: StoppingRule, max_sweeps: int
) -> tuple[Iterate, int]:
    return ValueIteration(space, discount).run(stopping, max_sweeps)


def _rounding_floor(best: Iterate) -> float:
    """A span that more sweeps cannot narrow in double precision."""
    return 64 * math.ulp(1.0) * (float(np.abs(best.values).max()) + abs(best.upper))
