"""The policy under hidden state: a Bayes filter tracks the belief, and the best alpha vector there gives the action."""

from typing import Any, NamedTuple

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.errors import FreshmaError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_env.stepping.observability import Observations
from freshma_planners.brackets.beliefs.alpha_vectors import AlphaVectors, Outcomes, PointBasedSolver, best_vector
from freshma_planners.brackets.beliefs.memoryless import groups_shown
from freshma_planners.brackets.beliefs.observation_model import ReceiverFeatures
from freshma_planners.policies.policy import Inputs, Policy

# A copy's memory: its alpha vector, the previous vector's successor for the last signal (or -1), and its belief.
# What a subclass remembers comes last.
VECTOR, SUCCESSOR, BELIEF = range(3)
_NEGLIGIBLE, _FLOOR = 1e-7, 1e-12


class _SignalTables(NamedTuple):
    """What the filter needs to recognise a signal in a receiver's observation. See `ReceiverFeatures`."""

    signal_features: np.ndarray
    group_features: np.ndarray
    start_group: int
    has_choice: np.ndarray
    start_index: int = 0


@jit()
def _distance(expected: np.ndarray, observed: np.ndarray) -> float:
    total = 0.0
    for feature in range(len(observed)):
        if not np.isnan(expected[feature]):
            total += abs(expected[feature] - observed[feature])
    return total


@jit(fastmath={"nsz", "contract", "reassoc"})
def _bayes_update(outcomes: Outcomes, outcome: int, before: np.ndarray, after: np.ndarray) -> None:
    """Bayes's rule, into zeros."""
    first, last = outcomes.first_row[outcome], outcomes.first_row[outcome + 1]
    starts = outcomes.starts[first:]
    for index in range(last - first):
        # The floor keeps every state possible, so the filter can recover from a wrong belief.
        mass = max(before[index], np.float32(_FLOOR))
        for entry in range(starts[index], starts[index + 1]):
            joint = mass * outcomes.probabilities[entry]
            after[outcomes.indices[entry]] += joint
            if joint < _NEGLIGIBLE:
                break
    total = np.float32(0)
    for index in range(len(after)):
        total += after[index]
    for index in range(len(after)):
        after[index] /= total


@jit()
def _match_feedback(
    outcomes: Outcomes,
    vectors: AlphaVectors,
    tables: _SignalTables,
    observations: np.ndarray,
    starting: np.ndarray,
    old: np.ndarray,
    groups: np.ndarray,
    found: np.ndarray,
) -> None:
    """Write each copy's group, and the outcome that its observation shows. Without one, take the nearest group."""
    for copy in range(len(observations)):
        vector = int(old[copy, VECTOR])
        first, count = vectors.first_outcome[vector], vectors.first_link[vector + 1] - vectors.first_link[vector]
        for outcome in range(first, first if starting[copy] else first + count):
            if _distance(tables.signal_features[outcomes.signal[outcome]], observations[copy]) < 1e-6:
                groups[copy], found[copy] = outcomes.group[outcome], outcome
                break
        if found[copy] < 0:
            groups[copy] = tables.start_group
            nearest = _distance(tables.group_features[tables.start_group], observations[copy]) - 1e-6
            for group in range(len(tables.group_features) if nearest > 0 else 0):
                distance = _distance(tables.group_features[group], observations[copy])
                if distance < nearest:
                    groups[copy], nearest = group, distance


@jit()
def _match_groups(
    outcomes: Outcomes, vectors: AlphaVectors, groups: np.ndarray, old: np.ndarray, found: np.ndarray
) -> None:
    """Write the outcome that leads to each copy's group, if there is one. Here the signals are the groups."""
    for copy in range(len(groups)):
        vector = int(old[copy, VECTOR])
        first, count = vectors.first_outcome[vector], vectors.first_link[vector + 1] - vectors.first_link[vector]
        outcome = first + np.searchsorted(outcomes.signal[first : first + count], groups[copy])
        if outcome < first + count and outcomes.signal[outcome] == groups[copy]:
            found[copy] = outcome


@jit()
def _track(
    outcomes: Outcomes,
    vectors: AlphaVectors,
    tables: _SignalTables,
    groups: np.ndarray,
    sets: np.ndarray,
    found: np.ndarray,
    starting: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    for copy in range(len(groups)):
        vector, group, successor = int(old[copy, VECTOR]), groups[copy], -1
        stacked_group = sets[copy] * len(tables.has_choice) + group
        first = vectors.first_of_group[stacked_group]
        belief = new[copy, BELIEF : BELIEF + vectors.first_value[first + 1] - vectors.first_value[first]]
        if starting[copy] and group == tables.start_group:
            belief[tables.start_index] = 1.0
        elif starting[copy] or found[copy] < 0:
            # After an observation that the model cannot explain, the belief restarts as uniform over the group.
            for index in range(len(belief)):
                belief[index] = 1 / len(belief)
        else:
            successor = vectors.links[vectors.first_link[vector] + found[copy] - vectors.first_outcome[vector]]
            _bayes_update(outcomes, found[copy], old[copy, BELIEF:], belief)
        chooses = tables.has_choice[group] or successor < 0 or vectors.group[successor] != stacked_group
        new[copy, VECTOR] = best_vector(vectors, stacked_group, belief)[0] if chooses else successor
        new[copy, SUCCESSOR] = successor


class BeliefPolicy(Policy):
    """It remembers: call `predict` in every step, and pass back the state that it returned.

    It acts on the solver's present vectors, or on the given ones.
    """

    _index: Observations | None = None
    """The groups, where the signal is the next observation. A built-in receiver has its `_signal_tables`."""

    def __init__(self, problem: Problem, solver: PointBasedSolver, vectors: AlphaVectors | None = None) -> None:
        super().__init__(problem)
        pomdp, none = solver.pomdp, np.zeros((0, 0), np.float32)
        self._outcomes, self._vectors = solver.outcomes, vectors or solver.vectors
        features = pomdp.shown if isinstance(pomdp.shown, ReceiverFeatures) else ReceiverFeatures(none, none)
        start_group, start_index = int(pomdp.group_of[pomdp.start]), int(pomdp.index_in_group[pomdp.start])
        self._signal_tables = _SignalTables(*features, start_group, pomdp.group_allows.sum(axis=1) > 1, start_index)
        self._index = pomdp.shown if isinstance(pomdp.shown, Observations) else None
        self.memory_size = BELIEF + int(pomdp.group_size.max())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_plans" in state:  # Pickled by an earlier release.
            state["_vectors"] = state.pop("_plans")
            state["_signal_tables"] = _SignalTables(*state.pop("_looks"))
        self.__dict__.update(state)

    @property
    def vectors(self) -> AlphaVectors:
        return self._vectors

    def _match(self, inputs: Inputs, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each copy's group, and its outcome or else -1."""
        found = np.full(len(old), -1)
        if self._index is not None:
            groups = groups_shown(self.problem, self._index, inputs)
            _match_groups(self._outcomes, self._vectors, groups, old, found)
        else:
            groups, shown = np.empty(len(old), np.int64), (inputs.observations, inputs.episode_starts)
            _match_feedback(self._outcomes, self._vectors, self._signal_tables, *shown, old, groups, found)
        return groups, found

    def _sets(self, starting: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Which of the stacked sets of vectors each copy chooses from."""
        return np.zeros(len(starting), np.int64)

    def act(self, inputs: Inputs, memory: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        new, starting = np.zeros((len(inputs.observations), self.memory_size), np.float32), inputs.episode_starts
        old = new if memory is None else np.ascontiguousarray(memory, np.float32)
        if old.shape != new.shape or not 0 <= old[:, VECTOR].min() <= old[:, VECTOR].max() < len(self._vectors.action):
            raise FreshmaError("state must be None, or what this policy's predict last returned for the same copies.")
        (groups, found), sets = self._match(inputs, old), self._sets(starting, old, new)
        _track(self._outcomes, self._vectors, self._signal_tables, groups, sets, found, starting, old, new)
        return self._vectors.action[new[:, VECTOR].astype(np.int64)], new


class Controller(BeliefPolicy):
    """A finite-state controller: it follows its vectors' links, and chooses by its belief only at the start."""

    def __init__(self, problem: Problem, solver: PointBasedSolver) -> None:
        super().__init__(problem, solver)
        self._signal_tables = self._signal_tables._replace(has_choice=np.zeros_like(self._signal_tables.has_choice))


GroupBeliefPolicy = BeliefPolicy
"""The name that policies pickled by earlier releases refer to."""


class Places(NamedTuple):
    """Each copy's true state, and where that has its value in the chosen vector and in the last one's successor."""

    states: np.ndarray
    chosen: np.ndarray
    realised: np.ndarray
    is_first: np.ndarray


class ControlVariate:
    """Each step's cost with a control variate, for a run of a belief policy with these vectors.

    Let U be a vector's value at the true state, plus the `baseline`, which is the fully observed optimum's value. The
    control variate is the expected U of the successor vector in the next step, less the U that it then has. Its mean
    is 0 whatever the vectors are, and it cancels most of the variance.
    """

    def __init__(
        self, space: StateSpace, solver: PointBasedSolver, vectors: AlphaVectors, baseline: np.ndarray, discount: float
    ) -> None:
        self._space, self._pomdp, self._vectors, self._discount = space, solver.pomdp, vectors, discount
        self._advantages = space.q(baseline, discount) - baseline[space.row_states]
        self._expected, self._baseline = solver.expected(vectors), baseline

    def places(self, states: np.ndarray, memory: np.ndarray) -> Places:
        pomdp, first_value = self._pomdp, self._vectors.first_value
        numbers = self._space.index_of(states[:, pomdp.state_fields])
        indices, (vector, successor) = pomdp.index_in_group[numbers], memory[:, :BELIEF].astype(np.int64).T
        realised = first_value[np.where(successor < 0, vector, successor)] + indices
        return Places(numbers, first_value[vector] + indices, realised, successor < 0)

    def costs_at(self, places: Places, actions: np.ndarray) -> np.ndarray:
        costs = self._advantages[self._pomdp.row_of[places.states, actions]]
        costs += self._discount * self._expected[places.chosen].astype(float)
        # Before an episode's first step nothing was expected.
        return costs - np.where(places.is_first, -self._baseline[places.states], self._vectors.values[places.realised])

    def __call__(self, states: np.ndarray, actions: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return self.costs_at(self.places(states, memory), actions)
