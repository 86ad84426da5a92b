"""The `Solution` under budgets."""

import math
import time

import numpy as np

from freshma_env.kernel.mdp import COST
from freshma_planners.chains.long_run import RELATIVE_ERROR
from freshma_planners.evaluation.exact import evaluate_table
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.optimum.budgets import BudgetSolver
from freshma_planners.optimum.reporting import no_convergence, table_policy_for, table_solution
from freshma_planners.optimum.solution import Solution
from freshma_planners.solver.solver import StoppingRule
from freshma_planners.solver.stopping import DEFAULT_STOPPING


def solve_under_budgets(solver: BudgetSolver, stopping: StoppingRule = DEFAULT_STOPPING) -> Solution:
    """The upper bound is the cost of the stationary policy itself, evaluated apart from the mixture."""
    problem, space, constrained, started = solver.problem, solver.space, solver.constrained, time.perf_counter()
    # The prices converge more slowly than the cost.
    aim = stopping.times(0.1)
    mixture = solver.within(solver.unit(solver.names[COST]), problem.budgets, aim)
    # Both ends rest on exact evaluations, so by default they need agree only as well as those are known to.
    enough = StoppingRule(relative_tolerance=RELATIVE_ERROR) if stopping == DEFAULT_STOPPING else stopping
    lower, mixed_cost = mixture.lower_bound, float(mixture.means[COST]) if mixture.feasible else math.inf

    def tried(weights: np.ndarray) -> tuple[float, np.ndarray, Evaluation]:
        table = np.zeros((space.num_states, problem.model.num_actions))
        table[space.row_states, space.row_action] = weights
        result = evaluate_table(space, table, constrained.values, problem)
        return math.inf if result.over_budget else result.average_cost, table, result

    def is_near(low: float, high: float) -> bool:
        return high < math.inf and enough.accepts(low, high, space.costs)

    stationary, cautions = constrained.stationary_policy(mixture), []
    upper, table, evaluation = tried(stationary.weights)
    if mixture.feasible and not is_near(mixed_cost, upper):
        for weights in constrained.other_policies(stationary, *solver.limits(problem.budgets), aim):
            upper, table, evaluation = min((upper, table, evaluation), tried(weights), key=lambda each: each[0])
            if is_near(mixed_cost, upper):
                break
        else:
            are_apart = constrained.has_several_classes(stationary)
            which = ", which keep to different closed classes of states" if are_apart else ""
            cautions.append(
                f"A cost of {mixed_cost:.6g} within the budgets is reached by drawing one of several policies at the "
                f"start{which}. But no stationary policy was found that reaches it. This one "
                f"costs {evaluation.average_cost:.6g}{' and overspends' if evaluation.over_budget else ''}."
            )
    if not is_near(lower, mixed_cost if cautions else upper):
        cautions.append(no_convergence(constrained.sweeps, lower, min(mixed_cost, upper), is_cut_short=True))
    return table_solution(
        problem,
        table_policy_for(problem, table),
        evaluation,
        started,
        converged=evaluation.converged and is_near(lower, upper),
        cautions=cautions,
        lower_bound=min(lower, upper),
        upper_bound=upper,
        values=constrained.values,
        sweeps=constrained.sweeps,
        prices=dict(zip(problem.budgets, (mixture.prices * mixture.feasible).tolist(), strict=True)),
    )
