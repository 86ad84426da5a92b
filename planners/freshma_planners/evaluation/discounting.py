"""A policy's expected discounted cost from the empty state."""

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.parameters import check_real
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem
from freshma_planners.chains.long_run import allowed_error
from freshma_planners.optimum.solver import Solver, StoppingRule

# An episode ends when the discount has fallen to this.
_LAST_WEIGHT = 1e-6


def check_discount(problem: Problem, discount: float) -> float:
    discount = check_real("discount", discount, above=0, below=1)
    if isinstance(problem.model, Scheduling) and problem.model.channels > 1:
        raise FreshmaError(
            "With several channels a slot has several steps, so a discount for each step would not be one for each "
            "slot. Leave out discount."
        )
    return discount


def exact_discounted_cost(
    space: StateSpace, table: np.ndarray, discount: float, values: np.ndarray | None = None
) -> tuple[float, bool]:
    """The cost, and whether it converged. A policy is an MDP with one action, so value iteration bounds its cost."""
    found = Solver(space.under(table), discount).run(StoppingRule(1e-10, 1e-11), guess=values)
    cost = (found.lower + found.upper) / 2
    return cost, found.upper - found.lower <= 2 * allowed_error(cost)
