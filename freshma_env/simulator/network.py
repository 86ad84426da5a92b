"""The parameters of a simulated network."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.modeling import sources
from freshma_env.modeling.model import loss_caveats
from freshma_env.modeling.parameters import (
    Parameters,
    boolean,
    check_choice,
    choice,
    integer,
    parameter,
    real,
    reals,
    slots_per_packet,
    total_arrival_rate,
)
from freshma_env.models.protocols.resolvers import MatrixResolver, depth_parameter

ACCESS = ("aloha", "polling", "tree", "tdma", "direct-aloha")
MULTIPLEXING = ("xd", "td", "fd")
UNLIMITED = 10**9
_DIRECT = ("tdma", "direct-aloha")
# These speak of ages, which only a node that keeps its newest packet has.
_AGE_OPTIONS = (*sources.PER_NODE, "updates", "age_threshold")


def _limit(meaning: str, least: int = 1) -> Any:
    return integer(UNLIMITED, meaning, least=least, most=UNLIMITED)


def _check_access(name: str, value: Any) -> Any:
    return value if isinstance(value, MatrixResolver) else check_choice(name, value, ACCESS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Network(Parameters):
    num_nodes: int = integer(5, "transmitters (M)")
    arrival_rate: float = total_arrival_rate(0.2)
    packet_size: int = slots_per_packet()
    arrival_weights: tuple[float, ...] | None = reals(None, "each node's share of the arrivals", above=0, most=1e9)
    burst_factor: float = real(1.0, "arrival rate in a burst over that outside", least=1, most=1e3)
    burst_length: float = real(20.0, "mean slots of a burst", least=1)
    burst_gap: float = real(80.0, "mean slots between bursts", least=1)
    buffer: str = parameter(
        None,
        "keep every packet, or only the newest; default queue, unless an option needs ages",
        lambda name, value: check_choice(name, value, ("queue", "newest")),
    )
    access: str | MatrixResolver = parameter("aloha", "how a node gets the channel", _check_access)
    multiplexing: str = choice(MULTIPLEXING, "how reservations and data share the channel")
    trigger_threshold: int = integer(1, "packets that trigger a request (K)")
    max_batch: int = integer(None, "packets sent for one request (N_max); default K, or all in xd", most=UNLIMITED)
    reservation_limit: int = _limit("cap on the reservation queue (N₁)")
    transmission_limit: int = _limit("cap on the transmission queue (N₂)", least=0)
    max_packets: int = _limit("cap on the packets in the system")
    max_age: int = _limit("cap on a node's AoII")
    max_depth: int = depth_parameter()
    priority: str = choice(("reserve-first", "transmit-first"), "xd: the rule")
    reservation_slots: int = integer(3, "td: reservation slots in a frame (Z₁)")
    data_blocks: int = integer(1, "td: data blocks in a frame (Z₂)")
    reservation_bandwidth: float = real(0.4, "fd: the reservation channel's share (w₁)", least=1e-3, below=1)
    delivery_probability: float | tuple[float, ...] = sources.delivery_parameter()
    cost_weights: float | tuple[float, ...] = sources.weights_parameter()
    age_exponents: float | tuple[float, ...] = sources.exponents_parameter()
    updates: str = sources.updates_parameter()
    reservation: bool = boolean(None, "false makes polling into tdma, and aloha into direct-aloha")
    age_threshold: int = integer(1, "aloha: the age from which a node sends (θ)", most=UNLIMITED)
    sending_probability: float | None = real(
        None, "aloha: a node's probability of sending; default 1/n among n that may", least=1e-9, most=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        sources.check_sources(self)
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        of_ages = " and ".join(name for name in _AGE_OPTIONS if getattr(self, name) != defaults[name])
        self.default_to("buffer", "newest" if of_ages else "queue")
        self.default_to("reservation", self.access not in _DIRECT)
        takes_all = self.multiplexing == "xd" and self.reservation
        self.default_to("max_batch", UNLIMITED if takes_all else self.trigger_threshold)
        problems = {
            f"{of_ages} needs buffer=newest": bool(of_ages) and self.buffer != "newest",
            f"{of_ages} needs slots, so multiplexing must be xd or td": bool(of_ages) and self.multiplexing == "fd",
            "age_threshold and sending_probability need access=aloha or direct-aloha": (
                (self.age_threshold > 1 or self.sending_probability is not None)
                and self.access not in ("aloha", "direct-aloha")
            ),
            "age_threshold is above max_age, so no node would ever send": self.age_threshold > self.max_age,
            "updates=always has no bursts: leave out burst_factor": self.updates == "always" and self.burst_factor > 1,
            "updates=always gives every node a packet: leave out max_packets and reservation_limit": (
                self.updates == "always" and min(self.max_packets, self.reservation_limit) < self.num_nodes
            ),
            f"access={self.access} does not go with reservation={self.reservation}: leave that out": (
                self.access in _DIRECT if self.reservation else self.access not in ("aloha", "polling", *_DIRECT)
            ),
            "max_batch must be at least trigger_threshold": self.max_batch < self.trigger_threshold,
            "buffer=newest holds one packet, so trigger_threshold must be 1": (
                self.buffer == "newest" and self.trigger_threshold > 1
            ),
            "transmission_limit=0 needs multiplexing=xd": self.transmission_limit == 0 and self.multiplexing != "xd",
            "multiplexing=fd sends one batch a frame, so max_batch must equal trigger_threshold": (
                self.multiplexing == "fd" and self.max_batch != self.trigger_threshold
            ),
            "bursts need multiplexing=xd or td": self.multiplexing == "fd" and self.burst_factor > 1,
            f"access={self.access} has no reservations here: leave out multiplexing, trigger_threshold and max_batch": (
                not self.reservation and (self.multiplexing != "xd" or self.max_batch > 1)
            ),
        }
        for message, applies in problems.items():
            if applies:
                raise FreshmaError(f"{message}.")

    def caveats(self, metrics: Mapping[str, float]) -> list[str]:
        return [*loss_caveats(("max_packets", "the queue limits"), metrics), *sources.age_cap_caveats(self, metrics)]
