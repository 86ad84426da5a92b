"""A budget of a `Scheduling` as a sum over its nodes, which is what lets the relaxation price it."""

import functools

import numpy as np

from freshma_env.kernel.arms import SERVE, WAIT, Arm
from freshma_env.measures import MeasureFunction
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem

NodeUsage = dict[int, np.ndarray]
"""For each node that adds to a usage, what it adds in each row of its arm. Equal nodes may share one array."""

_ROUNDING = 1e-12


def _of_tally(model: Scheduling, name: str) -> NodeUsage:
    sources = {
        number: node.tallies.index(name, 1) for number, node in enumerate(model.nodes) if name in node.tallies[1:]
    }
    if not sources:
        own_name, _, number = name.rpartition("_")
        sources = {int(number): ("cost", *model.nodes[int(number)].tallies[1:]).index(own_name)}

    @functools.cache
    def share(arm: Arm, tally: int) -> np.ndarray:
        return arm.tallies[:, tally] / len(sources)

    return {number: share(model.arms[number], tally) for number, tally in sources.items()}


def _of_measure(problem: Problem, model: Scheduling, name: str) -> NodeUsage | None:
    """It is tried on every state of the one node that it reads, with every action."""
    measure, nobody = MeasureFunction(model, {name: problem.measures[name]}), model.num_nodes
    owners = {f"{field}_{number}": number for number, node in enumerate(model.nodes) for field in node.fields()}
    measure(problem.start_state[None], np.array([nobody]))
    node = min((owners.get(field, 0) for field in measure.fields_read), default=0)
    arm, states = model.arms[node], np.tile(problem.start_state, (model.arms[node].num_states, 1))
    states[:, np.flatnonzero(np.array(list(owners.values())) == node)] = arm.states
    idle = measure(states, np.full(len(states), nobody))[:, 0]
    usage: NodeUsage = {}
    for action in range(model.num_nodes):
        # A measure is a mean over the steps of a slot, and a node is picked in only one of them.
        extra = (measure(states, np.full(len(states), action))[:, 0] - idle) / model.channels
        if action == node:
            usage[node] = np.repeat(idle, len((WAIT, SERVE))) + np.repeat(extra, len((WAIT, SERVE))) * arm.served
        elif np.ptp(extra) > _ROUNDING * np.abs(extra).max():
            return None
        elif extra[0]:
            usage[action] = extra[0] * model.arms[action].served
    return usage if all(owners.get(field) == node for field in measure.fields_read) else None


def usage_by_node(problem: Problem, name: str) -> NodeUsage | None:
    """None for a measure that is not known to be such a sum: one that reads more than the fields of one node."""
    assert isinstance(problem.model, Scheduling)
    return _of_measure(problem, problem.model, name) if name in problem.measures else _of_tally(problem.model, name)
