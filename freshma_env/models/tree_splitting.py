"""Tree splitting: nodes that collide split into two layers, and the upper one goes first."""

import dataclasses
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import compiled
from freshma_env.modeling.draws import flip
from freshma_env.modeling.features import linear_scale
from freshma_env.modeling.model import Rule, always, power
from freshma_env.modeling.parameters import reals, refuse
from freshma_env.models import per_node
from freshma_env.models.per_node import AGES, PerNode, begin_slot, grow_older, start_sending
from freshma_env.models.resolvers import depth_parameter, jam_advice

# After the ages come the nodes' places (0: waits for the next round; k + 1: in layer k), then the top place.
TOP = -1


@compiled
def split(state: np.ndarray, action: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    if not begin_slot(state, p, tally, False):
        return
    places = AGES + p.num_nodes
    if state[TOP] == 0:
        state[TOP] = 1
        for node in range(p.num_nodes):
            state[places + node] = state[AGES + node] > 0
    top = state[TOP]
    signals = last = 0
    for node in range(p.num_nodes):
        sends = state[places + node] == top
        signals += sends
        last = max(last, node * sends)
    if signals >= 2 and top <= p.max_depth:
        for node in range(p.num_nodes):
            if state[places + node] == top:
                state[places + node] += flip(chance, p.split_odds[action])
        state[TOP] = top + 1
        return
    for node in range(p.num_nodes):
        state[places + node] *= state[places + node] != top
    state[TOP] = top - 1
    if signals == 1:
        start_sending(state, last, p)


@compiled
def observe(state: np.ndarray, p: Any, out: np.ndarray) -> None:
    per_node.observe(state, p, out)
    first = 2 + 3 * p.num_nodes
    for field in range(p.num_nodes + 1):
        out[first + field] = np.float32(state[AGES + p.num_nodes + field]) * p.place_scale


@dataclasses.dataclass(frozen=True, kw_only=True)
class TreeSplitting(PerNode):
    """Tree splitting over named nodes.

    Observation: the running transmission, and each node's age and place in the tree.
    Action: in a reservation slot, which of `split_probabilities` moves colliding nodes up a layer.
    Reward: minus the mean AoII.
    Ending: by the time limit only.
    """

    max_depth: int = depth_parameter()
    split_probabilities: tuple[float, ...] = reals(
        (0.25, 0.5, 0.75), "the chances of moving up to choose from; must hold 0.5", above=0, below=1
    )

    stages = (split, grow_older)
    observe = observe
    size_parameters = ("num_nodes", "max_age", "max_depth")

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0.5 not in self.split_probabilities:
            raise refuse("split_probabilities", self.split_probabilities, "a list that holds 0.5")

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
            "split_odds": np.array(self.split_probabilities),
            "place_scale": linear_scale(self.max_depth + 1),
        }

    def rules(self) -> dict[str, Rule]:
        return {"fair-split": always(self.split_probabilities.index(0.5))}

    def rule_variants(self) -> dict[str, Rule]:
        return {f"split:{probability:g}": always(action) for action, probability in enumerate(self.split_probabilities)}

    def overload(self) -> str | None:
        return jam_advice("tree", self.max_depth, self.num_nodes)

    def fewest_states(self) -> float:
        if self.num_nodes < 3 or self.max_depth == 0:
            return 1
        # Two nodes hold the deepest layer open; each other one is at any place with any age past the depth.
        old_ages = max(self.max_age - self.max_depth, 1)
        return old_ages**2 * power(old_ages * (self.max_depth + 2), self.num_nodes - 2)

    def picture_axes(self, states: np.ndarray) -> dict[str, np.ndarray]:
        top = states[:, TOP:]
        places = states[:, AGES + self.num_nodes : TOP]
        signals = np.where(top == 0, self.ages(states) > 0, places == top).sum(axis=1)
        return {"layer": np.maximum(top[:, 0] - 1, 0), "nodes that send": signals}
