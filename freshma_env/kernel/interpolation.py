"""Write a belief b as the convex combination of grid points and corners that gives the highest value.

That is the linear programme: maximise Σ w(k)·e(k) over w ≥ 0 with Σ w(k)·k ≤ b, where e(k) is the value of perfect
information at grid point k. The corners take up the rest of b. The sawtooth approximation is the same programme with
only one grid point allowed.

Millions are solved, each in well under a millisecond, which is less than a general solver takes to start. The method
is the simplex method with column generation: it pivots on a few promising columns, and then prices the rest for more.
The bound needs only a feasible answer, so the weights are scaled to be feasible at the end, whatever the rounding.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from freshma_env.compiling.caching import jit

CSRArrays = tuple[np.ndarray, np.ndarray, np.ndarray]

MOST_PARTS = 64
_NEW_COLUMNS, _MOST_PRICINGS = 12, 8
_ONE_OVER_ZERO, _LARGEST_SCALE = np.float32(1e25), 1e3
_MOST_WORK_BETWEEN_CHECKS = 10**9
_FAST = {"nsz", "contract", "reassoc", "nnan", "ninf"}


@jit(fastmath=_FAST, error_model="numpy")
def _simplex(
    tableau: np.ndarray,
    reduced_costs: np.ndarray,
    basic_values: np.ndarray,
    nonbasic: np.ndarray,
    basic: np.ndarray,
    small: float,
) -> float:
    """Steepest-edge pivots on `tableau[column, row]`. Returns the rise of the objective.

    The basic variables equal basic_values − Σ tableau·nonbasic, and `basic` and `nonbasic` hold the variables' numbers.
    """
    rows, improvement = len(basic_values), 0.0
    for _ in range(4 * len(reduced_costs)):
        column, steepest = -1, 0.0
        for other in range(len(reduced_costs)):
            if reduced_costs[other] > small:
                norm = 1.0
                for row in range(rows):
                    norm += tableau[other, row] ** 2
                if reduced_costs[other] ** 2 > steepest * norm:
                    column, steepest = other, reduced_costs[other] ** 2 / norm
        if column < 0:
            break
        leaving, step = -1, 1e30
        for row in range(rows):
            if tableau[column, row] > 1e-8 and basic_values[row] < step * tableau[column, row]:
                leaving, step = row, basic_values[row] / tableau[column, row]
        if leaving < 0:
            break
        pivot, along = tableau[column, leaving], tableau[column]
        for other in range(len(reduced_costs)):
            factor = tableau[other, leaving] / pivot
            if other != column and factor != 0.0:
                changed = tableau[other]
                for row in range(rows):
                    changed[row] -= factor * along[row]
                changed[leaving] = factor
                reduced_costs[other] -= factor * reduced_costs[column]
        improvement += step * reduced_costs[column]
        for row in range(rows):
            basic_values[row] = max(basic_values[row] - step * along[row], 0.0)
            along[row] /= -pivot
        basic_values[leaving], along[leaving], reduced_costs[column] = step, 1 / pivot, -reduced_costs[column] / pivot
        nonbasic[column], basic[leaving] = basic[leaving], nonbasic[column]
    return improvement


@jit(fastmath=_FAST, error_model="numpy")
def _best_scores(score: np.ndarray, least: float, chosen: np.ndarray) -> int:
    """Fill `chosen` with the indices of the highest scores above `least`, best first. Returns how many."""
    count = 0
    for index in range(len(score)):
        if score[index] > least:
            count = rank = min(count, len(chosen) - 1)
            while rank > 0 and score[chosen[rank - 1]] < score[index]:
                chosen[rank] = chosen[rank - 1]
                rank -= 1
            chosen[rank] = index
            count += 1
            if count == len(chosen):
                least = score[chosen[-1]]
    return count


@jit(fastmath=_FAST, error_model="numpy")
def interpolate(
    targets: CSRArrays,
    tolerances: np.ndarray,
    grid: CSRArrays,
    dense: np.ndarray,
    objective: np.ndarray,
    parts: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write each target's grid points and weights into its rows of `parts` and `weights`, which start as zeros.

    `targets` and `grid` hold beliefs over one group's states. `dense` is `grid` transposed, in single precision: it
    only guides the search. A target is done once new columns raise the objective by less than its tolerance.
    """
    starts, states, probabilities = grid
    size, count = dense.shape
    belief, used, row_of, state_of = np.zeros(size), np.zeros(size), np.zeros(size, np.int64), np.zeros(size, np.int64)
    scale, score = np.zeros(count, np.float32), np.zeros(count, np.float32)
    tableau, reduced_costs, basic_values = np.zeros((MOST_PARTS, size)), np.zeros(MOST_PARTS), np.zeros(size)
    # Variable k ≥ 0 is grid point k's weight times its scale, and variable −1 − r is the slack of row r.
    nonbasic, basic, chosen = np.zeros(MOST_PARTS, np.int64), np.zeros(size, np.int64), np.zeros(_NEW_COLUMNS, np.int64)
    for target in range(len(tolerances)):
        for state in range(size):
            belief[state], row_of[state] = 0.0, -1
        for entry in range(targets[0][target], targets[0][target + 1]):
            belief[targets[1][entry]] = targets[2][entry]
        # Scale each column to [0, 1]: a grid point's scale is one over the largest weight that it could get alone.
        for k in range(count):
            scale[k] = 1.0
        for state in range(size):
            inverse = np.float32(1 / belief[state]) if belief[state] > 1e-20 else _ONE_OVER_ZERO
            for k in range(count):
                scale[k] = max(scale[k], dense[state, k] * inverse)

        rows = columns = 0
        for _ in range(_MOST_PRICINGS):
            for k in range(count):
                score[k] = objective[k]
            for column in range(columns):
                state = state_of[-1 - nonbasic[column]]
                price = np.float32(-reduced_costs[column] / belief[state])
                for k in range(count):
                    score[k] -= price * dense[state, k]
            for k in range(count):
                score[k] = score[k] / scale[k] if scale[k] < _LARGEST_SCALE else np.float32(0)
            tight = columns
            for k in chosen[: min(_best_scores(score, 0.1 * tolerances[target], chosen), MOST_PARTS - tight)]:
                for entry in range(starts[k], starts[k + 1]):
                    state = states[entry]
                    if row_of[state] < 0:
                        row_of[state], state_of[rows], basic[rows], basic_values[rows] = rows, state, -1 - rows, 1.0
                        for column in range(columns):
                            tableau[column, rows] = 0.0
                        rows += 1
                    used[row_of[state]] = probabilities[entry] / (belief[state] * scale[k])
                nonbasic[columns], reduced_costs[columns] = k, objective[k] / scale[k]
                for row in range(rows):
                    tableau[columns, row] = used[-1 - basic[row]] if basic[row] < 0 else 0.0
                for column in range(tight):
                    share = used[-1 - nonbasic[column]]
                    reduced_costs[columns] += share * reduced_costs[column]
                    for row in range(rows):
                        tableau[columns, row] += share * tableau[column, row]
                for row in range(rows):
                    used[row] = 0.0
                columns += 1
            improvement = _simplex(
                tableau, reduced_costs[:columns], basic_values[:rows], nonbasic, basic, 0.01 * tolerances[target]
            )
            tight = 0
            for column in range(columns):
                if nonbasic[column] < 0:
                    nonbasic[tight], reduced_costs[tight] = nonbasic[column], reduced_costs[column]
                    for row in range(rows):
                        tableau[tight, row] = tableau[column, row]
                    tight += 1
            columns = tight
            if improvement < tolerances[target]:
                break

        # Read off the weights, and shrink them until no constraint is exceeded.
        found, largest_ratio = 0, 1.0
        for row in range(rows):
            if basic[row] >= 0 and basic_values[row] > 1e-7:
                k = parts[target, found] = basic[row]
                weights[target, found] = basic_values[row] / scale[k]
                for entry in range(starts[k], starts[k + 1]):
                    used[states[entry]] += weights[target, found] * probabilities[entry]
                found += 1
        for state in state_of[:rows]:
            largest_ratio, used[state] = max(largest_ratio, used[state] / belief[state]), 0.0
        for part in range(found):
            weights[target, part] *= (1 - 1e-11) / largest_ratio


def gini_impurity(beliefs: sparse.csr_array) -> np.ndarray:
    """The probability that two draws differ: concave in the belief, and 0 at a corner."""
    return 1 - np.add.reduceat(beliefs.data**2, beliefs.indptr[:-1])


class _ByGroup:
    """Beliefs sorted by group, to be cut into plain arrays: slicing a sparse matrix for every group is too slow."""

    def __init__(self, beliefs: sparse.csr_array, group_of: np.ndarray) -> None:
        groups = group_of[beliefs.indices[beliefs.indptr[:-1]]]
        self._order = np.argsort(groups, kind="stable")
        self.groups, self._beliefs = groups[self._order], beliefs[self._order]

    def range_of(self, group: int) -> tuple[int, int]:
        return int(self.groups.searchsorted(group)), int(self.groups.searchsorted(group, side="right"))

    def part(self, first: int, end: int) -> tuple[np.ndarray, CSRArrays]:
        """Which beliefs these are, and their CSR arrays."""
        starts = self._beliefs.indptr[first : end + 1].astype(np.int64)
        entries = slice(starts[0], starts[-1])
        return self._order[first:end], (starts - starts[0], self._beliefs.indices[entries], self._beliefs.data[entries])


def interpolation_weights(
    targets: sparse.csr_array,
    points: sparse.csr_array,
    group_of: np.ndarray,
    objective: np.ndarray,
    tolerances: np.ndarray,
    check: Callable[[], None] = lambda: None,
) -> sparse.csr_array:
    """Shape (targets, points): for each target, the feasible weights that maximise weights·`objective`.

    Targets and points are beliefs, each over the states of one group. A point whose objective is not positive gets no
    weight. `check` is called every so often, and may raise.
    """
    usable = np.flatnonzero(objective > 0)
    grid, queries = _ByGroup(points[usable], group_of), _ByGroup(targets, group_of)
    compact = np.empty(len(group_of), np.int32)
    found = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))]
    for group in np.intersect1d(grid.groups, queries.groups):
        own, (starts, states, probabilities) = grid.part(*grid.range_of(group))
        begin, end = queries.range_of(group)
        # The states that no grid point covers share one last index, which keeps the programme small.
        covered = np.flatnonzero(np.bincount(states))
        compact[queries.part(begin, end)[1][1]] = len(covered)
        compact[covered] = np.arange(len(covered))
        numbers, dense = usable[own], np.zeros((len(covered) + 1, len(own)), np.float32)
        dense[compact[states], np.repeat(np.arange(len(own)), np.diff(starts))] = probabilities
        grid_arrays = ((starts, compact[states], probabilities), dense, objective[numbers].astype(np.float32))
        at_once = 1 + _MOST_WORK_BETWEEN_CHECKS // dense.size
        for first in range(begin, end, at_once):
            check()
            some, (starts, states, probabilities) = queries.part(first, min(first + at_once, end))
            parts, weights = np.zeros((len(some), MOST_PARTS), np.int32), np.zeros((len(some), MOST_PARTS))
            interpolate((starts, compact[states], probabilities), tolerances[some], *grid_arrays, parts, weights)
            used = np.nonzero(weights)
            found.append((weights[used], some[used[0]].astype(np.int32), numbers[parts[used]].astype(np.int32)))
    entries, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((entries, (rows, columns)), shape=(targets.shape[0], points.shape[0]))
