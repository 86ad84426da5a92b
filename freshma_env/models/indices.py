"""The index rules that the age-of-information literature compares schedules with."""

import functools
import math
from collections.abc import Callable

import numpy as np

from freshma_env.modeling.model import Rule
from freshma_env.models.per_node import PerNode

Index = Callable[[np.ndarray], np.ndarray]
"""Ages, shape (n, nodes), to priorities of the same shape."""


def max_weight(model: PerNode) -> Index:
    """w·p·q(q + 2): the expected fall in the weighted squared ages. An exponent k makes the first q into q^k."""
    scale, exponents = model.node_weights * model.delivery_odds, model.node_exponents
    if (exponents == 1).all():
        return lambda ages: scale * ages * (ages + 2)
    return lambda ages: scale * ages**exponents * (ages + 2)


def whittle(model: PerNode) -> Index:
    """w·p·(q·E f(q + G) − f(1) − … − f(q)) for the cost f(q) = q^k, where G counts the tries until a delivery."""
    odds, k = model.delivery_odds, model.node_exponents
    scale, shift = model.node_weights * odds, 2 / odds - 1
    if (k == 1).all():
        return lambda ages: scale / 2 * ages * (ages + shift)
    tries, chances = _geometric_quadrature(odds, max(math.ceil((k.max() + 1) / 2), 3))

    def antidifference(ages: np.ndarray | float) -> np.ndarray:
        # Euler and Maclaurin's midpoint series, which also takes a receiver's fractional ages. Exact for k = 2, 3.
        middle = ages + 0.5
        return middle ** (k + 1) * (1 / (k + 1) - k / (24 * middle**2))

    def index(ages: np.ndarray) -> np.ndarray:
        ahead = sum(chance * (ages + more) ** k for more, chance in zip(tries, chances, strict=True))
        return scale * (ages * ahead - antidifference(ages) + antidifference(0.0))

    return index


def _geometric_quadrature(odds: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights, each of shape (points, nodes), for the number of tries until a success."""
    order, failing = np.arange(points), 1 - odds[:, None]
    jacobi = np.zeros((len(odds), points, points))
    jacobi[:, order, order] = order + (order + 1) * failing
    jacobi[:, order[1:], order[:-1]] = order[1:] * np.sqrt(failing)
    failures, vectors = np.linalg.eigh(jacobi / odds[:, None, None])
    return 1 + failures.T, vectors[:, 0].T ** 2


def _highest(index: Index, ages: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    return index(ages(states)).argmax(axis=1)


def index_rules(model: PerNode, ages: Callable[[np.ndarray], np.ndarray]) -> dict[str, Rule]:
    """Each polls the node with the highest index, at the ages that `ages(states)` gives."""
    indices = {"max-weight": max_weight(model), "whittle": whittle(model)}
    return {name: functools.partial(_highest, index, ages) for name, index in indices.items()}
