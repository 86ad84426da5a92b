"""The optimum of any finite MDP from one start, with proven bounds."""

import dataclasses
import functools

import numpy as np

from freshma_env.kernel.mdp import MDP
from freshma_planners.chains.classes import reached_states
from freshma_planners.solver.end_components import EndComponents, end_components
from freshma_planners.solver.multichain import Effort, Multichain
from freshma_planners.solver.policy_iteration import MOST_TRANSITIONS
from freshma_planners.solver.refinement import Refinement
from freshma_planners.solver.stopping import StoppingRule, typical_size

__all__ = ["Certificate", "Solver", "StoppingRule"]

# Among the policies with the best gain, one with a low bias is found under this discount.
_BIAS_DISCOUNT, _BIAS_TOLERANCE = 1 - 1e-7, 1e-9
# If gains of both signs cancel, each is needed to its last digits.
_SHARES_OF_TOLERANCE = 0.1, 1e-7
_SHARE_OF_QUOTIENT = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class Certificate:
    """From the start, no policy costs less than `lower`, and the one that uses `rows` costs at most `upper`."""

    lower: float
    upper: float
    rows: np.ndarray
    values: np.ndarray
    """Each state's cost to go, relative to the start's."""
    converged: bool
    sweeps: int
    gains: np.ndarray | None = None
    """Each state's optimal average cost, if that may differ between them. Then `values` hold the bias, which only
    compares the rows that keep the gain."""


class Solver:
    """It minimises the average cost or, with a `discount`, the discounted total. It can run again with other costs."""

    def __init__(self, mdp: MDP, discount: float | None = None, start: int = 0) -> None:
        self.mdp, self.discount, self.start = mdp, discount, start
        self._refinement = Refinement(mdp, discount or 1.0, start)
        self._needs_components = False

    @functools.cached_property
    def _components(self) -> EndComponents | None:
        """None if they are not needed, or not within reach. Finding them costs as much as many sweeps."""
        is_within_reach = self.discount is None and self.mdp.transition_entries() <= MOST_TRANSITIONS
        return end_components(self.mdp) if is_within_reach else None

    @functools.cached_property
    def _multichain(self) -> Multichain:
        assert self._components
        return Multichain(self.mdp, self._components, self.start)

    def _has_several_components(self) -> bool:
        return self._components is not None and self._components.count > 1

    def run(
        self,
        stopping: StoppingRule | None = None,
        max_sweeps: int = 100_000,
        costs: np.ndarray | None = None,
        guess: np.ndarray | None = None,
    ) -> Certificate:
        """`costs` has an entry for each row, and `guess` a value for each state."""
        stopping, costs = stopping or StoppingRule(), np.ascontiguousarray(self.mdp.costs if costs is None else costs)
        if self._needs_components:
            return self._by_components(costs, stopping, max_sweeps)
        found = self._with_one_gain(costs, stopping, max_sweeps, guess)
        if found.converged or found.sweeps + 4 >= max_sweeps or self._components is None:
            return found
        if len(self._components.is_component) == 1:
            return found
        self._needs_components = self._has_several_components()
        other = self._by_components(costs, stopping, max_sweeps - found.sweeps)
        best = other if other.upper <= found.upper else found
        return dataclasses.replace(best, lower=max(found.lower, other.lower), sweeps=found.sweeps + other.sweeps)

    def _with_one_gain(
        self, costs: np.ndarray, stopping: StoppingRule, max_sweeps: int, guess: np.ndarray | None
    ) -> Certificate:
        steps, aim = 1 / (1 - (self.discount or 0.0)), stopping.with_floor(costs)
        per_step = dataclasses.replace(aim, tolerance=aim.tolerance / steps).times(0.98)
        found = self._refinement.run(costs, per_step, max_sweeps, guess, self._has_several_components)
        own_costs = costs[found.rows]
        lower, upper = max(found.lower[0], costs.min()), min(found.upper[0], own_costs.max())
        if self.discount:
            rounding = 4 * np.finfo(float).eps
            lower, upper = steps * (lower - rounding * abs(lower)), steps * (upper + rounding * abs(upper))
        converged = _has_converged(stopping, lower, upper, steps * own_costs, found.exhausted)
        return Certificate(float(lower), float(upper), found.rows, found.values, converged, found.sweeps)

    def _by_components(self, costs: np.ndarray, stopping: StoppingRule, max_sweeps: int) -> Certificate:
        parts, effort, aim = self._multichain, Effort(max_sweeps), stopping.with_floor(costs)
        for share in _SHARES_OF_TOLERANCE:
            gains = parts.gains(costs, aim.times(share), effort)
            lower, choices = parts.bound(gains, aim.times(_SHARE_OF_QUOTIENT), effort)
            state_gains = choices.values[parts.components.labels]
            plain_rows, stays = parts.policy(gains, choices.rows)
            low_bias_rows, values = self._low_bias(costs, state_gains, plain_rows, aim, effort)
            for rows in (np.where(stays, plain_rows, low_bias_rows), plain_rows):
                upper = self._cost_at_most(rows, costs, aim, share, effort)
                if upper - lower <= aim.allowed(lower, upper):
                    return Certificate(lower, upper, rows, values, True, effort.sweeps, state_gains)
            if effort.exhausted:
                break
        converged = _has_converged(stopping, lower, upper, costs[rows], effort.exhausted)
        return Certificate(lower, upper, rows, values, converged, effort.sweeps, state_gains)

    def _low_bias(
        self, costs: np.ndarray, gains: np.ndarray, rows: np.ndarray, stopping: StoppingRule, effort: Effort
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gain ignores the costs on the way to a closed class. Returns rows that mind them, and the bias."""
        mdp, own_gains = self.mdp, gains[self.mdp.row_states]
        keeps_gain = mdp.expected(gains) - own_gains <= stopping.allowed(own_gains, own_gains) / 100
        keeps_gain[rows] = True
        kept = np.flatnonzero(keeps_gain)
        excess = (costs - own_gains)[kept]
        part = Refinement(mdp.part(np.arange(mdp.num_states), kept), _BIAS_DISCOUNT, self.start)
        found = effort.attempt(part, excess, StoppingRule(_BIAS_TOLERANCE * typical_size(costs)))
        return kept[found.rows], found.values

    def _cost_at_most(
        self, rows: np.ndarray, costs: np.ndarray, stopping: StoppingRule, share: float, effort: Effort
    ) -> float:
        """A policy's cost is minus the optimum of its chain with the opposite costs, so a lower bound serves."""
        reached = reached_states(self.mdp.using(rows).transitions(), self.start)
        chain = self.mdp.part(reached, rows[reached])
        parts = Multichain(chain, end_components(chain), int(reached.searchsorted(self.start)))
        gains = parts.gains(-costs[rows[reached]], stopping.times(share), effort)
        return 0.0 - parts.bound(gains, stopping.times(_SHARE_OF_QUOTIENT), effort)[0]


def _has_converged(stopping: StoppingRule, lower: float, upper: float, costs: np.ndarray, exhausted: bool) -> bool:
    if upper - lower <= stopping.allowed(lower, upper):
        return True
    return not exhausted and stopping.accepts(lower, upper, costs)
