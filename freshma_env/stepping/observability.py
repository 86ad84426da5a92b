"""Which states of a model look alike. What the observation does not show is hidden."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from freshma_env.compiling.specialising import is_built_in
from freshma_env.errors import FreshmaError
from freshma_env.kernel.exploring import explore_cached, why_refused
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.checks.checking import check_model
from freshma_env.modeling.model import Composite, Model, shows_every_field
from freshma_env.stepping.batch import look_at

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_PROBES, _MOST_PROBED_FIELDS = 16, 4096
_PROBABILITY_ROUNDING = 1e-5


def _keys_of(shown: np.ndarray) -> np.ndarray:
    """Each row as one sortable item."""
    # Adding to 0 makes −0 the same bytes as 0. The extra column serves a model with no features.
    keys = np.zeros((len(shown), shown.shape[1] + 1), shown.dtype)
    keys[:, 1:] += shown
    return keys.view(f"V{keys.shape[1] * keys.itemsize}").ravel()


class Observations:
    """The groups of states that look alike, from what each state shows: `features` of shape (states, features).

    If `masks` are given, they count as a part of the observation.

    Attributes:
        group_of: Shape (states,): each state's group, from 0.
        examples: One state of each group.
        needs_masks: Whether the masks tell some states apart that the features do not.
    """

    def __init__(self, features: np.ndarray, masks: np.ndarray | None = None) -> None:
        self._number(features)
        self.needs_masks = False
        if masks is not None and not self.decides(masks):
            self.needs_masks = True
            self._number(np.column_stack([features, masks]))

    def _number(self, shown: np.ndarray) -> None:
        self._keys, self.examples, self.group_of = np.unique(_keys_of(shown), return_index=True, return_inverse=True)
        self._shown = shown[self.examples]

    @property
    def num_groups(self) -> int:
        return len(self.examples)

    @property
    def hides_state(self) -> bool:
        """Whether any two states look alike."""
        return self.num_groups < len(self.group_of)

    def decides(self, table: np.ndarray) -> bool:
        """Whether a table, with an entry for each state, has the same one in all states that look alike."""
        if not self.hides_state:
            return True
        # A network's probabilities differ in their last bits from one row of a batch to another.
        return np.allclose(table[self.examples][self.group_of], table, rtol=0, atol=_PROBABILITY_ROUNDING)

    def find(self, shown: np.ndarray) -> np.ndarray:
        """The group of each row, or −1 if no state shows it. With `needs_masks`, a row ends with its mask."""
        if shown.shape[1:] != self._shown.shape[1:]:
            return np.full(len(shown), -1)
        keys = _keys_of(shown.astype(self._shown.dtype, copy=False))
        groups = np.minimum(self._keys.searchsorted(keys), self.num_groups - 1)
        return np.where(self._keys[groups] == keys, groups, -1)

    def nearest(self, shown: np.ndarray) -> np.ndarray:
        """As `find`, but a row that no state shows gets the nearest group."""
        groups = self.find(shown)
        if (unknown := groups < 0).any():
            groups[unknown] = self._tree.query(shown[unknown])[1]
        return groups

    @functools.cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self._shown)


@functools.lru_cache(maxsize=1)
def observations_of(space: StateSpace, with_masks: bool = False) -> Observations:
    """The groups of a model's listed states."""
    features, masks = look_at(space.model, space.states)
    return Observations(features, masks if with_masks else None)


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
    return observations_of(explore_cached(model, max_states)).hides_state


def reads_hidden_state(space: StateSpace, table: np.ndarray) -> bool:
    """Whether a policy's table differs between states that look alike."""
    return not observations_of(space).decides(table)
