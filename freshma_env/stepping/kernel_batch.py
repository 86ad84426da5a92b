"""Step a large batch of a small model by drawing from its kernel, which is several times faster."""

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

# The tables take a few tenths of a second to build, which only a large batch earns back.
SMALLEST_BATCH = 1024
_MOST_STATES, _MOST_PAIRS = 60_000, 500_000

# A step is bound by cache misses, so half a cache line holds what most need: the likeliest outcomes with
# their running odds in 16 bits. A random number that these cannot decide goes on to the exact odds.
_LIKELIEST, _COARSE = 6, 2**16
_CHOICE = np.dtype([("limits", np.uint16, _LIKELIEST), ("targets", np.uint16, _LIKELIEST), ("reward", float)])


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
def _likeliest_first(
    starts: np.ndarray, targets: np.ndarray, odds: np.ndarray, likely_targets: np.ndarray, likely_odds: np.ndarray
) -> None:
    """Sort each row in place, and turn it into running sums that end in infinity. The last two are room for a row."""
    for row in range(len(starts) - 1):
        first, end, likely = starts[row], starts[row + 1], 0
        for entry in range(end - 1, first - 1, -1):
            chance, target = odds[entry], targets[entry]
            # Only the likely outcomes affect the length of a search, so the others just move to the back.
            if chance <= 1e-4:
                odds[entry + likely], targets[entry + likely] = chance, target
                continue
            place = likely
            while place and likely_odds[place - 1] <= chance:
                likely_odds[place], likely_targets[place] = likely_odds[place - 1], likely_targets[place - 1]
                place -= 1
            likely_odds[place], likely_targets[place], likely = chance, target, likely + 1
        for place in range(likely):
            odds[first + place], targets[first + place] = likely_odds[place], likely_targets[place]
        for entry in range(first + 1, end):
            odds[entry] += odds[entry - 1]
        odds[end - 1] = np.inf


@jit(**OPTIONS)
def _draw(
    choices: np.ndarray,
    first_entries: np.ndarray,
    running_odds: np.ndarray,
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
    # A loop of its own runs on vector instructions. The random numbers wait where the rewards will go.
    for copy in range(len(actions)):
        streams[copy], rewards[copy] = next_uniform(streams[copy])
        numbers[copy] = numbers[copy] * num_actions + actions[copy]
    for copy in range(len(actions)):
        pair, number = np.uint64(numbers[copy]), rewards[copy]
        choice, coarse = choices[pair], np.uint16(np.int32(number * _COARSE))
        passed = count_below(choice.limits, coarse, _LIKELIEST)
        rewards[copy] = choice.reward
        if passed < _LIKELIEST and coarse < choice.limits[passed]:
            numbers[copy] = choice.targets[passed]
        else:
            entry = first_entries[pair] + np.int64(passed)
            while number >= running_odds[entry]:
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


class LookupBatch(Batch):
    """A `Batch` that keeps each copy's state number, and no tallies."""

    def __init__(self, space: StateSpace, size: int) -> None:
        super().__init__(space.model, size)
        self.numbers = np.zeros(size, np.int64)
        self._space, self.reachable = dataclasses.replace(space, stages=()), space.states
        features, masks = look_at(space.model, space.states)
        self._features, self._masks = _Rows(features), _Rows(masks.view(np.int8))
        kernel = functools.reduce(operator.matmul, space.stages).copy()
        room = (np.empty(np.diff(kernel.indptr).max(), each.dtype) for each in (kernel.indices, kernel.data))
        _likeliest_first(kernel.indptr, kernel.indices, kernel.data, *room)
        rows = (space.first_row[:-1, None] + masks * (masks.cumsum(axis=1) - 1)).ravel()
        entries = np.minimum(kernel.indptr[:-1, None] + np.arange(_LIKELIEST), kernel.indptr[1:, None] - 1)
        choices = np.empty(len(entries), _CHOICE)
        choices["limits"] = np.minimum(kernel.data[entries] * _COARSE, _COARSE - 1)
        choices["targets"], choices["reward"] = kernel.indices[entries], -space.tallies[:, COST]
        self._tables = (choices[rows], kernel.indptr[rows], kernel.data, kernel.indices, self.num_actions)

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
        if not _draw(*self._tables, self.numbers, self.streams.ravel(), actions, rewards):
            raise outside_the_space(actions[(actions < 0) | (actions >= self.num_actions)][0], self.num_actions)
        return self._features.take(self.numbers), rewards, self._masks.take(self.numbers)


def fastest_batch(problem: Problem, size: int) -> Batch:
    model = problem.stepped_model
    # The kernel holds expected costs. They are the actual ones in the built-in models, but maybe not in a user's.
    if size >= SMALLEST_BATCH and problem.fully_observed and is_built_in(type(model)) and not INTERPRETED:
        try:
            return LookupBatch(explore(model, min(_MOST_STATES, _MOST_PAIRS // model.num_actions), 2_000_000), size)
        except ModelTooLargeError:
            pass
    return Batch(model, size)
