"""One step of FD: a frame's reservation slots and its batch, and the observation."""

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.draws import Chance, distribution, flip, pick, uniform
from freshma_env.modeling.features import log_count
from freshma_env.modeling.model import COST
from freshma_env.models.protocols.resolvers import aloha_success

CONTENDING, RESERVED = range(2)
LOST = 1


def _sample_frame(stream: np.ndarray, waiting: int, slots: int, per_slot: np.ndarray, most: int) -> int:
    successes = arrivals = 0
    for _ in range(slots):
        successes += uniform(stream) < aloha_success(waiting + arrivals - successes)
        arrivals = min(arrivals + pick(stream, per_slot), most)
    return successes * (most + 1) + arrivals


def _frame_pmf(out: np.ndarray, waiting: int, slots: int, per_slot: np.ndarray, most: int) -> int:
    width = most + 1
    most_successes = min(slots, waiting + most)
    for outcome in range((most_successes + 1) * width):
        out[outcome] = 0.0
    out[0] = 1.0
    for slot in range(slots):
        # Both counts only grow, so going downwards moves each probability once.
        for successes in range(min(slot, most_successes), -1, -1):
            for arrivals in range(most, -1, -1):
                outcome = successes * width + arrivals
                probability, out[outcome] = out[outcome], 0.0
                if probability > 0.0:
                    success = aloha_success(waiting + arrivals - successes)
                    for joining in range(len(per_slot)):
                        following = outcome + min(joining, most - arrivals)
                        out[following] += probability * (1.0 - success) * per_slot[joining]
                        if success > 0.0:
                            out[following + width] += probability * success * per_slot[joining]
    return (most_successes + 1) * width


# The successes and arrivals of a frame's reservation slots, as one number. It is a single draw because
# the paths through separate draws would grow exponentially with the slots.
_frame_counts = distribution(_sample_frame, _frame_pmf)


@compiled
def run_frame(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
    tally[COST] += p.trigger_threshold * (state[CONTENDING] + state[RESERVED]) + p.frame_cost[action]
    if not flip(chance, p.frame_odds[action]):
        return
    slots = p.whole_slots[action] + flip(chance, p.extra_slot_odds[action])
    most = p.most_arrivals[action]
    counts = _frame_counts(chance, state[CONTENDING], slots, p.arrivals[action], most)
    successes, arrivals = divmod(counts, most + 1)
    contending = state[CONTENDING] + arrivals - successes
    reserved = max(state[RESERVED] - 1, 0) + successes
    state[CONTENDING] = min(contending, p.reservation_limit)
    state[RESERVED] = min(reserved, p.transmission_limit)
    tally[LOST] += contending - state[CONTENDING] + reserved - state[RESERVED]


@compiled
def observe(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    out[0] = log_count(state[CONTENDING]) * p.contending_scale
    out[1] = log_count(state[RESERVED]) * p.reserved_scale
    out[2] = np.float32(min(state[CONTENDING], 1))
    out[3] = np.float32(min(state[RESERVED], 1))
