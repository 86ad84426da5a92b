"""The proofs. They hold for any values, so no heuristic that proposes values can spoil them.

For any values v, the optimal average cost lies between the least and the greatest entry of the Bellman residual
T v − v (Odoni's bounds), and the greedy policy costs no more than the greatest. With a discount γ and v = 0 at the
start, the same holds for 1 − γ times the discounted cost from there (MacQueen's bounds).

Large values hide a small residual in their rounding. Adding γ P v − v to the costs (potential-based shaping) changes no
policy's cost, and leaves a problem whose values are small. That is iterative refinement.
"""

import dataclasses
import math

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.kernel.mdp import MDP
from freshma_planners.chains.matrices import unsigned
from freshma_planners.solver.bellman import Bellman


def relative_rounding(mdp: MDP) -> float:
    """A bound on the relative error of one Q-value. It also covers rows that sum to 1 only up to rounding."""
    terms = sum(int(np.diff(stage.indptr).max()) for stage in mdp.stages)
    return (terms + 4) * math.ulp(1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """Runs of consecutive states that never lead to each other. Each has bounds of its own. Most MDPs are one block."""

    edges: np.ndarray
    anchors: np.ndarray
    """The state of each block whose value is 0."""

    def least(self, values: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(values, self.edges[:-1])

    def greatest(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self.edges[:-1])

    def by_state(self, by_block: np.ndarray) -> np.ndarray:
        """It broadcasts against an array over the states."""
        return by_block if len(by_block) == 1 else np.repeat(by_block, np.diff(self.edges))

    def anchored(self, values: np.ndarray) -> np.ndarray:
        return values - self.by_state(values[self.anchors])


@dataclasses.dataclass(frozen=True, eq=False)
class Iterate:
    """Values, their greedy rows, and each block's range of T v − v, widened by what `rounding` could hide."""

    values: np.ndarray
    rows: np.ndarray
    residual: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rounding: np.ndarray


def certify(bellman: Bellman, blocks: Blocks, values: np.ndarray, rounding: float) -> Iterate:
    """Rounding must not decide between equally good actions, so the first wins. The upper bound allows for it."""
    largest_value = np.maximum(blocks.greatest(values), -blocks.least(values))
    residual, rows = bellman(values, tie=rounding * float(largest_value.min()))
    lower, upper = blocks.least(residual), blocks.greatest(residual)
    hidden = rounding * largest_value + math.ulp(1.0) * np.maximum(upper, -lower) * (largest_value > 0)
    return Iterate(values, rows, residual, lower - hidden, upper + 2 * hidden, hidden)


@jit(**OPTIONS)
def _expected_differences(
    starts: np.ndarray, columns: np.ndarray, probabilities: np.ndarray, given: np.ndarray, out: np.ndarray
) -> None:
    """An expected value is kept as three numbers: a likely outcome's value, the rest, and the size of its terms."""
    for row in range(len(out)):
        likeliest = starts[row]
        for entry in range(starts[row], starts[row + 1]):
            if probabilities[entry] > probabilities[likeliest]:
                likeliest = entry
        base, rest, size = given[columns[likeliest], 0], 0.0, 0.0
        for entry in range(starts[row], starts[row + 1]):
            difference = given[columns[entry], 0] - base
            rest += probabilities[entry] * (difference + given[columns[entry], 1])
            size += probabilities[entry] * (abs(difference) + given[columns[entry], 2])
        out[row, 0], out[row, 1], out[row, 2] = base, rest, size


def shaped_costs(mdp: MDP, costs: np.ndarray, values: np.ndarray, discount: float) -> tuple[np.ndarray, np.ndarray]:
    """c + γ P v − v for each row, and a bound on its error.

    Only differences of values are summed, so the error does not grow with the values themselves.
    """
    expected = np.column_stack([values, np.zeros((len(values), 2))])
    for stage in reversed(mdp.stages):
        expected, given = np.empty((stage.shape[0], 3)), expected
        _expected_differences(*unsigned(stage), given, expected)
    own = values[mdp.row_states]
    step, rest, size = expected[:, 0] - own, expected[:, 1], expected[:, 2]
    shaped = costs + (discount * (step + rest) - (1 - discount) * own)
    change = np.abs(step) + size + (1 - discount) * np.abs(own)
    return shaped, relative_rounding(mdp) * change + 2 * math.ulp(1.0) * np.abs(shaped) * (change > 0)
