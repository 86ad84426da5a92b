"""The benchmark's tasks. A task never changes: other parameters get a new `-vN`."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from freshma_env.gaps import gap_of

if TYPE_CHECKING:
    from freshma_env.modeling.model import Model

# A task's age cap is part of its definition, and its standard rules reach it, so a warning comes later than usual.
_AGE_CAP_TOLERANCE = 0.7


@dataclasses.dataclass(frozen=True)
class Task:
    """A protocol at fixed parameters, with its exact optimum. tests/env/test_tasks.py recomputes the numbers.

    Attributes:
        id: The task's environment ID.
        protocol: The ID of the environment whose parameters it fixes.
        summary: A few words on what it is.
        parameters: The parameters that differ from the defaults, and any `budgets`.
        states: The number of reachable states.
        optimum: The optimal average cost.
        best_rule: The name of the best baseline policy.
        best_rule_cost: Its exact average cost.
        age_cap_tolerance: The fraction of the mean age that ages at the cap may make up without a warning.
    """

    id: str
    protocol: str
    summary: str
    parameters: Mapping[str, Any]
    states: int
    optimum: float
    best_rule: str
    best_rule_cost: float
    age_cap_tolerance: float | None = None

    @property
    def best_rule_gap(self) -> float:
        """The best rule's cost over the optimum, minus 1."""
        return cast(float, gap_of(self.best_rule_cost, self.optimum))


@dataclasses.dataclass(frozen=True)
class BracketedTask:
    """A task whose optimum is only bounded. benchmarks/brackets.py recomputes the numbers.

    Attributes:
        id: The task's environment ID.
        protocol: The ID of the environment whose parameters it fixes.
        summary: A few words on what it is.
        parameters: The parameters that differ from the defaults.
        method: The method of `bracket` that gives the bounds.
        lower_bound: A bound on the optimal average cost, proven by a long run of `bracket` and rounded down.
        upper_bound: The upper end of the bracket, from the cost of its policy, rounded up.
        best_rule: The name of the best baseline policy.
        best_rule_cost: Its average cost, which is mostly simulated.
        age_cap_tolerance: The fraction of the mean age that ages at the cap may make up without a warning.
    """

    id: str
    protocol: str
    summary: str
    parameters: Mapping[str, Any]
    method: str
    lower_bound: float
    upper_bound: float
    best_rule: str
    best_rule_cost: float
    age_cap_tolerance: float | None = None

    @property
    def best_rule_gap_range(self) -> tuple[float, float]:
        """The best rule's cost over the bracket's upper and lower ends, minus 1."""
        least, most = (cast(float, gap_of(self.best_rule_cost, end)) for end in (self.upper_bound, self.lower_bound))
        return least, most


def _geometric(last: float, count: int) -> tuple[float, ...]:
    """From 1 to `last`. Rounded, so that a task is the same whatever the platform's `pow`."""
    return tuple(round(last ** (place / (count - 1)), 6) for place in range(count))


def _even(first: float, last: float, count: int) -> tuple[float, ...]:
    return tuple(round(first + (last - first) * place / (count - 1), 6) for place in range(count))


def _unequal_rates(num_nodes: int, max_age: int) -> dict[str, Any]:
    load = {"arrival_rate": 0.3, "arrival_weights": _geometric(100, num_nodes)}
    return {"observation": "receiver", "num_nodes": num_nodes, **load, "max_age": max_age}


TASKS = (
    Task(
        id="freshma/Polling-Unequal-v0",
        protocol="freshma/Polling-v0",
        summary="four nodes whose rates double from one to the next",
        parameters={"num_nodes": 4, "arrival_rate": 0.4, "arrival_weights": (1, 2, 4, 8), "max_age": 10},
        states=107252,
        optimum=1.5722663,
        best_rule="weighted:1,2",
        best_rule_cost=1.5738993,
        age_cap_tolerance=_AGE_CAP_TOLERANCE,
    ),
    Task(
        id="freshma/TreeSplitting-Three-v0",
        protocol="freshma/TreeSplitting-v0",
        summary="three nodes and a tree of three layers",
        parameters={"num_nodes": 3, "arrival_rate": 0.3, "max_age": 8, "max_depth": 2},
        states=23344,
        optimum=2.0655902,
        best_rule="fair-split",
        best_rule_cost=2.0655902,
        age_cap_tolerance=_AGE_CAP_TOLERANCE,
    ),
    Task(
        id="freshma/XD-Paper-v0",
        protocol="freshma/XD-v0",
        summary="XD at its defaults",
        parameters={},
        states=43317,
        optimum=1.8135718,
        best_rule="reserve-first",
        best_rule_cost=1.8158622,
    ),
    Task(
        id="freshma/XD-Priced-v0",
        protocol="freshma/XD-v0",
        summary="every reservation slot has a price",
        parameters={"num_nodes": 4, "arrival_rate": 0.15, "max_interval": 1, "max_packets": 20, "reservation_price": 2},
        states=6690,
        optimum=1.0970151,
        best_rule="threshold:1,1",
        best_rule_cost=1.0992602,
    ),
    Task(
        id="freshma/XD-Bursty-v0",
        protocol="freshma/XD-v0",
        summary="bursts of four times the usual rate",
        parameters={"num_nodes": 4, "arrival_rate": 0.12, "max_interval": 1, "max_packets": 25, "burst_factor": 4},
        states=21910,
        optimum=0.90178128,
        best_rule="threshold:0,2,1",
        best_rule_cost=0.91199346,
    ),
    Task(
        id="freshma/Aloha-Unequal-v0",
        protocol="freshma/Aloha-v0",
        summary="three nodes with unequal rates",
        parameters={"num_nodes": 3, "arrival_rate": 0.3, "arrival_weights": (1, 2, 4), "max_age": 6},
        states=2107,
        optimum=1.2520862,
        best_rule="oldest-first",
        best_rule_cost=1.2521338,
        age_cap_tolerance=_AGE_CAP_TOLERANCE,
    ),
    Task(
        id="freshma/TD-Aloha-v0",
        protocol="freshma/TD-v0",
        summary="the paper's frame with Aloha reservations",
        parameters={"resolver": "aloha", "queue_limit": 8},
        states=1269,
        optimum=0.99325506,
        best_rule="hopeful:0,0,2,1,1",
        best_rule_cost=0.99325506,
    ),
    Task(
        id="freshma/FD-Short-v0",
        protocol="freshma/FD-v0",
        summary="packets as short as a reservation",
        parameters={"arrival_rate": 0.13, "packet_size": 1, "queue_limit": 12, "reservation_bandwidth": 0.58334},
        states=169,
        optimum=0.71826791,
        best_rule="linear:0.55,0.09,0.24",
        best_rule_cost=0.7915117,
    ),
    Task(
        id="freshma/FD-Coarse-v0",
        protocol="freshma/FD-v0",
        summary="short packets and five bandwidths",
        parameters={
            "arrival_rate": 0.16,
            "packet_size": 1,
            "queue_limit": 12,
            "bandwidths": (0.1, 0.25, 0.5, 0.75),
            "reservation_bandwidth": 0.6253,
        },
        states=169,
        optimum=1.0391967,
        best_rule="linear:0.7,0.09,0.24",
        best_rule_cost=1.1480886,
    ),
    Task(
        id="freshma/TD-Frame4-v0",
        protocol="freshma/TD-v0",
        summary="short packets, a shallow tree, frames of four slots",
        parameters={"arrival_rate": 0.06, "packet_size": 1, "reservation_slots": 3, "queue_limit": 5, "max_depth": 1},
        states=4852,
        optimum=0.2044076,
        best_rule="tree:1,1,3,1",
        best_rule_cost=0.22978325,
    ),
    Task(
        id="freshma/TD-Frame5-v0",
        protocol="freshma/TD-v0",
        summary="short packets, a shallow tree, frames of five slots",
        parameters={"arrival_rate": 0.04, "packet_size": 1, "reservation_slots": 4, "queue_limit": 4, "max_depth": 1},
        states=3548,
        optimum=0.13546825,
        best_rule="tree:1,2,4,1",
        best_rule_cost=0.15162949,
    ),
    Task(
        id="freshma/TD-Frame6-v0",
        protocol="freshma/TD-v0",
        summary="short packets, a shallow tree, frames of six slots",
        parameters={"arrival_rate": 0.04, "packet_size": 1, "reservation_slots": 5, "queue_limit": 4, "max_depth": 1},
        states=4942,
        optimum=0.15277369,
        best_rule="hopeful:1,3,1,5,1",
        best_rule_cost=0.16913099,
    ),
)
"""The tasks that can be solved exactly, each a `Task`."""

RECEIVER_TASKS = (
    BracketedTask(
        id="freshma/XD-Receiver-v0",
        protocol="freshma/XD-v0",
        summary="XD without split slots, as the receiver sees it",
        parameters={"observation": "receiver", "max_interval": 1},
        method="beliefs",
        lower_bound=2.4117,
        upper_bound=2.4415,
        best_rule="listen-first",
        best_rule_cost=2.565,
    ),
    BracketedTask(
        id="freshma/Aloha-Receiver-v0",
        protocol="freshma/Aloha-v0",
        summary="Aloha at its defaults, as the receiver sees it",
        parameters={"observation": "receiver"},
        method="beliefs",
        lower_bound=1.11128,
        upper_bound=1.11129,
        best_rule="pseudo-bayes",
        best_rule_cost=1.185,
        age_cap_tolerance=_AGE_CAP_TOLERANCE,
    ),
    BracketedTask(
        id="freshma/Polling-Receiver-v0",
        protocol="freshma/Polling-v0",
        summary="four nodes whose rates double, as the receiver sees them",
        parameters={**TASKS[0].parameters, "observation": "receiver"},
        method="beliefs",
        lower_bound=2.0617,
        upper_bound=2.1248,
        best_rule="longest-wait:0.3",
        best_rule_cost=2.131,
        age_cap_tolerance=_AGE_CAP_TOLERANCE,
    ),
)

MANY_NODE_TASKS = (
    BracketedTask(
        id="freshma/Polling-Receiver30-v0",
        protocol="freshma/Polling-v0",
        summary="a receiver polls 30 nodes whose rates span a factor of 100",
        parameters=_unequal_rates(30, max_age=1000),
        method="relaxation",
        lower_bound=4.344,
        upper_bound=4.504,
        best_rule="longest-wait:0.2",
        best_rule_cost=4.548,
        age_cap_tolerance=_AGE_CAP_TOLERANCE,
    ),
    BracketedTask(
        id="freshma/Polling-Receiver100-v0",
        protocol="freshma/Polling-v0",
        summary="a receiver polls 100 nodes whose rates span a factor of 100",
        parameters=_unequal_rates(100, max_age=3000),
        method="relaxation",
        lower_bound=13.922,
        upper_bound=14.118,
        best_rule="longest-wait:0.2",
        best_rule_cost=14.31,
        age_cap_tolerance=_AGE_CAP_TOLERANCE,
    ),
    BracketedTask(
        id="freshma/Polling-AoI30-v0",
        protocol="freshma/Polling-v0",
        summary="plain age of information with 30 unreliable, weighted nodes",
        parameters={
            "num_nodes": 30,
            "updates": "always",
            "reservation": False,
            "packet_size": 1,
            "max_age": 1000,
            "delivery_probability": _even(0.2, 1, 30),
            "cost_weights": _geometric(10, 30),
        },
        method="relaxation",
        lower_bound=90.375,
        upper_bound=92.07,
        best_rule="max-weight",
        best_rule_cost=91.93,
        age_cap_tolerance=_AGE_CAP_TOLERANCE,
    ),
)

SOURCE_TASKS: tuple[Task | BracketedTask, ...] = (
    Task(
        id="freshma/MarkovSource-Budget-v0",
        protocol="freshma/MarkovSource-v0",
        summary="a Markov source that may send in a tenth of the slots",
        parameters={"budgets": {"transmissions": 0.1}},
        states=201,
        optimum=2.8033218,
        best_rule="threshold:8",
        best_rule_cost=2.8186218,
    ),
    BracketedTask(
        id="freshma/Fading-Hidden-v0",
        protocol="freshma/Fading-v0",
        summary="a source that pays to send on an on-off channel that it cannot see",
        parameters={
            "good_delivery": 1.0,
            "bad_delivery": 0.0,
            "stay_probability": 0.9,
            "max_age": 30,
            "price": 5.0,
            "channel_seen": False,
        },
        method="beliefs",
        lower_bound=9.11128,
        upper_bound=9.11142,
        best_rule="threshold:3",
        best_rule_cost=9.83477,
    ),
    BracketedTask(
        id="freshma/Scheduling-Fading30-v0",
        protocol="freshma/Scheduling-v0",
        summary="30 sources on fading channels, from fast to slow",
        parameters={
            "node": "freshma/Fading-v0",
            "num_nodes": 30,
            "stay_probability": _even(0.5, 0.98, 30),
            "max_age": 150,
        },
        method="relaxation",
        lower_bound=17.339,
        upper_bound=17.523,
        best_rule="whittle",
        best_rule_cost=17.504,
    ),
    BracketedTask(
        id="freshma/Scheduling-Harvesting30-v0",
        protocol="freshma/Scheduling-v0",
        summary="30 sources with small batteries and rare harvests",
        parameters={
            "node": "freshma/Harvesting-v0",
            "num_nodes": 30,
            "battery_size": 3,
            "harvest_probability": _even(0.02, 0.1, 30),
            "max_age": 200,
        },
        method="relaxation",
        lower_bound=18.89,
        upper_bound=18.972,
        best_rule="whittle",
        best_rule_cost=18.975,
    ),
)

_ONLY_IN_CORE: tuple[Task | BracketedTask, ...] = (
    Task(
        id="freshma/XD-Heavy-v0",
        protocol="freshma/XD-v0",
        summary="two nodes whose short packets fill 70% of the slots",
        parameters={"num_nodes": 2, "arrival_rate": 0.7, "packet_size": 1},
        states=3950,
        optimum=5.2210307,
        best_rule="reserve-first",
        best_rule_cost=5.5432137,
    ),
    Task(
        id="freshma/Harvesting-Rare-v0",
        protocol="freshma/Harvesting-v0",
        summary="a source that harvests one unit of energy in 33 slots",
        parameters={"harvest_probability": 0.03, "max_age": 200},
        states=1201,
        optimum=22.197255,
        best_rule="threshold:39",
        best_rule_cost=23.8722326,
    ),
    Task(
        id="freshma/Fading-Budget-v0",
        protocol="freshma/Fading-v0",
        summary="a source on a fading channel that may send in a fifth of the slots",
        parameters={"budgets": {"transmissions": 0.2}},
        states=121,
        optimum=6.3484895,
        best_rule="threshold:12",
        best_rule_cost=7.633694,
    ),
    BracketedTask(
        id="freshma/Polling-Weighted20-v0",
        protocol="freshma/Polling-v0",
        summary="a receiver polls 20 nodes, of which the rarest updates count most",
        parameters={**_unequal_rates(20, max_age=600), "cost_weights": _geometric(100, 20)[::-1]},
        method="relaxation",
        lower_bound=16.285,
        upper_bound=17.048,
        best_rule="longest-wait:0.1",
        best_rule_cost=19.92,
        age_cap_tolerance=_AGE_CAP_TOLERANCE,
    ),
    BracketedTask(
        id="freshma/RandomAccess-ARQ3-v0",
        protocol="freshma/RandomAccess-v0",
        summary="three sources that decide alone, and collide",
        parameters={"node": "freshma/ARQ-v0", "num_nodes": 3, "delivery_probability": 0.8, "max_age": 16},
        method="scheduler",
        lower_bound=2.4999,
        upper_bound=2.7551,
        best_rule="threshold-aloha:5,0.51",
        best_rule_cost=5.89902,
    ),
)

ALL_TASKS: tuple[Task | BracketedTask, ...] = (*TASKS, *RECEIVER_TASKS, *MANY_NODE_TASKS, *SOURCE_TASKS, *_ONLY_IN_CORE)
TASKS_BY_ID = {task.id: task for task in ALL_TASKS}
_CORE_NAMES = (
    *("XD-Heavy", "FD-Short", "FD-Coarse", "TD-Frame4", "TD-Frame5", "Harvesting-Rare", "Fading-Budget"),
    *("Fading-Hidden", "Aloha-Receiver", "Polling-Weighted20", "RandomAccess-ARQ3"),
)
CORE_TASKS = tuple(TASKS_BY_ID[f"freshma/{name}-v0"] for name in _CORE_NAMES)
"""The tasks of the published results. On each, the best rule is at least 5% above the best known policy."""
BRACKETED_TASKS = tuple(task for task in ALL_TASKS if isinstance(task, BracketedTask))
# A group never changes its members, so that results on it stay comparable.
TASK_GROUPS: Mapping[str, tuple[Task | BracketedTask, ...]] = {
    "exact": TASKS,
    "receiver": RECEIVER_TASKS,
    "many-nodes": MANY_NODE_TASKS,
    "bracketed": (*RECEIVER_TASKS, *MANY_NODE_TASKS),
    "all": (*TASKS, *RECEIVER_TASKS, *MANY_NODE_TASKS),
    "sources": SOURCE_TASKS,
    "core": CORE_TASKS,
}
"""The groups of tasks that `benchmark` takes, by name."""


def age_cap_tolerance_of(model: "Model") -> float | None:
    """The `age_cap_tolerance` of the task that has this model, whatever ID the model was made from."""
    model_type = type(model)
    protocol = f"freshma/{model_type.__name__}-v0" if model_type.__module__.startswith("freshma_env.") else None
    for task in ALL_TASKS:
        if task.age_cap_tolerance is not None and task.protocol == protocol:
            parameters = {name: value for name, value in task.parameters.items() if name != "observation"}
            if model == model_type(**parameters):
                return task.age_cap_tolerance
    return None


def caveats_of(model: "Model", metrics: Mapping[str, float]) -> list[str]:
    """`model.caveats(metrics)`, at a task's own tolerance for its age cap if the model is that of a task."""
    tolerance = age_cap_tolerance_of(model)
    # Only the models with ages have tasks with a tolerance, and they take this argument.
    return model.caveats(metrics, **({} if tolerance is None else {"age_cap_tolerance": tolerance}))
