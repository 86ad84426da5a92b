"""A node on a shared channel, as tables: what it does when it waits, when it is decoded, and when it collides."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.compiling.specialising import is_built_in
from freshma_env.errors import FreshmaError, unknown
from freshma_env.kernel.arms import SERVE, WAIT, Arm, arm_covering
from freshma_env.kernel.mdp import COST, MDP
from freshma_env.kernel.state_space import field_shifts
from freshma_env.modeling.model import Model

WAITED, DECODED, COLLIDED = OUTCOMES = range(3)
_BUILT_IN_COLLIDED = {
    "ARQ": {"delivery_probability": 0.0},
    "MarkovSource": {"delivery_probability": 0.0},
    "Harvesting": {"delivery_probability": 0.0},
    "Fading": {"good_delivery": 0.0, "bad_delivery": 0.0},
}
_ROUNDING = 1e-12
_EXAMPLE = 'collided={"delivery": 0}'


@dataclasses.dataclass(frozen=True, eq=False)
class Sender(MDP):
    """Row 3·s + o is the state s with the outcome o. Where the node cannot send, all three are those of waiting."""

    arm: Arm
    """The ordinary steps, on all the states that collisions lead to as well."""

    @functools.cached_property
    def moves(self) -> list[sparse.csr_array]:
        """For each outcome, the (states, states) matrix of transitions."""
        return [self.transitions()[outcome :: len(OUTCOMES)] for outcome in OUTCOMES]

    @property
    def amounts(self) -> np.ndarray:
        """The tallies, with the shape (states, outcomes, tallies)."""
        return self.tallies.reshape(self.num_states, len(OUTCOMES), -1)

    def numbers_of(self, states: np.ndarray) -> np.ndarray:
        """The number of each of these states, shape (n, fields), or -1 where the node never reaches it."""
        keys = states.astype(np.int64) @ (1 << field_shifts(self.arm.model)[:-1])
        places = np.minimum(self.arm.keys.searchsorted(keys), self.num_states - 1)
        return np.where(self.arm.keys[places] == keys, places, -1)


def _parameter_names(node: Model) -> list[str]:
    return [field.name for field in dataclasses.fields(node) if field.init]


def _with_values(node: Model, values: Mapping[str, Any]) -> Model:
    """A probability may be set to 0 or 1, also where its declared range only comes arbitrarily close to that."""
    try:
        return dataclasses.replace(node, **values)
    except FreshmaError:
        limits = {name: float(value) for name, value in values.items() if type(value) in (int, float)}
        limits = {name: value for name, value in limits.items() if isinstance(getattr(node, name), float)}
        inside = {name: math.nextafter(value, 0.5) for name, value in limits.items() if value in (0, 1)}
        changed = dataclasses.replace(node, **{**values, **inside})
    vars(changed).update(limits)
    return changed


def collided_node(node: Model, collided: Mapping[str, Any], label: str) -> Model:
    """The node with those of the values in `collided` that it has a parameter for."""
    parents = (parent.__name__ for parent in type(node).__mro__[:-1] if is_built_in(parent))
    built_in = next((_BUILT_IN_COLLIDED[name] for name in parents if name in _BUILT_IN_COLLIDED), {})
    names = _parameter_names(node)
    values = {**built_in, **{name: value for name, value in collided.items() if name in names}}
    if not values:
        raise FreshmaError(
            f"{label}, a {type(node).__name__}, needs `collided`: the values of its parameters under which a "
            f"transmission is never delivered, such as {_EXAMPLE}. Its parameters are: {', '.join(names) or 'none'}. "
            "If no parameter does that, give as `collided` a list with a model for each node."
        )
    try:
        return _with_values(node, values)
    except FreshmaError as error:
        raise FreshmaError(f"collided does not fit {label}: {error}") from None


def check_every_name_fits(collided: Mapping[str, Any], nodes: Sequence[Model]) -> None:
    one_of_each_class = {type(node): node for node in nodes}.values()
    names = dict.fromkeys(name for node in one_of_each_class for name in _parameter_names(node))
    for name in collided:
        if name not in names:
            raise FreshmaError(f"collided fits no node. {unknown('parameter', name, names)}")


def _shows_deliveries(sender: Sender, values: np.ndarray, judged: np.ndarray) -> bool:
    """Whether this field has values that a decoded packet leads to, and that collisions do not lead to.

    The measure for both is waiting. An age of information has such a value, 1, unless collisions deliver too.
    """
    count = sender.num_states
    numbers = np.unique(values, return_inverse=True)[1]
    marginal = sparse.csr_array((np.ones(count), numbers, np.arange(count + 1)))
    waited, decoded, collided = (moves @ marginal for moves in sender.moves)
    by_delivery = (decoded - waited.maximum(collided) > _ROUNDING).indices
    by_collision = (collided - waited > _ROUNDING)[judged].indices
    return bool(len(by_delivery)) and not np.isin(by_delivery, by_collision).any()


def _does_better_than_decoding(sender: Sender) -> bool:
    """Whether the next slot's cost is lower after a collision, as it is if that delivers more often."""
    costs = sender.amounts[:, WAITED, COST]
    saving, rounding = (sender.moves[DECODED] - sender.moves[COLLIDED]) @ costs, _ROUNDING * np.abs(costs).max()
    return bool(saving.min() >= -rounding and saving.max() > rounding)


def _still_delivers(sender: Sender, changes: Mapping[str, Any]) -> bool:
    """No model says what a delivery is, so this goes by the differences between the three outcomes.

    `changes` are the parameter values in which the collided node differs.
    """
    if any(np.any(value) for value in changes.values()) and _does_better_than_decoding(sender):
        return True
    extra = sender.amounts[:, COLLIDED] - sender.amounts[:, DECODED]
    # A packet that is dropped leaves a queue just as a delivered one does. Only the cost or a tally shows the loss.
    is_certain = all(np.isin(value, (0, 1)).all() for value in changes.values())
    counts_a_loss = is_certain & ((extra[:, COST] > 0) | (extra[:, COST + 1 :] != 0).any(axis=1))
    if abs(sender.moves[DECODED] - sender.moves[COLLIDED]).max() <= _ROUNDING:
        return not counts_a_loss.any()
    return not any(_shows_deliveries(sender, column, np.flatnonzero(~counts_a_loss)) for column in sender.arm.states.T)


def _never_delivers(sender: Sender, collided: Model) -> bool:
    if is_built_in(type(collided)) and (values := _BUILT_IN_COLLIDED.get(type(collided).__name__)):
        return values.items() <= collided.parameters().items()
    own = sender.arm.model.parameters()
    changes = {name: value for name, value in collided.parameters().items() if value != own.get(name)}
    return not (sender.arm.can_serve.any() and _still_delivers(sender, changes))


def _check_alike(node: Model, collided: Model, label: str) -> None:
    if (node.fields(), node.tallies, node.num_actions) != (collided.fields(), collided.tallies, collided.num_actions):
        raise FreshmaError(
            f"collided changes the fields, the tallies or the actions of {label}. It may only stop the deliveries."
        )


def sender_of(arm: Arm, collided: Model, label: str) -> Sender:
    """`collided` is the arm's model as it is when its packet is not decoded."""
    _check_alike(arm.model, collided, label)
    lost = arm_covering(collided, arm.keys)
    while lost.num_states > arm.num_states:
        arm = arm_covering(arm.model, lost.keys)
        lost = arm_covering(collided, arm.keys)
    if not np.array_equal(arm.can_serve, lost.can_serve):
        raise FreshmaError(f"collided changes when {label} may send. It may only stop the deliveries.")
    count, states = arm.num_states, np.arange(arm.num_states)
    collided_rows = np.where(arm.can_serve, 2 * (count + states) + SERVE, 2 * states + WAIT)
    rows = np.column_stack([2 * states + WAIT, 2 * states + SERVE, collided_rows]).ravel()
    sender = Sender(
        len(OUTCOMES) * np.arange(count + 1, dtype=np.int32),
        np.tile(np.array(OUTCOMES, np.int32), count),
        (sparse.vstack([arm.transitions(), lost.transitions()], format="csr")[rows],),
        np.concatenate([arm.tallies, lost.tallies])[rows],
        arm,
    )
    if not _never_delivers(sender, collided):
        raise FreshmaError(
            f"With collided, {label} still delivers: a collided {type(collided).__name__} can move as only a delivery "
            f"should move it. Set every probability of delivery to 0, as in {_EXAMPLE}. If the node drops packets, "
            "count them in its cost or in a tally, which tells them from delivered ones."
        )
    return sender
