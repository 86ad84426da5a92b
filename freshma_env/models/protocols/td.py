"""TD: each frame has reservation slots, then blocks of data slots."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.draws import Chance, pick, poisson_pmf
from freshma_env.modeling.features import linear_scale, log_count, log_scale
from freshma_env.modeling.model import COST, Model, Rule, always, littles_law_delay, loss_rate
from freshma_env.modeling.parameters import integer, slots_per_packet, total_arrival_rate
from freshma_env.models.protocols.resolvers import (
    SUCCESS,
    MatrixResolver,
    Resolver,
    deadlock_advice,
    depth_parameter,
    observe_resolver,
    resolve,
    resolver_parameter,
)

SLOT, BLOCKS, CONTENDING, RESERVED, RESOLVER = range(5)
ADMITTED, LOST = range(1, 3)
_OWN_FEATURES = 7


@compiled
def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
    return (state[SLOT] == 0) | (action == state[BLOCKS])


@compiled
def use_slot(state: np.ndarray, blocks: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    tally[COST] += state[CONTENDING] + state[RESERVED]
    slots_after = p.frame_slots - 1 - state[SLOT]
    if slots_after < blocks * p.packet_size:
        state[RESERVED] = max(state[RESERVED] - p.ends_block[slots_after], 0)
    elif state[RESERVED] < p.queue_limit:
        succeeded = resolve(state, RESOLVER, state[CONTENDING], p, chance) == SUCCESS
        state[CONTENDING] -= succeeded
        state[RESERVED] += succeeded
    state[SLOT] = (state[SLOT] + 1) * (slots_after > 0)
    state[BLOCKS] = blocks * (slots_after > 0)


@compiled
def arrive(state: np.ndarray, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    offered = pick(chance, p.arrivals)
    admitted = min(offered, p.queue_limit - state[CONTENDING])
    state[CONTENDING] += admitted
    tally[ADMITTED] += admitted
    tally[LOST] += offered - admitted


@compiled
def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    out[0] = np.float32(state[SLOT]) * p.slot_scale
    out[1] = np.float32(state[BLOCKS]) * p.block_scale
    out[2] = log_count(state[CONTENDING]) * p.queue_scale
    out[3] = log_count(state[RESERVED]) * p.queue_scale
    out[4] = np.float32(state[SLOT] == 0)
    out[5] = np.float32(min(state[CONTENDING], 1))
    out[6] = np.float32(min(state[RESERVED], 1))
    observe_resolver(state, RESOLVER, p, out, _OWN_FEATURES)


def _linear_blocks(base: float, up: float, down: float, states: np.ndarray) -> np.ndarray:
    """`base`, with `up` more for each reserved packet and `down` fewer for each contending one."""
    return np.floor(base + up * states[:, RESERVED] - down * states[:, CONTENDING])


def _anticipating_blocks(idle: int, spare: int, few: int, states: np.ndarray) -> np.ndarray:
    """`idle` if empty. Else `spare` more than are reserved, and another if 1 to `few` are about to be."""
    contending, reserved = states[:, CONTENDING], states[:, RESERVED]
    return np.where(contending + reserved == 0, idle, reserved + spare + ((contending > 0) & (contending <= few)))


def _tree_blocks(idle: int, spare: int, states: np.ndarray) -> np.ndarray:
    """As `_anticipating_blocks`, but the extra block is for when the tree's next slot is sure to succeed."""
    layers = states[:, RESOLVER]
    on_top = np.where(layers > 0, states[np.arange(len(states)), RESOLVER + layers], states[:, CONTENDING])
    return _anticipating_blocks(idle, spare, 0, states) + (on_top == 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TD(Model):
    """Time division.

    Observation: the place in the frame, its block count, both queues and the resolver's state.
    Action: at a frame's first slot, how many data blocks end the frame.
    Reward: minus the packets in both queues.
    Ending: by the time limit only.

    Args:
        arrival_rate: Poisson packets per slot, over all nodes (λ).
        packet_size: Slots that a packet takes at full bandwidth (c).
        reservation_slots: Reservation slots in the fixed frame (Z₁).
        data_blocks: Data blocks in the fixed frame (Z₂).
        queue_limit: Cap on each queue (N).
        max_depth: Deepest layer of the splitting tree (R).
        resolver: Collision resolution: aloha, tree, or matrices x0, x1 and y.
    """

    arrival_rate: float = total_arrival_rate(0.1)
    packet_size: int = slots_per_packet()
    reservation_slots: int = integer(3, "reservation slots in the fixed frame (Z₁)", most=1000)
    data_blocks: int = integer(1, "data blocks in the fixed frame (Z₂)", most=1000)
    queue_limit: int = integer(5, "cap on each queue (N)")
    max_depth: int = depth_parameter()
    resolver: str | MatrixResolver = resolver_parameter("tree")

    stages = (use_slot, arrive)
    allowed = allowed
    observe = observe
    tallies = ("cost", "admitted", "lost")
    size_parameters = ("queue_limit", "max_depth", "reservation_slots", "data_blocks")
    loss_parameters = ("queue_limit",)
    field_words: ClassVar[Mapping[str, str]] = {"contending": "contending packets", "reserved": "reserved packets"}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._resolver()

    @property
    def frame_slots(self) -> int:
        """The length of a frame, in slots."""
        return self.reservation_slots + self.packet_size * self.data_blocks

    @property
    def most_blocks(self) -> int:
        """The most data blocks that fit in a frame."""
        return self.frame_slots // self.packet_size

    def _resolver(self) -> Resolver:
        return Resolver(self.resolver, self.max_depth, self.queue_limit)

    def fields(self) -> dict[str, int]:
        return {
            "slot": self.frame_slots - 1,
            "blocks": self.most_blocks,
            "contending": self.queue_limit,
            "reserved": self.queue_limit,
            **self._resolver().fields,
        }

    def action_names(self) -> list[str]:
        return [f"{blocks} block{'s' * (blocks != 1)}" for blocks in range(self.most_blocks + 1)]

    def feature_names(self) -> list[str]:
        flags = ["frame_start", "any_contending", "any_reserved"]
        return ["slot", "blocks", "contending", "reserved", *flags, *self._resolver().fields]

    def constants(self) -> dict[str, Any]:
        return {
            **super().constants(),
            **self._resolver().constants,
            "frame_slots": self.frame_slots,
            "ends_block": (np.arange(self.frame_slots) % self.packet_size == 0).astype(np.int32),
            "arrivals": poisson_pmf(self.arrival_rate),
            "slot_scale": linear_scale(self.frame_slots - 1),
            "block_scale": linear_scale(self.most_blocks),
            "queue_scale": log_scale(self.queue_limit),
        }

    def rules(self) -> dict[str, Rule]:
        return {"fixed": always(self.data_blocks)}

    def _bounded(self, wanted: Rule, usual: int, flush: int, states: np.ndarray) -> np.ndarray:
        """At least one block if a packet is reserved, and more than `usual` only for reserved packets.

        With `flush`, reserved packets get the whole frame when nobody contends, and so leave sooner.
        """
        filled = np.minimum(states[:, RESERVED], self.most_blocks)
        blocks = np.clip(wanted(states), np.minimum(filled, 1), np.maximum(filled, usual)).astype(np.int64)
        return np.where((flush * filled > 0) & (states[:, CONTENDING] == 0), self.most_blocks, blocks)

    def rule_variants(self) -> dict[str, Rule]:
        variants = {f"fixed:{blocks}": always(blocks) for blocks in range(1, self.most_blocks + 1)}
        # Every variant leaves a reservation slot, unless reserved packets fill the frame.
        usual_most = (self.frame_slots - 1) // self.packet_size
        counts = range(min(usual_most, 7) + 1)
        bases = [halves / 2 for halves in range(2 * counts[-1] + 2)]
        families: dict[str, tuple[Any, ...]] = {
            "linear": (_linear_blocks, bases, (0.5, 1), (-1, -0.5, 0, 0.25, 0.5, 1)),
            "hopeful": (_anticipating_blocks, counts, counts, (0, 1, 2, 3)),
        }
        if self.resolver == "tree":
            families["tree"] = (_tree_blocks, counts, counts)
        for name, (blocks, *grids) in families.items():
            usual_counts = range(max(usual_most - 5, 1), usual_most + 1)
            for setting in itertools.product(*grids, usual_counts, (0, 1)):
                rule = functools.partial(
                    self._bounded, functools.partial(blocks, *setting[:-2]), setting[-2], setting[-1]
                )
                variants[f"{name}:{','.join(f'{value:g}' for value in setting)}"] = rule
        return variants

    def metrics(self, means: Mapping[str, float]) -> dict[str, float]:
        delay = littles_law_delay(means["cost"], means["admitted"])
        return {"peak_aoii": delay, "packet_delay": delay, "loss_rate": loss_rate(means)}

    def overload(self) -> str | None:
        if self.arrival_rate * (self.packet_size + 1) < 1:
            return deadlock_advice(self.resolver, self.max_depth, self.queue_limit)
        return f"Keep arrival_rate below 1/(packet_size + 1) = {1 / (self.packet_size + 1):.4g}."

    def state_faults(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return self._resolver().state_faults(states[:, RESOLVER:], states[:, CONTENDING])

    def fewest_states(self) -> float:
        frame_places = 1 + (self.frame_slots - 1) * (self.most_blocks + 1)
        return frame_places * self.queue_limit**2 * self._resolver().fewest_states / 2

    def picture_axes(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return {"reserved packets": states[:, RESERVED], "contending packets": states[:, CONTENDING]}

    def summaries(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return {
            **super().summaries(states),
            "queued packets": states[:, CONTENDING] + states[:, RESERVED],
            **self._resolver().summaries(states[:, RESOLVER:], states[:, CONTENDING]),
        }

    def spoken_actions(self, states: np.ndarray) -> dict[str, np.ndarray | int]:
        spares = {"": 0, ", and one more": 1}
        filled = {
            f"a block for each reserved packet{words}": np.minimum(states[:, RESERVED] + spare, self.most_blocks)
            for words, spare in spares.items()
        }
        return {**super().spoken_actions(states), **filled}
