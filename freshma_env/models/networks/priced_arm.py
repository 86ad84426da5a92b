"""One arm alone, which pays a price each time that it is served: its best policy at one price, and at every price.

Policies are evaluated exactly, by sparse LU decomposition. For the average cost the discount is so close to 1 that it
does not show, and yet a policy with several closed classes needs no care. Whittle's indices come from following the
best policy as the price rises, which is the parametric simplex method, with the inverse in product form.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # Its slow submodules load when they are first used.
from scipy import sparse

from freshma_env.compiling.caching import jit
from freshma_env.errors import FreshmaError
from freshma_env.kernel.arms import SERVE, WAIT, TwoActionMDP

_NEARLY_ONE = 1 - 1e-10
_ROUNDING = 1e-9
# A price this many times the greatest cost counts as infinite. Only the discount would make such an index finite.
_INFINITE_PRICE = 1e6
_FEWEST_UPDATES, _LARGEST_PIVOT = 64, 1e3


class ArmPolicy(NamedTuple):
    served: np.ndarray
    savings: np.ndarray
    """Shape (states, 2): Q(s, wait) − Q(s, serve), of the cost and of the times served."""

    def advantages(self, price: float) -> np.ndarray:
        return self.savings @ (1.0, price)


class PricedArm:
    """The unknowns of a policy's equations are its relative values, with its gain in the place of the empty state's."""

    def __init__(self, arm: TwoActionMDP, discount: float | None = None) -> None:
        self.arm, count, rows = arm, arm.num_states, np.arange(2 * arm.num_states)
        entries = arm.transitions().tocoo()
        data = np.concatenate([np.ones(len(rows)), -(discount or _NEARLY_ONE) * entries.data])
        row, column = np.concatenate([rows, entries.row]), np.concatenate([rows // 2, entries.col])
        kept = column > 0
        places = np.concatenate([row[kept], rows]), np.concatenate([column[kept], np.zeros_like(rows)])
        self._equations = sparse.csr_array((np.append(data[kept], np.ones(len(rows))), places), (len(rows), count))
        self.differences = self._equations[SERVE::2] - self._equations[WAIT::2]
        self._amounts = np.column_stack([arm.costs, arm.served])

    def decompose(self, served: np.ndarray) -> Any:
        return scipy.sparse.linalg.splu(self._equations[2 * np.arange(len(served)) + served].tocsc())

    def evaluate(self, served: np.ndarray, decomposition: Any = None) -> ArmPolicy:
        rows = 2 * np.arange(len(served)) + served
        values = (decomposition or self.decompose(served)).solve(self._amounts[rows])
        savings = self._amounts[WAIT::2] - self._amounts[SERVE::2] + self.differences @ values
        return ArmPolicy(served.copy(), savings)

    def occupancy(self, share: float) -> np.ndarray:
        """The limiting distribution if the arm is served with this probability."""
        equations = self._equations[WAIT::2] + share * self.differences
        return scipy.sparse.linalg.splu(equations.tocsc()).solve(np.eye(1, self.arm.num_states)[0], "T")

    def best_policy(self, price: float, policy: ArmPolicy) -> ArmPolicy:
        """Howard's policy iteration, from `policy`."""
        tried = set()
        while True:
            advantages = policy.advantages(price)
            is_tied = np.abs(advantages) <= _ROUNDING * (np.abs(policy.savings) @ (1.0, abs(price)))
            served = np.where(is_tied, policy.served, advantages > 0) & self.arm.can_serve
            # Rounding can make it go in a circle.
            tried.add(policy.served.tobytes())
            if served.tobytes() in tried:
                return policy
            policy = self.evaluate(served)


class WhittleIndices(NamedTuple):
    indices: np.ndarray
    """The highest price at which serving is best, or NaN where it is forbidden."""
    indexable: np.ndarray
    """False where waiting is best at some lower price."""


@jit(error_model="numpy")
def _next_switch(savings: np.ndarray, served: np.ndarray, can_serve: np.ndarray) -> tuple[int, float]:
    """The state whose best action changes first as the price rises, or −1; and that price."""
    first, lowest = -1, np.inf
    for state in range(len(served)):
        slope = savings[state, 1]
        if can_serve[state] and (slope < -1e-12 if served[state] else slope > 1e-12):
            price = -savings[state, 0] / slope
            if price < lowest:
                first, lowest = state, price
    return first, lowest


@jit(error_model="numpy")
def _switch(effects: np.ndarray, switched: np.ndarray, count: int, sign: float, savings: np.ndarray) -> float:
    """Update `savings` for switch number `count`, by Sherman and Morrison's formula. Returns the pivot.

    Row `count` of `effects` starts as the effect of a unit of cost in that state on all savings, before any switch.
    """
    effect, state = effects[count], switched[count]
    for earlier in range(count):
        weight = effect[switched[earlier]]
        for other in range(len(effect)):
            effect[other] += weight * effects[earlier, other]
    pivot = 1 - sign * effect[state]
    cost, usage = savings[state, 0], savings[state, 1]
    for other in range(len(effect)):
        effect[other] *= sign / pivot
        savings[other, 0] += cost * effect[other]
        savings[other, 1] += usage * effect[other]
    return pivot


def whittle_path(arm: TwoActionMDP, discount: float | None = None) -> WhittleIndices:
    priced, count, size = PricedArm(arm, discount), arm.num_states, float(np.abs(arm.costs).max()) or 1.0
    price = settled_price = -_INFINITE_PRICE * size
    # Serving in every state need not be best at any price: a battery's energy is used up either way.
    served = priced.best_policy(price, priced.evaluate(arm.can_serve)).served
    settled, indexable, switch_prices = served.copy(), np.ones(count, bool), np.empty(count)
    indices = np.where(arm.can_serve, -np.inf, np.nan)
    # The updates may take as much room as the decomposition, before it is made anew.
    most_updates = max(priced.decompose(served).nnz // count, _FEWEST_UPDATES)
    effects, switched = np.empty((most_updates, count)), np.empty(most_updates, np.int64)
    unit, updates = np.zeros(count), most_updates
    for _ in range(20 * count):
        if updates == most_updates:
            decomposition, updates = priced.decompose(served), 0
            savings = priced.evaluate(served, decomposition).savings
        state, next_price = _next_switch(savings, served, arm.can_serve)
        price = max(price, next_price)
        # Among states that tie, a switch may be undone at the same price. Only the outcome counts.
        if price > settled_price + 1e-7 * abs(settled_price) + _ROUNDING * size or price > _INFINITE_PRICE * size:
            changed = np.flatnonzero(served != settled)
            indices[changed], settled[changed], settled_price = switch_prices[changed], served[changed], price
            indexable[changed] &= ~served[changed]
        if price > _INFINITE_PRICE * size:
            return WhittleIndices(np.where(served, np.inf, indices) + 0.0, indexable)
        unit[state] = 1.0
        effects[updates], switched[updates] = priced.differences @ decomposition.solve(unit), state
        pivot = _switch(effects, switched, updates, 1.0 if served[state] else -1.0, savings)
        unit[state], served[state], switch_prices[state] = 0.0, not served[state], price
        updates = updates + 1 if 1 / _LARGEST_PIVOT < pivot < _LARGEST_PIVOT else most_updates
    raise FreshmaError("A node's Whittle indices are lost in rounding. Use the policy from bracket.")
