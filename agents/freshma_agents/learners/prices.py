"""Lagrangian relaxation of the budgets: the learner pays a price for what it uses, and the price follows its usage.

Each price has a proportional-integral controller. Gradient ascent on the price is the integral part alone, and it
oscillates around the budget. Unlike the usual controller, this one moves the logarithm of the price by the relative
excess of usage, so it needs no unit for the cost or the usage. It sees rewards and usage, and nothing of the solver.
"""

from collections.abc import Mapping

import numpy as np

_UPDATES, _INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 160, 0.25, 1.0
_SMALL_EXCESS = 0.03
# The range of a price's logarithm, around the ratio of the spreads of cost and usage.
_LOWEST, _HIGHEST = -8.0, 16.0


class Prices:
    def __init__(self, budgets: Mapping[str, float], counted: slice, margin: float = 0.0) -> None:
        """`counted` are the copies that do not explore. The aim is the share `margin` under each budget."""
        self._names, self._limits = list(budgets), np.array(list(budgets.values()), float)
        self._updates, self._counted, self._margin = 0, counted, margin
        self.values, self._units, self._integrals = np.zeros((3, len(budgets)))
        self._rewards: list[np.ndarray] = []
        self._usage: list[np.ndarray] = []

    def __bool__(self) -> bool:
        """Whether anything has a price."""
        return bool(self._names)

    def by_name(self) -> dict[str, float]:
        return dict(zip(self._names, self.values.tolist(), strict=True))

    def charged(self, rewards: np.ndarray, usage: np.ndarray, progress: float) -> np.ndarray:
        """One step's rewards, less the price of its usage. `progress` is the share of the training that is done."""
        usage = usage.reshape(len(rewards), -1)
        self._rewards.append(rewards[self._counted])
        self._usage.append(usage[self._counted])
        if progress * _UPDATES >= self._updates + 1:
            self._update(np.concatenate(self._rewards), np.concatenate(self._usage))
            self._rewards, self._usage, self._updates = [], [], self._updates + 1
        return rewards - usage.dot(self.values)

    def _update(self, rewards: np.ndarray, usage: np.ndarray) -> None:
        means, spreads = usage.mean(axis=0), usage.std(axis=0)
        # A price stays 0 until its usage has varied.
        is_new = (self._units == 0) & (spreads > 0)
        self._units[is_new] = (rewards.std() or 1.0) / spreads[is_new]
        sizes = np.where(self._limits != 0, np.abs(self._limits), np.maximum(np.abs(means), 1e-300))
        excess = np.clip((means - self._limits) / sizes + self._margin, -1, 1)
        # The usage is a staircase in the price. The root speeds the price along a step that is just over the budget.
        change = _INTEGRAL_GAIN * excess / np.sqrt(np.abs(excess) + _SMALL_EXCESS)
        # The learner slows down towards the end. A price that did not would run ahead of it, and oscillate.
        change *= (1 - self._updates / _UPDATES) ** 2
        self._integrals = np.clip(self._integrals + change * (self._units > 0), _LOWEST, _HIGHEST)
        self.values = self._units * np.exp(self._integrals + _PROPORTIONAL_GAIN * excess)
