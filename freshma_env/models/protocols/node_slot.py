"""The parts of a slot that the per-node protocols share: the cost, the transmission, and ageing."""

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.draws import Chance, flip
from freshma_env.modeling.model import COST
from freshma_env.modeling.usage_tallies import add_usage
from freshma_env.models.protocols.resolvers import NO_RESERVATION_SLOT, SUCCESS

# One age for each node starts at AGES. Without reservations, a flag follows: the running attempt has no sender.
BUSY, SENDER, AGES = range(3)
MEAN_AGE, CAPPED, _DECLARED = range(1, 4)
USAGE_TALLIES = ("transmissions", "signals")
# What became of a transmission in a slot.
NOTHING_ENDED, DELIVERED, ERASED = range(3)


@compiled
def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
    return (state[BUSY] == 0) | (action == 0)


@compiled
def add_age_cost(state: np.ndarray, p: Constants, tally: np.ndarray) -> None:
    total = capped = 0
    for node in range(p.num_nodes):
        total += state[AGES + node]
        capped += state[AGES + node] == p.max_age
    cost = mean_age = total / p.num_nodes
    if p.weighted:
        cost = 0.0
        for node in range(p.num_nodes):
            age, exponent = np.float64(state[AGES + node]), p.age_exponents[node]
            cost += p.cost_weights[node] * (age if exponent == 1 else age**exponent)
        cost /= p.num_nodes
    tally[COST] += cost
    tally[MEAN_AGE] += mean_age
    tally[CAPPED] += capped / p.num_nodes


@compiled
def count_senders(senders: float, feedback: int, p: Constants, tally: np.ndarray) -> None:
    """The usage of a free slot. Without reservations each sender transmits a packet, even into a collision."""
    add_usage(tally, p, _DECLARED, 0, np.float64(feedback == SUCCESS) if p.reservation else senders)
    add_usage(tally, p, _DECLARED, 1, senders * p.reservation)


@compiled
def is_sending(state: np.ndarray, p: Constants) -> bool:
    return (state[BUSY] > 0) & (p.reservation or state[AGES + p.num_nodes] == 0)


@compiled
def use_channel(state: np.ndarray, feedback: int, p: Constants, chance: Chance, keep_sender: bool) -> int:
    """Start what a free slot's feedback calls for, or continue sending. Returns what became of the transmission."""
    wasted = AGES + p.num_nodes
    if feedback != NO_RESERVATION_SLOT:
        if p.reservation:
            state[BUSY] = p.packet_size * (feedback == SUCCESS)
            return NOTHING_ENDED
        state[BUSY], state[wasted] = p.packet_size, feedback != SUCCESS
    delivered = sent = is_sending(state, p) & (state[BUSY] == 1)
    if p.lossy and sent:
        delivered = flip(chance, p.delivery_probability[state[SENDER]]) == 1
    state[BUSY] -= 1
    continues = state[BUSY] > 0
    state[AGES + state[SENDER]] *= not delivered
    state[SENDER] *= continues | keep_sender
    if not p.reservation:
        state[wasted] *= continues
    return DELIVERED if delivered else ERASED * sent


@compiled
def grow_older(state: np.ndarray, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    for node in range(p.num_nodes):
        age = state[AGES + node]
        # A waiting node ages with probability 1. That draw is faster than an unpredictable branch.
        state[AGES + node] = min(age + flip(chance, max(p.update_odds[node], min(age, 1))), p.max_age)


@compiled
def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    out[0] = np.float32(state[BUSY]) * p.busy_scale
    out[1] = np.float32(state[BUSY] == 0)
    for node in range(p.num_nodes):
        age = state[AGES + node]
        out[2 + 3 * node] = np.float32(age) * p.age_scale
        out[3 + 3 * node] = np.float32(min(age, 1))
        out[4 + 3 * node] = np.float32(state[SENDER] == node)
    if not p.reservation:
        out[2 + 3 * p.num_nodes] = np.float32(state[AGES + p.num_nodes])
