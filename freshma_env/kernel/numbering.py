"""Number the states that a search finds, through a hash table with linear probing, and put their rows in order."""

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS

# The hash overflows on purpose, which NumPy warns of when it runs as plain Python.
_allow_overflow = np.errstate(over="ignore")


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


def order_of_first_use(targets: np.ndarray, count: int) -> np.ndarray:
    order = np.empty(count, np.int32)
    _list_new(targets, np.zeros(count, bool), order)
    return order


class Layer:
    """The states found so far in one layer, and the rows of those that have been expanded."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, np.int64)
        self.count = self.expanded = 0
        self.pieces: dict[str, list[np.ndarray]] = {}
        self._grow()

    @_allow_overflow
    def _grow(self) -> None:
        self.keys = np.concatenate([self.keys, np.empty(max(len(self.keys), 4096), np.int64)])
        self.table = np.full(2 * len(self.keys), -1, np.int32)
        self.last_entry = np.zeros(len(self.keys), np.int32)
        _number_paths(self.keys[: self.count], np.empty(self.count, np.int32), 0, self.table, self.keys, 0)

    @_allow_overflow
    def number(self, path_keys: np.ndarray) -> np.ndarray:
        targets, done = np.empty(len(path_keys), np.int32), 0
        while True:
            done, self.count = _number_paths(path_keys, targets, done, self.table, self.keys, self.count)
            if done == len(path_keys):
                return targets
            self._grow()

    def keep(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            self.pieces.setdefault(name, []).append(array.copy())

    def take(self, name: str) -> np.ndarray:
        return np.concatenate(self.pieces.pop(name))
