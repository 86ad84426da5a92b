"""The compiled sweep over a tensor with an axis for each node, block by block.

A block is all the entries that share their leading indices. The leading axes are walked depth first: for one index of
an axis, its matrices' rows combine slices of the level above into a slice that is one axis smaller. So only the first
levels touch main memory, and the trailing axes are applied within a block that fits the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.compiling.specialising import OPTIONS, compiled

SOURCE, TARGET, FIRST_ROW, IS_FIRST, WEIGHT = range(5)
"""The columns of `links` and `exits`: where to read and write, the matrix, whether to overwrite, and the weights."""
ROW, COLUMN, LENGTH = range(3)
"""The columns of `runs`. A run is a piece of a matrix's diagonal with one probability, as where an age grows by 1."""
NO_WEIGHT = -1
_SHORTEST_VECTOR = 8


class Plan(NamedTuple):
    """A link multiplies one partial product by one node's matrix, and adds that to a partial product of the next level.

    The links of axis 0 read the input, and the exits write the output. All other places are in a scratch array.
    """

    sizes: np.ndarray
    strides: np.ndarray
    leading_axes: int
    block: int
    first_link: np.ndarray
    links: np.ndarray
    exits: np.ndarray
    row_starts: np.ndarray
    columns: np.ndarray
    probabilities: np.ndarray
    first_run: np.ndarray
    runs: np.ndarray
    run_probabilities: np.ndarray


@compiled
def _at(place: int) -> int:
    """Unsigned, which spares the test for a negative index and lets the loop be vectorised."""
    return np.uint64(place)  # type: ignore[return-value]


@compiled
def _add_run(
    target: np.ndarray, to: int, factor: float, source: np.ndarray, origin: int, length: int, overwrite: bool
) -> None:
    if overwrite:
        for place in range(length):
            target[_at(to + place)] = factor * source[_at(origin + place)]
    else:
        for place in range(length):
            target[_at(to + place)] += factor * source[_at(origin + place)]


@compiled
def _add_weighted_run(
    target: np.ndarray, to: int, factor: float, source: np.ndarray, origin: int, weights: np.ndarray
) -> None:
    for place in range(len(weights)):
        target[_at(to + place)] += factor * weights[_at(place)] * source[_at(origin + place)]


@compiled
def _clear(target: np.ndarray, to: int, length: int) -> None:
    for place in range(length):
        target[_at(to + place)] = 0.0


@compiled
def _apply_row(plan: Plan, axis: int, index: int, source: np.ndarray, weights: np.ndarray, scratch: np.ndarray) -> None:
    """The slices at one index of a leading axis."""
    length = plan.strides[axis]
    for link in range(plan.first_link[axis], plan.first_link[axis + 1]):
        to, row, weight = plan.links[link, TARGET], plan.links[link, FIRST_ROW] + index, plan.links[link, WEIGHT]
        first, end, overwrite = plan.row_starts[row], plan.row_starts[row + 1], plan.links[link, IS_FIRST] > 0
        if overwrite and (first == end or weight != NO_WEIGHT):
            _clear(scratch, to, length)
        for entry in range(first, end):
            within, probability = plan.columns[entry] * length, plan.probabilities[entry]
            origin = plan.links[link, SOURCE] + within
            if weight == NO_WEIGHT:
                _add_run(scratch, to, probability, source, origin, length, overwrite and entry == first)
            else:
                _add_weighted_run(scratch, to, probability, source, origin, weights[weight, within : within + length])


@compiled
def _apply_in_block(plan: Plan, axis: int, scratch: np.ndarray) -> None:
    inner, period = plan.strides[axis], plan.strides[axis] * plan.sizes[axis]
    repeats = plan.block // period
    for link in range(plan.first_link[axis], plan.first_link[axis + 1]):
        source, target, first_row = plan.links[link, SOURCE], plan.links[link, TARGET], plan.links[link, FIRST_ROW]
        if plan.links[link, IS_FIRST]:
            _clear(scratch, target, plan.block)
        for run in range(plan.first_run[first_row], plan.first_run[first_row + plan.sizes[axis]]):
            to, origin = target + plan.runs[run, ROW] * inner, source + plan.runs[run, COLUMN] * inner
            length, factor = plan.runs[run, LENGTH] * inner, plan.run_probabilities[run]
            if length >= _SHORTEST_VECTOR:
                for repeat in range(repeats):
                    _add_run(scratch, to + repeat * period, factor, scratch, origin + repeat * period, length, False)
                continue
            for place in range(length):
                for repeat in range(repeats):
                    shift = repeat * period + place
                    scratch[_at(to + shift)] += factor * scratch[_at(origin + shift)]


@jit(fastmath={"contract"}, **OPTIONS)
def _fill_block(
    plan: Plan, offset: int, is_new: bool, values: np.ndarray, weights: np.ndarray, scratch: np.ndarray
) -> None:
    """Compute the last level for the block at `offset`. Unless `is_new`, `scratch` is that of the block before."""
    for axis in range(plan.leading_axes):
        if is_new or offset % plan.strides[axis] == 0:
            index = offset // plan.strides[axis] % plan.sizes[axis]
            _apply_row(plan, axis, index, scratch if axis else values, weights, scratch)
    for axis in range(plan.leading_axes, len(plan.sizes)):
        _apply_in_block(plan, axis, scratch)


@jit(fastmath={"contract"}, **OPTIONS)
def sum_blocks(
    low: int, high: int, scratch: np.ndarray, plan: Plan, values: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add every exit to its part of `out`."""
    for block in range(low, high):
        offset = block * plan.block
        _fill_block(plan, offset, block == low, values, weights, scratch)
        for each in range(len(plan.exits)):
            origin, to, weight = plan.exits[each, SOURCE], plan.exits[each, TARGET] + offset, plan.exits[each, WEIGHT]
            if plan.exits[each, IS_FIRST]:
                _clear(out, to, plan.block)
            if weight == NO_WEIGHT:
                _add_run(out, to, 1.0, scratch, origin, plan.block, False)
            else:
                _add_weighted_run(out, to, 1.0, scratch, origin, weights[weight, offset : offset + plan.block])


@compiled
def _keep_least(
    action: int,
    cost: float,
    costs: np.ndarray,
    discount: float,
    expected: np.ndarray,
    best: np.ndarray,
    chosen: np.ndarray,
) -> None:
    if action == 0:
        for place in range(len(best)):
            best[place], chosen[place] = cost + costs[place] + discount * expected[place], 0.0
        return
    for place in range(len(best)):
        value, least, earlier = cost + costs[place] + discount * expected[place], best[place], chosen[place]
        best[place], chosen[place] = value if value < least else least, float(action) if value < least else earlier


@compiled
def _finish_block(
    best: np.ndarray, chosen: np.ndarray, values: np.ndarray, residual: np.ndarray, actions: np.ndarray
) -> None:
    for place in range(len(best)):
        residual[place] = best[place] - values[place]
    for place in range(len(best)):
        actions[place] = np.int32(chosen[place])


@compiled
def _find_extremes(residual: np.ndarray, values: np.ndarray, inside: np.ndarray, out: np.ndarray) -> None:
    """The least and the greatest residual and the largest value, where `inside` is true or is empty."""
    least, greatest, largest = np.inf, -np.inf, 0.0
    for place in range(len(residual)):
        if len(inside) == 0 or inside[place]:
            own, size = residual[place], abs(values[place])
            least, greatest = own if own < least else least, own if own > greatest else greatest
            largest = size if size > largest else largest
    out[0], out[1], out[2] = least, greatest, largest


@jit(fastmath={"contract"}, **OPTIONS)
def minimise_blocks(
    low: int,
    high: int,
    scratch: np.ndarray,
    plan: Plan,
    values: np.ndarray,
    weights: np.ndarray,
    discount: float,
    block_costs: np.ndarray,
    costs_in_block: np.ndarray,
    residual: np.ndarray,
    actions: np.ndarray,
    inside: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """Exit a is action a. Write T v − v, the first action that attains it, and each block's `extremes`."""
    for block in range(low, high):
        offset = block * plan.block
        _fill_block(plan, offset, block == low, values, weights, scratch)
        # The actions are floats here, since a loop that mixes widths is vectorised badly.
        best, chosen = scratch[-2 * plan.block : -plan.block], scratch[-plan.block :]
        for action in range(len(plan.exits)):
            expected = scratch[plan.exits[action, SOURCE] : plan.exits[action, SOURCE] + plan.block]
            _keep_least(action, block_costs[action, block], costs_in_block[action], discount, expected, best, chosen)
        part = slice(offset, offset + plan.block)
        _finish_block(best, chosen, values[part], residual[part], actions[part])
        _find_extremes(residual[part], values[part], inside[part], extremes[block])
