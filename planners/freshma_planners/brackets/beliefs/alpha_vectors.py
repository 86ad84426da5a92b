"""The policy's value function, as alpha vectors from point-based value iteration.

An alpha vector has an action, a successor vector for each signal, and a cost to go for each state of its group. A
belief's value is the least of its dot products with the vectors, so it is defined off the grid too.

It departs from the textbook method in three ways. The costs are advantages over the fully observed optimum, which
differ from the true costs by a constant in the sum. Each belief's action is chosen once and then kept for several
backups, as in modified policy iteration. And the backups are damped and at least slightly discounted. So the values
are not exact, and no bound rests on them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from freshma_env.compiling.caching import jit
from freshma_env.errors import ModelTooLargeError
from freshma_planners.brackets.beliefs.pomdp import POMDP, Successors
from freshma_planners.chains.matrices import CSRArrays, row_of_entry

# Without a discount, a vector that leads into a costly closed class would grow without bound.
SLIGHT_DISCOUNT = 0.998
_ACTIONS_TRIED, _RAREST_IN_BACKUPS, _BACKUP_STEP = 4, 1e-5, 0.9
_FAST = {"nsz", "contract", "reassoc"}


class Outcomes(NamedTuple):
    """The POMDP's transitions in CSR form, with one block for each outcome: a group, an action and a signal.

    A block's rows are the group's states, and its columns are those of the next group.
    """

    first: np.ndarray
    """The outcomes of a group and action start at `first[group * actions + action]`."""
    signal: np.ndarray
    group: np.ndarray
    first_row: np.ndarray
    starts: np.ndarray
    indices: np.ndarray
    probabilities: np.ndarray
    """Falling within each row."""


class AlphaVectors(NamedTuple):
    """Sorted by group. After the k-th outcome of its action, vector v has the successor `links[first_link[v] + k]`."""

    first_of_group: np.ndarray
    group: np.ndarray
    action: np.ndarray
    first_outcome: np.ndarray
    first_link: np.ndarray
    links: np.ndarray
    first_value: np.ndarray
    values: np.ndarray


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)])


def _ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges with these first numbers and lengths, one after the other."""
    return np.repeat(firsts - _starts(lengths)[:-1], lengths) + np.arange(lengths.sum())


def stacked(sets: list[AlphaVectors], following: list[int]) -> AlphaVectors:
    """Several sets as one, in which group g of set k is group k × groups + g. Set k links into set `following[k]`."""
    first_vector, num_groups = _starts(np.array([len(each.group) for each in sets])), len(sets[0].first_of_group) - 1
    return AlphaVectors(
        _starts(np.concatenate([np.diff(each.first_of_group) for each in sets])),
        np.concatenate([each.group + number * num_groups for number, each in enumerate(sets)]),
        np.concatenate([each.action for each in sets]),
        np.concatenate([each.first_outcome for each in sets]),
        _starts(np.concatenate([np.diff(each.first_link) for each in sets])),
        np.concatenate([each.links + first_vector[target] for each, target in zip(sets, following, strict=True)]),
        _starts(np.concatenate([np.diff(each.first_value) for each in sets])),
        np.concatenate([each.values for each in sets]),
    )


def outcomes_of(pomdp: POMDP) -> Outcomes:
    rows, num_signals = row_of_entry(pomdp.transitions), len(pomdp.signal_group)
    choice = pomdp.group_of[pomdp.row_state] * pomdp.num_actions + pomdp.mdp.row_action
    keys, outcome = np.unique(
        choice[rows] * num_signals + pomdp.column_signal[pomdp.transitions.indices], return_inverse=True
    )
    choices, signals = np.divmod(keys, num_signals)
    first_row = _starts(pomdp.group_size[choices // pomdp.num_actions])
    # A block has a row for each state of its group, also for those that never give its signal.
    if first_row[-1] > 4 * pomdp.most_entries:
        raise ModelTooLargeError("It has too many signals for the number of states that look alike.")
    block_rows = first_row[outcome] + pomdp.index_in_group[pomdp.row_state][rows]
    order = np.argsort(block_rows - 0.5 * pomdp.transitions.data, kind="stable")
    return Outcomes(
        choices.searchsorted(np.arange(pomdp.group_allows.size + 1)),
        signals,
        pomdp.signal_group[signals],
        first_row,
        _starts(np.bincount(block_rows, minlength=first_row[-1])).astype(np.uint32),
        pomdp.index_in_group[pomdp.column_state][pomdp.transitions.indices[order]].astype(np.uint32),
        pomdp.transitions.data[order].astype(np.float32),
    )


@jit(fastmath=_FAST)
def best_vector(vectors: AlphaVectors, group: int, belief: np.ndarray) -> tuple[int, np.float32]:
    """The vector with the least value at a belief over the group's states, and that value."""
    best, least = vectors.first_of_group[group], np.float32(np.inf)
    for vector in range(best, vectors.first_of_group[group + 1]):
        values, total = vectors.values[vectors.first_value[vector] :], np.float32(0)
        for index in range(len(belief)):
            total += values[index] * belief[index]
        if total < least:
            best, least = vector, total
    return best, least


@jit()
def _best_vectors(
    vectors: AlphaVectors, groups: np.ndarray, beliefs: CSRArrays, best: np.ndarray, least: np.ndarray
) -> None:
    starts, indices, probabilities = beliefs
    for row in range(len(groups)):
        if starts[row + 1] == starts[row] + 1:
            first, last = vectors.first_of_group[groups[row]], vectors.first_of_group[groups[row] + 1]
            best[row], least[row] = first, np.inf
            for vector in range(first, last):
                if vectors.values[vectors.first_value[vector] + indices[starts[row]]] < least[row]:
                    best[row], least[row] = vector, vectors.values[vectors.first_value[vector] + indices[starts[row]]]
            continue
        # A group's likely states come first, so most beliefs end in zeros that the dot products can skip.
        end = 0
        for entry in range(starts[row], starts[row + 1]):
            end = max(end, indices[entry] + 1)
        belief = np.zeros(end, np.float32)
        for entry in range(starts[row], starts[row + 1]):
            belief[indices[entry]] = probabilities[entry]
        best[row], least[row] = best_vector(vectors, groups[row], belief)


@jit(fastmath=_FAST)
def _expect(outcomes: Outcomes, vectors: AlphaVectors, following: AlphaVectors, rarest: float, out: np.ndarray) -> None:
    """Add to `out` the expected value of each vector's successor, without the transitions under `rarest`."""
    for vector in range(len(vectors.group)):
        own = out[vectors.first_value[vector] : vectors.first_value[vector + 1]]
        for link in range(vectors.first_link[vector], vectors.first_link[vector + 1]):
            starts = outcomes.starts[
                outcomes.first_row[vectors.first_outcome[vector] + link - vectors.first_link[vector]] :
            ]
            values = following.values[following.first_value[vectors.links[link]] :]
            for index in range(len(own)):
                entry, total = starts[index], np.float32(0)
                while entry < starts[index + 1] and outcomes.probabilities[entry] >= rarest:
                    total += outcomes.probabilities[entry] * values[outcomes.indices[entry]]
                    entry += np.uint32(1)
                own[index] += total


class PointBasedSolver:
    """Holds the alpha `vectors`, and improves them.

    Attributes:
        advantages: Shape (states, actions): Q − V of the fully observed optimum. They may be replaced.
        discount: The discount factor of the backups.
    """

    def __init__(self, pomdp: POMDP, advantages: np.ndarray, discount: float = SLIGHT_DISCOUNT) -> None:
        self.pomdp, self.advantages, self.discount, self.outcomes = pomdp, advantages, discount, outcomes_of(pomdp)
        choices = np.repeat(np.arange(pomdp.group_allows.size), np.diff(self.outcomes.first))
        self._outcome_keys = choices * len(pomdp.signal_group) + self.outcomes.signal
        # Each group keeps a vector for every action, backed up at its uniform belief. A belief far from all
        # witnesses then still has every action to choose from.
        groups, self._default_actions = np.nonzero(pomdp.group_allows)
        self._default_beliefs = pomdp.uniform_beliefs[groups]
        self.vectors = self._unlinked(groups, self._default_actions)

    def states_of(self, groups: np.ndarray) -> np.ndarray:
        """The state of each value, in vectors of these groups."""
        return self.pomdp.members[_ranges(self.pomdp.first_member[groups], self.pomdp.group_size[groups])]

    def rows_of(self, vectors: AlphaVectors) -> np.ndarray:
        """The POMDP's row of each of the vectors' values."""
        return self.pomdp.row_of[self.states_of(vectors.group), np.repeat(vectors.action, np.diff(vectors.first_value))]

    def link_of(self, vectors: AlphaVectors, numbers: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """Where in `links` each of the vectors with these numbers has its successor for the signal."""
        choices = (vectors.group * self.pomdp.num_actions + vectors.action)[numbers]
        outcomes = self._outcome_keys.searchsorted(choices * len(self.pomdp.signal_group) + signals)
        return (vectors.first_link[:-1] - vectors.first_outcome)[numbers] + outcomes

    def _unlinked(self, groups: np.ndarray, actions: np.ndarray) -> AlphaVectors:
        """Vectors with the values of a single step, and no successors yet."""
        pomdp, choices = self.pomdp, groups * self.pomdp.num_actions + actions
        first_link, sizes = _starts(np.diff(self.outcomes.first)[choices]), pomdp.group_size[groups]
        values = self.advantages[self.states_of(groups), np.repeat(actions, sizes)]
        return AlphaVectors(
            groups.searchsorted(np.arange(len(pomdp.group_size) + 1)),
            groups.copy(),
            actions.copy(),
            self.outcomes.first[choices],
            first_link,
            np.zeros(first_link[-1], np.int64),
            _starts(sizes),
            values.astype(np.float32),
        )

    def best_vector(
        self, beliefs: sparse.csr_array, vectors: AlphaVectors | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each belief, the vector with the least value, and that value."""
        best, least = np.empty(beliefs.shape[0], np.int64), np.empty(beliefs.shape[0])
        arrays = (beliefs.indptr.astype(np.int64), self.pomdp.index_in_group[beliefs.indices], beliefs.data)
        _best_vectors(vectors or self.vectors, self.pomdp.groups_of(beliefs), arrays, best, least)
        return best, least

    def _best_actions(
        self, beliefs: sparse.csr_array, hints: np.ndarray, following: AlphaVectors, discount: float
    ) -> np.ndarray:
        """The best of each belief's action under `following`, and of the few that `hints` ranks first."""
        allowed = (hints.argsort(axis=1).argsort(axis=1) < _ACTIONS_TRIED) & np.isfinite(hints)
        allowed[np.arange(len(hints)), following.action[self.best_vector(beliefs, following)[0]]] = True
        costs = np.where(allowed, beliefs @ self.advantages, np.inf)
        for action in range(self.pomdp.num_actions):
            asked = np.flatnonzero(allowed[:, action] & (allowed.sum(axis=1) > 1))
            if len(asked):
                after = self.pomdp.successors(beliefs[asked], np.full(len(asked), action))
                values = self.best_vector(after.beliefs, following)[1]
                costs[asked, action] += discount * np.bincount(after.parent, after.probabilities * values)
        return costs.argmin(axis=1)

    def _linked(self, vectors: AlphaVectors, after: Successors, following: AlphaVectors) -> AlphaVectors:
        """`vectors`, each linked to the best of `following` at each of its posteriors."""
        outcomes = _ranges(vectors.first_outcome, np.diff(vectors.first_link))
        links = self.best_vector(self.pomdp.uniform_beliefs, following)[0][self.outcomes.group[outcomes]]
        links[self.link_of(vectors, after.parent, after.signal)] = self.best_vector(after.beliefs, following)[0]
        return vectors._replace(links=links)

    def expected(self, vectors: AlphaVectors, following: AlphaVectors | None = None, rarest: float = 0.0) -> np.ndarray:
        """For each of the vectors' values, the expected value of the successor, which by default is among them."""
        ahead = np.zeros_like(vectors.values)
        _expect(self.outcomes, vectors, following or vectors, rarest, ahead)
        return ahead

    def backup(
        self, witnesses: sparse.csr_array, hints: np.ndarray, following: AlphaVectors, discount: float
    ) -> tuple[AlphaVectors, Successors]:
        """The best vector at each witness if `following` comes next; and the posteriors of those vectors.

        `hints`, of shape (witnesses, actions), are rough Q-values, and infinite for forbidden actions.
        """
        beliefs = sparse.vstack([self._default_beliefs, witnesses], format="csr")
        actions = np.concatenate([self._default_actions, self._best_actions(witnesses, hints, following, discount)])
        groups = self.pomdp.groups_of(beliefs)
        order = np.argsort(groups, kind="stable")
        vectors = self._unlinked(groups[order], actions[order])
        after = self.pomdp.successors(beliefs[order], vectors.action)
        vectors = self._linked(vectors, after, following)
        return vectors._replace(values=vectors.values + discount * self.expected(vectors, following)), after

    def improve(self, witnesses: sparse.csr_array, hints: np.ndarray, sweeps: int) -> None:
        """Replace the vectors by one for each of these beliefs, and back them up `sweeps` more times."""
        vectors, after = self.backup(witnesses, hints, self.vectors, self.discount)
        advantages, start = self._unlinked(vectors.group, vectors.action).values, self.pomdp.start_belief
        for _ in range(sweeps):
            # Link anew each time: fixed links could form a costly cycle, which would raise every vector before it.
            vectors = self._linked(vectors, after, vectors)
            backed_up = advantages + self.discount * self.expected(vectors, rarest=_RAREST_IN_BACKUPS)
            # Damped, since the chain may be periodic.
            vectors = vectors._replace(values=_BACKUP_STEP * backed_up + (1 - _BACKUP_STEP) * vectors.values)
            vectors.values[:] -= self.best_vector(start, vectors)[1][0]
        self.vectors = self._linked(vectors, after, vectors)
