"""One slot or frame under each way to share the channel. `action` counts only where a policy has a choice."""

from typing import Any

from freshma_env.simulator.packets import deliver, lose_request, pass_time, refuse_last_request, start_next_sender
from freshma_env.simulator.reference import routine
from freshma_env.simulator.reserving import contend, grant
from freshma_env.simulator.state import NO_SLOT, POLICY_ON_AGES, POLICY_ON_QUEUES, XD, NetworkState


@routine
def has_choice(s: Any) -> bool:
    if s.multiplexing == XD:
        return s.interval == 0 and (s.sending == 0 or s.reserved < s.transmission_limit)
    return s.slot == 0


@routine
def xd_slot(net: NetworkState, s: Any, action: int) -> None:
    if has_choice(s):
        own_choice = s.sending == 0 or (s.reserve_first and s.contending > 0)
        s.interval = action if s.control == POLICY_ON_QUEUES else int(own_choice or s.control == POLICY_ON_AGES)

    slot_units = s.packet_units // s.packet_size
    if s.sending > 0:
        s.sent += slot_units - (slot_units // s.interval if s.interval else 0)
        if s.sent >= s.packet_units:
            deliver(net, s, s.now + 1)
            s.sent = s.sent - s.packet_units if s.sending else 0
    s.work += s.packets - s.sent / s.packet_units

    s.outcome = NO_SLOT
    if s.interval > 0:
        s.price_slots += 1 / s.interval
        s.elapsed += 1
        if s.elapsed == s.interval:
            s.interval = s.elapsed = 0
            s.outcome = contend(net, s, action)
            grant(net, s, s.outcome)
    start_next_sender(net, s)
    pass_time(net, s, 1.0)


@routine
def td_slot(net: NetworkState, s: Any, action: int) -> None:
    if s.slot == 0:
        s.blocks = action if s.control == POLICY_ON_QUEUES else s.data_blocks
    into_data = s.slot - (s.frame_slots - s.blocks * s.packet_size)
    if into_data < 0:
        if s.reserved + (s.sending > 0) < s.transmission_limit:
            grant(net, s, contend(net, s, action))
    else:
        if into_data % s.packet_size == 0:
            start_next_sender(net, s)
        if (into_data + 1) % s.packet_size == 0 and s.sending > 0:
            deliver(net, s, s.now + 1)
    s.slot = (s.slot + 1) % s.frame_slots
    pass_time(net, s, 1.0)


@routine
def fd_frame(net: NetworkState, s: Any, action: int) -> None:
    """In continuous time. Reservation slots follow one another across the frames' borders."""
    share = net.choices[action] if s.control == POLICY_ON_QUEUES else s.bandwidth
    start_next_sender(net, s)
    left = s.threshold * s.packet_size / (1 - share)
    while left > 1e-9:
        if s.reservation_progress == 0:
            s.winner = contend(net, s, action)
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


@routine
def direct_slot(net: NetworkState, s: Any, action: int) -> None:
    """TDMA and direct Aloha: the packet itself is the signal, so a failure wastes a packet's time."""
    s.outcome = NO_SLOT
    if s.slot == 0:
        s.outcome = contend(net, s, action)
        grant(net, s, s.outcome)
        start_next_sender(net, s)
    s.slot = (s.slot + 1) % s.packet_size
    if s.slot == 0 and s.sending > 0:
        deliver(net, s, s.now + 1)
    pass_time(net, s, 1.0)
