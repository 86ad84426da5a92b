"""Iterations for a Markov chain that is given only as an operator. They are heuristics, and prove nothing.

A round is a few damped sweeps, which remove the errors that fade quickly. When a round hardly shrinks the change,
GMRES on the round itself removes the few slow ones. So a short basis is enough, and a huge chain runs without one.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.kernel.mdp import MDP
from freshma_planners.chains.krylov import dot, gmres

STEP_SIZE = 0.9
"""A sweep moves only this far, which makes a periodic chain aperiodic and keeps its long run."""
BASIS_BYTES = 1 << 28
_LEAST_PATIENCE = 600
_SWEEPS_IN_ROUND, _GOOD_ROUND, _FEWEST_STEPS, _MOST_STEPS = 4, 3, 4, 30
# One run of GMRES aims to shrink the change by this much. The shares are needed to more digits than the values.
_REDUCTION_OF_MASS, _REDUCTION_OF_VALUES = 1e-10, 1e-4


class Chain(Protocol):
    """A matrix P with no negative entry, whose rows sum to 1."""

    num_states: int

    @property
    def roundings(self) -> int:
        """At most this many roundings lie between an entry of the input and one of `expected`."""

    def expected(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """P v."""

    def advance(self, mass: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """μ P."""


class StagedChain:
    """A `Chain` that applies the stages one by one."""

    def __init__(self, mdp: MDP) -> None:
        self.num_states, self._stages = mdp.num_states, mdp.stages
        self.roundings = sum(int(np.diff(stage.indptr).max()) for stage in mdp.stages)

    def expected(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return functools.reduce(lambda x, stage: stage @ x, reversed(self._stages), values)

    def advance(self, mass: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return functools.reduce(lambda x, stage: stage.T @ x, self._stages, mass)


@jit(fastmath={"contract"}, **OPTIONS)
def blend(x: np.ndarray, own_weight: float, y: np.ndarray, weight: float) -> None:
    for place in range(len(x)):
        x[place] = own_weight * x[place] + weight * y[place]


@jit(fastmath={"contract"}, **OPTIONS)
def move_values(values: np.ndarray, change: np.ndarray, step: float, offset: float) -> None:
    for place in range(len(values)):
        values[place] += step * (change[place] - offset)


def _rounds(
    x: np.ndarray, affine: Callable[[np.ndarray], None], linear: Callable[[np.ndarray], None], reduction: float
) -> Iterator[tuple[int, float]]:
    """Move `x` towards the fixed point of `affine`. Yields each round's sweeps, and how far its plain part moved."""

    def identity_less_linear(vector: np.ndarray, out: np.ndarray) -> None:
        out[:] = vector
        linear(out)
        blend(out, -1.0, vector, 1.0)

    change, earlier_size, most_steps = np.empty(len(x)), math.inf, min(BASIS_BYTES // x.nbytes, _MOST_STEPS)
    while True:
        change[:] = x
        affine(x)
        blend(change, -1.0, x, 1.0)
        size, steps = math.sqrt(dot(change, change)), 0
        if size > earlier_size / _GOOD_ROUND and most_steps >= _FEWEST_STEPS:
            # Below the rounding of x, a correction would only amplify noise.
            target = max(reduction * size, 16 * math.ulp(math.sqrt(dot(x, x))))
            if size > target:
                correction, steps = gmres(identity_less_linear, change, target, most_steps)
                blend(correction, 1.0, change, -1.0)
                x += correction
                del correction
        earlier_size = size
        yield (steps + 1) * _SWEEPS_IN_ROUND, float(np.abs(change, out=change).sum())


def rounds_of_mass(chain: Chain, mass: np.ndarray) -> Iterator[tuple[int, float]]:
    """Move `mass` towards its limit. Every iterate has the same limit, also with several closed classes."""
    spare = np.empty(len(mass))

    def spread(x: np.ndarray) -> None:
        for _ in range(_SWEEPS_IN_ROUND):
            blend(x, 1 - STEP_SIZE, chain.advance(x, spare), STEP_SIZE)

    return _rounds(mass, spread, spread, _REDUCTION_OF_MASS)


def rounds_of_values(
    chain: Chain, costs: np.ndarray, values: np.ndarray, discount: float = 1.0, inside: np.ndarray | None = None
) -> Iterator[tuple[int, float]]:
    """Move `values` so that c + γ P v − v becomes constant on the closed set `inside`. Their mean there is 0."""
    spare = np.empty(len(values))

    def back_up(x: np.ndarray, with_costs: bool) -> None:
        for _ in range(_SWEEPS_IN_ROUND):
            blend(x, 1 - STEP_SIZE, chain.expected(x, spare), STEP_SIZE * discount)
            if with_costs:
                blend(x, 1.0, costs, STEP_SIZE)
        x -= x.mean(where=True if inside is None else inside)
        if inside is not None:
            x *= inside

    return _rounds(values, lambda x: back_up(x, True), lambda x: back_up(x, False), _REDUCTION_OF_VALUES)


class Progress:
    """Tells when an error has stopped falling: it has not fallen by a tenth in half of all the sweeps so far."""

    def __init__(self, depth: int = 0) -> None:
        """A change may take `depth` sweeps to cross the states, during which the error need not fall."""
        self.sweeps, self._least, self._last_gain, self._patience = 0, math.inf, 0, max(_LEAST_PATIENCE, 4 * depth)

    def has_stalled(self, sweeps: int, error: float) -> bool:
        self.sweeps += sweeps
        if error < 0.9 * self._least:
            self._least, self._last_gain = error, self.sweeps
        return self.sweeps - self._last_gain > max(self._patience, self._last_gain)
