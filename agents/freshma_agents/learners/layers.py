"""The torch modules that the learners share."""

import contextlib
import re
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import nn

from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import Model
from freshma_env.stepping.batch import Batch

_SAMPLED_COPIES, _SAMPLED_ROUNDS = 16, 16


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


def scale_features(features: torch.Tensor, gain: float) -> torch.Tensor:
    """Centre and amplify the features, so that an untrained layer can tell neighbouring counts apart."""
    return (features - 0.25) * gain


def plain_layers(inputs: int, width: int, outputs: int) -> nn.Sequential:
    hidden = [nn.Linear(inputs, width), nn.ReLU(inplace=True), nn.Linear(width, width), nn.ReLU(inplace=True)]
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def node_columns(model: Model) -> list[list[int]]:
    """For each node, where its own features are: those named `kind_0` to `kind_{num_nodes - 1}`."""
    kinds: dict[str, dict[int, int]] = {}
    for column, name in enumerate(model.feature_names()):
        if match := re.fullmatch(r"(.+)_(\d+)", name):
            kinds.setdefault(match[1], {})[int(match[2])] = column
    nodes = range(getattr(model, "num_nodes", model.num_actions))
    own = [columns for columns in kinds.values() if sorted(columns) == list(nodes)]
    if not own or model.num_actions != len(nodes):
        raise FreshmaError(
            f"network='nodes' needs an action for each node and features such as age_0, age_1, ..., as Polling "
            f"has. {type(model).__name__} lacks them: use network='plain'."
        )
    return [[columns[node] for columns in own] for node in nodes]


def random_rollout(model: Model, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Features and rewards under random actions, after a warm-up in which every action is taken many times."""
    batch, generator = Batch(model, _SAMPLED_COPIES), np.random.default_rng([seed, 3])
    batch.seed(generator)
    kept = []
    for _ in range(_SAMPLED_ROUNDS):
        for actions in generator.integers(model.num_actions, size=(model.num_actions, _SAMPLED_COPIES)):
            features, rewards, _ = batch.step(actions)
        kept.append((features, rewards))
    features, rewards = map(np.concatenate, zip(*kept[_SAMPLED_ROUNDS // 2 :], strict=True))
    return features, rewards


class NodeScores(nn.Module):
    """One score for each node, from the same weights: shape (n, features) to (n, nodes).

    A node is scored on its own features, the common ones and its place in the list of nodes. Nothing shows a
    node's rate or weight, so each also has a learned bias in the first layer.
    """

    columns: torch.Tensor
    common_columns: torch.Tensor
    places: torch.Tensor
    centre: torch.Tensor
    scale: torch.Tensor

    def __init__(self, model: Model, width: int) -> None:
        super().__init__()
        columns = node_columns(model)
        common = sorted(set(range(len(model.feature_names()))).difference(*columns))
        self.register_buffer("columns", torch.tensor(columns), persistent=False)
        self.register_buffer("common_columns", torch.tensor(common, dtype=torch.int64), persistent=False)
        self.register_buffer("places", torch.linspace(-1.5, 1.5, len(columns))[:, None], persistent=False)
        self.register_buffer("centre", torch.zeros(len(columns[0])))
        self.register_buffer("scale", torch.ones(len(columns[0])))
        self.own = nn.Linear(len(columns[0]), width, bias=False)
        self.common = nn.Parameter(torch.zeros(len(common), width))
        self.place = nn.Linear(1, width)
        self.identity = nn.Parameter(torch.zeros(len(columns), width))
        self.rest = nn.Sequential(nn.Linear(width, width), nn.ReLU(inplace=True), nn.Linear(width, 1))

    def standardise(self, sample: torch.Tensor) -> None:
        """Scale each kind of feature by its standard deviation in `sample`: ages use little of their range."""
        deviations, self.centre = torch.std_mean(sample[:, self.columns], dim=(0, 1))
        self.scale = torch.where(deviations > 0, 1 / deviations, 1)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        # In pieces that fit the processor's cache.
        return torch.cat([self._score(piece) for piece in features.split(max(4096 // len(self.columns), 1))])

    def _score(self, features: torch.Tensor) -> torch.Tensor:
        hidden = self.own((features[:, self.columns] - self.centre) * self.scale)
        hidden = hidden + (self.place(self.places) + 0.1 * self.identity)
        hidden += (features[:, self.common_columns] @ self.common)[:, None]
        return self.rest(hidden.relu_().flatten(0, 1)).view(len(features), len(self.columns))


def standardise_nodes(networks: list[nn.Module], model: Model, gain: float, seed: int) -> float:
    """Standardise every `NodeScores` in `networks` on a random rollout, and return its mean absolute reward."""
    features, rewards = random_rollout(model, seed)
    for layers in nn.ModuleList(networks).modules():
        if isinstance(layers, NodeScores):
            layers.standardise(scale_features(torch.from_numpy(features), gain))
    return float(np.abs(rewards).mean())
