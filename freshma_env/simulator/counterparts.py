"""The network that each built-in chain stands for."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.intervals import Metrics
from freshma_env.modeling.model import Model
from freshma_env.models.protocols.aloha import Aloha
from freshma_env.models.protocols.fd import FD
from freshma_env.models.protocols.per_node import PerNode
from freshma_env.models.protocols.polling import Polling
from freshma_env.models.protocols.td import TD
from freshma_env.models.protocols.tree_splitting import TreeSplitting
from freshma_env.models.protocols.xd import XD
from freshma_env.models.receivers.receiver import MEMORY
from freshma_env.problem import Problem
from freshma_env.simulator import state
from freshma_env.simulator.network import Network
from freshma_env.simulator.running import Controller, Decide

# TD's chain has no nodes; with this many, two queued packets almost never share one.
_TD_NODES = 100_000
_OWN_RULES = ("transmit-first", "reserve-first", "fixed", "round-robin", "aloha", "fair-split")


def _fixed_sending(model: Model, rule: str | None) -> dict[str, Any]:
    """The parameters with which the network runs one of Aloha's fixed-probability rules by itself."""
    if not isinstance(model, Aloha) or rule not in ("fixed-probability", *model.fixed_variants()):
        return {}
    threshold, inverse_probability = (
        map(int, rule.partition(":")[2].split(",")) if ":" in rule else (1, model.num_nodes)
    )
    return {"age_threshold": threshold, "sending_probability": 1 / inverse_probability}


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
        Aloha: lambda: {"access": "aloha", **_fixed_sending(model, rule)},
        TreeSplitting: lambda: {"access": "tree"},
    }
    if type(model) not in own:
        raise FreshmaError(f"The node simulator has no counterpart of {problem.env_id}. Use evaluate.")
    names = Network().parameters()
    values = {name: getattr(model, name) for name in names if hasattr(model, name)}
    if isinstance(model, PerNode):
        values |= {"buffer": "newest", "transmission_limit": 0}
    with warnings.catch_warnings():
        # The model has warned of the same values already.
        warnings.simplefilter("ignore", FreshmaWarning)
        return Network(**{**values, **own[type(model)]()})


def external_controller(problem: Problem) -> Controller:
    """How to express the network as the problem's states, and what its actions mean."""
    model = problem.model
    view: Any = problem.stepped_model
    scalars: dict[str, float] = {"as_receiver": problem.as_receiver}
    arrays: dict[str, np.ndarray] = {"chain_state": np.zeros(len(view.fields()), np.int32)}
    frame_probabilities = None
    if problem.as_receiver:
        arrays["feedback"] = np.zeros(MEMORY, np.int32)
        scalars["longest_wait"] = view.longest_wait if isinstance(model, Polling) else 0
    if isinstance(model, XD):
        scalars |= {"packet_units": model.packet_units, "counts_work": model.cost == "work"}
        scalars["price"] = model.reservation_price
    if isinstance(model, FD):
        arrays["choices"], scalars["step_length"] = model.choices, model.step_length
        frame_probabilities = model.step_length / model.frame_lengths
    if isinstance(model, TreeSplitting):
        arrays["choices"] = np.array(model.split_probabilities)
    control = state.POLICY_ON_AGES if isinstance(model, PerNode) else state.POLICY_ON_QUEUES
    return Controller(control, None, scalars, arrays, model.num_actions, frame_probabilities)


def controller_of(problem: Problem, rule: str | None, decider: Callable[[], Decide]) -> Controller:
    """The standard rules run inside the simulator; any other policy is called through `decider()`."""
    rules = problem.stepped_model.rules()
    if (rule in _OWN_RULES and rule in rules) or _fixed_sending(problem.model, rule):
        return Controller()
    if rule == "oldest-first" and rule in rules:
        return Controller(state.OLDEST_FIRST)
    return dataclasses.replace(external_controller(problem), decide=decider())


def average_cost(problem: Problem, per_slot: Metrics) -> float:
    """The environment's cost, from what the network measured."""
    model = problem.model
    if isinstance(model, XD):
        return per_slot[model.cost] + model.reservation_price * per_slot["reservation_slots"]
    if isinstance(model, FD):
        # FD's cost leaves out the packets that wait for their batch to fill.
        return per_slot["packets"] - model.num_nodes * (model.trigger_threshold - 1) / 2
    return per_slot["age_cost" if isinstance(model, PerNode) else "packets"]
