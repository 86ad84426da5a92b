"""Tree splitting: nodes that collide split into two layers, and the upper one goes first.

This is the binary tree algorithm with blocked access. It departs from it in that the depth is capped: nodes that
collide in the deepest layer wait for the next round.
"""

import dataclasses
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.errors import FreshmaError
from freshma_env.modeling.draws import Chance, flip
from freshma_env.modeling.features import linear_scale
from freshma_env.modeling.model import Rule, always, capped_power
from freshma_env.modeling.parameters import reals, refuse
from freshma_env.models.protocols import node_slot
from freshma_env.models.protocols.node_slot import (
    AGES,
    BUSY,
    SENDER,
    USAGE_TALLIES,
    add_age_cost,
    count_senders,
    grow_older,
    use_channel,
)
from freshma_env.models.protocols.per_node import PerNode
from freshma_env.models.protocols.resolvers import COLLISION, NO_RESERVATION_SLOT, deadlock_advice, depth_parameter


@compiled
def _reservation_slot(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> int:
    # After the ages come the nodes' places (0: waits for the next round; k + 1: in layer k), then the top place.
    places, top_field = AGES + p.num_nodes, AGES + 2 * p.num_nodes
    if state[top_field] == 0:
        state[top_field] = 1
        for node in range(p.num_nodes):
            state[places + node] = state[AGES + node] > 0
    top = state[top_field]
    signals = last = 0
    for node in range(p.num_nodes):
        sends = state[places + node] == top
        signals += sends
        last = max(last, node * sends)
    count_senders(np.float64(signals), min(signals, COLLISION), p, tally)
    if signals >= 2 and top <= p.max_depth:
        for node in range(p.num_nodes):
            if state[places + node] == top:
                state[places + node] += flip(chance, p.split_odds[action])
        state[top_field] = top + 1
        return COLLISION
    for node in range(p.num_nodes):
        state[places + node] *= state[places + node] != top
    state[top_field] = top - 1
    state[SENDER] = last * (signals == 1)
    return min(signals, COLLISION)


@compiled
def split(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    add_age_cost(state, p, tally)
    feedback = _reservation_slot(state, action, p, chance, tally) if state[BUSY] == 0 else NO_RESERVATION_SLOT
    use_channel(state, feedback, p, chance, False)


@compiled
def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    node_slot.observe(state, p, out)
    first = 2 + 3 * p.num_nodes
    for field in range(p.num_nodes + 1):
        out[first + field] = np.float32(state[AGES + p.num_nodes + field]) * p.place_scale


@dataclasses.dataclass(frozen=True, kw_only=True)
class TreeSplitting(PerNode):
    """Tree splitting over named nodes.

    Observation: the running transmission, and each node's age and place in the tree.
    Action: in a reservation slot, which of `split_probabilities` moves colliding nodes up a layer.
    Reward: minus the mean over the nodes of w·age^k.
    Ending: by the time limit only.
    Usage: `transmissions` of packets and reservation `signals`, per slot and over all nodes.

    Args:
        num_nodes: Transmitters (M).
        arrival_rate: Poisson packets per slot, over all nodes (λ).
        packet_size: Slots that a packet takes at full bandwidth (c).
        max_age: Cap on a node's AoII (N).
        arrival_weights: Each node's relative share of the arrivals; default equal.
        delivery_probability: Probability that a transmission arrives (p); one number, or one a node.
        cost_weights: The factor (w) in a node's cost w·age^k; one number, or one a node.
        age_exponents: The power (k) in a node's cost w·age^k; one number, or one a node.
        updates: "poisson" for AoII, or "always" for the plain age of information.
        reservation: It must be true, since the tree resolves reservation signals.
        max_depth: Deepest layer of the splitting tree (R).
        split_probabilities: The probabilities of moving up to choose from; must hold 0.5.
    """

    max_depth: int = depth_parameter()
    split_probabilities: tuple[float, ...] = reals(
        (0.25, 0.5, 0.75), "the probabilities of moving up to choose from; must hold 0.5", above=0, below=1
    )

    stages = (split, grow_older)
    observe = observe
    usage_tallies = USAGE_TALLIES
    size_parameters = ("num_nodes", "max_age", "max_depth")

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0.5 not in self.split_probabilities:
            raise refuse("split_probabilities", self.split_probabilities, "a list that holds 0.5")
        if not self.reservation:
            raise FreshmaError(
                "Tree splitting resolves collisions among reservation signals, so it has no reservation=False. "
                "Use Polling or Aloha for that."
            )

    def _tree_fields(self) -> dict[str, int]:
        return dict.fromkeys([*(f"place_{node}" for node in range(self.num_nodes)), "top"], self.max_depth + 1)

    def fields(self) -> dict[str, int]:
        return {**super().fields(), **self._tree_fields()}

    def action_names(self) -> list[str]:
        return [f"up {probability:g}" for probability in self.split_probabilities]

    def feature_names(self) -> list[str]:
        return [*super().feature_names(), *self._tree_fields()]

    def constants(self) -> dict[str, Any]:
        return {
            **super().constants(),
            # Probabilities. Users' subclasses rely on this name.
            "split_odds": np.array(self.split_probabilities),
            "place_scale": linear_scale(self.max_depth + 1),
        }

    def rules(self) -> dict[str, Rule]:
        return {"fair-split": always(self.split_probabilities.index(0.5))}

    def rule_variants(self) -> dict[str, Rule]:
        return {f"split:{probability:g}": always(action) for action, probability in enumerate(self.split_probabilities)}

    def overload(self) -> str | None:
        return deadlock_advice("tree", self.max_depth, self.num_nodes)

    def _tree(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes' places, shape (n, nodes), and the top place, shape (n, 1)."""
        tree = states[:, AGES + self.num_nodes : AGES + 2 * self.num_nodes + 1]
        return tree[:, :-1], tree[:, -1:]

    def state_faults(self, states: np.ndarray) -> dict[str, np.ndarray]:
        places, top = self._tree(states)
        sends = (np.arange(self.num_nodes) == states[:, [SENDER]]) & (states[:, [BUSY]] > 0)
        may_contend = (self.ages(states) > 0) & ~sends
        return {
            **super().state_faults(states),
            "no place may be above top": (places > top).any(axis=1),
            "the sender, and a node of age 0, must have place 0": (places * ~may_contend).any(axis=1),
        }

    def fewest_states(self) -> float:
        if self.num_nodes < 3 or self.max_depth == 0:
            return 1
        if self.updates == "always":
            # Any set of nodes can move up at the first collision.
            return capped_power(2, self.num_nodes)
        # Two nodes hold the deepest layer open; each other one is at any place with any age past the depth.
        old_ages = max(self.max_age - self.max_depth, 1)
        return old_ages**2 * capped_power(old_ages * (self.max_depth + 2), self.num_nodes - 2)

    def summaries(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return {**super().summaries(states), **self.picture_axes(states)}

    def picture_axes(self, states: np.ndarray) -> dict[str, np.ndarray]:
        places, top = self._tree(states)
        signals = np.where(top == 0, self.ages(states) > 0, places == top).sum(axis=1)
        return {"layer": np.maximum(top[:, 0] - 1, 0), "nodes that send": signals}
