"""A run's score: the best known cost over its own, from 0 to 1. Unlike a gap, one trapped run cannot swamp a mean."""

import functools
from typing import NamedTuple

from freshma_agents.studies.identity import describe_problem, problem_key
from freshma_agents.studies.schema import Record, criterion_of
from freshma_agents.studies.summary import can_reach_optimum, is_over_budget, optimum_is_zero, optimum_of
from freshma_env.gaps import gap_of
from freshma_env.problem import problem_of
from freshma_env.tasks import TASKS_BY_ID, BracketedTask

OPTIMUM, UPPER_END = "optimum", "bracket's upper end"


class Yardstick(NamedTuple):
    cost: float
    kind: str


@functools.cache
def _key_of_task(task_id: str) -> str:
    return problem_key(describe_problem(problem_of(task_id), str))


def yardstick_of(record: Record) -> Yardstick | None:
    """A task's listed bracket stands in for the run's own, so that everyone's scores have the same yardstick."""
    task = TASKS_BY_ID.get(record["env_id"])
    if isinstance(task, BracketedTask) and problem_key(record) == _key_of_task(task.id):
        return Yardstick(task.upper_bound, UPPER_END)
    if (optimum := optimum_of(record)) is not None and can_reach_optimum(record):
        return None if optimum_is_zero(record) else Yardstick(optimum, OPTIMUM)
    upper_end = (record.get("bracket") or {}).get("upper_bound")
    return Yardstick(upper_end, UPPER_END) if upper_end else None


def score_of(record: Record) -> float | None:
    """0 for a run that failed or is over budget. It is 1 / (1 + gap), which also serves for negative costs."""
    if record["status"] == "failed":
        return 0.0
    if (yardstick := yardstick_of(record)) is None:
        return None
    cost = record["figures"][criterion_of(record).cost_name]
    if cost is None or is_over_budget(record):
        return 0.0
    return 1 / (1 + max(gap_of(cost, yardstick.cost) or 0.0, 0.0))
