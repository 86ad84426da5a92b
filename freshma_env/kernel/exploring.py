"""Find the states that a model can reach, and the transition matrix of each of its stages.

A breadth-first search goes from the empty state through the stages in turn. Layer 0 holds the states and
layer k the intermediate states after k stages; the last stage leads back to layer 0.
"""

import functools
import math
import time
from typing import NamedTuple

import numpy as np

from freshma_env.compiling.specialising import is_built_in
from freshma_env.errors import FreshmaError, ModelTooLargeError
from freshma_env.kernel.numbering import (
    NUMBERED,
    PATHS,
    ROWS,
    Layer,
    allow_overflow,
    merge_paths,
    new_layers,
    segment_permutation,
    stage_matrices,
)
from freshma_env.kernel.outcomes import FIELD_OUT_OF_RANGE, NO_ACTION, list_paths
from freshma_env.kernel.state_space import StateSpace, field_shifts, unpack_all
from freshma_env.modeling.binding import bind
from freshma_env.modeling.checks.checking import check_model
from freshma_env.modeling.checks.runtime_checks import function_name, no_action_error
from freshma_env.modeling.draws import new_trace
from freshma_env.modeling.model import Listed, Model

MAX_STATES = 10_000_000
# At 12 bytes each, the transitions allowed per state keep a search within about 2 GB at the default limit.
TRANSITIONS_PER_STATE = 16
_PATHS_AT_ONCE = 1 << 20


def too_large(model: Model, reason: str, remedy: str = ", or raise max_states") -> ModelTooLargeError:
    return ModelTooLargeError(
        f"This {type(model).__name__} model is too large for exact work: it has {reason}. "
        f"{model.advice_on_size()}{remedy}. It can still be stepped, trained on and simulated."
    )


class _Buffers(NamedTuple):
    """What the compiled search has listed since it last returned. Each array has a first axis for the stages."""

    row_origin: np.ndarray
    row_action: np.ndarray
    row_end: np.ndarray
    row_tallies: np.ndarray
    path_keys: np.ndarray
    path_probabilities: np.ndarray
    path_targets: np.ndarray


def _new_buffers(model: Model) -> _Buffers:
    rows, paths = (len(model.stages), max(_PATHS_AT_ONCE // 8, model.num_actions)), (len(model.stages), _PATHS_AT_ONCE)
    row_origin, row_action, row_end = np.empty((3, *rows), np.int32)
    of_paths = np.empty(paths, np.int64), np.empty(paths), np.empty(paths, np.int32)
    return _Buffers(row_origin, row_action, row_end, np.empty((*rows, len(model.tallies))), *of_paths)


def _move_to_layer(model: Model, layers: list[Layer], stage: int, buffers: _Buffers) -> int:
    """Empty the stage's buffers. Returns the room that their rows take, in transitions."""
    layer, following = layers[stage], layers[(stage + 1) % len(layers)]
    rows, paths, numbered = (int(layer.counts[count]) for count in (ROWS, PATHS, NUMBERED))
    if not rows:
        return 0
    layer.counts[[ROWS, PATHS, NUMBERED]] = 0
    origins, actions, lengths, tallies, keys, probabilities, targets = (buffer[stage] for buffer in buffers)
    targets[numbered:paths] = following.number(keys[numbered:paths])
    lengths = lengths[:rows]
    merge_paths(lengths, targets, probabilities, following.last_entry)
    kept = int(lengths.sum())
    if not is_built_in(type(model)):
        _normalise_rows(model, stage, lengths, probabilities[:kept])
    layer.keep(lengths=lengths, targets=targets[:kept], probabilities=probabilities[:kept], tallies=tallies[:rows])
    if stage == 0:
        layer.keep(rows=np.bincount(origins[:rows] - origins[0]).astype(np.int32), actions=actions[:rows])
    # A row's tallies and bookkeeping take as much room as a few transitions.
    return kept + rows * len(model.tallies)


@allow_overflow
def _search(model: Model, max_states: int, most_transitions: int, first_keys: np.ndarray) -> list[Layer]:
    """Compiled code goes from depth to depth, and returns only when it needs more room."""
    expand, shifts, buffers = bind(list_paths, model), field_shifts(model), _new_buffers(model)
    origin, state = np.empty((2, len(shifts) - 1), np.int32)
    shown_origin = origin.view()
    # So that a user's `allowed` cannot change the state.
    shown_origin.flags.writeable = is_built_in(type(model))
    scratch = (new_trace(), origin, shown_origin, state, np.zeros(len(model.tallies)))

    layers, counts = new_layers(len(model.stages))
    layers[0].number(first_keys)
    transitions = stage = 0
    while not all(layer.is_expanded for layer in layers):
        keys, tables = tuple(layer.keys for layer in layers), tuple(layer.table for layer in layers)
        try:
            stopped_at = expand(stage, model.num_actions, shifts, *scratch, keys, tables, counts, *buffers)
        except IndexError:
            # The trace is full. A user's own indices get a FreshmaError.
            raise _too_many_outcomes(model) from None
        _check_expansion(model, stopped_at, state)
        if not counts[stopped_at, ROWS] and not layers[stopped_at].is_expanded:
            raise _too_many_outcomes(model)
        transitions += sum(_move_to_layer(model, layers, each, buffers) for each in range(len(layers)))
        if layers[0].count > max_states:
            raise too_large(model, f"more than max_states={max_states:,} states")
        if transitions > most_transitions:
            raise too_large(model, f"more than {most_transitions:,} transitions")
        stage = (stopped_at + 1) % len(layers)
    return layers


def _too_many_outcomes(model: Model) -> ModelTooLargeError:
    return too_large(model, f"a state with over {_PATHS_AT_ONCE:,} outcomes", "")


def _check_expansion(model: Model, outcome: int, last_state: np.ndarray) -> None:
    if outcome == NO_ACTION:
        raise no_action_error(model)
    if outcome == FIELD_OUT_OF_RANGE:
        fields = zip(model.fields().items(), last_state, strict=True)
        wrong = ", ".join(f"{name}={value}" for (name, most), value in fields if not 0 <= value <= most)
        raise FreshmaError(f"A stage of {type(model).__name__} set {wrong}, outside the range in fields().")


def _normalise_rows(model: Model, stage: int, lengths: np.ndarray, probabilities: np.ndarray) -> None:
    """Make each row sum to 1. A draw's check allows a rounding error, which the solver would magnify."""
    sums = np.bincount(np.repeat(np.arange(len(lengths)), lengths), probabilities, len(lengths))
    worst = sums[np.abs(sums - 1).argmax()]
    if not abs(worst - 1) < 1e-4:
        raise FreshmaError(
            f"{function_name(model, stage)} has outcomes whose probabilities sum to {worst:.6g}. "
            "Make it depend only on its arguments, and keep all that it remembers in `state`."
        )
    probabilities /= np.repeat(sums, lengths)


def state_order(model: Model, keys: np.ndarray) -> np.ndarray:
    """The places of the `keys` in the order of the states' numbers: the empty state, and then by `flow_rank`."""
    others = np.flatnonzero(keys)
    ranks = model.flow_rank(unpack_all(keys[others], field_shifts(model)))
    return np.concatenate([np.flatnonzero(keys == 0), others[np.lexsort((keys[others], ranks))]]).astype(np.int32)


def transition_limit(max_states: int) -> int:
    return min(TRANSITIONS_PER_STATE * max(max_states, MAX_STATES), 2**31 - 1)


def _assemble(model: Model, layers: list[Layer], started: float) -> StateSpace:
    keys = layers[0].keys[: layers[0].count]
    states, rows_per_state = state_order(model, keys), layers[0].take("rows")
    order = segment_permutation(states, rows_per_state)
    row_action = layers[0].take("actions")[order]

    stages, stage_tallies = [], []
    for layer, (matrix, row_order) in zip(layers, stage_matrices(layers, order, states), strict=True):
        stages.append(matrix)
        stage_tallies.append(layer.take("tallies")[row_order])

    tallies = stage_tallies.pop()
    for stage in reversed(stages[:-1]):
        tallies = stage_tallies.pop() + stage @ tallies
    first_row = np.concatenate([[0], np.cumsum(rows_per_state[states])]).astype(np.int32)
    seconds = time.perf_counter() - started
    return StateSpace(first_row, row_action, tuple(stages), tallies, model, keys[states], seconds)


def explore(
    model: Model,
    max_states: int = MAX_STATES,
    most_transitions: int | None = None,
    first_keys: np.ndarray | None = None,
) -> StateSpace:
    """Enumerate `model`, or raise `ModelTooLargeError` before it outgrows `max_states`.

    The search starts from the empty state, or from all of `first_keys`, which begin with the empty state's.
    """
    started = time.perf_counter()
    check_model(model)
    fewest = model.fewest_states()
    if fewest > max_states:
        shown = f"{fewest:,.0f}" if fewest < 1e12 else f"10^{int(math.log10(fewest))}"
        raise too_large(model, f"at least {shown} states, and max_states={max_states:,}")
    if field_shifts(model)[-1] > 63:
        raise too_large(model, "a state of more than 63 bits", "")
    if most_transitions is None:
        most_transitions = transition_limit(max_states)
    if first_keys is None:
        first_keys = np.arange(max(model.fields().values()) + 1 if isinstance(model, Listed) else 1)
    return _assemble(model, _search(model, max_states, most_transitions, first_keys), started)


def explore_cached(model: Model, max_states: int) -> StateSpace:
    """`explore`, with the last model's result cached: solving, evaluating and training mostly share one."""
    return _explore_cached(model, max_states, check_model(model))


@functools.lru_cache(maxsize=16)
def why_refused(model: Model, max_states: int) -> str | None:
    """None if the model can be enumerated. A refusal can take a long search, so it is remembered."""
    try:
        explore_cached(model, max_states)
    except ModelTooLargeError as error:
        return str(error)
    return None


@functools.lru_cache(maxsize=1)
def _explore_cached(model: Model, max_states: int, definition: object) -> StateSpace:
    return explore(model, max_states)
