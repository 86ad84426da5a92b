"""The actor-critic's networks, and the policy that it returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from freshma_agents.learners.layers import NodeScores, load_weights, plain_layers, small_network_mode, spread
from freshma_env.modeling.model import Model

_FORBIDDEN = -1e9


def layers_for(model: Model, settings: Any, outputs: int, extra_inputs: int = 0) -> nn.Module:
    """A network whose outputs start at zero: a uniform policy, or a flat value."""
    if settings.network == "nodes":
        layers: Any = NodeScores(model, settings.width)
        last = layers.rest[-1]
    else:
        layers = plain_layers(len(model.feature_names()) + extra_inputs, settings.width, outputs)
        last = layers[-1]
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return layers


class Actor:
    def __init__(self, model: Model, settings: Any, arrays: Mapping[str, np.ndarray] | None = None) -> None:
        self.network, self._gain = layers_for(model, settings, model.num_actions), settings.input_gain
        self._num_features = len(model.feature_names())
        if arrays is not None:
            load_weights(self.network, arrays)

    def logits(self, features: torch.Tensor, masks: torch.Tensor | None) -> torch.Tensor:
        """A column after the features is the critic's alone."""
        scores = self.network(spread(features[:, : self._num_features], self._gain))
        return scores if masks is None else torch.where(masks, scores, _FORBIDDEN)

    def probabilities(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        with small_network_mode(), torch.inference_mode():
            allowed = None if masks is None else torch.tensor(masks)
            return self.logits(torch.tensor(observations), allowed).double().softmax(dim=1).numpy()

    def move_towards(self, other: "Actor", share: float) -> None:
        with torch.no_grad():
            for own, theirs in zip(self.network.parameters(), other.network.parameters(), strict=True):
                own.lerp_(theirs, share)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: weights.numpy() for name, weights in self.network.state_dict().items()}
