"""FD: reservations and data run side by side on two parts of the band."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from freshma_env.compiling.specialising import compiled
from freshma_env.errors import FreshmaError
from freshma_env.modeling.draws import distribution, flip, pick, poisson_odds, poisson_table, uniform
from freshma_env.modeling.features import log_count, log_scale
from freshma_env.modeling.model import COST, Model, Rule, always
from freshma_env.modeling.parameters import integer, real, reals, slots_per_packet, total_arrival_rate
from freshma_env.models.resolvers import aloha_success

CONTENDING, RESERVED = range(2)
LOST = 1
_MOST_SLOTS_IN_FRAME = 10**5


def _sample_frame(stream: np.ndarray, waiting: int, slots: int, per_slot: np.ndarray, most: int) -> int:
    successes = arrivals = 0
    for _ in range(slots):
        successes += uniform(stream) < aloha_success(waiting + arrivals - successes)
        arrivals = min(arrivals + pick(stream, per_slot), most)
    return successes * (most + 1) + arrivals


def _frame_odds(out: np.ndarray, waiting: int, slots: int, per_slot: np.ndarray, most: int) -> int:
    width = most + 1
    most_successes = min(slots, waiting + most)
    for outcome in range((most_successes + 1) * width):
        out[outcome] = 0.0
    out[0] = 1.0
    for slot in range(slots):
        # Both counts only grow, so going downwards moves each probability once.
        for successes in range(min(slot, most_successes), -1, -1):
            for arrivals in range(most, -1, -1):
                here = successes * width + arrivals
                odds, out[here] = out[here], 0.0
                if odds > 0.0:
                    success = aloha_success(waiting + arrivals - successes)
                    for joining in range(len(per_slot)):
                        there = here + min(joining, most - arrivals)
                        out[there] += odds * (1.0 - success) * per_slot[joining]
                        if success > 0.0:
                            out[there + width] += odds * success * per_slot[joining]
    return (most_successes + 1) * width


# The successes and arrivals of a frame's reservation slots, as one number. It is a single draw because
# the paths through separate draws would grow exponentially with the slots.
_frame_counts = distribution(_sample_frame, _frame_odds)


@compiled
def run_frame(state: np.ndarray, action: int, p: Any, chance: Any, tally: np.ndarray) -> None:
    tally[COST] += p.trigger_threshold * (state[CONTENDING] + state[RESERVED]) + p.frame_cost[action]
    if not flip(chance, p.frame_odds[action]):
        return
    slots = p.whole_slots[action] + flip(chance, p.extra_slot_odds[action])
    most = p.most_arrivals[action]
    counts = _frame_counts(chance, state[CONTENDING], slots, p.arrivals[action], most)
    successes, arrivals = divmod(counts, most + 1)
    contending = state[CONTENDING] + arrivals - successes
    reserved = max(state[RESERVED] - 1, 0) + successes
    state[CONTENDING] = min(contending, p.reservation_limit)
    state[RESERVED] = min(reserved, p.transmission_limit)
    tally[LOST] += contending - state[CONTENDING] + reserved - state[RESERVED]


@compiled
def observe(state: np.ndarray, p: Any, out: np.ndarray) -> None:
    out[0] = log_count(state[CONTENDING]) * p.contending_scale
    out[1] = log_count(state[RESERVED]) * p.reserved_scale
    out[2] = np.float32(min(state[CONTENDING], 1))
    out[3] = np.float32(min(state[RESERVED], 1))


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
    """

    num_nodes: int = integer(5, "transmitters (M)")
    arrival_rate: float = total_arrival_rate(0.1)
    packet_size: int = slots_per_packet()
    trigger_threshold: int = integer(1, "packets that one reservation covers (K)", most=1000)
    queue_limit: int = integer(20, "cap on each queue, in batches (N)")
    reservation_limit: int = integer(None, "cap on the reservation queue (N₁); default queue_limit")
    transmission_limit: int = integer(None, "cap on the transmission queue (N₂); default queue_limit")
    reservation_bandwidth: float = real(None, "the fixed rule's w₁; default the best", least=1e-3, below=1)
    bandwidths: tuple[float, ...] = reals(
        tuple(tenths / 10 for tenths in range(1, 10)), "the other shares to choose from", least=1e-3, below=1
    )

    stages = (run_frame,)
    observe = observe
    tallies = ("cost", "lost")
    size_parameters = ("queue_limit", "reservation_limit", "transmission_limit", "trigger_threshold")
    loss_parameters = ("queue_limit",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.default_to("reservation_limit", self.queue_limit)
        self.default_to("transmission_limit", self.queue_limit)
        if self.reservation_bandwidth is None:
            from freshma_env.models.fd_bandwidth import best_bandwidth

            self.default_to("reservation_bandwidth", best_bandwidth(self))
        widest = self.choices[-1]
        if self.frame_lengths[-1] * max(widest, self.arrival_rate) > _MOST_SLOTS_IN_FRAME:
            raise FreshmaError(
                f"A bandwidth of {widest} makes frames of over {_MOST_SLOTS_IN_FRAME:,} slots or packets. "
                "Lower the largest of bandwidths and reservation_bandwidth, or trigger_threshold."
            )

    @property
    def choices(self) -> np.ndarray:
        """The w₁ of each action."""
        return np.unique([*self.bandwidths, self.reservation_bandwidth])

    @property
    def frame_lengths(self) -> np.ndarray:
        return self.trigger_threshold * self.packet_size / (1 - self.choices)

    @property
    def step_length(self) -> float:
        """τ₀: the slots that one step stands for."""
        return 0.999 * float(self.frame_lengths[0])

    def stable_range(self) -> tuple[float, float]:
        """The fixed w₁ between which unbounded queues are stable; empty if the first is not the smaller."""
        return self.arrival_rate * math.e / self.trigger_threshold, 1 - self.arrival_rate * self.packet_size

    def highest_stable_rate(self) -> float:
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
            "frame_odds": self.step_length / self.frame_lengths,
            "whole_slots": slots.astype(np.int64),
            "extra_slot_odds": slots % 1,
            "arrivals": poisson_table(per_slot.tolist()),
            "most_arrivals": np.array([len(poisson_odds(rate)) for rate in per_slot * np.ceil(slots)]),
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
