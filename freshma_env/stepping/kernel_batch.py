"""Step a large batch of a small model by sampling from its transition kernel, which is several times faster.

The method is inverse transform sampling. It departs from the plain form in that each row is sorted by
probability, and the start of its cumulative distribution (CDF) is also kept in 16 bits.
"""

import dataclasses
import functools
import operator

import numpy as np

from freshma_env.compiling.caching import INTERPRETED, jit
from freshma_env.compiling.simd import BLOCK, copy_block, count_below
from freshma_env.compiling.specialising import OPTIONS, is_built_in
from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.exploring import explore
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.draws import next_uniform
from freshma_env.modeling.model import COST
from freshma_env.problem import Problem
from freshma_env.stepping.batch import Batch, look_at, outside_the_space

# The tables take a few tenths of a second to build, which pays off only for a large batch.
SMALLEST_BATCH = 1024
_MOST_STATES, _MOST_PAIRS = 60_000, 500_000

# Cache misses limit a step's speed, so each state-action pair gets half a cache line: its reward, its likeliest next
# states and their CDF in 16 bits. A random number that these cannot decide is looked up in the exact CDF.
_LIKELIEST, _QUANTISATION = 6, 2**16
_ROW_HEAD = np.dtype([("cdf", np.uint16, _LIKELIEST), ("targets", np.uint16, _LIKELIEST), ("reward", float)])


@jit(**OPTIONS)
def _copy_rows(table: np.ndarray, width: int, numbers: np.ndarray, out: np.ndarray) -> None:
    """Both byte arrays have a spare block at the end, since each row's last block overshoots."""
    for copy in range(len(numbers)):
        source, target = numbers[copy] * width, copy * width
        copy_block(out, target, table, source)
        if width > BLOCK:
            copy_block(out, target + BLOCK, table, source + BLOCK)
            for offset in range(2 * BLOCK, width, BLOCK):
                copy_block(out, target + offset, table, source + offset)


@jit(**OPTIONS)
def _sorted_cdfs(
    starts: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
    likely_targets: np.ndarray,
    likely_probabilities: np.ndarray,
) -> None:
    """Sort each row in place, and turn it into a CDF that ends in infinity. The `likely_` arrays are scratch space."""
    for row in range(len(starts) - 1):
        first, end, likely = starts[row], starts[row + 1], 0
        for entry in range(end - 1, first - 1, -1):
            probability, target = probabilities[entry], targets[entry]
            # Only the likely outcomes affect the length of a search, so the others just move to the back.
            if probability <= 1e-4:
                probabilities[entry + likely], targets[entry + likely] = probability, target
                continue
            place = likely
            while place and likely_probabilities[place - 1] <= probability:
                likely_probabilities[place], likely_targets[place] = (
                    likely_probabilities[place - 1],
                    likely_targets[place - 1],
                )
                place -= 1
            likely_probabilities[place], likely_targets[place], likely = probability, target, likely + 1
        for place in range(likely):
            probabilities[first + place], targets[first + place] = likely_probabilities[place], likely_targets[place]
        for entry in range(first + 1, end):
            probabilities[entry] += probabilities[entry - 1]
        probabilities[end - 1] = np.inf


@jit(**OPTIONS)
def _sample_transitions(
    heads: np.ndarray,
    first_entries: np.ndarray,
    cdf: np.ndarray,
    targets: np.ndarray,
    num_actions: int,
    numbers: np.ndarray,
    streams: np.ndarray,
    actions: np.ndarray,
    rewards: np.ndarray,
) -> bool:
    """False, before any change, if an action is outside the space."""
    largest = np.uint64(0)
    for copy in range(len(actions)):
        largest = max(largest, np.uint64(actions[copy]))
    if largest >= np.uint64(num_actions):
        return False
    # A loop of its own runs on vector instructions. `rewards` holds the random numbers for now.
    for copy in range(len(actions)):
        streams[copy], rewards[copy] = next_uniform(streams[copy])
        numbers[copy] = numbers[copy] * num_actions + actions[copy]
    for copy in range(len(actions)):
        pair, number = np.uint64(numbers[copy]), rewards[copy]
        head, quantised = heads[pair], np.uint16(np.int32(number * _QUANTISATION))
        passed = count_below(head.cdf, quantised, _LIKELIEST)
        rewards[copy] = head.reward
        if passed < _LIKELIEST and quantised < head.cdf[passed]:
            numbers[copy] = head.targets[passed]
        else:
            entry = first_entries[pair] + np.int64(passed)
            while number >= cdf[entry]:
                entry += 1
            numbers[copy] = targets[entry]
    return True


class _Rows:
    """A table from which many rows are copied at once."""

    def __init__(self, table: np.ndarray) -> None:
        self.dtype, self.width = table.dtype, table[0].nbytes
        self.bytes = np.concatenate([table.view(np.uint8).ravel(), np.zeros(BLOCK, np.uint8)])

    def take(self, numbers: np.ndarray) -> np.ndarray:
        out = np.empty(len(numbers) * self.width + BLOCK, np.uint8)
        _copy_rows(self.bytes, self.width, numbers, out)
        return out[:-BLOCK].view(self.dtype).reshape(len(numbers), -1)


class KernelBatch(Batch):
    """A `Batch` that keeps each copy's state number, and no tallies."""

    def __init__(self, space: StateSpace, size: int) -> None:
        super().__init__(space.model, size)
        self.numbers = np.zeros(size, np.int64)
        self._space, self.reachable = dataclasses.replace(space, stages=()), space.states
        features, masks = look_at(space.model, space.states)
        self._features, self._masks = _Rows(features), _Rows(masks.view(np.int8))
        kernel = functools.reduce(operator.matmul, space.stages).copy()
        scratch = (np.empty(np.diff(kernel.indptr).max(), each.dtype) for each in (kernel.indices, kernel.data))
        _sorted_cdfs(kernel.indptr, kernel.indices, kernel.data, *scratch)
        rows = (space.first_row[:-1, None] + masks * (masks.cumsum(axis=1) - 1)).ravel()
        entries = np.minimum(kernel.indptr[:-1, None] + np.arange(_LIKELIEST), kernel.indptr[1:, None] - 1)
        heads = np.empty(len(entries), _ROW_HEAD)
        heads["cdf"] = np.minimum(kernel.data[entries] * _QUANTISATION, _QUANTISATION - 1)
        heads["targets"], heads["reward"] = kernel.indices[entries], -space.tallies[:, COST]
        self._tables = (heads[rows], kernel.indptr[rows], kernel.data, kernel.indices, self.num_actions)

    @property
    def states(self) -> np.ndarray:
        return self._space.states[self.numbers]

    def look(self) -> tuple[np.ndarray, np.ndarray]:
        return self._features.take(self.numbers), self._masks.take(self.numbers)

    def place(self, copies: np.ndarray | slice, states: np.ndarray) -> bool:
        numbers = self._space.index_of(states)
        # A field outside its range would spill into another, and so pass for a different state.
        known = bool((numbers >= 0).all() and (self._space.states[numbers] == states).all())
        if known:
            self.numbers[copies] = numbers
        return known

    def restart(self) -> tuple[np.ndarray, np.ndarray]:
        self.numbers[:] = 0
        return self.look()

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rewards = np.empty(len(actions))
        if not _sample_transitions(*self._tables, self.numbers, self.streams.ravel(), actions, rewards):
            raise outside_the_space(actions[(actions < 0) | (actions >= self.num_actions)][0], self.num_actions)
        return self._features.take(self.numbers), rewards, self._masks.take(self.numbers)


def fastest_batch(problem: Problem, size: int) -> Batch:
    model = problem.stepped_model
    # The kernel holds expected costs. They are the actual ones in the built-in models, but maybe not in a user's.
    # It has no tallies, which budgets need.
    fits = is_built_in(type(model)) and not problem.as_receiver and not problem.budgets
    if size >= SMALLEST_BATCH and fits and not INTERPRETED:
        try:
            return KernelBatch(explore(model, min(_MOST_STATES, _MOST_PAIRS // model.num_actions), 2_000_000), size)
        except ModelTooLargeError:
            pass
    return Batch(model, size)
