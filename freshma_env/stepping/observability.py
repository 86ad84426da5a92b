"""Whether a model's observation shows its whole state. What it does not show is hidden."""

import functools

import numpy as np

from freshma_env.compiling.specialising import is_built_in
from freshma_env.errors import FreshmaError
from freshma_env.kernel.exploring import explore_cached, why_refused
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.checks.checking import check_model
from freshma_env.modeling.model import Composite, Model, shows_every_field
from freshma_env.stepping.batch import look_at

_PROBES, _MOST_PROBED_FIELDS = 16, 4096


def rows_as_bytes(rows: np.ndarray) -> np.ndarray:
    """Each row as one sortable item."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()


@functools.lru_cache(maxsize=1)
def observation_numbers(space: StateSpace) -> np.ndarray:
    """Shape (states,): a number from 0 for each state's observation. States that look alike share one."""
    # Adding 0 makes −0 the same bytes as 0.
    return np.unique(rows_as_bytes(look_at(space.model, space.states)[0] + np.float32(0)), return_inverse=True)[1]


def unseen_fields(model: Model) -> list[str]:
    """The fields that changed the observation in none of some random states. It needs no list of the states."""
    largest = np.array(list(model.fields().values()), np.int64)
    generator, unseen = np.random.default_rng(0), []
    states = generator.integers(largest + 1, size=(_PROBES, len(largest)))
    states[0], states[1] = 0, largest
    for place, name in list(enumerate(model.fields()))[-_MOST_PROBED_FIELDS:]:
        probes = np.stack([states] * 4)
        probes[1:, :, place] = np.array([0, min(1, largest[place]), largest[place]])[:, None]
        try:
            features = look_at(model, probes.reshape(-1, len(largest)))[0].reshape(4, _PROBES, -1)
        except FreshmaError:
            # The probes need not be valid states, so this is no mistake of the model.
            return []
        if largest[place] and (features == features[0]).all():
            unseen.append(name)
    return unseen


def hides_state(model: Model, max_states: int) -> bool:
    """Whether two reachable states look alike. A model that is too large to list is judged by its fields."""
    if isinstance(model, Composite) and model.has_hidden_nodes():
        return True
    if is_built_in(type(model)) and (isinstance(model, Composite) or not model.hidden_fields()):
        return False
    definition = check_model(model)
    return not shows_every_field(model) and _hides_state(model, max_states, definition)


@functools.lru_cache(maxsize=64)
def _hides_state(model: Model, max_states: int, definition: object) -> bool:
    if why_refused(model, max_states):
        return bool(model.hidden_fields() or unseen_fields(model))
    space = explore_cached(model, max_states)
    return bool(observation_numbers(space).max() + 1 < space.num_states)


def reads_hidden_state(space: StateSpace, table: np.ndarray) -> bool:
    """Whether a policy's table differs between states that look alike."""
    numbers = observation_numbers(space)
    one_entry_each = np.empty((numbers.max() + 1, *table.shape[1:]), table.dtype)
    one_entry_each[numbers] = table
    # A network's probabilities differ in their last bits from one row of a batch to another.
    return not np.allclose(one_entry_each[numbers], table, rtol=0, atol=1e-5)
