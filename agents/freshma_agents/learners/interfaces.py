"""What `train` needs of a learner, and what an `Agent` needs of a network. Neither imports torch."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from freshma_agents.learners.prices import Prices
from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import Model
from freshma_env.problem import Problem
from freshma_planners.foreign.adapters import sample_actions
from freshma_planners.policies.table_policy import TablePolicy

if TYPE_CHECKING:
    from torch import nn

Callback = Callable[[int], None]
"""Called after each step of the batch, with the number of environment steps so far."""


def checked_masks(masks: Any, shape: tuple[int, ...]) -> np.ndarray:
    masks = np.asarray(masks, bool)
    if masks.size != math.prod(shape) or masks.shape[-1] != shape[-1] or not masks.any(axis=-1).all():
        raise FreshmaError(f"action_masks must have shape {shape}, and allow an action for each observation.")
    return masks.reshape(shape)


def choose_actions(probabilities: np.ndarray, deterministic: bool) -> np.ndarray:
    if deterministic:
        return np.asarray(probabilities.argmax(axis=-1))
    return sample_actions(np.atleast_2d(probabilities), np.random.default_rng()).reshape(probabilities.shape[:-1])


class DrawnActions(np.ndarray):
    """Actions that carry the probabilities which they were drawn from.

    `evaluate` reads `probs` from any policy's answer, as from a distribution of torch, and then scores it exactly.
    """

    probs: np.ndarray

    @classmethod
    def draw(cls, probabilities: np.ndarray) -> "DrawnActions":
        actions = choose_actions(probabilities, deterministic=False).view(cls)
        actions.probs = probabilities
        return actions


class NetworkPolicy(abc.ABC):
    """A policy whose `network` is a torch module on a model's features."""

    def __init__(self, model: Model, network: "nn.Module") -> None:
        self.network, self._num_features, self._num_actions = network, len(model.feature_names()), model.num_actions

    @abc.abstractmethod
    def probabilities(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """From float32 features of shape (n, features), and boolean masks, to shape (n, actions)."""

    def checked_probabilities(self, observations: Any, masks: np.ndarray | None) -> np.ndarray:
        """`probabilities` for a user's input: one observation or a batch."""
        features, width = np.asarray(observations, np.float32), self._num_features
        if features.ndim not in (1, 2) or features.shape[-1] != width:
            raise FreshmaError(f"The observation has shape {features.shape}: it must be ({width},) or (n, {width}).")
        shape = (*features.shape[:-1], self._num_actions)
        masks = None if masks is None else np.atleast_2d(checked_masks(masks, shape))
        return self.probabilities(np.atleast_2d(features), masks).reshape(shape)

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool, masks: np.ndarray | None
    ) -> tuple[np.ndarray, Any]:
        """The actions, and the next state of a recurrent network."""
        return choose_actions(self.checked_probabilities(observation, masks), deterministic), None

    def arrays(self) -> dict[str, np.ndarray]:
        """The weights, as an agent's file holds them."""
        return {name: weights.numpy() for name, weights in self.network.state_dict().items()}


class Learner(Protocol):
    problem: Problem
    """With the observation that its policy takes."""
    prices: Prices

    def learn(self, steps: int, callback: Callback) -> None: ...

    def policy(self) -> TablePolicy | NetworkPolicy:
        """The policy so far."""
