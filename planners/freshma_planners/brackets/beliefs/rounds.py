"""The two halves of a bracket by beliefs: a round that raises the lower bound, and a trial of the present policy."""

import dataclasses

import numpy as np

from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.closed_classes import (
    ControllerChain,
    MultichainGrid,
    belief_mdp,
    least_average,
)
from freshma_planners.brackets.beliefs.horizon import HorizonBeliefPolicy
from freshma_planners.brackets.beliefs.refinement import Refinement
from freshma_planners.brackets.beliefs.tracking import BeliefPolicy, Controller, ControlVariate
from freshma_planners.brackets.search import Search, upper_end_of
from freshma_planners.brackets.upper_bound import ControlledCost, measure
from freshma_planners.evaluation.exact import evaluate_row_shares
from freshma_planners.evaluation.result import Evaluation

_SHORTEST_RUN_SECONDS, _SHORTER_RUN, _SAME_COST = 0.2, 0.6, 1e-4
_POLICY_ITERATIONS = 3


class Rounds:
    """It reports both ends to the `search`."""

    def __init__(self, problem: Problem, space: StateSpace, refinement: Refinement, search: Search) -> None:
        self.problem, self.space, self.refinement, self.search = problem, space, refinement, search

    def refine(self) -> None:
        self.refinement.step()
        self.search.raise_lower(self.refinement.lower_bound, "beliefs")

    def list_beliefs(self) -> None:
        """Under the long-run average, raise the lower bound to the optimum if only few beliefs can be reached."""
        if listed := belief_mdp(self.refinement.pomdp, self.space.tallies):
            self.search.raise_lower(least_average(listed, 0), "beliefs")

    def try_policy(self, steps: int, seconds: float) -> None:
        if self.try_controller():
            return
        refinement = self.refinement
        policy = BeliefPolicy(self.problem, refinement.solver)
        if self.problem.criterion.horizon:
            policy = HorizonBeliefPolicy(self.problem, refinement.solver, refinement.baseline, *refinement.witnesses())
        self.search.offer(policy, self.run(policy, steps, seconds, self.control_variate(policy)))

    def try_controller(self) -> bool:
        """With several closed classes, offer an exact cost. True if chance picks the class, so runs would be noisy."""
        refinement, solver = self.refinement, self.refinement.solver
        if not isinstance(refinement.grid, MultichainGrid) or not ControllerChain.is_within_reach(solver):
            return False
        for _ in range(_POLICY_ITERATIONS):
            self.search.check_interrupt()
            chain = ControllerChain(solver)
            shares, converged = chain.row_shares()
            result = dataclasses.replace(evaluate_row_shares(self.problem, self.space, shares), converged=converged)
            self.search.offer(Controller(self.problem, solver), result)
            if self.search.is_narrow(self.search.width) or not self.search.seconds_left:
                break
            solver.vectors = chain.true_vectors()
            refinement.back_up()
        return len(np.unique(refinement.grid.classes.labels[self.space.row_states[shares > 0]])) > 1

    def control_variate(self, policy: BeliefPolicy) -> ControlVariate:
        discount = self.problem.criterion.discount or 1.0
        return ControlVariate(self.space, self.refinement.solver, policy.vectors, self.refinement.baseline, discount)

    def run(self, policy: BeliefPolicy, steps: int, seconds: float, controlled_cost: ControlledCost) -> Evaluation:
        search = self.search
        limits = (max(seconds, _SHORTEST_RUN_SECONDS), search.seed, search.check_interrupt, controlled_cost)
        result = measure(policy, steps, *limits)
        if result.converged or upper_end_of(result) - result.criterion_cost >= search.resolution:
            return result
        # Copies that cycle in step seem to drift, when the halves of the run cut the cycle differently. Such a run
        # has no noise, so it has converged if a shorter one gives the same cost.
        shorter = measure(policy, int(_SHORTER_RUN * (result.simulated_steps or steps)), *limits)
        allowed = max(search.resolution, _SAME_COST * abs(result.criterion_cost))
        return dataclasses.replace(result, converged=abs(shorter.criterion_cost - result.criterion_cost) <= allowed)
