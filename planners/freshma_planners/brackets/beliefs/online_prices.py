"""A belief policy that keeps to budgets, by dual gradient ascent while it runs.

For each budget it keeps a debt: the usage that it expects by its belief, less the target, summed over the steps. Each
price rises with its debt. The policy takes the alpha vector that is cheapest at the present prices, so each vector also
has a usage to go. While the debts stay bounded, the long-run mean of each usage is at most its target.
"""

from typing import NamedTuple

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.alpha_vectors import AlphaVectors, PointBasedSolver
from freshma_planners.brackets.beliefs.tracking import BELIEF, VECTOR, BeliefPolicy
from freshma_planners.policies.policy import Inputs

# The usage to go needs only to rank the vectors.
_DISCOUNT, _BACKUP_STEP, _FEWEST_BACKUPS, _MOST_BACKUPS, _MOST_BACKED_UP_VALUES = 0.995, 0.7, 30, 400, 3e7


class VectorUsage(NamedTuple):
    """Both have the shape (budgets, the vectors' values)."""

    in_step: np.ndarray
    to_go: np.ndarray


def usage_of_vectors(solver: PointBasedSolver, usage: np.ndarray) -> VectorUsage:
    """`usage` has the shape (rows, budgets)."""
    vectors = solver.vectors
    in_step = np.ascontiguousarray(usage[solver.rows_of(vectors)].T, np.float32)
    to_go = in_step.copy()
    for own, values in zip(in_step, to_go, strict=True):
        for _ in range(int(np.clip(_MOST_BACKED_UP_VALUES / len(own), _FEWEST_BACKUPS, _MOST_BACKUPS))):
            values += _BACKUP_STEP * (own + _DISCOUNT * solver.expected(vectors._replace(values=values)) - values)
            values -= values[0]
    return VectorUsage(in_step, to_go)


class Control(NamedTuple):
    """Each has an entry for each budget."""

    targets: np.ndarray
    step_sizes: np.ndarray
    """The rise of the price for each unit of debt."""
    least_debts: np.ndarray
    """Where the price would fall under 0."""
    first_debts: np.ndarray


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
    control: Control,
    debts: np.ndarray,
    memory: np.ndarray,
) -> None:
    """Replace each copy's vector by the cheapest at its prices, and add that vector's usage to its `debts`."""
    for copy in range(len(memory)):
        best, least = int(memory[copy, VECTOR]), np.inf
        group = vectors.group[best]
        belief = memory[copy, BELIEF : BELIEF + vectors.first_value[best + 1] - vectors.first_value[best]]
        for vector in range(vectors.first_of_group[group], vectors.first_of_group[group + 1] * has_choice[group]):
            first = vectors.first_value[vector]
            value = float(_dot(vectors.values[first:], belief))
            for budget in range(debts.shape[1]):
                value += control.step_sizes[budget] * debts[copy, budget] * _dot(usage.to_go[budget, first:], belief)
            if value < least:
                best, least = vector, value
        memory[copy, VECTOR] = best
        for budget in range(debts.shape[1]):
            excess = _dot(usage.in_step[budget, vectors.first_value[best] :], belief) - control.targets[budget]
            debts[copy, budget] = max(debts[copy, budget] + excess, control.least_debts[budget])


class BudgetedBeliefPolicy(BeliefPolicy):
    """Its memory ends with its debts, which start afresh with each episode."""

    def __init__(self, problem: Problem, solver: PointBasedSolver, usage: VectorUsage, control: Control) -> None:
        super().__init__(problem, solver)
        self._usage, self._control = usage, control
        self.memory_size += len(control.targets)

    def debts_in(self, memory: np.ndarray) -> np.ndarray:
        """Shape (copies, budgets)."""
        return memory[:, -len(self._control.targets) :]

    def act(self, inputs: Inputs, memory: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        new = super().act(inputs, memory)[1]
        earlier = self.debts_in(new if memory is None else np.asarray(memory))
        debts = np.where(inputs.episode_starts[:, None], self._control.first_debts, earlier)
        _choose_and_charge(self._vectors, self._signal_tables.has_choice, self._usage, self._control, debts, new)
        self.debts_in(new)[:] = debts
        return self._vectors.action[new[:, VECTOR].astype(np.int64)], new
