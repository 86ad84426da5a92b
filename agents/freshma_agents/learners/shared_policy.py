"""Random access as a learner sees it: every node is one copy of the environment, and all copies share one policy.

A node that minds only its own cost sends too much. In a small team each node is therefore charged the team's cost. In
a large one its part in that cost would drown in the others' noise. There it is charged its own cost and a price for
sending, which steers the number of senders to what the channel can carry.
"""

from typing import Any

import numpy as np

from freshma_agents.learners.prices import Prices
from freshma_agents.learners.settings import PolicyGradientSettings, Settings
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.node_vector import NodeVectorEnv
from freshma_env.problem import Problem
from freshma_env.vector import AccessVectorEnv

# The harm of a collision reaches the team's cost over many slots, and a critic that sees one node cannot foresee it.
# With a smaller λ the nodes turn selfish and jam the channel, so they get the price instead.
_LEAST_TEAM_LAMBDA = 0.8


def send_cap(problem: Problem, settings: Settings) -> float:
    """The highest probability of sending. Without one, nodes that have waited long can jam the channel for ever."""
    network = problem.model
    if not isinstance(network, Decentralised) or not isinstance(settings, PolicyGradientSettings):
        return 1.0
    return min(settings.most_load * network.best_load / network.num_nodes, 1.0)


class SharedPolicyEnv(NodeVectorEnv):
    """It carries out the action "send" with the probability `send_cap`. `info["cost"]` is 1 for a node that sent."""

    def __init__(self, problem: Problem, settings: PolicyGradientSettings) -> None:
        super().__init__(problem, settings.num_envs, settings.episode_steps)
        self._cap = send_cap(problem, settings)
        self.shares_cost = self.num_nodes <= settings.small_team and settings.gae_lambda >= _LEAST_TEAM_LAMBDA

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        if self._cap < 1:
            actions = actions * (self.np_random.random(self.num_envs, np.float32) < self._cap)
        observations, rewards, terminated, truncated, info = super().step(actions)
        if self.shares_cost:
            rewards = rewards.reshape(-1, self.num_nodes).mean(axis=1).repeat(self.num_nodes)
        else:
            info["cost"] = info["sent"].astype(float)
        return observations, rewards, terminated, truncated, info


def training_env(problem: Problem, settings: Settings) -> Any:
    """A batch of `settings.num_envs` environments. With random access it has a copy for each of their nodes."""
    if isinstance(problem.model, Decentralised):
        assert isinstance(settings, PolicyGradientSettings)
        return SharedPolicyEnv(problem, settings)
    return AccessVectorEnv(problem, settings.num_envs, settings.episode_steps)


def training_prices(env: Any, settings: Settings, counted: slice) -> Prices:
    """Those of the problem's budgets, or of sending where the nodes do not share their cost."""
    if not isinstance(settings, PolicyGradientSettings):
        return Prices({}, counted)
    if isinstance(env, SharedPolicyEnv) and not env.shares_cost:
        return Prices({"sending": settings.target_load * env.batch.network.best_load / env.num_nodes}, counted)
    return Prices(env.problem.budgets, counted, settings.budget_margin)
