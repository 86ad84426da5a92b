"""What a partially observed problem shows of its state.

The observability is mixed: part of the state is always visible. The states that agree in that part form a group, so
a belief is a distribution over one group. The POMDP's observations are called signals here. In general a group is
one observation with its action mask, and a signal is the next state's group. The observation of a built-in receiver
also holds a memory of older feedback, which has too many values to list. Its groups leave that memory out, and its
signal is the next state's group together with the step's feedback.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from freshma_env.compiling.specialising import is_built_in
from freshma_env.kernel.exploring import explore
from freshma_env.kernel.mdp import MDP
from freshma_env.kernel.state_space import StateSpace
from freshma_env.models.receivers.last_feedback import LastFeedback, inferred_fields, shown_as
from freshma_env.models.receivers.receiver import MEMORY, ReceiverView
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observability import Observations


class ReceiverFeatures(NamedTuple):
    """What a receiver's observation shows with each signal and each group. NaN marks a feature that is not decided."""

    of_signal: np.ndarray
    of_group: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ObservationModel:
    """The groups and the signals of a problem.

    Attributes:
        group_of: Each state's group.
        extended: An MDP with the same dynamics, whose state also decides the last step's signal.
        state_of, signal_of: For each of those extended states, the problem's own state and the signal.
        signal_group: The group that each signal leads to.
        shown: How a policy recognises the groups and signals in the environment's observations, if there is one.
        state_fields: Where the problem's state lies among the fields of the model that the environment steps.
    """

    group_of: np.ndarray
    extended: MDP
    state_of: np.ndarray
    signal_of: np.ndarray
    signal_group: np.ndarray
    shown: Observations | ReceiverFeatures | None
    state_fields: slice


def is_built_in_receiver(problem: Problem) -> bool:
    """Whether the environment steps freshma's own receiver's view of the problem's model, which may be a subclass."""
    view = problem.stepped_model
    is_view = problem.as_receiver and isinstance(view, ReceiverView) and is_built_in(type(view).__mro__[1])
    return is_view and getattr(view, "hidden", None) == problem.model


def plain_observations(mdp: MDP, group_of: np.ndarray, shown: Observations | None = None) -> ObservationModel:
    """The signal is the next state's group."""
    return ObservationModel(
        group_of=group_of,
        extended=mdp,
        state_of=np.arange(mdp.num_states),
        signal_of=group_of,
        signal_group=np.arange(group_of.max() + 1),
        shown=shown,
        state_fields=slice(None),
    )


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One example of each distinct row, and each row's number among them."""
    found = Observations(rows)
    return found.examples, found.group_of


def receiver_observations(problem: Problem, space: StateSpace, most_entries: int) -> ObservationModel:
    """Raises ModelTooLargeError if the extended model has more than `most_entries` transitions."""
    view, states = problem.stepped_model, space.states
    state_fields = slice(MEMORY, MEMORY + states.shape[1])
    with_blank_memory = np.zeros((len(states), len(view.fields())), np.int32)
    with_blank_memory[:, state_fields] = states
    features = look_at(view, with_blank_memory)[0]
    visible = np.ptp(features, axis=0) > 0
    known = [np.zeros(len(states)), features[:, visible], states[:, inferred_fields(problem.model)]]
    examples, group_of = _distinct(np.column_stack(known))
    group_features = np.where(visible, features[examples], np.nan)
    del with_blank_memory, features, known

    extended = explore(LastFeedback.of(problem.model), 8 * space.num_states, most_entries)
    state_of = space.index_of(extended.states[:, MEMORY:])
    examples, signal_of = _distinct(np.column_stack([group_of[state_of], extended.states[:, :MEMORY]]))
    signal_group = group_of[state_of[examples]]
    signal_features, names = group_features[signal_group], view.feature_names()
    for name, values in shown_as(extended.states[examples]).items():
        if name in names:
            signal_features[:, names.index(name)] = values
    return ObservationModel(
        group_of=group_of,
        extended=extended,
        state_of=state_of,
        signal_of=signal_of,
        signal_group=signal_group,
        shown=ReceiverFeatures(signal_features, group_features),
        state_fields=state_fields,
    )
