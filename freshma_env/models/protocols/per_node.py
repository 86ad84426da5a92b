"""What the protocols that track each node's age share: their sources, their channel and their metrics."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.modeling import sources
from freshma_env.modeling.features import linear_scale
from freshma_env.modeling.model import capped_power, loss_caveats
from freshma_env.modeling.parameters import boolean, integer, reals, slots_per_packet, total_arrival_rate
from freshma_env.modeling.usage_tallies import WithUsageTallies
from freshma_env.models.protocols.node_slot import AGES, BUSY, SENDER, allowed, observe


@dataclasses.dataclass(frozen=True, kw_only=True)
class PerNode(WithUsageTallies):
    num_nodes: int = integer(2, "transmitters (M)", most=10**5)
    arrival_rate: float = total_arrival_rate(0.2)
    packet_size: int = slots_per_packet()
    max_age: int = integer(10, "cap on a node's AoII (N)", most=10**9)
    arrival_weights: tuple[float, ...] | None = reals(
        None, "each node's relative share of the arrivals; default equal", above=0, most=1e9, transferable=True
    )
    delivery_probability: float | tuple[float, ...] = sources.delivery_parameter()
    cost_weights: float | tuple[float, ...] = sources.weights_parameter()
    age_exponents: float | tuple[float, ...] = sources.exponents_parameter()
    updates: str = sources.updates_parameter()
    reservation: bool = boolean(True, "false: the packet is its own signal, so every attempt takes c slots")

    allowed = allowed
    observe = observe
    tallies: ClassVar[tuple[str, ...]] = ("cost", "average_aoii", "age_cap_share")
    size_parameters: ClassVar[tuple[str, ...]] = ("num_nodes", "max_age")
    optimum_note = (
        "The optimum sees every node's age, so it is a lower bound for any scheme that a receiver or the "
        "nodes could run."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        sources.check_sources(self)
        if tuple(self.tallies[: len(PerNode.tallies)]) != PerNode.tallies:
            raise FreshmaError(
                f"{type(self).__name__}.tallies must start with {PerNode.tallies}: add yours after them."
            )

    @functools.cached_property
    def node_rates(self) -> np.ndarray:
        """Each node's arrival rate, in packets per slot."""
        weights = np.array(self.arrival_weights or np.ones(self.num_nodes))
        return self.arrival_rate * weights / weights.sum()

    @property
    def update_probabilities(self) -> np.ndarray:
        """Each node's probability of a new update in a slot."""
        return self.update_odds

    @property
    def delivery_probabilities(self) -> np.ndarray:
        """Each node's probability that a transmission arrives."""
        return self.delivery_odds

    # The earlier names hold the definitions, so that a subclass that overrides one still changes the model.
    @property
    def update_odds(self) -> np.ndarray:
        """The earlier name of `update_probabilities`."""
        return np.ones(self.num_nodes) if self.updates == "always" else -np.expm1(-self.node_rates)

    @property
    def delivery_odds(self) -> np.ndarray:
        """The earlier name of `delivery_probabilities`."""
        return sources.for_each_node(self.delivery_probability, self.num_nodes)

    @property
    def node_weights(self) -> np.ndarray:
        """Each node's weight w in the cost w·age^k."""
        return sources.for_each_node(self.cost_weights, self.num_nodes)

    @property
    def node_exponents(self) -> np.ndarray:
        """Each node's exponent k in the cost w·age^k."""
        return sources.for_each_node(self.age_exponents, self.num_nodes)

    @functools.cached_property
    def lossy(self) -> bool:
        """Whether a transmission can be erased."""
        return bool((self.delivery_probabilities < 1).any())

    @functools.cached_property
    def weighted(self) -> bool:
        """Whether the cost is other than the plain mean age."""
        return bool((self.node_weights != 1).any() or (self.node_exponents != 1).any())

    @property
    def attempt_slots(self) -> int:
        """The slots from the choice of a sender to the next choice."""
        return self.packet_size + self.reservation

    def ages(self, states: np.ndarray) -> np.ndarray:
        """The nodes' ages in `states`, with shape (n, nodes)."""
        return states[:, AGES : AGES + self.num_nodes]

    def fields(self) -> dict[str, int]:
        ages = {f"age_{node}": self.max_age for node in range(self.num_nodes)}
        return {"busy": self.packet_size, "sender": self.num_nodes - 1, **ages, **self._wasted()}

    def _wasted(self) -> dict[str, int]:
        return {} if self.reservation else {"wasted": 1}

    def feature_names(self) -> list[str]:
        kinds = ("age", "waiting", "sender")
        of_nodes = (f"{kind}_{node}" for node in range(self.num_nodes) for kind in kinds)
        return ["busy", "free", *of_nodes, *self._wasted()]

    def constants(self) -> dict[str, Any]:
        return {
            # In one order whether they were given as numbers or as lists, so that both share their compiled code.
            **{name: value for name, value in super().constants().items() if name not in sources.PER_NODE},
            "delivery_probability": self.delivery_probabilities,
            "cost_weights": self.node_weights,
            "age_exponents": self.node_exponents,
            "lossy": self.lossy,
            "weighted": self.weighted,
            # Probabilities. Users' subclasses rely on this name.
            "update_odds": self.update_probabilities,
            "update_rate": float(self.num_nodes) if self.updates == "always" else self.arrival_rate,
            "busy_scale": linear_scale(self.packet_size),
            "age_scale": linear_scale(self.max_age),
        }

    def caveats(self, metrics: Mapping[str, float], age_cap_tolerance: float = sources.AGE_CAP_TOLERANCE) -> list[str]:
        """Also warn if, by these `metrics`, ages at the cap make up over `age_cap_tolerance` of the mean age."""
        return [
            *loss_caveats(self.loss_parameters, metrics),
            *sources.age_cap_caveats(self, metrics, age_cap_tolerance),
        ]

    def state_faults(self, states: np.ndarray) -> dict[str, np.ndarray]:
        sending = (states[:, BUSY] > 0) & (self.reservation or states[:, AGES + self.num_nodes] == 0)
        senders_age = states[np.arange(len(states)), AGES + states[:, SENDER]]
        return {"while busy, the sender's age must be above 0": sending & (senders_age == 0)}

    def fewest_states(self) -> float:
        others = self.num_nodes - 1
        if self.updates == "always":
            # Some nodes were served in distinct earlier attempts, and the rest have reached the cap.
            attempts = max(self.max_age // self.attempt_slots - 2, 0)
            served = min(others, attempts, 30)
            return min(math.comb(others, served) * math.perm(attempts, served), 10**200)
        # While one node is served, the others can have any ages.
        return capped_power(self.max_age + 1, others)

    def flow_rank(self, states: np.ndarray) -> np.ndarray:
        # Ages only grow until a transmission ends.
        busy = states[:, BUSY]
        slots_sent = np.where(busy > 0, self.packet_size + 1 - busy, 0)
        return self.ages(states).sum(axis=1) * (self.packet_size + 1) + slots_sent

    def picture_axes(self, states: np.ndarray) -> dict[str, np.ndarray]:
        ages = self.ages(states)
        others = "age of node 1" if self.num_nodes == 2 else "oldest other node's age"
        return {"age of node 0": ages[:, 0], others: ages[:, 1:].max(axis=1, initial=0)}

    def age_words(self) -> dict[str, str]:
        """The label of each node's age in `summaries`."""
        return {f"age_{node}": f"age of node {node}" for node in range(self.num_nodes)}

    def summaries(self, states: np.ndarray) -> dict[str, np.ndarray]:
        ages = self.ages(states)
        ranked = np.sort(ages, axis=1)
        words = self.age_words()
        return {
            **{words.get(name, name): column for name, column in super().summaries(states).items()},
            "oldest age": ranked[:, -1],
            "second oldest age": ranked[:, -min(2, self.num_nodes)],
            "nodes of the oldest age": (ages == ranked[:, -1:]).sum(axis=1),
            "waiting nodes": (ages > 0).sum(axis=1),
        }
