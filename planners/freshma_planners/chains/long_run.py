"""The limiting distribution of any finite chain from a start.

It is the Cesàro limit, the long-run fraction of time in each state, so the chain may be periodic or multichain. Each
closed class gets its stationary distribution, weighted by the probability of absorption in it. A thin class is
solved by GTH elimination. For any other, an answer from GMRES is accepted only if the span of c + P v − v confirms the
class's average cost; otherwise GTH elimination takes over.
"""

import copy
import functools
import math

import numpy as np
from scipy import sparse

from freshma_planners.chains.classes import UNREACHED, reached_classes, restricted
from freshma_planners.chains.elimination import QUICK_CUT, stationary_by_elimination
from freshma_planners.chains.factorisation import factorise_if_thin
from freshma_planners.chains.gauss_seidel import OffDiagonal
from freshma_planners.chains.krylov import dot, gmres
from freshma_planners.chains.threads import in_parallel

RELATIVE_ERROR = 1e-7
_SMALL_CLASS, _QUICK_CUT = 500, QUICK_CUT
_QUICK_ROUNDS, _MOST_ROUNDS = 2, 25


def limiting_distribution(
    chain: sparse.csr_array, costs: np.ndarray, values: np.ndarray, start: int = 0
) -> tuple[np.ndarray, bool]:
    """The distribution, and whether it converged. `values` is a guess at the relative values, for speed."""
    labels, closed = reached_classes(chain, start)
    reached = np.flatnonzero(labels != UNREACHED)
    labels = labels[reached]

    absorption, converged = closed.astype(float), True
    if closed.sum() > 1:
        absorption, converged = _absorption_probabilities(chain, reached, labels, closed, start)
    distribution = np.zeros(len(costs))
    distribution[reached] = absorption[labels]
    sizes = np.bincount(labels)
    by_label, ends = reached[np.argsort(labels, kind="stable")], np.cumsum(sizes)
    classes = [by_label[ends[k] - sizes[k] : ends[k]] for k in np.flatnonzero((absorption > 0) & (sizes > 1))]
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
    if len(costs) > _SMALL_CLASS:
        distribution, converged = _iterate(chain, transitions, costs, values, _QUICK_ROUNDS)
        if converged:
            return distribution, True
    exact = stationary_by_elimination(transitions)
    return _iterate(chain, transitions, costs, values, _MOST_ROUNDS) if exact is None else (exact, True)


def _iterate(
    chain: sparse.csr_array, transitions: OffDiagonal, costs: np.ndarray, values: np.ndarray, rounds: int
) -> tuple[np.ndarray, bool]:
    distribution, residual = in_parallel(
        lambda: _stationary_by_gmres(transitions, rounds),
        lambda: _poisson_residual(chain, transitions, costs, values, rounds),
    )
    cost, size = dot(distribution, costs), dot(distribution, np.abs(costs))
    return distribution, bool(np.abs(residual - cost).max() <= allowed_error(size))


def allowed_error(cost: float) -> float:
    return RELATIVE_ERROR * abs(cost)


def _poisson_residual(
    chain: sparse.csr_array, transitions: OffDiagonal, costs: np.ndarray, values: np.ndarray, rounds: int
) -> np.ndarray:
    """c + P v − v, with v improved until it is nearly constant. The true cost lies in its range, whatever v is."""
    rows = np.arange(len(costs), dtype=np.uint32)
    residual = costs + chain @ values - values
    for _ in range(rounds):
        span, allowed = np.ptp(residual), 0.9 * allowed_error(max(residual.min(), -residual.max(), 0.0))
        if not span > max(allowed, 16 * math.ulp(float(np.abs(values).max()))):
            break
        values = values + transitions.correction(rows, residual, 1e-14, max(0.3 * allowed / span, 1e-10))[0]
        residual = costs + chain @ values - values
    return residual


def _stationary_by_gmres(transitions: OffDiagonal, rounds: int) -> np.ndarray:
    """The stationary distribution, from the fixed point of a Gauss-Seidel sweep."""
    visits, mass = np.empty(len(transitions.exit_probabilities)), np.zeros(len(transitions.exit_probabilities))
    mass[0] = 1.0
    sweep_residual = functools.partial(transitions.sweep_residual, visits)

    transitions.forward_sweep(mass, visits)
    imbalance = np.empty(len(mass))
    for _ in range(rounds):
        sweep_residual(mass, imbalance)
        target = 1e-12 * math.sqrt(dot(mass, mass))
        if math.sqrt(dot(imbalance, imbalance)) <= 10 * target:
            break
        mass = np.maximum(mass - gmres(sweep_residual, imbalance, target)[0], 0.0)
    transitions.forward_sweep(mass, visits)
    return visits / visits.sum()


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
