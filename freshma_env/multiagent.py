"""Aloha with no controller: each node decides for itself, as a PettingZoo parallel environment."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from pettingzoo import ParallelEnv

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.modeling.parameters import check_integer
from freshma_env.models.protocols.node_aloha import NodeAloha
from freshma_env.registry import TIME_LIMIT
from freshma_env.stepping import rendering
from freshma_env.stepping.batch import Batch, outside_the_space

__all__ = ["NodeBatch", "parallel_env"]

Observations = dict[str, np.ndarray]
Infos = dict[str, dict[str, Any]]


class NodeBatch:
    """Many networks at once, as arrays of shape (networks, nodes, ...), for training a shared policy.

    Args:
        num_networks: The number of independent networks.
        **parameters: Those of freshma/Aloha-v0, and `observation`: "local" or "numbered".

    Attributes:
        feature_names: The entries of one node's observation.
        observation_space: The space of one node's observation.
        action_space: The space of one node's action: 0 waits, and 1 sends.
    """

    def __init__(self, num_networks: int, **parameters: Any) -> None:
        self.model = NodeAloha.from_values(parameters)
        self._shape = (check_integer("num_networks", num_networks, 1, 10**6), self.model.num_nodes)
        self._batch, self._no_action = Batch(self.model, num_networks), np.zeros(num_networks, np.int64)
        self._generator: np.random.Generator | None = None
        self.feature_names = list(self.model.node_features)
        self.observation_space = spaces.Box(0.0, 1.0, (len(self.feature_names),), np.float32)
        self.action_space = spaces.Discrete(2)

    def reset(self, seed: int | None = None) -> np.ndarray:
        """Empty every network, with a new `seed` if one is given. Returns each node's observation."""
        if seed is not None or self._generator is None:
            self._generator = seeding.np_random(seed)[0]
        self._batch.seed(self._generator)
        return self._batch.restart()[0].reshape(*self._shape, -1)

    def step(self, sends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run one slot.

        Args:
            sends: Shape (networks, nodes): 1 where a node sends, and 0 where it waits.

        Returns:
            Each node's observation, and each network's reward: minus its cost.
        """
        if self._generator is None:
            raise ResetNeeded("Call reset() before step().")
        sends = np.asarray(sends)
        if sends.shape != self._shape or not ((sends == 0) | (sends == 1)).all():
            raise FreshmaError(f"The actions must be 0 (wait) or 1 (send), in an array of shape {self._shape}.")
        self._batch.states[:, -self.model.num_nodes :] = sends
        features, rewards, _ = self._batch.step(self._no_action)
        return features.reshape(*self._shape, -1), rewards

    def render(self, mode: str) -> str | np.ndarray:
        """The first network, as text if `mode` is "ansi" or as an image if it is "rgb_array"."""
        return rendering.render(self.model, self._batch.states[0], mode)


class NodeEnv(ParallelEnv):
    """Observation: the node's own age and what the channel tells everyone; if "numbered", its number and the time.
    Action: 0 waits, 1 sends. It has no effect without a packet, or on a busy channel.
    Reward: minus the mean over the nodes of w·age^k, the same for all nodes.
    Ending: by `max_cycles` only.
    """

    metadata = {"name": "freshma_aloha_nodes_v0", "render_modes": list(rendering.MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(self, max_cycles: int = TIME_LIMIT, render_mode: str | None = None, **parameters: Any) -> None:
        self._network = NodeBatch(1, **parameters)
        self.max_cycles = check_integer("max_cycles", max_cycles, 1)
        self.render_mode = rendering.check_mode(render_mode)
        self.possible_agents = [f"node_{node}" for node in range(self._network.model.num_nodes)]
        self.agents: list[str] = []
        self.observation_spaces = dict.fromkeys(self.possible_agents, self._network.observation_space)
        self.action_spaces = {agent: spaces.Discrete(2) for agent in self.possible_agents}
        self._cycles = 0

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observations, Infos]:
        if options:
            # PettingZoo's own test passes arbitrary options here and expects the reset to work.
            message = f"reset() takes no options, so {', '.join(map(str, options))} had no effect."
            warnings.warn(message, FreshmaWarning, stacklevel=2)
        self.agents, self._cycles = list(self.possible_agents), 0
        return dict(zip(self.agents, self._network.reset(seed)[0], strict=True)), {name: {} for name in self.agents}

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        agents = self.agents
        if not agents:
            raise ResetNeeded("Call reset() before step().")
        if set(actions) != set(agents):
            raise FreshmaError(f"The actions are for {list(actions)}: give one for each of {agents}.")
        for agent, action in actions.items():
            if not self.action_spaces[agent].contains(action):
                raise outside_the_space(action, 2)
        observations, rewards = self._network.step(np.array([[actions[agent] for agent in agents]]))
        self._cycles += 1
        over = self._cycles >= self.max_cycles
        self.agents = [] if over else agents
        return (
            dict(zip(agents, observations[0], strict=True)),
            dict.fromkeys(agents, rewards.item()),
            dict.fromkeys(agents, False),
            dict.fromkeys(agents, over),
            {agent: {} for agent in agents},
        )

    def render(self) -> str | np.ndarray | None:
        return None if self.render_mode is None else self._network.render(self.render_mode)


def parallel_env(**parameters: Any) -> ParallelEnv:
    """Aloha as a PettingZoo parallel environment, with one agent for each node.

    Args:
        **parameters: Those of freshma/Aloha-v0, `observation` ("local" or "numbered"), `max_cycles` and `render_mode`.

    Returns:
        The environment. A node's action is 0 to wait or 1 to send, and all nodes get minus the network's cost.

    Example:
        >>> from freshma_env.multiagent import parallel_env
        >>> parallel_env(num_nodes=2).possible_agents
        ['node_0', 'node_1']
    """
    return NodeEnv(**parameters)
