"""A policy as one entry for each reachable state."""

import functools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.files import PathLike, write_atomically
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.model import COST
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observability import Observations
from freshma_planners.chains.long_run import limiting_distribution
from freshma_planners.kernel import space_of
from freshma_planners.policies import storage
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
        return f"TablePolicy({self.problem.env_id}, {len(self):,} states)"

    @functools.cached_property
    def _observations(self) -> Observations:
        observations = Observations(look_at(self.problem.model, self._states)[0])
        if not observations.decides(self._table):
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
        return self._table[self._numbers(observation)]

    def act(self, inputs: Inputs, memory: None) -> tuple[np.ndarray, None]:
        """As `Policy.act`."""
        return self(inputs.observations), None

    def in_states(self, states: np.ndarray) -> np.ndarray:
        """The entries for `states` of shape (n, fields)."""
        space = space_of(self.problem)
        numbers = space.index_of(states)
        if (numbers < 0).any():
            raise FreshmaError(f"The policy's table has no entry for the state {states[numbers < 0][0]}.")
        return self.table_on(space)[numbers]

    def table_on(self, space: StateSpace) -> np.ndarray:
        """The table in the numbering of `space`, which need not be the one it was made in."""
        if self._states is space.states:
            return self._table
        numbers = space.index_of(self._states)
        source = np.full(space.num_states + 1, -1)
        source[numbers] = np.arange(len(numbers))
        if (source[:-1] < 0).any():
            raise FreshmaError("This policy does not fit: the environment reaches states that it does not cover.")
        return self._table[source[:-1]]

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each state: its fields, its `action` by name, and its long-run share of steps, `occupancy`.

        A stochastic table gives its likeliest action, and a column `P(name)` for each.
        """
        import pandas

        space, model = space_of(self.problem), self.problem.model
        weights = space.row_weights(self.table_on(space))
        # By the rows in use, so that a forbidden action shows as the one that it acts as.
        uses = sparse.csr_array(
            (weights.data, space.row_action[weights.indices], weights.indptr), (space.num_states, model.num_actions)
        )
        names = model.action_names()
        actions = {"action": np.array(names, object)[uses.argmax(axis=1)]}
        if self._table.ndim == 2:
            actions |= {f"P({name})": column for name, column in zip(names, uses.toarray().T, strict=True)}
        costs = weights @ space.tallies[:, COST]
        shares, converged = limiting_distribution(
            space.under(self.table_on(space)).transitions(), costs, np.zeros(space.num_states)
        )
        if not converged:
            warnings.warn("The occupancy did not converge: the chain mixes too slowly.", FreshmaWarning, stacklevel=2)
        fields = pandas.DataFrame(space.states, columns=list(model.fields()))
        return pandas.concat([fields, pandas.DataFrame({**actions, "occupancy": shares})], axis=1)

    def arrays(self) -> dict[str, np.ndarray]:
        """What its file holds. The states go along, so that the file outlives any change in how they are numbered."""
        return {"states": self._states, "table": self._table}

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write `path` if it ends in .npz, or else `path`/policy.npz. Only `overwrite` replaces an existing file."""
        content = storage.pack("policy", self.problem, {}, self.arrays())
        return write_atomically(storage.file_in(path, "policy"), content, overwrite)


def policy_from(saved: storage.Saved) -> TablePolicy:
    model = saved.problem.model
    try:
        states = saved.arrays["states"]
        if states.dtype != np.int32 or states.shape[1:] != (len(model.fields()),):
            raise FreshmaError("its states have the wrong shape or type")
        # Kept as stored, since the check rescales probabilities, which would change their last bits.
        checked_table(table := saved.arrays["table"], len(states), model.num_actions)
    except (KeyError, FreshmaError) as error:
        raise storage.damaged(saved.path, error) from None
    return TablePolicy(saved.problem, states, table)


def load_policy(path: PathLike, env: Source | None = None) -> TablePolicy:
    """Read a saved policy. Nothing is unpickled.

    Args:
        path: The .npz file, or the folder that holds policy.npz.
        env: If it is given, a policy that does not fit it is refused.

    Returns:
        The `TablePolicy`.
    """
    problem = None if env is None else problem_of(env)
    saved = storage.load(path, ("policy",))
    if problem is not None:
        storage.check_fit(saved.problem, problem)
    return policy_from(saved)
