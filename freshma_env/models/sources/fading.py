"""One source on a Gilbert-Elliott channel."""

import dataclasses
from typing import Any

import numpy as np

from freshma_env import Model, boolean, compiled, flip, integer, real

AGE, BAD_CHANNEL = range(2)


@compiled
def transmit(state: np.ndarray, send: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    age = state[AGE]
    tally[0] += p.cost_weight * age + p.price * send
    tally[1] += send
    tally[2] += age == p.max_age
    delivered = flip(chance, send * (p.bad_delivery if state[BAD_CHANNEL] else p.good_delivery))
    state[AGE] = 1 if delivered else min(age + 1, p.max_age)
    if not flip(chance, p.stay_probability):
        state[BAD_CHANNEL] = 1 - state[BAD_CHANNEL]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fading(Model):
    """One source on a Gilbert-Elliott channel, which is good or bad and starts good.

    Observation: the age of information and, if the channel is seen, whether it is bad.
    Action: 0 waits, and 1 sends.
    Reward: minus the weighted age, and minus the price of a transmission.
    Ending: by the time limit only.

    Args:
        good_delivery: Probability that a transmission arrives on a good channel.
        bad_delivery: Probability that a transmission arrives on a bad channel.
        stay_probability: Probability that the channel keeps its state for a slot (s).
        max_age: Cap on the age (N).
        channel_seen: If false, the channel's state is a hidden field.
        cost_weight: Cost of one slot of age.
        price: Cost of one transmission.
    """

    good_delivery: float = real(0.95, "probability of delivery on a good channel", least=0, most=1, transferable=True)
    bad_delivery: float = real(0.2, "probability of delivery on a bad channel", least=0, most=1, transferable=True)
    stay_probability: float = real(0.95, "probability that the channel stays (s)", least=0, most=1, transferable=True)
    max_age: int = integer(60, "cap on the age (N)", most=10**9)
    channel_seen: bool = boolean(True, "false: the channel's state is hidden")
    cost_weight: float = real(1.0, "cost of one slot of age", least=0, transferable=True)
    price: float = real(0.0, "cost of one transmission", least=0, transferable=True)

    stages = (transmit,)
    tallies = ("cost", "transmissions", "age_cap_share")
    size_parameters = ("max_age",)

    def fields(self) -> dict[str, int]:
        return {"age": self.max_age, "bad_channel": 1}

    def hidden_fields(self) -> list[str]:
        return [] if self.channel_seen else ["bad_channel"]

    def action_names(self) -> list[str]:
        return ["wait", "send"]

    def rule_variants(self) -> dict[str, Any]:
        return self.threshold_rules("age")

    def fewest_states(self) -> float:
        return self.max_age
