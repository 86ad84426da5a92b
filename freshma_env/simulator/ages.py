"""Ages, from the time at which each node became stale. It stays stale until its update is delivered."""

from typing import Any

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.simulator.reference import by_reference, routine
from freshma_env.simulator.state import FD, NetworkState

_SUMMED_TERMS = 64


@routine
def age_of(net: NetworkState, s: Any, node: int) -> int:
    return 0 if net.stale_since[node] < 0 else min(int(s.now - net.stale_since[node]) + 1, s.max_age)


@routine
def age_sums(net: NetworkState, s: Any, node: int, until: float) -> tuple[float, float, float]:
    """The node's age, its cost and its time at the cap, each summed since it became stale."""
    length, slotted, k = until - net.stale_since[node], s.multiplexing != FD, net.age_exponents[node]
    cap = float(s.max_age)
    rising = min(length, cap)
    cost = age = rising * (rising + slotted) / 2 + (length - rising) * cap
    if k != 1:
        # Term by term at first, and then by the Euler-Maclaurin midpoint formula, which is good to six digits.
        summed = min(int(rising), _SUMMED_TERMS)
        cost = (length - rising) * cap**k
        for slot in range(summed):
            cost += (slot + 1.0) ** k
        low, high = summed + 0.5, rising + 0.5
        cost += (high ** (k + 1) - low ** (k + 1)) / (k + 1) - k / 24 * (high ** (k - 1) - low ** (k - 1))
    return age, net.cost_weights[node] * cost, max(length - cap + slotted, 0.0)


@jit(**OPTIONS)
def open_age_sums(state: NetworkState) -> tuple[float, float, float]:
    """`age_sums` over all the nodes that are stale now."""
    net = by_reference(state)
    s = net.scalars[0]
    ages = costs = capped = 0.0
    for node in range(s.nodes):
        if net.stale_since[node] >= 0:
            sums = age_sums(net, s, node, s.now)
            ages, costs, capped = ages + sums[0], costs + sums[1], capped + sums[2]
    return ages, costs, capped
