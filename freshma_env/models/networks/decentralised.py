"""What the networks share in which no controller chooses: each node decides alone, from its own observation."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import COST, Model
from freshma_env.stepping.observability import Observations

CHANNEL_TALLIES = ("throughput", "collisions")

Sending = Sequence[np.ndarray]
"""A local policy as tables: for each node, its probability of sending in each of its `LocalStates`."""


@dataclasses.dataclass(frozen=True, eq=False)
class LocalStates:
    """The states of one node, with what it has heard of the channel. Nodes that look alike share one object."""

    fields: Mapping[str, int]
    """The name and largest value of each column of `states`."""
    states: np.ndarray
    feature_names: tuple[str, ...]
    features: np.ndarray
    can_send: np.ndarray
    successors: sparse.csr_array
    """Row 2·s + a: where the action a may lead from the state s, whatever the other nodes do."""

    def __len__(self) -> int:
        return len(self.states)

    @functools.cached_property
    def observations(self) -> Observations:
        """The states that show the same features."""
        return Observations(self.features)

    @functools.cached_property
    def shown_fields(self) -> dict[str, np.ndarray]:
        """The columns of the fields that the observation decides."""
        alike = self.observations.examples[self.observations.group_of]
        columns = zip(self.fields, self.states.T, strict=True)
        return {name: column for name, column in columns if np.array_equal(column, column[alike])}


def stacked(arrays: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct arrays, one after the other, and where each of the given ones starts there."""
    arrays = list(arrays)
    distinct = {id(array): array for array in arrays}
    starts = dict(zip(distinct, np.cumsum([0, *map(len, distinct.values())]).tolist(), strict=False))
    return np.concatenate(list(distinct.values())), np.array([starts[id(array)] for array in arrays])


def grouped(keys: Iterable[Any]) -> dict[Any, list[int]]:
    """For each distinct key, the places at which it stands."""
    groups: dict[Any, list[int]] = {}
    for place, key in enumerate(keys):
        groups.setdefault(key, []).append(place)
    return groups


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 4 else f"{names[0]} to {names[-1]}"


def unknown_agent(name: object, agents: Sequence[str]) -> FreshmaError:
    return FreshmaError(f"Unknown agent {name!r}. The agents are {_listed(agents)}.")


def in_agents_order(given: Mapping[str, Any], agents: Sequence[str], what: str) -> list[Any]:
    """The values of a dict that must have one, an action or a policy, for each agent's name."""
    if not isinstance(given, Mapping):
        raise FreshmaError(f"Give a dict with one {what} for each of {_listed(agents)}, not a {type(given).__name__}.")
    for name in sorted(given.keys() - set(agents), key=str):
        raise FreshmaError(f"{unknown_agent(name, agents)} Give one {what} for each.")
    if missing := [name for name in agents if name not in given]:
        others = f" and {len(missing) - 1:,} more" * (len(missing) > 1)
        raise FreshmaError(f"The {what} of {missing[0]!r}{others} is missing. Give one for each of {_listed(agents)}.")
    return [given[name] for name in agents]


class NetworkBatch(abc.ABC):
    """Independent copies of a network, each with its own random stream. Arrays have the shape (networks, nodes)."""

    def __init__(self, network: "Decentralised", size: int) -> None:
        self.network, self.size = network, size
        self.streams = np.zeros((size, 1), np.uint64)
        self.sent, self.decoded = np.zeros((2, size, network.num_nodes), bool)
        """Who sent in the last slot, and whose packet came through the contention."""

    def seed(self, generator: np.random.Generator) -> None:
        self.streams[:] = generator.integers(2**64, size=self.streams.shape, dtype=np.uint64)

    @abc.abstractmethod
    def restart(self, state: np.ndarray) -> None:
        """Put every copy into this state of the network's fields. The totals run on."""

    @abc.abstractmethod
    def numbers(self) -> np.ndarray:
        """Each node's number among its `LocalStates`."""

    @abc.abstractmethod
    def states(self) -> np.ndarray:
        """Shape (networks, fields)."""

    @abc.abstractmethod
    def step(self, sends: np.ndarray) -> np.ndarray:
        """Run one slot, in which the nodes with a true entry send if they may. Returns each node's cost."""

    @abc.abstractmethod
    def totals(self) -> np.ndarray:
        """Shape (networks, tallies): the sum of each of the network's tallies so far."""

    def costs(self) -> np.ndarray:
        """Each network's sum of costs so far."""
        return self.totals()[:, COST]

    def runner(self, sending: Sending, generator: np.random.Generator) -> Callable[[int], None]:
        """A function that runs a number of slots under these tables."""
        table, firsts = stacked(sending)

        def run(slots: int) -> None:
            for _ in range(slots):
                self.step(generator.random(self.sent.shape) < table[firsts + self.numbers()])

        return run


def _refuse_a_controller(*_: object) -> NoReturn:
    raise FreshmaError(
        "In random access each node decides alone, so there is no single agent and no optimum that can be proven: "
        "solve, tradeoff, build_kernel, simulate and Gymnasium's environments do not apply. Use parallel_env, "
        "evaluate, compare, bracket, explain or train. The same nodes with a controller are Scheduling(network.nodes)."
    )


class Decentralised(Model):
    """The fields and the tallies are the whole network's. The features and the actions are those of one node.

    Whatever would step or list it as the MDP of one agent asks for `constants` or `fewest_states`, and is refused.
    """

    num_nodes: int
    stages = (_refuse_a_controller,)

    def constants(self) -> dict[str, Any]:
        _refuse_a_controller()

    def fewest_states(self) -> float:
        _refuse_a_controller()

    def action_names(self) -> list[str]:
        return ["wait", "send"]

    def feature_names(self) -> list[str]:
        """Those of the node that has the most."""
        return list(max(self.local_states, key=lambda local: len(local.feature_names)).feature_names)

    @property
    def agent_names(self) -> list[str]:
        """The nodes' names as agents of the PettingZoo environment."""
        return [f"node_{node}" for node in range(self.num_nodes)]

    @property
    def best_load(self) -> float:
        """The mean number of senders in a slot at which the most packets come through."""
        return 1.0

    @property
    def local_states(self) -> list[LocalStates]:
        """For each node, the states that a local policy can meet."""
        raise NotImplementedError

    def new_batch(self, size: int, cost_only: bool = False) -> NetworkBatch:
        """`size` copies of the network, in the empty state. With `cost_only` it may leave out the other tallies."""
        raise NotImplementedError


def check_single_agent(model: Model) -> None:
    """For a function that would otherwise do other work before it is refused."""
    if isinstance(model, Decentralised):
        _refuse_a_controller()
