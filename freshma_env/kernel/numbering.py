"""Number the states that a search finds, through a hash table with linear probing, and put their rows in order."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS

# The hash overflows on purpose, which NumPy warns of when it runs as plain Python.
allow_overflow = np.errstate(over="ignore")

FOUND, EXPANDED, ROWS, PATHS, NUMBERED = range(5)
"""What a search counts for each layer: its states, those with rows, and the rows and paths in the buffers."""


@jit(**OPTIONS)
def _number_paths(
    path_keys: np.ndarray, targets: np.ndarray, done: int, table: np.ndarray, keys: np.ndarray, count: int
) -> tuple[int, int]:
    """Give each path its target's number, adding new states until `keys` is full."""
    for path in range(done, len(path_keys)):
        key = path_keys[path]
        mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64((mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(32))
        slot &= len(table) - 1
        while table[slot] >= 0 and keys[table[slot]] != key:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            if count == len(keys):
                return path, count
            table[slot], keys[count] = count, key
            count += 1
        targets[path] = table[slot]
    return len(path_keys), count


@jit(**OPTIONS)
def number_new_paths(
    stage: int, counts: np.ndarray, path_keys: np.ndarray, targets: np.ndarray, table: np.ndarray, keys: np.ndarray
) -> bool:
    """Number the targets of the stage's latest paths, in the following layer. False if its `keys` are full."""
    own, following = counts[stage], counts[(stage + 1) % len(counts)]
    own[NUMBERED], following[FOUND] = _number_paths(
        path_keys[stage, : own[PATHS]], targets[stage], own[NUMBERED], table, keys, following[FOUND]
    )
    return own[NUMBERED] == own[PATHS]


@jit(**OPTIONS)
def merge_paths(row_end: np.ndarray, targets: np.ndarray, probabilities: np.ndarray, last_entry: np.ndarray) -> None:
    """Sum, in place, the paths of a row that share a target, and turn each row's end into its new length."""
    kept = start = 0
    for row in range(len(row_end)):
        first = kept
        for path in range(start, row_end[row]):
            target = targets[path]
            entry = last_entry[target]
            if first <= entry < kept and targets[entry] == target:
                probabilities[entry] += probabilities[path]
            else:
                last_entry[target], targets[kept], probabilities[kept] = kept, target, probabilities[path]
                kept += 1
        start, row_end[row] = row_end[row], kept - first


def segment_permutation(order: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The indices that rearrange consecutive segments of these lengths into this order."""
    moved_by = np.cumsum(lengths, dtype=np.int32)[order] - np.cumsum(lengths[order], dtype=np.int32)
    indices = np.repeat(moved_by, lengths[order])
    indices += np.arange(len(indices), dtype=np.int32)
    return indices


@jit(**OPTIONS)
def _list_new(targets: np.ndarray, seen: np.ndarray, order: np.ndarray) -> None:
    found = 0
    for target in targets:
        if not seen[target]:
            seen[target], order[found] = True, target
            found += 1


def _order_of_first_use(targets: np.ndarray, count: int) -> np.ndarray:
    order = np.empty(count, np.int32)
    _list_new(targets, np.zeros(count, bool), order)
    return order


class Layer:
    """The states found so far in one layer, and the rows of those that have been expanded."""

    def __init__(self, counts: np.ndarray) -> None:
        self.keys, self.counts = np.zeros(0, np.int64), counts
        self.pieces: dict[str, list[np.ndarray]] = {}
        self._grow()

    @property
    def count(self) -> int:
        return int(self.counts[FOUND])

    @property
    def is_expanded(self) -> bool:
        return bool(self.counts[EXPANDED] == self.counts[FOUND])

    @allow_overflow
    def _grow(self) -> None:
        self.keys = np.concatenate([self.keys, np.empty(max(len(self.keys), 4096), np.int64)])
        self.table = np.full(2 * len(self.keys), -1, np.int32)
        self.last_entry = np.zeros(len(self.keys), np.int32)
        _number_paths(self.keys[: self.count], np.empty(self.count, np.int32), 0, self.table, self.keys, 0)

    @allow_overflow
    def number(self, path_keys: np.ndarray) -> np.ndarray:
        targets, done = np.empty(len(path_keys), np.int32), 0
        while True:
            done, self.counts[FOUND] = _number_paths(path_keys, targets, done, self.table, self.keys, self.count)
            if done == len(path_keys):
                return targets
            self._grow()

    def keep(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            self.pieces.setdefault(name, []).append(array.copy())

    def take(self, name: str) -> np.ndarray:
        return np.concatenate(self.pieces.pop(name))


def new_layers(count: int) -> tuple[list[Layer], np.ndarray]:
    """Empty layers, and the array that holds the counts of all."""
    counts = np.zeros((count, NUMBERED + 1), np.int64)
    return [Layer(own) for own in counts], counts


def stage_matrices(
    layers: list[Layer], row_order: np.ndarray, state_order: np.ndarray
) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    """Each layer's rows as a matrix, with the order that they were put in. It empties the layers."""
    for number, layer in enumerate(layers):
        lengths = layer.take("lengths")
        entries = segment_permutation(row_order, lengths)
        targets, probabilities = layer.take("targets")[entries], layer.take("probabilities")[entries]
        row_starts = np.concatenate([[0], np.cumsum(lengths[row_order])]).astype(np.int32)
        # Numbering the intermediate states in their order of use keeps a sweep's memory reads close together.
        order = state_order if layer is layers[-1] else _order_of_first_use(targets, layers[number + 1].count)
        renumbered = np.empty_like(order)
        renumbered[order] = np.arange(len(order), dtype=np.int32)
        yield (
            sparse.csr_array((probabilities, renumbered[targets], row_starts), (len(row_order), len(order))),
            row_order,
        )
        row_order = order
