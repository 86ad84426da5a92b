"""A Bayes filter for each node of a `Scheduling`, which also finds the nearest of the node's listed beliefs.

The filter keeps the true belief. One that rounded it to the list in each slot could stay at one point for ever.
The points are the listed beliefs of all distinct nodes, one node after the other. A state has its corner's number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from freshma_env.compiling.specialising import compiled
from freshma_env.kernel.arms import Arm
from freshma_env.kernel.belief_arms import BeliefArm
from freshma_env.kernel.belief_listing import Groups, Rows, distance_to, groups_from, members_of, rows_of

# A listed successor that is this near, and within the list's resolution, spares the search for a nearer point.
_NEAR, _ROUNDING = 0.02, 1e-9


class Filters(NamedTuple):
    """A belief is an array over the states of its group, in the order of their numbers."""

    groups: Groups
    """Of the points. Each begins with its corners."""
    group_sizes: np.ndarray
    """The number of states."""
    group_at: np.ndarray
    """Shape (places, 2): the group that these features show, if the node cannot be served and if it can."""
    index_in_group: np.ndarray
    beliefs: Rows
    state_transitions: Rows
    point_transitions: Rows
    near: np.ndarray
    """For each point, the distance that counts as near."""
    can_serve: np.ndarray


def _joined(arms: Sequence[BeliefArm], matrices: Sequence[sparse.csr_array], rows_per_point: int) -> Rows:
    """The matrices of the nodes that hide state along one diagonal, with a row or two and a column for each point."""
    blocks = []
    for arm, matrix in zip(arms, matrices, strict=True):
        blocks.append(matrix.tocoo(copy=True) if arm.arm.hides_state else sparse.coo_array((1, 1)))
        blocks[-1].resize((rows_per_point * arm.num_states, arm.num_states))
    return rows_of(sparse.csr_array(sparse.block_diag(blocks, format="csr")))


def filters_of(arms: Sequence[BeliefArm], places: dict[Arm, np.ndarray]) -> Filters:
    """For distinct nodes. `places` are those of their states' features."""
    group_at = np.empty((max(own.max() for own in places.values()) + 1, 2), np.int64)
    point_groups, sizes, first_group = [], [], 0
    for listed in arms:
        arm, state_groups = listed.arm, first_group + listed.arm.observations.group_of
        # A mask that fits no state is ignored.
        group_at[places[arm]] = state_groups[:, None]
        group_at[places[arm], arm.can_serve.astype(int)] = state_groups
        point_groups.append(first_group + listed.group_of)
        sizes.append(np.bincount(arm.observations.group_of))
        first_group += arm.observations.num_groups
    groups = groups_from(np.concatenate(point_groups))
    index_in_group = np.argsort(groups.members) - groups.first[groups.group_of]
    beliefs = _joined(arms, [listed.beliefs for listed in arms], 1)
    return Filters(
        groups=groups,
        group_sizes=np.concatenate(sizes),
        group_at=group_at,
        index_in_group=index_in_group,
        beliefs=beliefs._replace(columns=index_in_group[beliefs.columns]),
        state_transitions=_joined(arms, [listed.arm.transitions() for listed in arms], 2),
        point_transitions=_joined(arms, [listed.transitions() for listed in arms], 2),
        near=np.concatenate([np.full(each.num_states, min(each.resolution, _NEAR) + _ROUNDING) for each in arms]),
        can_serve=np.concatenate([listed.can_serve for listed in arms]),
    )


@compiled
def _nearest_of_all(filters: Filters, group: int, belief: np.ndarray, nearest: int, least: float) -> int:
    found, shortest = nearest, least
    for point in members_of(filters.groups, group):
        distance = distance_to(filters.beliefs, point, belief, shortest, False)
        if distance < shortest:
            found, shortest = point, distance
    return found


@compiled
def start_belief(filters: Filters, start: int, group: int, belief: np.ndarray) -> int:
    """Write the belief that is sure of the state `start`, or a uniform one if that is not in `group`.

    Returns its point.
    """
    size, is_known = filters.group_sizes[group], start >= 0 and filters.groups.group_of[start] == group
    if size == 1:
        return int(filters.groups.members[filters.groups.first[group]])
    for index in range(size):
        belief[index] = index == filters.index_in_group[start] if is_known else 1 / size
    return start if is_known else _nearest_of_all(filters, group, belief, -1, np.inf)


@compiled
def next_belief(filters: Filters, point: int, action: int, group: int, before: np.ndarray, after: np.ndarray) -> int:
    """Bayes's rule, from the belief `before` near `point`, when the node is then seen in `group`. Returns its point."""
    size, group_of, rows = filters.group_sizes[group], filters.groups.group_of, filters.state_transitions
    if size == 1:
        return start_belief(filters, -1, group, after)
    for index in range(size):
        after[index] = 0.0
    states, old_size, total = members_of(filters.groups, group_of[point]), filters.group_sizes[group_of[point]], 0.0
    for index in range(old_size):
        mass, row = before[index] if old_size > 1 else 1.0, 2 * states[index] + action
        for entry in range(rows.starts[row], rows.starts[row + 1] if mass > 0 else 0):
            if group_of[rows.columns[entry]] == group:
                after[filters.index_in_group[rows.columns[entry]]] += mass * rows.entries[entry]
                total += mass * rows.entries[entry]
    if total == 0:
        # The model cannot explain this observation, as when the caller took another action.
        return start_belief(filters, -1, group, after)
    for index in range(size):
        after[index] /= total

    rows, nearest, least = filters.point_transitions, -1, np.inf
    for successor in rows.columns[rows.starts[2 * point + action] : rows.starts[2 * point + action + 1]]:
        if group_of[successor] == group:
            distance = distance_to(filters.beliefs, successor, after, least, False)
            nearest, least = (successor, distance) if distance < least else (nearest, least)
    return nearest if least <= filters.near[point] else _nearest_of_all(filters, group, after, nearest, least)
