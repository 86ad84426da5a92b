import pytest

from freshma_env import TASKS
from freshma_planners import best_rule, solve
from support import SMALL


@pytest.mark.parametrize("task", TASKS, ids=lambda task: task.id)
def test_the_stored_figures_are_current(task):
    best, (name, rule) = solve(task.id), best_rule(task.id)
    assert (best.states, name) == (task.states, task.best_rule)
    assert (best.average_cost, rule.average_cost) == pytest.approx((task.optimum, task.best_rule_cost), abs=1e-6)
    assert best.metrics.get("loss_rate", 0) < 1e-3


def test_the_suite_covers_every_protocol_and_has_five_hard_tasks():
    assert {task.protocol for task in TASKS} == set(SMALL)
    assert sum(task.best_rule_gap >= 0.1 for task in TASKS) >= 5
