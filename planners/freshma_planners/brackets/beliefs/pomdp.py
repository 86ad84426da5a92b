"""A model as a partially observable Markov decision process (POMDP): its kernel with an observation model.

Textbooks keep the transition model P(s' | s, a) apart from the observation model. Here the feedback comes from the
same random draws as the next state, so one matrix holds the joint probability P(o, s' | s, a) of the signal o and the
next state s'.
"""

import dataclasses
import functools

import numpy as np
from scipy import sparse

from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.mdp import MDP
from freshma_planners.brackets.beliefs.observation_model import ObservationModel, plain_observations
from freshma_planners.brackets.result import NoBracketError
from freshma_planners.chains.matrices import sparsified, with_columns

# Rarer transitions are dropped. The lower bound stays valid, since it treats them as revealing the next state.
_RAREST_TRANSITION = 1e-9
_MOST_ENTRIES = 20_000_000


@dataclasses.dataclass(frozen=True)
class Successors:
    """The posteriors of some beliefs: one entry for each belief (`parent`) and each signal that can follow it."""

    parent: np.ndarray
    signal: np.ndarray
    probabilities: np.ndarray
    beliefs: sparse.csr_array


class POMDP:
    """All that the bounds and the policy know of a partially observed problem.

    States and rows, the allowed pairs of state and action, are numbered as in `mdp`, the fully observed model.
    It also has the groups, signals, `shown` and `state_fields` of its `ObservationModel`.

    Attributes:
        start: The state in slot 0, which the agent knows.
        is_complete: Whether `transitions` has them all, also the rarest.
        transitions: Shape (rows, columns): P(o, s' | s, a). Each column is a pair of signal and next state.
        column_signal, column_state: That pair, for each column. The columns are sorted by signal.
        row_of: Shape (states, actions): the row, or -1 where the action is forbidden.
        index_in_group: Each state's number within its group.
        members: The states sorted by group. Group g has `members[first_member[g]:first_member[g + 1]]`.
        group_allows: Shape (groups, actions): the action mask.
    """

    def __init__(self, mdp: MDP, observations: ObservationModel, most_entries: int, start: int = 0) -> None:
        self.mdp, self.most_entries, self.start = mdp, most_entries, start
        self.num_states, self.num_actions = mdp.num_states, int(mdp.row_action.max()) + 1
        self.row_of = np.full((self.num_states, self.num_actions), -1, np.int32)
        self.row_state = mdp.row_states
        self.row_of[self.row_state, mdp.row_action] = np.arange(mdp.num_rows)
        self.group_of, self.signal_group = observations.group_of, observations.signal_group
        self.shown, self.state_fields = observations.shown, observations.state_fields
        self._index_groups()
        self._build_transitions(observations, most_entries)

    @classmethod
    def of_groups(cls, mdp: MDP, group_of: np.ndarray, start: int = 0) -> "POMDP":
        """The agent sees each state's group, and nothing else."""
        return cls(mdp, plain_observations(mdp, group_of), _MOST_ENTRIES, start)

    def _index_groups(self) -> None:
        self.group_size = np.bincount(self.group_of)
        self.members = np.argsort(self.group_of, kind="stable")
        self.first_member = np.concatenate([[0], np.cumsum(self.group_size)])
        self.index_in_group = (np.argsort(self.members) - self.first_member[self.group_of]).astype(np.int32)
        self.group_allows = self.row_of[self.members[self.first_member[:-1]]] >= 0
        if (self.group_allows[self.group_of] != (self.row_of >= 0)).any():
            raise NoBracketError("The model's action mask depends on what its receiver cannot see.")

    def _without_rarest(self, matrix: sparse.csr_array) -> sparse.csr_array:
        kept = sparsified(matrix, _RAREST_TRANSITION)
        self.is_complete &= kept.nnz == np.count_nonzero(matrix.data)
        return kept

    def _build_transitions(self, observations: ObservationModel, most_entries: int) -> None:
        extended, state_of, signal_of = observations.extended, observations.state_of, observations.signal_of
        columns = np.lexsort((state_of, signal_of))
        self.column_signal, self.column_state = signal_of[columns], state_of[columns].astype(np.int32)

        # The last signal does not affect the next step, so each state takes the rows of any of its extended states.
        first_rows = extended.first_row[np.unique(state_of, return_index=True)[1]]
        rows = (first_rows - self.mdp.first_row[:-1])[self.row_state] + np.arange(len(self.row_state))
        if extended.stages[0].nnz > most_entries:
            raise ModelTooLargeError(f"It has more than {most_entries:,} transitions.")
        self.is_complete = True
        transitions, *later = map(self._without_rarest, extended.stages)
        transitions = transitions[rows]
        for stage in later:
            if np.diff(stage.indptr)[transitions.indices].sum() > 2 * most_entries:
                raise ModelTooLargeError(f"It has more than {most_entries:,} transitions.")
            transitions = self._without_rarest(transitions @ stage)
        self.transitions = with_columns(transitions, np.argsort(columns)[transitions.indices], len(columns))
        self.transitions.sort_indices()

    @functools.cached_property
    def uniform_beliefs(self) -> sparse.csr_array:
        """Shape (groups, states)."""
        probabilities = 1 / self.group_size[self.group_of[self.members]]
        return sparse.csr_array((probabilities, self.members.astype(np.int32), self.first_member.astype(np.int32)))

    @property
    def start_belief(self) -> sparse.csr_array:
        """Shape (1, states)."""
        return sparse.eye_array(1, self.num_states, k=self.start, format="csr")

    def groups_of(self, beliefs: sparse.csr_array) -> np.ndarray:
        return self.group_of[beliefs.indices[beliefs.indptr[:-1]]]

    def over_rows(self, beliefs: sparse.csr_array, actions: np.ndarray) -> sparse.csr_array:
        """Each belief as a distribution over the kernel's rows, when it takes its action."""
        rows = self.row_of[beliefs.indices, np.repeat(actions, np.diff(beliefs.indptr))]
        return with_columns(beliefs, rows, len(self.row_state))

    def successors(self, beliefs: sparse.csr_array, actions: np.ndarray) -> Successors:
        """Bayes's rule for each belief with its action."""
        joint = self.over_rows(beliefs, actions) @ self.transitions
        joint.sort_indices()
        signals = self.column_signal[joint.indices]
        is_first = np.diff(signals, prepend=-1) != 0
        is_first[joint.indptr[:-1]] = True
        starts = np.append(np.flatnonzero(is_first), joint.nnz).astype(np.int32)
        probabilities = np.add.reduceat(joint.data, starts[:-1])
        entries = (joint.data / np.repeat(probabilities, np.diff(starts)), self.column_state[joint.indices], starts)
        parent = joint.indptr.searchsorted(starts[:-1], side="right") - 1
        posteriors = sparse.csr_array(entries, shape=(len(probabilities), self.num_states))
        return Successors(parent, signals[starts[:-1]], probabilities, posteriors)
