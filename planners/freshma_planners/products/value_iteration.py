"""Relative value iteration that needs nothing but sweeps, with extrapolation and Newton steps.

For any values v, the optimum from the start lies in the range of T v − v over any closed set of states that holds the
start, and the greedy policy costs no more than the greatest entry (Odoni's bounds). So one exact sweep certifies the
answer, however v was found.
"""

import contextlib
import itertools
import math

import numpy as np

from freshma_planners.chains.krylov import dot
from freshma_planners.products.iteration import BASIS_BYTES, STEP_SIZE, Progress, blend, move_values, rounds_of_values
from freshma_planners.products.long_run import closure, only
from freshma_planners.products.sweeps import Sweeps
from freshma_planners.solver.solver import Certificate
from freshma_planners.solver.stopping import StoppingRule

# Plain sweeps go on while this many of them halve the span. Newton steps stop after a few that do not narrow it.
_SWEEPS_TO_HALVE, _NEWTON_PATIENCE, _SWEEPS_AFTER_NEWTON = 30, 4, 12
_REAL_GAIN, _NEWTON_ACCURACY, _NEWTON_ROUNDS, _NEWTON_SWEEPS = 0.9, 0.02, 6, 1000
_ITERATES, _LARGEST_WEIGHTS = 6, 1e6
# A Newton step stops each run at this rate, so that a greedy policy with several closed classes does no harm.
_FIRST_LEAK, _LEAST_LEAK = 1e-3, 1e-12


def _shortest_mixture(vectors: list[np.ndarray]) -> np.ndarray:
    """The weights, with a sum of 1. If they are wild, the last vector alone is taken."""
    products = np.array([[dot(first, second) for first in vectors] for second in vectors])
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        lengths = np.sqrt(products.diagonal())
        if np.isfinite(cosines := products / np.outer(lengths, lengths)).all():
            weights = np.linalg.lstsq(cosines, 1 / lengths, rcond=1e-14)[0] / lengths
            weights /= weights.sum()
            if np.abs(weights).sum() < _LARGEST_WEIGHTS:
                return weights
    return np.eye(len(vectors))[-1]


class _Iteration:
    """`lower` is the best bound so far. `upper` is for the latest values' greedy policy."""

    def __init__(self, sweeps: Sweeps, values: np.ndarray, aim: StoppingRule, max_sweeps: int) -> None:
        self.sweeps, self.values, self._aim, self._max_sweeps = sweeps, values, aim, max_sweeps
        self.progress, self.lower = Progress(sweeps.depth), -math.inf
        self._inside: np.ndarray | None = None
        self._certify()

    def _certify(self, spent: int = 0) -> None:
        least, greatest, largest = self.sweeps(self.values, self._inside)
        self._rounding = rounding = self.sweeps.rounding(least, greatest, largest)
        self.span = greatest - least
        self.lower, self.upper = max(self.lower, self._cost_at(least - rounding)), self._cost_at(greatest + rounding)
        has_stalled = self.progress.has_stalled(spent + 1, self.span) or self.span <= rounding / 4
        self.is_narrow = self.upper - self.lower <= self._aim.allowed(self.lower, self.upper)
        self.is_done = self.is_narrow or has_stalled or self.progress.sweeps >= self._max_sweeps

    def _cost_at(self, residual: float) -> float:
        """The start's value stays 0."""
        return residual / (1 - self.sweeps.discount) if self.sweeps.discount < 1 else residual

    def sweep(self, count: int) -> None:
        for _ in range(count):
            if self.is_done:
                return
            move_values(self.values, self.sweeps.residual, STEP_SIZE, self.sweeps.residual[self.sweeps.start])
            self._certify()

    def sweep_and_extrapolate(self, count: int) -> None:
        """Then jump to the mixture of some iterates that has the flattest residual, if that is better.

        This reduced rank extrapolation removes a few slow errors, such as those of a channel that seldom changes.
        """
        if self._inside is not None or 2 * _ITERATES * self.values.nbytes > BASIS_BYTES:
            self.sweep(count)
            return
        iterates, residuals = [], []
        for _ in range(_ITERATES):
            self.sweep(count // _ITERATES)
            iterates.append(self.values.copy())
            residuals.append(self.sweeps.residual - self.sweeps.residual.mean())
        if self.is_done or self._max_sweeps - self.progress.sweeps < 2:
            return
        span, self.values[:] = self.span, 0.0
        for weight, values in zip(_shortest_mixture(residuals), iterates, strict=True):
            blend(self.values, 1.0, values, weight)
        self._certify()
        if self.span > _REAL_GAIN * span and not self.is_narrow:
            self.values[:] = iterates[-1]
            self._certify()

    def leave_out_unreachable(self) -> None:
        """Those states may have another average cost, such as clocks that are out of step."""
        if self._inside is None:
            self._inside = self.sweeps.reachable()
            self._certify()

    def bound_greedy_policy(self) -> None:
        """Its cost depends only on the states that it leads to, so a trap that it avoids does not count."""
        visited = closure(self.sweeps.greedy_chain().advance, only(self.sweeps.start, len(self.values)))
        self.upper = self._cost_at(float(self.sweeps.residual[visited].max()) + self._rounding)

    def newton_steps(self) -> None:
        """Steps that gain little are undone, since they can make the values large, and with them the rounding."""
        best_values, best_span, failures, leak = self.values.copy(), self.span, 0, _FIRST_LEAK
        while failures < _NEWTON_PATIENCE and not self.is_done:
            if self._max_sweeps - self.progress.sweeps < _NEWTON_SWEEPS:
                break
            self._certify(self._evaluate_greedy_policy(leak))
            self.sweep(_SWEEPS_AFTER_NEWTON)
            failures, leak = failures + 1, max(leak / 10, _LEAST_LEAK)
            if self.span < _REAL_GAIN * best_span or self.is_narrow:
                best_values[:], best_span, failures = self.values, self.span, 0
        if failures:
            self.values[:] = best_values
            self._certify()

    def _evaluate_greedy_policy(self, leak: float) -> int:
        """Roughly. Returns the sweeps that it took."""
        sweeps, correction = self.sweeps, np.zeros(len(self.values))
        sweeps.residual -= sweeps.residual[sweeps.start]
        discount = sweeps.discount * (1 - leak)
        rounds = rounds_of_values(sweeps.greedy_chain(), sweeps.residual, correction, discount, self._inside)
        total, first_change = next(rounds)
        for spent, change in itertools.islice(rounds, _NEWTON_ROUNDS):
            total += spent
            if change <= _NEWTON_ACCURACY * first_change:
                break
        if math.isfinite(correction.sum()):
            move_values(self.values, correction, 1.0, correction[sweeps.start])
        return total


def iterate(sweeps: Sweeps, stopping: StoppingRule, max_sweeps: int, guess: np.ndarray | None = None) -> Certificate:
    """As `Solver.run`. It takes over the array `guess`, which must be 0 at the start."""
    costs = sweeps.some_costs / (1 - sweeps.discount if sweeps.discount < 1 else 1)
    values = np.zeros(sweeps.num_states) if guess is None else guess
    run, plain_sweeps = _Iteration(sweeps, values, stopping.with_floor(costs), max_sweeps), _SWEEPS_TO_HALVE
    while not run.is_done:
        before = run.span
        run.sweep_and_extrapolate(plain_sweeps)
        if not run.is_done and run.span > before / 2:
            run.leave_out_unreachable()
            before = run.span
            run.newton_steps()
            plain_sweeps = _SWEEPS_TO_HALVE if run.span < before / 2 else 2 * plain_sweeps
    if not stopping.accepts(run.lower, run.upper, costs):
        run.bound_greedy_policy()
    converged = stopping.accepts(run.lower, run.upper, costs)
    return Certificate(run.lower, run.upper, sweeps.choices, values, converged, run.progress.sweeps)
