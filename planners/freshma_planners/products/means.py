"""The means of a network's tallies and measures, from the share of the time that each kind of slot takes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from freshma_env.measures import MeasureFunction
from freshma_env.problem import Problem
from freshma_planners.evaluation.caps import hidden_by_caps
from freshma_planners.products.network import Network, Visits
from freshma_planners.products.tuples import TupleKeys

_SAMPLED_SLOTS, _SHUFFLES = 4096, 2


class Means(NamedTuple):
    means: np.ndarray
    """Those of the tallies, and then of the measures."""
    hidden_by_caps: tuple[str, ...]
    some_states: np.ndarray
    """States of the model from all over the long run, the rare ones too."""


def reads_turn(problem: Problem) -> bool:
    """Whether a measure does."""
    measure = MeasureFunction(problem.model, problem.measures)
    measure(problem.start_state[None], np.array([problem.model.num_actions - 1]))
    return "turn" in measure.fields_read


def _measured(network: Network, measure: MeasureFunction, visits: Visits) -> np.ndarray:
    """Shape (slots, measures): the mean over the steps of each slot."""
    return np.mean([measure(states, actions) for states, actions in network.steps_of(visits)], axis=0)


def _shuffled(network: Network, visits: Visits, generator: np.random.Generator) -> Visits:
    """The same slots, with the equal nodes of each in a random order."""
    order = TupleKeys(network.sizes, network.equal_nodes).sorting(generator.random(visits.nodes.shape))
    new_numbers = np.column_stack([order.argsort(axis=1), np.full(len(order), network.num_nodes)])
    picks = np.take_along_axis(new_numbers, visits.picks, axis=1)
    return visits._replace(nodes=np.take_along_axis(visits.nodes, order, axis=1), picks=picks)


def _treats_equal_nodes_alike(network: Network, measure: MeasureFunction, visits: Visits, values: np.ndarray) -> bool:
    generator, rounding = np.random.default_rng(0), 1e-12 * np.abs(values).max(axis=0)
    others = (_measured(network, measure, _shuffled(network, visits, generator)) for _ in range(_SHUFFLES))
    return all((np.abs(other - values) <= rounding).all() for other in others)


def _part_of(visits: Visits, places: np.ndarray) -> Visits:
    return Visits(*(array[places] for array in visits))


def _hidden_by_caps(network: Network, measure: MeasureFunction, sample: list[Visits]) -> tuple[str, ...]:
    steps = [step for visits in sample for step in network.steps_of(visits)]
    states, actions = (np.concatenate(parts) for parts in zip(*steps, strict=True))
    return hidden_by_caps(network.model, measure, states, actions, np.ones(len(states)))


def means_of(problem: Problem, network: Network, all_visits: Iterable[Visits], is_lumped: bool) -> Means | None:
    """If equal nodes are lumped, each gets their mean. Then it is None if a measure tells them apart."""
    measure, measured = MeasureFunction(network.model, problem.measures), np.zeros(len(problem.measures))
    row_shares, sample, some_states, passed = [np.zeros(arm.num_rows) for arm in network.arms], [], [], 0.0
    marks = (np.arange(_SAMPLED_SLOTS) + 0.5) / _SAMPLED_SLOTS
    for visits in all_visits:
        for shares, rows in zip(row_shares, network.arm_rows(visits.nodes, visits.picks), strict=True):
            shares += np.bincount(rows, visits.shares, len(shares))
        spread = _part_of(visits, np.linspace(0, len(visits.shares) - 1, 256).astype(int))
        some_states.append(network.states_of(spread.nodes, spread.turns))
        if problem.measures:
            values = _measured(network, measure, visits)
            if is_lumped and not _treats_equal_nodes_alike(network, measure, visits, values):
                return None
            measured += np.einsum("s,sm->m", visits.shares, values)
            # Systematic sampling keeps each region's weight.
            ends = passed + np.cumsum(visits.shares)
            sample.append(_part_of(visits, ends.searchsorted(marks[(passed < marks) & (marks <= ends[-1])])))
            passed = ends[-1]
    for group in network.groups(is_lumped):
        mean_shares = np.mean([row_shares[node] for node in group], axis=0)
        for node in group:
            row_shares[node] = mean_shares
    by_node = [np.einsum("r,rt->t", shares, arm.tallies) for shares, arm in zip(row_shares, network.arms, strict=True)]
    hidden = _hidden_by_caps(network, measure, sample) if problem.measures else ()
    return Means(np.append(network.tally_means(by_node), measured), hidden, np.concatenate(some_states))
