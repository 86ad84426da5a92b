"""What the three protocols that track each node's AoII share: ageing, arrivals and transmission."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from freshma_env.compiling.specialising import compiled
from freshma_env.errors import FreshmaError
from freshma_env.modeling.draws import flip
from freshma_env.modeling.features import linear_scale
from freshma_env.modeling.model import COST, Model, power
from freshma_env.modeling.parameters import integer, reals, slots_per_packet, total_arrival_rate

# One age for each node starts at AGES; a protocol's own fields follow them.
BUSY, SENDER, AGES = range(3)


@compiled
def allowed(state: np.ndarray, action: int, p: Any) -> bool:
    return (state[BUSY] == 0) | (action == 0)


@compiled
def begin_slot(state: np.ndarray, p: Any, tally: np.ndarray, remember_sender: bool) -> bool:
    """Charge the ages and carry on with a running transmission. True if this is a reservation slot."""
    total = 0
    for node in range(p.num_nodes):
        total += state[AGES + node]
    tally[COST] += total / p.num_nodes
    if state[BUSY] == 0:
        return True
    state[BUSY] -= 1
    goes_on = state[BUSY] > 0
    state[AGES + state[SENDER]] *= goes_on
    state[SENDER] *= goes_on | remember_sender
    return False


@compiled
def start_sending(state: np.ndarray, node: int, p: Any) -> None:
    state[BUSY] = p.packet_size
    state[SENDER] = node


@compiled
def grow_older(state: np.ndarray, p: Any, chance: Any, tally: np.ndarray) -> None:
    for node in range(p.num_nodes):
        age = state[AGES + node]
        # A certain outcome for a waiting node costs less than a branch that cannot be predicted.
        state[AGES + node] = min(age + flip(chance, max(p.update_odds[node], min(age, 1))), p.max_age)


@compiled
def observe(state: np.ndarray, p: Any, out: np.ndarray) -> None:
    out[0] = np.float32(state[BUSY]) * p.busy_scale
    out[1] = np.float32(state[BUSY] == 0)
    for node in range(p.num_nodes):
        age = state[AGES + node]
        out[2 + 3 * node] = np.float32(age) * p.age_scale
        out[3 + 3 * node] = np.float32(min(age, 1))
        out[4 + 3 * node] = np.float32(state[SENDER] == node)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PerNode(Model):
    num_nodes: int = integer(2, "transmitters (M)", most=10**5)
    arrival_rate: float = total_arrival_rate(0.2)
    packet_size: int = slots_per_packet()
    max_age: int = integer(10, "cap on a node's AoII (N)", most=10**9)
    arrival_weights: tuple[float, ...] | None = reals(
        None, "each node's relative share of the arrivals; default equal", above=0, most=1e9, transferable=True
    )

    allowed = allowed
    observe = observe
    size_parameters: ClassVar[tuple[str, ...]] = ("num_nodes", "max_age")
    optimum_note = (
        "The optimum sees every node's age, so it is a lower bound for any scheme that a receiver or the "
        "nodes could run."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.arrival_weights is not None and len(self.arrival_weights) != self.num_nodes:
            raise FreshmaError(
                f"arrival_weights has {len(self.arrival_weights)} values, but num_nodes={self.num_nodes}. "
                "Give one weight for each node."
            )

    @property
    def node_rates(self) -> np.ndarray:
        weights = np.array(self.arrival_weights or np.ones(self.num_nodes))
        return self.arrival_rate * weights / weights.sum()

    def ages(self, states: np.ndarray) -> np.ndarray:
        return states[:, AGES : AGES + self.num_nodes]

    def fields(self) -> dict[str, int]:
        ages = {f"age_{node}": self.max_age for node in range(self.num_nodes)}
        return {"busy": self.packet_size, "sender": self.num_nodes - 1, **ages}

    def feature_names(self) -> list[str]:
        kinds = ("age", "waiting", "sender")
        return ["busy", "free", *(f"{kind}_{node}" for node in range(self.num_nodes) for kind in kinds)]

    def constants(self) -> dict[str, Any]:
        return {
            **super().constants(),
            "update_odds": -np.expm1(-self.node_rates),
            "busy_scale": linear_scale(self.packet_size),
            "age_scale": linear_scale(self.max_age),
        }

    def metrics(self, means: Mapping[str, float]) -> dict[str, float]:
        return {"average_aoii": means["cost"]}

    def fewest_states(self) -> float:
        if self.num_nodes == 1:
            return 1
        # While one node sends, the others can have any ages.
        return self.num_nodes * self.packet_size * power(self.max_age + 1, self.num_nodes - 1)

    def flow_rank(self, states: np.ndarray) -> np.ndarray:
        # Ages only grow until a transmission ends.
        busy = states[:, BUSY]
        slots_sent = np.where(busy > 0, self.packet_size + 1 - busy, 0)
        return self.ages(states).sum(axis=1) * (self.packet_size + 1) + slots_sent

    def picture_axes(self, states: np.ndarray) -> dict[str, np.ndarray]:
        ages = self.ages(states)
        others = "age of node 1" if self.num_nodes == 2 else "oldest other node's age"
        return {"age of node 0": ages[:, 0], others: ages[:, 1:].max(axis=1, initial=0)}
