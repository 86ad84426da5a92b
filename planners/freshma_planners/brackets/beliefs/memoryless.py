"""The group that an observation shows, and the policies that need nothing else."""

import functools
from typing import Any

import numpy as np
from scipy import spatial

from freshma_env.errors import FreshmaError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observability import rows_as_bytes
from freshma_planners.brackets.predicting import Policy


class ObservationIndex:
    """Numbers the distinct observations of a model. The action mask counts as a part of the observation.

    Attributes:
        group_of: Each state's number. States that look alike share one.
        examples: One state of each group.
        needs_masks: Whether the masks tell some states apart that the features do not.
    """

    def __init__(self, space: StateSpace) -> None:
        features, masks = look_at(space.model, space.states)
        self._number(features)
        self.needs_masks = bool((masks != masks[self.examples][self.group_of]).any())
        if self.needs_masks:
            self._number(np.column_stack([features, masks]))

    def _number(self, shown: np.ndarray) -> None:
        self._keys, self.examples, self.group_of = np.unique(_keys_of(shown), return_index=True, return_inverse=True)
        self._shown = shown[self.examples]

    @functools.cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self._shown)

    def __call__(self, shown: np.ndarray) -> np.ndarray:
        """The group of each row, or the nearest group if the model never shows that row."""
        keys = _keys_of(shown)
        groups = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
        if (unknown := self._keys[groups] != keys).any():
            groups[unknown] = self._tree.query(shown[unknown])[1]
        return groups


def _keys_of(shown: np.ndarray) -> np.ndarray:
    # Adding 0 makes −0 the same bytes as 0. The extra column serves a model with no features.
    keys = np.zeros((len(shown), shown.shape[1] + 1), np.float32)
    keys[:, 1:] += shown
    return rows_as_bytes(keys)


class GroupPolicy(Policy):
    """The base of the policies that recognise their group by an `ObservationIndex`."""

    _index: ObservationIndex

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        """As `Policy.predict`. `action_masks` is needed only where the mask shows more than the observation."""
        batch, starting = self._checked(observation, state, episode_start)
        if self._index.needs_masks:
            shape = (*np.shape(observation)[:-1], self.problem.stepped_model.num_actions)
            if action_masks is None or np.size(action_masks) != np.prod(shape):
                raise FreshmaError(
                    f"The action mask of {self.problem.env_id} shows more than its observation, and this policy reads "
                    f"it. Pass action_masks=info['action_mask'] to predict, with the shape {shape}."
                )
            batch = np.column_stack([batch, np.asarray(action_masks, bool).reshape(len(batch), -1)])
        actions, state = self._act(batch, state, starting)
        return actions.reshape(np.shape(observation)[:-1]), state


class MemorylessPolicy(GroupPolicy):
    """One action for each observation."""

    def __init__(self, problem: Problem, index: ObservationIndex, actions: np.ndarray) -> None:
        super().__init__(problem)
        self._index, self._actions = index, actions

    def _act(self, observations: np.ndarray, state: None, starting: np.ndarray) -> tuple[np.ndarray, None]:
        return self._actions[self._index(observations)], None
