"""Traps: absorbing or metastable sets, where a chain spends its long run though a run from state 0 rarely gets there.

The limiting distribution is compared with the occupancy of a run that lasts about `HORIZON` steps. States that are far
more common in the limit are suspects. The trap is the closed classes, if the short run mostly stays out of them, and
otherwise the most occupied of the suspects.

Sent back to state 0 whenever it enters the trap, the chain has a stationary distribution ν. The mean hitting time
is ν(outside) / ν(trap), which needs no subtraction and so keeps its digits at any size.
"""

import dataclasses
import functools
import math

import numpy as np
from scipy import sparse

from freshma_planners.chains.classes import UNREACHED, reached_classes, restricted
from freshma_planners.chains.elimination import QUICK_CUT, stationary_by_elimination
from freshma_planners.chains.gauss_seidel import OffDiagonal
from freshma_planners.chains.krylov import dot, gmres

HORIZON = 1000
"""What takes longer than a default episode is rare."""
_LEAST_EFFECT = 0.05
# In a set that can be left, a smaller ratio of limiting to early occupancy is only a queue that fills slowly.
_LEAST_CONTRAST = 5
_CORE = 0.9
_MOST_SWEEPS = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class Trap:
    states: np.ndarray
    """The most occupied first."""
    closed: bool
    """Whether there is no way out. If there is, `states` are only the trap's core."""
    share: float
    """The limiting probability of `states`."""
    cost_inside: float
    mean_steps: float
    """From state 0 until one of `states` is first entered."""
    cost_until: float
    """The expected cost until then, over `mean_steps`."""
    converged: bool
    """False if the last two are only the latest estimates of an iteration."""


def find_trap(chain: sparse.csr_array, costs: np.ndarray, limiting: np.ndarray, start: int = 0) -> Trap | None:
    """The trap, if it takes over `HORIZON` steps to fall into and moves the average cost by over 5%."""
    if start:
        order = np.append(start, np.delete(np.arange(len(costs)), start))
        trap = find_trap(chain[order][:, order], costs[order], limiting[order])
        return trap and dataclasses.replace(trap, states=order[trap.states])
    average, early = dot(limiting, np.ascontiguousarray(costs)), _early_occupancy(chain)
    suspects = np.flatnonzero(limiting > 2 * early)
    effect = np.abs(limiting[suspects] * (costs[suspects] - (early * costs).sum())).sum()
    if not effect > _LEAST_EFFECT / 4 * abs(average):
        return None
    ends = np.flatnonzero(limiting)
    if limiting[0] == 0:
        labels, closed_classes = reached_classes(chain)
        ends = np.flatnonzero((labels != UNREACHED) & closed_classes[labels])
    closed = bool(ends[0] > 0 and early[ends].sum() < 0.5)
    if not closed and limiting[suspects].sum() < _LEAST_CONTRAST * early[suspects].sum():
        return None
    states = ends if closed else suspects
    states = states[np.argsort(-limiting[states], kind="stable")]
    if not closed:
        running = np.cumsum(limiting[states])
        states = states[: running.searchsorted(_CORE * running[-1]) + 1]
    hitting = _hitting_time(chain, costs, states)
    if hitting is None:
        return None
    steps, cost_until, converged = hitting
    if steps <= HORIZON or abs(average - cost_until) <= _LEAST_EFFECT * abs(cost_until):
        return None
    share = float(limiting[states].sum())
    return Trap(states, closed, share, float((limiting * costs)[states].sum()) / share, steps, cost_until, converged)


def _early_occupancy(chain: sparse.csr_array) -> np.ndarray:
    """Roughly, the occupancy of a run that stops with probability 1 / HORIZON at each step."""
    transitions = OffDiagonal(chain)
    transitions.exit_probabilities += 1 / HORIZON
    start, visits = np.zeros((2, chain.shape[0]))
    start[0] = 1.0
    sweep_residual = functools.partial(transitions.sweep_residual, visits)

    mass, missing = np.zeros(len(start)), start.copy()
    for _ in range(10):
        mass += gmres(sweep_residual, missing, 1e-4)[0]
        sweep_residual(mass, missing)
        missing = start - missing
        if np.abs(missing).sum() < 1e-2:
            break
    visits = np.maximum(visits, 0.0)
    return visits / visits.sum()


def _hitting_time(chain: sparse.csr_array, costs: np.ndarray, trap: np.ndarray) -> tuple[float, float, bool] | None:
    """The mean hitting time of these states, the average cost until then, and whether both converged.

    None if a run may never enter them.
    """
    size = chain.shape[0]
    outside = np.setdiff1d(np.arange(size), trap)
    if not len(outside) or outside[0] != 0:
        return None
    # The trap becomes one last state, which leads back to the start.
    numbers = np.full(size, len(outside), np.int32)
    numbers[outside] = np.arange(len(outside))
    merged = sparse.csr_array((np.ones(size), numbers, np.arange(size + 1)), shape=(size, len(outside) + 1))
    returning = sparse.vstack([chain[outside] @ merged, sparse.eye_array(1, len(outside) + 1)], format="csr")
    labels, closed = reached_classes(returning)
    if len(closed) > 1 or labels[-1] == UNREACHED:
        return None
    reached = np.flatnonzero(labels != UNREACHED)
    visits, converged = _stationary(OffDiagonal(restricted(returning, reached)))
    steps = float(visits[:-1].sum())
    cost = float((visits[:-1] * costs[outside[reached[:-1]]]).sum()) / steps
    return steps / float(visits[-1]) if visits[-1] > 0 else math.inf, cost, converged


def _stationary(transitions: OffDiagonal) -> tuple[np.ndarray, bool]:
    """The stationary distribution up to a factor, with small entries as accurate as large ones."""
    if (exact := stationary_by_elimination(transitions, QUICK_CUT)) is not None:
        return exact, True
    mass, visits = np.zeros((2, len(transitions.exit_probabilities)))
    mass[0] = 1.0
    for _ in range(_MOST_SWEEPS):
        before = mass.copy()
        transitions.forward_sweep(mass, visits)
        if (np.abs(mass - before) <= 1e-9 * mass + 1e-280).all():
            return visits, True
        # Damped, or a periodic chain would never converge.
        mass = 0.9 * mass + 0.1 * before
    exact = stationary_by_elimination(transitions)
    return (visits, False) if exact is None else (exact, True)
