"""One arm of the restless bandit: a polled node alone, which pays a price for each slot of the channel that it takes.

Its state is the wait w since it was last known to be fresh, or else its age, once an erasure has revealed that.
A delivery or an empty poll starts a renewal cycle at w = 1. Each simplification here favours the node, so its least
cost stays a lower bound: ages stop at `horizon`, the age is revealed after so long a wait, and an empty poll is paid
for in full but holds the node for one slot. A gain is an average cost per slot, as in the theory of MDPs.
"""

import dataclasses
import functools

import numpy as np
import scipy  # Its slow submodules load when they are first used.

from freshma_env.compiling.caching import jit

LONGEST_HORIZON = 1 << 20
THRESHOLDS = np.unique(np.geomspace(1, LONGEST_HORIZON, 700).round().astype(np.int64))
"""The waits at which thresholds are tried: every short one, and then steps of 2%."""
# Far more than the rounding of a sum over the longest horizon.
_ROUNDING = 1e-9


@jit()
def _cycle(
    slot_costs: np.ndarray,
    attempt_costs: np.ndarray,
    probabilities: tuple[float, float],
    slots: tuple[int, int, int],
    price: float,
    gain: float,
) -> tuple[float, float]:
    """By backward induction: a cycle's least expected cost, less `gain` for each slot; and its mean length."""
    (update, delivery), (attempt, empty, longest_wait), oldest = probabilities, slots, len(slot_costs) - 1
    value, time = np.zeros(oldest + 1), np.zeros(oldest + 1)
    polled_value, polled_time = np.zeros(oldest + 1), np.zeros(oldest + 1)
    value[oldest] = polled_value[oldest] = attempt * (slot_costs[oldest] - gain + price) / delivery
    time[oldest] = polled_time[oldest] = attempt / delivery
    for age in range(oldest - 1, 0, -1):
        later = min(age + attempt, oldest)
        polled_value[age] = attempt_costs[age] + attempt * (price - gain) + (1 - delivery) * value[later]
        polled_time[age] = attempt + (1 - delivery) * time[later]
        value[age], time[age] = slot_costs[age] - gain + value[age + 1], 1 + time[age + 1]
        if polled_value[age] < value[age]:
            value[age], time[age] = polled_value[age], polled_time[age]

    # Means over the age after each wait: `fresh` is the probability of 0, and the rest are sums over the other ages.
    fresh, cost, poll, poll_time, revealed, revealed_time, waited = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    least, length = np.inf, 1.0
    for wait in range(1, longest_wait + 1):
        age, no_update = min(wait, oldest), 1 - update
        fresh = fresh * no_update if fresh > 1e-200 else 0.0
        poll = no_update * poll + update * polled_value[age]
        poll_time = no_update * poll_time + update * polled_time[age]
        revealed = no_update * revealed + update * value[age]
        revealed_time = no_update * revealed_time + update * time[age]
        total = waited + poll + fresh * (empty * price - gain)
        if total < least:
            least, length = total, wait - 1 + poll_time + fresh
        if wait == longest_wait and waited + revealed - fresh * gain < least:
            least, length = waited + revealed - fresh * gain, wait - 1 + revealed_time + fresh
        cost = no_update * cost + update * slot_costs[age]
        waited += cost - gain
    return least, length


@dataclasses.dataclass(frozen=True)
class ThresholdPolicies:
    """What each of the first `THRESHOLDS` gives, if the node is polled from that wait or age on until it delivers."""

    usage: np.ndarray
    """The share of the channel that it takes."""
    prices: np.ndarray
    """Whittle's index: the price above which the next threshold is better. After the last comes never polling."""
    gains: np.ndarray
    """The average cost, with that price."""
    delay_costs: np.ndarray
    """At each threshold as a known age: what it costs to deliver one slot later."""


@dataclasses.dataclass(frozen=True)
class Node:
    update_probability: float
    delivery_probability: float
    weight: float
    exponent: float
    max_age: int
    attempt_slots: int
    empty_slots: int
    """What a poll takes that finds nothing."""
    hidden: bool
    """Whether only polls tell of its age."""
    horizon: int

    def _costs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each age from 0 to the oldest: the cost of one slot, and of an attempt that starts then."""
        oldest = min(self.max_age, self.horizon)
        costs = self.weight * np.minimum(np.arange(oldest + self.attempt_slots, dtype=float), oldest) ** self.exponent
        sums = np.concatenate([[0.0], np.cumsum(costs)])
        return costs[: oldest + 1], sums[self.attempt_slots :] - sums[: -self.attempt_slots]

    def least_gain(self, price: float) -> float:
        """A lower bound on the node's average cost with this price, by Dinkelbach's iteration from above.

        By the renewal-reward theorem, g is a lower bound if no cycle has a negative expected cost when g is taken off
        each of its slots, and if g is at most the cost of never polling. A cycle lasts a slot or more, so adding the
        least such cost, where it is negative, turns any trial g into a lower bound.
        """
        costs = self._costs()
        slots = (self.attempt_slots, self.empty_slots, self.horizon if self.hidden else 1)
        gain = min(costs[0][-1], 2 * np.interp(price, self.threshold_policies.prices, self.threshold_policies.gains))
        gain, bound = costs[0][-1] if gain <= 0 else gain, 0.0
        for _ in range(100):
            excess, length = _cycle(*costs, (self.update_probability, self.delivery_probability), slots, price, gain)
            bound = max(bound, gain + min(excess, 0.0))
            better = min(gain + excess / length, costs[0][-1])
            if abs(better - gain) <= _ROUNDING * gain and excess >= 0:
                break
            gain = better * (1 - _ROUNDING / 2)
        return bound * (1 - _ROUNDING)

    @functools.cached_property
    def threshold_policies(self) -> ThresholdPolicies:
        (costs, attempts), update, delivery = self._costs(), self.update_probability, self.delivery_probability
        slots_to_deliver, oldest = self.attempt_slots / delivery, len(costs) - 1
        # The cost from each age until the delivery: a geometric sum over the ages at which attempts start.
        padded = np.pad(attempts - attempts[-1], (0, -len(attempts) % self.attempt_slots))
        by_attempt = scipy.signal.lfilter([1], [1, delivery - 1], padded[::-1].reshape(-1, self.attempt_slots), axis=0)
        until_delivery = by_attempt.ravel()[::-1][: oldest + 1] + attempts[-1] / delivery

        last = self.horizon if self.hidden else oldest
        thresholds = THRESHOLDS[: THRESHOLDS.searchsorted(last, side="right")]
        ages = np.minimum(np.arange(1, last + 1), oldest)
        waiting, serving = costs[ages], until_delivery[ages]
        if self.hidden:
            waiting, serving = scipy.signal.lfilter([update], [1, update - 1], [waiting, serving])
            stale = -np.expm1(thresholds * np.log1p(-update))
            length = thresholds - stale + stale * slots_to_deliver
            used = (1 - stale) * self.empty_slots + stale * slots_to_deliver
        else:
            length, used = 1 / update + thresholds - 2 + slots_to_deliver, slots_to_deliver
        cycle_costs = (np.cumsum(waiting) - waiting + serving)[thresholds - 1]
        usage, averages = np.append(used / length, 0.0), np.append(cycle_costs / length, costs[-1])

        # The slopes of the lower convex hull of cost against usage.
        saved = np.maximum(-np.diff(usage), 1e-12 * usage[:-1])
        prices = scipy.optimize.isotonic_regression(np.diff(averages) / saved, weights=saved).x
        gains = averages[0] + np.cumsum(prices * saved) + prices * usage[1:]
        known = np.minimum(thresholds, oldest)
        delay_costs = costs[known] + until_delivery[np.minimum(known + 1, oldest)] - until_delivery[known]
        return ThresholdPolicies(usage[:-1], prices, gains, delay_costs)

    def needs_longer_horizon(self, price: float) -> bool:
        """Whether the horizon is close enough to the best threshold to matter."""
        forgotten = self.max_age + (30 / self.update_probability if self.hidden else 0)
        halfway = THRESHOLDS.searchsorted(self.horizon // 3)
        return self.weight > 0 and self.horizon < forgotten and self.threshold_policies.prices[halfway] <= price
