"""Which measures a cap hides: those that would change if a field could pass its largest value."""

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.measures import MeasureFunction
from freshma_env.modeling.model import TOLERATED_CAP_SHARE, Model, truncated_fields

_MOST_STATES = 4096


class _Probe:
    """One measure on a sample of states, as it is and with one field changed."""

    def __init__(self, function: MeasureFunction, states: np.ndarray, actions: np.ndarray) -> None:
        self._function, self.states, self._actions = function, states, actions
        self.values = function(states, actions)[:, 0]

    def changes(self, place: int, value: int) -> np.ndarray:
        states = self.states.copy()
        states[:, place] = value
        try:
            with np.errstate(all="ignore"):
                return np.abs(self._function(states, self._actions)[:, 0] - self.values)
        except FreshmaError:
            # Such as a table with an entry for each value of the field, which says nothing of larger ones.
            return np.zeros(len(states))


def _values_beyond(largest: int) -> list[int]:
    return [*range(largest + 1, largest + 5), 2 * largest + 1]


def _is_cut_off(probe: _Probe, place: int, largest: int) -> bool:
    """As "age > 70" or "age == 70" under a cap of 60: a constant, only because the field cannot go further."""
    if np.ptp(probe.values) > 0 or probe.changes(place, largest).any() or probe.changes(place, 0).any():
        return False
    return any(probe.changes(place, value).any() for value in [*range(largest + 1, largest + 64), 2**30])


def _is_distorted(probe: _Probe, weights: np.ndarray, place: int, largest: int) -> bool:
    """As the mean age, if the age is often at its cap."""
    at_cap = weights * (probe.states[:, place] == largest)
    change = max(at_cap @ probe.changes(place, value) for value in _values_beyond(largest)) if at_cap.any() else 0.0
    return bool(change > TOLERATED_CAP_SHARE * (weights @ np.abs(probe.values)))


def hidden_by_caps(
    model: Model, function: MeasureFunction, states: np.ndarray, actions: np.ndarray, weights: np.ndarray
) -> tuple[str, ...]:
    """The names of those measures, judged on these states and actions with their long-run `weights`."""
    if len(states) > _MOST_STATES:
        # Systematic sampling keeps each region's weight.
        marks = (np.arange(_MOST_STATES) + 0.5) / _MOST_STATES * weights.sum()
        chosen = np.cumsum(weights).searchsorted(marks)
        states, actions, weights = states[chosen], actions[chosen], np.ones(_MOST_STATES)
    states, truncated, hidden = states.astype(np.int64), set(truncated_fields(model)), []
    for name, measure in function.measures.items():
        own = MeasureFunction(model, {name: measure})
        probe = _Probe(own, states, actions)
        if any(
            _is_cut_off(probe, place, largest) or (field in truncated and _is_distorted(probe, weights, place, largest))
            for place, (field, largest) in enumerate(model.fields().items())
            if field in own.fields_read
        ):
            hidden.append(name)
    return tuple(hidden)


def cap_caveats(hidden: tuple[str, ...]) -> list[str]:
    return [
        f"the measure {name!r} depends on values beyond a field's cap, so it is not that of a system without caps. "
        "Raise the cap."
        for name in hidden
    ]
