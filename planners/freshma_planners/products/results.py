"""Results of a network whose attributes for the joint states are worked out only when they are read."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from freshma_planners.evaluation.result import Evaluation
from freshma_planners.kernel import space_of
from freshma_planners.optimum.solution import Solution
from freshma_planners.policies.table_policy import TablePolicy
from freshma_planners.products.policy import ProductPolicy
from freshma_planners.solver.solver import Solver

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """A value that is computed once, when it is first needed. Pickling needs it, unless the function `travels`."""

    def __init__(self, function: Callable[[], Value], travels: bool = True) -> None:
        self._function: Callable[[], Value] | None = function
        self._travels = travels

    def __call__(self) -> Value:
        if self._function is not None:
            self._value, self._function = self._function(), None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        if not self._travels:
            self()
        return vars(self)


def _computed(read: Callable[[Any], Any]) -> Any:
    """A field that is a property, and so is left alone by `dataclasses.replace`."""
    return dataclasses.field(init=False, repr=False, default=property(read))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class NetworkEvaluation(Evaluation):
    """Reading `occupancy` or `table` builds the joint kernel. They are None if that is past the size limit."""

    on_joint_kernel: Deferred[Evaluation | None] = dataclasses.field(repr=False)
    occupancy: np.ndarray | None = _computed(lambda self: self._joint("occupancy"))  # noqa: RUF009
    table: TablePolicy | None = _computed(lambda self: self._joint("table"))  # noqa: RUF009

    def _joint(self, name: str) -> Any:
        return (result := self.on_joint_kernel()) and getattr(result, name)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class NetworkSolution(NetworkEvaluation, Solution):
    """`states` counts the joint states or, if they are too many to count, the tuples that the solver stored."""

    policy: ProductPolicy
    own_values: np.ndarray = dataclasses.field(repr=False)
    """The values of the tuples that the solver stored."""
    values: np.ndarray = _computed(lambda self: self._joint_values)  # noqa: RUF009
    states: int = _computed(lambda self: self.policy.num_joint_states or len(self.own_values))

    @functools.cached_property
    def _joint_values(self) -> np.ndarray:
        problem, network = self.policy.problem, self.policy.network
        at_slot_start = self.own_values[self.policy.places_of(network.nodes_of(self.policy.joint_states))]
        if network.channels == 1:
            return at_slot_start
        # Each step of a slot counts the whole slot's cost.
        space = space_of(problem)
        return Solver(space, start=problem.start_in(space)).run(guess=network.channels * at_slot_start).values


def with_joint_kernel(result: Evaluation, on_joint_kernel: Deferred[Evaluation | None]) -> NetworkEvaluation:
    own = [field.name for field in dataclasses.fields(result) if field.name not in ("occupancy", "table")]
    return NetworkEvaluation(**{name: getattr(result, name) for name in own}, on_joint_kernel=on_joint_kernel)
