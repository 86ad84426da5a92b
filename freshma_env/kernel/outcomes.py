"""List every outcome of the stages, by replaying each along every path through its random draws."""

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS, Constants, allowed, first_stage, later_stages
from freshma_env.kernel.numbering import EXPANDED, FOUND, PATHS, ROWS, number_new_paths
from freshma_env.modeling.draws import Trace, next_path, path_probability

FIELD_OUT_OF_RANGE, NO_ACTION = -1, -2


# These parts are the same for every model. Apart from `list_paths`, they are compiled once and kept on disk.
@jit(**OPTIONS)
def _unpack(key: int, shifts: np.ndarray, state: np.ndarray) -> None:
    for field in range(len(state)):
        state[field] = (key >> shifts[field]) & ((1 << shifts[field + 1] - shifts[field]) - 1)


@jit(**OPTIONS)
def _pack(state: np.ndarray, shifts: np.ndarray) -> int:
    """The state's key, or −1 if a field does not fit into its bits."""
    key = overflow = 0
    for field in range(len(state)):
        key |= state[field] << shifts[field]
        overflow |= state[field] >> shifts[field + 1] - shifts[field]
    return -1 if overflow else key


@jit(**OPTIONS)
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for place in range(len(source)):
        target[place] = source[place]


@jit(**OPTIONS)
def _clear(array: np.ndarray) -> None:
    for place in range(len(array)):
        array[place] = 0.0


@jit(**OPTIONS)
def _move_tally(tally: np.ndarray, probability: float, expected: np.ndarray) -> None:
    for entry in range(len(tally)):
        expected[entry] += probability * tally[entry]
        tally[entry] = 0.0


def list_paths(
    p: Constants,
    stage: int,
    num_actions: int,
    shifts: np.ndarray,
    trace: Trace,
    origin: np.ndarray,
    shown_origin: np.ndarray,
    state: np.ndarray,
    tally: np.ndarray,
    keys: tuple[np.ndarray, ...],
    tables: tuple[np.ndarray, ...],
    counts: np.ndarray,
    row_origin: np.ndarray,
    row_action: np.ndarray,
    row_end: np.ndarray,
    row_tallies: np.ndarray,
    path_keys: np.ndarray,
    path_probabilities: np.ndarray,
    path_targets: np.ndarray,
) -> int:
    """Expand the layers in turn, from that of `stage`, until no state is left or an array is full.

    Returns the stage at which it stopped, or a fault. A row is an origin with an action. The arrays from `keys` on
    have an entry for each stage. `shown_origin` is the view of `origin` that the model's `allowed` gets.
    `tally` must start as zeros.
    """
    idle_stages = 0
    while idle_stages < len(keys):
        idle_stages += 1
        origin_keys, rows, paths = keys[stage], counts[stage, ROWS], counts[stage, PATHS]
        for number in range(counts[stage, EXPANDED], counts[stage, FOUND]):
            _unpack(origin_keys[number], shifts, origin)
            for action in range(num_actions if stage == 0 else 1):
                if stage == 0 and not allowed(shown_origin, action, p):
                    continue
                if rows == row_end.shape[1]:
                    return stage
                expected_tally = row_tallies[stage, rows]
                _clear(expected_tally)
                more = True
                while more:
                    if paths == path_keys.shape[1]:
                        trace.depth[0] = trace.depth[1] = 0
                        return stage
                    _copy(origin, state)
                    if stage == 0:
                        first_stage(state, action, p, trace, tally)
                    else:
                        later_stages(stage, state, p, trace, tally)
                    probability, key = path_probability(trace), _pack(state, shifts)
                    if key < 0:
                        return FIELD_OUT_OF_RANGE
                    _move_tally(tally, probability, expected_tally)
                    path_keys[stage, paths], path_probabilities[stage, paths] = key, probability
                    paths += probability > 0.0
                    more = next_path(trace)
                row_origin[stage, rows], row_action[stage, rows], row_end[stage, rows] = number, action, paths
                rows += 1
            if rows == counts[stage, ROWS]:
                return NO_ACTION
            counts[stage, EXPANDED], counts[stage, ROWS], counts[stage, PATHS] = number + 1, rows, paths
            idle_stages = 0
        following = stage + 1 if stage + 1 < len(keys) else 0
        if not number_new_paths(stage, counts, path_keys, path_targets, tables[following], keys[following]):
            return stage
        stage = following
    return stage
