"""How far a cost is above the optimum. Every gap and width comes from here, and none depends on the cost's unit."""

import math


def gap_of(cost: float, optimum: float) -> float | None:
    """The cost's excess over the optimum, as a share of the optimum's absolute value. None if that is 0."""
    if cost == optimum:
        return 0.0
    return math.copysign(1, optimum) * (cost / optimum - 1) if optimum else None


def gap_range_of(cost: float, lower_bound: float, upper_bound: float) -> list[float | None] | None:
    """The gaps to the upper and to the lower bound, between which the true one lies. None if the optimum may be 0."""
    return None if lower_bound <= 0 <= upper_bound else [gap_of(cost, upper_bound), gap_of(cost, lower_bound)]


def width_of(lower_bound: float, upper_bound: float) -> float:
    """The gap of the upper bound to the lower one. It is infinite while that is 0 or unknown."""
    if upper_bound <= lower_bound:
        return 0.0
    gap = gap_of(upper_bound, lower_bound)
    return math.inf if gap is None or math.isinf(lower_bound) else gap
