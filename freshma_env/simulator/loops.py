"""The compiled functions that Python calls.

Of `xd`, `td`, `fd` and `direct`, all but the network's own are None. Numba drops a branch on an argument that
is None, so only the scheme in use is compiled.
"""

from typing import Any

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.modeling.draws import uniform
from freshma_env.simulator.action_cache import CACHE_MISS, cached_action
from freshma_env.simulator.ages import age_of
from freshma_env.simulator.observing import observe, record_feedback
from freshma_env.simulator.reference import by_reference, routine
from freshma_env.simulator.slots import direct_slot, fd_frame, has_choice, td_slot, xd_slot
from freshma_env.simulator.state import NetworkState

InUse = bool | None


@jit(**OPTIONS)
def run_own_rule(state: NetworkState, until: float, xd: InUse, td: InUse, fd: InUse, direct: InUse) -> bool:
    net = by_reference(state)
    s = net.scalars[0]
    while s.now < until:
        # The action is ignored here. A variable stands in for it, since numba would compile a constant's case anew.
        if xd is not None:
            xd_slot(net, s, s.missed_entry)
        if td is not None:
            td_slot(net, s, s.missed_entry)
        if fd is not None:
            fd_frame(net, s, s.missed_entry)
        if direct is not None:
            direct_slot(net, s, s.missed_entry)
    return True


@routine
def _apply_action(net: NetworkState, s: Any, action: int, xd: InUse, td: InUse, fd: InUse, direct: InUse) -> None:
    delivered, erasures = s.delivered, s.erasures
    if xd is not None:
        xd_slot(net, s, action)
    if td is not None:
        td_slot(net, s, action)
    if fd is not None:
        fd_frame(net, s, action)
    if direct is not None:
        direct_slot(net, s, action)
    if s.as_receiver:
        record_feedback(net, s, s.delivered > delivered, s.erasures > erasures)


@jit(**OPTIONS)
def run_policy(state: NetworkState, until: float, xd: InUse, td: InUse, fd: InUse, direct: InUse) -> bool:
    """True on reaching `until`; False if the policy must first give its action in `state.chain_state`."""
    net = by_reference(state)
    s = net.scalars[0]
    while s.now < until:
        action = 0
        if has_choice(s):
            observe(net, s, not s.as_receiver)
            action = cached_action(net, s)
            if action == CACHE_MISS:
                return False
        _apply_action(net, s, action, xd, td, fd, direct)
    return True


@jit(**OPTIONS)
def step_once(state: NetworkState, action: int, xd: InUse, td: InUse, fd: InUse, direct: InUse) -> float:
    """One step of the environment. Returns its cost, and leaves the next state in `state.chain_state`."""
    net = by_reference(state)
    s = net.scalars[0]
    cost, work, price_slots = float(s.packets), s.work, s.price_slots
    if s.newest:
        cost = 0.0
        for node in range(s.nodes):
            age, exponent = float(age_of(net, s, node)), net.age_exponents[node]
            cost += net.cost_weights[node] * (age if exponent == 1 else age**exponent)
        cost /= s.nodes
    if fd is not None:
        frame = s.threshold * s.packet_size / (1 - net.choices[action])
        cost = s.threshold * (s.contending + s.reserved) + s.arrival_rate * frame / 2
        if uniform(net.stream) * frame >= s.step_length:
            return cost
    _apply_action(net, s, action, xd, td, fd, direct)
    observe(net, s, True)
    return (s.work - work if s.counts_work else cost) + s.price * (s.price_slots - price_slots)
