"""Which axis of a user's array is which, and its entries by action, state and next state."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError
from freshma_env.modeling.parameters import refuse
from freshma_env.models.user_arrays.parts import Axis, Part, numbered_entries, read_parts, shape_of

ACTION, STATE, NEXT = "action", "state", "next_state"
Order = tuple[str, ...]
TOOLBOX_ORDER: Order = (ACTION, STATE, NEXT)
_ORDERS = (TOOLBOX_ORDER, (STATE, ACTION, NEXT), (STATE, NEXT, ACTION))
_SPELLINGS = {"a": ACTION, "actions": ACTION, "s": STATE, "states": STATE, "next": NEXT, "next_states": NEXT}
_SHAPES = "the shape (actions, states, states), or be a list with a (states, states) matrix for each action"


def check_order(option: str, given: Any, least: int) -> Order | None:
    """The axes that the user named, as a sequence or in one string."""
    if given is None:
        return None
    names = re.findall(r"[^\s,]+", given) if isinstance(given, str) else given
    order = tuple(_SPELLINGS.get(str(name), str(name)) for name in names) if isinstance(names, list | tuple) else ()
    is_known = len(set(order)) == len(order) >= least and set(order) <= set(TOOLBOX_ORDER)
    if not is_known or (NEXT in order and len(order) < 3):
        fewer = ", or 'action' and 'state' alone, or one of those" if least < 3 else ""
        raise refuse(option, given, f"'action', 'state' and 'next_state' in the array's order{fewer}")
    return order


@dataclasses.dataclass(frozen=True)
class UserArray:
    """Transitions, rewards or costs, with a known order of the axes."""

    name: str
    parts: Sequence[Part]
    order: Order
    states: Axis
    actions: Axis

    @property
    def axes(self) -> list[Axis]:
        return [self.actions if kind == ACTION else self.states for kind in self.order]

    def labels_along(self, kind: str) -> list[Any]:
        return [part.labels[self.order.index(kind)] for part in self.parts]

    def with_swapped_axes(self) -> "UserArray":
        """With the states taken for actions, and the actions for states."""
        swapped = {STATE: ACTION, ACTION: STATE, NEXT: NEXT}
        return dataclasses.replace(self, order=tuple(swapped[kind] for kind in self.order))

    def fits_swapped_axes(self) -> bool:
        """Whether neither the shape nor the labels tell the states from the actions."""
        if self.states.size != self.actions.size or len(self.order) < 2:
            return False
        has_keys = len(self.parts) > 1 and isinstance(self.parts[0].labels[0], list)
        is_named = any(map(Axis.is_named_in, self.axes, self.parts[0].labels))
        return not has_keys and not is_named

    def stacked(self) -> sparse.csr_array:
        """Shape (actions × states, states), for an array with three axes: one action's matrix under the other."""
        rows, columns, values = [], [], []
        for numbers, entries in numbered_entries(self.parts, self.axes):
            along = dict(zip(self.order, numbers, strict=True))
            rows.append(along[ACTION] * self.states.size + along[STATE])
            columns.append(along[NEXT])
            values.append(entries)
        shape = self.actions.size * self.states.size, self.states.size
        matrix = sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def table(self) -> np.ndarray:
        """Shape (states, actions), for an array with one or two axes. What no label covers is nan."""
        table = np.full([axis.size for axis in self.axes], np.nan)
        for part in self.parts:
            dense = part.numbers.toarray() if sparse.issparse(part.numbers) else part.numbers
            numbers = (axis.numbers(part.name, labels) for axis, labels in zip(self.axes, part.labels, strict=True))
            table[np.ix_(*numbers)] = dense
        if self.order[0] == ACTION:
            table = np.atleast_2d(table.T)
        return np.broadcast_to(table.reshape(len(table), -1), (self.states.size, self.actions.size))

    def entry(self, action: int, state: int, following: int | None = None) -> str:
        """How the user would write this entry. With no next state, it is the whole row."""
        shown = {ACTION: self.actions.shown(action), STATE: self.states.shown(state)}
        shown[NEXT] = ":" if following is None else self.states.shown(following)
        first, *others = (shown[kind] for kind in self.order)
        if others and first != ":" and (len(self.parts) > 1 or len(others) > 1):
            return f"{self.name}[{first}][{', '.join(others)}]"
        return f"{self.name}[{', '.join([first, *others])}]"

    def row(self, action: int, state: int) -> str:
        if self.order == TOOLBOX_ORDER:
            return f"Row {self.states.shown(state)} of {self.name}[{self.actions.shown(action)}]"
        return self.entry(action, state)

    def fits(self, may_omit_labels: bool) -> bool:
        """Whether each part covers each axis. Where the axis has numbers, a frame's default labels are such."""
        count = shape_of(self.parts)[0]
        for part in self.parts:
            for place, (axis, labels) in enumerate(zip(self.axes, part.labels, strict=True)):
                length = len(labels) if place else count
                is_numbered = part.is_pandas and axis.labels is None and (place > 0 or len(self.parts) == 1)
                if isinstance(labels, list):
                    # One label too many is named later, when it is looked up.
                    fits = may_omit_labels or length >= axis.size
                else:
                    fits = length == axis.size or (may_omit_labels and is_numbered and length < axis.size)
                if not fits:
                    return False
        return True


def _with_labels(part: Part, place: int, labels: Any) -> Part:
    return dataclasses.replace(part, labels=(*part.labels[:place], labels, *part.labels[place + 1 :]))


def _with_next_states_labelled(parts: list[Part], order: Order, notes: list[str]) -> list[Part]:
    """A square frame whose columns are not the states' labels has them in the order of its own rows."""
    rows, columns = order.index(STATE), order.index(NEXT)
    states = Axis("state", [part.labels[rows] for part in parts])
    mended = []
    for part in parts:
        own, following = part.labels[rows], part.labels[columns]
        is_foreign = not states.knows(following) if isinstance(following, list) else states.labels is not None
        if is_foreign and len(own) == len(following):
            if isinstance(following, list):
                notes.append(_by_position(f"The next states of {part.name}", following[0], "its states"))
            part = _with_labels(part, columns, own)
        mended.append(part)
    return mended


def _by_position(subject: str, label: Any, known: str) -> str:
    return f"{subject} have other labels than {known}, such as {label!r}, so they are matched by position."


def _refuse_unlike(parts: list[Part]) -> None:
    for part in parts:
        if part.numbers.shape != parts[0].numbers.shape:
            shapes = (f"{each.name} has the shape {each.numbers.shape}" for each in (part, parts[0]))
            raise FreshmaError(f"{', but '.join(shapes)}. They must be alike.")


def _advice_on_transitions(shape: tuple[int, ...], order: Order) -> str:
    for other in _ORDERS:
        sizes = dict(zip(other, shape, strict=True))
        if other != order and sizes[STATE] == sizes[NEXT] != sizes[ACTION]:
            swap = ", or swap the first two" if (order, other[1]) == (TOOLBOX_ORDER, ACTION) else ""
            return f" If that is the order of its axes, pass axes={other}{swap}."
    return ""


def read_transitions(values: Any, named_order: Order | None, notes: list[str]) -> UserArray:
    parts, order = read_parts("transitions", values), named_order or TOOLBOX_ORDER
    shape = shape_of(parts)
    wanted = _SHAPES if named_order is None else f"the axes {order}, with as many next states as states"
    if len(shape) != 3 or 0 in shape:
        is_long = getattr(getattr(values, "index", None), "nlevels", 1) > 1
        split = " Split a frame with `{a: frame.xs(a, level=...) for a in actions}`." if is_long else ""
        raise FreshmaError(f"transitions has the shape {shape}. It must have {wanted}.{split}")
    parts = _with_next_states_labelled(parts, order, notes)
    along = {kind: [part.labels[place] for part in parts] for place, kind in enumerate(order)}
    states, actions = Axis("state", along[STATE] + along[NEXT]), Axis("action", along[ACTION])
    array = UserArray("transitions", parts, order, states, actions)
    if not array.fits(may_omit_labels=True):
        _refuse_unlike(parts)
        advice = _advice_on_transitions(shape, order)
        raise FreshmaError(f"transitions has the shape {shape}. It must have {wanted}.{advice}")
    return array


def _usual_order(parts: list[Part], transitions: UserArray, has_keys: bool) -> Order:
    """That of pymdptoolbox, unless the keys or the labels show another."""
    first, *others = parts[0].labels
    if len(others) == 2:
        return TOOLBOX_ORDER if has_keys and not transitions.states.is_named_in(first) else transitions.order
    ends_with_states = any(map(transitions.states.is_named_in, others))
    starts_with_actions = has_keys or ends_with_states or transitions.actions.is_named_in(first)
    if starts_with_actions and not transitions.states.is_named_in(first):
        return (ACTION, STATE)[: 1 + len(others)]
    return (STATE, ACTION)[: 1 + len(others)]


def _without_foreign_labels(array: UserArray, notes: list[str]) -> UserArray:
    """Labels that the transitions do not use at all can only be matched by position."""
    parts = list(array.parts)
    for place, (kind, axis) in enumerate(zip(array.order, array.axes, strict=True)):
        along = array.labels_along(kind)
        is_partly_known = any(map(axis.knows, along))
        if all(map(axis.knows_all, along)) or (axis.labels and is_partly_known):
            continue
        for number, labels in enumerate(along):
            start = 0 if place else number
            parts[number] = _with_labels(parts[number], place, range(start, start + len(labels)))
        if axis.labels or is_partly_known:
            foreign = next(label for labels in along for label in labels if not axis.knows([label]))
            notes.append(_by_position(f"The {axis.noun}s of {array.name}", foreign, "those of transitions"))
    return dataclasses.replace(array, parts=parts)


def _note_unlabelled_states(array: UserArray, transitions: UserArray, notes: list[str]) -> None:
    if STATE not in array.order or not any(isinstance(labels, range) for labels in array.labels_along(STATE)):
        return
    orders = {tuple(labels) for labels in transitions.labels_along(STATE)}
    if transitions.states.labels and transitions.order[0] != STATE and len(orders) > 1:
        notes.append(
            f"The frames of transitions differ in their rows, and {array.name} has no labels. Its states are taken "
            f"in the order {transitions.states.listed()}. Give it labels if you mean another."
        )


def read_values(
    name: str, values: Any, named_order: Order | None, transitions: UserArray, notes: list[str]
) -> UserArray:
    """The rewards or the costs."""
    parts, states, actions = read_parts(name, values), transitions.states.size, transitions.actions.size
    shape = shape_of(parts)
    sizes = {ACTION: actions, STATE: states, NEXT: states}
    if 1 <= len(shape) <= 3 and len(named_order or shape) == len(shape):
        order = named_order or _usual_order(parts, transitions, isinstance(values, Mapping))
        array = _without_foreign_labels(UserArray(name, parts, order, transitions.states, transitions.actions), notes)
        # A table's missing entry is nan, and so is found out. One with three axes would pass for a 0.
        if array.fits(may_omit_labels=len(order) < 3):
            _note_unlabelled_states(array, transitions, notes)
            return array
        _refuse_unlike(parts)
    usual = [(STATE,), (STATE, ACTION), transitions.order]
    if isinstance(values, Mapping):
        usual = [TOOLBOX_ORDER[:count] for count in (1, 2, 3)]
    wanted = " or ".join(
        str(tuple(sizes[kind] for kind in order)) for order in ([named_order] if named_order else usual)
    )
    others = [(STATE,), (ACTION,), (STATE, ACTION), (ACTION, STATE), *_ORDERS]
    fitting = next((order for order in others if tuple(sizes[kind] for kind in order) == shape), None)
    advice = f" If its axes are {fitting}, pass that as reward_axes." if fitting else ""
    raise FreshmaError(
        f"{name} has the shape {shape}. With {states:,} states and {actions} actions it must be {wanted}.{advice}"
    )
