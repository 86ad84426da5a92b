"""Find the states that a model can reach, and the transition matrix of each of its stages.

A breadth-first search goes from the empty state through the stages in turn. Layer 0 holds the states and
layer k what is left after k stages; the last stage leads back to layer 0. Each node is packed in one int64.
"""

import dataclasses
import functools
import math
import time
from typing import Any

import numpy as np
from numba import njit
from scipy import sparse

from freshma_env.chance import Trace, new_trace, next_path, path_probability
from freshma_env.compiling import allowed, first_stage, is_built_in, later_stages, specialise
from freshma_env.errors import FreshmaError, ModelTooLargeError
from freshma_env.model import Model
from freshma_env.problem import MAX_STATES

# At 12 bytes each, the transitions allowed per state keep a search within about 2 GB at the default limit.
TRANSITIONS_PER_STATE = 16
_PATHS_AT_ONCE = 1 << 20
_NODE_OUT_OF_RANGE, _NO_ACTION = -1, -2


@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace:
    """A model's reachable states, numbered from the empty one, 0, in the model's flow order.

    A row is a state with one of its allowed actions. State s has the rows `first_row[s]:first_row[s + 1]`,
    and the product of `stages` is the (rows, states) matrix of transition probabilities.
    """

    model: Model
    keys: np.ndarray
    first_row: np.ndarray
    row_action: np.ndarray
    stages: tuple[sparse.csr_array, ...]
    tallies: np.ndarray
    """Shape (rows, tallies): the expected value of each of the model's tallies over one step."""
    build_seconds: float

    @property
    def num_states(self) -> int:
        return len(self.keys)

    @functools.cached_property
    def states(self) -> np.ndarray:
        """Shape (states, fields)."""
        return _unpack_all(self.keys, _field_shifts(self.model))

    @functools.cached_property
    def _lookup(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        order = np.argsort(self.keys)
        return 1 << _field_shifts(self.model)[:-1], self.keys[order], order

    def index_of(self, states: np.ndarray) -> np.ndarray:
        """The number of each of these states, shape (n, fields), or -1 where it is not reachable."""
        strides, sorted_keys, order = self._lookup
        keys = states @ strides
        places = np.minimum(sorted_keys.searchsorted(keys), len(order) - 1)
        return np.where(sorted_keys[places] == keys, order[places], -1)


def _field_shifts(model: Model) -> np.ndarray:
    """Where each field's bits start in a key, and where the last one's end."""
    return np.cumsum([0, *(int(largest).bit_length() for largest in model.fields().values())])


@njit(cache=True, nogil=True)
def _unpack_all(keys: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    states = np.empty((len(keys), len(shifts) - 1), np.int32)
    for node in range(len(keys)):
        for field in range(len(shifts) - 1):
            states[node, field] = (keys[node] >> shifts[field]) & (
                (1 << shifts[field + 1] - shifts[field]) - 1
            )
    return states


def _expand(
    p: Any,
    stage: int,
    num_actions: int,
    nodes: np.ndarray,
    shifts: np.ndarray,
    trace: Trace,
    state: np.ndarray,
    tally: np.ndarray,
    node_rows: np.ndarray,
    row_action: np.ndarray,
    row_end: np.ndarray,
    row_tallies: np.ndarray,
    path_keys: np.ndarray,
    path_odds: np.ndarray,
) -> tuple[int, int]:
    """List every path through one stage from each node, until a buffer is full. Returns nodes and rows done."""
    rows = paths = 0
    for node in range(len(nodes)):
        rows_before = rows
        for action in range(num_actions if stage == 0 else 1):
            if stage == 0 and not allowed(nodes[node], action, p):
                continue
            if rows == len(row_end):
                return node, rows_before
            for place in range(len(tally)):
                row_tallies[rows, place] = 0.0
            more = True
            while more:
                if paths == len(path_keys):
                    trace.depth[0] = trace.depth[1] = 0
                    return node, rows_before
                for field in range(len(state)):
                    state[field] = nodes[node, field]
                for place in range(len(tally)):
                    tally[place] = 0.0
                if stage == 0:
                    first_stage(state, action, p, trace, tally)
                else:
                    later_stages(stage, state, p, trace, tally)
                odds = path_probability(trace)
                key = spilled = 0
                for field in range(len(state)):
                    key |= state[field] << shifts[field]
                    spilled |= state[field] >> shifts[field + 1] - shifts[field]
                if spilled:
                    return _NODE_OUT_OF_RANGE, 0
                for place in range(len(tally)):
                    row_tallies[rows, place] += odds * tally[place]
                path_keys[paths], path_odds[paths] = key, odds
                paths += odds > 0.0
                more = next_path(trace)
            row_action[rows], row_end[rows] = action, paths
            rows += 1
        if rows == rows_before:
            return _NO_ACTION, 0
        node_rows[node] = rows - rows_before
    return len(nodes), rows


@njit(cache=True, nogil=True, inline="always")
def _slot_of(key: int, table: np.ndarray, keys: np.ndarray) -> int:
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    slot = np.int64((mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(32))
    slot &= len(table) - 1
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & (len(table) - 1)
    return slot  # type: ignore[return-value]


@njit(cache=True, nogil=True)
def _hash_table(keys: np.ndarray, size: int) -> np.ndarray:
    table = np.full(size, -1, np.int32)
    for node in range(len(keys)):
        table[_slot_of(keys[node], table, keys)] = node
    return table


@njit(cache=True, nogil=True)
def _number_paths(
    path_keys: np.ndarray, targets: np.ndarray, done: int, table: np.ndarray, keys: np.ndarray, count: int
) -> tuple[int, int]:
    """Give each path its target's number, adding new nodes until `keys` is full."""
    for path in range(done, len(path_keys)):
        slot = _slot_of(path_keys[path], table, keys)
        if table[slot] < 0:
            if count == len(keys):
                return path, count
            table[slot], keys[count] = count, path_keys[path]
            count += 1
        targets[path] = table[slot]
    return len(path_keys), count


@njit(cache=True, nogil=True)
def _merge_paths(
    row_end: np.ndarray, targets: np.ndarray, odds: np.ndarray, seen_at: np.ndarray
) -> np.ndarray:
    """Sum, in place, the paths of a row that share a target. Returns each row's new length."""
    lengths = np.empty(len(row_end), np.int32)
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
        lengths[row], start = kept - first, row_end[row]
    return lengths


@njit(cache=True, nogil=True)
def _runs_in_order(order: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The indices that rearrange consecutive runs of these lengths into this order."""
    ends = np.cumsum(lengths)
    indices = np.empty(ends[-1], np.int32)
    place = 0
    for run in order:
        for index in range(ends[run] - lengths[run], ends[run]):
            indices[place] = index
            place += 1
    return indices


@njit(cache=True, nogil=True)
def _in_order_of_use(targets: np.ndarray, count: int) -> np.ndarray:
    order, seen = np.empty(count, np.int32), np.zeros(count, np.bool_)
    found = 0
    for target in targets:
        if not seen[target]:
            seen[target], order[found] = True, target
            found += 1
    return order


class _Layer:
    """The nodes found so far in one layer, and the rows of those that have been expanded."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, np.int64)
        self.count = self.expanded = 0
        self.pieces: dict[str, list[np.ndarray]] = {}
        self._grow()

    def _grow(self) -> None:
        self.keys = np.concatenate([self.keys, np.empty(max(len(self.keys), 4096), np.int64)])
        self.table = _hash_table(self.keys[: self.count], 2 * len(self.keys))
        self.seen_at = np.zeros(len(self.keys), np.int32)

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


def _too_large(model: Model, reason: str, remedy: str = ", or raise max_states") -> ModelTooLargeError:
    return ModelTooLargeError(
        f"This {type(model).__name__} model is too large for exact work: it has {reason}. "
        f"{model.advice_on_size()}{remedy}. It can still be stepped, trained on and simulated."
    )


def _search(model: Model, max_states: int, most_transitions: int) -> list[_Layer]:
    expand, p, shifts = specialise(_expand, type(model)), model.record(), _field_shifts(model)
    num_actions = model.num_actions
    most_rows = max(_PATHS_AT_ONCE // 8, num_actions)
    scratch = (new_trace(), np.empty(len(shifts) - 1, np.int32), np.empty(len(model.tallies)))
    node_rows, row_action, row_end = np.empty((3, most_rows), np.int32)
    row_tallies = np.empty((most_rows, len(model.tallies)))
    path_keys, path_odds = np.empty(_PATHS_AT_ONCE, np.int64), np.empty(_PATHS_AT_ONCE)
    buffers = (node_rows, row_action, row_end, row_tallies, path_keys, path_odds)

    layers = [_Layer() for _ in model.stages]
    layers[0].number(np.zeros(1, np.int64))
    transitions = 0
    while any(layer.expanded < layer.count for layer in layers):
        for stage, layer in enumerate(layers):
            if layer.expanded == layer.count:
                continue
            nodes = _unpack_all(
                layer.keys[layer.expanded : min(layer.count, layer.expanded + (1 << 15))], shifts
            )
            try:
                done, rows = expand(p, stage, num_actions, nodes, shifts, *scratch, *buffers)
            except IndexError:
                if not is_built_in(type(model)):
                    raise
                done = rows = 0
            _check_expansion(model, done, scratch[1])
            following = layers[(stage + 1) % len(layers)]
            targets = following.number(path_keys[: row_end[rows - 1]])
            lengths = _merge_paths(row_end[:rows], targets, path_odds, following.seen_at)
            kept = int(lengths.sum())
            layer.keep(
                lengths=lengths, targets=targets[:kept], odds=path_odds[:kept], tallies=row_tallies[:rows]
            )
            if stage == 0:
                layer.keep(rows=node_rows[:done], actions=row_action[:rows])
            layer.expanded += done
            # A row's tallies and bookkeeping take as much room as a few transitions.
            transitions += kept + rows * len(model.tallies)
            if layers[0].count > max_states:
                raise _too_large(model, f"more than max_states={max_states:,} states")
            if transitions > most_transitions:
                raise _too_large(model, f"more than {most_transitions:,} transitions")
    return layers


def _check_expansion(model: Model, outcome: int, last_state: np.ndarray) -> None:
    if outcome == 0:
        raise _too_large(model, f"a state with over {_PATHS_AT_ONCE:,} outcomes", "")
    if outcome == _NO_ACTION:
        raise FreshmaError(f"{type(model).__name__}.allowed forbids every action in some state: allow one.")
    if outcome == _NODE_OUT_OF_RANGE:
        fields = zip(model.fields().items(), last_state, strict=True)
        wrong = ", ".join(f"{name}={value}" for (name, most), value in fields if not 0 <= value <= most)
        raise FreshmaError(f"A stage of {type(model).__name__} set {wrong}, outside the range in fields().")


def _assemble(model: Model, layers: list[_Layer], started: float) -> StateSpace:
    keys = layers[0].keys[: layers[0].count]
    ranks = model.flow_rank(_unpack_all(keys[1:], _field_shifts(model)))
    state_order = np.concatenate([[0], 1 + np.lexsort((keys[1:], ranks))]).astype(np.int32)
    rows_per_state = layers[0].take("rows")
    order = _runs_in_order(state_order, rows_per_state)
    row_action = layers[0].take("actions")[order]

    stages, stage_tallies = [], []
    for number, layer in enumerate(layers):
        lengths = layer.take("lengths")
        entries = _runs_in_order(order, lengths)
        targets, odds = layer.take("targets")[entries], layer.take("odds")[entries]
        row_starts = np.concatenate([[0], np.cumsum(lengths[order])]).astype(np.int32)
        stage_tallies.append(layer.take("tallies")[order])
        # Numbering the nodes between stages as they are used keeps a sweep's reads close together.
        order = state_order if layer is layers[-1] else _in_order_of_use(targets, layers[number + 1].count)
        renumbered = np.empty_like(order)
        renumbered[order] = np.arange(len(order), dtype=np.int32)
        shape = (len(row_starts) - 1, len(order))
        stages.append(sparse.csr_array((odds, renumbered[targets], row_starts), shape=shape))

    tallies = stage_tallies.pop()
    for stage in reversed(stages[:-1]):
        tallies = stage_tallies.pop() + stage @ tallies
    first_row = np.concatenate([[0], np.cumsum(rows_per_state[state_order])]).astype(np.int32)
    seconds = time.perf_counter() - started
    return StateSpace(model, keys[state_order], first_row, row_action, tuple(stages), tallies, seconds)


def explore(model: Model, max_states: int = MAX_STATES, most_transitions: int | None = None) -> StateSpace:
    """Enumerate `model`, or raise `ModelTooLargeError` before it outgrows `max_states`."""
    started = time.perf_counter()
    fewest = model.fewest_states()
    if fewest > max_states:
        shown = f"{fewest:,.0f}" if fewest < 1e12 else f"10^{int(math.log10(fewest))}"
        raise _too_large(model, f"at least {shown} states, and max_states={max_states:,}")
    if _field_shifts(model)[-1] > 63:
        raise _too_large(model, "a state of more than 63 bits", "")
    if most_transitions is None:
        most_transitions = min(
            TRANSITIONS_PER_STATE * max(max_states, MAX_STATES), 2**31 - 1 - _PATHS_AT_ONCE
        )
    return _assemble(model, _search(model, max_states, most_transitions), started)


@functools.lru_cache(maxsize=1)
def state_space(model: Model, max_states: int) -> StateSpace:
    """`explore`, remembering the last model: solving, evaluating and training mostly share one."""
    return explore(model, max_states)
