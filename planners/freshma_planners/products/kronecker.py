"""Sums of Kronecker products of the nodes' matrices, applied to a tensor without ever being multiplied out."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from freshma_planners.chains.threads import in_parallel, thread_count
from freshma_planners.products.blocks import NO_WEIGHT, Plan, sum_blocks

NO_WEIGHTS = np.zeros((0, 0), np.uint8)
# A block is long enough for vector instructions. With less work than this, a thread costs more than it saves.
_LEAST_BLOCK, _WORK_PER_THREAD = 256, 1_000_000
_MOST_TASKS, _MOST_SPARE_SCRATCH = 256, 1 << 27


class Term(NamedTuple):
    """One Kronecker product, with a square matrix for each node. Node 0 is the slowest axis.

    A state is a layer, such as a signal that all nodes share, and a state of each node. The term leads from the layer
    `source` to `target`. With a `weight`, that row of the sum's weights scales the term's rows.
    """

    factors: Sequence[sparse.csr_array]
    source: int = 0
    target: int = 0
    weight: int = NO_WEIGHT


class Path(NamedTuple):
    """A term in the direction of a sweep. Each end is a layer and a row of weights."""

    entry: tuple[int, int]
    factors: Sequence[sparse.csr_array]
    exit: tuple[int, int]


def _shared_products(paths: Sequence[Path]) -> list[dict[tuple[Any, ...], int]]:
    """For each level, the number of the partial product that each beginning of a path is added to.

    Paths that begin alike share their partial products. Those that go on alike are summed first.
    """
    names = [(path.entry, *map(id, path.factors)) for path in paths]
    futures = collections.defaultdict[tuple[Any, ...], list[Any]](list)
    for name, path in zip(names, paths, strict=True):
        futures[name].append(path.exit)
    levels = []
    for _ in paths[0].factors:
        numbers: dict[tuple[Any, ...], int] = {}
        levels.append({name: numbers.setdefault(tuple(sorted(rest)), len(numbers)) for name, rest in futures.items()})
        futures = collections.defaultdict(list)
        for name, number in levels[-1].items():
            futures[name[:-1]].append((name[-1], number))
    return levels[::-1]


def _marking_first_writes(rows: Sequence[tuple[int, int, int, int]]) -> np.ndarray:
    """From the source, target, first row and weight of each link or exit."""
    table = np.array(rows, np.int64)
    is_first = np.zeros(len(table), np.int64)
    is_first[np.unique(table[:, 1], return_index=True)[1]] = 1
    return np.insert(table, 3, is_first, axis=1)


def leading_axes(sizes: Sequence[int]) -> int:
    """How many axes are walked depth first. The others make up a block."""
    return max(axis for axis in range(1, len(sizes) + 1) if axis == 1 or math.prod(sizes[axis:]) >= _LEAST_BLOCK)


def _entries_of(matrices: Sequence[sparse.csr_array]) -> dict[str, Any]:
    """The matrices one below the other, by rows and by runs."""
    lengths = np.concatenate([np.diff(each.indptr) for each in matrices])
    columns = np.concatenate([each.indices for each in matrices], dtype=np.int64)
    probabilities, sizes = np.concatenate([each.data for each in matrices], dtype=float), [m.shape[0] for m in matrices]
    first_rows = np.repeat(np.repeat(np.cumsum([0, *sizes[:-1]]), sizes), lengths)
    rows = np.repeat(np.arange(len(lengths)), lengths) - first_rows
    order = np.lexsort((rows, columns - rows, first_rows))
    steps = np.diff(np.array([rows, columns, first_rows, probabilities])[:, order], prepend=np.nan)
    starts = np.flatnonzero((steps.T != (1, 1, 0, 0)).any(axis=1))
    firsts = order[starts]
    return {
        "row_starts": np.concatenate([[0], np.cumsum(lengths)]),
        "columns": columns,
        "probabilities": probabilities,
        "first_run": first_rows[firsts].searchsorted(np.arange(len(lengths) + 1)),
        "runs": np.column_stack([rows[firsts], columns[firsts], np.diff(starts, append=len(order))]),
        "run_probabilities": probabilities[firsts],
    }


def _plan(paths: Sequence[Path]) -> tuple[Plan, int]:
    """The plan, and the length of its scratch array."""
    sizes = [factor.shape[0] for factor in paths[0].factors]
    strides, leading = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))], leading_axes(sizes)
    count, block = math.prod(sizes), strides[leading - 1]
    matrices = {id(factor): factor for path in paths for factor in path.factors}
    first_rows = dict(zip(matrices, np.cumsum([0, *(each.shape[0] for each in matrices.values())]), strict=False))

    places: dict[tuple[Any, ...], int] = {(path.entry,): path.entry[0] * count for path in paths}
    links, used = [], 0
    for axis, level in enumerate(_shared_products(paths)):
        width = max(strides[axis], block)
        places |= {name: used + number * width for name, number in level.items()}
        used += (max(level.values()) + 1) * width
        own = (
            (places[name[:-1]], places[name], first_rows[name[-1]], NO_WEIGHT if axis else name[0][1]) for name in level
        )
        # Beginnings that were summed have the same links, which count once. Those of axis 0 all differ.
        links.append(list(dict.fromkeys(own)))
    ends = [(path.entry, *map(id, path.factors)) for path in paths]
    one_for_each_place = {places[name]: name for name in ends}
    exits = [
        (places[name], path.exit[0] * count, 0, path.exit[1])
        for name, path in zip(ends, paths, strict=True)
        if one_for_each_place[places[name]] == name
    ]
    plan = Plan(
        sizes=np.array(sizes),
        strides=np.array(strides),
        leading_axes=leading,
        block=block,
        first_link=np.cumsum([0, *map(len, links)]),
        links=_marking_first_writes(list(itertools.chain(*links))),
        exits=_marking_first_writes(exits),
        **_entries_of(list(matrices.values())),
    )
    # A sweep may use two more blocks for its results.
    return plan, used + 2 * block


class Sweep:
    """Runs a compiled function over all blocks. Each entry is summed in a fixed order, however many threads run."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.plan, self.scratch_length = _plan(paths)
        self.count = int(self.plan.sizes[0] * self.plan.strides[0])
        worthwhile = self.count * len(self.plan.links) // _WORK_PER_THREAD
        self._threads = 1 + min(thread_count() - 1, worthwhile, _MOST_SPARE_SCRATCH // self.scratch_length)
        # A task that begins within a slice of axis 0 computes that slice once more.
        blocks, slices = self.count // self.plan.block, int(self.plan.sizes[0])
        tasks = min(slices * math.ceil(2 * self._threads / slices), _MOST_TASKS, blocks) if self._threads > 1 else 1
        self._tasks = list(itertools.pairwise(task * blocks // tasks for task in range(tasks + 1)))

    @functools.cached_property
    def _scratch(self) -> np.ndarray:
        return np.empty((self._threads, self.scratch_length))

    def run(self, function: Callable[..., None], *arguments: Any) -> None:
        tasks = iter(self._tasks)

        def work(scratch: np.ndarray) -> None:
            for low, high in tasks:
                function(low, high, scratch, self.plan, *arguments)

        in_parallel(*(functools.partial(work, scratch) for scratch in self._scratch))


class KroneckerSum:
    """The sum of the terms, as an operator on flat arrays. Terms with the same matrix objects share their work."""

    def __init__(self, terms: Sequence[Term], layers: int = 1, weights: np.ndarray = NO_WEIGHTS) -> None:
        self.terms, self.layers, self.weights = terms, layers, weights
        self.num_states = layers * math.prod(factor.shape[0] for factor in terms[0].factors)

    @functools.cached_property
    def _backward(self) -> Sweep:
        return Sweep([Path((term.target, NO_WEIGHT), term.factors, (term.source, term.weight)) for term in self.terms])

    @functools.cached_property
    def _forward(self) -> Sweep:
        matrices = {id(factor): factor for term in self.terms for factor in term.factors}
        transposed = {key: sparse.csr_array(matrix.T) for key, matrix in matrices.items()}
        return Sweep(
            [
                Path((term.source, term.weight), [transposed[id(f)] for f in term.factors], (term.target, NO_WEIGHT))
                for term in self.terms
            ]
        )

    @functools.cached_property
    def roundings(self) -> int:
        """At most this many roundings lie between an entry of the input and one of `expected`."""
        plan = self._backward.plan
        return len(plan.links) * int(np.diff(plan.row_starts).max()) + len(plan.exits)

    def _apply(self, sweep: Sweep, array: np.ndarray, out: np.ndarray | None) -> np.ndarray:
        if array.shape != (self.num_states,):
            raise ValueError(f"The operator takes shape ({self.num_states},), and got {array.shape}.")
        out = np.empty(self.num_states) if out is None else out
        for layer in set(range(self.layers)) - set(sweep.plan.exits[:, 1] // sweep.count):
            out[layer * sweep.count : (layer + 1) * sweep.count] = 0.0
        sweep.run(sum_blocks, np.require(array, float, ["C", "W"]), self.weights, out)
        return out

    def expected(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """P v: each state's expected value of the next. `out` must be another array than `values`."""
        return self._apply(self._backward, values, out)

    def advance(self, mass: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """μ P: the distribution one step later."""
        return self._apply(self._forward, mass, out)
