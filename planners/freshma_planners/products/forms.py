"""The one place where a problem chooses its form: the joint kernel, the product of its nodes, or a list of tuples.

A small network keeps its joint kernel. A larger one is swept as a product, unless it has far fewer reachable tuples,
in which equal nodes count as one. Each form is held to `max_states` by what it really stores.
"""

import contextlib
import functools
import math
import os
from typing import NamedTuple

import numpy as np

from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.arms import states_by_service
from freshma_env.kernel.exploring import explore, too_large, transition_limit, why_refused
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem
from freshma_planners.products.listing import ROOM_OF_ROW, Limits, ListedMDP, list_choices
from freshma_planners.products.network import Groups, Network
from freshma_planners.products.product import ProductMDP

Form = ProductMDP | ListedMDP

NO_CONTROLLER = "Its nodes decide alone, so it is no MDP of one agent."
SMALL_KERNEL = 4_000_000
"""In transitions. Such a joint kernel takes a fraction of a second, and serves every analysis."""
LEAST_TO_LUMP = 1_000_000
"""A smaller product is quick enough, and it tells equal nodes apart."""
_MOST_NODES, _MOST_AXES, _MOST_SUBSETS = 256, 32, 4096
# A listed state takes about as much time and memory as this many entries of a product.
_ENTRIES_PER_LISTED_STATE, _TRANSITIONS_PER_ENTRY = 20, 2
_PLENTY = 10**12
"""Counts stop here, far above any limit."""
_BYTES_PER_TRANSITION, _BYTES_PER_ENTRY = 12, 56


@functools.lru_cache(maxsize=16)
def _has_small_kernel(model: Scheduling, max_states: int, most_transitions: int) -> bool:
    if not Network(model).joint_kernel_may_fit(most_transitions):
        return False
    try:
        explore(model, max_states, most_transitions)
    except ModelTooLargeError:
        return False
    return True


def network_of(problem: Problem) -> Network | None:
    """The problem's network, if its nodes are to be used in place of its joint kernel."""
    model = problem.model
    if not isinstance(model, Scheduling) or not model.is_plain or problem.observation != "features":
        return None
    if not 1 < model.num_nodes <= _MOST_NODES or _has_small_kernel(model, problem.max_states, SMALL_KERNEL):
        return None
    network, start = Network(model), problem.start_state[None]
    starts_a_slot = np.array_equal(network.states_of(network.nodes_of(start), network.turns_of(start)), start)
    return network if starts_a_slot else None


def limits_of(max_states: int) -> Limits:
    return Limits(max_states, transition_limit(max_states))


def trial_limits(network: Network, max_states: int) -> Limits:
    """For a list that is worth having only if it is much smaller than the product."""
    return Limits(max_states, min(_TRANSITIONS_PER_ENTRY * network.num_tuples, transition_limit(max_states)))


def _physical_memory() -> float:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def why_no_product(network: Network, max_states: int) -> str | None:
    """What it has too much of, if anything."""
    count, subsets = network.num_tuples, network.num_subsets
    if count > max_states:
        return f"{_shown(count)} combinations of its nodes' states, and max_states={max_states:,}"
    if subsets > _MOST_SUBSETS or network.num_nodes > _MOST_AXES:
        return f"{_shown(subsets)} sets of nodes that can be served in a slot"
    # Each set has a byte for each state, and a partial product at each axis.
    partial_products = sum(math.prod(network.sizes[axis:]) for axis in range(1, network.num_nodes))
    needed = count * (_BYTES_PER_ENTRY + subsets) + 8 * subsets * partial_products
    if needed > (most := min(_BYTES_PER_TRANSITION * transition_limit(max_states), _physical_memory())):
        return f"a product of nodes that needs {needed / 1e9:.1f} GB, where {most / 1e9:.1f} GB are allowed"
    return None


def _shown(count: float) -> str:
    return f"{count:,.0f}" if count < 1e12 else f"10^{int(math.log10(count))}"


class Fewest(NamedTuple):
    tuples: float
    rows: float


def fewest(network: Network, groups: Groups) -> Fewest:
    """Lower bounds on the sorted tuples that can be reached, and on their choices.

    It counts the tuples at one moment, after schedules that serve each node at most once. The largest group may fill
    every channel. Each other takes one, in the slots that those before it have not filled.
    """
    groups, count, rows_of_each, earlier = sorted(groups, key=len, reverse=True), 1.0, 1.0, 0
    arms = [network.arms[group[0]] for group in groups]
    for group, arm, (by_waiting, by_slot) in zip(groups, arms, states_by_service(arms), strict=True):
        size, channels = len(group), 1 if earlier else network.channels
        # Entry k counts the ways in which k nodes of the group can have been served.
        ways, served = np.eye(1, size + 1)[0], np.arange(size + 1)
        for states in by_slot[earlier // network.channels :]:
            ways = np.convolve(ways, _multisets(states, min(channels, size)))[: size + 1].clip(max=_PLENTY)
            if ways[-1] == _PLENTY:
                break
        ways *= _multisets(by_waiting, size)[::-1]
        if arm.can_serve.all():
            # Nodes that were served in different slots, or not at all, are in different states.
            rows_of_each += float(np.average(np.ceil(served / channels) + (served < size), weights=ways))
        count, earlier = count * float(ways.sum()), earlier + size
        if count > _PLENTY:
            break
    return Fewest(count, count * rows_of_each)


def _multisets(kinds: int, largest: int) -> np.ndarray:
    """How many there are of each size from 0."""
    return np.array(
        [min(math.comb(kinds + size - 1, size), _PLENTY) if size else 1 for size in range(largest + 1)], float
    )


def is_sparse(network: Network, groups: Groups) -> bool:
    """Whether a list of the tuples may beat the product."""
    count = network.num_tuples
    return count > LEAST_TO_LUMP and _ENTRIES_PER_LISTED_STATE * fewest(network, groups).tuples < count


def why_no_list(network: Network, groups: Groups, limits: Limits) -> str | None:
    """What it has too much of, if that is sure without a search."""
    tuples, rows = fewest(network, groups)
    if tuples > limits.states:
        return f"at least {_shown(tuples)} states, and max_states={limits.states:,}"
    if rows * (ROOM_OF_ROW + 1) > limits.transitions:
        return f"at least {_shown(tuples)} states, which need the room of more than {limits.transitions:,} transitions"
    return None


def may_be_exact(network: Network, max_states: int) -> bool:
    """False if it is sure, without a search, that no form fits."""
    return not (
        why_no_product(network, max_states) and why_no_list(network, network.equal_nodes, limits_of(max_states))
    )


def listed(network: Network, groups: Groups, start: np.ndarray, limits: Limits) -> ListedMDP:
    if reason := why_no_list(network, groups, limits):
        raise too_large(network.model, reason)
    return list_choices(network, groups, start, limits)


@functools.lru_cache(maxsize=1)
def _form(model: Scheduling, max_states: int, start_fields: tuple[int, ...]) -> Form:
    network, start = Network(model), np.array(start_fields, np.int32)
    if why_no_product(network, max_states):
        return listed(network, network.equal_nodes, start, limits_of(max_states))
    if is_sparse(network, network.equal_nodes):
        with contextlib.suppress(ModelTooLargeError):
            return listed(network, network.equal_nodes, start, trial_limits(network, max_states))
    return ProductMDP(network, start)


@functools.lru_cache(maxsize=16)
def _why_no_form(model: Scheduling, max_states: int, start_fields: tuple[int, ...]) -> str | None:
    """A refusal can take a long search, so it is remembered."""
    try:
        _form(model, max_states, start_fields)
    except ModelTooLargeError as error:
        reason = why_no_product(Network(model), max_states)
        return f"{error} As a product it has {reason}."
    return None


def _solved_network(problem: Problem) -> Network | None:
    return None if problem.budgets or problem.criterion.horizon is not None else network_of(problem)


def why_unsolvable(problem: Problem) -> str | None:
    """None if `solve` has a form for the problem."""
    if isinstance(problem.model, Decentralised):
        return NO_CONTROLLER
    if network := _solved_network(problem):
        return _why_no_form(network.model, problem.max_states, tuple(problem.start_state.tolist()))
    reason = why_refused(problem.model, problem.max_states)
    if reason and network_of(problem):
        feature = "Budgets need" if problem.budgets else "A horizon needs"
        return f"{feature} the joint kernel of all nodes. {reason}"
    return reason


def form_of(problem: Problem) -> Form | None:
    """What `solve` works on, or None for the joint kernel. It raises `ModelTooLargeError` if nothing fits."""
    if not network_of(problem):
        return None
    if reason := why_unsolvable(problem):
        raise ModelTooLargeError(reason)
    network = _solved_network(problem)
    return _form(network.model, problem.max_states, tuple(problem.start_state.tolist())) if network else None
