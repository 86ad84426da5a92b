"""Number the nodes that a search finds, and put their rows in order."""

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS

# The hash wraps on purpose, which NumPy warns of when it runs as plain Python.
_wrapping = np.errstate(over="ignore")


@jit(**OPTIONS)
def _number_paths(
    path_keys: np.ndarray, targets: np.ndarray, done: int, table: np.ndarray, keys: np.ndarray, count: int
) -> tuple[int, int]:
    """Give each path its target's number, adding new nodes until `keys` is full."""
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
def merge_paths(row_end: np.ndarray, targets: np.ndarray, odds: np.ndarray, seen_at: np.ndarray) -> None:
    """Sum, in place, the paths of a row that share a target, and turn each row's end into its new length."""
    kept = start = 0
    for row in range(len(row_end)):
        first = kept
        for path in range(start, row_end[row]):
            target = targets[path]
            place = seen_at[target]
            if first <= place < kept and targets[place] == target:
                odds[place] += odds[path]
            else:
                seen_at[target], targets[kept], odds[kept] = kept, target, odds[path]
                kept += 1
        start, row_end[row] = row_end[row], kept - first


def runs_in_order(order: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The indices that rearrange consecutive runs of these lengths into this order."""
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


def in_order_of_use(targets: np.ndarray, count: int) -> np.ndarray:
    order = np.empty(count, np.int32)
    _list_new(targets, np.zeros(count, bool), order)
    return order


class Layer:
    """The nodes found so far in one layer, and the rows of those that have been expanded."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, np.int64)
        self.count = self.expanded = 0
        self.pieces: dict[str, list[np.ndarray]] = {}
        self._grow()

    @_wrapping
    def _grow(self) -> None:
        self.keys = np.concatenate([self.keys, np.empty(max(len(self.keys), 4096), np.int64)])
        self.table = np.full(2 * len(self.keys), -1, np.int32)
        self.seen_at = np.zeros(len(self.keys), np.int32)
        _number_paths(self.keys[: self.count], np.empty(self.count, np.int32), 0, self.table, self.keys, 0)

    @_wrapping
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
