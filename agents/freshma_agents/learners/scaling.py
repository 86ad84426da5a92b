"""How an observation becomes a network's input.

A model may write an age as age / cap, as its logarithm, or upside down, and its cap may be a thousand times the ages
that matter. The rank of a value among the feature's distinct values is the same in all these cases. It is counted
from the feature's value in the empty state, and the network gets both its logarithm and the rank itself.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Self, TypeVar

import numpy as np
import torch
from torch import nn

from freshma_env.compiling.caching import jit
from freshma_env.errors import FreshmaError

Numbers = TypeVar("Numbers", np.ndarray, torch.Tensor)
_KNOTS = 48
# The logarithm is 1 at this rank, or at the last if there are fewer. So a wider cap does not squeeze the small ranks.
_USUAL_RANKS = 30


def centred(features: Numbers, gain: float) -> Numbers:
    """Centre and amplify numbers from 0 to about 1, so that an untrained layer can tell neighbouring counts apart."""
    return (features - 0.25) * gain


@jit()
def _scaled_ranks(features: np.ndarray, knots: np.ndarray, ranks: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Interpolate each feature's rank between its knots, and continue the outer pieces beyond them."""
    scaled = np.empty((len(features), 2 * len(knots)), np.float32)
    for row in range(len(features)):
        for column in range(len(knots)):
            value, left = features[row, column], 0
            # The knots that are not used are infinite.
            while left < _KNOTS - 2 and knots[column, left + 1] < value and knots[column, left + 2] < np.inf:
                left += 1
            share = (value - knots[column, left]) / (knots[column, left + 1] - knots[column, left])
            rank = ranks[column, left] + share * (ranks[column, left + 1] - ranks[column, left])
            scaled[row, 2 * column] = math.copysign(math.log(np.float32(1) + abs(rank)), rank) / units[column, 0]
            scaled[row, 2 * column + 1] = min(max(rank / units[column, 1], -2), 2)
    return scaled


class FixedScaling(nn.Module):
    """The features as the model wrote them."""

    inputs_per_feature = 1

    def __init__(self, num_features: int, gain: float) -> None:
        super().__init__()
        self.gain, self.num_inputs = gain, num_features * self.inputs_per_feature

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return centred(features, self.gain)


class RankScaling(FixedScaling):
    """Two inputs for each feature, side by side: the logarithm of its rank, and its rank."""

    inputs_per_feature = 2
    knots: torch.Tensor
    ranks: torch.Tensor
    units: torch.Tensor

    def __init__(self, num_features: int, gain: float) -> None:
        super().__init__(num_features, gain)
        self.register_buffer("knots", torch.full((num_features, _KNOTS), math.inf))
        self.register_buffer("ranks", torch.zeros(num_features, _KNOTS))
        self.register_buffer("units", torch.ones(num_features, 2))
        self.knots[:, 1], self.knots[:, 0], self.ranks[:, 1] = 1.0, 0.0, 1.0

    def fit(self, observations: np.ndarray) -> None:
        """Rank the values in a sample, whose first row is that of the empty state."""
        for column, seen in enumerate(observations.T):
            values = np.unique(seen)
            if len(values) == 1:
                self.knots[column, :2] = torch.tensor([values[0], values[0] + max(abs(values[0]), 1)])
                continue
            ranks = np.arange(len(values)) - values.searchsorted(seen[0])
            ranks *= 1 if ranks[-1] >= -ranks[0] else -1
            most = int(ranks.max())
            # Every small rank is a knot, and ever fewer of the large ones.
            kept = np.rint(np.geomspace(1, most + 1, _KNOTS // 2 - 1)) - 1
            is_knot = np.isin(np.abs(ranks), kept) | (len(values) <= _KNOTS)
            is_knot[[0, -1]] = True
            self.knots[column, : is_knot.sum()] = torch.from_numpy(values[is_knot])
            self.ranks[column, : is_knot.sum()] = torch.from_numpy(ranks[is_knot])
            self.units[column] = torch.tensor([math.log1p(min(most, _USUAL_RANKS)), most])

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        tables = (table.numpy() for table in self._buffers.values() if table is not None)
        scaled = _scaled_ranks(np.ascontiguousarray(features.numpy(force=True), np.float32), *tables)
        return torch.from_numpy(centred(scaled, self.gain))


@jit()
def _table_rows(features: np.ndarray, values: np.ndarray, first: np.ndarray) -> np.ndarray:
    rows = np.zeros(features.shape, np.float32)
    for column in range(features.shape[1]):
        own = values[first[column] : first[column + 1]]
        for row in range(len(features)):
            place = np.searchsorted(own, features[row, column])
            if place < len(own) and own[place] == features[row, column]:
                rows[row, column] = 1 + first[column] + place
    return rows


@dataclasses.dataclass(frozen=True, eq=False)
class KnownValues:
    """The distinct values of each feature in a sample. Feature i has `values[first[i]:first[i + 1]]`, in order."""

    values: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, observations: np.ndarray) -> Self:
        distinct = [np.unique(seen) for seen in observations.T]
        return cls(np.concatenate(distinct), np.cumsum([0, *map(len, distinct)], dtype=np.int64))

    @classmethod
    def restore(cls, arrays: Mapping[str, np.ndarray], num_features: int) -> Self:
        """Compiled code trusts the arrays, so they are checked."""
        values, first = (arrays.get(name, np.empty(0)) for name in ("values", "first"))
        kinds = (values.dtype, values.ndim, first.dtype, first.shape)
        if kinds != (np.float32, 1, np.int64, (num_features + 1,)) or first.min() < 0 or first.max() > len(values):
            raise FreshmaError("its weights do not match its environment and settings")
        return cls(values, first)

    def rows(self, features: torch.Tensor) -> torch.Tensor:
        """For each feature, the number of its value from 1 up, or 0 if it is not known."""
        return torch.from_numpy(_table_rows(np.ascontiguousarray(features.numpy(force=True)), self.values, self.first))


SCALINGS = {"fixed": FixedScaling, "ranks": RankScaling}
