"""An MDP that is given as arrays, in the shapes of pymdptoolbox."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.errors import FreshmaError
from freshma_env.modeling.draws import Chance, pick
from freshma_env.modeling.model import COST, Listed, Model

# Probabilities in single precision sum to 1 only this closely.
_SUM_TOLERANCE = 1e-6
_TRANSITION_SHAPES = "the shape (actions, states, states), or be a list with a (states, states) matrix for each action"


@compiled
def move(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    tally[COST] += p.costs[state[0], action]
    row = action * len(p.costs) + state[0]
    start = p.row_starts[row]
    state[0] = p.next_states[start + pick(chance, p.probabilities[start : p.row_starts[row + 1]])]


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class ArrayModel(Listed):
    """What `from_arrays` makes. The actions' matrices lie one under the other, in compressed sparse row form."""

    row_starts: np.ndarray
    next_states: np.ndarray
    probabilities: np.ndarray
    costs: np.ndarray

    stages = (move,)

    def __post_init__(self) -> None:
        # The arrays may come from a file, and compiled code trusts them.
        try:
            for name, kind in (("row_starts", int), ("next_states", int), ("probabilities", float), ("costs", float)):
                object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), kind))
            states, actions = self.costs.shape
            arrays = (self.probabilities, self.next_states, self.row_starts)
            matrix = sparse.csr_array(arrays, (actions * states, states), copy=True)
            matrix.check_format()
        except (TypeError, ValueError) as error:
            raise FreshmaError(f"These arrays are no MDP ({error}). Make the model with from_arrays.") from None
        _check_rows(matrix, 1e-12)
        if not self.costs.size or not np.isfinite(self.costs).all():
            raise FreshmaError("Every reward or cost must be finite. To forbid an action, give it a large cost.")
        super().__post_init__()

    def __repr__(self) -> str:
        return f"ArrayModel({len(self.costs):,} states, {self.num_actions} actions)"

    def fields(self) -> dict[str, int]:
        return {"state": len(self.costs) - 1}

    def action_names(self) -> list[str]:
        return [str(action) for action in range(self.costs.shape[1])]

    def fewest_states(self) -> float:
        return len(self.costs)

    def advice_on_size(self) -> str:
        return "Give from_arrays fewer states"


def _check_rows(matrix: sparse.csr_array, tolerance: float) -> np.ndarray:
    """Returns the rows' sums."""
    states = matrix.shape[1]
    if len(wrong := np.flatnonzero(~(matrix.data >= 0))):
        action, state = divmod(int(matrix.indptr.searchsorted(wrong[0], "right")) - 1, states)
        raise FreshmaError(
            f"transitions[{action}][{state}, {matrix.indices[wrong[0]]}] is {matrix.data[wrong[0]]:.10g}. "
            "A probability must be from 0 to 1."
        )
    sums = matrix.sum(axis=1)
    if len(wrong := np.flatnonzero(~(np.abs(sums - 1) <= tolerance))):
        action, state = divmod(int(wrong[0]), states)
        is_transposed = np.allclose(matrix[action * states : (action + 1) * states].sum(axis=0), 1)
        fix = "Its columns do, so transpose it." if is_transposed else "Divide each row by its sum."
        fix = fix if sums[wrong[0]] or is_transposed else "A terminal state must lead to itself."
        raise FreshmaError(
            f"Row {state} of transitions[{action}] sums to {sums[wrong[0]]:.10g}, but each row must sum to 1. {fix}"
        )
    return sums


def _numbers(name: str, values: Any) -> Any:
    """A dense or a sparse array of floats."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return sparse.coo_array(values, dtype=float) if sparse.issparse(values) else np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise FreshmaError(f"{name} must hold real numbers, in rows of equal length: {error}") from None


def _per_action(name: str, values: Any) -> list[Any] | None:
    """The matrices, if `values` holds one for each action."""
    values = values.tolist() if isinstance(values, np.ndarray) and values.dtype == object else values
    if isinstance(values, list | tuple) and values and np.ndim(_numbers(name, values[0])) == 2:
        return [_numbers(f"{name}[{action}]", matrix) for action, matrix in enumerate(values)]
    array = _numbers(name, values)
    return [array[action] for action in range(array.shape[0])] if array.ndim == 3 else None


def _stacked_transitions(transitions: Any) -> sparse.csr_array:
    matrices = _per_action("transitions", transitions)
    if not matrices:
        raise FreshmaError(f"transitions has the shape {np.shape(transitions)}. It must have {_TRANSITION_SHAPES}.")
    states = matrices[0].shape[0]
    for action, matrix in enumerate(matrices):
        if matrix.shape != (states, states) or not states:
            hint = (
                " If it is (states, actions, states), swap the first two."
                if matrix.shape[1:] == (len(matrices),)
                else ""
            )
            raise FreshmaError(
                f"transitions[{action}] has the shape {matrix.shape}. transitions must have {_TRANSITION_SHAPES}.{hint}"
            )
    stacked = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
    stacked.sum_duplicates()
    stacked.eliminate_zeros()
    # The solver would magnify a rounding error.
    stacked.data /= np.repeat(_check_rows(stacked, _SUM_TOLERANCE), np.diff(stacked.indptr))
    return stacked


def _expected(name: str, values: Any, transitions: sparse.csr_array) -> np.ndarray:
    """Shape (states, actions)."""
    states = transitions.shape[1]
    actions, matrices = transitions.shape[0] // states, _per_action(name, values)
    if matrices is None:
        array = _numbers(name, values)
        shape = array.shape
        if shape in ((states,), (states, actions)):
            dense = array.toarray() if sparse.issparse(array) else array
            return np.broadcast_to(dense.reshape(states, -1), (states, actions))
    else:
        shapes = [matrix.shape for matrix in matrices]
        shape = (len(shapes), *next((each for each in shapes if each != (states, states)), (states, states)))
        if shape == (actions, states, states):
            stacked = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
            return transitions.multiply(stacked).sum(axis=1).reshape(actions, states).T
    raise FreshmaError(
        f"{name} has the shape {shape}. With {states:,} states and {actions} actions it must be ({states},), "
        f"({states}, {actions}) or ({actions}, {states}, {states})."
    )


def from_arrays(transitions: Any, rewards: Any = None, *, costs: Any = None) -> Model:
    """Make a model from an MDP's arrays, in the shapes of pymdptoolbox.

    The model has one field, `state`, and starts in state 0. Its tables and values cover all states in your numbering,
    also those that state 0 never leads to. Freshma minimises costs, so rewards show as negative costs in all results.

    Args:
        transitions: The probabilities P[action][state, next state]: an array, or a list of dense or sparse matrices.
        rewards: Shape (states,), (states, actions), or that of `transitions`, in which case a step gives their mean.
        costs: The same, in place of `rewards`.

    Returns:
        A `Model`, which serves wherever an ID does. With two actions it can be a node of `Scheduling`.

    Example:
        >>> wait = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]]
        >>> cut = [[1, 0, 0], [1, 0, 0], [1, 0, 0]]
        >>> forest = freshma.from_arrays([wait, cut], rewards=[[0, 0], [0, 1], [4, 2]])
        >>> best = freshma.solve(forest, discount=0.9)
        >>> round(best.upper_bound, 3), best.policy[:].tolist()
        (-26.244, [0, 0, 0])
    """
    if (rewards is None) == (costs is None):
        raise FreshmaError("from_arrays needs either rewards or costs. Give exactly one of them.")
    stacked = _stacked_transitions(transitions)
    expected = 0.0 - _expected("rewards", rewards, stacked) if costs is None else _expected("costs", costs, stacked)
    return ArrayModel(
        row_starts=stacked.indptr, next_states=stacked.indices, probabilities=stacked.data, costs=expected
    )
