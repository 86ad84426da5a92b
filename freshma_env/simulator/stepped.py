"""An environment's network, one step at a time, for policies that are not a function of the state."""

import functools
import operator
from typing import Any

import numpy as np

from freshma_env.intervals import Metrics
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Problem
from freshma_env.simulator import counterparts
from freshma_env.simulator.loops import step_once
from freshma_env.simulator.metrics import metrics_of
from freshma_env.simulator.running import Run, machine_code
from freshma_env.stepping.batch import outside_the_space


class SteppedNetwork:
    """Separate nodes with the states, actions and costs of `problem.stepped_model`. It starts empty."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._network = counterparts.network_of(problem, None)
        self._run = Run(self._network, counterparts.external_controller(problem), check_integer("seed", seed))
        self._average_cost = functools.partial(counterparts.average_cost, problem)
        self._num_actions = problem.model.num_actions
        self._step = machine_code(step_once, self._run.net, 0, *self._run.scheme)
        self.state = self._run.net.chain_state
        """Shape (fields,): the state as counted from the nodes. Each step overwrites it."""
        self.watched = self._run.watched

    def step(self, action: Any) -> float:
        """The step's cost. For FD that is the environment's formula, while `metrics` are those of the packets."""
        try:
            number = operator.index(action)
        except TypeError:
            number = -1
        if not 0 <= number < self._num_actions:
            raise outside_the_space(action, self._num_actions)
        return self._step(self._run.net, number, *self._run.scheme)

    def totals(self) -> np.ndarray:
        return self._run.totals()

    def metrics(self, totals: np.ndarray) -> Metrics:
        """The metrics between two calls of `totals`, from their difference."""
        return metrics_of(self._network, self._average_cost, totals)
