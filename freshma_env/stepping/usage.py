"""What a step uses of each budget."""

import numpy as np

from freshma_env.measures import MeasureFunction, taken_actions
from freshma_env.problem import Problem
from freshma_env.stepping.batch import Batch


class UsageMeter:
    def __init__(self, problem: Problem) -> None:
        model, budgets = problem.stepped_model, problem.budgets
        measures = {name: measure for name, measure in problem.measures.items() if name in budgets}
        self._measure = MeasureFunction(model, measures)
        self._tallies = [model.tallies.index(name) for name in budgets if name not in measures]
        names = [*(name for name in budgets if name not in measures), *measures]
        self._order = [names.index(name) for name in budgets]

    def step(self, batch: Batch, actions: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, ...]:
        """What `batch.step` returns, and the usage: shape (copies,) for one budget, or else (copies, budgets)."""
        measured = self._measure(batch.states, taken_actions(actions, masks)) if self._measure.measures else None
        before = batch.tallies[:, self._tallies]
        stepped = batch.step(actions)
        usage = batch.tallies[:, self._tallies] - before
        if measured is not None:
            usage = np.hstack([usage, measured])[:, self._order]
        return *stepped, usage[:, 0] if len(self._order) == 1 else usage

    def nothing(self, copies: int) -> np.ndarray:
        return np.zeros(copies if len(self._order) == 1 else (copies, len(self._order)))
