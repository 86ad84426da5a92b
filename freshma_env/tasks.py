"""The benchmark's tasks. A task never changes: other parameters get a new `-vN`."""

import dataclasses
from collections.abc import Mapping
from typing import Any


@dataclasses.dataclass(frozen=True)
class Task:
    """A protocol at fixed parameters, with figures that tests/test_tasks.py recomputes."""

    id: str
    protocol: str
    summary: str
    parameters: Mapping[str, Any]
    states: int
    optimum: float
    best_rule: str
    best_rule_cost: float

    @property
    def best_rule_gap(self) -> float:
        return self.best_rule_cost / self.optimum - 1


TASKS: tuple[Task, ...] = ()
