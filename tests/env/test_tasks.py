import dataclasses

import pytest

from freshma_env import TASKS
from freshma_env.problem import problem_of
from freshma_env.tasks import ALL_TASKS, BRACKETED_TASKS, MANY_NODE_TASKS, TASK_GROUPS, Task, caveats_of
from freshma_planners import best_rule, evaluate, solve
from freshma_planners.brackets.relaxation.lagrangian import relax
from freshma_planners.evaluation import sampling
from freshma_planners.foreign.wrapped_policy import adapt
from support import ALOHA, POLLING, ROOT, SMALL, TREE


@pytest.mark.parametrize("task", [task for task in ALL_TASKS if isinstance(task, Task)], ids=lambda task: task.id)
def test_the_stored_results_are_current(task):
    best, (name, rule) = solve(task.id), best_rule(task.id)
    assert (best.states, name) == (task.states, task.best_rule)
    assert (best.average_cost, rule.average_cost) == pytest.approx((task.optimum, task.best_rule_cost), abs=1e-6)
    assert best.metrics.get("loss_rate", 0) < 1e-3


def test_the_suite_covers_every_protocol_and_has_five_tasks_that_are_hard_for_its_rules():
    assert {task.protocol for task in TASKS} == set(SMALL)
    assert sum(task.best_rule_gap >= 0.1 for task in TASKS) >= 5


@pytest.mark.parametrize("task", [task for task in ALL_TASKS if task.protocol in (POLLING, ALOHA, TREE)])
def test_only_a_tasks_own_model_gets_its_tolerance_for_the_age_cap(task):
    model = problem_of(task.id).model

    def warns(model, capped_part):
        return bool(caveats_of(model, {"average_aoii": 1.0, "age_cap_share": capped_part / model.max_age}))

    assert warns(model, 0.71) and not warns(model, 0.69)
    other = dataclasses.replace(model, max_age=model.max_age + 1)
    assert warns(other, 0.31) and not warns(other, 0.29)


def test_the_groups_divide_the_tasks():
    sizes = {"exact": 12, "receiver": 3, "many-nodes": 3, "bracketed": 6, "all": 18, "sources": 4, "core": 11}
    assert {name: len({task.id for task in group}) for name, group in TASK_GROUPS.items()} == sizes
    assert {task.id for group in TASK_GROUPS.values() for task in group} == {task.id for task in ALL_TASKS}
    assert (*TASK_GROUPS["exact"], *TASK_GROUPS["receiver"], *TASK_GROUPS["many-nodes"]) == TASK_GROUPS["all"]


def test_no_rule_is_near_the_optimum_of_a_core_task():
    for task in TASK_GROUPS["core"]:
        assert (task.best_rule_gap if isinstance(task, Task) else task.best_rule_gap_range[0]) > 0.05


@pytest.mark.parametrize("task", BRACKETED_TASKS, ids=lambda task: task.id)
def test_the_listed_rule_of_a_bracketed_task_costs_what_is_listed(task):
    problem = problem_of(task.id)
    assert task.lower_bound < min(task.upper_bound, task.best_rule_cost)
    if task.id in ("freshma/Fading-Hidden-v0", "freshma/RandomAccess-ARQ3-v0"):
        assert evaluate(problem, task.best_rule).average_cost == pytest.approx(task.best_rule_cost, abs=1e-5)
        return
    steps, warmup = (64_000, 2000) if task.parameters.get("num_nodes", 0) > 30 else (128_000, 1000)
    run = sampling.sample(adapt(problem, task.best_rule), steps, 0, warmup=warmup)
    low, high = run.intervals["average_cost"]
    margin = high - low
    assert run.metrics["average_cost"] == pytest.approx(task.best_rule_cost, abs=margin)
    assert margin < 0.2 * task.best_rule_cost


@pytest.mark.parametrize("task", MANY_NODE_TASKS, ids=lambda task: task.id)
def test_the_listed_relaxations_are_current(task):
    assert task.lower_bound <= relax(problem_of(task.id), 1e8).lower_bound <= task.lower_bound * (1 + 1e-4)


@pytest.mark.parametrize("task", ALL_TASKS, ids=lambda task: task.id)
def test_the_manual_has_the_listed_results(task):
    lines = (ROOT / "docs" / "tasks.md").read_text(encoding="utf-8").splitlines()
    row = next(line for line in lines if line.startswith(f"| `{task.id}`"))
    result = f"{task.optimum:.4f}" if isinstance(task, Task) else f"{task.lower_bound} to {task.upper_bound}"
    assert result in row and f"`{task.best_rule}`" in row
