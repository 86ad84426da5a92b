"""Nodes that decide alone, as PettingZoo parallel environments: random access of any nodes, and the paper's Aloha."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from pettingzoo import ParallelEnv

from freshma_env.counting import count_resets, count_steps
from freshma_env.errors import FreshmaError
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_integer
from freshma_env.models.networks.aloha_network import AlohaNetwork
from freshma_env.models.networks.decentralised import Decentralised, in_agents_order, unknown_agent
from freshma_env.models.protocols.node_aloha import NodeAloha
from freshma_env.node_vector import check_steppable
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.registry import TIME_LIMIT
from freshma_env.stepping import rendering
from freshma_env.stepping.batch import Batch, outside_the_space
from freshma_env.warning import warn

__all__ = ["NodeBatch", "parallel_env"]

Observations = dict[str, np.ndarray]
Infos = dict[str, dict[str, Any]]
Shown = tuple[Iterable[np.ndarray], list[dict[str, Any]]]
"""Each node's observation and info."""


class NodeBatch:
    """Many networks of the paper's Aloha at once, as arrays of shape (networks, nodes, ...).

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
        count_steps(None, len(sends))
        self._batch.states[:, -self.model.num_nodes :] = sends
        features, rewards, _ = self._batch.step(self._no_action)
        return features.reshape(*self._shape, -1), rewards

    def render(self, mode: str) -> str | np.ndarray:
        """The first network, as text if `mode` is "ansi" or as an image if it is "rgb_array"."""
        return rendering.render(self.model, self._batch.states[0], mode)


class _NodesEnv(ParallelEnv):
    """The agents, their time limit and the checks of their actions. All agents get minus the network's cost."""

    problem: Problem

    def __init__(self, observation_spaces: list[spaces.Space], max_cycles: int, render_mode: str | None) -> None:
        self.max_cycles = check_integer("max_cycles", max_cycles, 1)
        self.render_mode = rendering.check_mode(render_mode)
        self.possible_agents = [f"node_{node}" for node in range(len(observation_spaces))]
        self.agents: list[str] = []
        self.observation_spaces = dict(zip(self.possible_agents, observation_spaces, strict=True))
        self.action_spaces = {agent: spaces.Discrete(2) for agent in self.possible_agents}
        self._cycles = 0

    def _restart(self, seed: int | None) -> Shown:
        raise NotImplementedError

    def _run_slot(self, sends: np.ndarray) -> tuple[Shown, float]:
        raise NotImplementedError

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[self._known(agent)]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[self._known(agent)]

    def _known(self, agent: str) -> str:
        if agent not in self.action_spaces:
            raise unknown_agent(agent, self.possible_agents)
        return agent

    def _by_agent(self, values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observations, Infos]:
        if options:
            # PettingZoo's own test passes arbitrary options here and expects the reset to work.
            warn(f"reset() takes no options, so {', '.join(map(str, options))} had no effect.")
        observations, infos = self._restart(seed)
        self.agents, self._cycles = list(self.possible_agents), 0
        return self._by_agent(observations), self._by_agent(infos)

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        agents = self.agents
        if not agents:
            raise ResetNeeded("Call reset() before step().")
        sends = in_agents_order(actions, agents, "action")
        for action in sends:
            if not self.action_spaces[agents[0]].contains(action):
                raise outside_the_space(action, 2)
        (observations, infos), reward = self._run_slot(np.array([sends]))
        self._cycles += 1
        over = self._cycles >= self.max_cycles
        self.agents = [] if over else agents
        return (
            self._by_agent(observations),
            dict.fromkeys(agents, reward),
            dict.fromkeys(agents, False),
            dict.fromkeys(agents, over),
            self._by_agent(infos),
        )


class NodeEnv(_NodesEnv):
    """Observation: the node's own age and what the channel tells everyone; if "numbered", its number and the time.
    Action: 0 waits, 1 sends. It has no effect without a packet, or on a busy channel.
    Reward: minus the mean over the nodes of w·age^k, the same for all nodes.
    Ending: by `max_cycles` only.
    """

    metadata = {"name": "freshma_aloha_nodes_v0", "render_modes": list(rendering.MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(self, max_cycles: int = TIME_LIMIT, render_mode: str | None = None, **parameters: Any) -> None:
        self._network = NodeBatch(1, **parameters)
        super().__init__([self._network.observation_space] * self._network.model.num_nodes, max_cycles, render_mode)

    @functools.cached_property
    def problem(self) -> Problem:  # type: ignore[override]
        return problem_of(AlohaNetwork.of(self._network.model))

    def _restart(self, seed: int | None) -> Shown:
        return self._network.reset(seed)[0], [{} for _ in self.possible_agents]

    def _run_slot(self, sends: np.ndarray) -> tuple[Shown, float]:
        observations, rewards = self._network.step(sends)
        return (observations[0], [{} for _ in self.possible_agents]), rewards.item()

    def render(self) -> str | np.ndarray | None:
        return None if self.render_mode is None else self._network.render(self.render_mode)


class RandomAccessEnv(_NodesEnv):
    """Observation: the node's own features and, with feedback, if the last slot was idle, a success or a collision.
    Action: 0 waits, 1 sends. A node waits if `info["action_mask"]` forbids sending.
    Reward: minus the mean of the nodes' costs, the same for all nodes. A step's `info["cost"]` is the node's own, and
    `info["sent"]` and `info["decoded"]` tell what became of its action.
    Ending: by `max_cycles` only.
    """

    metadata = {"name": "freshma_random_access_v0", "render_modes": list(rendering.MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(self, problem: Problem, max_cycles: int, render_mode: str | None) -> None:
        check_steppable(problem)
        assert isinstance(problem.model, Decentralised)
        self.problem, self._batch, self._local_states = problem, problem.model.new_batch(1), problem.model.local_states
        self._generator: np.random.Generator | None = None
        boxes = [spaces.Box(0.0, 1.0, local.features.shape[1:], np.float32) for local in self._local_states]
        super().__init__(list(boxes), max_cycles, render_mode)

    def _shown(self) -> tuple[list[np.ndarray], list[dict[str, Any]]]:
        pairs = list(zip(self._local_states, self._batch.numbers()[0].tolist(), strict=True))
        infos = [{"action_mask": np.array([True, local.can_send[number]], np.int8)} for local, number in pairs]
        return [local.features[number].copy() for local, number in pairs], infos

    def _restart(self, seed: int | None) -> Shown:
        if seed is not None or self._generator is None:
            self._generator = seeding.np_random(seed)[0]
        self._batch.seed(self._generator)
        self._batch.restart(self.problem.start_state)
        count_resets(self, self.problem.start_state[None])
        return self._shown()

    def _run_slot(self, sends: np.ndarray) -> tuple[Shown, float]:
        count_steps(None, 1)
        costs = self._batch.step(sends)
        observations, infos = self._shown()
        for name, values in (("cost", costs), ("sent", self._batch.sent), ("decoded", self._batch.decoded)):
            for info, value in zip(infos, values[0].tolist(), strict=True):
                info[name] = value
        return (observations, infos), -costs.mean().item()

    def render(self) -> str | np.ndarray | None:
        if self.render_mode is None:
            return None
        return rendering.render(self.problem.model, self._batch.states()[0], self.render_mode)


@takes_parameters
def parallel_env(
    network: Source | None = None, *, max_cycles: int = TIME_LIMIT, render_mode: str | None = None, **parameters: Any
) -> ParallelEnv:
    """Make a PettingZoo parallel environment, with one agent for each node.

    Args:
        network: A `RandomAccess`, or its ID. With none, the nodes are those of the paper's Aloha.
        max_cycles: The time limit, in slots.
        render_mode: "ansi" or "rgb_array".
        **parameters: The network's parameters, and `start`. For the paper's Aloha, those of freshma/Aloha-v0 and
            `observation`, which is "local" or "numbered".

    Returns:
        The environment. A node's action is 0 to wait or 1 to send, and all nodes get minus the network's cost.

    Example:
        >>> env = freshma.parallel_env(freshma.RandomAccess([freshma.ARQ(), freshma.Harvesting()]))
        >>> observations, infos = env.reset(seed=0)
        >>> infos["node_1"]["action_mask"].tolist()
        [1, 0]
    """
    if network is None:
        return NodeEnv(max_cycles, render_mode, **parameters)
    problem = problem_of(network, parameters)
    if not isinstance(problem.model, Decentralised):
        raise FreshmaError(
            f"{problem.env_id} has a single agent. parallel_env takes nodes that decide alone, such as "
            "RandomAccess([freshma.ARQ()] * 3). For this model use freshma.make."
        )
    return RandomAccessEnv(problem, max_cycles, render_mode)
