"""An MDP that is given as arrays."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.modeling.draws import Chance, pick
from freshma_env.modeling.model import COST, Listed, Model
from freshma_env.models.user_arrays.checks import checked_arrays

_SUM_TOLERANCE = 1e-12


@compiled
def move(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    tally[COST] += p.costs[state[0], action]
    row = action * len(p.costs) + state[0]
    start = p.row_starts[row]
    state[0] = p.next_states[start + pick(chance, p.probabilities[start : p.row_starts[row + 1]])]


@compiled
def has_a_row(state: np.ndarray, action: int, p: Constants) -> bool:
    row = action * len(p.costs) + state[0]
    return p.row_starts[row] < p.row_starts[row + 1]


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class ArrayModel(Listed):
    """What `from_arrays` makes. The actions' matrices lie one under the other, in compressed sparse row form.

    A forbidden action has an empty row. The labels are no parameters, so the same numbers are the same model.
    """

    row_starts: np.ndarray
    next_states: np.ndarray
    probabilities: np.ndarray
    costs: np.ndarray

    state_labels: ClassVar[Sequence[Any] | None] = None
    action_labels: ClassVar[Sequence[Any] | None] = None

    stages = (move,)
    allowed = has_a_row

    def __post_init__(self) -> None:
        # The arrays may come from a file, and compiled code trusts them.
        try:
            for name, kind in (("row_starts", int), ("next_states", int), ("probabilities", float), ("costs", float)):
                object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), kind))
            self._check()
        except (TypeError, ValueError) as error:
            raise FreshmaError(f"These arrays are no MDP ({error}). Make the model with from_arrays.") from None
        super().__post_init__()

    def _check(self) -> None:
        states, actions = self.costs.shape
        arrays = (self.probabilities, self.next_states, self.row_starts)
        matrix = sparse.csr_array(arrays, (actions * states, states), copy=True)
        matrix.check_format()
        allowed = np.diff(matrix.indptr) > 0
        if not (matrix.data >= 0).all() or not (np.abs(matrix.sum(axis=1) - allowed) <= _SUM_TOLERANCE).all():
            raise ValueError("a row is no distribution")
        if not self.costs.size or not np.isfinite(self.costs).all():
            raise ValueError("a cost is missing or not finite")
        if not allowed.reshape(actions, states).any(axis=0).all():
            raise ValueError("a state allows no action")

    def __repr__(self) -> str:
        return f"ArrayModel({len(self.costs):,} states, {self.num_actions} actions)"

    def fields(self) -> dict[str, int]:
        return {"state": len(self.costs) - 1}

    def action_names(self) -> list[str]:
        return [str(action) for action in self.action_labels or range(self.costs.shape[1])]

    def fewest_states(self) -> float:
        return len(self.costs)

    def advice_on_size(self) -> str:
        return "Give from_arrays fewer states"


def from_arrays(
    transitions: Any,
    rewards: Any = None,
    *,
    costs: Any = None,
    axes: str | Sequence[str] | None = None,
    reward_axes: str | Sequence[str] | None = None,
) -> Model:
    """Make a model from an MDP's arrays: dense, sparse or pandas, by default in the shapes of pymdptoolbox.

    The model has one field, `state`, and starts in state 0. Its tables and values cover all states in your numbering,
    also those that state 0 never leads to. Freshma minimises costs, so rewards show as negative costs in all results.

    An infinite cost (a reward of −inf) or a row of zeros forbids an action in a state. Rows that miss 1 only by
    rounding are divided by their sums, with a warning. Frames are matched by label. Labels other than 0, 1, 2 … are
    numbered in the order of the first frame's rows, which the model's `state_labels` lists.

    Args:
        transitions: The probabilities P[action][state, next state]: an array, a list of matrices, or a mapping from
            the actions' names to their matrices.
        rewards: Shape (states,), (states, actions), or that of `transitions`, in which case a step gives their mean.
            Or a mapping from each action to a number, a vector or a matrix.
        costs: The same, in place of `rewards`.
        axes: The axes of `transitions` in their order, such as ("state", "action", "next_state").
        reward_axes: Those of `rewards` or `costs`, such as ("action", "state"). With as many states as actions the
            shapes cannot tell the order, so you get a warning unless the axes are named or labelled.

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
    name, values = ("rewards", rewards) if costs is None else ("costs", costs)
    checked = checked_arrays(transitions, name, values, axes, reward_axes)
    matrix = checked.transitions
    model = ArrayModel(
        row_starts=matrix.indptr, next_states=matrix.indices, probabilities=matrix.data, costs=checked.costs
    )
    vars(model).update(state_labels=checked.state_labels, action_labels=checked.action_labels)
    for note in dict.fromkeys(checked.notes):
        warnings.warn(note, FreshmaWarning, stacklevel=2)
    return model
