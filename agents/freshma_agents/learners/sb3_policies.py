"""The Stable-Baselines3 policies of freshma's learners: how they are built, act and are restored."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

from freshma_agents.learners.interfaces import NetworkPolicy, num_inputs
from freshma_agents.learners.layers import NodeScores, load_weights, small_network_mode
from freshma_agents.learners.scaling import SCALINGS
from freshma_agents.learners.settings import A2CSettings, NetworkSettings, RecurrentSettings
from freshma_agents.learners.shared_policy import send_cap
from freshma_env.modeling.model import Model
from freshma_env.problem import Problem
from freshma_planners.policies.policy import Inputs

ALGORITHMS: dict[str, Any] = {
    "ppo": PPO,
    "maskable-ppo": MaskablePPO,
    "dqn": DQN,
    "a2c": A2C,
    "recurrent-ppo": RecurrentPPO,
}


class _ScaledFeatures(BaseFeaturesExtractor):
    def __init__(self, observation_space: spaces.Space, num_features: int, settings: NetworkSettings) -> None:
        scaling = SCALINGS[settings.feature_scaling](num_features, settings.input_gain)
        super().__init__(observation_space, scaling.num_inputs)
        self.scaling = scaling

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self.scaling(observations)


class _NodeExtractor(nn.Module):
    """In place of `MlpExtractor`: the nodes' scores are the logits, and the value is a sum over the nodes."""

    def __init__(self, model: Model, width: int, num_scaled: int) -> None:
        super().__init__()
        per_feature = num_scaled // len(model.feature_names())
        self.actor, self.critic = NodeScores(model, width, per_feature), NodeScores(model, width, per_feature)
        self.latent_dim_pi, self.latent_dim_vf = model.num_actions, 1

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        return self.actor(features)

    def forward_critic(self, features: torch.Tensor) -> torch.Tensor:
        return self.critic(features).mean(dim=1, keepdim=True)


@functools.cache
def _node_policy_class(plain: Any) -> Any:
    class NodePolicy(plain):
        def __init__(self, *arguments: Any, model: Model, **options: Any) -> None:
            self._model = model
            super().__init__(*arguments, ortho_init=False, **options)
            self.action_net = nn.Identity()

        def _build_mlp_extractor(self) -> None:
            self.mlp_extractor = _NodeExtractor(self._model, self.net_arch[0], self.features_dim)

    return NodePolicy


def policy_class_and_options(problem: Problem, algorithm: str, settings: NetworkSettings) -> tuple[Any, dict[str, Any]]:
    """The policy's class, and its keyword arguments."""
    options = {
        "net_arch": [settings.width] * 2,
        "activation_fn": {"tanh": nn.Tanh, "relu": nn.ReLU}[settings.activation],
        "features_extractor_class": _ScaledFeatures,
        "features_extractor_kwargs": {"num_features": num_inputs(problem), "settings": settings},
        "optimizer_kwargs": {"eps": 1e-5, "fused": True},
    }
    policies = ALGORITHMS[algorithm].policy_aliases
    if isinstance(settings, RecurrentSettings):
        return policies["MlpLstmPolicy"], {**options, "lstm_hidden_size": settings.memory}
    if isinstance(settings, A2CSettings) and settings.network == "nodes":
        return _node_policy_class(policies["MlpPolicy"]), {**options, "model": problem.stepped_model}
    return policies["MlpPolicy"], options


class SB3Policy(NetworkPolicy):
    def __init__(self, problem: Problem, network: nn.Module, algorithm: str, settings: NetworkSettings) -> None:
        super().__init__(problem, network, send_cap(problem, settings))
        self._algorithm = algorithm

    @property
    def has_memory(self) -> bool:
        return self._algorithm == "recurrent-ppo"

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, Any]:
        if not self.has_memory:
            return super().act(inputs, memory)
        with small_network_mode():
            return self.network.predict(self._observations(inputs), memory, inputs.episode_starts, inputs.deterministic)

    def probabilities(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        with small_network_mode(), torch.no_grad():
            if self._algorithm == "dqn":
                # Its ε belongs to the training, not to the policy.
                return np.eye(self.network.action_space.n)[self.network.predict(observations, deterministic=True)[0]]
            extra = {"action_masks": masks} if self._algorithm == "maskable-ppo" else {}
            logits = self.network.get_distribution(torch.tensor(observations), **extra).distribution.logits
            return logits.double().softmax(dim=1).numpy()

    @classmethod
    def restore(
        cls, problem: Problem, algorithm: str, settings: NetworkSettings, arrays: Mapping[str, np.ndarray]
    ) -> Self:
        inputs = spaces.Box(0.0, 1.0, (num_inputs(problem),), np.float32)
        policy_type, options = policy_class_and_options(problem, algorithm, settings)
        network = policy_type(inputs, spaces.Discrete(problem.stepped_model.num_actions), lambda _: 0.0, **options)
        load_weights(network, arrays)
        return cls(problem, network, algorithm, settings)
