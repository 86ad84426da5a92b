"""The exact results of a policy's table, under any criterion."""

from typing import Any

import numpy as np

from freshma_env.kernel.mdp import chain_with
from freshma_env.kernel.state_space import StateSpace
from freshma_env.measures import MeasureFunction, is_over_budget
from freshma_env.problem import Problem, problem_of
from freshma_planners.evaluation.caps import hidden_by_caps
from freshma_planners.evaluation.result import Evaluation, metrics_of
from freshma_planners.policies.occupancy import discounted_shares, horizon_shares, long_run_shares, row_visits_by_slot
from freshma_planners.policies.table_policy import HorizonPolicy, TablePolicy


def _evaluation(
    problem: Problem, space: StateSpace, means: np.ndarray, row_shares: np.ndarray | None, **own: Any
) -> Evaluation:
    """`means` are the tallies'. Only measures and budgets need `row_shares`, each row's share of the steps."""
    hidden, magnitudes = tuple[str, ...](), {}
    if row_shares is not None and (problem.measures or problem.budgets):
        rows, measure = np.flatnonzero(row_shares), MeasureFunction(space.model, problem.measures)
        pairs, shares = (space.states[space.row_states[rows]], space.row_action[rows]), row_shares[rows]
        measured = measure(*pairs)
        means = np.append(means, np.einsum("r,rm->m", shares, measured))
        hidden = hidden_by_caps(space.model, measure, *pairs, shares)
        sizes = np.einsum("r,rm->m", shares, np.abs(np.column_stack([space.tallies[rows], measured])))
        magnitudes = dict(zip((*space.model.tallies, *problem.measures), sizes.tolist(), strict=True))
    metrics, horizon = metrics_of(problem, space.model, means), problem.criterion.horizon
    cost = metrics.pop("average_cost")
    return Evaluation(
        average_cost=cost,
        metrics=metrics,
        total_cost=None if horizon is None else horizon * cost,
        over_budget=is_over_budget(problem.budgets, metrics, None, magnitudes) if problem.budgets else None,
        hidden_by_caps=hidden,
        criterion=problem.criterion,
        **own,
    )


def evaluate_row_shares(problem: Problem, space: StateSpace, row_shares: np.ndarray, **own: Any) -> Evaluation:
    """From each row's share of the steps of the long run, or of the horizon. `own` are further fields."""
    return _evaluation(problem, space, np.einsum("r,rt->t", row_shares, space.tallies), row_shares, **own)


def _evaluate_by_slot(problem: Problem, space: StateSpace, policy: HorizonPolicy) -> Evaluation:
    tables, row_shares = policy.table_on(space)[: problem.criterion.horizon], np.zeros(space.num_rows)
    for visits in row_visits_by_slot(space, tables, problem.start_in(space)):
        row_shares += visits
    row_shares /= len(tables)
    return evaluate_row_shares(problem, space, row_shares, occupancy=np.add.reduceat(row_shares, space.first_row[:-1]))


def evaluate_table(
    space: StateSpace,
    table: np.ndarray | TablePolicy,
    values: np.ndarray | None = None,
    problem: Problem | None = None,
) -> Evaluation:
    """`problem` brings the criterion, the measures and the budgets. The criterion's `values` only make it quicker.

    A table that depends on the slot must come as a `HorizonPolicy`.
    """
    problem = problem or problem_of(space.model)
    if isinstance(table, HorizonPolicy):
        return _evaluate_by_slot(problem, space, table)
    table = table.table_on(space) if isinstance(table, TablePolicy) else table
    chain, criterion, start = space.under(table), problem.criterion, problem.start_in(space)
    discounted_cost, converged = None, True
    if criterion.horizon is not None:
        shares = horizon_shares(chain, criterion.horizon, start)
    elif criterion.discount is None:
        shares, converged = long_run_shares(chain, start, values)
    else:
        # Both need the product of the stages, so it is made once.
        chain = chain_with((chain.transitions(),), chain.tallies)
        shares, converged = long_run_shares(chain, start, values)
        weights, weights_converged = discounted_shares(chain, criterion.discount, start, values)
        discounted_cost = float(np.einsum("s,s->", weights, chain.costs)) / (1 - criterion.discount)
        converged &= weights_converged
    means = np.einsum("s,st->t", shares, chain.tallies)
    row_shares = shares @ space.row_weights(table) if problem.measures or problem.budgets else None
    return _evaluation(
        problem, space, means, row_shares, occupancy=shares, converged=converged, discounted_cost=discounted_cost
    )
