"""Measures, which are a user's functions of the state and the action, and budgets on their long-run means."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import check_real, refuse
from freshma_env.result_keys import check_metric_names
from freshma_env.result_keys import name_taken as name_taken

Measure = Callable[[Mapping[str, np.ndarray], np.ndarray], Any]
"""From n states, as an array for each field, and n actions, to n numbers."""

_SHARE_OF_LIMIT, _SHARE_OF_MAGNITUDE = 1e-7, 1e-9
_EXAMPLE = '{"late": lambda state, action: state["age"] > 10}'


class _Fields(Mapping[str, np.ndarray]):
    """A column is copied when it is read, so a measure cannot change the states, and its products do not overflow."""

    def __init__(self, places: Mapping[str, int], states: np.ndarray, read: set[str]) -> None:
        self._places, self._states, self._read = places, states, read

    def __getitem__(self, name: str) -> np.ndarray:
        self._read.add(name)
        return self._states[:, self._places[name]].astype(np.int64)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class MeasureFunction:
    """Calls the measures on arrays of states and actions, and checks what they return."""

    def __init__(self, model: Model, measures: Mapping[str, Measure]) -> None:
        self.measures = measures
        self.fields_read: set[str] = set()
        self._places = {name: place for place, name in enumerate(model.fields())} if measures else {}

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Shape (n, measures)."""
        values = np.empty((len(states), len(self.measures)))
        for column, name in enumerate(self.measures):
            values[:, column] = self._one(name, states, actions)
        return values

    def _one(self, name: str, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        fields = _Fields(self._places, states, self.fields_read)
        try:
            values = np.asarray(self.measures[name](fields, actions.astype(np.int64)), float)
        except KeyError as error:
            raise unknown(f"field in the measure {name!r}:", error.args[0], self._places) from error
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise FreshmaError(
                f"The measure {name!r} failed: {str(error).rstrip('.')}. It gets arrays for many states at once, as in "
                f"{_EXAMPLE}. Use &, | and np.where in place of and, or and if."
            ) from error
        if values.shape != (len(states),):
            raise FreshmaError(
                f"The measure {name!r} gives shape {values.shape} for {len(states):,} states. It must give one number "
                "for each. To combine fields, use np.maximum, or sum over axis=0."
            )
        if not np.isfinite(values).all():
            raise FreshmaError(f"The measure {name!r} is not finite in some state. Look for a division by 0.")
        return values


def check_measures(model: Model, measures: Any, earlier: Collection[str] = ()) -> dict[str, Measure]:
    if not isinstance(measures, Mapping) or not all(isinstance(n, str) and callable(f) for n, f in measures.items()):
        raise refuse("measures", measures, f"a dict from names to functions, such as {_EXAMPLE}")
    check_metric_names((name for name in measures if name not in earlier), (*model.tallies, *earlier))
    return dict(measures)


def check_tallies(model: Model) -> None:
    if "cost" in model.tallies[1:]:
        raise FreshmaError(
            f"{type(model).__name__}.tallies has 'cost' in place {model.tallies.index('cost', 1)}, but the stages add "
            "the cost to tally[0]. Put 'cost' first."
        )
    check_metric_names(model.tallies[1:], model.tallies[:1])


def check_budgets(model: Model, measures: Mapping[str, Measure], budgets: Any) -> dict[str, float]:
    if not isinstance(budgets, Mapping):
        raise refuse("budgets", budgets, 'a dict from names to limits, such as {"transmissions": 0.4}')
    for name in budgets:
        check_usage_name(model, measures, name)
    return {name: check_real(f"budgets[{name!r}]", limit) for name, limit in budgets.items()}


def check_usage_name(model: Model, measures: Mapping[str, Measure], name: str) -> None:
    names = [*model.tallies[1:], *measures]
    if not names:
        raise FreshmaError(
            f"{type(model).__name__} has nothing to budget, so {name!r} is unknown. Add it to the model's `tallies`, "
            f"or pass measures={_EXAMPLE}."
        )
    if name not in names:
        raise unknown("tally or measure to budget:", name, names)


def is_over_budget(
    budgets: Mapping[str, float],
    metrics: Mapping[str, float],
    intervals: Mapping[str, Any] | None = None,
    magnitudes: Mapping[str, float] | None = None,
) -> bool:
    """Whether a usage is over its limit by more than rounding, or, if it is simulated, with all of its interval.

    `magnitudes` are the means of the usages' absolute values, which set the rounding where the signs cancel.
    """
    for name, limit in budgets.items():
        least = metrics[name] if intervals is None else intervals[name][0]
        rounding = _SHARE_OF_LIMIT * abs(limit) + _SHARE_OF_MAGNITUDE * (magnitudes or {}).get(name, 0.0)
        if least > limit + rounding:
            return True
    return False


def taken_actions(actions: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """A forbidden action acts as the lowest allowed one."""
    is_allowed = masks[np.arange(len(actions)), actions.clip(0, masks.shape[1] - 1)]
    return np.where(is_allowed, actions, masks.argmax(axis=1))
