"""The actor-critic's networks, and the policy that it returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from freshma_agents.learners.interfaces import NetworkPolicy
from freshma_agents.learners.layers import NodeScores, load_weights, plain_layers, small_network_mode
from freshma_agents.learners.scaling import SCALINGS
from freshma_agents.learners.settings import ActorCriticSettings
from freshma_env.modeling.model import Model

_MASKED_LOGIT, _SCALING = -1e9, "scaling."


def make_network(model: Model, settings: ActorCriticSettings, outputs: int, extra_inputs: int = 0) -> nn.Module:
    """A network whose outputs start at zero: a uniform policy, or a flat value."""
    per_feature = SCALINGS[settings.feature_scaling].inputs_per_feature
    if settings.network == "nodes":
        layers: Any = NodeScores(model, settings.width, per_feature)
        last = layers.rest[-1]
    else:
        layers = plain_layers(per_feature * len(model.feature_names()) + extra_inputs, settings.width, outputs)
        last = layers[-1]
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return layers


class Actor(NetworkPolicy):
    """`network` takes what `scaling` makes of the features."""

    def __init__(
        self, model: Model, settings: ActorCriticSettings, arrays: Mapping[str, np.ndarray] | None = None
    ) -> None:
        super().__init__(model, make_network(model, settings, model.num_actions))
        self.scaling = SCALINGS[settings.feature_scaling](self._num_features, settings.input_gain)
        if arrays is not None:
            own = {name.removeprefix(_SCALING): array for name, array in arrays.items() if name.startswith(_SCALING)}
            load_weights(self.scaling, own)
            load_weights(self.network, {name: array for name, array in arrays.items() if not name.startswith(_SCALING)})

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | {_SCALING + name: each.numpy() for name, each in self.scaling.state_dict().items()}

    def inputs(self, features: torch.Tensor) -> torch.Tensor:
        """`features` may have the last reward as one more column, which only the critic reads."""
        return self.scaling(features[:, : self._num_features])

    def logits(self, inputs: torch.Tensor, masks: torch.Tensor | None) -> torch.Tensor:
        scores = self.network(inputs[:, : self.scaling.num_inputs])
        return scores if masks is None else torch.where(masks, scores, _MASKED_LOGIT)

    def probabilities(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        with small_network_mode(), torch.inference_mode():
            allowed = None if masks is None else torch.tensor(masks)
            return self.logits(self.inputs(torch.tensor(observations)), allowed).double().softmax(dim=1).numpy()

    def polyak_update(self, other: "Actor", rate: float) -> None:
        with torch.no_grad():
            for own, theirs in zip(self.network.parameters(), other.network.parameters(), strict=True):
                own.lerp_(theirs, rate)
