"""Recognise each node's part of a `Scheduling`'s observation, by its hash among all that the node can show."""

from typing import NamedTuple

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS, compiled
from freshma_env.errors import FreshmaError
from freshma_env.kernel.arms import Arm
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.models.networks.scheduling_slot import buckets_of, find

_KEY_BITS = 62
# The columns of `nodes`: the node's own features, and its parts of the tables.
_FEATURE, _FEATURE_END, _KEY, _BUCKET, _SHIFT = range(5)


def allowing_overflow() -> np.errstate:
    """The hash overflows on purpose, which NumPy warns of when it runs as plain Python."""
    return np.errstate(over="ignore")


class FeatureIndex(NamedTuple):
    """A place is the position of a key. Equal nodes share theirs."""

    nodes: np.ndarray
    keys: np.ndarray
    buckets: np.ndarray


@compiled
def _key(feature_bits: np.ndarray) -> int:
    mixed = np.uint64(0)
    for bits in feature_bits:
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ np.uint64(bits)) * np.uint64(0x9E3779B97F4A7C15)
    return int(np.int64(mixed >> np.uint64(64 - _KEY_BITS)))


@jit(**OPTIONS)
def _write_keys(feature_bits: np.ndarray, keys: np.ndarray) -> None:
    for row in range(len(keys)):
        keys[row] = _key(feature_bits[row])


@compiled
def place_of(index: FeatureIndex, feature_bits: np.ndarray, node: int) -> int:
    """The place of the node's features in one observation, or −1 if it never shows them."""
    nodes = index.nodes
    key, first = _key(feature_bits[nodes[node, _FEATURE] : nodes[node, _FEATURE_END]]), nodes[node, _KEY]
    place = first + find(key, index.keys, first, index.buckets, nodes[node, _BUCKET] + (key >> nodes[node, _SHIFT]))
    return place if index.keys[place] == key else -1


@compiled
def is_flagged(index: FeatureIndex, feature_bits: np.ndarray, node: int) -> bool:
    """With several channels: whether the node was picked in an earlier step of this slot."""
    return feature_bits[index.nodes[node, _FEATURE_END]] != 0


def bits_of(features: np.ndarray) -> np.ndarray:
    # Adding 0 makes −0 the same bytes as 0.
    return (np.ascontiguousarray(features, np.float32) + np.float32(0)).view(np.uint32)


def unknown_features(node: int) -> FreshmaError:
    return FreshmaError(f"Node {node} never shows these features. Pass this policy the unchanged observation.")


def index_features(model: Scheduling) -> tuple[FeatureIndex, dict[Arm, np.ndarray]]:
    """The index, and for each distinct arm the place of each state."""
    all_keys, all_buckets, layouts, places = [], [], {}, {}
    first_key = first_bucket = 0
    for arm in dict.fromkeys(model.arms):
        keys = np.empty(arm.num_states, np.int64)
        with allowing_overflow():
            _write_keys(bits_of(arm.features), keys)
        keys, numbers = np.unique(keys, return_inverse=True)
        buckets, shift = buckets_of(keys, _KEY_BITS)
        all_keys.append(keys)
        all_buckets.append(buckets)
        layouts[arm], places[arm] = (first_key, first_bucket, shift), first_key + numbers
        first_key, first_bucket = first_key + len(keys), first_bucket + len(buckets)
    nodes = [
        (columns.start, columns.start + arm.features.shape[1], *layouts[arm])
        for columns, arm in zip(model.node_columns, model.arms, strict=True)
    ]
    return FeatureIndex(np.array(nodes), np.concatenate(all_keys), np.concatenate(all_buckets)), places
