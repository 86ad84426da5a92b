"""Bounds on the least cost as a function of one usage, from brackets under several limits on it.

The curve is convex. Each bracket gives a line under it, through its lower bound and with its price as the slope. Its
policy gives a point above it, and so does any mixture of policies. The next limit goes where they are furthest apart.
"""

import dataclasses
import itertools
import math
import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from freshma_env.errors import ModelTooLargeError
from freshma_env.gaps import width_of
from freshma_env.problem import Problem
from freshma_planners.brackets.bracketing import Limits, search_for
from freshma_planners.brackets.result import InfeasibleError, NoBracketError
from freshma_planners.evaluation.scoring import caveats_of, why_too_large

if TYPE_CHECKING:
    import pandas

_NO_LIMIT = 1e30
_MOST_BRACKETS, _MOST_TRIES_AT_THE_LEAST, _SHARE_OF_TIME = 60, 4, 1 / 6
_SAME_USAGE = 1e-6
# Between two points, a new limit keeps this share of their distance from each.
_PLACES = np.linspace(0.2, 0.8, 7)


class _Line(NamedTuple):
    limit: float
    lower_bound: float
    price: float


class _Point(NamedTuple):
    usage: float
    cost: float
    distorted: bool


class _Sandwich:
    def __init__(self, problem: Problem, usage: str, limits: Limits) -> None:
        self.problem, self.usage, self.limits, self._started = problem, usage, limits, time.perf_counter()
        self.lines, self.points, self.tried = list[_Line](), list[_Point](), list[float]()
        self.least = -math.inf
        """No policy uses less."""

    @property
    def can_go_on(self) -> bool:
        return time.perf_counter() - self._started < self.limits.seconds and len(self.tried) < _MOST_BRACKETS

    def add(self, limit: float) -> bool:
        """Bracket the optimum under this limit. False if no policy was found that keeps to it."""
        self.tried.append(limit)
        problem = dataclasses.replace(self.problem, budgets={**self.problem.budgets, self.usage: limit})
        limits = self.limits._replace(width=self.limits.width / 2, seconds=_SHARE_OF_TIME * self.limits.seconds)
        try:
            found = search_for(problem, limits)[0]
        except InfeasibleError as error:
            if limit == _NO_LIMIT:
                raise
            self.least = max(self.least, limit, error.least.get(self.usage, limit))
            return False
        if found.stopped == "interrupted":
            raise KeyboardInterrupt
        self.lines.append(_Line(limit, found.lower_bound, found.prices[self.usage]))
        if has_policy := found.evaluation.converged and math.isfinite(found.upper_bound):
            result = found.evaluation
            used = result.metrics[self.usage] if result.intervals is None else result.intervals[self.usage][1]
            self.points.append(_Point(used, found.upper_bound, bool(caveats_of(problem, result))))
        return has_policy

    def lower(self, usage: np.ndarray) -> np.ndarray:
        bounds = np.max([line.lower_bound - line.price * (usage - line.limit) for line in self.lines], axis=0)
        return np.where(usage < self.least, math.inf, bounds)

    def add_exact(self, exact: "pandas.DataFrame") -> None:
        """No agent beats the curve that sees everything. Its pieces may lie too high by their tolerance."""
        if exact.attrs["converged"]:
            margin = exact.attrs["tolerance"] * exact["average_cost"].abs().max()
            self.lines += map(_Line, exact["usage"], exact["average_cost"] - margin, exact["price"])

    def hull(self) -> list[_Point]:
        """The points that no mixture of others beats, in the order of rising usage and falling cost."""
        kept: list[_Point] = []
        for point in sorted(self.points):
            if not kept or point.cost < kept[-1].cost:
                while len(kept) > 1 and _price(kept[-2], kept[-1]) <= _price(kept[-1], point):
                    kept.pop()
                kept.append(point)
        return kept

    def upper(self, usage: np.ndarray) -> np.ndarray:
        known, costs, _ = np.transpose(self.hull())
        is_reached = usage >= known[0] - _SAME_USAGE * np.abs(known).max()
        return np.maximum(np.where(is_reached, np.interp(usage, known, costs), math.inf), self.lower(usage))

    def widths(self, usage: np.ndarray) -> np.ndarray:
        return np.array(list(map(width_of, self.lower(usage), self.upper(usage))))

    def find_least(self) -> None:
        """Lower the limit until it is proven out of reach, and then look for a policy as near to that as possible."""
        free = self.points[0].usage
        drop = 2 * abs(free) or 1.0
        while self.add(free - drop) and self.can_go_on:
            drop *= 4
        limit = self.least if math.isfinite(self.least) else free - drop
        for _ in range(_MOST_TRIES_AT_THE_LEAST):
            if not self.can_go_on or limit >= min(self.points).usage or self.add(limit):
                return
            failed = max(limit, self.least)
            limit = failed + _PLACES[0] * (min(self.points).usage - failed)

    def widest_limit(self) -> float | None:
        """None if the bounds are narrow everywhere between the points, or as narrow as at the points themselves."""
        best, widest = None, self.limits.width
        marks = np.unique(np.clip([*self.tried, *(point.usage for point in self.points)], *self.span))
        for ends in itertools.pairwise(marks):
            limits = ends[0] + _PLACES * (ends[1] - ends[0])
            excess = self.widths(limits) - max(self.widths(np.array(ends)).max() - self.limits.width / 2, 0)
            if excess.max() > widest:
                best, widest = float(limits[excess.argmax()]), excess.max()
        return best

    @property
    def span(self) -> tuple[float, float]:
        return self.hull()[0].usage, self.hull()[-1].usage


def _price(left: _Point, right: _Point) -> float:
    return (left.cost - right.cost) / (right.usage - left.usage)


def _rows_with(exact: "pandas.DataFrame", usage: np.ndarray) -> "pandas.DataFrame":
    """The exact curve, with further rows at these usages."""
    import pandas

    corners = exact["usage"].to_numpy()
    is_new = np.abs(usage[:, None] - corners).min(axis=1) > _SAME_USAGE * np.abs(usage).max()
    usage = np.union1d(corners, usage[is_new & (usage > corners[0])])
    before = corners.searchsorted(usage, side="right") - 1
    costs, prices = np.interp(usage, corners, exact["average_cost"]), exact["price"].to_numpy()[before]
    frame = pandas.DataFrame({"usage": usage, "average_cost": costs, "price": prices})
    frame.attrs = {**exact.attrs, "distorted": [exact.attrs["distorted"][corner] for corner in before]}
    return frame


def _rows_of(hull: list[_Point], usage: str) -> "pandas.DataFrame":
    import pandas

    used, costs, distorted = zip(*hull, strict=True)
    prices = [*itertools.starmap(_price, itertools.pairwise(hull)), 0.0]
    frame = pandas.DataFrame({"usage": used, "average_cost": costs, "price": prices})
    notes = ["The model is too large for the exact curve, so average_cost is the upper bound."]
    notes += ["The model's caps distort some rows."] * any(distorted)
    frame.attrs = {"usage": usage, "converged": True, "notes": notes, "distorted": list(distorted)}
    return frame


def bracketed_curve(
    problem: Problem, usage: str, limits: Limits, exact: "pandas.DataFrame | None" = None
) -> "pandas.DataFrame":
    """The frame of `tradeoff`, with a `lower_bound` and an `upper_bound` in each row.

    `exact` is the curve that sees the whole state, if there is one. Where no method applies it is returned with a note.
    """
    try:
        return _with_bounds(_Sandwich(problem, usage, limits), exact)
    except NoBracketError as error:
        if exact is None:
            raise ModelTooLargeError(f"{why_too_large(problem)} {error}") from None
        exact.attrs["notes"].append(str(error))
        return exact


def _with_bounds(sandwich: _Sandwich, exact: "pandas.DataFrame | None") -> "pandas.DataFrame":
    problem, usage, limits = sandwich.problem, sandwich.usage, sandwich.limits
    if not sandwich.add(_NO_LIMIT):
        raise NoBracketError(
            f"No converged run of a policy within the budgets was found for {problem.env_id}, even with no limit on "
            f"{usage}. Raise seconds."
        )
    if exact is not None:
        sandwich.add_exact(exact)
    sandwich.find_least()
    while (limit := sandwich.widest_limit()) is not None and sandwich.can_go_on:
        sandwich.add(limit)

    hull = sandwich.hull()
    frame = _rows_of(hull, usage) if exact is None else _rows_with(exact, np.array([point.usage for point in hull]))
    rows = frame["usage"].to_numpy()
    frame["lower_bound"], frame["upper_bound"] = sandwich.lower(rows), sandwich.upper(rows)
    widest = sandwich.widths(np.union1d(np.linspace(*sandwich.span, 200), [point.usage for point in hull])).max()
    note = (
        "At each usage, the best cost that these observations allow is between lower_bound, which is proven, and "
        f"upper_bound, which policies reach. From {hull[0].usage:.4g} on, the two are at most {widest:.2%} apart."
    )
    if widest > limits.width:
        note += " Raise seconds." if limit is not None else " To see why, call bracket with such a budget."
    frame.attrs = {**frame.attrs, "width": float(widest), "notes": [*frame.attrs["notes"], note]}
    return frame
