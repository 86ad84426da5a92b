"""The long-run share of time in each state, for any finite chain that starts in state 0.

The chain is split into its closed classes. Each gets its stationary distribution, weighted by the chance
of ending in it. An iterative answer is accepted only inside a narrow span bound on the class's cost;
otherwise elimination takes over.
"""

import copy
import functools
import math

import numpy as np
from scipy import sparse

from freshma_planners.chains.classes import UNREACHED, reached_classes, restricted
from freshma_planners.chains.elimination import QUICK_CUT, stationary_by_elimination
from freshma_planners.chains.gauss_seidel import Moves
from freshma_planners.chains.krylov import dot, gmres
from freshma_planners.chains.threads import side_by_side

RELATIVE_ERROR = 1e-7
_SMALL_CLASS, _QUICK_CUT = 500, QUICK_CUT
_QUICK_ROUNDS, _PATIENT_ROUNDS = 2, 25


def long_run_shares(chain: sparse.csr_array, costs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, bool]:
    """The shares, and whether they are certain. `values` is a guess at the relative values, for speed."""
    labels, closed = reached_classes(chain)
    reached = np.flatnonzero(labels != UNREACHED)
    labels = labels[reached]

    chances, certain = closed.astype(float), True
    if closed.sum() > 1:
        chances, certain = _ending_chances(chain, reached, labels, closed)
    shares = np.zeros(len(costs))
    shares[reached] = chances[labels]
    sizes = np.bincount(labels)
    by_label, ends = reached[np.argsort(labels, kind="stable")], np.cumsum(sizes)
    classes = [by_label[ends[k] - sizes[k] : ends[k]] for k in np.flatnonzero((chances > 0) & (sizes > 1))]
    parts = [restricted(chain, states) for states in classes]
    # The whole chain can take a fifth of a large solve's memory.
    del chain
    for states, part in zip(classes, parts, strict=True):
        stationary, sure = _stationary(part, costs[states], values[states])
        shares[states] *= stationary
        certain &= sure
    return shares, certain


def _stationary(chain: sparse.csr_array, costs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, bool]:
    moves = Moves(chain)
    if len(costs) > _SMALL_CLASS:
        shares, certain = _iterate(chain, moves, costs, values, _QUICK_ROUNDS)
        if certain:
            return shares, True
    exact = stationary_by_elimination(moves)
    return _iterate(chain, moves, costs, values, _PATIENT_ROUNDS) if exact is None else (exact, True)


def _iterate(
    chain: sparse.csr_array, moves: Moves, costs: np.ndarray, values: np.ndarray, rounds: int
) -> tuple[np.ndarray, bool]:
    shares, change = side_by_side(lambda: _settle(moves, rounds), lambda: _level(chain, moves, costs, values, rounds))
    cost = dot(shares, costs)
    return shares, bool(np.abs(change - cost).max() <= allowed_error(cost))


def allowed_error(cost: float) -> float:
    return RELATIVE_ERROR * max(abs(cost), 1e-3)


def _level(chain: sparse.csr_array, moves: Moves, costs: np.ndarray, values: np.ndarray, rounds: int) -> np.ndarray:
    """c + P v − v, made as level as possible. The true cost lies in its range, whatever v is."""
    rows = np.arange(len(costs), dtype=np.uint32)
    change = costs + chain @ values - values
    for _ in range(rounds):
        span, allowed = np.ptp(change), 0.9 * allowed_error(change.min())
        if not span > allowed:
            break
        values = values + moves.correction(rows, change, 1e-14, 0.3 * allowed / span)[0]
        change = costs + chain @ values - values
    return change


def _settle(moves: Moves, rounds: int) -> np.ndarray:
    """Find the mass that a sweep leaves unchanged."""
    visits, mass = np.empty(len(moves.leaving)), np.zeros(len(moves.leaving))
    mass[0] = 1.0
    what_leaves = functools.partial(moves.what_leaves, visits)

    moves.push(mass, visits)
    imbalance = np.empty(len(mass))
    for _ in range(rounds):
        what_leaves(mass, imbalance)
        target = 1e-12 * math.sqrt(dot(mass, mass))
        if math.sqrt(dot(imbalance, imbalance)) <= 10 * target:
            break
        mass = np.maximum(mass - gmres(what_leaves, imbalance, target)[0], 0.0)
    moves.push(mass, visits)
    return visits / visits.sum()


def _ending_chances(
    chain: sparse.csr_array, reached: np.ndarray, labels: np.ndarray, closed: np.ndarray
) -> tuple[np.ndarray, bool]:
    """For each label of the `reached` states, the chance of ending in that class, and whether these are certain."""
    transient = reached[~closed[labels]]
    size, classes = len(transient), int(closed.sum())
    # Each closed class becomes a single state, after the transient ones.
    numbers = np.empty(chain.shape[0], np.int32)
    numbers[reached] = (size + np.cumsum(closed) - 1)[labels]
    numbers[transient] = np.arange(size)
    # If every class leads back to the start, the classes are visited in proportion to their chances.
    # They do so through one last state, so that elimination gets one more backward move, not one for each.
    # Any row will do for these states, as all its moves get one target.
    last, shortest = size + classes, reached[np.diff(chain.indptr)[reached].argmin()]
    rows = chain[np.append(transient, np.full(classes + 1, shortest))]
    columns = numbers.take(rows.indices)
    columns[rows.indptr[size] :] = last
    columns[rows.indptr[last] :] = 0
    returning = Moves(sparse.csr_array((rows.data, columns, rows.indptr), shape=(last + 1,) * 2))
    trapping = copy.copy(returning)
    trapping.leaving = np.append(returning.leaving[:size], np.zeros(classes + 1))

    ended, certain = _follow_mass(trapping, size, 1, 3)
    if not certain:
        exact = stationary_by_elimination(returning, _QUICK_CUT)
        if exact is None:
            ended, certain = _follow_mass(trapping, size, 200, 10)
            exact = None if certain else stationary_by_elimination(returning)
        if exact is not None:
            ended, certain = exact[size:], True
    chances = np.zeros(len(closed))
    chances[closed] = ended[:classes] / ended[:classes].sum()
    return chances, certain and bool(np.isfinite(chances).all())


def _follow_mass(trapping: Moves, size: int, rounds: int, sweeps: int) -> tuple[np.ndarray, bool]:
    """Where mass from state 0 ends, among the traps after the first `size` states; and if that is certain.

    Once no state's mass grows and the leak into the traps is steady, the rest will follow that leak.
    """
    mass, visits = np.zeros(len(trapping.leaving)), np.empty(len(trapping.leaving))
    mass[0] = 1.0
    ended = leak = np.zeros(len(mass) - size)
    for _ in range(rounds):
        before, earlier_leak = mass[:size].copy(), leak
        for _ in range(sweeps):
            trapping.push(mass, visits)
        ended, leak = ended + mass[size:], mass[size:] / max(mass[size:].sum(), 1e-300)
        mass[size:] = 0.0
        left = mass.sum()
        steady = leak.any() and left * np.abs(leak - earlier_leak).max() < 1e-10
        if left < 1e-13 or (steady and (mass[:size] <= before * (1 + 1e-8) + 1e-280).all()):
            return ended + left * leak, True
    return ended + left * leak, False
