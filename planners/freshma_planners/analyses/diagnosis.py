"""What a policy does, and where it loses against the optimum."""

from typing import Any

import numpy as np

from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_planners.foreign.shortcuts import tabulate
from freshma_planners.kernel import space_of
from freshma_planners.optimum.bellman import Bellman
from freshma_planners.optimum.solving import Solution

_LONGEST_AXIS = 16
_RAREST_CELL = 1e-5
# As a share of the optimal cost: actions this close could not move a gap by 0.01%.
_TIE = 1e-4


def advantages(space: StateSpace, solution: Solution) -> np.ndarray:
    """Q − V for each row: how much more each allowed action costs than its state's best one."""
    with Bellman(space) as bellman:
        row_values = bellman.costs + bellman.expected(solution.values)
    return row_values - np.repeat(np.minimum.reduceat(row_values, space.first_row[:-1]), np.diff(space.first_row))


def policy_map(problem: Problem, policy: Any, solution: Solution) -> dict[str, Any]:
    """The policy on the model's two axes. Each cell is [x, y, its most used action, that action's share].

    A cell's states count by how often the optimal policy has a choice in them, so that the maps of
    different policies cover the same cells with the same weights. An action as good as the optimum's counts as
    that one, and `ties` lists the cells where most states have several such actions. Under budgets no action counts as
    another, since it may differ in its usage.
    """
    space = space_of(problem)
    assert solution.occupancy is not None
    row_counts = np.diff(space.first_row)
    state_weights = solution.occupancy * (row_counts > 1 if row_counts.max() > 1 else 1)
    uses = space.row_weights(tabulate(problem, policy)).tocoo()
    axes = problem.model.picture_axes(space.states)
    x, y = (values[uses.row] for values in axes.values())
    shown = (x < _LONGEST_AXIS) & (y < _LONGEST_AXIS)
    use = np.zeros((_LONGEST_AXIS, _LONGEST_AXIS, problem.model.num_actions))
    best = advantages(space, solution) <= _TIE * abs(solution.average_cost)
    best &= not solution.prices
    actions = space.row_action[uses.col]
    if not solution.prices:
        actions = np.where(best[uses.col], np.asarray(solution.policy)[uses.row], actions)
    weights = uses.data * state_weights[uses.row]
    np.add.at(use, (x[shown], y[shown], actions[shown]), weights[shown])
    has_tie = np.add.reduceat(best, space.first_row[:-1], dtype=int) > 1
    tied = np.zeros(use.shape[:2])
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
    Under budgets they do not, so there are none.
    """
    if solution.prices:
        return []
    space = space_of(problem)
    weights = space.row_weights(tabulate(problem, policy))
    excess = advantages(space, solution)
    advantage = weights @ excess
    loss = occupancy * advantage
    fields, names = list(problem.model.fields()), problem.model.action_names()
    worst = []
    for state in np.argsort(-loss, kind="stable")[:count]:
        if loss[state] <= 1e-9 * abs(solution.average_cost):
            break
        used = weights[[state]]
        costliest = int((used.data * excess[used.indices]).argmax())
        worst.append(
            {
                "state": {
                    name: value for name, value in zip(fields, space.states[state].tolist(), strict=True) if value
                },
                "action": names[space.row_action[used.indices[costliest]]],
                "action_probability": float(used.data[costliest]),
                "optimal_action": names[solution.policy[state]],
                "frequency": float(occupancy[state]),
                "advantage_lost": float(advantage[state]),
                "loss": float(loss[state]),
                "share_of_gap": float(loss[state] / loss.sum()),
            }
        )
    return worst
