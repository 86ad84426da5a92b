"""The compiled functions that Python calls.

Of `xd`, `td`, `fd` and `direct`, all but the network's own are None. Numba drops a branch on an argument that
is None, so only the scheme in use is compiled.
"""

from typing import Any

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.modeling.draws import uniform
from freshma_env.simulator.ages import age_of
from freshma_env.simulator.memory import Memory
from freshma_env.simulator.policy_answers import UNANSWERED, ask
from freshma_env.simulator.reference import by_reference, routine
from freshma_env.simulator.showing import listen, show
from freshma_env.simulator.slots import direct_slot, fd_frame, has_choice, td_slot, xd_slot


@jit(**OPTIONS)
def run_own_rule(memory: Memory, until: float, xd: Any, td: Any, fd: Any, direct: Any) -> bool:
    net = by_reference(memory)
    s = net.scalars[0]
    while s.now < until:
        # An unused action that is no constant, for which numba would compile everything again.
        if xd is not None:
            xd_slot(net, s, s.asked)
        if td is not None:
            td_slot(net, s, s.asked)
        if fd is not None:
            fd_frame(net, s, s.asked)
        if direct is not None:
            direct_slot(net, s, s.asked)
    return True


@routine
def _obey(net: Memory, s: Any, action: int, xd: Any, td: Any, fd: Any, direct: Any) -> None:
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
        listen(net, s, s.delivered > delivered, s.erasures > erasures)


@jit(**OPTIONS)
def run_policy(memory: Memory, until: float, xd: Any, td: Any, fd: Any, direct: Any) -> bool:
    """True on reaching `until`; False if the policy must first answer `memory.shown`."""
    net = by_reference(memory)
    s = net.scalars[0]
    while s.now < until:
        action = 0
        if has_choice(s):
            show(net, s, not s.as_receiver)
            action = ask(net, s)
            if action == UNANSWERED:
                return False
        _obey(net, s, action, xd, td, fd, direct)
    return True


@jit(**OPTIONS)
def step_once(memory: Memory, action: int, xd: Any, td: Any, fd: Any, direct: Any) -> float:
    """One step of the environment. Returns its cost, and leaves the next state in `memory.shown`."""
    net = by_reference(memory)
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
    _obey(net, s, action, xd, td, fd, direct)
    show(net, s, True)
    return (s.work - work if s.counts_work else cost) + s.price * (s.price_slots - price_slots)
