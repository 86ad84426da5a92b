"""What the heuristics share: they offer values, and the search certifies them and keeps the best."""

import math

import numpy as np

from freshma_planners.solver.bellman import Bellman
from freshma_planners.solver.proofs import Blocks, Iterate, certify
from freshma_planners.solver.stopping import StoppingRule

# A span within this many times its allowance for rounding cannot be narrowed in double precision.
_ROUNDING_FLOOR = 5


class Search:
    def __init__(
        self,
        bellman: Bellman,
        blocks: Blocks,
        rounding: float,
        stopping: StoppingRule,
        max_sweeps: int,
        guess: np.ndarray,
    ) -> None:
        self.bellman, self.blocks, self.stopping, self.max_sweeps = bellman, blocks, stopping, max_sweeps
        self._rounding, self.sweeps, self.span = rounding, 0, math.inf
        self.offer(guess, keep=True)

    def offer(self, values: np.ndarray, sweeps: int = 0, keep: bool = False) -> Iterate:
        """`sweeps` were spent on these values. With `keep` they count as the best, whatever their span."""
        iterate = certify(self.bellman, self.blocks, self.blocks.anchored(values), self._rounding)
        self.sweeps += sweeps + 1
        spans = iterate.upper - iterate.lower
        allowed = self.stopping.allowed(iterate.lower, iterate.upper)
        is_open = ~(spans <= allowed)
        span = float(spans[is_open].max(initial=0.0))
        if span < self.span or (keep and math.isfinite(span)):
            self.best, self.span, self.aim = iterate, span, float(allowed.max())
            self._is_resolved = bool((spans <= _ROUNDING_FLOOR * iterate.rounding)[is_open].all())
        return iterate

    @property
    def converged(self) -> bool:
        return self.span == 0

    @property
    def sweeps_left(self) -> int:
        return self.max_sweeps - self.sweeps

    @property
    def finished(self) -> bool:
        return self._is_resolved or self.sweeps_left <= 0
