"""One source on an erasure channel, as in Ceran, Gündüz and György (arXiv 1806.00336)."""

import dataclasses
from typing import Any

import numpy as np

from freshma_env import Model, compiled, flip, integer, real


@compiled
def transmit(state: np.ndarray, send: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    age = state[0]
    tally[0] += p.cost_weight * age + p.price * send
    tally[1] += send
    tally[2] += age == p.max_age
    delivered = flip(chance, send * p.delivery_probability)
    state[0] = 1 if delivered else min(age + 1, p.max_age)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ARQ(Model):
    """One source with automatic repeat request (ARQ). Each transmission carries a fresh update.

    Observation: the age of information.
    Action: 0 waits, and 1 sends.
    Reward: minus the weighted age, and minus the price of a transmission.
    Ending: by the time limit only.

    Args:
        delivery_probability: Probability that a transmission arrives (p).
        max_age: Cap on the age (N).
        cost_weight: Cost of one slot of age.
        price: Cost of one transmission.
    """

    delivery_probability: float = real(0.5, "probability of delivery (p)", above=0, most=1, transferable=True)
    max_age: int = integer(60, "cap on the age (N)", most=10**9)
    cost_weight: float = real(1.0, "cost of one slot of age", least=0, transferable=True)
    price: float = real(0.0, "cost of one transmission", least=0, transferable=True)

    stages = (transmit,)
    tallies = ("cost", "transmissions", "age_cap_share")
    size_parameters = ("max_age",)

    def fields(self) -> dict[str, int]:
        return {"age": self.max_age}

    def action_names(self) -> list[str]:
        return ["wait", "send"]

    def rule_variants(self) -> dict[str, Any]:
        return self.threshold_rules("age")

    def fewest_states(self) -> float:
        return self.max_age
