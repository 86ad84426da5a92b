"""Gauss-Seidel sweeps over a transition matrix, which serve as the preconditioner of GMRES.

States are numbered so that most transitions go to a higher number. One Gauss-Seidel sweep therefore follows a whole
path of such transitions, where a Jacobi sweep follows one.
"""

import math

import numpy as np
from scipy import sparse

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_planners.chains.krylov import MOST_STEPS, dot, fixed_point
from freshma_planners.chains.matrices import unsigned

_FAST = {"contract"}


@jit(**OPTIONS)
def _without_loops(
    starts: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    rows: np.ndarray,
    row_state: np.ndarray,
    smallest: float,
    new_starts: np.ndarray,
    new_columns: np.ndarray,
    new_probabilities: np.ndarray,
    exit_probabilities: np.ndarray,
) -> None:
    kept = np.uint64(0)
    for place, row in enumerate(rows):
        own, total = row_state[place], 0.0
        for entry in range(starts[row], starts[row + np.uint32(1)]):
            if columns[entry] != own and probabilities[entry] > smallest:
                new_columns[kept], new_probabilities[kept] = columns[entry], probabilities[entry]
                total += probabilities[entry]
                kept += np.uint64(1)
        new_starts[place + 1], exit_probabilities[place] = kept, total


@jit(fastmath=_FAST, **OPTIONS)
def _backward_sweep(
    starts: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    holding_times: np.ndarray,
    right: np.ndarray,
    shift: float,
    values: np.ndarray,
) -> None:
    one, two = np.uint64(1), np.uint64(2)
    for state in range(len(values) - 1, -1, -1):
        # The entries are read backwards like the rows, for the prefetcher. Two sums let the additions overlap.
        first, entry = np.uint64(starts[state]), np.uint64(starts[state + 1])
        total, other = right[state], shift
        while entry > first + one:
            total += probabilities[entry - one] * values[columns[entry - one]]
            other += probabilities[entry - two] * values[columns[entry - two]]
            entry -= two
        if entry > first:
            total += probabilities[first] * values[columns[first]]
        values[state] = (total + other) * holding_times[state]


@jit(fastmath=_FAST, **OPTIONS)
def _forward_sweep(
    starts: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    exit_probabilities: np.ndarray,
    mass: np.ndarray,
    visits: np.ndarray,
) -> None:
    for state in range(len(mass)):
        if mass[state] == 0.0 or exit_probabilities[state] == 0.0:
            visits[state] = 0.0
            continue
        visits[state] = time = mass[state] / exit_probabilities[state]
        mass[state] = 0.0
        for entry in range(starts[state], starts[state + 1]):
            mass[columns[entry]] += time * probabilities[entry]


class OffDiagonal:
    """A transition matrix without its self-loops. Row r belongs to state `row_state[r]`, or else to state r.

    With `rows`, it has only these rows of the matrix. Probabilities up to `smallest` count as self-loops. A row's exit
    probability is the sum of its entries, and never 1 − P(stay), which would lose its digits.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        row_state: np.ndarray | None = None,
        smallest: float = 0.0,
        rows: np.ndarray | None = None,
    ) -> None:
        rows = np.arange(matrix.shape[0], dtype=np.uint32) if rows is None else rows.astype(np.uint32, copy=False)
        if row_state is None:
            row_state = np.arange(len(rows), dtype=np.int32)
        self.starts, self.exit_probabilities = np.zeros(len(row_state) + 1, np.uint32), np.empty(len(row_state))
        columns, probabilities = np.empty(matrix.nnz, np.uint32), np.empty(matrix.nnz)
        _without_loops(
            *unsigned(matrix), rows, row_state, smallest, self.starts, columns, probabilities, self.exit_probabilities
        )
        self.columns, self.probabilities = columns[: self.starts[-1]], probabilities[: self.starts[-1]]

    def matrix(self) -> sparse.csr_array:
        """For a chain, with one row for each state."""
        arrays = self.probabilities, self.columns.view(np.int32), self.starts.view(np.int32)
        return sparse.csr_array(arrays, shape=(len(self.exit_probabilities),) * 2)

    def forward_sweep(self, mass: np.ndarray, visits: np.ndarray) -> None:
        """Advance `mass` in place until it has taken a backward transition, and write its visits on the way."""
        _forward_sweep(self.starts, self.columns, self.probabilities, self.exit_probabilities, mass, visits)

    def sweep_residual(self, visits: np.ndarray, mass: np.ndarray, out: np.ndarray) -> None:
        """Write `mass` less what a forward sweep makes of it: a linear map, for GMRES."""
        out[:] = mass
        self.forward_sweep(out, visits)
        np.subtract(mass, out, out=out)

    def correction(
        self, residual: np.ndarray, damping: float, accuracy: float, most_steps: int = MOST_STEPS
    ) -> tuple[np.ndarray, int]:
        """Roughly solve Poisson's equation (1 + damping)·x − P x + constant = residual, for a chain.

        Returns x and the sweeps spent. Adding x to the values makes T v − v nearly constant, if the greedy policy stays
        the same. The damping keeps the equation solvable when that policy has several closed classes.
        """
        holding_times, zeros = 1 / (self.exit_probabilities + damping), np.zeros(len(residual))

        def sweep(right: np.ndarray, shift: float, values: np.ndarray) -> np.ndarray:
            _backward_sweep(self.starts, self.columns, self.probabilities, holding_times, right, shift, values)
            return values

        # The constant is carried as a multiple of x[0], which the equation would otherwise leave free.
        scale = 1 / sweep(zeros, 1.0, zeros.copy()).mean()

        centred = residual - residual[0]
        target = accuracy * math.sqrt(dot(centred, centred))
        right = sweep(centred, 0.0, zeros.copy())
        solution, steps = fixed_point(lambda x: sweep(zeros, -scale * x[0], x), right, target, most_steps)
        return solution - solution[0], steps + 2
