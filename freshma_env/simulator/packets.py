"""A packet's life: arrival, the request that it triggers, and delivery."""

import math
from typing import Any

from freshma_env.modeling.draws import uniform
from freshma_env.simulator.ages import age_sums
from freshma_env.simulator.reference import routine
from freshma_env.simulator.state import BINS_PER_SLOT, DELAY_BINS, DELAY_RATIO, FD, LINEAR_DELAY, NetworkState


@routine
def first_above(limits: Any, number: float) -> int:
    low, high = 0, len(limits) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if limits[middle] > number else (middle + 1, high)
    return low


@routine
def _trigger(net: NetworkState, s: Any, node: int) -> None:
    """Open a request if the node has enough packets that its open requests do not cover."""
    uncovered = net.buffered[node] - net.requests[node] * s.max_batch
    if uncovered < s.threshold or (s.one_request and net.requests[node] > 0):
        return
    net.reservation_queue[s.contending] = node
    s.contending += 1
    net.requests[node] += 1
    net.contending_requests[node] += 1
    # FD cuts its queues when a frame ends.
    if s.contending > s.reservation_limit and s.multiplexing != FD:
        refuse_last_request(net, s)


@routine
def _release(net: NetworkState, s: Any, packet: int) -> int:
    """Return a packet to the pool, and give the one behind it."""
    behind = net.next_packet[packet]
    net.next_packet[packet], s.free_packet = s.free_packet, packet
    s.packets -= 1
    return behind


@routine
def lose_request(net: NetworkState, s: Any, node: int) -> None:
    """A request that finds no room takes the node's latest packets with it."""
    net.requests[node] -= 1
    net.buffered[node] -= s.threshold
    s.lost += s.threshold
    packet = net.oldest[node]
    for _ in range(net.buffered[node]):
        net.newest[node], packet = packet, net.next_packet[packet]
    for _ in range(s.threshold):
        packet = _release(net, s, packet)


@routine
def refuse_last_request(net: NetworkState, s: Any) -> None:
    s.contending -= 1
    node = net.reservation_queue[s.contending]
    net.contending_requests[node] -= 1
    if s.winner == s.contending:
        s.winner = -1
    for layer in range(s.open_layers + 1):
        net.layer_start[layer] = min(net.layer_start[layer], s.contending)
    lose_request(net, s, node)


@routine
def _arrive(net: NetworkState, s: Any, node: int, time: float) -> None:
    s.offered += 1
    if s.newest:
        if net.stale_since[node] < 0:
            net.stale_since[node] = time
        # The update replaces the one that waits or is being sent.
        if net.buffered[node] > 0 or (s.sending > 0 and s.sender == node):
            return
    if s.packets == s.max_packets:
        s.lost += 1
        return
    packet = s.free_packet
    if packet >= 0:
        s.free_packet = net.next_packet[packet]
    else:
        packet = s.unused_packet
        s.unused_packet += 1
    net.arrival_time[packet] = time
    if net.buffered[node] == 0:
        net.oldest[node] = packet
    else:
        net.next_packet[net.newest[node]] = packet
    net.newest[node] = packet
    net.buffered[node] += 1
    s.packets += 1
    _trigger(net, s, node)


@routine
def pass_time(net: NetworkState, s: Any, duration: float) -> None:
    """Let packets arrive. In a slotted scheme they count as arriving at the slot's end."""
    rate = net.rates[s.burst]
    s.now += duration
    s.backlog_sum += s.packets * duration
    # Sources that always have something new: all of them at the start, and then the one just served.
    for node in range(s.first_fresh, s.after_fresh):
        _arrive(net, s, node, s.now)
    s.after_fresh = 0
    s.arrival_clock -= rate * duration
    while s.arrival_clock < 0:
        node = first_above(net.node_limits, uniform(net.stream))
        _arrive(net, s, node, s.now + s.arrival_clock / rate * (s.multiplexing == FD))
        s.arrival_clock -= math.log(1 - uniform(net.stream))
    if net.phase_change[s.burst] > 0 and uniform(net.stream) < net.phase_change[s.burst]:
        s.burst = 1 - s.burst


@routine
def start_next_sender(net: NetworkState, s: Any) -> None:
    """If nobody sends, the head of the transmission queue closes its batch."""
    if s.sending > 0 or s.reserved == 0:
        return
    node = s.sender = net.transmission_queue[s.first_reserved]
    s.reserved -= 1
    s.first_reserved = (s.first_reserved + 1) % len(net.transmission_queue) if s.reserved else 0
    s.sending, s.batch = min(net.buffered[node], s.max_batch), net.oldest[node]
    for _ in range(s.sending):
        net.oldest[node] = net.next_packet[net.oldest[node]]
    net.buffered[node] -= s.sending
    net.requests[node] -= 1
    _trigger(net, s, node)


@routine
def deliver(net: NetworkState, s: Any, time: float) -> None:
    """End a packet's transmission."""
    s.erased = s.lossy and uniform(net.stream) >= net.delivery_probabilities[s.sender]
    if s.erased:
        # The node holds no other packet, so this one is its whole buffer again.
        net.oldest[s.sender] = net.newest[s.sender] = s.batch
        net.buffered[s.sender], s.sending = 1, 0
        s.erasures += 1
        _trigger(net, s, s.sender)
        return
    delay = time - net.arrival_time[s.batch]
    s.batch = _release(net, s, s.batch)
    s.sending -= 1
    s.delivered += 1
    s.delay_sum += delay
    if delay < LINEAR_DELAY:
        net.delays[int(delay * BINS_PER_SLOT)] += 1
    else:
        beyond = int(math.log(delay / LINEAR_DELAY) / math.log(DELAY_RATIO))
        net.delays[min(LINEAR_DELAY * BINS_PER_SLOT + beyond, DELAY_BINS - 1)] += 1
    if s.newest:
        age, cost, capped = age_sums(net, s, s.sender, time)
        s.age_sum += age
        s.cost_sum += cost
        s.capped_sum += capped
        net.stale_since[s.sender] = -1.0
        s.first_fresh, s.after_fresh = s.sender, (s.sender + 1) * s.always
