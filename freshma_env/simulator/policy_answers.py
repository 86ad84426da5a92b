"""Show a policy the network in a chain's terms, and remember its answers.

Only the layout of a chain's state, and what a receiver remembers, are taken from the models.
"""

from typing import Any

import numpy as np

from freshma_env.modeling.draws import uniform
from freshma_env.models.receiver import remember
from freshma_env.models.resolvers import COLLISION, IDLE, NO_RESERVATION_SLOT, SUCCESS
from freshma_env.simulator.memory import FD, MATRICES, POLLING, SHOW_AGES, TD, TREE, Memory
from freshma_env.simulator.packets import age_of, first_above, routine
from freshma_env.simulator.reserving import NOBODY, SEVERAL

UNANSWERED, NO_SLOT = -1, -3


@routine
def _show_resolver(net: Memory, s: Any, view: np.ndarray) -> None:
    if s.access == MATRICES:
        view[0] = s.resolver_state
    elif s.access == TREE:
        view[0] = s.open_layers
        for layer in range(s.open_layers):
            view[1 + layer] = net.layer_start[layer + 1] - net.layer_start[layer]


@routine
def _show_ages(net: Memory, s: Any, view: np.ndarray) -> None:
    """Decisions fall in reservation slots, so no transmission is running."""
    view[1] = s.polled
    if s.as_receiver:
        for node in range(len(net.waits)):
            view[2 + s.nodes + node] = net.waits[node]
        return
    for node in range(s.nodes):
        view[2 + node] = age_of(net, s, node)
    if s.access == TREE:
        view[-1] = s.open_layers
        for layer in range(s.open_layers):
            for place in range(net.layer_start[layer], net.layer_start[layer + 1]):
                view[2 + s.nodes + net.reservation_queue[place]] = layer + 1


@routine
def _show(net: Memory, s: Any) -> None:
    for field in range(len(net.shown)):
        net.shown[field] = net.heard[field] if field < len(net.heard) else 0
    view = net.shown[len(net.heard) :]
    if s.control == SHOW_AGES:
        _show_ages(net, s, view)
    elif s.multiplexing == FD:
        view[0], view[1] = s.contending, s.reserved
    elif s.multiplexing == TD:
        view[2], view[3] = s.contending, s.reserved
        _show_resolver(net, s, view[4:])
    else:
        view[2], view[3], view[4] = s.reserved, s.sending, s.sent
        if not s.as_receiver:
            view[0], view[1], view[7] = s.packets - s.sending, s.contending, s.burst
            _show_resolver(net, s, view[8:])


@routine
def ask(net: Memory, s: Any) -> int:
    """The policy's action, or UNANSWERED with the view and its place in the answers left in `net`."""
    _show(net, s)
    key = np.uint64(1)
    for value in net.shown:
        key = (key + np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    key |= np.uint64(1)
    place = np.int64(key >> np.uint64(8)) % len(net.answers)
    while net.answer_keys[place] != 0 and net.answer_keys[place] != key:
        place = (place + 1) % len(net.answers)
    if net.answer_keys[place] == 0:
        net.answer_keys[place], s.asked = key, place
        return UNANSWERED
    answer = net.answers[place]
    # A negative answer stands for a row of running probabilities.
    return answer if answer >= 0 else first_above(net.answer_odds[~answer], uniform(net.stream))


@routine
def listen(net: Memory, s: Any, outcome: int) -> None:
    """Update a receiver's memory with the slot's outcome, before any new sender starts."""
    if not s.as_receiver:
        return
    failure = IDLE if outcome == NOBODY else COLLISION if outcome == SEVERAL else NO_RESERVATION_SLOT
    remember(net.heard, SUCCESS if outcome >= 0 else failure, s.arrival_rate, s.nodes)
    if s.access == POLLING:
        net.waits[s.polled] = 0
        for node in range(s.nodes):
            net.waits[node] = min(net.waits[node] + 1, s.longest_wait)
