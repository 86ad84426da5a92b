"""A local policy as a table from a node's observations to its probability of sending."""

from typing import TYPE_CHECKING, Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.models.networks.decentralised import Decentralised, LocalStates, Sending
from freshma_env.problem import Problem
from freshma_planners.policies.policy import Inputs, Policy

if TYPE_CHECKING:
    import pandas


class LocalPolicy(Policy):
    """One node's probability of sending for each of its observations. `predict` draws an action from it.

    `bracket` and `explain` make these objects for random access.

    Attributes:
        problem: The network that it was made for, with its `env_id` and its `model`.
        local_states: The node's states, with their fields and features.
    """

    def __init__(self, problem: Problem, local_states: LocalStates, sending: np.ndarray) -> None:
        self.problem, self.local_states = problem, local_states
        self._num_features = local_states.features.shape[1]
        observations = local_states.observations
        self._sending = np.zeros(observations.num_groups)
        np.maximum.at(self._sending, observations.group_of, sending)

    def __repr__(self) -> str:
        return f"LocalPolicy({self.problem.env_id}, {len(self._sending):,} observations)"

    def _in_observations(self, observations: np.ndarray) -> np.ndarray:
        groups = self.local_states.observations.find(observations)
        if (groups < 0).any():
            raise FreshmaError("This is not an unchanged observation of the node that the policy was made for.")
        return self._sending[groups]

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, Any]:
        """As `Policy.act`."""
        sends = self._in_observations(inputs.observations) * (1 if inputs.masks is None else inputs.masks[:, 1])
        return np.column_stack([1 - sends, sends]), None

    def sending_probability(self, observation: Any) -> Any:
        """Look up the probability of sending.

        Args:
            observation: One observation of the node, or a batch of them.

        Returns:
            A number, or an array with one for each observation.
        """
        observations, _, shape = self._as_batch(observation)
        return self._in_observations(observations).reshape(shape)[()]

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each of the node's states: its fields, and its probability of sending, `P(send)`."""
        import pandas

        local = self.local_states
        frame = pandas.DataFrame(local.states, columns=list(local.fields))
        return frame.assign(**{"P(send)": self._sending[local.observations.group_of] * local.can_send})


class PoliciesByAgent(dict[str, LocalPolicy]):
    """A dict from each agent's name to its policy."""

    @property
    def problem(self) -> Problem:
        return next(iter(self.values())).problem


def policy_of_tables(problem: Problem, sending: Sending) -> LocalPolicy | PoliciesByAgent:
    """One policy if it serves every node, and otherwise one for each agent's name."""
    network = problem.model
    assert isinstance(network, Decentralised)
    made: dict[tuple[LocalStates, bytes], LocalPolicy] = {}
    policies = PoliciesByAgent()
    for name, local, table in zip(network.agent_names, network.local_states, sending, strict=True):
        if (key := (local, table.tobytes())) not in made:
            made[key] = LocalPolicy(problem, local, table)
        policies[name] = made[key]
    return next(iter(made.values())) if len(made) == 1 else policies
