"""A model as a partially observed chain: its kernel, with the signal that the receiver gets on each move.

States that look alike form a group, and a belief is a distribution over one group. A signal is the group that a
move leads to, with the feedback on the way.
"""

import dataclasses
import functools

import numpy as np
from scipy import sparse

from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.exploring import explore
from freshma_env.kernel.state_space import StateSpace
from freshma_env.models.hearing import Hearing, inferred_fields, shown_as
from freshma_env.models.receiver import MEMORY
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_planners.brackets.result import NoBracketError

# The bound treats a rarer move as one that reveals the state, which keeps it valid.
_RAREST_MOVE = 1e-9


@dataclasses.dataclass(frozen=True)
class Successors:
    """What can follow some beliefs: one entry for each signal that has a chance."""

    parent: np.ndarray
    signal: np.ndarray
    odds: np.ndarray
    beliefs: sparse.csr_array


def thinned(matrix: sparse.csr_array, least: float) -> sparse.csr_array:
    kept = matrix.data >= least
    starts = np.concatenate([[0], np.cumsum(kept)])[matrix.indptr].astype(np.int32)
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], starts), shape=matrix.shape)


def row_of_entry(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def relabelled(matrix: sparse.csr_array, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The same entries in other columns."""
    return sparse.csr_array((matrix.data, columns.astype(np.int32), matrix.indptr), shape=(matrix.shape[0], width))


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One example of each distinct row, and each row's number among them."""
    numbers = np.zeros(len(rows), np.int64)
    for column in rows.T:
        values, codes = np.unique(column, return_inverse=True)
        examples, numbers = np.unique(numbers * len(values) + codes, return_index=True, return_inverse=True)[1:]
    return examples, numbers


class HiddenChain:
    """States and rows are those of `space`, the fully observed model's. A landing is a state with a signal."""

    def __init__(self, problem: Problem, space: StateSpace, most_entries: int) -> None:
        self.problem, self.space = problem, space
        self.num_states, self.num_actions = space.num_states, problem.model.num_actions
        self.row_of = np.full((self.num_states, self.num_actions), -1, np.int32)
        """Shape (states, actions): the row, or -1 where the action is forbidden."""
        self.row_state = np.repeat(np.arange(self.num_states), np.diff(space.first_row))
        self.row_of[self.row_state, space.row_action] = np.arange(len(self.row_state))
        self._group_states()
        self._hear_moves(explore(Hearing.of(problem.model), 8 * self.num_states, most_entries), most_entries)

    def _group_states(self) -> None:
        view, states = self.problem.stepped_model, self.space.states
        with_blank_memory = np.zeros((len(states), len(view.fields())), np.int32)
        with_blank_memory[:, MEMORY : MEMORY + states.shape[1]] = states
        features = look_at(view, with_blank_memory)[0]
        visible = np.ptp(features, axis=0) > 0
        known = [np.zeros(len(states)), features[:, visible], states[:, inferred_fields(self.problem.model)]]
        examples, self.group_of = _distinct(np.column_stack(known))
        self.group_looks = np.where(visible, features[examples], np.nan)
        """Shape (groups, features): what the observation shows of each group, and NaN for the memory."""
        self.group_allows = self.row_of[examples] >= 0
        if (self.group_allows[self.group_of] != (self.row_of >= 0)).any():
            raise NoBracketError(f"The mask of {self.problem.env_id} depends on what its receiver cannot see.")
        self.group_size = np.bincount(self.group_of)
        self.members = np.argsort(self.group_of, kind="stable")
        self.first_member = np.concatenate([[0], np.cumsum(self.group_size)])
        self.place_of = (np.argsort(self.members) - self.first_member[self.group_of]).astype(np.int32)
        """Each state's number within its group."""

    def _hear_moves(self, heard: StateSpace, most_entries: int) -> None:
        state_of = self.space.index_of(heard.states[:, MEMORY:])
        examples, signal_of = _distinct(np.column_stack([self.group_of[state_of], heard.states[:, :MEMORY]]))
        self.signal_group = self.group_of[state_of[examples]]
        self.signal_looks = self.group_looks[self.signal_group]
        names = self.problem.stepped_model.feature_names()
        for name, shown in shown_as(heard.states[examples]).items():
            if name in names:
                self.signal_looks[:, names.index(name)] = shown
        landings = np.lexsort((state_of, signal_of))
        self.landing_signal, self.landing_state = signal_of[landings], state_of[landings].astype(np.int32)

        # What was heard last does not change what comes next, so any one landing stands for its state.
        first_rows = heard.first_row[np.unique(state_of, return_index=True)[1]]
        rows = (first_rows - self.space.first_row[:-1])[self.row_state] + np.arange(len(self.row_state))
        moves, *later = (thinned(stage, _RAREST_MOVE) for stage in heard.stages)
        moves = moves[rows]
        for stage in later:
            if np.diff(stage.indptr)[moves.indices].sum() > 2 * most_entries:
                raise ModelTooLargeError(f"It has more than {most_entries:,} transitions.")
            moves = thinned(moves @ stage, _RAREST_MOVE)
        self.moves = relabelled(moves, np.argsort(landings)[moves.indices], len(landings))
        """Shape (rows, landings)."""
        self.moves.sort_indices()

    @functools.cached_property
    def uniform_beliefs(self) -> sparse.csr_array:
        """Shape (groups, states)."""
        odds = 1 / self.group_size[self.group_of[self.members]]
        return sparse.csr_array((odds, self.members.astype(np.int32), self.first_member.astype(np.int32)))

    def groups_of(self, beliefs: sparse.csr_array) -> np.ndarray:
        return self.group_of[beliefs.indices[beliefs.indptr[:-1]]]

    def over_rows(self, beliefs: sparse.csr_array, actions: np.ndarray) -> sparse.csr_array:
        """Each belief as a distribution over the kernel's rows, when it takes its action."""
        rows = self.row_of[beliefs.indices, np.repeat(actions, np.diff(beliefs.indptr))]
        return relabelled(beliefs, rows, len(self.row_state))

    def successors(self, beliefs: sparse.csr_array, actions: np.ndarray) -> Successors:
        """Bayes's rule for each belief with its action."""
        joint = self.over_rows(beliefs, actions) @ self.moves
        joint.sort_indices()
        signals = self.landing_signal[joint.indices]
        opens = np.diff(signals, prepend=-1) != 0
        opens[joint.indptr[:-1]] = True
        starts = np.append(np.flatnonzero(opens), joint.nnz).astype(np.int32)
        odds = np.add.reduceat(joint.data, starts[:-1])
        entries = (joint.data / np.repeat(odds, np.diff(starts)), self.landing_state[joint.indices], starts)
        parent = joint.indptr.searchsorted(starts[:-1], side="right") - 1
        posteriors = sparse.csr_array(entries, shape=(len(odds), self.num_states))
        return Successors(parent, signals[starts[:-1]], odds, posteriors)
