"""The two halves of a bracket by beliefs: a round that raises the lower bound, and a trial of the present policy."""

import dataclasses

from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.closed_classes import (
    ClassVariate,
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
            self.search.raise_lower(least_average(listed, 0).lower, "beliefs")

    def try_policy(self, steps: int, seconds: float) -> None:
        refinement = self.refinement
        if isinstance(refinement.grid, MultichainGrid):
            self.try_controller()
            if not self.search.is_narrow(self.search.width):
                self._try_among_classes(refinement.grid, steps, seconds)
            return
        policy = BeliefPolicy(self.problem, refinement.solver)
        if self.problem.criterion.horizon:
            policy = HorizonBeliefPolicy(self.problem, refinement.solver, refinement.baseline, *refinement.witnesses())
        self.search.offer(policy, self.run(policy, steps, seconds, self.control_variate(policy)))

    def try_controller(self) -> None:
        """Offer the exact cost of the vectors' controller, and improve it by policy iteration."""
        solver = self.refinement.solver
        for _ in range(_POLICY_ITERATIONS):
            if not ControllerChain.is_within_reach(solver):
                return
            chain = ControllerChain(solver)
            shares, converged = chain.row_shares()
            result = dataclasses.replace(evaluate_row_shares(self.problem, self.space, shares), converged=converged)
            self.search.offer(Controller(self.problem, solver), result)
            self.search.check_interrupt()
            if self.search.is_narrow(self.search.width) or not self.search.seconds_left:
                return
            solver.vectors = chain.true_vectors()
            self.refinement.back_up()

    def _try_among_classes(self, grid: MultichainGrid, steps: int, seconds: float) -> None:
        """Copies in different classes never agree. So the run has converged if all have settled, and another agrees."""
        policy = BeliefPolicy(self.problem, self.refinement.solver)
        variate = ClassVariate(self.control_variate(policy), grid)
        shorter = self._measure(policy, steps // 4, seconds / 4, variate)
        result = self._measure(policy, steps, seconds / 2, variate)
        margins = sum(upper_end_of(each) - each.average_cost for each in (shorter, result))
        agrees = abs(result.average_cost - shorter.average_cost) <= margins + self.search.resolution
        converged = variate.has_settled and (result.converged or agrees)
        self.search.offer(policy, dataclasses.replace(result, converged=bool(converged)))

    def control_variate(self, policy: BeliefPolicy) -> ControlVariate:
        discount = self.problem.criterion.discount or 1.0
        return ControlVariate(self.space, self.refinement.solver, policy.vectors, self.refinement.baseline, discount)

    def _measure(self, policy: BeliefPolicy, steps: int, seconds: float, controlled_cost: ControlledCost) -> Evaluation:
        search, seconds = self.search, max(seconds, _SHORTEST_RUN_SECONDS)
        return measure(policy, steps, seconds, search.seed, search.check_interrupt, controlled_cost)

    def run(self, policy: BeliefPolicy, steps: int, seconds: float, controlled_cost: ControlledCost) -> Evaluation:
        search, result = self.search, self._measure(policy, steps, seconds, controlled_cost)
        if result.converged or upper_end_of(result) - result.criterion_cost >= search.resolution:
            return result
        # Copies that cycle in step seem to drift, when the halves of the run cut the cycle differently. Such a run
        # has no noise, so it has converged if a shorter one gives the same cost.
        shorter = self._measure(policy, int(_SHORTER_RUN * (result.simulated_steps or steps)), seconds, controlled_cost)
        allowed = max(search.resolution, _SAME_COST * abs(result.criterion_cost))
        return dataclasses.replace(result, converged=abs(shorter.criterion_cost - result.criterion_cost) <= allowed)
