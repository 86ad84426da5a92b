"""The Max-Weight and Whittle index policies, the usual baselines for scheduling by age of information.

Both indices are those for plain ages, unreliable channels and one slot for each attempt. For AoII, longer packets
or a receiver's expected ages they are heuristics. A node has the weight w, the delivery probability p and the age q.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from freshma_env.modeling.model import Rule
from freshma_env.models.protocols.per_node import PerNode

Index = Callable[[np.ndarray], np.ndarray]
"""Ages, shape (n, nodes), to priorities of the same shape."""


def max_weight(model: PerNode) -> Index:
    """w·p·q(q + 2): the expected fall in the weighted squared ages. An exponent k makes the first q into q^k."""
    scale, exponents = model.node_weights * model.delivery_probabilities, model.node_exponents
    if (exponents == 1).all():
        return lambda ages: scale * ages * (ages + 2)
    return lambda ages: scale * ages**exponents * (ages + 2)


def whittle(model: PerNode) -> Index:
    """w·p·(q·E f(q + G) − f(1) − … − f(q)) for the cost f(q) = q^k, where G counts the tries until a delivery."""
    success, k = model.delivery_probabilities, model.node_exponents
    scale, shift = model.node_weights * success, 2 / success - 1
    if (k == 1).all():
        return lambda ages: scale / 2 * ages * (ages + shift)
    tries, weights = _geometric_quadrature(success, max(math.ceil((k.max() + 1) / 2), 3))

    def antidifference(ages: np.ndarray | float) -> np.ndarray:
        # Euler and Maclaurin's midpoint series, which also takes a receiver's fractional ages. Exact for k = 2, 3.
        middle = ages + 0.5
        return middle ** (k + 1) * (1 / (k + 1) - k / (24 * middle**2))

    def index(ages: np.ndarray) -> np.ndarray:
        expected_cost = sum(weight * (ages + more) ** k for more, weight in zip(tries, weights, strict=True))
        return scale * (ages * expected_cost - antidifference(ages) + antidifference(0.0))

    return index


def _geometric_quadrature(success: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian quadrature for a geometric distribution, by Golub-Welsch: points and weights, each (points, nodes)."""
    order, failing = np.arange(points), 1 - success[:, None]
    jacobi = np.zeros((len(success), points, points))
    jacobi[:, order, order] = order + (order + 1) * failing
    jacobi[:, order[1:], order[:-1]] = order[1:] * np.sqrt(failing)
    failures, vectors = np.linalg.eigh(jacobi / success[:, None, None])
    return 1 + failures.T, vectors[:, 0].T ** 2


def _highest(index: Index, ages: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    return index(ages(states)).argmax(axis=1)


def index_rules(model: PerNode, ages: Callable[[np.ndarray], np.ndarray]) -> dict[str, Rule]:
    """Each polls the node with the highest index, at the ages that `ages(states)` gives."""
    indices = {"max-weight": max_weight(model), "whittle": whittle(model)}
    return {name: functools.partial(_highest, index, ages) for name, index in indices.items()}
