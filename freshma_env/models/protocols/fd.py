"""FD: reservations and data run side by side on two parts of the band.

A frame's length depends on the action, so this is a semi-Markov decision process. Schweitzer's data transformation
(uniformisation) makes it an MDP with the same average cost: a step runs a frame with probability τ₀ / frame length.
"""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.modeling.draws import poisson_pmf, poisson_table
from freshma_env.modeling.features import log_scale
from freshma_env.modeling.model import Model, Rule, always
from freshma_env.modeling.parameters import integer, real, reals, slots_per_packet, total_arrival_rate
from freshma_env.models.protocols.fd_bandwidth import cheapest_bandwidth
from freshma_env.models.protocols.fd_frame import CONTENDING, RESERVED, observe, run_frame

_MOST_SLOTS_IN_FRAME = 10**5
# Longer queues would make every `gym.make` slow, and matter only at the very edge of stability.
_LONGEST_SEARCHED_QUEUE = 80


def _levels_rule(idle: int, low: int, high: int, states: np.ndarray) -> np.ndarray:
    """One action when empty; otherwise the wider reservation channel while its queue is the longer one."""
    busy = np.where(states[:, CONTENDING] > states[:, RESERVED], high, low)
    return np.where(states.any(axis=1), busy, idle)


def _proportional_rule(bandwidths: np.ndarray, weight: float, idle: float, states: np.ndarray) -> np.ndarray:
    """The band in proportion to the queues, the first weighted and counted `idle` longer than it is."""
    demand = weight * (states[:, CONTENDING] + idle)
    share = demand / (demand + states[:, RESERVED] + idle)
    return np.abs(share[:, None] - bandwidths).argmin(axis=1)


def _linear_rule(bandwidths: np.ndarray, base: float, up: float, down: float, states: np.ndarray) -> np.ndarray:
    """`base`, with `up` more for each contending batch and `down` less for each reserved one, up to three."""
    queues = np.minimum(states, 3)
    share = base + up * queues[:, CONTENDING] - down * queues[:, RESERVED]
    return np.abs(share[:, None] - bandwidths).argmin(axis=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FD(Model):
    """Frequency division, with frames of unequal length turned into steps of equal length.

    Observation: both queues, in batches.
    Action: the reservation channel's share of the band for the next frame.
    Reward: minus the queued packets, and minus those that arrive in half a frame.
    Ending: by the time limit only.

    Args:
        num_nodes: Transmitters (M).
        arrival_rate: Poisson packets per slot, over all nodes (λ).
        packet_size: Slots that a packet takes at full bandwidth (c).
        trigger_threshold: Packets that one reservation covers (K).
        queue_limit: Cap on each queue, in batches (N).
        reservation_limit: Cap on the reservation queue (N₁); default queue_limit.
        transmission_limit: Cap on the transmission queue (N₂); default queue_limit.
        reservation_bandwidth: The fixed rule's share (w₁); default the best.
        bandwidths: The other shares to choose from.
    """

    num_nodes: int = integer(5, "transmitters (M)")
    arrival_rate: float = total_arrival_rate(0.1)
    packet_size: int = slots_per_packet()
    trigger_threshold: int = integer(1, "packets that one reservation covers (K)", most=1000)
    queue_limit: int = integer(20, "cap on each queue, in batches (N)")
    reservation_limit: int = integer(None, "cap on the reservation queue (N₁); default queue_limit")
    transmission_limit: int = integer(None, "cap on the transmission queue (N₂); default queue_limit")
    reservation_bandwidth: float = real(None, "the fixed rule's share (w₁); default the best", least=1e-3, below=1)
    bandwidths: tuple[float, ...] = reals(
        tuple(tenths / 10 for tenths in range(1, 10)), "the other shares to choose from", least=1e-3, below=1
    )

    stages = (run_frame,)
    observe = observe
    tallies = ("cost", "lost")
    size_parameters = ("queue_limit", "reservation_limit", "transmission_limit", "trigger_threshold")
    loss_parameters = ("queue_limit",)
    field_words: ClassVar[Mapping[str, str]] = {"contending": "contending batches", "reserved": "reserved batches"}

    def __post_init__(self) -> None:
        super().__post_init__()
        self.default_to("reservation_limit", self.queue_limit)
        self.default_to("transmission_limit", self.queue_limit)
        if self.reservation_bandwidth is None:
            self.default_to("reservation_bandwidth", self._best_bandwidth())
        widest = self.choices[-1]
        if self.frame_lengths[-1] * max(widest, self.arrival_rate) > _MOST_SLOTS_IN_FRAME:
            raise FreshmaError(
                f"A bandwidth of {widest} makes frames of over {_MOST_SLOTS_IN_FRAME:,} slots or packets. "
                "Lower the largest of bandwidths and reservation_bandwidth, or trigger_threshold."
            )

    def _best_bandwidth(self) -> float:
        """The fixed w₁ in the stable range with the lowest peak AoII."""
        low, high = self.stable_range()
        if low >= high:
            raise FreshmaError(
                f"arrival_rate={self.arrival_rate} is unstable at every fixed bandwidth: the stable range is "
                f"0 < arrival_rate < {self.highest_stable_rate():.4g}. Lower it, raise trigger_threshold, or "
                "give the environment a reservation_bandwidth."
            )
        # At one bandwidth for all, so that models which differ only in their choices share a search.
        best = _search(self._fixed_at(0.5))
        if min(best - low, high - best) < 0.01 * (high - low) and low > 0.01:
            warnings.warn(
                f"The best fixed bandwidth, {best:.4g}, lies at the edge of the stable range ({low:.4g} to "
                f"{high:.4g}), where it gains by losing packets. Raise queue_limit or lower arrival_rate.",
                FreshmaWarning,
                stacklevel=2,
            )
        return best

    def _fixed_at(self, bandwidth: float) -> "FD":
        return dataclasses.replace(
            self,
            reservation_bandwidth=bandwidth,
            bandwidths=(bandwidth,),
            reservation_limit=min(self.reservation_limit, _LONGEST_SEARCHED_QUEUE),
            transmission_limit=min(self.transmission_limit, _LONGEST_SEARCHED_QUEUE),
        )

    @property
    def choices(self) -> np.ndarray:
        """The w₁ of each action."""
        return np.unique([*self.bandwidths, self.reservation_bandwidth])

    @property
    def frame_lengths(self) -> np.ndarray:
        """The slots that a frame takes under each action."""
        return self.trigger_threshold * self.packet_size / (1 - self.choices)

    @property
    def step_length(self) -> float:
        """τ₀: the slots that one step stands for."""
        return 0.999 * float(self.frame_lengths[0])

    def stable_range(self) -> tuple[float, float]:
        """The fixed w₁ between which unbounded queues are stable; empty if the first is not the smaller."""
        return self.arrival_rate * math.e / self.trigger_threshold, 1 - self.arrival_rate * self.packet_size

    def highest_stable_rate(self) -> float:
        """The arrival rate above which no fixed bandwidth keeps the queues stable."""
        return self.trigger_threshold / (math.e + self.trigger_threshold * self.packet_size)

    def fields(self) -> dict[str, int]:
        return {"contending": self.reservation_limit, "reserved": self.transmission_limit}

    def action_names(self) -> list[str]:
        return [f"w₁={share:.3g}" for share in self.choices]

    def feature_names(self) -> list[str]:
        return ["contending", "reserved", "any_contending", "any_reserved"]

    def constants(self) -> dict[str, Any]:
        # Rounded, or 0.4·3/0.6 would be one slot and almost surely a second.
        slots = np.round(self.frame_lengths * self.choices, 12)
        per_slot = self.arrival_rate / (self.trigger_threshold * self.choices)
        return {
            **super().constants(),
            "frame_cost": self.arrival_rate * self.frame_lengths / 2,
            # The two "odds" are probabilities. Users' subclasses rely on these names.
            "frame_odds": self.step_length / self.frame_lengths,
            "whole_slots": slots.astype(np.int64),
            "extra_slot_odds": slots % 1,
            "arrivals": poisson_table(per_slot.tolist()),
            "most_arrivals": np.array([len(poisson_pmf(rate)) for rate in per_slot * np.ceil(slots)]),
            "contending_scale": log_scale(self.reservation_limit),
            "reserved_scale": log_scale(self.transmission_limit),
        }

    def rules(self) -> dict[str, Rule]:
        action = int(np.searchsorted(self.choices, self.reservation_bandwidth))
        return {"fixed": always(action)}

    def rule_variants(self) -> dict[str, Rule]:
        variants: dict[str, Rule] = {}
        shares = list(enumerate(self.choices))
        for high, wide in shares:
            variants[f"fixed:{wide:g}"] = always(high)
            for (low, narrow), (idle, resting) in itertools.product(shares[: high + 1], shares):
                rule = functools.partial(_levels_rule, idle, low, high)
                variants[f"levels:{resting:g},{narrow:g},{wide:g}"] = rule
        for weight in (0.25, 0.35, 0.5, 0.7, 1, 1.5):
            for extra in (0.25, 0.5, 1, 2, 4):
                rule = functools.partial(_proportional_rule, self.choices, weight, extra)
                variants[f"proportional:{weight},{extra}"] = rule
        bases = [twentieths / 20 for twentieths in range(5, 17)]
        for slopes in itertools.product(bases, (0, 0.02, 0.04, 0.06, 0.09), (0.08, 0.11, 0.14, 0.18, 0.24)):
            variants["linear:{},{},{}".format(*slopes)] = functools.partial(_linear_rule, self.choices, *slopes)
        return variants

    def metrics(self, means: Mapping[str, float]) -> dict[str, float]:
        batching_wait = self.num_nodes * (self.trigger_threshold - 1) / 2
        delay = (means["cost"] + batching_wait) / self.arrival_rate
        offered = self.step_length * self.arrival_rate / self.trigger_threshold
        return {"peak_aoii": delay, "packet_delay": delay, "loss_rate": means["lost"] / offered}

    def overload(self) -> str | None:
        if self.arrival_rate < self.highest_stable_rate():
            return None
        return f"Keep arrival_rate below {self.highest_stable_rate():.4g}, or raise trigger_threshold."

    def fewest_states(self) -> float:
        # The second queue builds up only if a frame can hold two reservation slots.
        builds_up = round(self.frame_lengths[-1] * self.choices[-1], 12) > 1
        return self.reservation_limit * (self.transmission_limit if builds_up else 1)

    def flow_rank(self, states: np.ndarray) -> np.ndarray:
        # Batches drain from the first queue to the second, and then out.
        return -(2 * states[:, CONTENDING] + states[:, RESERVED])

    def picture_axes(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return {"reserved batches": states[:, RESERVED], "contending batches": states[:, CONTENDING]}

    def summaries(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return {**super().summaries(states), "contending minus reserved": states[:, CONTENDING] - states[:, RESERVED]}


@functools.lru_cache(maxsize=256)
def _search(model: FD) -> float:
    return cheapest_bandwidth(model._fixed_at, *model.stable_range())
