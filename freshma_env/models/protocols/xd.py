"""XD: the band is split between reservations and data afresh in every slot."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from freshma_env.modeling.draws import poisson_table
from freshma_env.modeling.features import linear_scale, log_scale
from freshma_env.modeling.model import Model, Rule, littles_law_delay, loss_rate
from freshma_env.modeling.parameters import choice, integer, real, slots_per_packet, total_arrival_rate
from freshma_env.modeling.usage_tallies import WithUsageTallies
from freshma_env.models.protocols import xd_slot
from freshma_env.models.protocols.resolvers import (
    MatrixResolver,
    Resolver,
    deadlock_advice,
    depth_parameter,
    resolver_parameter,
)
from freshma_env.models.protocols.xd_slot import (
    BACKLOG,
    BURST,
    CONTENDING,
    ELAPSED,
    INTERVAL,
    RESERVED,
    RESOLVER,
    SENDING,
    SENT,
)
from freshma_env.models.receivers.xd_receiver import XDReceiver


def _threshold_rule(idle: int, busy: float, burst_shift: int, states: np.ndarray) -> np.ndarray:
    """Reserve once `idle` nodes contend if nobody sends, or `busy` nodes if somebody does."""
    needed = np.where(states[:, SENDING] == 0, idle, busy + burst_shift * states[:, BURST])
    return (states[:, CONTENDING] >= needed).astype(np.int64)


def _batching_rule(backlog: int, busy: float, states: np.ndarray) -> np.ndarray:
    """As the threshold rule, but an idle channel waits for `backlog` packets."""
    wanted = np.where(states[:, SENDING] == 0, states[:, BACKLOG] >= backlog, states[:, CONTENDING] >= busy)
    return wanted.astype(np.int64)


@dataclasses.dataclass(frozen=True, kw_only=True)
class XD(WithUsageTallies):
    """Dynamic bandwidth allocation.

    Observation: the queues, the sender's progress and the running interval.
    Action: 0 gives the band to data; i ≥ 1 gives reservations 1/i of it for i slots.
    Reward: minus the work or the packets in the system, and minus the price of reserving.
    Ending: by the time limit only.
    Usage: `reservation_slots`, the share of the band that reservations take.

    Args:
        num_nodes: Transmitters (M).
        arrival_rate: Poisson packets per slot, over all nodes (λ).
        packet_size: Slots that a packet takes at full bandwidth (c).
        max_reserved: Nodes that may wait behind the sender (N₂); default M.
        max_interval: Longest reservation interval (i_max).
        max_packets: Cap on the packets in the system.
        cost: "work" for unsent work (the paper's), or "packets" for whole packets.
        resolver: Collision resolution: aloha, tree, or matrices x0, x1 and y.
        max_depth: Deepest layer of the splitting tree (R).
        reservation_price: Cost of each reservation slot.
        burst_factor: Arrival rate in a burst over that outside; 1 is off.
        burst_length: Mean slots of a burst.
        burst_gap: Mean slots between bursts.
    """

    num_nodes: int = integer(5, "transmitters (M)")
    arrival_rate: float = total_arrival_rate(0.2)
    packet_size: int = slots_per_packet()
    max_reserved: int = integer(None, "nodes that may wait behind the sender (N₂); default M", least=0)
    max_interval: int = integer(2, "longest reservation interval (i_max)", most=16)
    max_packets: int = integer(30, "cap on the packets in the system", most=10**9)
    cost: str = choice(("work", "packets"), "unsent work (the paper's), or whole packets", transferable=True)
    resolver: str | MatrixResolver = resolver_parameter("aloha")
    max_depth: int = depth_parameter()
    reservation_price: float = real(0.0, "cost of each reservation slot", least=0, most=1e6, transferable=True)
    burst_factor: float = real(1.0, "arrival rate in a burst over that outside; 1 is off", least=1, most=1e3)
    burst_length: float = real(20.0, "mean slots of a burst", least=1, most=1e6, transferable=True)
    burst_gap: float = real(80.0, "mean slots between bursts", least=1, most=1e6, transferable=True)

    stages = (xd_slot.serve, xd_slot.promote, xd_slot.arrive)
    allowed = xd_slot.allowed
    observe = xd_slot.observe
    tallies = ("cost", "work", "packets", "admitted", "lost")
    usage_tallies = ("reservation_slots",)
    size_parameters = ("max_packets", "num_nodes", "max_interval", "max_depth")
    loss_parameters = ("max_packets",)
    field_words: ClassVar[Mapping[str, str]] = {
        "backlog": "waiting packets",
        "contending": "contending nodes",
        "reserved": "reserved nodes",
        "sending": "sender's packets",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        self.default_to("max_reserved", self.num_nodes)
        self._resolver()

    @property
    def most_waiting(self) -> int:
        """The most nodes that can hold packets at once."""
        return min(self.num_nodes, self.max_packets)

    @property
    def packet_units(self) -> int:
        """The parts into which a packet is cut, so that every action serves a whole number of them."""
        return self.packet_size * math.lcm(*range(1, self.max_interval + 1))

    def _resolver(self) -> Resolver:
        return Resolver(self.resolver, self.max_depth, self.most_waiting)

    def fields(self) -> dict[str, int]:
        return {
            "backlog": self.max_packets,
            "contending": self.most_waiting,
            "reserved": min(self.max_reserved + 1, self.most_waiting),
            "sending": self.max_packets,
            "sent": self.packet_units - 1,
            "interval": self.max_interval,
            "elapsed": self.max_interval - 1,
            "burst": int(self.burst_factor > 1),
            **self._resolver().fields,
        }

    def action_names(self) -> list[str]:
        return ["data", "reserve", *(f"split 1/{i}" for i in range(2, self.max_interval + 1))]

    def feature_names(self) -> list[str]:
        counts = ["backlog", "contending", "reserved", "sending", "sent"]
        flags = ["any_contending", "any_reserved", "any_sending"]
        return [*counts, *flags, "interval", "elapsed", "burst", *self._resolver().fields]

    def constants(self) -> dict[str, Any]:
        slot_units = self.packet_units // self.packet_size
        intervals = range(1, self.max_interval + 1)
        burst_share = self.burst_length / (self.burst_length + self.burst_gap)
        calm_rate = self.arrival_rate / (1 + burst_share * (self.burst_factor - 1))
        return {
            **super().constants(),
            **self._resolver().constants,
            "packet_units": self.packet_units,
            "unit_size": 1 / self.packet_units,
            "units_served": np.array([slot_units, *(slot_units - slot_units // i for i in intervals)]),
            "prices": np.array([0.0, *(self.reservation_price / i for i in intervals)]),
            "cost_is_work": self.cost == "work",
            "bursty": self.burst_factor > 1,
            "arrivals": poisson_table([calm_rate, calm_rate * self.burst_factor]),
            "phase_change": np.array([1 / self.burst_gap, 1 / self.burst_length]),
            "packet_scale": log_scale(self.max_packets),
            "node_scale": log_scale(self.most_waiting),
            "unit_scale": linear_scale(self.packet_units),
            "interval_scale": linear_scale(self.max_interval),
        }

    def rules(self) -> dict[str, Rule]:
        return {
            "transmit-first": functools.partial(_threshold_rule, 0, math.inf, 0),
            "reserve-first": functools.partial(_threshold_rule, 0, 1, 0),
        }

    def rule_variants(self) -> dict[str, Rule]:
        variants: dict[str, Rule] = {}
        counts = range(1, min(self.most_waiting, 5) + 1)
        for busy in [*counts, math.inf]:
            for idle in [0, *counts]:
                variants[f"threshold:{idle},{busy}"] = functools.partial(_threshold_rule, idle, busy, 0)
                for shift in (-1, 1) if self.burst_factor > 1 and busy < math.inf else ():
                    rule = functools.partial(_threshold_rule, idle, busy, shift)
                    variants[f"threshold:{idle},{busy},{busy + shift}"] = rule
            for backlog in range(2, min(self.max_packets, 8) + 1):
                variants[f"batching:{backlog},{busy}"] = functools.partial(_batching_rule, backlog, busy)
        return variants

    def metrics(self, means: Mapping[str, float]) -> dict[str, float]:
        return {
            "peak_aoii": littles_law_delay(means["work"], means["admitted"]),
            "packet_delay": littles_law_delay(means["packets"], means["admitted"]),
            "loss_rate": loss_rate(means),
            **{name: means[name] for name in self.usage_tallies if name in means},
        }

    def overload(self) -> str | None:
        if self.arrival_rate * self.packet_size < 1:
            return deadlock_advice(self.resolver, self.max_depth, self.most_waiting)
        return f"Keep arrival_rate below 1/packet_size = {1 / self.packet_size:.4g}."

    def state_faults(self, states: np.ndarray) -> dict[str, np.ndarray]:
        backlog, reserved, sending = states[:, BACKLOG], states[:, RESERVED], states[:, SENDING]
        waiting, interval = states[:, CONTENDING] + reserved, states[:, INTERVAL]
        return {
            "backlog must be at least contending + reserved": backlog < waiting,
            "a backlog needs a node that is contending or reserved": (backlog > 0) & (waiting == 0),
            "contending + reserved must be at most num_nodes": waiting > self.num_nodes,
            "backlog + sending must be at most max_packets": backlog + sending > self.max_packets,
            "reserved must be at most max_reserved, and below it while an interval runs beside a sender": (
                reserved + ((interval > 0) & (sending > 0)) > self.max_reserved
            ),
            "sent must be 0 if sending is": (states[:, SENT] > 0) & (sending == 0),
            "elapsed must be 0, or below interval": states[:, ELAPSED] >= np.maximum(interval, 1),
            **self._resolver().state_faults(states[:, RESOLVER:], states[:, CONTENDING]),
        }

    def fewest_states(self) -> float:
        # For n waiting nodes: their splits into contending and reserved, by the (backlog, sending) pairs.
        waiting = np.arange(1.0, self.most_waiting + 1)
        room = self.max_packets - waiting
        splits = np.minimum(waiting, self.max_reserved) + 1
        # Intervals add their timers and, from three slots on, senders that start at a fraction of a slot.
        longest = self.max_interval if self.max_reserved else 1
        finer = (1 + longest * (longest - 1) / 2) * max(longest**2 / 7, 1)
        stacks = math.sqrt(self._resolver().fewest_states)
        return float(splits @ (room * (room - 1) / 2)) * self.packet_size * finer * stacks / 2

    def flow_rank(self, states: np.ndarray) -> np.ndarray:
        # Until the next sender starts, packets only arrive, the sender only progresses and nodes only reserve.
        rank = states[:, BACKLOG].astype(np.int64) * (self.max_packets + 1) - states[:, SENDING]
        rank = (rank * self.packet_units + states[:, SENT]) * (self.most_waiting + 1) + states[:, RESERVED]
        return rank * self.max_interval + states[:, ELAPSED]

    def picture_axes(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return {"sender's packets": states[:, SENDING], "contending nodes": states[:, CONTENDING]}

    def summaries(self, states: np.ndarray) -> dict[str, np.ndarray]:
        unsent = states[:, SENDING].astype(np.int64) * self.packet_units - states[:, SENT]
        return {
            **{name: column for name, column in super().summaries(states).items() if name != "sent"},
            "sender's slots left": -(-unsent * self.packet_size // self.packet_units),
            **self._resolver().summaries(states[:, RESOLVER:], states[:, CONTENDING]),
        }

    def receiver_view(self) -> Model:
        return XDReceiver.of(self)
