"""The Bellman operator (T v)(s) = min over a of c(s, a) + γ · Σ P(s' | s, a) v(s'), stage by stage."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.kernel.mdp import MDP
from freshma_planners.chains.matrices import unsigned
from freshma_planners.chains.threads import thread_count

# Below this, waking a thread costs more than it saves.
_ENTRIES_PER_THREAD = 500_000


@jit(fastmath={"contract"}, **OPTIONS)
def _multiply(
    low: int,
    high: int,
    starts: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(low, high):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += probabilities[entry] * x[columns[entry]]
        out[row] = total


@jit(**OPTIONS)
def _minimise(
    low: int,
    high: int,
    first_row: np.ndarray,
    costs: np.ndarray,
    discount: float,
    expected: np.ndarray,
    tie: float,
    least: np.ndarray,
    rows: np.ndarray,
) -> None:
    for state in range(low, high):
        chosen = first_row[state]
        best = of_chosen = costs[chosen] + discount * expected[chosen]
        for row in range(chosen + np.uint32(1), first_row[state + 1]):
            value = costs[row] + discount * expected[row]
            best, is_better = min(best, value), value < of_chosen - tie
            of_chosen, chosen = value if is_better else of_chosen, np.uint32(row) if is_better else chosen
        least[state], rows[state] = best, chosen


class Bellman:
    """Use it in a `with` block. Its threads end with the block, so the process can fork safely afterwards.

    Each row is summed by one thread in a fixed order, so results do not depend on how many there are.
    """

    def __init__(self, mdp: MDP, discount: float = 1.0, costs: np.ndarray | None = None) -> None:
        self.mdp, self.discount = mdp, discount
        self.costs = np.ascontiguousarray(mdp.costs if costs is None else costs)
        self._first_row = mdp.first_row.astype(np.int32, copy=False).view(np.uint32)
        self._threads = thread_count()
        self._pool = ThreadPoolExecutor(self._threads)
        self._stages = [(unsigned(stage), np.empty(stage.shape[0])) for stage in reversed(mdp.stages)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown()

    def _split_over_threads(self, work: Callable[..., None], starts: np.ndarray, *arguments: Any) -> None:
        """Run `work` over runs of rows that hold about equally many entries."""
        parts = min(self._threads, int(starts[-1]) // _ENTRIES_PER_THREAD + 1)
        if parts == 1:
            return work(0, len(starts) - 1, starts, *arguments)
        marks = (np.arange(parts) * int(starts[-1]) // parts).astype(starts.dtype)
        own, *others = itertools.pairwise([*starts.searchsorted(marks).tolist(), len(starts) - 1])
        futures = [self._pool.submit(work, *run, starts, *arguments) for run in others]
        work(*own, starts, *arguments)
        for future in futures:
            future.result()

    def expected(self, values: np.ndarray) -> np.ndarray:
        """Each row's expected next value. The array is reused by the next call."""
        for arrays, out in self._stages:
            self._split_over_threads(_multiply, *arrays, values, out)
            values = out
        return values

    def apply(self, values: np.ndarray, tie: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """T v, and each state's best row. A later row must be better by more than `tie`."""
        least, rows = np.empty(len(values)), np.empty(len(values), np.uint32)
        expected = self.expected(values) if values.any() else np.zeros(len(self.costs))
        arguments = (self.costs, self.discount, expected, tie, least, rows)
        self._split_over_threads(_minimise, self._first_row, *arguments)
        return least, rows

    def __call__(self, values: np.ndarray, tie: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The residual T v − v, and those rows."""
        residual, rows = self.apply(values, tie)
        residual -= values
        return residual, rows
