"""Howard's policy iteration with a direct sparse solve. It is a heuristic: proofs.py has the proofs.

For the average cost, a run stops at a tiny rate, the leak, so that a policy with several closed classes needs no care.
The dearer a solve, the more sweeps improve the policy before the next. Every other time they are Gauss-Seidel sweeps,
which carry a change along a whole chain where Howard's step moves it by one state. They alone can be slow on a cycle.
"""

import functools
import math

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS
from freshma_env.kernel.mdp import MDP
from freshma_planners.chains.factorisation import Factors, factorise, factorise_if_thin, factorise_reordered
from freshma_planners.chains.gauss_seidel import OffDiagonal
from freshma_planners.solver.end_components import state_graph
from freshma_planners.solver.search import Search

MOST_TRANSITIONS = 100_000_000
"""The product of the stages is not formed if it may have more entries."""
# Rounding could keep the policy changing. It stops after this many policies, or this much work if that comes later.
_MOST_POLICIES, _MOST_WORK = 500, 2e9
_MOST_IMPROVING_SWEEPS = 30
_MOST_ENTRIES_OF_ALL_ACTIONS = 8
_TIE = 16 * math.ulp(1.0)


@jit(fastmath={"contract"}, **OPTIONS)
def _improve(
    starts: np.ndarray,
    columns: np.ndarray,
    probabilities: np.ndarray,
    exit_probabilities: np.ndarray,
    first_row: np.ndarray,
    costs: np.ndarray,
    gains: np.ndarray,
    leak: float,
    states: np.ndarray,
    values: np.ndarray,
    improved: np.ndarray,
    in_place: bool,
    rows: np.ndarray,
) -> int:
    """One sweep over `states`. A state changes its row only for more than rounding. Returns how many did."""
    changes = 0
    for state in states:
        own, gain, best, chosen = values[state], gains[state], 0.0, rows[state]
        for row in range(first_row[state], first_row[state + 1]):
            advantage = costs[row] - gain - leak * own
            size = abs(costs[row]) + abs(gain) + (exit_probabilities[row] + leak) * abs(own)
            for entry in range(starts[row], starts[row + 1]):
                advantage += probabilities[entry] * (values[columns[entry]] - own)
            advantage += _TIE * size
            change = advantage / ((exit_probabilities[row] if in_place else 1.0) + leak)
            if change < best:
                best, chosen = change, row
        changes += chosen != rows[state]
        improved[state], rows[state] = own + best, chosen
    return changes


class PolicyIteration:
    """It remembers the order of elimination that served last."""

    def __init__(self, mdp: MDP, discount: float) -> None:
        self.mdp, self.discount = mdp, discount
        self._order: np.ndarray | None = None
        self._work = 0.0

    @functools.cached_property
    def _transitions(self) -> OffDiagonal:
        return OffDiagonal(self.mdp.transitions(), self.mdp.row_states)

    @functools.cached_property
    def _fits(self) -> bool:
        return self.mdp.transition_entries() <= MOST_TRANSITIONS

    @functools.cached_property
    def _all_actions(self) -> OffDiagonal:
        return OffDiagonal(state_graph(self.mdp, self.mdp.transitions()))

    def _factors(self, rows: np.ndarray, leak: float, most_work: float) -> Factors | None:
        affordable = max(3 * self._work + 4 * len(rows), min(most_work, 10 * self._work))
        if self._order is not None and (found := factorise(self._transitions, rows, leak, self._order, affordable)):
            return found
        if not self._fits:
            return None
        first, *later = self.mdp.stages
        chain = OffDiagonal(self.mdp.using(rows).transitions()) if later else OffDiagonal(first, rows=rows)
        found = factorise_if_thin(chain, np.arange(len(rows)), leak)
        if found is None and most_work:
            # An order for all actions together suits every policy, unless they lead to very different states.
            are_alike = len(self._all_actions.columns) <= _MOST_ENTRIES_OF_ALL_ACTIONS * len(chain.columns)
            found = factorise_reordered(chain, leak, most_work, self._all_actions if are_alike else chain)
        self._order, self._work = (found.order, found.work) if found else (None, 0.0)
        return found

    @property
    def is_affordable(self) -> bool:
        """Whether the last policy could be solved for."""
        return self._order is not None

    def run(self, search: Search, leak: float, most_work: float) -> bool:
        """Go on from the best iterate. False if a policy took more than `most_work` multiplications to solve for."""
        blocks, rows, tried = search.blocks, search.best.rows.copy(), set[int]()
        leak = leak if self.discount == 1 else (1 - self.discount) / self.discount
        costs = search.bellman.costs if self.discount == 1 else search.bellman.costs / self.discount
        while search.sweeps_left > 4:
            if (factors := self._factors(rows, leak, most_work)) is None:
                return False
            tried.add(hash(rows.tobytes()))
            # The first solve finds the gain. Without it the values would be too large to keep their digits.
            own_costs, guess = costs[rows], blocks.least(search.best.residual) / self.discount
            gains = guess + leak * blocks.least(factors.solve(own_costs - blocks.by_state(guess)))
            gains = np.broadcast_to(blocks.by_state(gains), len(rows)).copy()
            values = factors.solve(own_costs - gains)
            search.offer(values, 2)
            if search.converged:
                break
            sweeps = min(1 + int(factors.work / (len(self._transitions.columns) + len(rows))), _MOST_IMPROVING_SWEEPS)
            in_place = len(tried) % 2 == 0
            sweeps = min(max(sweeps, 2) if in_place else sweeps, search.sweeps_left - 1)
            search.sweeps += self._improve(costs, gains, leak, values, rows, sweeps, in_place)
            if hash(rows.tobytes()) in tried or len(tried) > max(_MOST_POLICIES, _MOST_WORK / factors.work):
                search.offer(values, keep=True)
                break
        return True

    def _improve(
        self,
        costs: np.ndarray,
        gains: np.ndarray,
        leak: float,
        values: np.ndarray,
        rows: np.ndarray,
        sweeps: int,
        in_place: bool,
    ) -> int:
        """Change `rows`. Returns the sweeps that were made."""
        matrix, first_row = self._transitions, self.mdp.first_row.astype(np.uint32)
        arrays = (matrix.starts, matrix.columns, matrix.probabilities, matrix.exit_probabilities, first_row)
        values, states = values.copy(), np.arange(len(rows), dtype=np.uint32)
        improved, orders = values if in_place else np.empty(len(rows)), (states[::-1].copy(), states)
        for sweep in range(sweeps):
            changes = _improve(*arrays, costs, gains, leak, orders[sweep % 2], values, improved, in_place, rows)
            if not changes and not sweep:
                return 1
            values, improved = improved, values
        return sweeps
