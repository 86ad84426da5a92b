"""From a proof and a policy's evaluation to a `Solution`, with its warnings."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from freshma_env.problem import Problem
from freshma_env.warning import warn
from freshma_planners.chains.long_run import allowed_error
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.scoring import warn_of_result
from freshma_planners.kernel import space_of
from freshma_planners.optimum.solution import Solution
from freshma_planners.policies.table_policy import HorizonPolicy, TablePolicy
from freshma_planners.solver.solver import Certificate
from freshma_planners.solver.stopping import typical_size


def solution_fields(problem: Problem, evaluation: Evaluation, started: float, cautions: list[str]) -> dict[str, Any]:
    """What a solution takes from its policy's evaluation. This is where it warns."""
    warn_of_result(problem, evaluation, "the optimal policy")
    for caution in cautions:
        warn(caution)
    notes = [] if problem.fully_observed else problem.notes_on_optimum()
    return {
        **{field.name: getattr(evaluation, field.name) for field in dataclasses.fields(evaluation) if field.init},
        "notes": (*evaluation.notes, *notes, *cautions),
        "discount": problem.criterion.discount,
        "solve_seconds": time.perf_counter() - started,
    }


def table_solution(
    problem: Problem, policy: TablePolicy, evaluation: Evaluation, started: float, **own: Any
) -> Solution:
    space, fields = space_of(problem), solution_fields(problem, evaluation, started, own.pop("cautions"))
    return Solution(**{**fields, **own}, policy=policy, states=space.num_states, build_seconds=space.build_seconds)


def table_policy_for(problem: Problem, table: np.ndarray) -> TablePolicy:
    kind = TablePolicy if problem.criterion.horizon is None else HorizonPolicy
    return kind(problem.observed_as("features") if problem.as_receiver else problem, space_of(problem).states, table)


def no_convergence(sweeps: int, lower: float, upper: float, is_cut_short: bool) -> str:
    remedy = "Raise max_sweeps or tolerance." if is_cut_short else "It could not narrow them further. Raise tolerance."
    known = f"lies between {lower:.12g} and {upper:.12g}" if upper < math.inf else f"is at least {lower:.12g}"
    return f"The solver did not converge in {sweeps:,} sweeps: the optimum {known}. {remedy}"


def verdict(
    problem: Problem, best: Certificate, evaluation: Evaluation, costs: np.ndarray, max_sweeps: int
) -> dict[str, Any]:
    """A solution's cost, bounds and `cautions`. `costs` tell the size of a step's."""
    criterion, cautions = problem.criterion, []
    if not best.converged:
        cautions.append(no_convergence(best.sweeps, best.lower, best.upper, best.sweeps + 5 >= max_sweeps))
    # The policy's cost provably lies within the bounds, and is computed apart from them: a check of both.
    cost = evaluation.criterion_cost
    nearest, steps = min(max(cost, best.lower), best.upper), criterion.horizon or 1 / (1 - (criterion.discount or 0))
    agrees = abs(nearest - cost) <= allowed_error(max(abs(cost), steps * typical_size(costs) / 100))
    if evaluation.converged and not agrees:
        cautions.append(
            f"The best policy costs {cost:.12g}, outside the solver's bounds of {best.lower:.12g} and "
            f"{best.upper:.12g}. Trust neither, and please report this with the model and its parameters."
        )
    return {
        criterion.cost_name: nearest if agrees else cost,
        "converged": best.converged and agrees and evaluation.converged,
        "cautions": cautions,
        "lower_bound": best.lower,
        "upper_bound": best.upper,
        "sweeps": best.sweeps,
    }
