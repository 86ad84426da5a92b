"""Relative value iteration, accelerated by inexact policy iteration. It is a heuristic: proofs.py has the proofs.

Between two exact sweeps, the values take a damped Newton step: a rough evaluation of the greedy policy, on a kernel
without its smallest probabilities. When those steps stop narrowing the span, the iteration returns to the best values
and runs plain sweeps, which never widen it. It also lowers the cutoff for the probabilities, since a rare transition
may be what decides the long run.
"""

import functools
import math
import operator
from collections.abc import Iterator

from scipy import sparse

from freshma_env.kernel.mdp import MDP
from freshma_planners.chains.gauss_seidel import OffDiagonal
from freshma_planners.chains.krylov import MOST_STEPS, steps_in_memory
from freshma_planners.chains.matrices import sparsified
from freshma_planners.solver.proofs import Iterate
from freshma_planners.solver.search import Search

# The aperiodicity transformation: a plain sweep moves only this far, which is the same as mixing the kernel with I.
STEP_SIZE = 0.9
_FIRST_CUTOFF, _LEAST_CUTOFF = 5e-5, 1e-16
# Beyond this, the product of the stages could fill memory if the cutoff were lowered.
_MOST_ENTRIES_TO_LOWER_CUTOFF = 5_000_000
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-10
_FINEST, _ROUGHEST = 0.01, 0.1
_PATIENCE = 8
_SWEEPS_OF_A_NEWTON_STEP = 44
_FIRST_PLAIN_SWEEPS = 50


class ValueIteration:
    def __init__(self, mdp: MDP, discount: float) -> None:
        self.mdp, self.discount, self._cutoff = mdp, discount, _FIRST_CUTOFF
        self.futile_work = 0.0
        """About how many multiplications went into steps that a direct solve would have done better."""

    @functools.cached_property
    def _transitions(self) -> sparse.csr_array:
        stages = self.mdp.stages
        if len(stages) > 1:
            stages = tuple(sparsified(stage, self._cutoff) for stage in stages)
        return functools.reduce(operator.matmul, stages)

    def _lower_cutoff(self) -> None:
        is_small = sum(stage.nnz for stage in self.mdp.stages) <= _MOST_ENTRIES_TO_LOWER_CUTOFF
        if is_small and self._cutoff > _LEAST_CUTOFF:
            self._cutoff *= 1e-4
            vars(self).pop("_transitions", None)

    def steps(self, search: Search) -> Iterator[bool]:
        """Take one step for each item, without end. An item is true if the Newton steps have just stalled."""
        plain_sweeps = _FIRST_PLAIN_SWEEPS
        while True:
            yield from self._newton_steps(search)
            yield True
            self._lower_cutoff()
            current = search.best
            for _ in range(plain_sweeps):
                current = search.offer(current.values + STEP_SIZE * current.residual)
                self.futile_work += self.mdp.stages[0].nnz
                yield False
            plain_sweeps *= 2

    def _newton_steps(self, search: Search) -> Iterator[bool]:
        current, stalled_steps, damping, accuracy = search.best, 0.0, _FIRST_DAMPING, _ROUGHEST
        while stalled_steps <= _PATIENCE and search.sweeps_left >= _SWEEPS_OF_A_NEWTON_STEP:
            leak, best_span, span = damping + 1 / self.discount - 1, search.span, _span(current)
            chain = OffDiagonal(self._transitions, smallest=self._cutoff, rows=current.rows)
            step, sweeps = chain.correction(current.residual / self.discount, leak, accuracy)
            current = search.offer(current.values + step, sweeps)
            if sweeps >= min(MOST_STEPS, steps_in_memory(len(step))):
                # GMRES adds a few quick passes over the states for each earlier sweep.
                self.futile_work += sweeps * (len(chain.columns) + len(step) * sweeps / 4)
            if not math.isfinite(decay := _span(current) / span):
                return
            # After a change of policy the span may jump, and take many steps to fall again.
            stalled_steps = 0 if search.span < 0.9 * best_span else stalled_steps + (1 if decay > 0.95 else 0.25)
            # While the policy still changes, an accurate step is a waste (Eisenstat and Walker's rule).
            damping, accuracy = max(damping / 4, _LEAST_DAMPING), min(max(decay / 3, _FINEST), _ROUGHEST)
            yield False


def _span(iterate: Iterate) -> float:
    return float((iterate.upper - iterate.lower).max())
