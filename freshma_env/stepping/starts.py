"""The options of `reset`: the state to start from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import refuse
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.stepping.batch import look_at


def start_states(model: Model, options: Any, copies: int, other_options: tuple[str, ...] = ()) -> np.ndarray | None:
    """The checked states, shape (copies, fields), that `options` ask for; None for the empty one."""
    if options is None:
        return None
    if not isinstance(options, Mapping):
        raise refuse("options", options, "a dict, such as {'state': {...}}")
    for name in options:
        if name not in ("state", *other_options):
            raise unknown("reset option", name, ("state", *other_options))
    given = options.get("state")
    if given is None:
        return None
    if isinstance(given, Mapping):
        states = _from_fields(model, given, copies)
    elif isinstance(given, list | tuple) and len(given) == copies and all(isinstance(each, Mapping) for each in given):
        states = np.concatenate([_from_fields(model, each, 1) for each in given])
    else:
        raise refuse("state", given, f"a dict from fields to integers, or a list of {copies} such dicts")
    for fault, offenders in model.state_faults(states).items():
        if np.any(offenders):
            raise FreshmaError(f"The state {shown_state(model, states[np.argmax(offenders)])} is not valid: {fault}.")
    # A node that decides alone can always wait.
    if not isinstance(model, Decentralised) and (stuck := ~look_at(model, states)[1].any(axis=1)).any():
        raise FreshmaError(f"The state {shown_state(model, states[stuck][0])} is not valid: it allows no action.")
    return states


def _from_fields(model: Model, given: Mapping[str, Any], copies: int) -> np.ndarray:
    largest = model.fields()
    states, places = np.zeros((copies, len(largest)), np.int32), {name: place for place, name in enumerate(largest)}
    for name, value in given.items():
        if name not in largest:
            raise unknown("field of the state", name, largest)
        values = np.asarray(value)
        fits = values.dtype.kind in "iu" and values.shape in ((), (copies,))
        if not fits or values.min() < 0 or values.max() > largest[name]:
            each = f", or {copies} of them" if copies > 1 else ""
            raise refuse(name, value, f"an integer from 0 to {largest[name]}{each}")
        states[:, places[name]] = values
    return states


def shown_state(model: Model, state: np.ndarray) -> dict[str, int]:
    """Its fields that are not 0."""
    return {name: value for name, value in zip(model.fields(), state.tolist(), strict=True) if value}
