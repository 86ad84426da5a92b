"""A model's reachable states, each packed into one int64 key, and its transition matrix for each stage."""

import dataclasses
import functools

import numpy as np

from freshma_env.kernel.mdp import MDP
from freshma_env.modeling.model import Model


@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace(MDP):
    """A model's reachable states, numbered from the empty one, 0, in the order of the model's `flow_rank`."""

    model: Model
    keys: np.ndarray
    build_seconds: float

    @functools.cached_property
    def states(self) -> np.ndarray:
        """Shape (states, fields)."""
        return unpack_all(self.keys, field_shifts(self.model))

    @functools.cached_property
    def _lookup(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        order = np.argsort(self.keys)
        return 1 << field_shifts(self.model)[:-1], self.keys[order], order

    def index_of(self, states: np.ndarray) -> np.ndarray:
        """The number of each of these states, shape (n, fields), or -1 where it is not reachable."""
        strides, sorted_keys, order = self._lookup
        keys = states @ strides
        places = np.minimum(sorted_keys.searchsorted(keys), len(order) - 1)
        return np.where(sorted_keys[places] == keys, order[places], -1)


def field_shifts(model: Model) -> np.ndarray:
    """Where each field's bits start in a key, and where the last one's end."""
    return np.cumsum([0, *(int(largest).bit_length() for largest in model.fields().values())])


def unpack_all(keys: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    states = np.empty((len(keys), len(shifts) - 1), np.int32)
    masks = (1 << np.diff(shifts)) - 1
    # In pieces that fit the processor's cache.
    for start in range(0, len(keys), 4096):
        states[start : start + 4096] = keys[start : start + 4096, None] >> shifts[:-1] & masks
    return states
