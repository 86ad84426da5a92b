"""What `train` needs of a learner, and what an `Agent` needs of its policy. Neither imports torch."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from freshma_agents.learners.observation_table import ObservationTable
from freshma_agents.learners.prices import Prices
from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_env.stepping.observations import Observer
from freshma_planners.policies.policy import Inputs, Policy
from freshma_planners.policies.table_policy import TablePolicy

if TYPE_CHECKING:
    from torch import nn

Callback = Callable[[int], None]
"""Called after each step of the batch, with the number of environment steps so far."""


def on_features(problem: Problem) -> Problem:
    """A state's index tells a learner nothing of which states are alike, and may show what is hidden."""
    return problem if problem.as_receiver else problem.observed_as("features")


def num_inputs(problem: Problem) -> int:
    """The length of an observation: the features and, under a horizon, the slot."""
    return len(problem.stepped_model.feature_names()) + (problem.criterion.horizon is not None)


class NetworkPolicy(Policy, abc.ABC):
    """A policy whose `network` is a torch module on the observations."""

    send_cap = 1.0
    """With random access, the factor on the network's probability of sending."""

    def __init__(self, problem: Problem, network: "nn.Module", send_cap: float) -> None:
        super().__init__(problem)
        self.network, self.send_cap = network, send_cap
        self.depends_on_slot = problem.criterion.horizon is not None

    @abc.abstractmethod
    def probabilities(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """From float32 observations of shape (n, inputs), and boolean masks, to shape (n, actions)."""

    def _observations(self, inputs: Inputs) -> np.ndarray:
        features = np.asarray(inputs.observations, np.float32)
        if not self.depends_on_slot:
            return features
        if inputs.slots is None:
            raise FreshmaError(
                f"This agent was trained for a horizon of {self.problem.criterion.horizon:,} slots, and needs to know "
                "the slot. Use it on an environment with that horizon."
            )
        return Observer(self.problem).with_slot(features, inputs.slots)

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, Any]:
        probabilities = self.probabilities(self._observations(inputs), inputs.masks)
        if self.send_cap < 1:
            sending = self.send_cap * probabilities[:, 1]
            probabilities = np.column_stack([1 - sending, sending])
        return probabilities.argmax(axis=1) if inputs.deterministic else probabilities, None

    def arrays(self) -> dict[str, np.ndarray]:
        """The weights, as an agent's file holds them."""
        return {name: weights.numpy() for name, weights in self.network.state_dict().items()}


LearnedPolicy = TablePolicy | ObservationTable | NetworkPolicy


class Learner(Protocol):
    problem: Problem
    """With the observation that its policy takes."""
    prices: Prices

    def learn(self, steps: int, callback: Callback) -> None: ...

    def policy(self) -> LearnedPolicy:
        """The policy so far."""
