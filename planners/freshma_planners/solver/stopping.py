"""When two bounds are close enough."""

import dataclasses
from typing import Any

import numpy as np

DEFAULT_RELATIVE_TOLERANCE = 1e-8
# An optimum under this share of a typical cost is not resolved further, or one of exactly 0 would never be reached.
_LEAST_OPTIMUM = 1e-13
# If costs of both signs cancel, their own rounding is all that is left: about this share of a typical one.
_CANCELLED = 1e-11


def typical_size(costs: np.ndarray) -> float:
    """The size of the smaller costs that are not 0, so that one which stands for "never" plays no part."""
    sizes = np.abs(costs[costs != 0])
    sample = sizes[:: len(sizes) // 1000 + 1]
    return float(np.sort(sample)[len(sample) // 4]) if len(sample) else 0.0


@dataclasses.dataclass(frozen=True)
class StoppingRule:
    """The bounds may be `tolerance` apart, or `relative_tolerance` times the optimum. The default has no units."""

    tolerance: float = 0.0
    relative_tolerance: float = 0.0

    def __post_init__(self) -> None:
        if not (self.tolerance or self.relative_tolerance):
            object.__setattr__(self, "relative_tolerance", DEFAULT_RELATIVE_TOLERANCE)

    def allowed(self, lower: Any, upper: Any) -> Any:
        """The widest distance that counts as converged, for two numbers or two arrays."""
        least_size = np.maximum(np.maximum(lower, -upper), 0.0)
        return np.maximum(self.tolerance, self.relative_tolerance * least_size)

    def times(self, factor: float) -> "StoppingRule":
        return StoppingRule(factor * self.tolerance, factor * self.relative_tolerance)

    def with_floor(self, costs: np.ndarray) -> "StoppingRule":
        """A rule that can be met even if the optimum is 0."""
        if self.tolerance:
            return self
        return dataclasses.replace(self, tolerance=self.relative_tolerance * _LEAST_OPTIMUM * typical_size(costs))

    def accepts(self, lower: float, upper: float, costs: np.ndarray) -> bool:
        """Whether bounds that cannot be narrowed further count as converged. `costs` are those of the policy."""
        width = upper - lower
        return bool(
            width <= self.allowed(lower, upper) or (not self.tolerance and width <= _CANCELLED * typical_size(costs))
        )


DEFAULT_STOPPING = StoppingRule()
