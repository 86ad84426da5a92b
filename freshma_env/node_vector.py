"""Networks of nodes that decide alone, as one Gymnasium vector environment in which each node is a copy."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from freshma_env.counting import count_resets, count_steps
from freshma_env.errors import FreshmaError
from freshma_env.modeling.parameters import check_integer
from freshma_env.models.networks.decentralised import Decentralised, stacked
from freshma_env.problem import Problem
from freshma_env.registry import TIME_LIMIT

_MOST_NODES_IN_ALL = 10**8


class NodeVectorEnv(VectorEnv):
    """Copy number network × nodes + node sees that node's observation and mask, and is rewarded minus its own cost.

    A node with fewer features than another has zeros after its own. `info["sent"]` and `info["decoded"]` tell what
    became of each node's action. Only the time limit ends an episode, so all copies restart together.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, problem: Problem, num_networks: int, max_episode_steps: int | None = TIME_LIMIT) -> None:
        network = problem.model
        assert isinstance(network, Decentralised)
        check_steppable(problem)
        self.problem, self.max_episode_steps, self.num_nodes = problem, max_episode_steps, network.num_nodes
        size = check_integer("num_networks", num_networks, 1, _MOST_NODES_IN_ALL // self.num_nodes)
        self.batch, self.num_envs = network.new_batch(size), size * self.num_nodes
        width, distinct = len(network.feature_names()), dict.fromkeys(network.local_states)
        padded = {local: np.pad(local.features, ((0, 0), (0, width - local.features.shape[1]))) for local in distinct}
        self._features, self._firsts = stacked(padded[local] for local in network.local_states)
        can_send = np.concatenate([local.can_send for local in distinct])
        self._mask_table = np.column_stack([np.ones_like(can_send), can_send]).astype(np.int8)
        self.single_observation_space = gymnasium.spaces.Box(0.0, 1.0, (width,), np.float32)
        self.single_action_space = gymnasium.spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._start = problem.start_state
        self._steps: int | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        if options:
            raise FreshmaError(f"This batch takes no options in reset(), and got {', '.join(map(str, options))}.")
        super().reset(seed=seed)
        self.batch.seed(self.np_random)
        return self.restart()

    def restart(self) -> tuple[np.ndarray, dict]:
        """Put every network into the start, and let the random streams run on."""
        self.batch.restart(self._start)
        count_resets(self, np.broadcast_to(self._start, (self.batch.size, len(self._start))))
        self._steps = 0
        return self._look()

    def _places(self) -> np.ndarray:
        return (self._firsts + self.batch.numbers()).ravel()

    def _look(self) -> tuple[np.ndarray, dict]:
        places = self._places()
        return self._features.take(places, axis=0), {"action_mask": self._mask_table.take(places, axis=0)}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        if self._steps is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        actions = np.asarray(actions)
        if actions.shape != (self.num_envs,) or actions.dtype.kind not in "iub" or (actions >> 1).any():
            raise FreshmaError(f"The actions must be 0 (wait) or 1 (send), in an array of shape ({self.num_envs},).")
        if self._steps == self.max_episode_steps:
            (observations, info), rewards = self.restart(), np.zeros(self.num_envs)
            info |= {name: np.zeros(self.num_envs, bool) for name in ("sent", "decoded")}
        else:
            count_steps(None, self.batch.size)
            rewards = -self.batch.step(actions.reshape(-1, self.num_nodes)).ravel()
            self._steps += 1
            observations, info = self._look()
            info |= {"sent": self.batch.sent.flatten(), "decoded": self.batch.decoded.flatten()}
        truncated = np.full(self.num_envs, self._steps == self.max_episode_steps)
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, info

    def action_masks(self) -> np.ndarray:
        """Booleans of shape (num_envs, 2)."""
        return self._mask_table[self._places()].astype(bool)


def check_observation(problem: Problem) -> None:
    if problem.observation != "features":
        raise FreshmaError(
            f"observation={problem.observation!r} is not for random access, where each node sees its own features. "
            "Leave it out."
        )


def check_steppable(problem: Problem) -> None:
    """Refuse what the nodes' environments would not act on."""
    check_observation(problem)
    problem.criterion.refuse_in("An environment of nodes that decide alone", "start")
    if problem.budgets:
        raise FreshmaError(
            "An environment of nodes that decide alone takes no budgets. Leave them out, and pass them to evaluate "
            "or compare, which check a policy against them."
        )
