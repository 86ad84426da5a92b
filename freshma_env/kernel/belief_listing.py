"""Bayes's rule for one node, and a breadth-first search over the beliefs that it can reach.

A belief is a distribution over one group of states that look alike. A list of beliefs is a sparse matrix with a row
for each, whose first rows are the corners: the beliefs that are sure of one state, numbered as the states. The belief
at hand is a dense array over all states, which is 0 outside its group.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import compiled

# Two ways to the same belief round differently.
_ROUNDING = 1e-12
# A listed belief can stand in only for beliefs that cover its support, so its least likely states are dropped.
_LARGEST_TAIL = 1e-3
_MOST_DRIFT_STEPS = 2000


class Rows(NamedTuple):
    """A sparse matrix as compiled code takes it."""

    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


def rows_of(matrix: sparse.csr_array) -> Rows:
    return Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


class Groups(NamedTuple):
    """Group g has the members `members[first[g]:first[g + 1]]`, in rising order."""

    group_of: np.ndarray
    first: np.ndarray
    members: np.ndarray


def groups_from(group_of: np.ndarray) -> Groups:
    first = np.append(0, np.cumsum(np.bincount(group_of)))
    return Groups(group_of.astype(np.int64), first, np.argsort(group_of, kind="stable"))


# Compiled code without reference counts cannot return a slice, but it can inline one.
@jit(inline="always")
def members_of(groups: Groups, group: int) -> np.ndarray:
    return groups.members[groups.first[group] : groups.first[group + 1]]


@compiled
def normalise(belief: np.ndarray, members: np.ndarray) -> float:
    """Returns the sum that it had."""
    total = 0.0
    for state in members:
        total += belief[state]
    if total > 0:
        for state in members:
            belief[state] /= total
    return total


@compiled
def distance_to(beliefs: Rows, point: int, belief: np.ndarray, enough: float, needs_support: bool) -> float:
    """The total variation distance, or any number over `enough`. It may be infinite where `belief` lacks a state."""
    distance = 0.0
    for entry in range(beliefs.starts[point], beliefs.starts[point + 1]):
        own = belief[beliefs.columns[entry]]
        distance += np.inf if needs_support and own == 0 else max(beliefs.entries[entry] - own, 0.0)
        if distance > enough:
            break
    return distance


@compiled
def _is_equal(beliefs: Rows, point: int, belief: np.ndarray, support: int) -> bool:
    if beliefs.starts[point + 1] - beliefs.starts[point] != support:
        return False
    for entry in range(beliefs.starts[point], beliefs.starts[point + 1]):
        if abs(beliefs.entries[entry] - belief[beliefs.columns[entry]]) > _ROUNDING * beliefs.entries[entry]:
            return False
    return True


@compiled
def _drop_tail(belief: np.ndarray, members: np.ndarray, tail: float) -> int:
    """Drop the states that are less than `tail` times as likely as the likeliest. Returns how many are left."""
    largest, support = 0.0, 0
    for state in members:
        largest = max(largest, belief[state])
    for state in members:
        if belief[state] > tail * largest:
            support += 1
        else:
            belief[state] = 0.0
    normalise(belief, members)
    return support


class _Search(NamedTuple):
    """`counts` has the number of beliefs and the length of the queue. Each group's beliefs form a linked list."""

    beliefs: Rows
    counts: np.ndarray
    queue: np.ndarray
    latest_of_group: np.ndarray
    earlier_in_group: np.ndarray


_POINTS, _QUEUED = range(2)
_NOT_LISTED, _NEW, _NO_ROOM = -2, -1, -3


@compiled
def _enqueue(search: _Search, point: int, group: int) -> None:
    if search.earlier_in_group[point] == _NOT_LISTED:
        search.earlier_in_group[point], search.latest_of_group[group] = search.latest_of_group[group], point
        search.queue[search.counts[_QUEUED]] = point
        search.counts[_QUEUED] += 1


@compiled
def _visit(search: _Search, belief: np.ndarray, group: int, members: np.ndarray, resolution: float) -> int:
    """Returns a listed belief that stands in for this one. Without one, it is listed, if there is room."""
    beliefs, point = search.beliefs, search.latest_of_group[group]
    support = _drop_tail(belief, members, min(resolution, _LARGEST_TAIL))
    while point >= 0:
        if resolution == 0 and _is_equal(beliefs, point, belief, support):
            return int(point)
        if resolution > 0 and distance_to(beliefs, point, belief, resolution, True) <= resolution:
            return int(point)
        point = search.earlier_in_group[point]

    point = search.counts[_POINTS]
    end = beliefs.starts[point]
    if support > 1 and (point == len(search.queue) or end + support > len(beliefs.entries)):
        return _NO_ROOM
    for state in members:
        if belief[state] > 0:
            if support == 1:
                _enqueue(search, state, group)
                return _NEW
            beliefs.columns[end], beliefs.entries[end] = state, belief[state]
            end += 1
    beliefs.starts[point + 1] = end
    search.counts[_POINTS] += 1
    _enqueue(search, point, group)
    return _NEW


@compiled
def _spread(transitions: Rows, row: int, mass: float, joint: np.ndarray, groups: Groups, found: np.ndarray) -> None:
    """Add a row to `joint`. `found` is a linked list of the groups that it reaches, which starts at its last entry."""
    for entry in range(transitions.starts[row], transitions.starts[row + 1]):
        state, share = transitions.columns[entry], mass * transitions.entries[entry]
        joint[state] += share
        if share > 0 and found[groups.group_of[state]] == _NOT_LISTED:
            found[groups.group_of[state]], found[-1] = found[-1], groups.group_of[state]


@jit(error_model="numpy")
def _search(transitions: Rows, groups: Groups, starts: np.ndarray, resolution: float, search: _Search) -> bool:
    """False if there was no room for all. Of beliefs within `resolution` of each other, only the first is listed."""
    beliefs, count = search.beliefs, len(groups.group_of)
    joint, before, found = np.zeros(count), np.zeros(count), np.full(len(groups.first), _NOT_LISTED)
    found[-1], done = -1, 0
    for state in starts:
        _enqueue(search, state, groups.group_of[state])
    while done < 2 * search.counts[_QUEUED]:
        point, action, done = search.queue[done // 2], done % 2, done + 1
        own_group = groups.group_of[beliefs.columns[beliefs.starts[point]]]
        own_members = members_of(groups, own_group)
        for state in own_members:
            before[state] = 0.0
        for entry in range(beliefs.starts[point], beliefs.starts[point + 1]):
            before[beliefs.columns[entry]] = beliefs.entries[entry]
        # A belief may drift by less than the resolution in a step. It is followed until it has left this point.
        for _ in range(_MOST_DRIFT_STEPS):
            for state in own_members:
                if before[state] > 0:
                    _spread(transitions, 2 * state + action, float(before[state]), joint, groups, found)
            drift = 0.0
            while found[-1] >= 0:
                group, members, moved = found[-1], members_of(groups, found[-1]), 0.0
                found[-1], found[group] = found[group], _NOT_LISTED
                normalise(joint, members)
                if group == own_group:
                    for state in members:
                        moved += float(abs(joint[state] - before[state]))
                        before[state] = joint[state]
                stand_in = _visit(search, joint, group, members, resolution)
                if stand_in == _NO_ROOM:
                    return False
                drift = moved if stand_in == point else drift
                for state in members:
                    joint[state] = 0.0
            if resolution == 0 or drift * _MOST_DRIFT_STEPS < resolution:
                break
    return True


class Listing(NamedTuple):
    beliefs: sparse.csr_array
    reached: np.ndarray
    """The numbers of the beliefs that the search met, which leaves out some corners."""
    complete: bool


def list_beliefs(
    transitions: Rows, groups: Groups, starts: np.ndarray, resolution: float, most: int, most_entries: int
) -> Listing:
    """The corners, and at most `most` other beliefs that the states `starts` lead to."""
    count = len(groups.group_of)
    points, entries = count + most, count + most_entries
    beliefs = Rows(np.arange(points + 1), np.arange(entries), np.ones(entries))
    lists = np.full(len(groups.first), -1), np.full(points, _NOT_LISTED)
    search = _Search(beliefs, np.array([count, 0]), np.empty(points, np.int64), *lists)
    complete = _search(transitions, groups, starts, resolution, search)
    points, end = search.counts[_POINTS], beliefs.starts[search.counts[_POINTS]]
    indices = beliefs.columns[:end].astype(np.int32), beliefs.starts[: points + 1].astype(np.int32)
    matrix = sparse.csr_array((beliefs.entries[:end].copy(), *indices), shape=(points, count))
    return Listing(matrix, np.sort(search.queue[: search.counts[_QUEUED]]), complete)


@jit(error_model="numpy")
def equal_points(targets: Rows, beliefs: Rows, group_of: np.ndarray, points: Groups) -> np.ndarray:
    """For each target, the listed belief that equals it up to rounding, or −1."""
    found, belief = np.full(len(targets.starts) - 1, -1), np.zeros(len(group_of))
    for target in range(len(found)):
        first, end = targets.starts[target], targets.starts[target + 1]
        if end - first == 1:
            found[target] = targets.columns[first]
            continue
        for entry in range(first, end):
            belief[targets.columns[entry]] = targets.entries[entry]
        candidates = members_of(points, group_of[targets.columns[first]])
        for point in candidates[np.searchsorted(candidates, len(group_of)) :]:
            if _is_equal(beliefs, point, belief, end - first):
                found[target] = point
                break
        for entry in range(first, end):
            belief[targets.columns[entry]] = 0.0
    return found
