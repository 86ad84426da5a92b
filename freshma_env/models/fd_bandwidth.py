"""The search for FD's best fixed bandwidth, which is also that model's default."""

import dataclasses
import functools
import warnings
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.kernel.exploring import explore

if TYPE_CHECKING:
    from freshma_env.models.fd import FD

# Longer queues would make every `gym.make` slow, and matter only at the very edge of stability.
LONGEST_SEARCHED_QUEUE = 80
_GRID_POINTS = 9


def best_bandwidth(model: "FD") -> float:
    """The fixed w₁ in the stable range with the lowest peak AoII. `model` need not have its own yet."""
    low, high = model.stable_range()
    if low >= high:
        raise FreshmaError(
            f"arrival_rate={model.arrival_rate} is unstable at every fixed bandwidth: the stable range is "
            f"0 < arrival_rate < {model.highest_stable_rate():.4g}. Lower it, raise trigger_threshold, or "
            "give the environment a reservation_bandwidth."
        )
    best = _search(
        dataclasses.replace(
            model,
            reservation_bandwidth=0.5,
            bandwidths=(0.5,),
            reservation_limit=min(model.reservation_limit, LONGEST_SEARCHED_QUEUE),
            transmission_limit=min(model.transmission_limit, LONGEST_SEARCHED_QUEUE),
        )
    )
    if min(best - low, high - best) < 0.01 * (high - low) and low > 0.01:
        warnings.warn(
            f"The best fixed bandwidth, {best:.4g}, lies at the edge of the stable range ({low:.4g} to "
            f"{high:.4g}), where it gains by losing packets. Raise queue_limit or lower arrival_rate.",
            FreshmaWarning,
            stacklevel=2,
        )
    return best


@functools.lru_cache(maxsize=256)
def _search(model: "FD") -> float:
    low, high = model.stable_range()
    # The cost has a kink wherever a frame gains a slot, and may fall again at the edges: scan first.
    grid = np.linspace(max(low, 1e-3), min(high, 0.99), _GRID_POINTS)
    cost = functools.partial(_fixed_cost, model)
    lowest = int(np.argmin([cost(bandwidth) for bandwidth in grid]))
    bracket = grid[max(lowest - 1, 0)], grid[min(lowest + 1, _GRID_POINTS - 1)]
    found = optimize.minimize_scalar(cost, bounds=bracket, method="bounded", options={"xatol": 1e-5})
    return round(float(found.x), 5)


def _fixed_cost(model: "FD", bandwidth: float) -> float:
    space = explore(dataclasses.replace(model, reservation_bandwidth=bandwidth, bandwidths=(bandwidth,)))
    balance = (space.stages[0].T - sparse.eye_array(space.num_states)).tocsc()
    # The empty state is recurrent, so its weight can be fixed at 1.
    others = spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel(), permc_spec="NATURAL")
    weights = np.concatenate([[1.0], np.atleast_1d(others)])
    return float(weights @ space.tallies[:, 0] / weights.sum())
