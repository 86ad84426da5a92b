"""The compiled slot of `RandomAccess`. It draws from the nodes' tables, so it is the same for nodes of any class.

Each node has its own three random numbers in each slot, whether it uses them or not. So runs of different policies
meet the same arrivals and erasures, and their difference is sharper than either.
"""

from typing import NamedTuple

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS, compiled
from freshma_env.modeling.draws import next_uniform

IDLE, SUCCESS, COLLISION = range(3)
"""What a slot was: no node sent, some packet was decoded, or packets were sent and none was decoded."""
_CHOICE, _RECEPTION, _MOVE, _DRAWS = range(4)
_STREAM_STEP = np.uint64(0x9E3779B97F4A7C15)


class Tables(NamedTuple):
    """The distinct nodes' states, one after the other. Row 3·s + o is the state s with the outcome o."""

    first_state: np.ndarray
    """For each node."""
    can_send: np.ndarray
    row_starts: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray
    tallies: np.ndarray
    reception: np.ndarray
    """For each number of senders from 0, the probability that a packet is decoded."""
    feedbacks: int
    """3 if the nodes hear what the last slot was, and else 1."""


class Copies(NamedTuple):
    """Each array has a row for each copy of the network."""

    places: np.ndarray
    """Each node's state, as its place in the tables."""
    heard: np.ndarray
    streams: np.ndarray
    sent: np.ndarray
    decoded: np.ndarray
    node_totals: np.ndarray
    """Shape (copies, nodes, tallies)."""
    channel_totals: np.ndarray
    """The packets that were decoded, and the slots that were collisions."""


@compiled
def _draw(stream: np.uint64, node: int, purpose: int) -> float:
    return next_uniform(stream + np.uint64(_DRAWS * node + purpose) * _STREAM_STEP)[1]


@compiled
def _move(tables: Tables, row: np.uint32, stream: np.uint64, node: int) -> np.uint32:
    entry, last = tables.row_starts[row], np.uint32(tables.row_starts[row + np.uint32(1)] - np.uint32(1))
    if entry < last:
        left = _draw(stream, node, _MOVE) - tables.probabilities[entry]
        while left >= 0.0 and entry < last:
            entry = np.uint32(entry + np.uint32(1))
            left -= tables.probabilities[entry]
    return tables.targets[entry]


@compiled
def _finish_slot(tables: Tables, copies: Copies, copy: int, senders: int, costs: np.ndarray) -> None:
    places, sent, totals = copies.places[copy], copies.sent[copy], copies.node_totals[copy]
    stream = copies.streams[copy, 0]
    reception, packets = tables.reception[min(senders, len(tables.reception) - 1)], 0
    for node in range(len(places)):
        is_decoded = sent[node] and _draw(stream, node, _RECEPTION) < reception
        copies.decoded[copy, node] = is_decoded
        packets += is_decoded
        row = np.uint32(3 * places[node] + 2 * sent[node] - is_decoded)
        costs[node] = tables.tallies[row, 0]
        for tally in range(totals.shape[1]):
            totals[node, tally] += tables.tallies[row, tally]
        places[node] = _move(tables, row, stream, node)
    outcome = IDLE if senders == 0 else SUCCESS if packets else COLLISION
    copies.heard[copy] = outcome if tables.feedbacks > 1 else 0
    copies.channel_totals[copy, 0] += packets
    copies.channel_totals[copy, 1] += outcome == COLLISION
    copies.streams[copy, 0] = stream + np.uint64(_DRAWS * len(places)) * _STREAM_STEP


@jit(**OPTIONS)
def step(tables: Tables, copies: Copies, sends: np.ndarray, costs: np.ndarray) -> None:
    for copy in range(len(sends)):
        senders = 0
        for node in range(sends.shape[1]):
            copies.sent[copy, node] = sends[copy, node] and tables.can_send[copies.places[copy, node]]
            senders += copies.sent[copy, node]
        _finish_slot(tables, copies, copy, senders, costs[copy])


@jit(**OPTIONS)
def run(
    tables: Tables, copies: Copies, sending: np.ndarray, offsets: np.ndarray, slots: int, costs: np.ndarray
) -> None:
    """A node at the place s that has heard h sends with the probability `sending[offset + feedbacks · s + h]`."""
    for copy in range(len(copies.places)):
        places, sent = copies.places[copy], copies.sent[copy]
        for _ in range(slots):
            stream, heard, senders = copies.streams[copy, 0], copies.heard[copy], 0
            for node in range(len(places)):
                probability = sending[np.uint64(offsets[node] + tables.feedbacks * places[node] + heard)]
                sent[node] = _draw(stream, node, _CHOICE) < probability
                senders += sent[node]
            _finish_slot(tables, copies, copy, senders, costs)
