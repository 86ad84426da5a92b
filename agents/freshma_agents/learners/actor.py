"""The actor-critic's networks, and the policy that it returns."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from freshma_agents.learners.interfaces import NetworkPolicy, num_inputs
from freshma_agents.learners.layers import LayersAndTable, NodeScores, load_weights, plain_layers, small_network_mode
from freshma_agents.learners.scaling import SCALINGS, KnownValues
from freshma_agents.learners.settings import ActorCriticSettings
from freshma_agents.learners.shared_policy import send_cap
from freshma_env.problem import Problem

_MASKED_LOGIT = -1e9


def make_network(
    problem: Problem, settings: ActorCriticSettings, known: KnownValues | None, outputs: int, extra_inputs: int = 0
) -> nn.Module:
    """A network whose outputs start at zero: a uniform policy, or a flat value."""
    per_feature = SCALINGS[settings.feature_scaling].inputs_per_feature
    if settings.network == "nodes":
        layers: Any = NodeScores(problem.stepped_model, settings.width, per_feature)
        last = layers.rest[-1]
    else:
        layers = plain_layers(per_feature * num_inputs(problem) + extra_inputs, settings.width, outputs)
        last = layers[-1]
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    if known is None:
        return layers
    return LayersAndTable(layers, num_inputs(problem), 1 + len(known.values), outputs, settings.table_gain)


def _part(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


class Actor(NetworkPolicy):
    """`network` takes the table's rows for the `known` values, if any, and what `scaling` makes of the features."""

    known: KnownValues | None = None

    def __init__(self, problem: Problem, settings: ActorCriticSettings, known: KnownValues | None) -> None:
        super().__init__(
            problem,
            make_network(problem, settings, known, problem.stepped_model.num_actions),
            send_cap(problem, settings),
        )
        self.scaling, self.known = SCALINGS[settings.feature_scaling](num_inputs(problem), settings.input_gain), known

    @classmethod
    def restore(cls, problem: Problem, settings: ActorCriticSettings, arrays: Mapping[str, np.ndarray]) -> Self:
        known = KnownValues.restore(_part(arrays, "known."), num_inputs(problem)) if settings.table_gain else None
        actor = cls(problem, settings, known)
        load_weights(actor.scaling, _part(arrays, "scaling."))
        weights = {name: array for name, array in arrays.items() if not name.startswith(("known.", "scaling."))}
        load_weights(actor.network, weights)
        return actor

    def arrays(self) -> dict[str, np.ndarray]:
        scaling = {f"scaling.{name}": each.numpy() for name, each in self.scaling.state_dict().items()}
        known = {f"known.{name}": array for name, array in vars(self.known).items()} if self.known else {}
        return super().arrays() | scaling | known

    def inputs(self, observations: torch.Tensor) -> torch.Tensor:
        scaled = self.scaling(observations)
        return scaled if self.known is None else torch.cat([self.known.rows(observations), scaled], dim=1)

    def logits(self, inputs: torch.Tensor, masks: torch.Tensor | None) -> torch.Tensor:
        scores = self.network(inputs)
        return scores if masks is None else torch.where(masks, scores, _MASKED_LOGIT)

    def probabilities(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        with small_network_mode(), torch.inference_mode():
            allowed = None if masks is None else torch.tensor(masks, dtype=torch.bool)
            return self.logits(self.inputs(torch.tensor(observations)), allowed).double().softmax(dim=1).numpy()

    def polyak_update(self, other: "Actor", rate: float) -> None:
        with torch.no_grad():
            for own, theirs in zip(self.network.parameters(), other.network.parameters(), strict=True):
                own.lerp_(theirs, rate)
