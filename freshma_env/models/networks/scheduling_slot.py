"""The compiled step of `Scheduling`. It draws from the nodes' tables, so it is the same for nodes of any class.

The state holds each node's fields in turn, then `turn`, and with several channels `step` and each `scheduled_i`.
"""

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS, Constants, compiled
from freshma_env.modeling.draws import Chance, pick

# The columns of `layout`, which has a row for each node and a last one for the ends. Equal nodes share their tables.
FIELD, FEATURE, TALLY = range(3)
"""Where the node's entries start in the state, the observation and the tallies."""
STATE, FIELD_TABLE, FEATURE_TABLE, TALLY_TABLE, BUCKET, BUCKET_SHIFT, HAS_MASK = range(3, 10)
"""Where its part of each table starts, how a key gives its bucket, and whether it ever cannot be served."""


def buckets_of(keys: np.ndarray, bits: int) -> tuple[np.ndarray, int]:
    """For `find`: where the sorted `keys` with each prefix start, and the shift that leaves a key's prefix."""
    shift = max(bits - len(keys).bit_length() - 2, 0)
    return (keys >> shift).searchsorted(np.arange((1 << bits - shift) + 1)).astype(np.uint32), shift


@compiled
def find(key: int, keys: np.ndarray, first: int, buckets: np.ndarray, bucket: int) -> int:
    """The place of `key` among the sorted keys from `first` on, by bisection within its bucket."""
    low, high = np.int64(buckets[np.uint32(bucket)]), np.int64(buckets[np.uint32(bucket + 1)])
    if low == high:
        return 0
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if keys[first + middle] <= key else (low, middle)
    return int(np.int64(np.uint32(low)))


@compiled
def _at(p: Constants, node: int, column: int) -> int:
    """The tables of places are unsigned, which spares the compiled code its tests for negative indices."""
    return int(np.int64(p.layout[np.uint32(node), column]))


@compiled
def state_number(state: np.ndarray, node: int, p: Constants) -> int:
    key = 0
    for field in range(_at(p, node, FIELD), _at(p, node + 1, FIELD)):
        key |= min(np.int64(np.uint32(state[field])), p.largest[field]) << p.field_shifts[field]
    return find(key, p.keys, _at(p, node, STATE), p.buckets, _at(p, node, BUCKET) + (key >> _at(p, node, BUCKET_SHIFT)))


@compiled
def _is_scheduled(state: np.ndarray, node: int, p: Constants) -> bool:
    return p.channels > 1 and state[p.turn_field + 2 + node] > 0


@compiled
def _add_tallies(node: int, number: int, served_weight: int, p: Constants, tally: np.ndarray) -> None:
    """Every step counts a slot of waiting. The step that picks the node adds the difference for the whole slot."""
    first, count = _at(p, node, TALLY), _at(p, node + 1, TALLY) - _at(p, node, TALLY)
    waiting = _at(p, node, TALLY_TABLE) + 2 * number * count
    for entry in range(count):
        amount = p.tally_table[waiting + entry]
        if served_weight:
            amount = (1 - served_weight) * amount + served_weight * p.tally_table[waiting + count + entry]
        tally[first + entry] += amount
        tally[p.mean_tallies[first + entry]] += amount * p.mean_weights[first + entry]


@compiled
def schedule(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    turn = p.turn_field
    ends_slot = p.channels == 1 or state[turn + 1] == p.channels - 1
    for node in range(p.num_nodes):
        number = state_number(state, node, p)
        _add_tallies(node, number, p.channels * (node == action), p, tally)
        if ends_slot:
            row = 2 * (_at(p, node, STATE) + number) + (node == action or _is_scheduled(state, node, p))
            start, end = np.int64(p.row_starts[row]), np.int64(p.row_starts[row + 1])
            target = np.int64(p.targets[start + pick(chance, p.probabilities[start:end])])
            first, count = _at(p, node, FIELD), _at(p, node + 1, FIELD) - _at(p, node, FIELD)
            for field in range(count):
                state[first + field] = p.field_table[_at(p, node, FIELD_TABLE) + target * count + field]
    if action < p.num_nodes:
        state[turn] = (action + 1) % p.num_nodes
    if ends_slot:
        for field in range(turn + 1, len(state)):
            state[field] = 0
    else:
        state[turn + 1] += 1
        if action < p.num_nodes:
            state[turn + 2 + action] = 1


@compiled
def can_schedule(state: np.ndarray, action: int, p: Constants) -> bool:
    if action == p.num_nodes:
        return True
    if _is_scheduled(state, action, p):
        return False
    return not _at(p, action, HAS_MASK) or p.can_serve[_at(p, action, STATE) + state_number(state, action, p)]


@compiled
def observe_nodes(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    flags = int(p.channels > 1)
    for node in range(p.num_nodes):
        first, count = _at(p, node, FEATURE), _at(p, node + 1, FEATURE) - _at(p, node, FEATURE) - flags
        source = _at(p, node, FEATURE_TABLE) + state_number(state, node, p) * count
        for feature in range(count):
            out[first + feature] = p.feature_table[source + feature]
        if flags:
            out[first + count] = _is_scheduled(state, node, p)
    shared = _at(p, p.num_nodes, FEATURE)
    out[shared] = state[p.turn_field] / max(p.num_nodes - 1, 1)
    if flags:
        out[shared + 1] = state[p.turn_field + 1] / (p.channels - 1)


@jit(**OPTIONS)
def state_numbers(p: Constants, states: np.ndarray, numbers: np.ndarray) -> None:
    """Write each node's place in the tables of states, or −1 if its fields are not those of any of its states."""
    for copy in range(len(states)):
        for node in range(p.num_nodes):
            number = state_number(states[copy], node, p)
            first, count = _at(p, node, FIELD), _at(p, node + 1, FIELD) - _at(p, node, FIELD)
            numbers[copy, node] = _at(p, node, STATE) + number
            for field in range(count):
                if states[copy, first + field] != p.field_table[_at(p, node, FIELD_TABLE) + number * count + field]:
                    numbers[copy, node] = -1


@jit(**OPTIONS)
def serve_highest(p: Constants, priorities: np.ndarray, states: np.ndarray, actions: np.ndarray) -> None:
    """The first node with the highest priority, among those that can be served. A priority of −∞ means never."""
    for copy in range(len(states)):
        best, actions[copy] = -np.inf, p.num_nodes
        for node in range(p.num_nodes):
            place = _at(p, node, STATE) + state_number(states[copy], node, p)
            if priorities[place] > best and p.can_serve[place] and not _is_scheduled(states[copy], node, p):
                best, actions[copy] = priorities[place], node


@jit(**OPTIONS)
def serve_in_turn(p: Constants, states: np.ndarray, actions: np.ndarray) -> None:
    for copy in range(len(states)):
        actions[copy] = p.num_nodes
        for skipped in range(p.num_nodes):
            node = (states[copy, p.turn_field] + skipped) % p.num_nodes
            if can_schedule(states[copy], node, p):
                actions[copy] = node
                break
