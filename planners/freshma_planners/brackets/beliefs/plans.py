"""Plans: each takes an action and then, by the signal, follows another. Their costs to go guide the policy.

A plan's values, one for each state of its group, are linear in the belief, and so hold for beliefs that were never
kept. They count only what the plan loses against the fully observed optimum. They come from point-based policy
iteration, and need not be exact: no bound rests on them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from freshma_env.compiling.caching import jit
from freshma_planners.brackets.beliefs.hidden_chain import HiddenChain, Successors, row_of_entry

# It keeps the values of a plan that gets stuck finite.
_DISCOUNT = 0.998
_ACTIONS_TRIED = 4
_FAST = {"nsz", "contract", "reassoc"}


class Outcomes(NamedTuple):
    """The chain's moves in one block for each group, action and signal. A block's rows are the group's states."""

    first: np.ndarray
    """The outcomes of a group and action start at `first[group * actions + action]`."""
    signal: np.ndarray
    group: np.ndarray
    first_row: np.ndarray
    starts: np.ndarray
    places: np.ndarray
    odds: np.ndarray
    """Falling within each row."""


class Plans(NamedTuple):
    """Sorted by group. Plan p goes on with plan `links[first_link[p] + k]` after the k-th of its outcomes."""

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


def _runs(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.repeat(firsts - _starts(lengths)[:-1], lengths) + np.arange(lengths.sum())


def outcomes_of(chain: HiddenChain) -> Outcomes:
    rows, num_signals = row_of_entry(chain.moves), len(chain.signal_group)
    choice = chain.group_of[chain.row_state] * chain.num_actions + chain.space.row_action
    keys, outcome = np.unique(
        choice[rows] * num_signals + chain.landing_signal[chain.moves.indices], return_inverse=True
    )
    choices, signals = np.divmod(keys, num_signals)
    first_row = _starts(chain.group_size[choices // chain.num_actions])
    block_rows = first_row[outcome] + chain.place_of[chain.row_state][rows]
    order = np.argsort(block_rows - 0.5 * chain.moves.data, kind="stable")
    return Outcomes(
        choices.searchsorted(np.arange(chain.group_allows.size + 1)),
        signals,
        chain.signal_group[signals],
        first_row,
        _starts(np.bincount(block_rows, minlength=first_row[-1])).astype(np.uint32),
        chain.place_of[chain.landing_state][chain.moves.indices[order]].astype(np.uint32),
        chain.moves.data[order].astype(np.float32),
    )


@jit(fastmath=_FAST)
def cheapest(plans: Plans, group: int, belief: np.ndarray) -> tuple[int, np.float32]:
    """The plan that costs least from a belief over the group's states, and that cost."""
    best, least = plans.first_of_group[group], np.float32(np.inf)
    for plan in range(best, plans.first_of_group[group + 1]):
        values, total = plans.values[plans.first_value[plan] :], np.float32(0)
        for place in range(len(belief)):
            total += values[place] * belief[place]
        if total < least:
            best, least = plan, total
    return best, least


@jit()
def _cheapest_of_each(plans: Plans, groups: np.ndarray, beliefs: Any, best: np.ndarray, least: np.ndarray) -> None:
    starts, places, odds = beliefs
    for row in range(len(groups)):
        if starts[row + 1] == starts[row] + 1:
            first, last = plans.first_of_group[groups[row]], plans.first_of_group[groups[row] + 1]
            best[row], least[row] = first, np.inf
            for plan in range(first, last):
                if plans.values[plans.first_value[plan] + places[starts[row]]] < least[row]:
                    best[row], least[row] = plan, plans.values[plans.first_value[plan] + places[starts[row]]]
            continue
        # A group's first states are its likely ones, so most beliefs end early.
        end = 0
        for entry in range(starts[row], starts[row + 1]):
            end = max(end, places[entry] + 1)
        belief = np.zeros(end, np.float32)
        for entry in range(starts[row], starts[row + 1]):
            belief[places[entry]] = odds[entry]
        best[row], least[row] = cheapest(plans, groups[row], belief)


@jit(fastmath=_FAST)
def _expect(outcomes: Outcomes, plans: Plans, following: Plans, rarest: float, out: np.ndarray) -> None:
    """Add to `out` the mean value of the plan that comes next, without the moves under `rarest`."""
    for plan in range(len(plans.group)):
        own = out[plans.first_value[plan] : plans.first_value[plan + 1]]
        for link in range(plans.first_link[plan], plans.first_link[plan + 1]):
            starts = outcomes.starts[outcomes.first_row[plans.first_outcome[plan] + link - plans.first_link[plan]] :]
            values = following.values[following.first_value[plans.links[link]] :]
            for place in range(len(own)):
                entry, total = starts[place], np.float32(0)
                while entry < starts[place + 1] and outcomes.odds[entry] >= rarest:
                    total += outcomes.odds[entry] * values[outcomes.places[entry]]
                    entry += np.uint32(1)
                own[place] += total


class Planner:
    """`regrets`, of shape (states, actions), is what each action loses if all later ones are optimal and informed."""

    def __init__(self, chain: HiddenChain, regrets: np.ndarray) -> None:
        self.chain, self.regrets, self.outcomes = chain, regrets, outcomes_of(chain)
        choices = np.repeat(np.arange(chain.group_allows.size), np.diff(self.outcomes.first))
        self._outcome_keys = choices * len(chain.signal_group) + self.outcomes.signal
        # Every action keeps a plan in every group, so that no belief is stuck with a ruinous one.
        groups, self._standing_actions = np.nonzero(chain.group_allows)
        self._standing_beliefs = chain.uniform_beliefs[groups]
        self.plans = self._unlinked(groups, self._standing_actions)

    def _unlinked(self, groups: np.ndarray, actions: np.ndarray) -> Plans:
        """Plans that last one step."""
        chain, choices = self.chain, groups * self.chain.num_actions + actions
        first_link, sizes = _starts(np.diff(self.outcomes.first)[choices]), chain.group_size[groups]
        values = self.regrets[chain.members[_runs(chain.first_member[groups], sizes)], np.repeat(actions, sizes)]
        return Plans(
            groups.searchsorted(np.arange(len(chain.group_size) + 1)),
            groups.copy(),
            actions.copy(),
            self.outcomes.first[choices],
            first_link,
            np.zeros(first_link[-1], np.int64),
            _starts(sizes),
            values.astype(np.float32),
        )

    def cheapest(self, beliefs: sparse.csr_array, plans: Plans | None = None) -> tuple[np.ndarray, np.ndarray]:
        best, least = np.empty(beliefs.shape[0], np.int64), np.empty(beliefs.shape[0])
        arrays = (beliefs.indptr.astype(np.int64), self.chain.place_of[beliefs.indices], beliefs.data)
        _cheapest_of_each(plans or self.plans, self.chain.groups_of(beliefs), arrays, best, least)
        return best, least

    def _best_actions(self, beliefs: sparse.csr_array, hints: np.ndarray) -> np.ndarray:
        """The best of each belief's present action and the few that `hints` ranks first."""
        allowed = (hints.argsort(axis=1).argsort(axis=1) < _ACTIONS_TRIED) & np.isfinite(hints)
        allowed[np.arange(len(hints)), self.plans.action[self.cheapest(beliefs)[0]]] = True
        costs = np.where(allowed, beliefs @ self.regrets, np.inf)
        for action in range(self.chain.num_actions):
            asked = np.flatnonzero(allowed[:, action] & (allowed.sum(axis=1) > 1))
            if len(asked):
                after = self.chain.successors(beliefs[asked], np.full(len(asked), action))
                costs[asked, action] += np.bincount(after.parent, after.odds * self.cheapest(after.beliefs)[1])
        return costs.argmin(axis=1)

    def _linked(self, plans: Plans, after: Successors, following: Plans) -> Plans:
        """`plans`, each going on with the cheapest of `following` for its own successors."""
        outcomes = _runs(plans.first_outcome, np.diff(plans.first_link))
        links = self.cheapest(self.chain.uniform_beliefs, following)[0][self.outcomes.group[outcomes]]
        choices = (plans.group * self.chain.num_actions + plans.action)[after.parent]
        reached = self._outcome_keys.searchsorted(choices * len(self.chain.signal_group) + after.signal)
        links[(plans.first_link[:-1] - plans.first_outcome)[after.parent] + reached] = self.cheapest(
            after.beliefs, following
        )[0]
        return plans._replace(links=links)

    def backed_up(self, plans: Plans, following: Plans | None = None, rarest: float = 0.0) -> np.ndarray:
        """Each plan's regret now plus the mean value of the plan that comes next."""
        values = self._unlinked(plans.group, plans.action).values
        _expect(self.outcomes, plans, following or plans, rarest, values)
        return values

    def improve(self, witnesses: sparse.csr_array, hints: np.ndarray, sweeps: int) -> None:
        """Replace the plans by the best one for each of these beliefs, and bring their values up to date.

        `hints`, of shape (witnesses, actions), are rough costs to go, and infinite for forbidden actions.
        """
        beliefs = sparse.vstack([self._standing_beliefs, witnesses], format="csr")
        actions = np.concatenate([self._standing_actions, self._best_actions(witnesses, hints)])
        groups = self.chain.groups_of(beliefs)
        order = np.argsort(groups, kind="stable")
        beliefs, plans = beliefs[order], self._unlinked(groups[order], actions[order])
        after, regrets = self.chain.successors(beliefs, plans.action), plans.values
        plans = plans._replace(values=self.backed_up(self._linked(plans, after, self.plans), self.plans))
        for _ in range(sweeps):
            # Links that stayed fixed could form a loop, whose rising values would spoil every plan that leads to it.
            plans, ahead = self._linked(plans, after, plans), np.zeros_like(regrets)
            _expect(self.outcomes, plans, plans, 1e-5, ahead)
            # Part of a step, since the chain may be periodic.
            values = 0.9 * (regrets + _DISCOUNT * ahead) + 0.1 * plans.values
            plans = plans._replace(values=values - values[: plans.first_value[1]].min())
        self.plans = self._linked(plans, after, plans)
