"""Find the states that a model can reach, and the transition matrix of each of its stages.

A breadth-first search goes from the empty state through the stages in turn. Layer 0 holds the states and
layer k the intermediate states after k stages; the last stage leads back to layer 0.
"""

import functools
import math
import time

import numpy as np
from scipy import sparse

from freshma_env.compiling.specialising import is_built_in
from freshma_env.errors import FreshmaError, ModelTooLargeError
from freshma_env.kernel.numbering import Layer, merge_paths, order_of_first_use, segment_permutation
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


def _too_large(model: Model, reason: str, remedy: str = ", or raise max_states") -> ModelTooLargeError:
    return ModelTooLargeError(
        f"This {type(model).__name__} model is too large for exact work: it has {reason}. "
        f"{model.advice_on_size()}{remedy}. It can still be stepped, trained on and simulated."
    )


def _search(
    model: Model, max_states: int, most_transitions: int, first_keys: np.ndarray, most_depth: float
) -> list[Layer]:
    expand, shifts, built_in = bind(list_paths, model), field_shifts(model), is_built_in(type(model))
    num_actions = model.num_actions
    most_rows = max(_PATHS_AT_ONCE // 8, num_actions)
    scratch = (new_trace(), np.empty(len(shifts) - 1, np.int32), np.empty(len(model.tallies)))
    rows_per_origin, row_action, row_end = np.empty((3, most_rows), np.int32)
    row_tallies = np.empty((most_rows, len(model.tallies)))
    path_keys, path_probabilities = np.empty(_PATHS_AT_ONCE, np.int64), np.empty(_PATHS_AT_ONCE)
    buffers = (rows_per_origin, row_action, row_end, row_tallies, path_keys, path_probabilities)

    layers = [Layer() for _ in model.stages]
    layers[0].number(first_keys)
    transitions = depth = 0
    while any(layer.expanded < layer.count for layer in layers):
        if (depth := depth + 1) > most_depth:
            raise _too_large(model, f"states that take over {most_depth:,} steps to reach", "")
        for stage, layer in enumerate(layers):
            if layer.expanded == layer.count:
                continue
            origins = unpack_all(layer.keys[layer.expanded : min(layer.count, layer.expanded + (1 << 15))], shifts)
            # So that a user's `allowed` cannot change the state.
            origins.flags.writeable = built_in
            try:
                done, rows = expand(stage, num_actions, origins, shifts, *scratch, *buffers)
            except IndexError:
                # The trace is full. A user's own indices get a FreshmaError.
                done = rows = 0
            _check_expansion(model, done, scratch[1])
            following = layers[(stage + 1) % len(layers)]
            targets = following.number(path_keys[: row_end[rows - 1]])
            lengths = row_end[:rows]
            merge_paths(lengths, targets, path_probabilities, following.last_entry)
            kept = int(lengths.sum())
            if not built_in:
                _normalise_rows(model, stage, lengths, path_probabilities[:kept])
            layer.keep(
                lengths=lengths,
                targets=targets[:kept],
                probabilities=path_probabilities[:kept],
                tallies=row_tallies[:rows],
            )
            if stage == 0:
                layer.keep(rows=rows_per_origin[:done], actions=row_action[:rows])
            layer.expanded += done
            # A row's tallies and bookkeeping take as much room as a few transitions.
            transitions += kept + rows * len(model.tallies)
            if layers[0].count > max_states:
                raise _too_large(model, f"more than max_states={max_states:,} states")
            if transitions > most_transitions:
                raise _too_large(model, f"more than {most_transitions:,} transitions")
    return layers


def _check_expansion(model: Model, outcome: int, last_state: np.ndarray) -> None:
    if outcome == 0:
        raise _too_large(model, f"a state with over {_PATHS_AT_ONCE:,} outcomes", "")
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


def _assemble(model: Model, layers: list[Layer], started: float) -> StateSpace:
    keys = layers[0].keys[: layers[0].count]
    ranks = model.flow_rank(unpack_all(keys[1:], field_shifts(model)))
    state_order = np.concatenate([[0], 1 + np.lexsort((keys[1:], ranks))]).astype(np.int32)
    rows_per_state = layers[0].take("rows")
    order = segment_permutation(state_order, rows_per_state)
    row_action = layers[0].take("actions")[order]

    stages, stage_tallies = [], []
    for number, layer in enumerate(layers):
        lengths = layer.take("lengths")
        entries = segment_permutation(order, lengths)
        targets, probabilities = layer.take("targets")[entries], layer.take("probabilities")[entries]
        row_starts = np.concatenate([[0], np.cumsum(lengths[order])]).astype(np.int32)
        stage_tallies.append(layer.take("tallies")[order])
        # Numbering the intermediate states in their order of use keeps a sweep's memory reads close together.
        order = state_order if layer is layers[-1] else order_of_first_use(targets, layers[number + 1].count)
        renumbered = np.empty_like(order)
        renumbered[order] = np.arange(len(order), dtype=np.int32)
        shape = (len(row_starts) - 1, len(order))
        stages.append(sparse.csr_array((probabilities, renumbered[targets], row_starts), shape=shape))

    tallies = stage_tallies.pop()
    for stage in reversed(stages[:-1]):
        tallies = stage_tallies.pop() + stage @ tallies
    first_row = np.concatenate([[0], np.cumsum(rows_per_state[state_order])]).astype(np.int32)
    seconds = time.perf_counter() - started
    return StateSpace(first_row, row_action, tuple(stages), tallies, model, keys[state_order], seconds)


def explore(
    model: Model,
    max_states: int = MAX_STATES,
    most_transitions: int | None = None,
    first_keys: np.ndarray | None = None,
    most_depth: float = math.inf,
) -> StateSpace:
    """Enumerate `model`, or raise `ModelTooLargeError` before it outgrows `max_states`.

    The search starts from the empty state, or from all of `first_keys`, which begin with the empty state's.
    """
    started = time.perf_counter()
    check_model(model)
    fewest = model.fewest_states()
    if fewest > max_states:
        shown = f"{fewest:,.0f}" if fewest < 1e12 else f"10^{int(math.log10(fewest))}"
        raise _too_large(model, f"at least {shown} states, and max_states={max_states:,}")
    if field_shifts(model)[-1] > 63:
        raise _too_large(model, "a state of more than 63 bits", "")
    if most_transitions is None:
        most_transitions = min(TRANSITIONS_PER_STATE * max(max_states, MAX_STATES), 2**31 - 1 - _PATHS_AT_ONCE)
    if first_keys is None:
        first_keys = np.arange(max(model.fields().values()) + 1 if isinstance(model, Listed) else 1)
    return _assemble(model, _search(model, max_states, most_transitions, first_keys, most_depth), started)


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
