"""The policies that need nothing but the present observation."""

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_env.stepping.observability import Observations
from freshma_planners.policies.policy import Inputs, Policy

ObservationIndex = Observations
"""The name that policies pickled by earlier releases refer to."""


def groups_shown(problem: Problem, index: Observations, inputs: Inputs) -> np.ndarray:
    """Each copy's group, or the nearest one if the model never shows its observation."""
    if not index.needs_masks:
        return index.nearest(inputs.observations)
    if inputs.masks is None:
        raise FreshmaError(
            f"The action mask of {problem.env_id} shows more than its observation, and this policy reads it. "
            "Pass action_masks=info['action_mask'] to predict."
        )
    return index.nearest(np.column_stack([inputs.observations, inputs.masks]))


class MemorylessPolicy(Policy):
    """One action for each observation."""

    def __init__(self, problem: Problem, index: Observations, actions: np.ndarray) -> None:
        super().__init__(problem)
        self._index, self._actions = index, actions

    def act(self, inputs: Inputs, memory: None) -> tuple[np.ndarray, None]:
        return self._actions[groups_shown(self.problem, self._index, inputs)], None
