"""The optimum over a finite horizon, by backward induction."""

import dataclasses

import numpy as np

from freshma_env.kernel.mdp import MDP
from freshma_planners.solver.bellman import Bellman
from freshma_planners.solver.proofs import relative_rounding


@dataclasses.dataclass(frozen=True, eq=False)
class Induction:
    actions: np.ndarray
    """Shape (horizon, states)."""
    lower: np.ndarray
    """For each state, a total cost from slot 0 that no policy gets under."""
    upper: np.ndarray
    """For each state, a total cost that the actions do not exceed."""


def action_type(mdp: MDP) -> np.dtype:
    return np.min_scalar_type(int(mdp.row_action.max()))


def induction(mdp: MDP, horizon: int, discount: float = 1.0) -> Induction:
    """Rounding acts like a small relative change of each cost on each path, so the costs are moved by that much."""
    actions, (lower, upper) = np.empty((horizon, mdp.num_states), action_type(mdp)), np.zeros((2, mdp.num_states))
    margins = horizon * relative_rounding(mdp) * np.abs(mdp.costs)
    raised_costs = mdp.costs + margins
    with Bellman(mdp, discount, mdp.costs - margins) as bellman:
        for slot in reversed(range(horizon)):
            lower, rows = bellman.apply(lower)
            upper, actions[slot] = raised_costs[rows] + discount * bellman.expected(upper)[rows], mdp.row_action[rows]
    return Induction(actions, lower, upper)
