"""The optimum over a finite horizon, by backward induction."""

import numpy as np

from freshma_env.kernel.mdp import MDP
from freshma_planners.optimum.bellman import Bellman


def backward_induction(mdp: MDP, horizon: int, discount: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The best actions, shape (horizon, states), and each state's least total cost from slot 0."""
    actions = np.empty((horizon, mdp.num_states), np.min_scalar_type(int(mdp.row_action.max())))
    values = np.zeros(mdp.num_states)
    with Bellman(mdp, discount) as bellman:
        for slot in reversed(range(horizon)):
            residual, rows = bellman(values)
            values, actions[slot] = values + residual, mdp.row_action[rows]
    return actions, values
