"""One source that sends with harvested energy."""

import dataclasses
from typing import Any

import numpy as np

from freshma_env import Model, compiled, flip, integer, real

AGE, BATTERY = range(2)


@compiled
def transmit(state: np.ndarray, send: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    age = state[AGE]
    tally[0] += p.cost_weight * age + p.price * send
    tally[1] += send
    tally[2] += age == p.max_age
    delivered = flip(chance, send * p.delivery_probability)
    state[AGE] = 1 if delivered else min(age + 1, p.max_age)
    state[BATTERY] = min(state[BATTERY] - send + flip(chance, p.harvest_probability), p.battery_size)


@compiled
def has_energy_for(state: np.ndarray, send: int, p: Any) -> bool:
    return state[BATTERY] >= send


@dataclasses.dataclass(frozen=True, kw_only=True)
class Harvesting(Model):
    """One source with a battery, which starts empty. A transmission takes one unit of energy.

    Observation: the age of information, and the energy in the battery.
    Action: 0 waits, and 1 sends. With an empty battery the source waits.
    Reward: minus the weighted age, and minus the price of a transmission.
    Ending: by the time limit only.

    Args:
        battery_size: Units of energy that the battery holds (B).
        harvest_probability: Probability that a unit of energy arrives in a slot (q).
        delivery_probability: Probability that a transmission arrives (p).
        max_age: Cap on the age (N).
        cost_weight: Cost of one slot of age.
        price: Cost of one transmission.
    """

    battery_size: int = integer(5, "units of energy that the battery holds (B)")
    harvest_probability: float = real(0.5, "probability of a new unit (q)", above=0, most=1, transferable=True)
    delivery_probability: float = real(0.9, "probability of delivery (p)", above=0, most=1, transferable=True)
    max_age: int = integer(40, "cap on the age (N)", most=10**9)
    cost_weight: float = real(1.0, "cost of one slot of age", least=0, transferable=True)
    price: float = real(0.0, "cost of one transmission", least=0, transferable=True)

    stages = (transmit,)
    allowed = has_energy_for
    tallies = ("cost", "transmissions", "age_cap_share")
    size_parameters = ("max_age", "battery_size")

    def fields(self) -> dict[str, int]:
        return {"age": self.max_age, "battery": self.battery_size}

    def action_names(self) -> list[str]:
        return ["wait", "send"]

    def rule_variants(self) -> dict[str, Any]:
        return self.threshold_rules("age")

    def fewest_states(self) -> float:
        return self.max_age
