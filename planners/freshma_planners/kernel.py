"""A problem's transition probabilities and costs."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.kernel.exploring import explore_cached
from freshma_env.kernel.state_space import StateSpace
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.model import COST
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.stepping.batch import look_at


def space_of(problem: Problem) -> StateSpace:
    return explore_cached(problem.model, problem.max_states)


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
        rows = [self._space.rows_of(action) for action in range(self.num_actions)]
        return self._space.tallies[np.stack(rows, axis=1), COST]

    @functools.cached_property
    def transitions(self) -> list[sparse.csr_array]:
        """For each action, the (states, states) matrix of transition probabilities."""
        actions = (np.full(self.num_states, action) for action in range(self.num_actions))
        return [self._space.under(table).transitions().sorted_indices() for table in actions]


@takes_parameters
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
