"""Policies beside the curve of the least cost against one usage."""

import csv
import dataclasses
import hashlib
import io
import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from freshma_agents.metric_tables import Row
from freshma_agents.studies.results import csv_cell
from freshma_env.gaps import gap_of
from freshma_env.measures import check_usage_name
from freshma_env.problem import Problem
from freshma_env.progress import progress_bar
from freshma_env.result_keys import metric_key
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.scoring import caveats_of, evaluate_quietly, why_too_large
from freshma_planners.foreign.shortcuts import as_table
from freshma_planners.foreign.wrapped_policy import adapt
from freshma_planners.optimum.budgets import BudgetSolver
from freshma_planners.optimum.tradeoff import tradeoff

CSV_VERSION = 1
POLICY, RULE, TUNABLE_RULE = "policy", "rule", "tunable rule"
_COLUMNS = ("kind", "name", "usage", "average_cost", "price", "gap_at_usage", "exact", "converged", "distorted")


@dataclasses.dataclass(frozen=True)
class Tradeoff:
    problem: Problem
    usage: str
    tolerance: float
    converged: bool
    curve: list[Row]
    """Each corner's `usage`, `average_cost` and `price`, and whether the model's caps have `distorted` it.

    Where the curve is only bracketed, a corner also has a `lower_bound` and an `upper_bound`.
    """
    points: list[Row]
    notes: list[str]

    def to_json(self) -> dict[str, Any]:
        return {**self.problem.to_json(), **{name: value for name, value in vars(self).items() if name != "problem"}}

    def to_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        columns = (*_COLUMNS, "over_budget")
        bounds = [name for name in ("lower_bound", "upper_bound") if name in self.curve[0]]
        writer.writerow([*columns, "env_id", "usage_name", "format_version", *bounds])
        is_exact = not (bounds and why_too_large(self.problem))
        corner = {"kind": "curve", "name": "optimal", "exact": is_exact, "converged": self.converged}
        for row in (*({**corner, **each} for each in self.curve), *self.points):
            ends = [None if row.get(name) == math.inf else row.get(name) for name in bounds]
            cells = [*map(row.get, columns), self.problem.env_id, self.usage, CSV_VERSION, *ends]
            writer.writerow(map(csv_cell, cells))
        return text.getvalue()


def _distinct_variants(problem: Problem) -> Iterator[str]:
    """One name for each policy among the tunable rules that is not a standard rule. None if they must be simulated."""
    model, seen = problem.stepped_model, set()
    standard = model.rules()
    for name in () if problem.as_receiver or why_too_large(problem) else {**standard, **model.rule_variants()}:
        if (table := as_table(adapt(problem, name))) is None:
            continue
        digest = hashlib.blake2b(table.tobytes()).digest()
        if digest not in seen and name not in standard:
            yield name
        seen.add(digest)


def _point(problem: Problem, usage: str, result: Evaluation, curve: list[Row], tolerance: float) -> Row:
    used, cost = result.metrics[usage], result.average_cost
    least_costs = [row["lower_bound" if "lower_bound" in row else "average_cost"] for row in curve]
    least = float(np.interp(used, [row["usage"] for row in curve], least_costs))
    gap = None if result.over_budget else gap_of(cost, least)
    caveats = caveats_of(problem, result)
    return {
        "usage": used,
        "average_cost": cost,
        # The straight lines lie a little above the true curve.
        "gap_at_usage": 0.0 if gap is not None and -tolerance <= gap < 0 else gap,
        "over_budget": bool(result.over_budget),
        "exact": result.exact,
        "converged": result.converged,
        "distorted": bool(caveats),
        "caveats": caveats,
        "intervals": result.intervals
        and {"usage": result.intervals[usage], "average_cost": result.intervals["average_cost"]},
        "notes": list(result.notes),
    }


def tradeoff_with_points(
    problem: Problem, usage: str, policies: Mapping[str, Any], tolerance: float, **effort: Any
) -> Tradeoff:
    """The curve, with the model's rules and `policies` as points. A point is over budget only for another usage.

    `effort` are further options of `tradeoff`.
    """
    check_usage_name(problem.model, problem.measures, usage)
    # A result reports each usage that has a budget.
    measured = dataclasses.replace(problem, budgets={**problem.budgets, usage: sys.float_info.max / 2})
    # Before the curve, so that a policy that does not fit fails at once.
    given = {name: adapt(measured, policy) for name, policy in policies.items()}
    frame = tradeoff(problem, usage, tolerance=tolerance, **effort)
    curve: list[Any] = frame.assign(distorted=frame.attrs["distorted"]).to_dict("records")
    kinds = dict.fromkeys(problem.stepped_model.rules(), RULE) | dict.fromkeys(
        _distinct_variants(problem), TUNABLE_RULE
    )
    kinds |= dict.fromkeys(given, POLICY)
    points = []
    with progress_bar(True, "Rules and policies", len(kinds), after=3) as show:
        for name, kind in kinds.items():
            result = evaluate_quietly(measured, given.get(name, name))
            points.append({"name": name, "kind": kind, **_point(problem, usage, result, curve, tolerance)})
            show(advance=1)
    return Tradeoff(problem, usage, tolerance, frame.attrs["converged"], curve, points, frame.attrs["notes"])


def gaps_under_budgets(problem: Problem, metrics: Row) -> Row:
    """The `gap` and `gap_at_usage` of a policy with these metrics, or None where it has none."""
    if why_too_large(problem):
        return {"gap": None, "gap_at_usage": None}
    solver = BudgetSolver(problem)
    optima = {
        "gap": None if metrics["over_budget"] else solver.optimum_at(problem.budgets),
        "gap_at_usage": solver.optimum_at({name: metrics[metric_key(name)] for name in problem.budgets}),
    }
    gaps: Row = {name: None if best is None else gap_of(metrics["average_cost"], best) for name, best in optima.items()}
    notes = list(dict.fromkeys([*metrics.get("notes", []), *problem.notes_on_optimum()]))
    return {**gaps, **({"notes": notes} if notes else {})}
