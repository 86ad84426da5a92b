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
    inner, size = plan.strides[axis], plan.sizes[axis]
    period = inner * size
    repeats = plan.block // period
    for link in range(plan.first_link[axis], plan.first_link[axis + 1]):
        if plan.links[link, IS_FIRST]:
            _clear(scratch, plan.links[link, TARGET], plan.block)
        for index in range(size):
            row, to = plan.links[link, FIRST_ROW] + index, plan.links[link, TARGET] + index * inner
            for entry in range(plan.row_starts[row], plan.row_starts[row + 1]):
                origin, probability = plan.links[link, SOURCE] + plan.columns[entry] * inner, plan.probabilities[entry]
                if inner >= _SHORTEST_VECTOR:
                    for repeat in range(repeats):
                        shift = repeat * period
                        _add_run(scratch, to + shift, probability, scratch, origin + shift, inner, False)
                    continue
                for place in range(inner):
                    for repeat in range(repeats):
                        shift = repeat * period + place
                        scratch[_at(to + shift)] += probability * scratch[_at(origin + shift)]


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
) -> None:
    """Exit a is action a. Write T v − v, and the first action that attains it."""
    for block in range(low, high):
        offset = block * plan.block
        _fill_block(plan, offset, block == low, values, weights, scratch)
        best, chosen = residual[offset : offset + plan.block], actions[offset : offset + plan.block]
        for place in range(plan.block):
            best[_at(place)] = np.inf
        for action in range(len(plan.exits)):
            origin, shared, own = plan.exits[action, SOURCE], block_costs[action, block], costs_in_block[action]
            for place in range(plan.block):
                value = shared + own[_at(place)] + discount * scratch[_at(origin + place)]
                least, earlier = best[_at(place)], chosen[_at(place)]
                best[_at(place)] = value if value < least else least
                chosen[_at(place)] = action if value < least else earlier
        _add_run(residual, offset, -1.0, values, offset, plan.block, False)
