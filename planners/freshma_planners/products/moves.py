"""The outcomes of a slot on sorted tuples, in stages that each move a few nodes.

With every node moved at once, a row would have an outcome for each combination of theirs. Between the stages, a node's
entry also tells what it has still to do: its state, plus its number of states times MOVED, TO_WAIT or TO_SERVE.
"""

import math

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS, compiled
from freshma_env.kernel.arms import SERVE, WAIT
from freshma_planners.products.network import Network

MOVED, TO_WAIT, TO_SERVE = range(3)
# Fewer outcomes in a stage make more intermediate states, and more outcomes make more transitions.
_OUTCOMES_IN_STAGE = 4


class Moves:
    """A node that waits without chance moves in the first stage. Each stage moves `quota` others, the served first."""

    def __init__(self, network: Network) -> None:
        arms = dict.fromkeys(network.arms)
        by_action = {arm: [arm.transitions()[action::2] for action in (WAIT, SERVE)] for arm in arms}
        widest = np.array([[np.diff(each.indptr).max() for each in by_action[arm]] for arm in network.arms])
        self.is_steady = widest[:, WAIT] == 1
        movers = int((~self.is_steady).sum() + min(network.channels, self.is_steady.sum()))
        usual = int(widest[:, SERVE if self.is_steady.all() else WAIT].max())
        self.quota = (
            movers if usual == 1 else min(max(int(math.log2(_OUTCOMES_IN_STAGE) / math.log2(usual)), 1), movers)
        )
        self.num_stages = math.ceil(movers / self.quota)
        self.most_outcomes = int(widest.max()) ** self.quota
        self.sizes = np.array(network.sizes)
        last_kind = MOVED if self.num_stages == 1 else TO_WAIT if network.channels <= self.quota else TO_SERVE
        self.stored_sizes: list[int] = ((last_kind + 1) * self.sizes).tolist()
        """The range of each node's entry between the stages."""

        first_rows = dict(zip(arms, np.cumsum([0, *(2 * arm.num_states for arm in arms)]), strict=False))
        matrices = [matrix for pair in by_action.values() for matrix in pair]
        self.tables = (
            np.array([first_rows[arm] - arm.num_states for arm in network.arms]),
            np.cumsum(np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)])),
            np.concatenate([matrix.indices for matrix in matrices], dtype=np.int32),
            np.concatenate([matrix.data for matrix in matrices]),
        )

    def marked(self, nodes: np.ndarray, served: np.ndarray) -> np.ndarray:
        """The entries before the first stage."""
        return (nodes + np.where(served, TO_SERVE, TO_WAIT) * self.sizes).astype(np.int32)


@compiled
def _choose_movers(
    entries: np.ndarray, sizes: np.ndarray, is_steady: np.ndarray, quota: int, moves: np.ndarray
) -> None:
    for node in range(len(entries)):
        moves[node] = is_steady[node] and entries[node] // sizes[node] == TO_WAIT
    for kind in (TO_SERVE, TO_WAIT):
        for node in range(len(entries) - 1, -1, -1):
            if quota > 0 and not moves[node] and entries[node] >= kind * sizes[node]:
                moves[node], quota = 1, quota - 1


@compiled
def _sorted_key(entries: np.ndarray, earlier: np.ndarray, terms: np.ndarray) -> int:
    """It sorts `entries` within their groups, by insertion."""
    for node in range(len(entries)):
        entry, place = entries[node], node
        while earlier[place] >= 0 and entries[earlier[place]] > entry:
            entries[place], place = entries[earlier[place]], earlier[place]
        entries[place] = entry
    key = 0
    for node in range(len(entries)):
        key += terms[node, entries[node]]
    return key


@jit(**OPTIONS)
def list_outcomes(
    origins: np.ndarray,
    offsets: np.ndarray,
    sizes: np.ndarray,
    is_steady: np.ndarray,
    quota: int,
    tables: tuple[np.ndarray, ...],
    earlier: np.ndarray,
    terms: np.ndarray,
    scratch: np.ndarray,
    row_end: np.ndarray,
    keys: np.ndarray,
    probabilities: np.ndarray,
) -> None:
    """Write each outcome of one stage: its key, plus its origin's offset, and its probability."""
    first_rows, row_starts, targets, shares = tables
    moves, taken, entries = scratch[0], scratch[1], scratch[2]
    paths = 0
    for row in range(len(origins)):
        origin = origins[row]
        _choose_movers(origin, sizes, is_steady, quota, moves)
        for node in range(len(origin)):
            taken[node] = 0
        # The outcomes are counted like an odometer, which is back at 0 after the last.
        carries = False
        while not carries:
            probability, carries = 1.0, True
            for node in range(len(origin)):
                entries[node] = origin[node]
                if moves[node]:
                    own_row = first_rows[node] + origin[node]
                    entry = row_starts[own_row] + taken[node]
                    entries[node], probability = targets[entry], probability * shares[entry]
                    if carries:
                        carries = entry + 1 == row_starts[own_row + 1]
                        taken[node] = 0 if carries else taken[node] + 1
            keys[paths], probabilities[paths] = offsets[row] + _sorted_key(entries, earlier, terms), probability
            paths += probability > 0.0
        row_end[row] = paths
