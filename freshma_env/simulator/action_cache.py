"""A hash table of a policy's actions, with linear probing, so that the policy is called only once for each state."""

from typing import Any

import numpy as np

from freshma_env.modeling.draws import uniform
from freshma_env.simulator.packets import first_above
from freshma_env.simulator.reference import routine
from freshma_env.simulator.state import NetworkState

CACHE_MISS = -1


@routine
def cached_action(net: NetworkState, s: Any) -> int:
    """The policy's action in `net.chain_state`, or CACHE_MISS with the entry to fill left in `s.missed_entry`."""
    key = np.uint64(1)
    for value in net.chain_state:
        key = (key + np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    key |= np.uint64(1)
    entry = np.int64(key >> np.uint64(8)) % len(net.cached_actions)
    while net.cache_keys[entry] != 0 and net.cache_keys[entry] != key:
        entry = (entry + 1) % len(net.cached_actions)
    if net.cache_keys[entry] == 0:
        net.cache_keys[entry], s.missed_entry = key, entry
        return CACHE_MISS
    action = net.cached_actions[entry]
    # A negative entry is the complement of a row's number in `cached_distributions`.
    return action if action >= 0 else first_above(net.cached_distributions[~action], uniform(net.stream))
