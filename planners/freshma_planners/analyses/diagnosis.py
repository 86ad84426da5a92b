"""What a policy does, and where it loses against the optimum."""

import functools
from typing import Any

import numpy as np

from freshma_env.criterion import Criterion
from freshma_env.errors import FreshmaError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_env.stepping.starts import shown_state
from freshma_planners.foreign.shortcuts import no_table, table_policy_of
from freshma_planners.foreign.wrapped_policy import adapt
from freshma_planners.kernel import space_of
from freshma_planners.optimum.solving import Solution
from freshma_planners.policies.occupancy import discounted_shares, row_visits_by_slot
from freshma_planners.policies.table_policy import TablePolicy

_LONGEST_AXIS = 16
_RAREST_CELL = 1e-5
# As a share of the optimal cost: actions this close could not move a gap by 0.01%.
_TIE = 1e-4
# Where the optimal average cost differs between states, a single choice can raise it for ever. This many steps then
# stand for the long run. Average costs within the second share of each other count as equal.
_LONG_RUN_STEPS, _SAME_GAIN = 1e6, 1e-6
_MOST_ROWS_OF_ALL_SLOTS = 20_000_000


def counted_steps(criterion: Criterion) -> float:
    """The sum of the steps' weights in the criterion's cost. An average counts as one step."""
    return criterion.horizon or 1 / (1 - (criterion.discount or 0.0))


def _less_the_best(space: StateSpace, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's Q-value less the least of its state, and those least ones."""
    values = np.minimum.reduceat(q, space.first_row[:-1])
    return q - np.repeat(values, np.diff(space.first_row)), values


def _lost_gains(space: StateSpace, solution: Solution) -> np.ndarray | None:
    """How much each row raises the optimal average cost of what follows. None if no row does."""
    if not solution.criterion.is_average or solution.prices or not solution.converged:
        return None
    gains = space.q(solution.values)[space.rows_of(solution.policy[:])] - solution.values
    rise = space.expected(gains) - gains[space.row_states]
    matters = rise > _SAME_GAIN * np.abs(gains).max()
    return rise * matters if matters.any() else None


def advantages(space: StateSpace, solution: Solution) -> np.ndarray:
    """Q − V for each row: how much more each allowed action costs than its state's best one.

    Under a horizon the shape is (horizon, rows).
    """
    criterion = solution.criterion
    if criterion.horizon is None:
        q, lost = space.q(solution.values, criterion.discount or 1.0), _lost_gains(space, solution)
        return _less_the_best(space, q if lost is None else q + _LONG_RUN_STEPS * lost)[0]
    if criterion.horizon * space.num_rows > _MOST_ROWS_OF_ALL_SLOTS:
        raise FreshmaError(
            f"horizon={criterion.horizon:,} is too long to compare the actions of every slot: for this model the limit "
            f"is {_MOST_ROWS_OF_ALL_SLOTS // space.num_rows:,}. Lower the horizon, or leave it out."
        )
    by_slot, values = np.empty((criterion.horizon, space.num_rows)), np.zeros(space.num_states)
    for slot in reversed(range(criterion.horizon)):
        by_slot[slot], values = _less_the_best(space, space.q(values))
    return by_slot


def tables_by_slot(problem: Problem, policy: Any) -> np.ndarray:
    """The policy's table for each slot of the horizon. With no horizon, one table stands for all slots."""
    if not isinstance(policy, TablePolicy):
        wrapped = adapt(problem, policy)
        if (policy := table_policy_of(wrapped)) is None:
            raise no_table(wrapped)
    table, slots = policy.table_on(space_of(problem)), problem.criterion.horizon or 1
    return table[:slots] if policy.depends_on_slot else np.broadcast_to(table, (slots, *table.shape))


def weights_by_slot(
    problem: Problem, tables: np.ndarray, occupancy: np.ndarray | None, solution: Solution | None = None
) -> np.ndarray:
    """Shape (slots, states), with a sum of 1: how much each state counts in the criterion, under `tables_by_slot`.

    `occupancy` is that of their evaluation. Give the `solution` to weigh its `advantages`: a state that is soon left
    for good then counts too, if its choice decides the long run.
    """
    space, criterion = space_of(problem), problem.criterion
    if criterion.horizon is not None:
        visits = row_visits_by_slot(space, tables, problem.start_in(space))
        return np.array([np.add.reduceat(each, space.first_row[:-1]) for each in visits]) / criterion.horizon
    discount = criterion.discount
    if solution is not None and _lost_gains(space, solution) is not None:
        discount = 1 - 1 / _LONG_RUN_STEPS
    if discount is not None:
        return discounted_shares(space.under(tables[0]), discount, problem.start_in(space))[0][None]
    assert occupancy is not None
    return occupancy[None]


def policy_map(problem: Problem, policy: Any, solution: Solution) -> dict[str, Any]:
    """The policy on the model's two axes. Each cell is [x, y, its most used action, that action's share].

    A cell's states count by how often the optimal policy has a choice in them, so that the maps of
    different policies cover the same cells with the same weights. An action as good as the optimum's counts as
    that one, and `ties` lists the cells where most states have several such actions. Under budgets no action counts as
    another, since it may differ in its usage. Under a horizon a cell sums up all slots.
    """
    space, optimal_tables = space_of(problem), tables_by_slot(problem, solution.policy)
    row_counts = np.diff(space.first_row)
    has_choice = row_counts > 1 if row_counts.max() > 1 else 1
    state_weights = weights_by_slot(problem, optimal_tables, solution.occupancy) * has_choice
    tie = _TIE * abs(solution.criterion_cost) / counted_steps(problem.criterion)
    are_best = (np.atleast_2d(advantages(space, solution)) <= tie) & (not solution.prices)
    axes = problem.model.picture_axes(space.states)
    use = np.zeros((_LONGEST_AXIS, _LONGEST_AXIS, problem.model.num_actions))
    tied = np.zeros(use.shape[:2])
    for slot, table in enumerate(tables_by_slot(problem, policy)):
        uses, best = space.row_weights(table).tocoo(), are_best[slot]
        x, y = (values[uses.row] for values in axes.values())
        shown, actions = (x < _LONGEST_AXIS) & (y < _LONGEST_AXIS), space.row_action[uses.col]
        if not solution.prices:
            actions = np.where(best[uses.col], optimal_tables[slot, uses.row], actions)
        weights = uses.data * state_weights[slot, uses.row]
        np.add.at(use, (x[shown], y[shown], actions[shown]), weights[shown])
        has_tie = np.add.reduceat(best, space.first_row[:-1], dtype=int) > 1
        np.add.at(tied, (x[shown], y[shown]), (weights * (has_tie[uses.row] & best[uses.col]))[shown])
    totals, names = use.sum(axis=2), problem.model.action_names()
    cells: list[list[Any]] = [
        [int(x), int(y), int(use[x, y].argmax()), round(float(use[x, y].max() / totals[x, y]), 3)]
        for x, y in np.argwhere(totals > _RAREST_CELL * state_weights.sum())
    ]
    return {
        "axes": list(axes),
        "cells": cells,
        "ties": [[x, y] for x, y, *_ in cells if tied[x, y] > totals[x, y] / 2],
        "actions": {str(cell[2]): names[cell[2]] for cell in cells},
    }


def worst_states(
    problem: Problem, policy: Any, occupancy: np.ndarray, solution: Solution, count: int = 8
) -> list[dict[str, Any]]:
    """The states with the largest `loss`: how often the policy is there, times the advantage that it loses.

    By the performance difference lemma, the losses of all states add up to the policy's cost minus the optimum.
    Under budgets they do not, so there are none. Under a horizon each entry is for one `slot`.
    """
    if solution.prices:
        return []
    space, tables = space_of(problem), tables_by_slot(problem, policy)
    excess = np.atleast_2d(advantages(space, solution))
    frequency = weights_by_slot(problem, tables, occupancy, solution)
    advantage = np.array([space.row_weights(table) @ each for table, each in zip(tables, excess, strict=True)])
    loss = counted_steps(problem.criterion) * frequency * advantage
    names, optimal_tables = problem.model.action_names(), tables_by_slot(problem, solution.policy)
    uses_in = functools.cache(lambda slot: space.row_weights(tables[slot]))
    worst = []
    for place in np.argsort(-loss, axis=None, kind="stable")[:count].tolist():
        slot, state = divmod(place, space.num_states)
        if loss[slot, state] <= 1e-9 * abs(solution.criterion_cost):
            break
        used = uses_in(slot)[[state]]
        costliest = int((used.data * excess[slot, used.indices]).argmax())
        worst.append(
            {
                **({} if problem.criterion.horizon is None else {"slot": slot}),
                "state": shown_state(problem.model, space.states[state]),
                "action": names[space.row_action[used.indices[costliest]]],
                "action_probability": float(used.data[costliest]),
                "optimal_action": names[optimal_tables[slot, state]],
                "frequency": float(frequency[slot, state]),
                "advantage_lost": float(advantage[slot, state]),
                "loss": float(loss[slot, state]),
                "share_of_gap": float(loss[slot, state] / loss.sum()),
            }
        )
    return worst
