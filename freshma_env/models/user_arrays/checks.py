"""Turn a user's transitions and rewards into an MDP's arrays, or name the entry that is wrong."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError
from freshma_env.models.user_arrays.layout import ACTION, STATE, UserArray, check_order, read_transitions, read_values

# A row may miss 1 by half of the sixth decimal for each entry, and by a little more for those that became 0.
_ROUNDING_OF_AN_ENTRY, _ROUNDED_TO_ZERO, _MOST_ROUNDING = 5e-7, 1e-5, 0.01
# Double precision alone misses by less, which deserves no note. It also makes 1 − 0.9 − 0.1 negative.
_UNNOTED_ROUNDING, _NEGATIVE_ROUNDING = 1e-12, 1e-15


class CheckedArrays(NamedTuple):
    transitions: sparse.csr_array
    """Shape (actions × states, states). A forbidden action's row is empty."""
    costs: np.ndarray
    """Shape (states, actions), and 0 where an action is forbidden."""
    state_labels: list[Any] | None
    action_labels: list[Any] | None
    notes: list[str]


def _rows_of_entries(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _name_of_entry(array: UserArray, matrix: sparse.csr_array, entry: int) -> str:
    action, state = divmod(int(matrix.indptr.searchsorted(entry, "right")) - 1, matrix.shape[1])
    return array.entry(action, state, int(matrix.indices[entry]))


def _empty_rows(matrix: sparse.csr_array, rows: np.ndarray) -> None:
    matrix.data[np.repeat(rows, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()


def _costs_of_entries(values: UserArray, matrix: sparse.csr_array) -> np.ndarray:
    """The cost of each entry of the transitions. What cannot happen may have any cost."""
    rows = _rows_of_entries(matrix)
    if len(values.order) == 3:
        found = values.stacked()[rows, matrix.indices] if matrix.nnz else np.zeros(0)
    else:
        found = values.table().T.ravel()[rows]
    return -found if values.name == "rewards" else found


def _forbid_infinite_costs(values: UserArray, matrix: sparse.csr_array) -> None:
    # A row of nan is what 0 / 0 makes of an action that was never taken. An infinite cost excuses it.
    forbidden = np.zeros(matrix.shape[0], bool)
    forbidden[_rows_of_entries(matrix)[_costs_of_entries(values, matrix) == np.inf]] = True
    _empty_rows(matrix, forbidden)


def _check_probabilities(given: UserArray, matrix: sparse.csr_array) -> None:
    if len(wrong := np.flatnonzero(~(np.isfinite(matrix.data) & (matrix.data >= 0)))):
        value = matrix.data[wrong[0]]
        advice = " Write 0 for what never happens. A row of zeros forbids its action." if np.isnan(value) else ""
        raise FreshmaError(
            f"{_name_of_entry(given, matrix, wrong[0])} is {value:.10g}. A probability must be from 0 to 1.{advice}"
        )


def _is_rounded(sums: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Whether these sums, each of so many entries, are 1 but for rounding, or are of nothing."""
    tolerance = np.minimum(_ROUNDED_TO_ZERO + _ROUNDING_OF_AN_ENTRY * entries, _MOST_ROUNDING)
    return (np.abs(sums - 1) <= tolerance) | (entries == 0)


def _advice_on_sum(matrix: sparse.csr_array, action: int, total: float) -> str:
    states = matrix.shape[1]
    columns = sparse.csr_array(matrix[action * states : (action + 1) * states].T)
    if _is_rounded(columns.sum(axis=1), np.diff(columns.indptr)).all():
        return "Its columns do, so transpose it, or name the order with `axes`."
    ending = " If the rest is the chance that a run ends, add a state for that, which leads to itself."
    return "If its entries are counts, weights or coarsely rounded, divide each row by its sum." + ending * (total < 1)


def _normalise(given: UserArray, matrix: sparse.csr_array, notes: list[str]) -> None:
    """The solver would magnify a rounding error."""
    sums, entries = matrix.sum(axis=1), np.diff(matrix.indptr)
    if len(wrong := np.flatnonzero(~_is_rounded(sums, entries))):
        action, state = divmod(int(wrong[0]), matrix.shape[1])
        total = float(sums[wrong[0]])
        raise FreshmaError(
            f"{given.row(action, state)} sums to {total:.10g}, but each row must sum to 1. "
            + _advice_on_sum(matrix, action, total)
        )
    misses = np.abs(sums - (entries > 0))
    if count := np.count_nonzero(misses > _UNNOTED_ROUNDING):
        notes.append(
            f"transitions looks rounded: {count:,} of its rows missed a sum of 1, by at most {misses.max():.2g}. "
            "They were normalised: each was divided by its sum."
        )
    matrix.data /= np.repeat(sums, entries)


def _check_every_state_has_an_action(given: UserArray, values: UserArray, matrix: sparse.csr_array) -> None:
    allowed = np.diff(matrix.indptr).reshape(-1, matrix.shape[1]) > 0
    if not len(stuck := np.flatnonzero(~allowed.any(axis=0))):
        return
    state = int(stuck[0])
    with_rows = np.flatnonzero(np.diff(given.stacked().indptr)[state :: matrix.shape[1]])
    if len(with_rows):
        raise FreshmaError(
            f"State {given.states.shown(state)} allows no action, since {values.name} is infinite for each action that "
            "has a row there. Give one of them a finite value. To avoid a state, forbid the actions that lead to it."
        )
    missing = " or missing" * any(part.is_pandas for part in given.parts)
    raise FreshmaError(
        f"State {given.states.shown(state)} allows no action: {given.entry(0, state)} is all zero{missing}, as is its "
        "row for every other action. A terminal state must lead to itself."
    )


def _expected_costs(values: UserArray, matrix: sparse.csr_array) -> np.ndarray:
    states, of_entries = matrix.shape[1], _costs_of_entries(values, matrix)
    if len(wrong := np.flatnonzero(~np.isfinite(of_entries))):
        cost, is_reward = of_entries[wrong[0]], values.name == "rewards"
        shown = "nan or missing" if np.isnan(cost) else -cost if is_reward else cost
        raise FreshmaError(
            f"{_name_of_entry(values, matrix, wrong[0])} is {shown}. It must be finite, or "
            f"{'-inf' if is_reward else 'inf'} to forbid the action."
        )
    if len(values.order) == 3:
        weighted = sparse.csr_array((matrix.data * of_entries, matrix.indices, matrix.indptr), matrix.shape, copy=True)
        weighted.eliminate_zeros()
        of_rows = weighted.sum(axis=1)
    else:
        of_rows = np.zeros(matrix.shape[0])
        of_rows[_rows_of_entries(matrix)] = of_entries
    # A reward of 0 is a cost of 0, and not of −0, which would be stored as another number.
    return (of_rows + 0.0 if values.name == "rewards" else of_rows).reshape(-1, states).T


def _changes_if_swapped(array: UserArray) -> bool:
    if not array.fits_swapped_axes():
        return False
    if len(array.order) == 2:
        return not np.array_equal(array.table(), array.with_swapped_axes().table(), equal_nan=True)
    return bool((array.stacked() != array.with_swapped_axes().stacked()).nnz)


def _note_on_axes(unsure: dict[str, UserArray]) -> str:
    count = next(iter(unsure.values())).states.size
    taken = " and ".join(f"{array.name} as {array.order}" for array in unsure.values())
    options = ", ".join(f"{option}={array.order}" for option, array in unsure.items())
    return (
        f"With {count} states and {count} actions, the shapes fit two orders of the axes. from_arrays took {taken}. "
        f"Name the axes: pass {options} if that is right, or else the order that you have."
    )


def checked_arrays(transitions: Any, name: str, values: Any, axes: Any, reward_axes: Any) -> CheckedArrays:
    """`name` says whether `values` are "rewards" or "costs"."""
    notes: list[str] = []
    order, value_order = check_order("axes", axes, 3), check_order("reward_axes", reward_axes, 1)
    given = read_transitions(transitions, order, notes)
    amounts = read_values(name, values, value_order, given, notes)

    matrix = given.stacked()
    matrix.data[(matrix.data < 0) & (matrix.data >= -_NEGATIVE_ROUNDING)] = 0
    matrix.eliminate_zeros()
    _forbid_infinite_costs(amounts, matrix)
    _check_probabilities(given, matrix)
    _normalise(given, matrix, notes)
    _check_every_state_has_an_action(given, amounts, matrix)
    costs = _expected_costs(amounts, matrix)

    # The axes of the transitions also stand for those of rewards that have states and actions in the same order.
    follows_axes = order and amounts.order in (order, tuple(kind for kind in order if kind in (STATE, ACTION)))
    unnamed = {"axes": given} if order is None else {}
    unnamed |= {} if value_order or follows_axes else {"reward_axes": amounts}
    if unsure := {option: array for option, array in unnamed.items() if _changes_if_swapped(array)}:
        notes.append(_note_on_axes(unsure))
    return CheckedArrays(matrix, costs, given.states.labels, given.actions.labels, notes)
