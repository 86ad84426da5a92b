"""A bracket by beliefs under budgets.

At any prices, a lower bound on cost + prices · usage, less prices · limits, is a lower bound under the budgets. The
grid is an MDP, so column generation finds its best prices. The grid is refined at those, and they are found again.
"""

import dataclasses
import functools
import math

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.kernel.mdp import COST, MDP
from freshma_env.kernel.state_space import StateSpace
from freshma_env.measures import MeasureFunction
from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.closed_classes import MultichainGrid, belief_mdp, least_average
from freshma_planners.brackets.beliefs.online_prices import BudgetedBeliefPolicy, VectorUsage, usage_of_vectors
from freshma_planners.brackets.beliefs.refinement import Refinement
from freshma_planners.brackets.beliefs.rounds import Rounds
from freshma_planners.brackets.beliefs.tracking import BeliefPolicy
from freshma_planners.brackets.result import NoBracketError, infeasible
from freshma_planners.brackets.search import LimitReached, Search, upper_end_of
from freshma_planners.brackets.upper_bound import ControlledCost
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.solver.column_generation import Mixture
from freshma_planners.solver.constrained import ConstrainedSolver
from freshma_planners.solver.solver import StoppingRule

_PRICE_TOLERANCE, _MOST_SWEEPS, _PRICING_GROWTH = 1e-3, 1000, 1.25
# At the best prices several policies tie. The rounds go a little to each side, so that all of them get refined.
_PRICE_SPREAD = 0.02
_ROUNDS_FOR_LEAST_USAGE = 8
_PRICE_FACTORS, _ROUNDS_AT_OTHER_PRICES = (1.2, 2.0), 6
# Prices that move cost something, and so does aiming under the limits. Each may take this share of the width that was
# asked for, within these bounds.
_SHARE_LOST, _LOSS_BOUNDS = 0.1, (1e-4, 3e-3)
# Of the limit, and of a step's largest usage times the mean one.
_LARGEST_MARGIN, _LEAST_VARIANCE = 0.01, 0.05
_MOST_RUNS, _SAFETY, _SLOWING = 5, 1.25, 6


def usage_of_rows(problem: Problem, space: StateSpace) -> np.ndarray:
    """Shape (rows, budgets)."""
    columns = dict(zip(space.model.tallies, space.tallies.T, strict=True))
    measure = MeasureFunction(space.model, {name: problem.measures[name] for name in problem.budgets.keys() - columns})
    try:
        measured = measure(space.states[space.row_states], space.row_action)
    except FreshmaError as error:
        if remembered := measure.fields_read & problem.stepped_model.fields().keys() - space.model.fields().keys():
            raise NoBracketError(
                f"No method brackets a budget on a measure that reads the receiver's memory ({min(remembered)}). "
                "Write the measure with the model's own fields."
            ) from error
        raise
    columns |= dict(zip(measure.measures, measured.T, strict=True))
    return np.column_stack([columns[name] for name in problem.budgets])


def _divided(numerators: np.ndarray | float, denominators: np.ndarray, where_zero: float) -> np.ndarray:
    return np.divide(numerators, denominators, out=np.full(len(denominators), where_zero), where=denominators > 0)


class RoundsUnderBudgets(Rounds):
    def __init__(self, problem: Problem, space: StateSpace, refinement: Refinement, search: Search) -> None:
        super().__init__(problem, space, refinement, search)
        self._usage, self._limits = usage_of_rows(problem, space), np.array(list(problem.budgets.values()))
        self._tallies = np.column_stack([space.costs, self._usage])
        self._best_prices = self._prices = np.zeros(len(self._limits))
        self._rounds, self._next_pricing, self._generator = 0, 0.0, np.random.default_rng(0)

    def _raise_lower(self, bound: float, prices: np.ndarray) -> None:
        self.search.raise_lower(bound, "beliefs", dict(zip(self.problem.budgets, prices.tolist(), strict=True)))

    def _best_mixture(self, mdp: MDP, start: int, tolerance: float) -> Mixture[np.ndarray]:
        cost, limited = np.eye(1, self._tallies.shape[1], COST)[0], range(1, self._tallies.shape[1])
        solver = ConstrainedSolver(mdp, start, _MOST_SWEEPS)
        return solver.minimise(cost, limited, self._limits.tolist(), StoppingRule(tolerance))

    @functools.cached_property
    def _listed(self) -> MDP | None:
        return belief_mdp(self.refinement.pomdp, self._tallies)

    def _least(self, weights: np.ndarray) -> float:
        """A proven lower bound on the long-run mean of the weighted usage."""
        if self._listed:
            return least_average(self._listed, 0, self._listed.tallies[:, 1:] @ weights).lower
        self.refinement.reprice(self._usage @ weights)
        try:
            for _ in range(_ROUNDS_FOR_LEAST_USAGE):
                self.refinement.step()
        except LimitReached as limit:
            if limit.reason == "interrupted":
                raise
        return max(self.refinement.lower_bound, float(self.refinement.grid.costs.min()))

    def _refuse_if_infeasible(self, weights: np.ndarray) -> None:
        """`weights` combine the budgets into one that seems out of reach."""
        weights, alone = weights / weights.max(), dict(zip(self.problem.budgets, np.eye(len(weights)), strict=True))
        if self._least(weights) > weights @ self._limits:
            least = {name: self._least(unit) for name, unit in alone.items() if unit @ weights}
            raise infeasible(self.problem.budgets, least)

    def _find_prices(self) -> None:
        grid = self.refinement.grid
        tolerance = _PRICE_TOLERANCE * self.refinement.scale
        mixture = self._best_mixture(grid.as_mdp(self._tallies, exact=False), grid.pomdp.start, tolerance)
        if mixture.feasible:
            self._best_prices = mixture.prices
        else:
            self._refuse_if_infeasible(mixture.prices)

    def refine(self) -> None:
        if self._rounds >= self._next_pricing:
            self._find_prices()
            self._next_pricing = _PRICING_GROWTH * self._rounds
        self._rounds += 1
        spread = _PRICE_SPREAD * self._generator.uniform(-1, 1, len(self._limits))
        self._refine_at(self._best_prices * (1 + spread * (self._rounds % 2)), rounds=1)

    def _refine_at(self, prices: np.ndarray, rounds: int) -> None:
        self._prices = prices
        self.refinement.reprice(self.space.costs + self._usage @ prices)
        for _ in range(rounds):
            self.refinement.step()
        self._raise_lower(self.refinement.lower_bound - prices @ self._limits, prices)

    def list_beliefs(self) -> None:
        if self._listed:
            mixture = self._best_mixture(self._listed, 0, self.search.resolution)
            if mixture.feasible:
                self._raise_lower(mixture.lower_bound, mixture.prices)
            else:
                self._refuse_if_infeasible(mixture.prices)

    def _usage_range(self, result: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """Each usage's mean, and the top of its interval."""
        assert result.intervals is not None
        names = list(self.problem.budgets)
        return np.array([result.metrics[name] for name in names]), np.array([result.intervals[n][1] for n in names])

    def _first_control(self, free_run: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """Targets and step sizes. Moving prices cost about step size × the usage's asymptotic variance / 4."""
        (means, tops), largest = self._usage_range(free_run), np.abs(self._usage).max(axis=0)
        measured = (free_run.simulated_steps or 0) * ((tops - means) / 2) ** 2
        variances = np.maximum(measured, _LEAST_VARIANCE * largest * np.maximum(np.abs(means), np.abs(self._limits)))
        size = max(abs(free_run.average_cost), self.refinement.scale / 4)
        loss = size * np.clip(_SHARE_LOST * self.search.width, *_LOSS_BOUNDS) / len(means)
        step_sizes = _divided(4 * loss, variances, 0.0)
        margins = np.minimum(_divided(loss, self._prices, np.inf), _LARGEST_MARGIN * np.abs(self._limits))
        return self._limits - margins, step_sizes

    def _controlled_costs(self, policy: BeliefPolicy, usage: VectorUsage) -> ControlledCost:
        """The cost and each usage. The alpha vectors are of the priced cost, so the usage's part is taken out again."""
        variate, row_of = self.control_variate(policy), self.refinement.pomdp.row_of

        def controlled(states: np.ndarray, actions: np.ndarray, memory: np.ndarray) -> np.ndarray:
            places = variate.places(states, memory)
            used = (usage.backed_up[:, places.chosen].astype(float) - usage.to_go[:, places.realised]).T
            added = used - self._usage[row_of[places.states, actions]]
            return np.column_stack([variate.costs_at(places, actions) - added @ self._prices, used])

        return controlled

    def try_policy(self, steps: int, seconds: float) -> None:
        """The policy beyond the limits may be many steps from the present one. Then vectors of other prices help."""
        if isinstance(self.refinement.grid, MultichainGrid):
            self.try_controller()
        is_over = self._try_vectors(steps, seconds)
        for factor in _PRICE_FACTORS:
            if self.search.is_narrow(self.search.width) or not self._best_prices.any():
                return
            try:
                self._refine_at(self._best_prices * np.where(is_over, factor, 1 / factor), _ROUNDS_AT_OTHER_PRICES)
            except LimitReached as limit:
                if limit.reason == "interrupted":
                    raise
                return
            self._try_vectors(steps, seconds)

    def _try_vectors(self, steps: int, seconds: float) -> np.ndarray:
        """First at fixed prices, and then with moving ones. Returns which budgets the former may exceed."""
        solver, binds = self.refinement.solver, self._prices.any()
        policy, usage = BeliefPolicy(self.problem, solver), usage_of_vectors(solver, self._usage)
        result = self.run(policy, steps // 4 if binds else steps, seconds / 4, self._controlled_costs(policy, usage))
        is_over = self._usage_range(result)[1] > self._limits
        if not is_over.any():
            self.search.offer(policy, result)
        if binds or is_over.any():
            self._try_moving_prices(usage, *self._first_control(result), steps, seconds)
        return is_over

    def _try_moving_prices(
        self, usage: VectorUsage, targets: np.ndarray, step_sizes: np.ndarray, steps: int, seconds: float
    ) -> None:
        """After a run that is a little over a limit, the next aims lower. Within them, slower prices are tried."""
        search, least_cost = self.search, math.inf
        for _ in range(_MOST_RUNS):
            policy = BudgetedBeliefPolicy(
                self.problem, self.refinement.solver, usage, targets, self._prices, step_sizes
            )
            result = self.run(
                policy, steps, min(seconds, search.seconds_left / 2), self._controlled_costs(policy, usage)
            )
            means, tops = self._usage_range(result)
            if (means - self._limits > _LARGEST_MARGIN * np.abs(self._limits) + 3 * (tops - means)).any():
                break
            if (tops > self._limits).any():
                targets = targets - _SAFETY * np.maximum(tops - self._limits, 0)
                continue
            search.offer(policy, result)
            if search.is_narrow(search.width) or upper_end_of(result) > least_cost:
                return
            least_cost, step_sizes = upper_end_of(result), step_sizes / _SLOWING
        if math.isinf(search.upper_bound):
            search.offer(policy, dataclasses.replace(result, over_budget=bool((means > self._limits).any())))
