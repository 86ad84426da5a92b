"""The best policy of a network, stored for the tuples of its nodes' states alone."""

import functools
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, ModelTooLargeError
from freshma_env.kernel.exploring import too_large, transition_limit
from freshma_env.kernel.state_space import StateSpace, field_shifts
from freshma_env.measures import taken_actions
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem
from freshma_planners.kernel import space_of
from freshma_planners.policies import storage
from freshma_planners.policies.policy import Inputs
from freshma_planners.policies.table_policy import TablePolicy
from freshma_planners.products.forms import why_no_product
from freshma_planners.products.joint_states import count_joint_states, joint_states
from freshma_planners.products.network import Choices, Network
from freshma_planners.products.product import STATES_AT_ONCE, ProductMDP
from freshma_planners.products.tuples import TupleKeys, num_sorted_tuples


class ProductPolicy(TablePolicy):
    """A `TablePolicy` for a large `Scheduling`. It acts, and is scored and saved, without a list of the joint states.

    `policy[i]`, `len` and `np.asarray` list those states when they are first used, if they are within `max_states`.
    """

    def __init__(self, problem: Problem, picks: np.ndarray, keys: np.ndarray | None, is_lumped: bool) -> None:
        """`picks` has a row for each of the tuples' `keys`, or for each entry of the product if there are none."""
        self.problem, self._picks, self._keys, self.is_lumped = problem, picks, keys, is_lumped

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.problem.env_id}, {len(self._picks):,} tuples of the nodes' states)"

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("problem", "_picks", "_keys", "is_lumped")}

    @functools.cached_property
    def network(self) -> Network:
        """Its nodes."""
        assert isinstance(self.problem.model, Scheduling)
        return Network(self.problem.model)

    @functools.cached_property
    def _tuple_keys(self) -> TupleKeys:
        return TupleKeys(self.network.sizes, self.network.groups(self.is_lumped))

    def places_of(self, nodes: np.ndarray) -> np.ndarray:
        """The row of its own table for each tuple of the nodes' states, or −1 if it has none."""
        keys = np.where((nodes < 0).any(axis=1), -1, self._tuple_keys.keys_of(nodes.clip(0)))
        if self._keys is None:
            return keys
        places = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
        return np.where(self._keys[places] == keys, places, -1)

    def choose(self, nodes: np.ndarray, turns: np.ndarray | None = None) -> Choices:
        """The nodes that it serves in a slot, for each tuple of the nodes' states. It never reads the `turns`."""
        if ((places := self.places_of(nodes)) < 0).any():
            state = self.network.states_of(nodes[places < 0][:1], 0)[0]
            raise FreshmaError(f"The policy's table has no entry for the state {state}.")
        order = np.column_stack([self._tuple_keys.sorting(nodes), np.full(len(nodes), self.network.num_nodes)])
        picks = np.take_along_axis(order, self._picks[places], axis=1).astype(np.int16)
        return Choices(np.arange(len(nodes)), picks, np.ones(len(nodes)))

    def _actions(self, nodes: np.ndarray, scheduled: np.ndarray) -> np.ndarray:
        """The first of the slot's picks that no earlier step has taken."""
        nobody = np.full((len(nodes), 1), self.network.num_nodes)
        picks = np.hstack([self.choose(nodes).picks, nobody])
        is_open = np.column_stack([~scheduled & self.network.can_serve(nodes), np.ones(len(nodes), bool)])
        first_open = np.take_along_axis(is_open, picks, axis=1).argmax(axis=1)
        return taken_actions(picks[np.arange(len(picks)), first_open], is_open)

    def in_states(self, states: np.ndarray, slots: np.ndarray | None = None) -> np.ndarray:
        """As `TablePolicy.in_states`."""
        parts = np.split(states, range(STATES_AT_ONCE, len(states), STATES_AT_ONCE))
        return np.concatenate([self._actions(self.network.nodes_of(p), self.network.scheduled_in(p)) for p in parts])

    def _seeing(self, features: np.ndarray) -> np.ndarray:
        network, model = self.network, self.network.model
        if model.has_hidden_nodes():
            raise FreshmaError(
                "This policy reads the nodes' hidden fields, which is more of the state than the observation shows. "
                "Take bracket(env).policy, which needs only observations."
            )
        unknown = FreshmaError(f"This is not an unchanged observation of the policy's {self.problem.env_id}.")
        if features.shape[1] != self._num_features:
            raise unknown
        nodes, scheduled = (np.zeros((len(features), network.num_nodes), kind) for kind in (np.int32, bool))
        for node, (arm, columns) in enumerate(zip(network.arms, model.node_columns, strict=True)):
            groups = arm.feature_groups.find(features[:, columns.start : columns.start + arm.features.shape[1]])
            if (groups < 0).any():
                raise unknown
            nodes[:, node] = arm.feature_groups.examples[groups]
            scheduled[:, node] = network.channels > 1 and features[:, columns[-1]] > 0
        return self._actions(nodes, scheduled)

    def _entries_for(self, observation: np.ndarray) -> np.ndarray:
        if observation.dtype.kind in "iu":
            return self._table[observation]
        return self._seeing(np.atleast_2d(observation)).reshape(observation.shape[:-1])[()]

    def __call__(self, observation: Any) -> Any:
        """The action for a state index or a feature vector, or the actions for a batch of either."""
        return self._entries_for(np.asarray(observation))

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, Any]:
        """As `Policy.act`."""
        return self._entries_for(inputs.observations), None

    def reads_hidden_state(self) -> bool:
        """Whether it may act differently in states that look alike."""
        return self.network.model.has_hidden_nodes()

    def table_on(self, space: StateSpace) -> np.ndarray:
        """As `TablePolicy.table_on`."""
        return self.in_states(space.states)

    @functools.cached_property
    def _product(self) -> ProductMDP | None:
        """Its sweeps find the joint states far sooner than the joint kernel's search does."""
        network = self.network
        is_within_reach = self._keys is None and not why_no_product(network, network.num_tuples)
        return ProductMDP(network, np.zeros_like(self.problem.start_state)) if is_within_reach else None

    @functools.cached_property
    def num_joint_states(self) -> int | None:
        """The states of the joint kernel, or None if they are too many to count."""
        if self._product:
            return count_joint_states(self._product)
        fewest = self._tuple_keys.num_unsorted(self._keys) if self._keys is not None else np.inf
        if fewest * self.network.fewest_transitions_per_state > transition_limit(self.problem.max_states):
            return None
        try:
            return space_of(self.problem).num_states
        except ModelTooLargeError:
            return None

    def _can_list(self, most: int) -> bool:
        return field_shifts(self.problem.model)[-1] <= 63 and (self.num_joint_states or np.inf) <= most

    @functools.cached_property
    def joint_states(self) -> np.ndarray:
        """Shape (states, fields), as in `build_kernel`."""
        if not self._can_list(self.problem.max_states):
            what = "too many joint states for a table of them all, though its policy can be called, scored and saved"
            raise too_large(self.problem.model, what)
        return joint_states(self._product) if self._product else space_of(self.problem).states

    @property
    def _states(self) -> np.ndarray:  # type: ignore[override]
        return self.joint_states

    @functools.cached_property
    def _table(self) -> np.ndarray:  # type: ignore[override]
        return self.in_states(self._states)

    def arrays(self) -> dict[str, np.ndarray]:
        """What its file holds. If the joint kernel may be within the limit, the plain table goes along."""
        network, limit = self.network, transition_limit(self.problem.max_states)
        most = min(limit // network.fewest_transitions_per_state, self.problem.max_states)
        own = {"picks": self._picks, "node_keys": _node_keys(network), "is_lumped": np.array(self.is_lumped)}
        listed = {} if self._keys is None else {"tuple_keys": self._keys}
        has_table = network.joint_kernel_may_fit(limit) and self._can_list(most)
        return {**(super().arrays() if has_table else {}), **own, **listed}


def _node_keys(network: Network) -> np.ndarray:
    """Each node's states in turn, which the keys of the tuples go by."""
    return np.concatenate([arm.keys for arm in network.arms])


def product_policy_from(saved: storage.Saved) -> ProductPolicy:
    model, arrays = saved.problem.model, saved.arrays
    if not isinstance(model, Scheduling) or not {"node_keys", "is_lumped"} <= arrays.keys() or arrays["is_lumped"].ndim:
        raise storage.damaged(saved.path, "it lacks a part of a network's policy")
    network, is_lumped = Network(model), bool(arrays["is_lumped"])
    picks, keys = arrays["picks"], arrays.get("tuple_keys")
    if not np.array_equal(arrays["node_keys"], _node_keys(network)):
        raise FreshmaError(f"The policy in {saved.path} does not fit: its nodes had other states. Solve again.")
    count = num_sorted_tuples(network.sizes, network.groups(is_lumped))
    if keys is not None:
        if keys.dtype != np.int64 or keys.ndim != 1 or not len(keys) or count >= 2**63 or (np.diff(keys) <= 0).any():
            raise storage.damaged(saved.path, "the keys of its tuples are not in order")
        count = len(keys)
    if picks.shape != (count, network.channels) or picks.dtype.kind != "u" or picks.max() > network.num_nodes:
        raise storage.damaged(saved.path, "its picks have the wrong shape or range")
    return ProductPolicy(saved.problem, picks, keys, is_lumped)
