"""One slot of XD: its stages, its mask and its observation."""

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.draws import Chance, binomial, flip, newly_filled, pick
from freshma_env.modeling.features import log_count
from freshma_env.modeling.model import COST
from freshma_env.modeling.usage_tallies import add_usage
from freshma_env.models.protocols.resolvers import NO_RESERVATION_SLOT, SUCCESS, observe_resolver, resolve

# The paper's q₀, q₁ and q₂ are BACKLOG, CONTENDING and RESERVED; its q₃ is SENDING less the part SENT.
BACKLOG, CONTENDING, RESERVED, SENDING, SENT, INTERVAL, ELAPSED, BURST, RESOLVER = range(9)
WORK, PACKETS, ADMITTED, LOST, _DECLARED = range(1, 6)
_OWN_FEATURES = 11


@compiled
def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
    # Bitwise, since mispredicted branches take most of a step's time.
    has_room = (state[SENDING] == 0) | (state[RESERVED] < p.max_reserved)
    return (action == state[INTERVAL]) | ((state[INTERVAL] == 0) & has_room)


@compiled
def serve(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> int:
    """Send data, and run the reservation slot if an interval ends. Returns that slot's feedback."""
    packets = state[BACKLOG] + state[SENDING]
    sent = state[SENT] + p.units_served[action]
    finished = sent >= p.packet_units
    sending = max(state[SENDING] - finished, 0)
    sent = (sent - finished * p.packet_units) * (sending > 0)
    state[SENDING], state[SENT] = sending, sent

    work = state[BACKLOG] + sending - sent * p.unit_size
    tally[COST] += (work if p.cost_is_work else packets) + p.prices[action]
    tally[WORK] += work
    tally[PACKETS] += packets
    add_usage(tally, p, _DECLARED, 0, (action > 0) / max(action, 1))

    elapsed = state[ELAPSED] + 1
    continues = elapsed < action
    state[INTERVAL], state[ELAPSED] = action * continues, elapsed * continues
    if elapsed != action:
        return NO_RESERVATION_SLOT
    feedback = resolve(state, RESOLVER, state[CONTENDING], p, chance)
    state[CONTENDING] -= feedback == SUCCESS
    state[RESERVED] += feedback == SUCCESS
    return feedback


@compiled
def promote(state: np.ndarray, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    if (state[SENDING] == 0) & (state[RESERVED] > 0):
        waiting = state[CONTENDING] + state[RESERVED]
        batch = 1 + binomial(chance, state[BACKLOG] - waiting, 1.0 / waiting)
        state[SENDING] = batch
        state[BACKLOG] -= batch
        state[RESERVED] -= 1


@compiled
def arrive(state: np.ndarray, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    offered = pick(chance, p.arrivals[state[BURST]])
    if offered > 0:
        admitted = min(offered, p.max_packets - state[BACKLOG] - state[SENDING])
        empty_nodes = p.num_nodes - state[CONTENDING] - state[RESERVED]
        state[CONTENDING] += newly_filled(chance, admitted, empty_nodes, p.num_nodes)
        state[BACKLOG] += admitted
        tally[ADMITTED] += admitted
        tally[LOST] += offered - admitted
    if p.bursty:
        state[BURST] ^= flip(chance, p.phase_change[state[BURST]])


@compiled
def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    out[0] = log_count(state[BACKLOG]) * p.packet_scale
    out[1] = log_count(state[CONTENDING]) * p.node_scale
    out[2] = log_count(state[RESERVED]) * p.node_scale
    out[3] = log_count(state[SENDING]) * p.packet_scale
    out[4] = np.float32(state[SENT]) * p.unit_scale
    out[5] = np.float32(min(state[CONTENDING], 1))
    out[6] = np.float32(min(state[RESERVED], 1))
    out[7] = np.float32(min(state[SENDING], 1))
    out[8] = np.float32(state[INTERVAL]) * p.interval_scale
    out[9] = np.float32(state[ELAPSED]) * p.interval_scale
    out[10] = np.float32(state[BURST])
    observe_resolver(state, RESOLVER, p, out, _OWN_FEATURES)
