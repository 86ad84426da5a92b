"""The policy under hidden state: a Bayes filter tracks the belief, and the best alpha vector there gives the action."""

from typing import Any, NamedTuple

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.errors import FreshmaError
from freshma_planners.brackets.beliefs.alpha_vectors import AlphaVectors, Outcomes, PointBasedSolver, best_vector
from freshma_planners.brackets.beliefs.memoryless import GroupPolicy, ObservationIndex
from freshma_planners.brackets.beliefs.observation_model import ReceiverFeatures
from freshma_planners.brackets.predicting import Policy
from freshma_planners.brackets.upper_bound import ControlledCost

# A copy's memory: its alpha vector, the previous vector's successor for the last signal (or -1), and its belief.
VECTOR, SUCCESSOR, BELIEF = range(3)
_NEGLIGIBLE, _FLOOR = 1e-7, 1e-12


class _SignalTables(NamedTuple):
    """What the filter needs to recognise a signal in a receiver's observation. See `ReceiverFeatures`."""

    signal_features: np.ndarray
    group_features: np.ndarray
    start_group: int
    has_choice: np.ndarray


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
    found: np.ndarray,
    starting: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    for copy in range(len(groups)):
        vector, group, successor = int(old[copy, VECTOR]), groups[copy], -1
        first = vectors.first_of_group[group]
        belief = new[copy, BELIEF : BELIEF + vectors.first_value[first + 1] - vectors.first_value[first]]
        if starting[copy] and group == tables.start_group:
            belief[0] = 1.0
        elif starting[copy] or found[copy] < 0:
            # After an observation that the model cannot explain, the belief restarts as uniform over the group.
            for index in range(len(belief)):
                belief[index] = 1 / len(belief)
        else:
            successor = vectors.links[vectors.first_link[vector] + found[copy] - vectors.first_outcome[vector]]
            _bayes_update(outcomes, found[copy], old[copy, BELIEF:], belief)
        chooses = tables.has_choice[group] or successor < 0
        new[copy, VECTOR] = best_vector(vectors, group, belief)[0] if chooses else successor
        new[copy, SUCCESSOR] = successor


class BeliefPolicy(Policy):
    """It remembers: call `predict` in every step, and pass back the state that it returned."""

    def __init__(self, solver: PointBasedSolver) -> None:
        pomdp = solver.pomdp
        super().__init__(pomdp.problem)
        self._outcomes, self._vectors = solver.outcomes, solver.vectors
        none = np.zeros((0, 0), np.float32)
        features = pomdp.shown if isinstance(pomdp.shown, ReceiverFeatures) else ReceiverFeatures(none, none)
        self._signal_tables = _SignalTables(*features, pomdp.group_of[0], pomdp.group_allows.sum(axis=1) > 1)
        self.memory_size = BELIEF + int(pomdp.group_size.max())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_plans" in state:  # Pickled by an earlier release.
            state["_vectors"] = state.pop("_plans")
            state["_signal_tables"] = _SignalTables(*state.pop("_looks"))
        self.__dict__.update(state)

    def _match(self, observations: np.ndarray, starting: np.ndarray, old: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Each copy's group. Its outcome goes into `found`, which starts as -1."""
        groups = np.empty(len(observations), np.int64)
        _match_feedback(self._outcomes, self._vectors, self._signal_tables, observations, starting, old, groups, found)
        return groups

    def _act(
        self, observations: np.ndarray, state: np.ndarray | None, starting: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        new = np.zeros((len(observations), self.memory_size), np.float32)
        old = new if state is None else np.ascontiguousarray(state, np.float32)
        if old.shape != new.shape or not 0 <= old[:, VECTOR].min() <= old[:, VECTOR].max() < len(self._vectors.action):
            raise FreshmaError("state must be None, or what this policy's predict last returned for the same copies.")
        found = np.full(len(observations), -1)
        groups = self._match(observations, starting, old, found)
        _track(self._outcomes, self._vectors, self._signal_tables, groups, found, starting, old, new)
        return self._vectors.action[new[:, VECTOR].astype(np.int64)], new


class GroupBeliefPolicy(GroupPolicy, BeliefPolicy):
    """The belief policy of a model whose signal is its next observation."""

    def __init__(self, solver: PointBasedSolver, index: ObservationIndex) -> None:
        super().__init__(solver)
        self._index = index

    def _match(self, observations: np.ndarray, starting: np.ndarray, old: np.ndarray, found: np.ndarray) -> np.ndarray:
        groups = self._index(observations)
        _match_groups(self._outcomes, self._vectors, groups, old, found)
        return groups


def belief_policy(solver: PointBasedSolver) -> BeliefPolicy:
    """The policy of the solver's present vectors."""
    shown = solver.pomdp.shown
    return GroupBeliefPolicy(solver, shown) if isinstance(shown, ObservationIndex) else BeliefPolicy(solver)


def control_variate(solver: PointBasedSolver, mdp_optimum: float) -> ControlledCost:
    """Each step's cost with a control variate, for a run of the solver's present policy.

    The cost is the fully observed optimum, plus the action's advantage, plus a change in value that sums to nothing in
    the long run and is left out. The control variate is the expected value of the successor vector in the next step,
    less the value that it then has. Its mean is 0 whatever the vectors are, and it cancels most of the variance.
    """
    pomdp, vectors = solver.pomdp, solver.vectors
    expected = solver.backed_up(vectors).astype(float)

    def controlled_cost(states: np.ndarray, actions: np.ndarray, memory: np.ndarray) -> np.ndarray:
        indices = pomdp.index_in_group[pomdp.space.index_of(states[:, pomdp.state_fields])]
        vector, successor = memory[:, :BELIEF].astype(np.int64).T
        realised = vectors.values[vectors.first_value[np.where(successor < 0, vector, successor)] + indices]
        return mdp_optimum + expected[vectors.first_value[vector] + indices] - realised

    return controlled_cost
