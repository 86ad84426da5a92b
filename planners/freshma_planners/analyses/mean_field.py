"""The paper's mean-field approximations: one node, which wins a reservation in each slot with a fixed probability α."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError, FreshmaWarning, ModelTooLargeError
from freshma_env.modeling.model import TOLERATED_LOSS
from freshma_env.modeling.parameters import integer
from freshma_planners.analyses.aloha import AlohaParameters, exact_aoii
from freshma_planners.chains.long_run import limiting_distribution

_TOO_LIGHT = "The load is too light for the mean field, which then takes every reservation to succeed at once."
# Against the simulator, the peak AoII is about 10% off where counting the contenders moves it by this much.
_TOLERATED_SHIFT = 0.03


def _warn(message: str) -> None:
    warnings.warn(message, FreshmaWarning, stacklevel=4)


def _wins_per_slot(parameters: AlohaParameters, batch: float, attempts: float = math.e) -> float:
    """ηγ/M: one node's share of the reservations, when each takes `attempts` slots and covers `batch` packets."""
    return 1 / ((attempts + batch * parameters.packet_size) * parameters.num_nodes)


def mean_field_aoii(values: Mapping[str, Any]) -> dict[str, Any]:
    parameters = AlohaParameters.from_values(values)
    size, idle_slots = parameters.packet_size, parameters.num_nodes / parameters.arrival_rate
    wins = _wins_per_slot(parameters, 1)
    waiting_share = 1 - wins * (size + idle_slots)
    wait = max(waiting_share / wins, 1.0)
    aoii = (wait**2 + size * wait + size * (size + 1) / 2) / (wait + size + idle_slots)
    if waiting_share <= wins:
        _warn(f"{_TOO_LIGHT} Use aloha-aoii.")
    try:
        exact = exact_aoii(parameters)
    except ModelTooLargeError:
        exact = None
    if exact is not None and abs(aoii / exact - 1) > 0.1:
        _warn(f"The mean field gives {aoii:.4g} for an exact {exact:.4g}: it is outside its range. Use aloha-aoii.")
    return {
        "average_aoii": aoii,
        "exact_average_aoii": exact,
        "success_probability": 1 / wait,
        "parameters": parameters.parameters(),
    }


@dataclasses.dataclass(frozen=True, kw_only=True)
class BufferedAlohaParameters(AlohaParameters):
    buffer_size: int = integer(40, "cap on a node's buffer (N)", most=1000)
    max_iterations: int = integer(2000, "cap on the steps towards the fixed point")


def _node_distribution(parameters: BufferedAlohaParameters, success: float) -> np.ndarray:
    """Shape (N + 1, c + 1): the stationary distribution of (packets, slot of the running transmission)."""
    shape = (parameters.buffer_size + 1, parameters.packet_size + 1)
    rate = parameters.arrival_rate / parameters.num_nodes
    packets, slot, arrives, wins = np.indices((*shape, 2, 2)).reshape(4, -1)
    probabilities = np.where(arrives, rate, 1 - rate) * np.where(wins, success, 1 - success)
    finishes = slot == parameters.packet_size
    next_packets = np.clip(packets + arrives - finishes, 0, parameters.buffer_size)
    next_slot = np.select([slot == 0, finishes], [wins * (packets > 0), next_packets > 0], slot + 1)
    indices = (np.ravel_multi_index((packets, slot), shape), np.ravel_multi_index((next_packets, next_slot), shape))
    chain = sparse.csr_array((probabilities, indices), shape=(math.prod(shape),) * 2)
    chain.eliminate_zeros()
    costs = np.repeat(np.arange(shape[0], dtype=float), shape[1])
    return limiting_distribution(chain, costs, np.zeros(len(costs)))[0].reshape(shape)


def _fixed_point(parameters: BufferedAlohaParameters, finite_contenders: bool) -> tuple[float, float, float, bool]:
    """The peak AoII, the loss rate, α, and whether α converged.

    The paper takes a reservation to need e slots, as among infinitely many nodes. With `finite_contenders`, that
    follows from the mean number of busy nodes.
    """
    success, converged = 1.0, False
    for _ in range(parameters.max_iterations):
        stationary = _node_distribution(parameters, success)
        busy_share, mean_packets = stationary[1:].sum(), stationary.sum(axis=1) @ np.arange(len(stationary))
        busy = max(busy_share * parameters.num_nodes, 1.0)
        attempts = (1 - 1 / busy) ** (1 - busy) if finite_contenders else math.e
        previous = success
        success = min(_wins_per_slot(parameters, mean_packets / busy_share, attempts) / busy_share, 1.0)
        if converged := bool(abs(success - previous) <= 1e-11 * success):
            break
    peak_aoii = mean_packets * parameters.num_nodes / parameters.arrival_rate
    return float(peak_aoii), float(stationary[-1, :-1].sum()), float(success), converged


def mean_field_peak_aoii(values: Mapping[str, Any]) -> dict[str, Any]:
    parameters = BufferedAlohaParameters.from_values(values)
    if parameters.arrival_rate * parameters.packet_size >= 1:
        raise FreshmaError(
            f"arrival_rate={parameters.arrival_rate} is unstable: the stable range is "
            f"0 < arrival_rate < 1/packet_size = {1 / parameters.packet_size:.4g}."
        )
    peak_aoii, loss, success, converged = _fixed_point(parameters, finite_contenders=False)
    if not converged:
        _warn(f"The fixed point did not converge in max_iterations={parameters.max_iterations}. Raise it.")
    if success == 1:
        _warn(f"{_TOO_LIGHT} Use freshma simulate.")
    elif converged and abs(peak_aoii / _fixed_point(parameters, finite_contenders=True)[0] - 1) > _TOLERATED_SHIFT:
        _warn("Too few nodes contend for the mean field, which may be 10% or more too high. Use freshma simulate.")
    if loss > TOLERATED_LOSS:
        _warn(f"loss_rate is {loss:.2%}, so peak_aoii is too low. Raise buffer_size, or lower arrival_rate.")
    return {
        "peak_aoii": peak_aoii,
        "loss_rate": loss,
        "success_probability": success,
        "converged": converged,
        "parameters": parameters.parameters(),
    }
