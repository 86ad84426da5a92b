"""The long-run and the discounted cost of a Markov chain that is given only as an operator, with proven bounds.

For any values v, the average cost from a state lies in the range of c + P v − v over the states that it leads to. If
those have several closed classes with different costs, each class gets its own range, weighted by its long-run share.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from freshma_planners.chains.krylov import dot
from freshma_planners.products.iteration import Chain, Progress, blend, rounds_of_mass, rounds_of_values

RELATIVE_ERROR = 1e-7
MOST_SWEEPS = 100_000
_LAST_CHANGE, _MOST_CLASSES = 1e-11, 256
# The mass that marks a state is large, so that no product of small probabilities underflows.
_MARK = 2.0**900
# Past this depth, finding the states that can be reached would take longer than bounding the cost on all.
_DEEPEST = 200


@dataclasses.dataclass(frozen=True, eq=False)
class LongRun:
    """The `cost` from the start lies between `lower` and `upper`, even if it has not `converged`."""

    shares: np.ndarray
    """Each state's share of the long run."""
    values: np.ndarray
    """Each state's relative cost to go, on the states that the start leads to."""
    cost: float
    lower: float
    upper: float
    converged: bool
    sweeps: int


def closure(advance: Callable[[np.ndarray], np.ndarray], states: np.ndarray, deepest: float = math.inf) -> np.ndarray:
    """Which states can be reached from those that are true in `states`; all, if some take over `deepest` steps."""
    reached, newest, depth = states.copy(), states, 0
    while newest.any():
        if (depth := depth + 1) > deepest:
            return np.ones(len(states), bool)
        newest = successors(advance, newest) & ~reached
        reached |= newest
    return reached


def successors(advance: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    return advance(_MARK * states) > 0


def only(state: int, count: int) -> np.ndarray:
    states = np.zeros(count, bool)
    states[state] = True
    return states


def _limit(chain: Chain, start: int, guess: np.ndarray | None = None) -> tuple[np.ndarray, bool, int]:
    mass, progress = only(start, chain.num_states).astype(float) if guess is None else guess.copy(), Progress()
    for sweeps, change in rounds_of_mass(chain, mass):
        if progress.has_stalled(sweeps, change) or change <= _LAST_CHANGE or progress.sweeps > MOST_SWEEPS:
            break
    return mass, change <= _LAST_CHANGE, progress.sweeps


def _as_distribution(mass: np.ndarray) -> np.ndarray:
    np.maximum(mass, 0.0, out=mass)
    mass /= mass.sum()
    return mass


def limiting_shares(chain: Chain, start: int = 0) -> tuple[np.ndarray, bool, int]:
    """Each state's share of the long run, whether that has settled, and the sweeps. It comes with no proof."""
    mass, settled, sweeps = _limit(chain, start)
    return _as_distribution(mass), settled, sweeps


def _residual_range(
    chain: Chain, costs: np.ndarray, values: np.ndarray, discount: float, inside: np.ndarray
) -> tuple[float, float, float]:
    """The least and the greatest of c + γ P v − v on a closed set, and how much rounding may have moved them."""
    residual = chain.expected(values)
    blend(residual, discount, values, -1.0)
    residual += costs
    least, greatest = (
        float(residual.min(where=inside, initial=np.inf)),
        float(residual.max(where=inside, initial=-np.inf)),
    )
    largest = float(np.abs(values, out=residual).max(where=inside, initial=0.0)) + max(greatest, -least)
    return least, greatest, (2 * chain.roundings + 4) * math.ulp(1.0) * largest


def _narrow(
    chain: Chain,
    costs: np.ndarray,
    values: np.ndarray,
    discount: float,
    inside: np.ndarray,
    allowed: Callable[[float], float],
) -> tuple[float, float, bool, int]:
    """Improve `values` until the residual's span is `allowed(least)`. Returns its range, if it is, and the sweeps."""
    rounds, progress, sweeps = rounds_of_values(chain, costs, values, discount, inside), Progress(), 0
    first_rounding = None
    while True:
        least, greatest, rounding = _residual_range(chain, costs, values, discount, inside)
        # Values that run away have a large rounding, which must not pass for convergence.
        first_rounding = first_rounding or rounding
        converged = greatest - least <= max(allowed(least), 4 * min(rounding, 1e3 * first_rounding))
        if progress.has_stalled(sweeps + 1, greatest - least) or converged or progress.sweeps > MOST_SWEEPS:
            return least - rounding, greatest + rounding, converged, progress.sweeps
        sweeps = next(rounds)[0]


def _by_classes(
    chain: Chain, costs: np.ndarray, mass: np.ndarray, reached: np.ndarray, allowed: float
) -> tuple[np.ndarray, float, float, int]:
    """Values, bounds and sweeps. `mass` has the start's limit, so the cost is its mean of the states' own costs."""
    values, left, sweeps = np.zeros(len(costs)), reached.copy(), 0
    cheapest, dearest = float(costs[reached].min()), float(costs[reached].max())
    middle = margin = 0.0
    for _ in range(_MOST_CLASSES):
        weights = np.abs(mass) * left
        if weights.sum() * (dearest - cheapest) <= allowed / 4:
            break
        inside, own = closure(chain.advance, only(int(weights.argmax()), len(costs))), np.zeros(len(costs))
        lower, upper, converged, spent = _narrow(chain, costs, own, 1.0, inside, lambda _: allowed / 4)
        middle += mass[inside & left].sum() * (lower + upper) / 2
        margin += weights[inside].sum() * (upper - lower) / 2
        values[inside], left[inside], sweeps = own[inside], False, sweeps + spent
        if not converged:
            break
    middle += mass[left].sum() * (cheapest + dearest) / 2
    margin += np.abs(mass[left]).sum() * (dearest - cheapest) / 2
    return values, middle - margin, middle + margin, sweeps


def long_run(chain: Chain, costs: np.ndarray, start: int = 0, guess: LongRun | None = None) -> LongRun:
    """The average cost from `start`. A `guess` from a similar chain makes it quicker.

    If several closed classes have the same cost, a guess may leave the shares wrongly divided between them.
    """
    reached = closure(chain.advance, only(start, chain.num_states), _DEEPEST)
    guessed_mass = None if guess is None or guess.shares[~reached].any() else guess.shares
    mass, settled, sweeps = _limit(chain, start, guessed_mass)
    allowed = RELATIVE_ERROR * dot(np.abs(mass), np.abs(costs))
    values = np.zeros(len(costs)) if guess is None else guess.values * reached
    lower, upper, converged, spent = _narrow(chain, costs, values, 1.0, reached, lambda _: allowed)
    if not converged and guess is not None:
        # The guess may have shared the mass wrongly between the classes.
        return long_run(chain, costs, start)
    if not converged:
        values, own_lower, own_upper, more = _by_classes(chain, costs, mass, reached, allowed)
        drift = (sweeps * (chain.roundings + 2)) * math.ulp(max(abs(own_lower), abs(own_upper)))
        lower, upper = max(lower, own_lower - drift), min(upper, own_upper + drift)
        converged, spent = upper - lower <= allowed + 2 * drift, spent + more
    shares = _as_distribution(mass)
    estimate = dot(shares, costs)
    cost = min(max(estimate, lower), upper)
    agrees = abs(estimate - cost) <= max(allowed, _LAST_CHANGE * float(np.abs(costs[reached]).max()))
    return LongRun(shares, values, cost, lower, upper, converged and settled and agrees, sweeps + spent)


def discounted(chain: Chain, costs: np.ndarray, discount: float, start: int = 0) -> LongRun:
    """The expected discounted cost from `start`. Its `shares` are empty."""
    reached, values = closure(chain.advance, only(start, chain.num_states), _DEEPEST), np.zeros(len(costs))

    def allowed(least: float) -> float:
        return RELATIVE_ERROR * abs((1 - discount) * values[start] + least)

    least, greatest, converged, sweeps = _narrow(chain, costs, values, discount, reached, allowed)
    lower, upper = (float(values[start]) + bound / (1 - discount) for bound in (least, greatest))
    return LongRun(np.zeros(0), values, (lower + upper) / 2, lower, upper, converged, sweeps)
