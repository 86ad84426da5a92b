"""A problem's transition probabilities and costs."""

import functools
import operator
from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.kernel.exploring import explore_cached
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.model import COST
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.stepping.batch import look_at


def space_of(problem: Problem) -> StateSpace:
    return explore_cached(problem.model, problem.max_states)


def row_states(space: StateSpace) -> np.ndarray:
    """The state of each row. A row is a state with one of its allowed actions."""
    return np.repeat(np.arange(space.num_states, dtype=np.int32), np.diff(space.first_row))


def rows_of(space: StateSpace, actions: np.ndarray | int) -> np.ndarray:
    """Each state's row under these actions. A forbidden action gets the row of the lowest allowed one."""
    rows, counts = space.first_row[:-1].copy(), np.diff(space.first_row)
    matches = np.flatnonzero(space.row_action == (np.repeat(actions, counts) if np.ndim(actions) else actions))
    rows[row_states(space)[matches]] = matches
    return rows


def row_weights(space: StateSpace, table: np.ndarray) -> sparse.csr_array:
    """Shape (states, rows): how often each state uses each of its rows, under actions or probabilities."""
    count = len(space.row_action)
    weights = np.zeros(count)
    if table.ndim == 1:
        weights[rows_of(space, table)] = 1.0
    else:
        for action, probabilities in enumerate(table.T):
            weights[rows_of(space, action)] += probabilities
    entries = (weights, np.arange(count, dtype=np.int32), space.first_row.copy())
    matrix = sparse.csr_array(entries, shape=(space.num_states, count))
    matrix.eliminate_zeros()
    return matrix


def chain_of(space: StateSpace, weights: sparse.csr_array) -> sparse.csr_array:
    """Shape (states, states): the transition matrix when rows are used with these weights."""
    return functools.reduce(operator.matmul, space.stages, weights)


class Kernel:
    """The MDP as NumPy and SciPy arrays, over the reachable states. `build_kernel` makes one from a `space`.

    State 0 is the empty one, and the numbering is that of `observation="index"` and of policy tables. A forbidden
    action has the transitions and cost of the lowest allowed one, as in the environment.

    Attributes:
        num_states: The number of reachable states.
        num_actions: The number of actions.
        fields: The names of the integers that make up a state.
        states: Shape (states, fields): those integers.
        transitions: For each action, a sparse (states, states) matrix of transition probabilities.
        costs: Shape (states, actions): the expected cost of one step.
        masks: Shape (states, actions): True where the action is allowed.
        features: Shape (states, features): each state's default observation.
    """

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self.num_states = space.num_states
        self.num_actions = space.model.num_actions
        self.fields = list(space.model.fields())

    @property
    def states(self) -> np.ndarray:
        """Shape (states, fields), in the order of `fields`."""
        return self._space.states.copy()

    @functools.cached_property
    def features(self) -> np.ndarray:
        """Shape (states, features): each state's default observation."""
        return look_at(self._space.model, self._space.states)[0]

    @functools.cached_property
    def masks(self) -> np.ndarray:
        """Shape (states, actions): True where the action is allowed."""
        return look_at(self._space.model, self._space.states)[1]

    @functools.cached_property
    def costs(self) -> np.ndarray:
        """Shape (states, actions): the expected cost of one step."""
        rows = [rows_of(self._space, action) for action in range(self.num_actions)]
        return self._space.tallies[np.stack(rows, axis=1), COST]

    @functools.cached_property
    def transitions(self) -> list[sparse.csr_array]:
        """For each action, the (states, states) matrix of transition probabilities."""
        actions = (np.full(self.num_states, action) for action in range(self.num_actions))
        return [chain_of(self._space, row_weights(self._space, table)).sorted_indices() for table in actions]


def build_kernel(env: Source, **parameters: Any) -> Kernel:
    """List a model's reachable states, with their transition probabilities and costs.

    Args:
        env: An environment, or its ID.
        **parameters: With an ID: the model's parameters and `max_states`.

    Returns:
        A `Kernel`, with `transitions`, `costs`, `masks` and `states`.

    Raises:
        ModelTooLargeError: If the model is past the size limit.

    Example:
        >>> import freshma
        >>> kernel = freshma.build_kernel("freshma/Polling-v0")
        >>> kernel.costs.shape == (kernel.num_states, kernel.num_actions)
        True
        >>> round(float(kernel.transitions[0][[0]].sum()), 9)
        1.0
    """
    return Kernel(space_of(problem_of(env, parameters)))
