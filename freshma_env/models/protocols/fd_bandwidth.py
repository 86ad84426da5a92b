"""The search for the fixed bandwidth at which a chain of one action costs least."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from freshma_env.kernel.exploring import explore
from freshma_env.modeling.model import COST, Model

_GRID_POINTS = 9


def cheapest_bandwidth(chain_at: Callable[[float], Model], low: float, high: float) -> float:
    # Here, so that a model with a given bandwidth does not wait for the import.
    from scipy import optimize

    def cost(bandwidth: float) -> float:
        return _average_cost(chain_at(bandwidth))

    # The cost has a kink wherever a frame gains a slot, and may fall again at the edges: scan first.
    grid = np.linspace(max(low, 1e-3), min(high, 0.99), _GRID_POINTS)
    lowest = int(np.argmin([cost(bandwidth) for bandwidth in grid]))
    bracket = grid[max(lowest - 1, 0)], grid[min(lowest + 1, _GRID_POINTS - 1)]
    found = optimize.minimize_scalar(cost, bounds=bracket, method="bounded", options={"xatol": 1e-5})
    return round(float(found.x), 5)


def _average_cost(model: Model) -> float:
    from scipy.sparse.linalg import spsolve

    space = explore(model)
    balance = (space.stages[0].T - sparse.eye_array(space.num_states)).tocsc()
    # The empty state is recurrent, so its weight can be fixed at 1.
    others = spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel(), permc_spec="NATURAL")
    weights = np.concatenate([[1.0], np.atleast_1d(others)])
    return float(weights @ space.tallies[:, COST] / weights.sum())
