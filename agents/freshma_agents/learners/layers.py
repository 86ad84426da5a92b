"""The torch modules that the learners share."""

import contextlib
import re
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import nn

from freshma_agents.learners.preparation import Preparation
from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import Model
from freshma_env.models.networks.scheduling import Scheduling


@contextlib.contextmanager
def small_network_mode() -> Iterator[None]:
    """One thread is faster at this size, and makes a seed's result the same on any number of cores."""
    threads, validating = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validating)


def load_weights(network: nn.Module, arrays: Mapping[str, np.ndarray]) -> None:
    try:
        network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
    except (RuntimeError, TypeError):
        raise FreshmaError("its weights do not match its environment and settings") from None


def plain_layers(inputs: int, width: int, outputs: int) -> nn.Sequential:
    hidden = [nn.Linear(inputs, width), nn.ReLU(inplace=True), nn.Linear(width, width), nn.ReLU(inplace=True)]
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def node_columns(model: Model) -> list[dict[str, int]]:
    """For each node, the column of each of its own features: those named `kind_0` to `kind_{num_nodes - 1}`."""
    names = model.feature_names()
    if isinstance(model, Scheduling):
        return [{names[column].rpartition("_")[0]: column for column in own} for own in model.node_columns]
    kinds: dict[str, dict[int, int]] = {}
    for column, name in enumerate(names):
        if match := re.fullmatch(r"(.+)_(\d+)", name):
            kinds.setdefault(match[1], {})[int(match[2])] = column
    nodes = range(getattr(model, "num_nodes", model.num_actions))
    own = {kind: columns for kind, columns in kinds.items() if sorted(columns) == list(nodes)}
    if not own or model.num_actions != len(nodes):
        raise FreshmaError(
            f"network='nodes' needs an action for each node and features such as age_0, age_1, ..., as Polling and "
            f"Scheduling have. {type(model).__name__} lacks them: use network='plain'."
        )
    return [{kind: columns[node] for kind, columns in own.items()} for node in nodes]


class LayersAndTable(nn.Module):
    """The sum of plain layers and of a learned row of outputs for each feature's value.

    Layers are smooth in their inputs. The table learns what is not, as when a feature only numbers the states.
    The first `num_features` inputs are the rows of the table, where 0 stands for a value that has none.
    """

    def __init__(self, layers: nn.Module, num_features: int, rows: int, outputs: int, gain: float) -> None:
        super().__init__()
        self.layers, self._num_features, self._gain = layers, num_features, gain
        self.table = nn.Parameter(torch.zeros(rows, outputs))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        rows, scaled = inputs[:, : self._num_features].long(), inputs[:, self._num_features :]
        return self.layers(scaled) + self._gain * nn.functional.embedding(rows, self.table, padding_idx=0).sum(dim=1)


class NodeScores(nn.Module):
    """One score for each node, from the same weights: shape (n, inputs) to (n, actions).

    A node is scored on its own features, the common ones, its class and its place in the list of nodes. Features of
    the same name share their weights, and one that a node lacks is 0. Nothing shows a node's rate or weight, so each
    also has a learned bias in the first layer. The action that serves nobody, if there is one, scores 0.
    """

    columns: torch.Tensor
    present: torch.Tensor
    common_columns: torch.Tensor
    places: torch.Tensor
    centre: torch.Tensor
    scale: torch.Tensor

    def __init__(self, model: Model, width: int, inputs_per_feature: int = 1) -> None:
        super().__init__()
        nodes = node_columns(model)
        kinds = dict.fromkeys(kind for own in nodes for kind in own)
        inputs = torch.arange(inputs_per_feature * len(model.feature_names())).view(-1, inputs_per_feature)
        columns = torch.tensor([[own.get(kind, -1) for kind in kinds] for own in nodes], dtype=torch.int64)
        common = sorted(set(range(len(inputs))).difference(*(own.values() for own in nodes)))
        places = torch.linspace(-1.5, 1.5, len(nodes))[:, None]
        if isinstance(model, Scheduling) and max(model.node_classes):
            places = torch.cat([places, nn.functional.one_hot(torch.tensor(model.node_classes))], dim=1)
        self.register_buffer("columns", inputs[columns].flatten(1), persistent=False)
        self.register_buffer("present", (columns >= 0).repeat_interleave(inputs_per_feature, dim=1), persistent=False)
        self.register_buffer("common_columns", inputs[common].flatten(), persistent=False)
        self.register_buffer("places", places, persistent=False)
        self.register_buffer("centre", torch.zeros(self.columns.shape[1]))
        self.register_buffer("scale", torch.ones(self.columns.shape[1]))
        self.own = nn.Linear(self.columns.shape[1], width, bias=False)
        self.common = nn.Parameter(torch.zeros(len(self.common_columns), width))
        self.place = nn.Linear(places.shape[1], width)
        self.identity = nn.Parameter(torch.zeros(len(nodes), width))
        self.rest = nn.Sequential(nn.Linear(width, width), nn.ReLU(inplace=True), nn.Linear(width, 1))
        self._other_actions = model.num_actions - len(nodes)

    def standardise(self, sample: torch.Tensor) -> None:
        """Scale each kind of feature by its standard deviation in `sample`: ages use little of their range."""
        deviations, self.centre = torch.std_mean(sample[:, self.columns], dim=(0, 1))
        for kind in torch.nonzero(~self.present.all(dim=0)).flatten():
            deviations[kind], self.centre[kind] = torch.std_mean(sample[:, self.columns[self.present[:, kind], kind]])
        self.scale = torch.where(deviations > 0, 1 / deviations, 1)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        # In pieces that fit the processor's cache.
        scores = torch.cat([self._score(piece) for piece in features.split(max(4096 // len(self.columns), 1))])
        return nn.functional.pad(scores, (0, self._other_actions)) if self._other_actions else scores

    def _score(self, features: torch.Tensor) -> torch.Tensor:
        hidden = self.own((features[:, self.columns] - self.centre) * (self.scale * self.present))
        hidden = hidden + (self.place(self.places) + 0.1 * self.identity)
        hidden += (features[:, self.common_columns] @ self.common)[:, None]
        return self.rest(hidden.relu_().flatten(0, 1)).view(len(features), len(self.columns))


def standardise_nodes(networks: list[nn.Module], scaling: nn.Module, preparation: Preparation) -> float:
    """Standardise every `NodeScores` in `networks` on random play, and return its mean absolute reward."""
    features, rewards = preparation.random_play
    for layers in nn.ModuleList(networks).modules():
        if isinstance(layers, NodeScores):
            layers.standardise(scaling(torch.from_numpy(features)))
    return float(np.abs(rewards).mean())
