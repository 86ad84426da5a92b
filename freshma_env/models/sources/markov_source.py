"""One Markov source with the age of incorrect information, as in Maatouk and others (arXiv 1907.06604)."""

import dataclasses
from typing import Any

import numpy as np

from freshma_env import Model, compiled, flip, integer, real


@compiled
def track(state: np.ndarray, send: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    age = state[0]
    tally[0] += p.cost_weight * age + p.price * send
    tally[1] += send
    tally[2] += age == p.max_age
    # The receiver is right next if it knows the value and the source stays, or if the source moves to its old value.
    knows = 1.0 if age == 0 else send * p.delivery_probability
    moves_back = (1 - p.stay_probability) / (p.num_values - 1)
    is_right = flip(chance, knows * p.stay_probability + (1 - knows) * moves_back)
    state[0] = 0 if is_right else min(age + 1, p.max_age)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MarkovSource(Model):
    """One source that keeps its value, or moves to any other with equal probability.

    Observation: the age of incorrect information (AoII), which is 0 while the receiver has the right value.
    Action: 0 waits, and 1 sends.
    Reward: minus the weighted age, and minus the price of a transmission.
    Ending: by the time limit only.

    Args:
        num_values: Values that the source can take (n).
        stay_probability: Probability that the source keeps its value for a slot (s).
        delivery_probability: Probability that a transmission arrives (p).
        max_age: Cap on the age (N).
        cost_weight: Cost of one slot of age.
        price: Cost of one transmission.
    """

    num_values: int = integer(8, "values that the source can take (n)", least=2, transferable=True)
    stay_probability: float = real(0.8, "probability that the value stays (s)", least=0, below=1, transferable=True)
    delivery_probability: float = real(0.8, "probability of delivery (p)", above=0, most=1, transferable=True)
    max_age: int = integer(200, "cap on the age (N)", most=10**9)
    cost_weight: float = real(1.0, "cost of one slot of age", least=0, transferable=True)
    price: float = real(0.0, "cost of one transmission", least=0, transferable=True)

    stages = (track,)
    tallies = ("cost", "transmissions", "age_cap_share")
    size_parameters = ("max_age",)

    def fields(self) -> dict[str, int]:
        return {"age": self.max_age}

    def action_names(self) -> list[str]:
        return ["wait", "send"]

    def rule_variants(self) -> dict[str, Any]:
        return self.threshold_rules("age")
