"""Narrow the bounds of an MDP whose optimal gain is the same in every state of a block.

It chooses between the two heuristics: a direct solve if the chain is thin or if iterating proves slow and the fill
stays small, and iterations otherwise. When rounding stops them, it shapes the costs and starts a new round.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from freshma_env.kernel.mdp import MDP
from freshma_planners.solver.bellman import Bellman
from freshma_planners.solver.policy_iteration import PolicyIteration
from freshma_planners.solver.proofs import Blocks, Iterate, relative_rounding, shaped_costs
from freshma_planners.solver.search import Search
from freshma_planners.solver.stopping import StoppingRule
from freshma_planners.solver.value_iteration import ValueIteration

# Policy iteration's leak in each round. Later rounds feel rarer transitions.
_LEAKS = 1e-14, 1e-17, 1e-20, 1e-23, 1e-26
# A direct solve is tried after futile work worth about this many sweeps, and again whenever that has grown so much.
_FIRST_LOOK, _NEXT_LOOK = 70, 3
# It may take this many multiplications for each futile one.
_DIRECT_SHARE = 3
# Multiplying more stages than this only to see if a chain is thin would be a waste.
_SMALL_STAGES = 50_000


@dataclasses.dataclass(frozen=True, eq=False)
class Refined:
    """Each block's bounds on the cost per step. The upper ones hold for the policy that uses `rows`."""

    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    terms: list[np.ndarray]
    """The values are their sum."""
    sweeps: int
    exhausted: bool
    """Whether it ended before the bounds were as narrow as they can be."""

    @property
    def values(self) -> np.ndarray:
        return sum(self.terms[1:], self.terms[0])

    def value_of(self, state: int) -> float:
        return math.fsum(term[state] for term in self.terms)


class Refinement:
    def __init__(self, mdp: MDP, discount: float = 1.0, anchor: int = 0, edges: np.ndarray | None = None) -> None:
        """With the `edges` of several blocks, each must be small enough for a direct solve."""
        self.mdp, self.discount, self._anchor, self._edges = mdp, discount, anchor, edges
        whole = Blocks(np.array([0, mdp.num_states]), np.array([anchor]))
        self._blocks = whole if edges is None else Blocks(edges, edges[:-1])
        self._rounding, self._entries = relative_rounding(mdp), sum(stage.nnz for stage in mdp.stages)
        self._direct, self._iterative = PolicyIteration(mdp, discount), ValueIteration(mdp, discount)
        self._may_be_thin = len(mdp.stages) == 1 or self._entries <= _SMALL_STAGES
        self._most_work = 0.0

    def run(
        self,
        costs: np.ndarray,
        stopping: StoppingRule,
        max_sweeps: int,
        guess: np.ndarray | None = None,
        is_hopeless: Callable[[], bool] = lambda: False,
        with_upper: bool = True,
    ) -> Refined:
        """`is_hopeless` is asked when progress stops. Without `with_upper`, only the lower bounds are narrowed."""
        terms, sweeps, errors = list[np.ndarray](), 0, None
        values = np.zeros(self.mdp.num_states) if guess is None else guess
        for leak in _LEAKS:
            with Bellman(self.mdp, self.discount, costs) as bellman:
                search = Search(bellman, self._blocks, self._rounding, stopping, max_sweeps - sweeps, values)
                self._narrow(search, leak, is_hopeless)
            best, sweeps = search.best, sweeps + search.sweeps
            terms.append(best.values)
            exhausted = not search.converged and (search.sweeps_left <= 4 or is_hopeless())
            if search.converged or exhausted or leak == _LEAKS[-1]:
                break
            # The shaped costs are rounded down, so that a lower bound for them is one for the true costs.
            shaped, error = shaped_costs(self.mdp, costs, best.values, self.discount)
            costs, errors = shaped - error, 2 * error + (0.0 if errors is None else errors)
            values = np.zeros(self.mdp.num_states)
        upper = best.upper
        if errors is not None:
            upper = self._blocks.greatest(best.residual + errors[best.rows]) + 2 * best.rounding
            if with_upper and search.converged and (upper - best.lower > stopping.allowed(best.lower, upper)).any():
                upper, more = self._upper_bounds(best, costs + errors, upper, stopping, max_sweeps - sweeps)
                sweeps += more
        return Refined(best.lower, upper, best.rows, terms, sweeps, exhausted)

    def _upper_bounds(
        self, best: Iterate, costs: np.ndarray, known: np.ndarray, stopping: StoppingRule, max_sweeps: int
    ) -> tuple[np.ndarray, int]:
        """A large error counts only as often as its state is visited. An upper bound is minus a lower one."""
        if max_sweeps < 1:
            return known, 0
        chain = Refinement(self.mdp.using(best.rows), self.discount, self._anchor, self._edges)
        found = chain.run(-costs[best.rows], stopping.times(0.01), max_sweeps, -best.values, with_upper=False)
        return np.minimum(known, -found.lower), found.sweeps

    def _narrow(self, search: Search, leak: float, is_hopeless: Callable[[], bool]) -> None:
        if search.finished:
            return
        if self._edges is not None:
            self._direct.run(search, leak, math.inf)
            return
        if (self._may_be_thin or self._direct.is_affordable) and self._direct.run(search, leak, self._most_work):
            return
        self._may_be_thin = False
        steps, first_look = self._iterative.steps(search), _FIRST_LOOK * (self._entries + 10 * self.mdp.num_states)
        while not search.finished:
            has_stalled = next(steps)
            if has_stalled and search.sweeps_left > 4 and is_hopeless():
                return
            most_work = _DIRECT_SHARE * self._iterative.futile_work
            next_look = max(first_look, _NEXT_LOOK * self._most_work)
            if most_work > next_look and not search.finished:
                self._most_work = most_work
                if self._direct.run(search, leak, most_work):
                    return
