"""The exact average AoII of 1/n Aloha with no age cap, for any number of nodes.

Watched at reservation slots, the number n of waiting nodes is a Markov chain. A failure takes one slot and
a success c + 1. The winner is uniform among the n, so it takes away 1/n of their summed age S on average.
Hence A(n) = E[S; n nodes wait] obeys linear equations. Both systems are banded: n falls by at most one,
and rises by no more than a few times the arrivals in a step.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg, stats

from freshma_env.errors import ModelTooLargeError
from freshma_env.modeling.parameters import Parameters, integer, slots_per_packet, total_arrival_rate

_MOST_ENTRIES = 40_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Crowd(Parameters):
    num_nodes: int = integer(100, "transmitters (M)", most=10**9)
    arrival_rate: float = total_arrival_rate(0.2)
    packet_size: int = slots_per_packet()


def _inflow(weights: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Where `weights` go, if `steps[k, n]` is the chance of a move from n to n + k − 1."""
    total = np.zeros(len(weights) + len(steps))
    for offset, odds in enumerate(steps):
        total[offset : offset + len(weights)] += weights * odds
    return total[1 : len(weights) + 1]


def _solve_balance(steps: np.ndarray, leaving: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The x with leaving · x = source + the inflow of x from other states."""
    bands = -steps
    bands[1] = leaving
    return linalg.solve_banded((len(steps) - 2, 1), bands, source, overwrite_ab=True)


def exact_aoii(crowd: Crowd) -> float:
    nodes, slots, rate = crowd.num_nodes, crowd.packet_size + 1, crowd.arrival_rate / crowd.num_nodes
    mean_joining = crowd.arrival_rate * slots
    width = min(int(mean_joining + 10 * math.sqrt(mean_joining)) + 15, nodes) + 2
    if width * nodes > _MOST_ENTRIES:
        raise ModelTooLargeError(
            f"num_nodes={nodes} is too large for aloha-aoii at this load: the limit is {_MOST_ENTRIES // width:,}."
        )
    waiting = np.arange(nodes + 1)
    others = np.maximum(waiting, 1)
    success = np.where(waiting > 0, (1 - 1 / others) ** (others - 1), 0.0)
    in_a_slot, in_a_success = -math.expm1(-rate), -math.expm1(-rate * slots)
    joining = np.arange(width)[:, None]

    failing = (1 - success) * stats.binom.pmf(joining - 1, nodes - waiting, in_a_slot)
    # After a success the sender has left, or has had an update in its last slot.
    sender_left = success * stats.binom.pmf(joining, nodes - waiting, in_a_success)
    sender_back = in_a_slot * np.vstack([np.zeros(nodes + 1), sender_left[:-1]])
    sender_left *= 1 - in_a_slot
    succeeding = sender_left + sender_back

    # Most states are too rare for double precision, so the one fixed at 1 must be a likely one.
    steps = failing + succeeding
    likely = np.flatnonzero(((joining - 1) * steps).sum(axis=0) > 0).max(initial=0)
    pin = (waiting == likely).astype(float)
    shares = _solve_balance(steps, steps[0] + steps[2:].sum(axis=0) + pin, pin)

    final_ages = np.arange(slots, 0, -1)
    update_odds = in_a_slot * np.exp(-rate * np.arange(slots))
    newcomer_age = update_odds @ final_ages / in_a_success
    ageing = failing * (waiting + joining - 1) + succeeding * (waiting - 1) * slots
    ageing += sender_left * joining * newcomer_age + sender_back * ((joining - 1) * newcomer_age + 1)
    carried = failing + succeeding * (1 - 1 / others)
    # With nobody waiting there is no age to carry.
    carried[:, 0] = 0.0
    ages = _solve_balance(carried, 1 - carried[1], _inflow(shares, ageing))

    duration = 1 + success * (slots - 1)
    newcomer_cost = update_odds @ (final_ages * (final_ages - 1) / 2)
    growth = success * (waiting * slots * (slots - 1) / 2 + (nodes - waiting) * newcomer_cost)
    return float((ages @ duration + shares @ growth) / (nodes * (shares @ duration)))


def aloha_aoii(values: Mapping[str, Any]) -> dict[str, Any]:
    crowd = Crowd.from_values(values)
    return {"average_aoii": exact_aoii(crowd), "parameters": crowd.parameters()}
