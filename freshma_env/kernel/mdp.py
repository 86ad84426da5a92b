"""A finite Markov decision process as arrays. It knows no model."""

import dataclasses
import functools
import operator

import numpy as np
from scipy import sparse

COST = 0
"""The cost is the first of the tallies."""


@dataclasses.dataclass(frozen=True, eq=False)
class MDP:
    """A row is a state with one of its allowed actions. State s has the rows `first_row[s]:first_row[s + 1]`.

    The product of `stages` is the (rows, states) matrix of transition probabilities. It is kept in factors, since
    they often have far fewer entries.
    """

    first_row: np.ndarray
    row_action: np.ndarray
    stages: tuple[sparse.csr_array, ...]
    tallies: np.ndarray
    """Shape (rows, tallies): the expected amount of each quantity in one step."""

    @property
    def num_states(self) -> int:
        return len(self.first_row) - 1

    @property
    def num_rows(self) -> int:
        return len(self.row_action)

    @property
    def costs(self) -> np.ndarray:
        """Shape (rows,)."""
        return self.tallies[:, COST]

    @property
    def row_states(self) -> np.ndarray:
        """The state of each row."""
        return np.repeat(np.arange(self.num_states, dtype=np.int32), np.diff(self.first_row))

    def transitions(self) -> sparse.csr_array:
        """Shape (rows, states). Do not change it: it may be the only stage itself."""
        return functools.reduce(operator.matmul, self.stages)

    def transition_entries(self) -> float:
        """At least the number of entries that `transitions` would have, to see beforehand if they fit into memory."""
        counts = np.diff(self.stages[-1].indptr).astype(float)
        for stage in reversed(self.stages[:-1]):
            counts = np.minimum(np.add.reduceat(counts[stage.indices], stage.indptr[:-1]), self.num_states)
        return float(counts.sum())

    def expected(self, values: np.ndarray) -> np.ndarray:
        """Each row's expected value of the next state."""
        for stage in reversed(self.stages):
            values = stage @ values
        return values

    def q(self, values: np.ndarray, discount: float = 1.0) -> np.ndarray:
        """Each row's Q-value: its cost, and then these values."""
        return self.costs + discount * self.expected(values)

    def rows_of(self, actions: np.ndarray | int) -> np.ndarray:
        """Each state's row under these actions. A forbidden action gets the row of the lowest allowed one."""
        rows, counts = self.first_row[:-1].copy(), np.diff(self.first_row)
        matches = np.flatnonzero(self.row_action == (np.repeat(actions, counts) if np.ndim(actions) else actions))
        rows[self.row_states[matches]] = matches
        return rows

    def row_weights(self, table: np.ndarray) -> sparse.csr_array:
        """Shape (states, rows): how often each state uses each of its rows, under actions or probabilities."""
        shape = self.num_states, self.num_rows
        if table.ndim == 1:
            starts = np.arange(self.num_states + 1, dtype=np.int32)
            return sparse.csr_array((np.ones(self.num_states), self.rows_of(table), starts), shape=shape)
        weights = np.zeros(self.num_rows)
        for action, probabilities in enumerate(table.T):
            weights[self.rows_of(action)] += probabilities
        matrix = sparse.csr_array((weights, np.arange(self.num_rows, dtype=np.int32), self.first_row.copy()), shape)
        matrix.eliminate_zeros()
        return matrix

    def under(self, table: np.ndarray) -> "MDP":
        """The Markov chain of a table of actions or of probabilities, as an MDP with one row for each state."""
        if table.ndim == 1:
            return self.using(self.rows_of(table))
        weights = self.row_weights(table)
        return chain_with((weights @ self.stages[0], *self.stages[1:]), weights @ self.tallies)

    def using(self, rows: np.ndarray) -> "MDP":
        """As `under`, for one row of each state."""
        return chain_with((self.stages[0][rows], *self.stages[1:]), self.tallies[rows])

    def part(self, states: np.ndarray, rows: np.ndarray) -> "MDP":
        """The MDP on these states, renumbered in this order. `rows` are grouped in that order and lead only to them."""
        numbers = np.full(self.num_states, -1, np.int32)
        numbers[states] = np.arange(len(states))
        owners = numbers[self.first_row.searchsorted(rows, "right") - 1]
        kept = functools.reduce(operator.matmul, self.stages[1:], self.stages[0][rows])
        transitions = sparse.csr_array((kept.data, numbers[kept.indices], kept.indptr), (len(rows), len(states)))
        return MDP(first_rows(owners, len(states)), self.row_action[rows], (transitions,), self.tallies[rows])


def first_rows(row_states: np.ndarray, num_states: int) -> np.ndarray:
    """`first_row`, for rows in the order of their states."""
    return row_states.searchsorted(np.arange(num_states + 1)).astype(np.int32)


def chain_with(stages: tuple[sparse.csr_array, ...], tallies: np.ndarray) -> MDP:
    """A Markov chain: an MDP with one action."""
    count = len(tallies)
    return MDP(np.arange(count + 1, dtype=np.int32), np.zeros(count, np.int32), stages, tallies)
