"""One reservation slot. Each function returns the winner's index in the reservation queue, or a failure."""

import math
from typing import Any

from freshma_env.modeling.draws import uniform
from freshma_env.simulator.ages import age_of
from freshma_env.simulator.packets import first_above
from freshma_env.simulator.reference import routine
from freshma_env.simulator.state import (
    ALOHA,
    NO_SENDER,
    OLDEST_FIRST,
    POLICY_ON_AGES,
    POLLING,
    SEVERAL_SENDERS,
    TREE,
    NetworkState,
)


@routine
def _poll(net: NetworkState, s: Any, node: int) -> int:
    s.polled = node
    if net.contending_requests[node] > 0:
        for index in range(s.contending):
            if net.reservation_queue[index] == node:
                return index
    return NO_SENDER


@routine
def _aloha(net: NetworkState, s: Any, least_age: int, inverse_probability: float) -> int:
    """Each request sends with probability 1/`inverse_probability`, where 0 stands for the number that may send."""
    if inverse_probability == 0:
        inverse_probability = float(s.contending)
        for request in range(s.contending * (least_age > 1)):
            inverse_probability -= age_of(net, s, net.reservation_queue[request]) < least_age
    # Geometric jumps pass over those that keep silent.
    outcome, index = NO_SENDER, -1
    while outcome != SEVERAL_SENDERS:
        index += (
            1
            if inverse_probability <= 1
            else 1 + int(math.log(1 - uniform(net.stream)) / math.log1p(-1 / inverse_probability))
        )
        if index >= s.contending:
            break
        if least_age <= 1 or age_of(net, s, net.reservation_queue[index]) >= least_age:
            outcome = index if outcome == NO_SENDER else SEVERAL_SENDERS
            s.senders += 1
    left = s.contending - index - 1
    if s.newest and outcome == SEVERAL_SENDERS and left > 0:
        # The search ends at the second sender. One request, picked at random, stands for all after it.
        picked = net.reservation_queue[index + 1 + int(uniform(net.counting_stream) * left)]
        s.senders += left / max(inverse_probability, 1.0) * (least_age <= 1 or age_of(net, s, picked) >= least_age)
    s.winners += outcome >= 0
    return outcome


@routine
def _tree(net: NetworkState, s: Any, up: float) -> int:
    if s.open_layers == 0:
        s.open_layers, net.layer_start[1] = 1, s.contending
    first, end = net.layer_start[s.open_layers - 1], net.layer_start[s.open_layers]
    s.senders += end - first
    s.winners += end - first == 1
    if end - first < 2 or s.open_layers > s.max_depth:
        s.open_layers -= 1
        return NO_SENDER if end == first else first if end - first == 1 else SEVERAL_SENDERS
    queue, staying = net.reservation_queue, first
    for index in range(first, end):
        if uniform(net.stream) >= up:
            queue[staying], queue[index] = queue[index], queue[staying]
            staying += 1
    net.layer_start[s.open_layers], net.layer_start[s.open_layers + 1] = staying, end
    s.open_layers += 1
    return SEVERAL_SENDERS


@routine
def _matrices(net: NetworkState, s: Any) -> int:
    started = first_above(net.round_starts[s.contending, s.resolver_state], uniform(net.stream))
    outcome = first_above(net.slot_outcomes[started], uniform(net.stream))
    s.resolver_state = outcome % len(net.slot_outcomes)
    if outcome < len(net.slot_outcomes) or s.contending == 0:
        return NO_SENDER
    return int(uniform(net.stream) * s.contending)


@routine
def _oldest(net: NetworkState, s: Any) -> tuple[int, int, int]:
    """The greatest age, the lowest node that has it, and how many do."""
    greatest = lowest = count = 0
    for index in range(s.contending):
        node = net.reservation_queue[index]
        age = age_of(net, s, node)
        if age > greatest:
            greatest, lowest, count = age, node, 1
        elif age == greatest:
            lowest, count = min(lowest, node), count + 1
    return greatest, lowest, count


@routine
def contend(net: NetworkState, s: Any, action: int) -> int:
    """`action` counts only if a policy that sees the ages has chosen it."""
    chosen = s.control == POLICY_ON_AGES
    if s.control == OLDEST_FIRST:
        age, node, count = _oldest(net, s)
        return _poll(net, s, node) if s.access == POLLING else _aloha(net, s, age, float(count))
    if s.access == POLLING:
        return _poll(net, s, action if chosen else (s.polled + 1) % s.nodes)
    if s.access == ALOHA:
        least_age, inverse_probability = (
            (action // s.nodes + 1, action % s.nodes + 1.0) if chosen else (s.least_age, s.inverse_probability)
        )
        return _aloha(net, s, least_age, inverse_probability)
    if s.access == TREE:
        return _tree(net, s, net.choices[action] if chosen else 0.5)
    return _matrices(net, s)


@routine
def grant(net: NetworkState, s: Any, index: int) -> None:
    """Move a winning request to the transmission queue."""
    if index < 0:
        return
    node = net.reservation_queue[index]
    s.contending -= 1
    net.reservation_queue[index] = net.reservation_queue[s.contending]
    net.contending_requests[node] -= 1
    net.transmission_queue[(s.first_reserved + s.reserved) % len(net.transmission_queue)] = node
    s.reserved += 1
