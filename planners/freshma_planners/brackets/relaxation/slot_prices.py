"""The relaxation with a price for each slot, for a horizon or a discount.

Near the start the nodes' need of the channels changes from slot to slot, and a single price lets them move services in
time. At any prices λ_t ≥ 0, backward induction on each node alone gives a lower bound. Under a discount the prices
vary in the first slots, and then stay at the best single one. The search for the best prices is L-BFGS on a smooth
form of the bound, in which a node takes a soft minimum over its actions. The bound itself takes the true minimum.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse, special

from freshma_env.kernel.arms import SERVE, WAIT
from freshma_env.kernel.mdp import COST
from freshma_env.models.networks.scheduling import Scheduling
from freshma_planners.brackets.relaxation.scheduling import SERVED, SchedulingRelaxation
from freshma_planners.solver.proofs import relative_rounding

MOST_STATE_SLOTS, MOST_SLOTS = 100_000_000, 100_000
"""The search keeps a single-precision number for each slot and each state of a distinct node."""
# Under a discount the prices vary until a slot's weight has fallen to this.
_LAST_WEIGHT, _MOST_DISCOUNTED_SLOTS = 0.01, 200
# In units of the price.
_TEMPERATURES, _MOST_EVALUATIONS = (0.1, 0.02, 0.004), 60


class _Nodes:
    """The cohorts' MDPs as one, over the slots that have their own price."""

    def __init__(self, relaxation: SchedulingRelaxation) -> None:
        cohorts, problem = relaxation.cohorts, relaxation.problem
        assert isinstance(problem.model, Scheduling)
        self._channels, self._discount = problem.model.channels, problem.criterion.discount or 1.0
        self._transitions = sparse.csr_array(sparse.block_diag([each.mdp.transitions() for each in cohorts], "csr"))
        self._costs = np.concatenate([each.amounts[:, COST] for each in cohorts])
        self._can_serve = np.concatenate([each.mdp.can_serve for each in cohorts])
        self._starts = np.concatenate([each.count * np.eye(1, each.mdp.num_states, each.start)[0] for each in cohorts])
        self._rounding = max(relative_rounding(each.mdp) for each in cohorts)
        self._last_values, self._last_charge = np.zeros(len(self._starts)), 0.0
        slots = problem.criterion.horizon
        if slots is None:
            most = min(_MOST_DISCOUNTED_SLOTS, MOST_STATE_SLOTS // len(self._starts))
            slots = max(min(math.ceil(math.log(_LAST_WEIGHT, self._discount)), most), 1)
            self._end_with(relaxation)
        self.weights = self._discount ** np.arange(slots)

    def _q_values(self, values: np.ndarray, price: float) -> tuple[np.ndarray, np.ndarray]:
        """Of waiting, and of being served."""
        both = self._costs + self._discount * (self._transitions @ values)
        return both[WAIT::2], np.where(self._can_serve, both[SERVE::2] + price, np.inf)

    def _end_with(self, relaxation: SchedulingRelaxation) -> None:
        """After the last slot comes a lower bound on each state's discounted cost at the single price."""
        price, later_slots, values = relaxation.relaxed.weights[SERVED], 1 / (1 - self._discount), []
        relative = [optimum.values for optimum in relaxation.relaxed.optima]
        best = np.minimum(*self._q_values(np.concatenate(relative), price))
        for own, own_best in zip(relative, np.split(best, np.cumsum(list(map(len, relative)))[:-1]), strict=True):
            rounding = self._rounding * (np.abs(own).max() + np.abs(own_best).max())
            values.append(own + later_slots * ((own_best - own).min() - rounding))
        self._last_values, self._last_charge = np.concatenate(values), later_slots * price * self._channels

    def _charge(self, prices: np.ndarray) -> float:
        """What the nodes would pay for using all channels in every slot."""
        return float(self._channels * self.weights @ prices + self._discount ** len(prices) * self._last_charge)

    def proven_bound(self, prices: np.ndarray) -> float:
        values, summed_size = self._last_values, 0.0
        for price in prices[::-1]:
            summed_size += np.abs(values).max() + price
            values = np.minimum(*self._q_values(values, price))
        rounding = self._rounding * (summed_size + np.abs(values).max()) * self._starts.sum()
        return float(math.fsum(self._starts * values) - self._charge(prices) - rounding)

    def smooth_bound(self, prices: np.ndarray, temperature: float) -> tuple[float, np.ndarray]:
        """And its gradient, which is each slot's weight times the nodes that are served beyond the channels."""
        values, serving = self._last_values, np.empty((len(prices), len(self._starts)), np.float32)
        for slot in reversed(range(len(prices))):
            waiting, served = self._q_values(values, prices[slot])
            savings = (waiting - served) / temperature
            values, serving[slot] = waiting - temperature * np.logaddexp(0, savings), special.expit(savings)
        nodes, transposed, usage = self._starts, self._transitions.T, np.empty(len(prices))
        for slot, probabilities in enumerate(serving):
            served = nodes * probabilities
            nodes, usage[slot] = transposed @ np.column_stack([nodes - served, served]).ravel(), served.sum()
        return float(self._starts @ values) - self._charge(prices), self.weights * (usage - self._channels)


def bound_by_slot_prices(relaxation: SchedulingRelaxation, is_out_of_time: Callable[[], bool]) -> tuple[float, bool]:
    """A lower bound on the cost of the problem's horizon or discount, and whether the search ended in time."""
    nodes, price = _Nodes(relaxation), float(relaxation.relaxed.weights[SERVED])
    unit = max(price, relaxation.cost_size / sum(cohort.count for cohort in relaxation.cohorts)) or 1.0
    # In these units the bound curves about equally in every price.
    scales = unit / np.sqrt(nodes.weights)

    def loss(scaled: np.ndarray, temperature: float) -> tuple[float, np.ndarray]:
        bound, gradient = nodes.smooth_bound(scaled * scales, temperature * unit)
        return -bound / unit, -gradient * scales / unit

    def stop_if_late(scaled: np.ndarray) -> None:
        if is_out_of_time():
            raise StopIteration

    scaled = price / scales
    best = nodes.proven_bound(scaled * scales)
    for temperature in _TEMPERATURES:
        if is_out_of_time():
            return best, False
        options = {"bounds": optimize.Bounds(0), "callback": stop_if_late, "options": {"maxfun": _MOST_EVALUATIONS}}
        scaled = optimize.minimize(loss, scaled, (temperature,), "L-BFGS-B", jac=True, **options).x
        best = max(best, nodes.proven_bound(scaled * scales))
    return best, not is_out_of_time()
