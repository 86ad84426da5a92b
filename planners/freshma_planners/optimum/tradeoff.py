"""The least cost as a function of one usage, by the sandwich algorithm (also called NISE).

The curve is convex and piecewise linear. The slope of the chord between two known points is a price. The optimum at
that price is either a new point under the chord, or a proof that the curve lies close to the chord.
"""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from freshma_env.keywords import takes_parameters
from freshma_env.measures import check_usage_name
from freshma_env.modeling.model import COST
from freshma_env.modeling.parameters import check_real
from freshma_env.models.networks.decentralised import check_single_agent
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.warning import warn
from freshma_planners.brackets.bracketing import Limits
from freshma_planners.brackets.curve import bracketed_curve
from freshma_planners.evaluation.result import metrics_of
from freshma_planners.evaluation.scoring import why_too_large
from freshma_planners.optimum.budgets import BudgetSolver
from freshma_planners.solver.stopping import StoppingRule

if TYPE_CHECKING:
    import pandas

# Usages that differ by less than this share of their size count as equal.
_RESOLUTION = 1e-8


def _lower_hull(points: list[np.ndarray], place: int) -> list[np.ndarray]:
    """The points that no mixture of others beats, in the order of rising usage and falling cost."""
    hull: list[np.ndarray] = []
    for point in sorted(points, key=lambda each: each[place]):
        if hull and point[COST] >= hull[-1][COST] - 1e-12 * abs(point[COST]):
            continue
        while hull and (
            point[place] - hull[-1][place] <= _RESOLUTION * abs(point[place])
            or (len(hull) > 1 and _price(hull[-2], hull[-1], place) <= _price(hull[-1], point, place))
        ):
            hull.pop()
        hull.append(point)
    return hull


def _price(left: np.ndarray, right: np.ndarray, place: int) -> float:
    return float((left[COST] - right[COST]) / (right[place] - left[place]))


def _curve(problem: Problem, usage: str, tolerance: float) -> tuple[list[np.ndarray], int, bool]:
    """Each corner's means, the usage's place among them, and whether every chord is proven."""
    solver = BudgetSolver(problem)
    others = {name: limit for name, limit in problem.budgets.items() if name != usage}
    cost, used, place = solver.unit(solver.names[COST]), solver.unit(usage), solver.names.index(usage)
    ends = [solver.within(objective, others) for objective in (cost, used)]
    points, enough = [end.means for end in ends], StoppingRule(relative_tolerance=tolerance)
    converged = all(
        end.feasible
        and enough.accepts(end.lower_bound, end.means[quantity], solver.constrained.mdp.tallies[:, quantity])
        for end, quantity in zip(ends, (COST, place), strict=True)
    )
    # So that the tolerance means something where the cost passes through 0.
    least_size = 1e-3 * abs(points[1][COST] - points[0][COST]) if ends[0].lower_bound <= 0 else 0.0
    chords = list(itertools.pairwise(_lower_hull(points, place)))
    while chords:
        left, right = chords.pop()
        objective = cost + _price(left, right, place) * used
        allowed = tolerance * max(float(np.abs(np.clip(0, right[COST], left[COST]))), least_size)
        found = solver.within(objective, others, StoppingRule(allowed / 4))
        if left @ objective - found.lower_bound <= allowed:
            continue
        if not found.feasible or (left - found.means) @ objective < allowed / 4:
            converged = False
            continue
        points.append(found.means)
        chords += itertools.pairwise(_lower_hull([left, found.means, right], place))
    return _lower_hull(points, place), place, bool(converged)


def _exact_frame(problem: Problem, usage: str, tolerance: float) -> "pandas.DataFrame":
    import pandas

    corners, place, converged = _curve(problem, usage, tolerance)
    prices = [*(_price(*pair, place) for pair in itertools.pairwise(corners)), 0.0]
    means = np.array(corners)
    frame = pandas.DataFrame({"usage": means[:, place], "average_cost": means[:, COST], "price": prices})

    caveats = [problem.caveats(metrics_of(problem, problem.model, corner)) for corner in corners]
    cautions = [] if converged else ["The solver did not converge, so the true curve may lie lower. Raise tolerance."]
    if distorted := [row for row, found in enumerate(caveats) if found]:
        low, high = (means[row, place] for row in (distorted[0], distorted[-1]))
        cautions.append(
            f"The model's caps distort {len(distorted)} of the curve's corners, with {usage} from {low:.4g} to "
            f"{high:.4g}. "
            f"At {high:.4g}, {caveats[distorted[-1]][0]}"
        )
    for message in (*cautions, *([] if problem.fully_observed or problem.as_receiver else problem.notes_on_optimum())):
        warn(message)
    notes = [*problem.notes_on_optimum(), *cautions]
    frame.attrs = {"usage": usage, "tolerance": tolerance, "converged": converged, "notes": notes}
    frame.attrs["distorted"] = list(map(bool, caveats))
    return frame


@takes_parameters
def tradeoff(
    env: Source,
    usage: str,
    *,
    tolerance: float = 1e-4,
    bracket: bool = True,
    width: float = 0.02,
    seconds: float = 45.0,
    gigabytes: float = 2.0,
    seed: int = 0,
    **parameters: Any,
) -> "pandas.DataFrame":
    """Compute the least average cost for every budget on one tally or measure.

    Args:
        env: An ID, a model or an environment. Its budgets on other tallies and measures hold along the whole curve.
        usage: The name of the tally or measure.
        tolerance: The straight lines between the rows lie at most this fraction of the cost above the true curve.
        bracket: Whether to bracket the curve if the state is hidden or the model is too large.
        width: A bracket stops when its bounds are this close along the whole curve, as a fraction of the cost.
        seconds: Or after this time.
        gigabytes: Or at this much memory.
        seed: Seeds a bracket's simulations.
        **parameters: `measures`, `budgets`, `start`, and with an ID or a model its parameters.

    Returns:
        A DataFrame with a row for each corner of the curve: its `usage`, its `average_cost`, and the `price`, which is
        the fall in cost for each further unit of usage. The first row has the least usage that can be reached, and
        the last is the optimum without this budget. `attrs` holds the `usage`'s name, the `tolerance`, `converged`,
        the `notes`, and `distorted`: for each row, whether the model's caps distort it. A bracketed curve also has the
        columns `lower_bound` and `upper_bound`. With hidden state, its `average_cost` is that of seeing everything.

    Raises:
        ModelTooLargeError: If the model is past the size limit, and has no bracket.

    Example:
        >>> import numpy as np
        >>> curve = freshma.tradeoff(freshma.ARQ(), "transmissions")
        >>> round(float(np.interp(0.4, curve["usage"], curve["average_cost"])), 3)
        3.2
    """
    problem = problem_of(env, parameters)
    problem.criterion.refuse_in("tradeoff", "start")
    check_single_agent(problem.model)
    check_usage_name(problem.model, problem.measures, usage)
    tolerance = check_real("tolerance", tolerance, least=1e-9, below=1)
    limits = Limits(width, seconds, gigabytes, seed).checked()
    frame = None if bracket and why_too_large(problem) else _exact_frame(problem, usage, tolerance)
    if frame is None or (bracket and not problem.fully_observed):
        frame = bracketed_curve(problem, usage, limits, frame)
        frame.attrs["tolerance"] = tolerance
    return frame
