"""Whether the average cost is only that of the state in which a run has ended."""

import numpy as np

from freshma_env.kernel.mdp import MDP
from freshma_planners.chains.classes import reached_states
from freshma_planners.solver.end_components import state_graph
from freshma_planners.solver.policy_iteration import MOST_TRANSITIONS


def _terminal_states(mdp: MDP) -> np.ndarray:
    """Those that no action leaves."""
    only_successor = np.arange(mdp.num_states, dtype=np.int32)
    for stage in reversed(mdp.stages):
        is_certain = np.diff(stage.indptr) == 1
        if not is_certain.any():
            return np.zeros(0, np.int64)
        only_successor = np.where(is_certain, only_successor[stage.indices[stage.indptr[:-1]]], -1)
    return np.flatnonzero(np.logical_and.reduceat(only_successor == mdp.row_states, mdp.first_row[:-1]))


def says_nothing_of_episodes(mdp: MDP, start: int, lower: float, upper: float) -> bool:
    """Whether runs can end, and the optimum between these bounds is just the cost of each ending within reach."""
    least_costs = np.minimum.reduceat(mdp.costs, mdp.first_row[:-1])
    is_optimum = (lower <= least_costs) & (least_costs <= upper)
    if not is_optimum.any() or np.ptp(mdp.costs) == 0:
        return False
    terminal = _terminal_states(mdp)
    if not is_optimum[terminal].any() or start in terminal or mdp.transition_entries() > MOST_TRANSITIONS:
        return False
    reached = reached_states(state_graph(mdp, mdp.transitions()), start)
    endings = np.intersect1d(terminal, reached)
    return bool(len(endings) and is_optimum[endings].all())
