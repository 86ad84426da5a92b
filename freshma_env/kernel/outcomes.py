"""List every outcome of a stage, by replaying it along each path through its random draws."""

import numpy as np

from freshma_env.compiling.specialising import Constants, allowed, first_stage, later_stages
from freshma_env.modeling.draws import Trace, next_path, path_probability

FIELD_OUT_OF_RANGE, NO_ACTION = -1, -2


def list_paths(
    p: Constants,
    stage: int,
    num_actions: int,
    origins: np.ndarray,
    shifts: np.ndarray,
    trace: Trace,
    state: np.ndarray,
    tally: np.ndarray,
    rows_per_origin: np.ndarray,
    row_action: np.ndarray,
    row_end: np.ndarray,
    row_tallies: np.ndarray,
    path_keys: np.ndarray,
    path_probabilities: np.ndarray,
) -> tuple[int, int]:
    """List every path through one stage from each origin state, until a buffer is full.

    Returns how many origins and rows are done. A row is an origin with an action.
    """
    rows = paths = 0
    for origin in range(len(origins)):
        rows_before = rows
        for action in range(num_actions if stage == 0 else 1):
            if stage == 0 and not allowed(origins[origin], action, p):
                continue
            if rows == len(row_end):
                return origin, rows_before
            for entry in range(len(tally)):
                row_tallies[rows, entry] = 0.0
            more = True
            while more:
                if paths == len(path_keys):
                    trace.depth[0] = trace.depth[1] = 0
                    return origin, rows_before
                for field in range(len(state)):
                    state[field] = origins[origin, field]
                for entry in range(len(tally)):
                    tally[entry] = 0.0
                if stage == 0:
                    first_stage(state, action, p, trace, tally)
                else:
                    later_stages(stage, state, p, trace, tally)
                probability = path_probability(trace)
                key = overflow = 0
                for field in range(len(state)):
                    key |= state[field] << shifts[field]
                    overflow |= state[field] >> shifts[field + 1] - shifts[field]
                if overflow:
                    return FIELD_OUT_OF_RANGE, 0
                for entry in range(len(tally)):
                    row_tallies[rows, entry] += probability * tally[entry]
                path_keys[paths], path_probabilities[paths] = key, probability
                paths += probability > 0.0
                more = next_path(trace)
            row_action[rows], row_end[rows] = action, paths
            rows += 1
        if rows == rows_before:
            return NO_ACTION, 0
        rows_per_origin[origin] = rows - rows_before
    return len(origins), rows
