"""A node with hidden state as an MDP over the scheduler's beliefs.

Often each service reveals the node, so that it can reach only a few beliefs. They are then all listed, and the MDP is
exact. Otherwise the list keeps beliefs that lie some distance apart, and a next belief that is not on it is written as
a mixture of listed ones. That is the same as telling the scheduler which of them the state was drawn from. It is free
to ignore this, so at any costs the MDP's optimum is a lower bound for the node, however short the list is.
"""

import collections
import dataclasses
import functools
import math

import numpy as np
from scipy import sparse

from freshma_env.kernel.arms import SERVE, WAIT, Arm, TwoActionMDP, two_rows_each
from freshma_env.kernel.belief_listing import Listing, equal_points, groups_from, list_beliefs, rows_of
from freshma_env.kernel.interpolation import gini_impurity, interpolation_weights

# The work for Whittle's indices grows as the square of a node's beliefs, so that is what the different nodes share.
_MOST_BELIEFS, _MOST_SQUARED_BELIEFS = 6000, 1e8
_FEWEST_PER_GROUP, _ENTRIES_PER_BELIEF = 4, 50
# Interpolation takes about the product of a node's states and its beliefs' entries.
_MOST_INTERPOLATION_WORK = 4e9
_RESOLUTIONS = 0.5 ** np.arange(1, 9)
_INTERPOLATION_TOLERANCE = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class BeliefArm(TwoActionMDP):
    """Its first states are the beliefs that are sure of one of the arm's states, with that state's number.

    Attributes:
        arm: The node with its whole state.
        beliefs: Shape (states, the arm's states).
        reached: The beliefs that the search met from the start.
        resolution: How far apart the listed beliefs lie, in total variation. It is 0 if the MDP is exact.
    """

    arm: Arm
    beliefs: sparse.csr_array
    reached: np.ndarray
    resolution: float

    @property
    def likeliest_states(self) -> np.ndarray:
        return np.ravel(self.beliefs.argmax(axis=1))

    @property
    def group_of(self) -> np.ndarray:
        """Each belief's group in `arm.observations`."""
        return self.arm.observations.group_of[_first_states(self.beliefs)]

    def expected_amounts(self, amounts: np.ndarray) -> np.ndarray:
        """From amounts for each of the arm's rows, their means for each of these rows."""
        return _over_rows(self.beliefs) @ amounts if self.num_states > self.arm.num_states else amounts


def _first_states(beliefs: sparse.csr_array) -> np.ndarray:
    return beliefs.indices[beliefs.indptr[:-1]]


def _over_rows(beliefs: sparse.csr_array) -> sparse.csr_array:
    """Each belief with each action, as a distribution over the arm's rows."""
    return sparse.csr_array(sparse.kron(beliefs, sparse.eye_array(len((WAIT, SERVE))), format="csr"))


def _posteriors(arm: Arm, beliefs: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Bayes's rule: the probability of each posterior after each row, and the posteriors."""
    joint, observations = (_over_rows(beliefs) @ arm.transitions()).tocoo(), arm.observations
    joint.eliminate_zeros()
    signals = joint.row.astype(np.int64) * observations.num_groups + observations.group_of[joint.col]
    signals, numbers = np.unique(signals, return_inverse=True)
    probabilities, count = np.bincount(numbers, joint.data), len(signals)
    places = signals // observations.num_groups, np.arange(count)
    return (
        sparse.csr_array((probabilities, places), shape=(joint.shape[0], count)),
        sparse.csr_array((joint.data / probabilities[numbers], (numbers, joint.col)), shape=(count, arm.num_states)),
    )


def _as_mixtures(arm: Arm, targets: sparse.csr_array, beliefs: sparse.csr_array) -> sparse.csr_array:
    """Shape (targets, beliefs): mixtures that reveal as little as they can. The corners take up the rest."""
    tolerances = np.full(targets.shape[0], _INTERPOLATION_TOLERANCE)
    weights = interpolation_weights(targets, beliefs, arm.observations.group_of, gini_impurity(beliefs), tolerances)
    to_corners = (targets - weights @ beliefs).maximum(0)
    to_corners.resize(weights.shape)
    return weights + to_corners


def _transitions(arm: Arm, beliefs: sparse.csr_array) -> sparse.csr_array:
    group_of, (outcomes, posteriors) = arm.observations.group_of, _posteriors(arm, beliefs)
    points = groups_from(group_of[_first_states(beliefs)])
    equal = equal_points(rows_of(posteriors), rows_of(beliefs), group_of.astype(np.int64), points)
    listed, others = np.flatnonzero(equal >= 0), np.flatnonzero(equal < 0)
    links = sparse.csr_array((np.ones(len(listed)), (listed, equal[listed])), shape=(len(equal), beliefs.shape[0]))
    transitions = outcomes @ links
    if len(others):
        transitions += outcomes[:, others] @ _as_mixtures(arm, posteriors[others], beliefs)
    transitions.sort_indices()
    indices = transitions.indices.astype(np.int32), transitions.indptr.astype(np.int32)
    return sparse.csr_array((transitions.data, *indices), shape=transitions.shape)


def _finest_listing(arm: Arm, starts: np.ndarray, most: int) -> tuple[Listing, float]:
    most = max(most, _FEWEST_PER_GROUP * arm.observations.num_groups)
    most_entries = int(min(_ENTRIES_PER_BELIEF * most, _MOST_INTERPOLATION_WORK / arm.num_states))
    dynamics = rows_of(arm.transitions()), groups_from(arm.observations.group_of), starts
    finest = list_beliefs(*dynamics, 0.0, most, most_entries)
    if finest.complete:
        return finest, 0.0
    reached_resolution = 1.0
    for resolution in _RESOLUTIONS:
        if not (finer := list_beliefs(*dynamics, resolution, most, most_entries)).complete:
            break
        finest, reached_resolution = finer, float(resolution)
    return finest, reached_resolution


def belief_arm_of(arm: Arm, starts: tuple[int, ...] = (0,), most: int = _MOST_BELIEFS) -> BeliefArm:
    """With about `most` beliefs at most, beside the corners. Where nothing is hidden, it is the arm's own MDP."""
    if not arm.observations.hides_state:
        corners, arrays = sparse.eye_array(arm.num_states, format="csr"), (arm.first_row, arm.row_action, arm.stages)
        return BeliefArm(*arrays, arm.tallies, arm.can_serve, arm, corners, np.arange(arm.num_states), 0.0)
    listing, resolution = _finest_listing(arm, np.array(starts, np.int64), most)
    beliefs = listing.beliefs
    tallies, can_serve = _over_rows(beliefs) @ arm.tallies, arm.can_serve[_first_states(beliefs)]
    tables = (*two_rows_each(beliefs.shape[0]), (_transitions(arm, beliefs),), tallies, can_serve)
    return BeliefArm(*tables, arm, beliefs, listing.reached, resolution)


@functools.lru_cache(maxsize=2)
def belief_arms_of(arms: tuple[Arm, ...], starts: tuple[int, ...]) -> list[BeliefArm]:
    """For nodes that start in these states. Those that share an arm share the result."""
    starts_of = collections.defaultdict[Arm, set[int]](set)
    for arm, start in zip(arms, starts, strict=True):
        starts_of[arm].add(start)
    hidden = sum(arm.observations.hides_state for arm in starts_of)
    most = min(int(math.sqrt(_MOST_SQUARED_BELIEFS / max(hidden, 1))), _MOST_BELIEFS)
    found = {arm: belief_arm_of(arm, tuple(sorted(own)), most) for arm, own in starts_of.items()}
    return [found[arm] for arm in arms]
