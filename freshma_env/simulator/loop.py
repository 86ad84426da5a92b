"""The passing of time under each way to share the channel. Each step returns False if it awaits a policy."""

from typing import Any

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.simulator.memory import FD, SHOW_AGES, SHOW_QUEUES, TD, XD, Memory
from freshma_env.simulator.packets import (
    deliver,
    lose_request,
    pass_time,
    refuse_last_request,
    routine,
    start_next_sender,
)
from freshma_env.simulator.policy_answers import NO_SLOT, UNANSWERED, ask, listen
from freshma_env.simulator.reserving import contend, grant


@routine
def _xd_slot(net: Memory, s: Any) -> bool:
    action = 0
    if s.interval == 0 and (s.sending == 0 or s.reserved < s.transmission_limit):
        if s.control >= SHOW_QUEUES:
            action = ask(net, s)
            if action == UNANSWERED:
                return False
        own_choice = s.sending == 0 or (s.reserve_first and s.contending > 0)
        s.interval = action if s.control == SHOW_QUEUES else int(own_choice or s.control == SHOW_AGES)

    slot_units = s.packet_units // s.packet_size
    if s.sending > 0:
        s.sent += slot_units - (slot_units // s.interval if s.interval else 0)
        if s.sent >= s.packet_units:
            deliver(net, s, s.now + 1)
            s.sent = s.sent - s.packet_units if s.sending else 0
    s.work += s.packets - s.sent / s.packet_units

    outcome = NO_SLOT
    if s.interval > 0:
        s.price_slots += 1 / s.interval
        s.elapsed += 1
        if s.elapsed == s.interval:
            s.interval = s.elapsed = 0
            outcome = contend(net, s, action)
            grant(net, s, outcome)
    listen(net, s, outcome)
    start_next_sender(net, s)
    pass_time(net, s, 1.0)
    return True


@routine
def _td_slot(net: Memory, s: Any) -> bool:
    if s.slot == 0:
        s.blocks = ask(net, s) if s.control == SHOW_QUEUES else s.data_blocks
        if s.blocks == UNANSWERED:
            return False
    into_data = s.slot - (s.frame_slots - s.blocks * s.packet_size)
    if into_data < 0:
        if s.reserved + (s.sending > 0) < s.transmission_limit:
            grant(net, s, contend(net, s, 0))
    else:
        if into_data % s.packet_size == 0:
            start_next_sender(net, s)
        if (into_data + 1) % s.packet_size == 0 and s.sending > 0:
            deliver(net, s, s.now + 1)
    s.slot = (s.slot + 1) % s.frame_slots
    pass_time(net, s, 1.0)
    return True


@routine
def _fd_frame(net: Memory, s: Any) -> bool:
    """In continuous time. Reservation slots follow one another across the frames' borders."""
    share = s.bandwidth
    if s.control == SHOW_QUEUES:
        action = ask(net, s)
        if action == UNANSWERED:
            return False
        share = net.choices[action]
    start_next_sender(net, s)
    left = s.threshold * s.packet_size / (1 - share)
    while left > 1e-9:
        if s.reservation_progress == 0:
            s.winner = contend(net, s, 0)
        duration = min(left, (1 - s.reservation_progress) / share)
        pass_time(net, s, duration)
        left -= duration
        s.reservation_progress += duration * share
        if s.reservation_progress > 1 - 1e-9:
            s.reservation_progress = 0.0
            grant(net, s, s.winner)
    while s.sending > 0:
        deliver(net, s, s.now)
    while s.contending > s.reservation_limit:
        refuse_last_request(net, s)
    while s.reserved > s.transmission_limit:
        s.reserved -= 1
        lose_request(net, s, net.transmission_queue[(s.first_reserved + s.reserved) % len(net.transmission_queue)])
    return True


@routine
def _direct_slot(net: Memory, s: Any) -> bool:
    """TDMA and direct Aloha: the packet itself is the signal, so a failure wastes a packet's time."""
    if s.slot == 0:
        grant(net, s, contend(net, s, 0))
        start_next_sender(net, s)
    s.slot = (s.slot + 1) % s.packet_size
    if s.slot == 0 and s.sending > 0:
        deliver(net, s, s.now + 1)
    pass_time(net, s, 1.0)
    return True


@jit(**OPTIONS)
def run(net: Memory, until: float) -> bool:
    """True on reaching `until`; False if the policy must first answer `net.shown`."""
    s = net.scalars[0]
    going = True
    while going and s.now < until:
        if s.multiplexing == XD:
            going = _xd_slot(net, s)
        elif s.multiplexing == TD:
            going = _td_slot(net, s)
        else:
            going = _fd_frame(net, s) if s.multiplexing == FD else _direct_slot(net, s)
    return going
