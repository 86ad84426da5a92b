"""The model-based learner's policy: action probabilities for each observation that it met."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_env.stepping.observability import Observations
from freshma_planners.policies.policy import Inputs, Policy
from freshma_planners.policies.table_policy import checked_table


class ObservationTable(Policy):
    """Row i of `table` is for row i of `observations`. For any other it takes each allowed action equally often."""

    def __init__(self, problem: Problem, observations: np.ndarray, table: np.ndarray) -> None:
        super().__init__(problem)
        self.observations, self.table, self._groups = observations, table, Observations(observations)

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, Any]:
        groups = self._groups.find(inputs.observations)
        weights = np.where(groups[:, None] >= 0, self.table[self._groups.examples[groups]], 1.0)
        if inputs.masks is not None:
            weights *= inputs.masks
            weights += inputs.masks * ~weights.any(axis=1, keepdims=True)
        return weights / weights.sum(axis=1, keepdims=True), None

    def arrays(self) -> dict[str, np.ndarray]:
        return {"observations": self.observations, "table": self.table}

    @classmethod
    def restore(cls, problem: Problem, arrays: Mapping[str, np.ndarray]) -> Self:
        model = problem.stepped_model
        observations, table = (arrays.get(name, np.empty(0)) for name in ("observations", "table"))
        fits = observations.dtype == np.float32 and observations.shape[1:] == (len(model.feature_names()),)
        if not (fits and len(observations) and table.ndim == 2):
            raise FreshmaError("its observations or its table have the wrong shape or type")
        checked_table(table, len(observations), model.num_actions)
        return cls(problem, observations, table)
