"""The network that each built-in chain stands for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.models.aloha import Aloha
from freshma_env.models.fd import FD
from freshma_env.models.per_node import PerNode
from freshma_env.models.polling import Polling
from freshma_env.models.polling_receiver import PollingReceiver
from freshma_env.models.receiver import MEMORY
from freshma_env.models.td import TD
from freshma_env.models.tree_splitting import TreeSplitting
from freshma_env.models.xd import XD
from freshma_env.problem import Problem
from freshma_env.simulator import memory
from freshma_env.simulator.measuring import Controller, Figures
from freshma_env.simulator.network import Network

# TD's chain has no nodes; with this many, two queued packets almost never share one.
_TD_NODES = 100_000
_OWN_RULES = ("transmit-first", "reserve-first", "fixed", "round-robin", "aloha", "fair-split")


def network_of(problem: Problem, rule: str | None) -> Network:
    model: Any = problem.model
    own = {
        XD: lambda: {
            "access": model.resolver,
            "transmission_limit": model.max_reserved,
            "priority": "transmit-first" if rule == "transmit-first" else "reserve-first",
        },
        TD: lambda: {
            "multiplexing": "td",
            "access": model.resolver,
            "num_nodes": _TD_NODES,
            "reservation_limit": model.queue_limit,
            "transmission_limit": model.queue_limit,
        },
        FD: lambda: {"multiplexing": "fd"},
        Polling: lambda: {"access": "polling"},
        Aloha: lambda: {"access": "aloha"},
        TreeSplitting: lambda: {"access": "tree"},
    }
    if type(model) not in own:
        raise FreshmaError(f"The node simulator has no counterpart of {problem.env_id}. Use evaluate.")
    names = Network().parameters()
    values = {name: getattr(model, name) for name in names if hasattr(model, name)}
    if isinstance(model, PerNode):
        if model.lossy or model.weighted or model.updates == "always" or not model.reservation:
            raise FreshmaError(
                "The node simulator has perfect channels, Poisson sources and reservations. Use evaluate."
            )
        values |= {"buffer": "newest", "transmission_limit": 0}
    return Network(**{**values, **own[type(model)]()})


def controller_of(problem: Problem, rule: str | None, decider: Callable[[], Any]) -> Controller:
    """The standard rules run inside the simulator; any other policy is asked through `decider()`."""
    model = problem.stepped_model
    if rule in _OWN_RULES and rule in model.rules():
        return Controller()
    if rule == "oldest-first" and rule in model.rules():
        return Controller(memory.OLDEST_FIRST)
    scalars = {"as_receiver": int(not problem.fully_observed)}
    arrays = {"shown": np.zeros(len(model.fields()), np.int32)}
    if not problem.fully_observed:
        arrays["heard"] = np.zeros(MEMORY, np.int32)
    if isinstance(model, PollingReceiver):
        scalars["longest_wait"], arrays["waits"] = model.longest_wait, np.zeros(model.num_nodes, np.int32)
    if isinstance(problem.model, XD):
        scalars["packet_units"] = problem.model.packet_units
    if isinstance(model, FD | TreeSplitting):
        arrays["choices"] = np.array(model.choices if isinstance(model, FD) else model.split_probabilities)
    control = memory.SHOW_AGES if isinstance(problem.model, PerNode) else memory.SHOW_QUEUES
    return Controller(control, decider(), scalars, arrays, model.num_actions)


def average_cost(problem: Problem, per_slot: Figures) -> float:
    """The environment's cost, from what the network measured."""
    model = problem.model
    if isinstance(model, XD):
        return per_slot[model.cost] + model.reservation_price * per_slot["reservation_slots"]
    if isinstance(model, FD):
        # FD's cost leaves out the packets that wait for their batch to fill.
        return per_slot["packets"] - model.num_nodes * (model.trigger_threshold - 1) / 2
    return per_slot["average_aoii" if isinstance(model, PerNode) else "packets"]
