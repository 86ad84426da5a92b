"""A network as an ordinary MDP on the tuples that can be reached, with equal nodes lumped if that is asked for."""

import dataclasses
import functools
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from freshma_env.kernel.exploring import too_large
from freshma_env.kernel.mdp import MDP, chain_with
from freshma_env.kernel.numbering import (
    EXPANDED,
    Layer,
    merge_paths,
    new_layers,
    segment_permutation,
    stage_matrices,
)
from freshma_planners.products.moves import Moves, list_outcomes
from freshma_planners.products.network import Choices, Chooser, Groups, Network, Visits
from freshma_planners.products.tuples import TupleKeys, num_sorted_tuples

_PATHS_AT_ONCE, _ROWS_AT_ONCE, _FEWEST_AT_ONCE, _MOST_CHOICES_AT_ONCE = 1 << 20, 1 << 17, 64, 1 << 21
ROOM_OF_ROW = 4
"""A row, or an intermediate state, takes as much room as this many transitions."""


class Limits(NamedTuple):
    states: int
    transitions: int


@dataclasses.dataclass(frozen=True, eq=False)
class ListedMDP(MDP):
    """A row is a sorted tuple with one of its choices. The only tally is the cost of the slot."""

    network: Network
    tuple_keys: TupleKeys
    keys: np.ndarray
    """Ascending. Where `turn` is a part of the state, it is the key's highest digit."""
    has_turn: bool
    picks: np.ndarray
    probabilities: np.ndarray | None
    """Each row's probability in its state, if the rows are those of a policy."""
    start: int
    build_seconds: float

    @property
    def is_lumped(self) -> bool:
        return len(self.tuple_keys.groups) < self.network.num_nodes

    def nodes_at(self, states: np.ndarray | slice) -> np.ndarray:
        return self.tuple_keys.tuples_of(self.keys[states] % self.tuple_keys.count)

    def chain(self, rows: np.ndarray | None = None) -> MDP:
        """Under one row for each state, or else under the policy that was listed."""
        if rows is not None or self.num_rows == self.num_states:
            return self.using(rows) if rows is not None else chain_with(self.stages, self.tallies)
        weights = sparse.csr_array((self.probabilities, np.arange(self.num_rows, dtype=np.int32), self.first_row))
        return chain_with((weights @ self.stages[0], *self.stages[1:]), weights @ self.tallies)

    def visits(self, rows: np.ndarray | None, shares: np.ndarray) -> Iterator[Visits]:
        """The slots of that chain, from each state's share of the time."""
        if rows is None:
            rows, states = np.arange(self.num_rows), self.row_states
            shares = shares[states] * self.probabilities
        else:
            states = np.arange(self.num_states)
        visited = np.flatnonzero(shares)
        for part in np.split(visited, range(_ROWS_AT_ONCE, len(visited), _ROWS_AT_ONCE)):
            turns = self.keys[states[part]] // self.tuple_keys.count
            yield Visits(self.nodes_at(states[part]), turns, self.picks[rows[part]], shares[part])


def _distinct_choices(network: Network, earlier: np.ndarray, nodes: np.ndarray, _: np.ndarray) -> Choices:
    """Every set of nodes to serve, the largest first. Of a group's nodes that are in the same state, the first go."""
    count, places = network.num_nodes, np.arange(network.num_nodes)
    can_serve, repeats = network.can_serve(nodes), (earlier >= 0) & (nodes == nodes[:, earlier])
    origins, picks = np.arange(len(nodes)), np.full((len(nodes), network.channels), count, np.int16)
    found, last = [(origins, picks)], np.full(len(nodes), -1)
    for step in range(network.channels):
        is_next = ~repeats[origins] | network.served_by(picks)[:, earlier]
        rows, last = np.nonzero(can_serve[origins] & is_next & (places > last[:, None]))
        if len(rows) > _MOST_CHOICES_AT_ONCE:
            raise too_large(network.model, "too many sets of nodes that can be served in a slot", "")
        origins, picks = origins[rows], picks[rows]
        picks[:, step] = last
        found.append((origins, picks))
    origins, picks = (np.concatenate(parts) for parts in zip(*reversed(found), strict=True))
    order = origins.argsort(kind="stable")
    return Choices(origins[order], picks[order], np.ones(len(order)))


class _Search:
    """Breadth first, through the stages in turn. Layer 0 holds the states."""

    def __init__(
        self, network: Network, groups: Groups, limits: Limits, choose: Chooser | None, has_turn: bool
    ) -> None:
        self.network, self.limits, self.has_turn, self.moves = network, limits, has_turn, Moves(network)
        turns = network.num_nodes if has_turn else 1
        if turns * num_sorted_tuples(self.moves.stored_sizes, groups) >= 2**63:
            raise too_large(network.model, "a state of more than 63 bits", "")
        if self.moves.most_outcomes > _PATHS_AT_ONCE:
            raise too_large(network.model, f"a state with over {_PATHS_AT_ONCE:,} outcomes", "")
        self.state_keys, self.stage_keys = TupleKeys(network.sizes, groups), TupleKeys(self.moves.stored_sizes, groups)
        self.follows_policy = choose is not None
        self.choose = choose or functools.partial(_distinct_choices, network, self.state_keys.earlier)
        self.layers, self.room = new_layers(self.moves.num_stages)[0], 0
        self._states_at_once, self._started = _FEWEST_AT_ONCE, time.perf_counter()
        self._paths = np.empty(_PATHS_AT_ONCE, np.int64), np.empty(_PATHS_AT_ONCE)

    def run(self, first_keys: np.ndarray) -> None:
        self.layers[0].number(first_keys)
        while not all(layer.is_expanded for layer in self.layers):
            for stage, layer in enumerate(self.layers):
                if stage == 0 and not layer.is_expanded:
                    self._expand_states(layer)
                while stage > 0 and not layer.is_expanded:
                    turns, keys = np.divmod(_next_keys(layer, _ROWS_AT_ONCE), self.stage_keys.count)
                    self._add_rows(stage, self.stage_keys.tuples_of(keys), turns)

    def _expand_states(self, layer: Layer) -> None:
        turns, keys = np.divmod(_next_keys(layer, self._states_at_once), self.state_keys.count)
        nodes = self.state_keys.tuples_of(keys)
        origins, picks, probabilities = self.choose(nodes, turns)
        rows = np.bincount(origins).astype(np.int32)
        self._states_at_once = max(min(_ROWS_AT_ONCE // int(rows.max()), 4 * self._states_at_once), 1)
        nodes, turns = nodes[origins], self.network.turns_after(turns[origins], picks) * self.has_turn
        layer.keep(rows=rows, picks=picks, costs=self.network.slot_costs(nodes, picks))
        if self.follows_policy:
            layer.keep(shares=probabilities)
        self._add_rows(0, self.moves.marked(nodes, self.network.served_by(picks)), turns)

    def _add_rows(self, stage: int, origins: np.ndarray, turns: np.ndarray) -> None:
        moves, (keys, probabilities) = self.moves, self._paths
        following = self.layers[(stage + 1) % len(self.layers)]
        coding = self.state_keys if following is self.layers[0] else self.stage_keys
        scratch = np.empty((3, self.network.num_nodes), np.int32)
        tables = (moves.sizes, moves.is_steady, moves.quota, moves.tables, coding.earlier, coding.terms, scratch)
        at_once = _PATHS_AT_ONCE // moves.most_outcomes
        for first in range(0, len(origins), at_once):
            part = slice(first, first + at_once)
            lengths = np.empty(len(origins[part]), np.int32)
            list_outcomes(origins[part], turns[part].astype(np.int64) * coding.count, *tables, lengths, *self._paths)
            targets = following.number(keys[: lengths[-1]])
            merge_paths(lengths, targets, probabilities, following.last_entry)
            kept = int(lengths.sum())
            self.layers[stage].keep(lengths=lengths, targets=targets[:kept], probabilities=probabilities[:kept])
            self.room += kept + ROOM_OF_ROW * len(lengths)
            self._check_limits()

    def _check_limits(self) -> None:
        if self.layers[0].count > self.limits.states:
            raise too_large(self.network.model, f"more than max_states={self.limits.states:,} states")
        if self.room > self.limits.transitions:
            raise too_large(self.network.model, f"more than {self.limits.transitions:,} transitions")

    def assembled(self, start_key: int) -> ListedMDP:
        states = self.layers[0]
        keys = states.keys[: states.count]
        state_order, rows_per_state = keys.argsort().astype(np.int32), states.take("rows")
        order, rows_per_state = segment_permutation(state_order, rows_per_state), rows_per_state[state_order]
        first_row = np.concatenate([[0], np.cumsum(rows_per_state)]).astype(np.int32)
        return ListedMDP(
            first_row=first_row,
            row_action=np.arange(len(order), dtype=np.int32) - np.repeat(first_row[:-1], rows_per_state),
            stages=tuple(matrix for matrix, _ in stage_matrices(self.layers, order, state_order)),
            tallies=states.take("costs")[order, None],
            network=self.network,
            tuple_keys=self.state_keys,
            keys=keys[state_order],
            has_turn=self.has_turn,
            picks=states.take("picks")[order],
            probabilities=states.take("shares")[order] if self.follows_policy else None,
            start=int((keys < start_key).sum()),
            build_seconds=time.perf_counter() - self._started,
        )


def _next_keys(layer: Layer, most: int) -> np.ndarray:
    first = int(layer.counts[EXPANDED])
    layer.counts[EXPANDED] = last = min(first + most, layer.count)
    return layer.keys[first:last]


def list_choices(network: Network, groups: Groups, start: np.ndarray, limits: Limits) -> ListedMDP:
    """Every choice in the tuples that the empty state, or the `start` with the model's fields, leads to."""
    search = _Search(network, groups, limits, None, has_turn=False)
    start_key = int(search.state_keys.keys_of(network.nodes_of(start[None]))[0])
    search.run(np.array([0, start_key]))
    return search.assembled(start_key)


def list_policy(
    network: Network, groups: Groups, start: np.ndarray, limits: Limits, choose: Chooser, has_turn: bool
) -> ListedMDP:
    """Only what a policy does from the `start`. Without `has_turn` it is shown a `turn` of 0."""
    search = _Search(network, groups, limits, choose, has_turn)
    turn = int(network.turns_of(start[None])[0]) * has_turn
    start_key = turn * search.state_keys.count + int(search.state_keys.keys_of(network.nodes_of(start[None]))[0])
    search.run(np.array([start_key]))
    return search.assembled(start_key)
