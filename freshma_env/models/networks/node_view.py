"""What one node sees, as a model with a single agent, so that a user's local policy is audited like any other."""

import dataclasses
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.draws import Chance, pick
from freshma_env.modeling.model import Listed


@compiled
def move(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    start, end = p.row_starts[2 * state[0] + action], p.row_starts[2 * state[0] + action + 1]
    state[0] = p.targets[start + pick(chance, p.probabilities[start:end])]


@compiled
def may_send(state: np.ndarray, action: int, p: Constants) -> bool:
    return action == 0 or p.can_send[state[0]]


@compiled
def show(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    for feature in range(len(out)):
        out[feature] = p.features[state[0], feature]


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class NodeView(Listed):
    """Its one field is a number among a node's `LocalStates`. It moves as their `successors` do, and has no cost."""

    features: np.ndarray
    can_send: np.ndarray
    row_starts: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray

    stages = (move,)
    allowed = may_send
    observe = show

    @classmethod
    def of(cls, features: np.ndarray, can_send: np.ndarray, successors: Any) -> "NodeView":
        return cls(
            features=np.ascontiguousarray(features),
            can_send=can_send,
            row_starts=successors.indptr.astype(np.int64),
            targets=successors.indices.astype(np.int64),
            probabilities=successors.data,
        )

    def fields(self) -> dict[str, int]:
        return {"number": len(self.features) - 1}

    def action_names(self) -> list[str]:
        return ["wait", "send"]

    def feature_names(self) -> list[str]:
        return [f"feature_{place}" for place in range(self.features.shape[1])]
