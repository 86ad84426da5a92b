"""The relaxation's index policy for a `Scheduling`: serve the nodes that gain most from it, if they gain at all.

It reads only the observation. Each node's features are looked up by their hash, among all those that it can show.
"""

from typing import Any

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS, compiled
from freshma_env.errors import FreshmaError
from freshma_env.kernel.arms import SERVE, WAIT, Arm
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.models.networks.scheduling_indices import as_seen
from freshma_env.models.networks.scheduling_slot import buckets_of, find, state_numbers
from freshma_env.problem import Problem
from freshma_planners.brackets.predicting import Policy

_KEY_BITS = 62
# The columns of `nodes`: the node's own features, and its parts of the tables.
_FEATURE, _FEATURE_END, _KEY, _BUCKET, _SHIFT = range(5)
# The hash overflows on purpose, which NumPy warns of when it runs as plain Python.
_allow_overflow = np.errstate(over="ignore")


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


@jit(**OPTIONS)
def _serve_greatest_gain(
    nodes: np.ndarray,
    keys: np.ndarray,
    buckets: np.ndarray,
    gains: np.ndarray,
    has_flags: bool,
    feature_bits: np.ndarray,
    masks: np.ndarray,
    actions: np.ndarray,
) -> int:
    """Returns a node whose features are unknown, or else −1."""
    for copy in range(len(actions)):
        best, actions[copy] = 0.0, len(nodes)
        for node in range(len(nodes)):
            key, first = _key(feature_bits[copy, nodes[node, _FEATURE] : nodes[node, _FEATURE_END]]), nodes[node, _KEY]
            place = first + find(key, keys, first, buckets, nodes[node, _BUCKET] + (key >> nodes[node, _SHIFT]))
            if keys[place] != key:
                return node
            is_scheduled = has_flags and feature_bits[copy, nodes[node, _FEATURE_END]] != 0
            if gains[place] > best and masks[copy, node] and not is_scheduled:
                best, actions[copy] = gains[place], node
    return -1


def _bits(features: np.ndarray) -> np.ndarray:
    # Adding 0 makes −0 the same bytes as 0.
    return (features + np.float32(0)).view(np.uint32)


class SchedulingPolicy(Policy):
    """It has no memory. Where states of a node look alike, it goes by their mean gain."""

    @_allow_overflow
    def __init__(self, problem: Problem, slot_costs: dict[Arm, np.ndarray]) -> None:
        super().__init__(problem.observed_as("features"))
        model = problem.model
        assert isinstance(model, Scheduling)
        parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        places, first_key, first_bucket = {}, 0, 0
        for arm, costs in slot_costs.items():
            gains = as_seen(arm, costs[:, WAIT] - costs[:, SERVE], model.channels / model.num_nodes)
            keys = np.empty(arm.num_states, np.int64)
            _write_keys(_bits(arm.features), keys)
            keys, examples = np.unique(keys, return_index=True)
            buckets, shift = buckets_of(keys, _KEY_BITS)
            parts.append((keys, buckets, gains[examples]))
            places[arm] = first_key, first_bucket, shift
            first_key, first_bucket = first_key + len(keys), first_bucket + len(buckets)
        nodes = [
            (columns.start, columns.start + arm.features.shape[1], *places[arm])
            for columns, arm in zip(model.node_columns, model.arms, strict=True)
        ]
        self._tables = (np.array(nodes), *map(np.concatenate, zip(*parts, strict=True)), model.channels > 1)
        self._num_actions = model.num_actions

    @_allow_overflow
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, None]:
        """As `Policy.predict`. `action_masks` matters only where a node's mask shows more than its observation."""
        batch = self._checked(observation, state, episode_start)[0]
        shape, actions = (len(batch), self._num_actions), np.empty(len(batch), np.int64)
        masks = np.ones(shape, bool) if action_masks is None else np.array(action_masks, bool, order="C")
        if masks.size != shape[0] * shape[1]:
            raise FreshmaError(
                f"action_masks has the shape {masks.shape}. Give {shape[1]} entries for each observation."
            )
        if (node := _serve_greatest_gain(*self._tables, _bits(batch), masks.reshape(shape), actions)) >= 0:
            raise FreshmaError(f"Node {node} never shows these features. Pass this policy the unchanged observation.")
        return actions.reshape(np.shape(observation)[:-1]), None


class ControlVariate:
    """A slot's cost plus the expected rise in the nodes' relative values.

    That rise has a long-run mean of 0, and it cancels most of the cost's noise.
    """

    def __init__(self, model: Scheduling, slot_costs: dict[Arm, np.ndarray]) -> None:
        self._constants = model.record()
        self._slot_costs, self._latest = np.concatenate(list(slot_costs.values())), np.zeros(1)

    def __call__(self, states: np.ndarray, actions: np.ndarray, memory: None) -> np.ndarray:
        """That of the latest slot whose nodes have all been picked. The copies keep in step."""
        p = self._constants
        if p.channels == 1 or states[0, p.turn_field + 1] == p.channels - 1:
            places = np.empty((len(states), p.num_nodes), np.int64)
            state_numbers(p, states, places)
            served = np.arange(p.num_nodes) == np.reshape(actions, (-1, 1))
            if p.channels > 1:
                served |= states[:, -p.num_nodes :] > 0
            self._latest = self._slot_costs[places, served.view(np.int8)].mean(axis=1)
        return np.resize(self._latest, len(states))
