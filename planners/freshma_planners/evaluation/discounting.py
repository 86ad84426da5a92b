"""A policy's expected discounted cost from the empty state."""

import functools
import math
import time

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.intervals import BATCHES, margin_of_mean
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.parameters import check_real
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem
from freshma_planners.chains.long_run import allowed_error
from freshma_planners.evaluation import sampling
from freshma_planners.foreign.wrapped_policy import WrappedPolicy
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


def simulated_discounted_cost(
    policy: WrappedPolicy, discount: float, steps: int | None, seed: int
) -> tuple[float, tuple[float, float]]:
    """The mean over independent episodes, and its 95% interval."""
    length, wanted = math.ceil(math.log(_LAST_WEIGHT, discount)), steps or sampling.DEFAULT_STEPS
    if BATCHES * length > max(wanted, sampling.DEFAULT_STEPS):
        raise FreshmaError(
            f"This policy has to be simulated, and at discount={discount} that takes {BATCHES * length:,} steps. "
            "Pass as many steps, or lower the discount."
        )
    deadline = math.inf if steps else time.perf_counter() + sampling.DEFAULT_SECONDS / 2
    convention, copies = sampling.how_to_run(policy, sampling.most_copies(policy, wanted), wanted)
    new_batch = functools.partial(sampling.ChainBatch, policy.problem, np.random.default_rng([seed, 1]))
    returns: list[float] = []
    with policy.running(seed):
        loop = policy.loop(convention, new_batch, copies, seed)
        while len(returns) < BATCHES or (len(returns) * length < wanted and time.perf_counter() < deadline):
            for batch in loop.envs.batches:
                batch.states[:] = 0
            loop.reset()
            total = np.zeros(loop.envs.size)
            for step in range(length):
                loop.step(loop.choose(loop.ask()))
                total += discount**step * np.concatenate([each.last_costs for each in loop.envs.batches])[: len(total)]
            returns += total.tolist()
    mean, margin = float(np.mean(returns)), margin_of_mean(np.array(returns))
    # The second term stands for the steps after an episode's end.
    margin += 10 * _LAST_WEIGHT * abs(mean)
    return mean, (mean - margin, mean + margin)
