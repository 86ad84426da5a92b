"""List every outcome of a stage, by replaying it along each path through its random draws."""

from typing import Any

import numpy as np

from freshma_env.compiling.specialising import allowed, first_stage, later_stages
from freshma_env.modeling.draws import Trace, next_path, path_probability

NODE_OUT_OF_RANGE, NO_ACTION = -1, -2


def list_paths(
    p: Any,
    stage: int,
    num_actions: int,
    nodes: np.ndarray,
    shifts: np.ndarray,
    trace: Trace,
    state: np.ndarray,
    tally: np.ndarray,
    node_rows: np.ndarray,
    row_action: np.ndarray,
    row_end: np.ndarray,
    row_tallies: np.ndarray,
    path_keys: np.ndarray,
    path_odds: np.ndarray,
) -> tuple[int, int]:
    """List every path through one stage from each node, until a buffer is full. Returns nodes and rows done."""
    rows = paths = 0
    for node in range(len(nodes)):
        rows_before = rows
        for action in range(num_actions if stage == 0 else 1):
            if stage == 0 and not allowed(nodes[node], action, p):
                continue
            if rows == len(row_end):
                return node, rows_before
            for place in range(len(tally)):
                row_tallies[rows, place] = 0.0
            more = True
            while more:
                if paths == len(path_keys):
                    trace.depth[0] = trace.depth[1] = 0
                    return node, rows_before
                for field in range(len(state)):
                    state[field] = nodes[node, field]
                for place in range(len(tally)):
                    tally[place] = 0.0
                if stage == 0:
                    first_stage(state, action, p, trace, tally)
                else:
                    later_stages(stage, state, p, trace, tally)
                odds = path_probability(trace)
                key = spilled = 0
                for field in range(len(state)):
                    key |= state[field] << shifts[field]
                    spilled |= state[field] >> shifts[field + 1] - shifts[field]
                if spilled:
                    return NODE_OUT_OF_RANGE, 0
                for place in range(len(tally)):
                    row_tallies[rows, place] += odds * tally[place]
                path_keys[paths], path_odds[paths] = key, odds
                paths += odds > 0.0
                more = next_path(trace)
            row_action[rows], row_end[rows] = action, paths
            rows += 1
        if rows == rows_before:
            return NO_ACTION, 0
        node_rows[node] = rows - rows_before
    return len(nodes), rows
