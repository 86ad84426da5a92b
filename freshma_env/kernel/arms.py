"""A two-action model as an MDP: one arm of a restless bandit."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from freshma_env.compiling.caching import jit
from freshma_env.errors import FreshmaError, ModelTooLargeError
from freshma_env.kernel.exploring import explore
from freshma_env.kernel.mdp import MDP
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.checks.checking import check_class
from freshma_env.modeling.model import Model
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observability import Observations
from freshma_env.stepping.starts import shown_state

WAIT, SERVE = range(2)
MOST_STATES, _MOST_TRANSITIONS = 200_000, 10_000_000
# All arms together stay within about 2 GB.
_MOST_ENTRIES_IN_ALL = 50_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class TwoActionMDP(MDP):
    """Row 2·s + a is the state s with the action a. Where the node cannot be served, both rows are those of waiting."""

    can_serve: np.ndarray

    @property
    def served(self) -> np.ndarray:
        """Shape (rows,): 1 where the row takes a channel, and else 0."""
        return np.outer(self.can_serve, (0.0, 1.0)).ravel()


def two_rows_each(num_states: int) -> tuple[np.ndarray, np.ndarray]:
    """The `first_row` and `row_action` of a `TwoActionMDP`."""
    return 2 * np.arange(num_states + 1, dtype=np.int32), np.arange(2 * num_states, dtype=np.int32) % 2


@dataclasses.dataclass(frozen=True, eq=False)
class Arm(TwoActionMDP):
    """A node's states, in the order of their keys, so that the empty one is 0. It has one stage."""

    model: Model
    keys: np.ndarray
    states: np.ndarray
    features: np.ndarray

    @functools.cached_property
    def reachable(self) -> np.ndarray:
        """The states that the empty one leads to. Only a model from arrays has others."""
        from scipy.sparse.csgraph import breadth_first_order

        rows = self.transitions()
        either_action = sparse.csr_array((rows.data, rows.indices, rows.indptr[::2].copy()), (self.num_states,) * 2)
        return np.sort(breadth_first_order(either_action, 0, return_predecessors=False))

    @functools.cached_property
    def feature_groups(self) -> Observations:
        """The states that show the same features."""
        return Observations(self.features)

    @functools.cached_property
    def observations(self) -> Observations:
        """The states that look alike to a scheduler, which also sees whether the node can be served."""
        return Observations(self.features, self.can_serve[:, None]) if self.hides_state else self.feature_groups

    @property
    def hides_state(self) -> bool:
        return self.feature_groups.hides_state

    def fully_observed(self) -> "Arm":
        """The same arm for a scheduler that sees its whole state."""
        return dataclasses.replace(self, features=self.states)


def _arm_from(space: StateSpace) -> Arm:
    model, order = space.model, np.argsort(space.keys)
    states = space.states[order]
    features, masks = look_at(model, states)
    if not masks[:, WAIT].all():
        raise FreshmaError(
            f"{type(model).__name__} forbids action 0 in the state {shown_state(model, states[~masks[:, WAIT]][0])}. "
            "A node must be able to wait in every state, since the channels may be taken. Allow it, perhaps at a cost."
        )
    rows = np.column_stack([space.first_row[order], space.first_row[order + 1] - 1]).ravel()
    kernel = space.transitions()[rows]
    renumbered = np.argsort(order).astype(np.int32)[kernel.indices]
    transitions = sparse.csr_array((kernel.data, renumbered, kernel.indptr), kernel.shape)
    # One order of the outcomes, however the search went, so that a seed always gives the same run.
    transitions.sort_indices()
    # Adding 0 makes −0 the same bytes as 0.
    features = features + np.float32(0)
    arrays = (*two_rows_each(len(states)), (transitions,), space.tallies[rows], masks[:, SERVE])
    return Arm(*arrays, model, space.keys[order], states, features)


def check_node(node: object, label: str) -> None:
    if not isinstance(node, Model):
        found = f"the class {node.__name__}" if isinstance(node, type) else f"a {type(node).__name__}"
        raise FreshmaError(f"{label} is {found}. It must be a model, such as freshma.ARQ().")
    check_class(type(node))
    if node.num_actions != 2:
        raise FreshmaError(
            f"{label}, a {type(node).__name__}, has {node.num_actions} actions. A node needs exactly two actions: "
            "0 to wait, and 1 to be served."
        )


def arm_covering(node: Model, keys: np.ndarray) -> Arm:
    """The arm with the states of these keys, and all that they lead to."""
    return _arm_from(explore(node, MOST_STATES, _MOST_TRANSITIONS, keys))


def arm_of(node: Model) -> Arm:
    try:
        return _arm_from(explore(node, MOST_STATES, _MOST_TRANSITIONS))
    except ModelTooLargeError:
        raise ModelTooLargeError(
            f"This {type(node).__name__} is too large for a node, whose states are all listed: the limits are "
            f"{MOST_STATES:,} states and {_MOST_TRANSITIONS:,} transitions. {node.advice_on_size()}."
        ) from None


def arms_of(nodes: Iterable[Model]) -> list[Arm]:
    arms, entries = [], 0
    for node in nodes:
        arm = arm_of(node)
        arms.append(arm)
        entries += arm.transitions().nnz + arm.tallies.size + arm.states.size
        if entries > _MOST_ENTRIES_IN_ALL:
            raise ModelTooLargeError(
                f"The nodes are too large together: the tables of the first {len(arms):,} different ones have over "
                f"{_MOST_ENTRIES_IN_ALL:,} entries. {node.advice_on_size()}, or make more of the nodes equal."
            )
    return arms


@jit()
def _slots_of_service(starts: np.ndarray, targets: np.ndarray, slots: int) -> np.ndarray:
    """For each state, how it is reached at the time `slots`.

    The entry is `slots` if waiting does it, an earlier slot if one service in that slot does it, and else −1.
    """
    needed = np.full(len(starts) // 2, -1)
    needed[0] = slots
    for slot in range(slots):
        before, needed = needed, np.full(len(needed), -1)
        for state in np.flatnonzero(before >= 0):
            for action in range(2 if before[state] == slots else 1):
                for target in targets[starts[2 * state + action] : starts[2 * state + action + 1]]:
                    needed[target] = max(needed[target], slot if action == SERVE else before[state])
    return needed


def states_by_service(arms: list[Arm]) -> Iterator[tuple[int, np.ndarray]]:
    """For each arm, how many states it can be in at one late moment, if it is served at most once before.

    First come those that waiting leads to. Then come those that need a service, counted by its slot, the most first.
    """
    slots = min(2 * max(arm.num_states for arm in arms), 10**8 // max(arm.transitions().nnz for arm in arms))
    for arm in arms:
        needed = _slots_of_service(arm.transitions().indptr, arm.transitions().indices, slots)
        by_slot = np.bincount(needed[(needed >= 0) & (needed < slots)])
        yield int((needed == slots).sum()), np.sort(by_slot[by_slot > 0])[::-1]


def fewest_joint_states(arms: list[Arm], channels: int) -> float:
    """A lower bound on the combinations of the arms' states that can be reached.

    It counts those at one moment, after schedules that serve each arm at most once. Each arm in turn may use any slot
    that the arms before it have not filled.
    """
    count = 1.0
    for earlier, (by_waiting, by_slot) in enumerate(states_by_service(arms)):
        count *= by_waiting + int(by_slot[earlier // channels :].sum())
        if count > 1e12:
            break
    return count
