"""The limiting distribution of any finite chain from a start.

It is the Cesàro limit, the long-run fraction of time in each state, so the chain may be periodic or multichain. Each
closed class gets its stationary distribution, weighted by the probability of absorption in it. A thin class is
solved by GTH elimination. For any other, an answer from iterating is accepted only if the span of c + P v − v confirms
the class's average cost; otherwise GTH elimination takes over.
"""

import copy
import functools
import math

import numpy as np
from scipy import sparse

from freshma_planners.chains.classes import communicating_classes, reached_states, restricted
from freshma_planners.chains.elimination import LARGEST_CUT, QUICK_CUT, stationary_by_elimination
from freshma_planners.chains.factorisation import factorise_if_thin
from freshma_planners.chains.gauss_seidel import OffDiagonal
from freshma_planners.chains.krylov import dot, fixed_point
from freshma_planners.chains.threads import in_parallel

RELATIVE_ERROR = 1e-7
_SMALL_CLASS, _QUICK_CUT = 500, QUICK_CUT
# The sweeps of each turn, and the size of a dense matrix whose work elimination may then take.
_TURNS = (160, QUICK_CUT), (1000, 2 * QUICK_CUT), (4000, LARGEST_CUT)
_ROUNDS, _IMBALANCE = 6, 1e-12


def limiting_distribution(
    chain: sparse.csr_array, costs: np.ndarray, values: np.ndarray, start: int = 0
) -> tuple[np.ndarray, bool]:
    """The distribution, and whether it converged. `values` is a guess at the relative values, for speed."""
    labels, closed = communicating_classes(chain)
    if closed.sum() > 1:
        reached = reached_states(chain, start)
        closed &= np.bincount(labels[reached], minlength=len(closed)) > 0
    absorption, converged = closed.astype(float), True
    if closed.sum() > 1:
        absorption, converged = _absorption_probabilities(chain, reached, labels[reached], closed, start)
    distribution = absorption[labels]
    shared = np.flatnonzero(((absorption > 0) & (np.bincount(labels) > 1))[labels])
    shared = shared[np.argsort(labels[shared], kind="stable")]
    classes = np.split(shared, np.flatnonzero(np.diff(labels[shared])) + 1) if len(shared) else []
    parts = [restricted(chain, states) for states in classes]
    # The whole chain can take a fifth of a large solve's memory.
    del chain
    for states, part in zip(classes, parts, strict=True):
        stationary, class_converged = _stationary(part, costs[states], values[states])
        distribution[states] *= stationary
        converged &= class_converged
    return distribution, converged


def _stationary(chain: sparse.csr_array, costs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, bool]:
    transitions = OffDiagonal(chain)
    if factors := factorise_if_thin(transitions, np.arange(len(costs)), 0.0):
        return factors.stationary_distribution(), True
    if np.ptp(costs) == 0:
        # Any distribution would confirm a constant cost.
        costs, values = np.linspace(1, 2, len(costs)), np.zeros(len(costs))
    if len(costs) <= _SMALL_CLASS and (exact := stationary_by_elimination(transitions)) is not None:
        return exact, True
    # Iterating and eliminating take turns, each with more work allowed than before.
    mass = np.eye(1, len(costs))[0]
    for steps, largest_cut in _TURNS:
        (distribution, is_stationary), (values, residual) = in_parallel(
            functools.partial(_improve_distribution, transitions, mass, steps),
            functools.partial(_improve_values, chain, transitions, costs, values, steps),
        )
        cost, size = dot(distribution, costs), dot(distribution, np.abs(costs))
        is_confirmed = bool(np.abs(residual - cost).max() <= allowed_error(size))
        if is_confirmed and is_stationary:
            break
        if (exact := stationary_by_elimination(transitions, largest_cut)) is not None:
            return exact, True
    return distribution, is_confirmed


def allowed_error(cost: float) -> float:
    return RELATIVE_ERROR * abs(cost)


def _improve_values(
    chain: sparse.csr_array, transitions: OffDiagonal, costs: np.ndarray, values: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Values v for which c + P v − v is nearly constant, and that. The true cost lies in its range, whatever v is."""
    residual = costs + chain @ values - values
    for _ in range(_ROUNDS):
        span, allowed = np.ptp(residual), 0.9 * allowed_error(max(residual.min(), -residual.max(), 0.0))
        if not span > max(allowed, 16 * math.ulp(float(np.abs(values).max()))):
            break
        step, spent = transitions.correction(residual, 1e-14, max(0.3 * allowed / span, 1e-10), steps)
        values = values + step
        residual = costs + chain @ values - values
        if (steps := steps - spent) <= 0:
            break
    return values, residual


def _improve_distribution(transitions: OffDiagonal, mass: np.ndarray, steps: int) -> tuple[np.ndarray, bool]:
    """Move `mass` towards the fixed point of a Gauss-Seidel sweep. Returns its visits, and whether it got there."""
    visits = np.empty(len(mass))
    sweep = functools.partial(transitions.forward_sweep, visits=visits)
    sweep(mass)
    for _ in range(_ROUNDS):
        sweep(change := mass.copy())
        change -= mass
        target = _IMBALANCE * math.sqrt(dot(mass, mass))
        if (is_balanced := math.sqrt(dot(change, change)) <= 100 * target) or steps <= 0:
            break
        step, spent = fixed_point(sweep, change, target, steps)
        mass[:], steps = np.maximum(mass + step, 0.0), steps - spent
    else:
        sweep(mass)
    return visits / visits.sum(), is_balanced


def _absorption_probabilities(
    chain: sparse.csr_array, reached: np.ndarray, labels: np.ndarray, closed: np.ndarray, start: int
) -> tuple[np.ndarray, bool]:
    """For each label of the `reached` states, the probability of absorption in that class; and if they converged."""
    transient = np.append(start, reached[~closed[labels] & (reached != start)])
    size, classes = len(transient), int(closed.sum())
    # Each closed class becomes a single state, after the transient ones.
    numbers = np.empty(chain.shape[0], np.int32)
    numbers[reached] = (size + np.cumsum(closed) - 1)[labels]
    numbers[transient] = np.arange(size)
    # If every class leads back to the start, it is visited in proportion to its probability of absorption.
    # The classes return through one last state, which adds one state to the cut and not one for each class.
    # These new states copy the shortest row, whose entries are then all sent to a single target.
    last, shortest = size + classes, reached[np.diff(chain.indptr)[reached].argmin()]
    rows = chain[np.append(transient, np.full(classes + 1, shortest))]
    columns = numbers.take(rows.indices)
    columns[rows.indptr[size] :] = last
    columns[rows.indptr[last] :] = 0
    returning = OffDiagonal(sparse.csr_array((rows.data, columns, rows.indptr), shape=(last + 1,) * 2))
    absorbing = copy.copy(returning)
    absorbing.exit_probabilities = np.append(returning.exit_probabilities[:size], np.zeros(classes + 1))

    absorbed, converged = _absorbed_mass(absorbing, size, 1, 3)
    if not converged:
        exact = stationary_by_elimination(returning, _QUICK_CUT)
        if exact is None:
            absorbed, converged = _absorbed_mass(absorbing, size, 200, 10)
            exact = None if converged else stationary_by_elimination(returning)
        if exact is not None:
            absorbed, converged = exact[size:], True
    absorption = np.zeros(len(closed))
    absorption[closed] = absorbed[:classes] / absorbed[:classes].sum()
    return absorption, converged and bool(np.isfinite(absorption).all())


def _absorbed_mass(absorbing: OffDiagonal, size: int, rounds: int, sweeps: int) -> tuple[np.ndarray, bool]:
    """The mass from state 0 that each absorbing state, after the first `size`, gets; and whether that converged.

    Once no state's mass grows and the absorbing states gain in steady proportions, the rest is split in those.
    """
    mass, visits = np.zeros(len(absorbing.exit_probabilities)), np.empty(len(absorbing.exit_probabilities))
    mass[0] = 1.0
    absorbed = leak = np.zeros(len(mass) - size)
    for _ in range(rounds):
        before, earlier_leak = mass[:size].copy(), leak
        for _ in range(sweeps):
            absorbing.forward_sweep(mass, visits)
        absorbed, leak = absorbed + mass[size:], mass[size:] / max(mass[size:].sum(), 1e-300)
        mass[size:] = 0.0
        left = mass.sum()
        steady = leak.any() and left * np.abs(leak - earlier_leak).max() < 1e-10
        if left < 1e-13 or (steady and (mass[:size] <= before * (1 + 1e-8) + 1e-280).all()):
            return absorbed + left * leak, True
    return absorbed + left * leak, False
