"""A belief policy that keeps to budgets, by dual gradient ascent while it runs.

For each budget it keeps a debt: the usage that it expects by its belief, less the target, summed over the steps. Each
price rises with its debt. The policy takes the alpha vector that is cheapest at the present prices, so each vector also
has a usage to go. While the debts stay bounded, the long-run mean of each usage is at most its target.

The usage to go is also a control variate. With it the debts follow the policy's choices and not its luck, so the prices
can move quickly and yet stay close to the best ones.
"""

from typing import NamedTuple

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.alpha_vectors import AlphaVectors, PointBasedSolver
from freshma_planners.brackets.beliefs.tracking import BELIEF, SUCCESSOR, VECTOR, BeliefPolicy
from freshma_planners.policies.policy import Inputs

# Nothing rests on the usage to go being exact.
_DISCOUNT, _BACKUP_STEP, _FEWEST_BACKUPS, _MOST_BACKUPS, _MOST_BACKED_UP_VALUES = 0.995, 0.7, 30, 400, 3e7
# How far a debt may fall beyond a price of 0, in ranges of the usage to go.
_MOST_SAVED = 3


class VectorUsage(NamedTuple):
    """Both have the shape (budgets, the vectors' values)."""

    to_go: np.ndarray
    backed_up: np.ndarray
    """The step's own usage, plus the successor's expected usage to go."""


def usage_of_vectors(solver: PointBasedSolver, usage: np.ndarray) -> VectorUsage:
    """`usage` has the shape (rows, budgets)."""
    vectors = solver.vectors
    in_step = np.ascontiguousarray(usage[solver.rows_of(vectors)].T, np.float32)
    to_go = in_step.copy()
    for own, values in zip(in_step, to_go, strict=True):
        for _ in range(int(np.clip(_MOST_BACKED_UP_VALUES / len(own), _FEWEST_BACKUPS, _MOST_BACKUPS))):
            values += _BACKUP_STEP * (own + _DISCOUNT * solver.expected(vectors._replace(values=values)) - values)
            values -= values[0]
    return VectorUsage(to_go, in_step + [solver.expected(vectors._replace(values=values)) for values in to_go])


class _Control(NamedTuple):
    """Each has an entry for each budget."""

    targets: np.ndarray
    step_sizes: np.ndarray
    """The rise of the price for each unit of debt."""
    prices: np.ndarray
    """Those of the alpha vectors, which hold with no debt."""
    least_debts: np.ndarray
    """A budget that has long been slack must not save up for ever."""


@jit(fastmath={"nsz", "contract", "reassoc"})
def _dot(values: np.ndarray, belief: np.ndarray) -> np.float32:
    total = np.float32(0)
    for index in range(len(belief)):
        total += values[index] * belief[index]
    return total


@jit()
def _choose_and_charge(
    vectors: AlphaVectors,
    has_choice: np.ndarray,
    usage: VectorUsage,
    control: _Control,
    debts: np.ndarray,
    memory: np.ndarray,
) -> None:
    """Replace each copy's vector by the cheapest at its prices, and add that vector's usage to its `debts`."""
    for copy in range(len(memory)):
        best, least = int(memory[copy, VECTOR]), np.inf
        group, successor = vectors.group[best], int(memory[copy, SUCCESSOR])
        belief = memory[copy, BELIEF : BELIEF + vectors.first_value[best + 1] - vectors.first_value[best]]
        for vector in range(vectors.first_of_group[group], vectors.first_of_group[group + 1] * has_choice[group]):
            first = vectors.first_value[vector]
            value = float(_dot(vectors.values[first:], belief))
            for budget in range(debts.shape[1]):
                rise = max(control.step_sizes[budget] * debts[copy, budget], -control.prices[budget])
                value += rise * _dot(usage.to_go[budget, first:], belief)
            if value < least:
                best, least = vector, value
        memory[copy, VECTOR] = best
        for budget in range(debts.shape[1]):
            used = _dot(usage.backed_up[budget, vectors.first_value[best] :], belief)
            used -= _dot(usage.to_go[budget, vectors.first_value[best if successor < 0 else successor] :], belief)
            debts[copy, budget] = max(debts[copy, budget] + used - control.targets[budget], control.least_debts[budget])


class BudgetedBeliefPolicy(BeliefPolicy):
    """Its memory ends with its debts, which start afresh with each episode."""

    def __init__(
        self,
        problem: Problem,
        solver: PointBasedSolver,
        usage: VectorUsage,
        targets: np.ndarray,
        prices: np.ndarray,
        step_sizes: np.ndarray,
    ) -> None:
        super().__init__(problem, solver)
        free_of_charge = -np.divide(prices, step_sizes, out=np.zeros(len(prices)), where=step_sizes > 0)
        least_debts = free_of_charge - _MOST_SAVED * np.ptp(usage.to_go, axis=1)
        self._usage, self._control = usage, _Control(targets, step_sizes, prices, least_debts)
        self.memory_size += len(targets)

    def act(self, inputs: Inputs, memory: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        new, budgets = super().act(inputs, memory)[1], len(self._control.targets)
        debts = np.where(
            inputs.episode_starts[:, None], 0.0, np.asarray(new if memory is None else memory)[:, -budgets:]
        )
        _choose_and_charge(self._vectors, self._signal_tables.has_choice, self._usage, self._control, debts, new)
        new[:, -budgets:] = debts
        return self._vectors.action[new[:, VECTOR].astype(np.int64)], new
