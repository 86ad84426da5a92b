"""The optimum of an MDP from one start, with proven bounds."""

import dataclasses

import numpy as np

from freshma_env.kernel.mdp import MDP
from freshma_planners.optimum.value_iteration import StoppingRule, ValueIteration

__all__ = ["Certificate", "Solver", "StoppingRule"]


@dataclasses.dataclass(frozen=True, eq=False)
class Certificate:
    """From the start, no policy costs less than `lower`, and the one that uses `rows` costs at most `upper`."""

    lower: float
    upper: float
    rows: np.ndarray
    values: np.ndarray
    """Each state's cost to go, relative to the start's."""
    converged: bool
    sweeps: int


class Solver:
    """It minimises the average cost or, with a `discount`, the discounted total. It can run again with other costs."""

    def __init__(self, mdp: MDP, discount: float | None = None, start: int = 0) -> None:
        self.mdp, self.discount, self.start = mdp, discount, start
        self._iteration = ValueIteration(mdp, discount or 1.0)

    def run(
        self,
        stopping: StoppingRule | None = None,
        max_sweeps: int = 100_000,
        costs: np.ndarray | None = None,
        guess: np.ndarray | None = None,
    ) -> Certificate:
        """`costs` has an entry for each row, and `guess` a value for each state."""
        stopping, horizon = stopping or StoppingRule(1e-6), 1 / (1 - (self.discount or 0.0))
        stopping = dataclasses.replace(stopping, tolerance=stopping.tolerance / horizon)
        best, sweeps = self._iteration.run(stopping, max_sweeps, costs, guess)
        own = best.values[self.start]
        lower, upper = (horizon * bound + (own if self.discount else 0.0) for bound in (best.lower, best.upper))
        return Certificate(lower, upper, best.rows, best.values - own, best.span <= stopping.allowed(best), sweeps)
