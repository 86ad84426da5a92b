"""Remember a policy's answers, so that it is asked only once about a state."""

from typing import Any

import numpy as np

from freshma_env.modeling.draws import uniform
from freshma_env.simulator.memory import Memory
from freshma_env.simulator.packets import first_above
from freshma_env.simulator.reference import routine

UNANSWERED = -1


@routine
def ask(net: Memory, s: Any) -> int:
    """The policy's action in `net.shown`, or UNANSWERED with its place in the answers left in `s.asked`."""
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
