"""The exact average AoII of 1/n Aloha with no age cap, for any number of nodes.

Embedded at reservation slots, the number n of waiting nodes is a Markov chain. A failure takes one slot and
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
class AlohaParameters(Parameters):
    num_nodes: int = integer(100, "transmitters (M)", most=10**9)
    arrival_rate: float = total_arrival_rate(0.2)
    packet_size: int = slots_per_packet()


def _inflow(weights: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Where `weights` go, if `transitions[k, n]` is the probability of a transition from n to n + k − 1."""
    total = np.zeros(len(weights) + len(transitions))
    for offset, probabilities in enumerate(transitions):
        total[offset : offset + len(weights)] += weights * probabilities
    return total[1 : len(weights) + 1]


def _solve_balance(transitions: np.ndarray, diagonal: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The x with leaving · x = source + the inflow of x from other states."""
    bands = -transitions
    bands[1] = diagonal
    return linalg.solve_banded((len(transitions) - 2, 1), bands, source, overwrite_ab=True)


def exact_aoii(parameters: AlohaParameters) -> float:
    nodes = parameters.num_nodes
    slots = parameters.packet_size + 1
    rate = parameters.arrival_rate / parameters.num_nodes
    mean_joining = parameters.arrival_rate * slots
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
    transitions = failing + succeeding
    likely = np.flatnonzero(((joining - 1) * transitions).sum(axis=0) > 0).max(initial=0)
    pin = (waiting == likely).astype(float)
    stationary = _solve_balance(transitions, transitions[0] + transitions[2:].sum(axis=0) + pin, pin)

    final_ages = np.arange(slots, 0, -1)
    update_probabilities = in_a_slot * np.exp(-rate * np.arange(slots))
    newcomer_age = update_probabilities @ final_ages / in_a_success
    ageing = failing * (waiting + joining - 1) + succeeding * (waiting - 1) * slots
    ageing += sender_left * joining * newcomer_age + sender_back * ((joining - 1) * newcomer_age + 1)
    carried = failing + succeeding * (1 - 1 / others)
    # With nobody waiting there is no age to carry.
    carried[:, 0] = 0.0
    ages = _solve_balance(carried, 1 - carried[1], _inflow(stationary, ageing))

    duration = 1 + success * (slots - 1)
    newcomer_cost = update_probabilities @ (final_ages * (final_ages - 1) / 2)
    growth = success * (waiting * slots * (slots - 1) / 2 + (nodes - waiting) * newcomer_cost)
    return float((ages @ duration + stationary @ growth) / (nodes * (stationary @ duration)))


def aloha_aoii(values: Mapping[str, Any]) -> dict[str, Any]:
    parameters = AlohaParameters.from_values(values)
    return {"average_aoii": exact_aoii(parameters), "parameters": parameters.parameters()}
