"""The network as a chain's state, which is what a policy takes.

Only the layout of a chain's state, and the receiver's memory of the feedback, are taken from the models.
"""

from typing import Any

import numpy as np

from freshma_env.models.protocols.resolvers import COLLISION, IDLE, NO_RESERVATION_SLOT, SUCCESS
from freshma_env.models.receivers.receiver import ESTIMATE, ESTIMATE_UNITS, remember
from freshma_env.simulator.ages import age_of
from freshma_env.simulator.reference import routine
from freshma_env.simulator.state import (
    DIRECT,
    FD,
    MATRICES,
    NO_SENDER,
    POLICY_ON_AGES,
    POLLING,
    SEVERAL_SENDERS,
    TD,
    TREE,
    NetworkState,
)


@routine
def _observe_resolver(net: NetworkState, s: Any, view: np.ndarray) -> None:
    if s.access == MATRICES:
        view[0] = s.resolver_state
    elif s.access == TREE:
        view[0] = s.open_layers
        for layer in range(s.open_layers):
            view[1 + layer] = net.layer_start[layer + 1] - net.layer_start[layer]


@routine
def _observe_ages(net: NetworkState, s: Any, view: np.ndarray, whole: bool) -> None:
    direct = s.multiplexing == DIRECT
    view[0] = (s.packet_size - s.slot) % s.packet_size if direct else (s.packet_size - s.sent) * s.sending
    view[1] = s.polled if s.access == POLLING else s.sender * s.sending
    for node in range(s.nodes * whole):
        view[2 + node] = age_of(net, s, node)
    own = 2 + s.nodes + direct
    if direct:
        view[own - 1] = s.slot > 0 and s.sending == 0
    if s.access == TREE:
        view[-1] = s.open_layers
        for layer in range(s.open_layers):
            for index in range(net.layer_start[layer], net.layer_start[layer + 1]):
                view[own + net.reservation_queue[index]] = layer + 1
    if s.as_receiver and s.access == POLLING:
        for node in range(s.nodes):
            view[own + node] = min(int(s.now - net.known_fresh[node]), s.longest_wait)
            if net.found_stale[node] >= 0:
                view[own + s.nodes + node] = min(int(s.now - net.found_stale[node]), s.longest_wait)
    if s.as_receiver and s.lossy:
        view[-1] = s.erased


@routine
def observe(net: NetworkState, s: Any, whole: bool) -> None:
    """Write the state into `net.chain_state`. Unless `whole`, what a receiver cannot see stays 0."""
    for field in range(len(net.chain_state)):
        net.chain_state[field] = net.feedback[field] if field < len(net.feedback) else 0
    view = net.chain_state[len(net.feedback) :]
    if s.control == POLICY_ON_AGES:
        _observe_ages(net, s, view, whole)
    elif s.multiplexing == FD:
        view[0], view[1] = s.contending, s.reserved
    elif s.multiplexing == TD:
        view[0], view[1], view[2], view[3] = s.slot, s.blocks * (s.slot > 0), s.contending, s.reserved + s.sending
        _observe_resolver(net, s, view[4:])
    else:
        view[2], view[3], view[4], view[5], view[6] = s.reserved, s.sending, s.sent, s.interval, s.elapsed
        if whole:
            view[0], view[1], view[7] = s.packets - s.sending, s.contending, s.burst
            _observe_resolver(net, s, view[8:])


@routine
def record_feedback(net: NetworkState, s: Any, delivered: bool, erased: bool) -> None:
    """Update a receiver's memory with the slot that has just passed."""
    failure = IDLE if s.outcome == NO_SENDER else COLLISION if s.outcome == SEVERAL_SENDERS else NO_RESERVATION_SLOT
    remember(net.feedback, SUCCESS if s.outcome >= 0 else failure, s.arrival_rate, s.nodes)
    if s.access != POLLING:
        net.feedback[ESTIMATE] = min(net.feedback[ESTIMATE] + erased * ESTIMATE_UNITS, s.nodes * ESTIMATE_UNITS)
    elif s.outcome == NO_SENDER or delivered or (s.sending > 0 and not s.lossy):
        net.known_fresh[s.polled], net.found_stale[s.polled] = s.now - 1, -1.0
    elif s.outcome >= 0 and net.found_stale[s.polled] < 0:
        net.found_stale[s.polled] = s.now - 1
