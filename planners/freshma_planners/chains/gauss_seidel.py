"""A transition matrix without its self-loops, and Gauss-Seidel sweeps over it.

States are numbered so that most moves go to a higher number. One sweep therefore follows a whole run of
such moves, where a plain sweep follows one.
"""

import math

import numpy as np
from scipy import sparse

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_planners.chains.krylov import dot, gmres

_FAST = {"contract"}


def unsigned(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays with unsigned indices, which numba does not check for being negative."""
    starts, columns = (index.astype(np.int32, copy=False) for index in (matrix.indptr, matrix.indices))
    return starts.view(np.uint32), columns.view(np.uint32), matrix.data


@jit(**OPTIONS)
def _without_loops(
    starts: np.ndarray,
    columns: np.ndarray,
    odds: np.ndarray,
    row_state: np.ndarray,
    smallest: float,
    new_starts: np.ndarray,
    new_columns: np.ndarray,
    new_odds: np.ndarray,
    leaving: np.ndarray,
) -> None:
    kept = np.uint64(0)
    for row in range(len(row_state)):
        own, total = row_state[row], 0.0
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] != own and odds[entry] > smallest:
                new_columns[kept], new_odds[kept] = columns[entry], odds[entry]
                total += odds[entry]
                kept += np.uint64(1)
        new_starts[row + 1], leaving[row] = kept, total


@jit(fastmath=_FAST, **OPTIONS)
def _pull(
    starts: np.ndarray,
    columns: np.ndarray,
    odds: np.ndarray,
    rows: np.ndarray,
    staying: np.ndarray,
    right: np.ndarray,
    shift: float,
    values: np.ndarray,
) -> None:
    one, two = np.uint64(1), np.uint64(2)
    for state in range(len(rows) - 1, -1, -1):
        # Backwards like the rows, which the prefetcher needs, and in two sums, which can overlap.
        first, entry = np.uint64(starts[rows[state]]), np.uint64(starts[rows[state] + one])
        total, other = right[state], shift
        while entry > first + one:
            total += odds[entry - one] * values[columns[entry - one]]
            other += odds[entry - two] * values[columns[entry - two]]
            entry -= two
        if entry > first:
            total += odds[first] * values[columns[first]]
        values[state] = (total + other) * staying[state]


@jit(fastmath=_FAST, **OPTIONS)
def _push(
    starts: np.ndarray, columns: np.ndarray, odds: np.ndarray, leaving: np.ndarray, mass: np.ndarray, visits: np.ndarray
) -> None:
    for state in range(len(mass)):
        if mass[state] == 0.0 or leaving[state] == 0.0:
            visits[state] = 0.0
            continue
        visits[state] = time = mass[state] / leaving[state]
        mass[state] = 0.0
        for entry in range(starts[state], starts[state + 1]):
            mass[columns[entry]] += time * odds[entry]


class Moves:
    """Row r belongs to state `row_state[r]`. Probabilities up to `smallest` are treated as staying put.

    The chance of leaving is summed from the moves, never taken as 1 − P(stay), which would cancel.
    """

    def __init__(self, matrix: sparse.csr_array, row_state: np.ndarray | None = None, smallest: float = 0.0):
        if row_state is None:
            row_state = np.arange(matrix.shape[0], dtype=np.int32)
        self.starts, self.leaving = np.zeros(len(row_state) + 1, np.uint32), np.empty(len(row_state))
        columns, odds = np.empty(matrix.nnz, np.uint32), np.empty(matrix.nnz)
        _without_loops(*unsigned(matrix), row_state, smallest, self.starts, columns, odds, self.leaving)
        self.columns, self.odds = columns[: self.starts[-1]], odds[: self.starts[-1]]

    def push(self, mass: np.ndarray, visits: np.ndarray) -> None:
        """Move `mass` on, in place, until it has taken a backward move, and write the time spent on the way."""
        _push(self.starts, self.columns, self.odds, self.leaving, mass, visits)

    def what_leaves(self, visits: np.ndarray, mass: np.ndarray, out: np.ndarray) -> None:
        """Write `mass` less what a push makes of it: a linear map, for GMRES."""
        out[:] = mass
        self.push(out, visits)
        np.subtract(mass, out, out=out)

    def correction(
        self, rows: np.ndarray, change: np.ndarray, damping: float, accuracy: float
    ) -> tuple[np.ndarray, int]:
        """Roughly solve (1 + damping)·x − P x + constant = change, with P the chosen rows; also the sweeps.

        Adding x to the values then makes T v − v nearly constant, while the choices stay the same.
        The damping keeps the equation solvable when the choices leave several closed classes.
        """
        staying, nothing = 1 / (self.leaving[rows] + damping), np.zeros(len(rows))

        def sweep(right: np.ndarray, shift: float, values: np.ndarray) -> np.ndarray:
            _pull(self.starts, self.columns, self.odds, rows, staying, right, shift, values)
            return values

        # The constant is carried as a multiple of x[0], which the equation would otherwise leave free.
        scale = 1 / sweep(nothing, 1.0, nothing.copy()).mean()

        def multiply(x: np.ndarray, out: np.ndarray) -> None:
            out[:] = x
            np.subtract(x, sweep(nothing, -scale * x[0], out), out=out)

        centred = change - change[0]
        target = accuracy * math.sqrt(dot(centred, centred))
        solution, steps = gmres(multiply, sweep(centred, 0.0, nothing.copy()), target)
        return solution - solution[0], steps + 2
