"""A policy as one entry for each reachable state."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike, write_atomically
from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observability import Observations, observations_of
from freshma_env.warning import warn
from freshma_planners.kernel import space_of
from freshma_planners.policies import storage
from freshma_planners.policies.occupancy import horizon_shares, long_run_shares, row_visits_by_slot
from freshma_planners.policies.policy import Inputs, Policy

if TYPE_CHECKING:
    import pandas


def checked_table(table: Any, count: int, num_actions: int) -> np.ndarray:
    """`count` actions, or `count` rows of action probabilities, or an error."""
    expected = f"{count:,} integer actions, or a ({count:,}, {num_actions}) array of probabilities"
    try:
        table = np.asarray(table)
    except ValueError:
        raise FreshmaError(f"The policy gives entries of unequal shapes: it must give {expected}.") from None
    if table.shape == (count, num_actions) and table.dtype.kind in "iubf":
        sums = table.sum(axis=1, keepdims=True, dtype=float)
        if not ((table >= 0).all() and (np.abs(sums - 1) < 1e-5).all()):
            raise FreshmaError(
                "The policy's probabilities must be at least 0, and sum to 1 in every state. "
                "Of logits or Q-values, return their softmax or argmax."
            )
        return table / sums
    if table.shape != (count,) or table.dtype.kind not in "iub":
        raise FreshmaError(f"The policy gives shape {table.shape} of {table.dtype}: it must give {expected}.")
    outside = table[(table < 0) | (table >= num_actions)]
    if len(outside):
        raise FreshmaError(f"The policy gives action={outside[0]}: it must be from 0 to {num_actions - 1}.")
    return table.astype(np.int64)


def _frame_of(space: StateSpace, table: np.ndarray, shares: np.ndarray) -> "pandas.DataFrame":
    import pandas

    model, weights = space.model, space.row_weights(table)
    # By the rows in use, so that a forbidden action shows as the one that it acts as.
    uses = sparse.csr_array(
        (weights.data, space.row_action[weights.indices], weights.indptr), (space.num_states, model.num_actions)
    )
    names = model.action_names()
    actions = {"action": np.array(names, object)[uses.argmax(axis=1)]}
    if table.ndim == 2:
        actions |= {f"P({name})": column for name, column in zip(names, uses.toarray().T, strict=True)}
    fields = pandas.DataFrame(space.states, columns=list(model.fields()))
    return pandas.concat([fields, pandas.DataFrame({**actions, "occupancy": shares})], axis=1)


class TablePolicy(Policy):
    """`policy[i]` is the action in state i, and `policy(observation)` the action for an observation.

    `np.asarray(policy)` is the whole table: shape (states,), or (states, actions) if it is stochastic. `solve`,
    `evaluate` and `load_policy` make these objects.

    Attributes:
        problem: The environment that it is for, with its `env_id` and its `model`.
    """

    takes_indices = True

    def __init__(self, problem: Problem, states: np.ndarray, table: np.ndarray) -> None:
        self.problem, self._states, self._table = problem, states, table

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, index: Any) -> Any:
        return self._table[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._table, dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.problem.env_id}, {len(self._states):,} states)"

    def _is_decided_by(self, observations: Observations, table: np.ndarray) -> bool:
        return all(map(observations.decides, table if self.depends_on_slot else [table]))

    def reads_hidden_state(self) -> bool:
        """Whether it acts differently in states that show the same features."""
        space = space_of(self.problem)
        return not self._is_decided_by(observations_of(space), self.table_on(space))

    @functools.cached_property
    def _observations(self) -> Observations:
        observations = Observations(look_at(self.problem.model, self._states)[0])
        if not self._is_decided_by(observations, self._table):
            raise FreshmaError(
                "This table needs more of the state than the observation shows. Use observation='index', or take "
                "bracket(env).policy, which needs only observations."
            )
        return observations

    def _numbers(self, observation: Any) -> np.ndarray:
        """For a state index or a feature vector, or for each of a batch, a state that shows it."""
        observation = np.asarray(observation)
        if observation.dtype.kind in "iu":
            return observation
        groups = self._observations.find(np.atleast_2d(observation))
        if (groups < 0).any():
            raise FreshmaError(f"This is not an unchanged observation of the policy's {self.problem.env_id}.")
        return self._observations.examples[groups].reshape(observation.shape[:-1])

    def __call__(self, observation: Any) -> Any:
        """The entry for a state index or a feature vector, or the entries for a batch of either."""
        if self.problem.criterion.horizon is None:
            return self._table[self._numbers(observation)]
        observations, _, shape = self._as_batch(observation)
        return self._table[self._numbers(observations).reshape(shape)]

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, Any]:
        """As `Policy.act`."""
        return self._table[self._numbers(inputs.observations)], None

    def in_states(self, states: np.ndarray, slots: np.ndarray | None = None) -> np.ndarray:
        """The entries for `states` of shape (n, fields), in these `slots` if it depends on them."""
        space = space_of(self.problem)
        numbers = space.index_of(states)
        if (numbers < 0).any():
            raise FreshmaError(f"The policy's table has no entry for the state {states[numbers < 0][0]}.")
        return self.table_on(space)[(slots, numbers) if self.depends_on_slot else numbers]

    def table_on(self, space: StateSpace) -> np.ndarray:
        """The table in the numbering of `space`, which need not be the one it was made in."""
        if self._states is space.states:
            return self._table
        numbers = space.index_of(self._states)
        source = np.full(space.num_states + 1, -1)
        source[numbers] = np.arange(len(numbers))
        if (source[:-1] < 0).any():
            raise FreshmaError("This policy does not fit: the environment reaches states that it does not cover.")
        return self._table.take(source[:-1], axis=int(self.depends_on_slot))

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each state: its fields, its `action` by name, and its share of the steps, `occupancy`.

        That share is of the long run, or of the horizon if there is one. A stochastic table gives its likeliest
        action, and a column `P(name)` for each.
        """
        space = space_of(self.problem)
        table, start, horizon = self.table_on(space), self.problem.start_in(space), self.problem.criterion.horizon
        if horizon is not None:
            return _frame_of(space, table, horizon_shares(space.under(table), horizon, start))
        shares, converged = long_run_shares(space.under(table), start)
        if not converged:
            warn("The occupancy did not converge, perhaps because the chain mixes too slowly.")
        return _frame_of(space, table, shares)

    def arrays(self) -> dict[str, np.ndarray]:
        """What its file holds. The states go along, so that the file outlives any change in how they are numbered."""
        return {"states": self._states, "table": self._table}

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write `path` if it ends in .npz, or else `path`/policy.npz. Only `overwrite` replaces an existing file."""
        content = storage.pack("policy", self.problem, {"depends_on_slot": self.depends_on_slot}, self.arrays())
        return write_atomically(storage.file_in(path, "policy"), content, overwrite)


class HorizonPolicy(TablePolicy):
    """A table for each slot of a horizon: `policy[slot][i]` is the action in state i.

    `np.asarray(policy)` has shape (horizon, states), or (horizon, states, actions) if it is stochastic. An environment
    with a horizon shows the slot in its observations. In any other, `predict` counts the slots in its `state`.
    """

    depends_on_slot = True
    memory_size = 1

    def _entries(self, observations: np.ndarray, slots: np.ndarray) -> np.ndarray:
        if slots.min() < 0 or slots.max() >= len(self):
            raise FreshmaError(
                f"This policy is for the slots 0 to {len(self) - 1:,}. When a new episode starts, tell predict so with "
                "episode_start=True or state=None."
            )
        entries = self._table[slots, self._numbers(observations)]
        return entries.astype(np.int64) if entries.ndim == 1 else entries

    def __call__(self, observation: Any, slot: Any = None) -> Any:
        """The entries for one `observation` or a batch. Give the `slot` unless the observation shows it."""
        observations, shown, shape = self._as_batch(observation)
        if slot is None and shown is None:
            raise FreshmaError("This policy depends on the slot. Call it as policy(observation, slot).")
        entries = self._entries(observations, np.asarray(shown if slot is None else slot).reshape(-1))
        return entries.reshape(shape + entries.shape[1:])[()]

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, Any]:
        """As `Policy.act`. Its `memory` is the next slot, which it uses if the `inputs` tell none."""
        slots = np.where(inputs.episode_starts, 0, 0 if memory is None else memory)
        if inputs.slots is not None:
            # An index that leaves out the slot looks like one of slot 0.
            is_index = inputs.observations.ndim == 1
            slots = np.where(is_index & (inputs.slots == 0), slots, inputs.slots)
        return self._entries(inputs.observations, slots), slots + 1

    def to_frame(self) -> "pandas.DataFrame":
        """As for a `TablePolicy`, but with a row for each `slot` and state. Each slot's `occupancy` sums to 1."""
        import pandas

        space = space_of(self.problem)
        tables = self.table_on(space)
        visits = row_visits_by_slot(space, tables, self.problem.start_in(space))
        shares = (np.add.reduceat(each, space.first_row[:-1]) for each in visits)
        frames = [_frame_of(space, table, each) for table, each in zip(tables, shares, strict=True)]
        frame = pandas.concat(frames, ignore_index=True)
        frame.insert(0, "slot", np.repeat(np.arange(len(tables)), space.num_states), allow_duplicates=True)
        return frame


def policy_of_tables(problem: Problem, states: np.ndarray, tables: np.ndarray) -> TablePolicy:
    """From a table for each slot. If they are all the same, the policy does not depend on the slot."""
    if all(np.array_equal(table, tables[0]) for table in tables[1:]):
        return TablePolicy(problem, states, tables[0])
    return HorizonPolicy(problem, states, tables)


def checked_tables(tables: np.ndarray, count: int, num_actions: int) -> np.ndarray:
    """As `checked_table`, for each slot. Actions take the least memory that holds them."""
    compact = np.min_scalar_type(num_actions - 1) if tables.ndim == 2 else float
    return np.array([checked_table(table, count, num_actions).astype(compact) for table in tables])


def policy_from(saved: storage.Saved) -> TablePolicy:
    model = saved.problem.model
    try:
        states = saved.arrays["states"]
        if states.dtype != np.int32 or states.shape[1:] != (len(model.fields()),):
            raise FreshmaError("its states have the wrong shape or type")
        # Kept as stored, since the check rescales probabilities, which would change their last bits.
        table, by_slot = saved.arrays["table"], saved.header.get("depends_on_slot", False)
        if by_slot and table.shape[:1] != (saved.problem.criterion.horizon,):
            raise FreshmaError("it lacks a table for each slot")
        (checked_tables if by_slot else checked_table)(table, len(states), model.num_actions)
    except (KeyError, FreshmaError) as error:
        raise storage.damaged(saved.path, error) from None
    return (HorizonPolicy if by_slot else TablePolicy)(saved.problem, states, table)
