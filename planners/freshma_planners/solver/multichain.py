"""The least average cost where it differs between states, by way of the end components.

Each component has one optimal gain. Merging its states into one leaves a quotient MDP, in which a run may stop in a
component and pay that gain. There every run stops, and the least expected payment is the optimal average cost.
"""

import dataclasses
import functools
import math

import numpy as np
from scipy import sparse

from freshma_env.kernel.mdp import MDP, first_rows
from freshma_planners.chains.classes import reached_states
from freshma_planners.chains.matrices import row_of_entry
from freshma_planners.solver.end_components import EndComponents, rows_towards, state_graph
from freshma_planners.solver.refinement import Refined, Refinement
from freshma_planners.solver.stopping import StoppingRule, typical_size

# Components up to this size are solved together, and directly.
_SMALL_COMPONENT = 200
# The share of the tolerance that one step before stopping may cost. The later ones serve runs that take very long.
_STEP_SHARES = 1e-3, 1e-9, 1e-15
_SWEEPS_OF_AN_ATTEMPT = 2000
_STOP = -1


@dataclasses.dataclass(frozen=True, eq=False)
class Gains:
    """A lower bound for each component, by its label, and the best of the rows that stay in one."""

    lower: np.ndarray
    rows: np.ndarray


@dataclasses.dataclass
class Effort:
    """The sweeps that several solves share."""

    max_sweeps: int
    sweeps: int = 0
    exhausted: bool = False

    def prove(
        self, part: Refinement, costs: np.ndarray, stopping: StoppingRule, guess: np.ndarray | None = None
    ) -> Refined:
        """For a solve whose lower bounds are needed."""
        found = part.run(costs, stopping, max(self.max_sweeps - self.sweeps, 1), guess, with_upper=False)
        self.sweeps, self.exhausted = self.sweeps + found.sweeps, self.exhausted or found.exhausted
        return found

    def attempt(self, part: Refinement, costs: np.ndarray, stopping: StoppingRule) -> Refined:
        """For a solve that no bound rests on."""
        found = Effort(min(self.max_sweeps - self.sweeps, _SWEEPS_OF_AN_ATTEMPT)).prove(part, costs, stopping)
        self.sweeps += found.sweeps
        return found


class Multichain:
    """A node is a state of the quotient: a component, or a state outside all of them."""

    def __init__(self, mdp: MDP, components: EndComponents, start: int) -> None:
        self.mdp, self.components, self._start = mdp, components, int(components.labels[start])

    @functools.cached_property
    def _parts(self) -> list[tuple[np.ndarray, np.ndarray, Refinement]]:
        """The states, the rows and the solver of each large component, and of all the small ones together."""
        labels, row_states = self.components.labels, self.mdp.row_states
        keys = np.where(np.bincount(labels)[labels] > _SMALL_COMPONENT, labels + len(labels), labels.astype(np.int64))
        states, rows = np.flatnonzero(self.components.is_component[labels]), np.flatnonzero(self.components.stays)
        states = states[np.argsort(keys[states], kind="stable")]
        rows = rows[np.argsort(keys[row_states[rows]], kind="stable")]
        large, parts = np.unique(keys[keys >= len(labels)]), []
        own_states = np.split(states, keys[states].searchsorted(large))
        own_rows = np.split(rows, keys[row_states[rows]].searchsorted(large))
        for number, (states, rows) in enumerate(zip(own_states, own_rows, strict=True)):
            if len(states):
                edges = None if number else np.flatnonzero(np.diff(labels[states], prepend=-1, append=-1))
                parts.append((states, rows, Refinement(self.mdp.part(states, rows), edges=edges)))
        return parts

    def gains(self, costs: np.ndarray, stopping: StoppingRule, effort: Effort) -> Gains:
        """The best that a policy can do if it stays in each component."""
        lower, rows = np.zeros(len(self.components.is_component)), self.mdp.first_row[:-1].astype(np.int64)
        for states, own_rows, part in self._parts:
            found = effort.prove(part, costs[own_rows], stopping)
            lower[np.unique(self.components.labels[states])], rows[states] = found.lower, own_rows[found.rows]
        return Gains(lower, rows)

    @functools.cached_property
    def _quotient(self) -> tuple[Refinement, np.ndarray]:
        """Its last state is the stopped one. Each of its rows is one of the MDP's, or else `_STOP`."""
        labels, stopped = self.components.labels, len(self.components.is_component)
        leaving, stops = np.flatnonzero(~self.components.stays), np.flatnonzero(self.components.is_component)
        moves, owners = self.mdp.transitions()[leaving], labels[self.mdp.row_states[leaving]]
        # Time does not count here, so a row is repeated until it leaves its node.
        entry_rows, targets = row_of_entry(moves), labels[moves.indices]
        kept = targets != owners[entry_rows]
        entry_rows, targets, weights = entry_rows[kept], targets[kept], moves.data[kept]
        weights = weights / np.bincount(entry_rows, weights)[entry_rows]
        moving = sparse.csr_array((weights, (entry_rows, targets)), (len(leaving), stopped + 1))
        count = len(stops) + 1
        stopping = sparse.csr_array(
            (np.ones(count), np.full(count, stopped), np.arange(count + 1)), (count, stopped + 1)
        )
        # Stopping comes first, so that it wins a tie.
        owners, origins = np.concatenate([stops, [stopped], owners]), np.concatenate([np.full(count, _STOP), leaving])
        order = np.argsort(owners, kind="stable")
        transitions = sparse.vstack([stopping, moving], format="csr")[order]
        actions, costs = np.zeros(len(order), np.int32), np.zeros((len(order), 1))
        quotient = MDP(first_rows(owners[order], stopped + 1), actions, (transitions,), costs)
        return Refinement(quotient, anchor=stopped), origins[order]

    @functools.cached_property
    def _in_reach(self) -> np.ndarray:
        """The components that the start can lead to."""
        quotient = self._quotient[0].mdp
        graph = state_graph(quotient, quotient.transitions())
        nodes = reached_states(graph, self._start)
        return nodes[np.append(self.components.is_component, False)[nodes]]

    def _payments(self, gains: Gains, step_cost: float) -> tuple[Refinement, np.ndarray, StoppingRule]:
        """The problem in which stopping costs the gain, and every step `step_cost` more."""
        part, origins = self._quotient
        costs = np.where(origins == _STOP, np.append(gains.lower, 0.0)[part.mdp.row_states], 0.0) + step_cost
        costs[-1] = 0.0
        return part, costs, StoppingRule(abs(step_cost) / 2)

    def bound(self, gains: Gains, stopping: StoppingRule, effort: Effort) -> tuple[float, Refined]:
        """A proven lower bound from the start, and the quotient's best rows and values.

        Two problems are solved. With a small cost for each step, the best policy does not linger. With a small reward,
        values that are close enough to the optimal ones fall in no expected step, which proves that they are a bound.
        """
        lower, greatest = float(gains.lower[self._in_reach].min()), float(gains.lower[self._in_reach].max())
        accuracy, guess = float(stopping.allowed(lower, greatest)), None
        if greatest - lower <= accuracy:
            step_cost = _STEP_SHARES[0] * max(accuracy, stopping.relative_tolerance * typical_size(gains.lower))
            return lower, effort.attempt(*self._payments(gains, step_cost))
        for share in _STEP_SHARES:
            policy = effort.prove(*self._payments(gains, share * accuracy), guess)
            proof = effort.prove(*self._payments(gains, -share * accuracy), guess := policy.values)
            if proof.lower[0] >= -share * accuracy:
                lower = max(lower, math.nextafter(proof.value_of(self._start), -math.inf))
            estimate = policy.value_of(self._start)
            if estimate - lower <= stopping.allowed(lower, estimate) or effort.exhausted:
                break
        return lower, policy

    def policy(self, gains: Gains, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that carry out these choices, and for each state whether the policy stays in its component."""
        origins, rows, row_states = self._quotient[1][choices[:-1]], gains.rows.copy(), self.mdp.row_states
        stays, exits = (origins == _STOP)[self.components.labels], origins[origins != _STOP]
        if (passing := self.components.stays & ~stays[row_states]).any():
            states, towards_exit = rows_towards(self.mdp, passing, row_states[exits])
            rows[states] = towards_exit
        rows[row_states[exits]] = exits
        return rows, stays
