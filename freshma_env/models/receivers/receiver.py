"""What every receiver's view shares. A view is a POMDP, observed through a finite memory of the channel's feedback.

A view's state is that memory, then the hidden model's fields from `MEMORY` on, then what else the view
remembers. It runs the hidden model's own stages, the first of which returns the channel's feedback.
"""

import dataclasses
import dis
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.errors import FreshmaError
from freshma_env.modeling.draws import Chance
from freshma_env.modeling.features import log_count, log_scale
from freshma_env.modeling.model import Model, constants_of
from freshma_env.modeling.usage_tallies import usage_places
from freshma_env.models.protocols.resolvers import COLLISION, NO_RESERVATION_SLOT, SUCCESS

# The last feedbacks, newest first; the slots since the newest; and an estimate of the contenders, in thousandths.
HISTORY = 4
SILENCE, ESTIMATE, MEMORY = range(HISTORY, HISTORY + 3)
ESTIMATE_UNITS = 1000
_LONGEST_SILENCE = 1000
MEMORY_FEATURES = (
    *(f"{kind}_{lag}" for lag in range(HISTORY) for kind in ("success", "collision")),
    "silence",
    "estimate",
)
AFTER_MEMORY = len(MEMORY_FEATURES)


@compiled
def remember(state: np.ndarray, feedback: int, arrival_rate: float, num_nodes: int) -> None:
    """Record the slot, and update the estimate by Rivest's pseudo-Bayesian rule."""
    estimate = state[ESTIMATE] / ESTIMATE_UNITS
    if feedback == NO_RESERVATION_SLOT:
        state[SILENCE] = min(state[SILENCE] + 1, _LONGEST_SILENCE)
    else:
        for lag in range(HISTORY - 1, 0, -1):
            state[lag] = state[lag - 1]
        state[0], state[SILENCE] = feedback, 0
        estimate = max(estimate + 1 / (math.e - 2), 2.0) if feedback == COLLISION else max(estimate - 1, 0.0)
    estimate += arrival_rate * max(1 - estimate / num_nodes, 0.0)
    state[ESTIMATE] = round(min(estimate, num_nodes) * ESTIMATE_UNITS)


@compiled
def observe_memory(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    for lag in range(HISTORY):
        out[2 * lag] = state[lag] == SUCCESS
        out[2 * lag + 1] = state[lag] == COLLISION
    out[2 * HISTORY] = log_count(state[SILENCE]) * p.silence_scale
    out[2 * HISTORY + 1] = math.log1p(state[ESTIMATE] / ESTIMATE_UNITS) * p.estimate_scale


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReceiverView(Model):
    """A protocol's view gives `update_memory`, `observe`, `feature_names` and its rules, and is made by `of`."""

    hidden: Any
    """The model whose state is hidden. Its parameters are also attributes of the view."""

    role: ClassVar[str] = "Receiver"
    update_memory: ClassVar[Callable[..., None]]
    """`update_memory(state, signal, p)` updates the memory with what the hidden model's first stage returned."""

    @classmethod
    def of(cls, hidden: Model) -> Model:
        view = _view_type(cls, type(hidden))(hidden=hidden)  # type: ignore[arg-type]
        if taken := hidden.fields().keys() & {*view.memory_fields(), *view.own_fields()}:
            raise FreshmaError(
                f"{type(hidden).__name__} has the field {min(taken)!r}, which observation='receiver' uses. Rename it."
            )
        return view

    def __reduce__(self) -> tuple[Any, ...]:
        # The class is made on demand, so pickle cannot find it by name.
        return operator.methodcaller("receiver_view"), (self.hidden,)

    def __getattr__(self, name: str) -> Any:
        if name not in getattr(self.__dict__.get("hidden"), "__dataclass_fields__", ()):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self.hidden, name)

    @functools.cached_property
    def hidden_end(self) -> int:
        """Where the hidden model's fields end in the state, and `own_fields` start."""
        return MEMORY + len(self.hidden.fields())

    @property
    def tallies(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.hidden.tallies

    @property
    def usage_places(self) -> np.ndarray:
        return usage_places(self.hidden)

    def memory_fields(self) -> dict[str, int]:
        feedback = {f"heard_{lag}": COLLISION for lag in range(HISTORY)}
        return {**feedback, "silence": _LONGEST_SILENCE, "estimate": self.num_nodes * ESTIMATE_UNITS}

    def own_fields(self) -> dict[str, int]:
        return {}

    def fields(self) -> dict[str, int]:
        return {**self.memory_fields(), **self.hidden.fields(), **self.own_fields()}

    def constants(self) -> dict[str, Any]:
        scales = {"silence_scale": log_scale(_LONGEST_SILENCE), "estimate_scale": log_scale(self.num_nodes)}
        return {**constants_of(self.hidden), **scales, "hidden_end": self.hidden_end}

    def parameters(self) -> dict[str, Any]:
        return self.hidden.parameters()

    def action_names(self) -> list[str]:
        return self.hidden.action_names()

    @property
    def num_actions(self) -> int:
        return self.hidden.num_actions

    def state_faults(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return self.hidden.state_faults(states[:, MEMORY : self.hidden_end])

    def metrics(self, means: Mapping[str, float]) -> dict[str, float]:
        return self.hidden.metrics(means)

    def caveats(self, metrics: Mapping[str, float]) -> list[str]:
        return self.hidden.caveats(metrics)


def _returns_something(function: Callable[..., Any]) -> bool:
    for before, step in itertools.pairwise(dis.get_instructions(function)):
        gives = before if step.opname == "RETURN_VALUE" else step
        if step.opname.startswith("RETURN_") and not (gives.opname.endswith("_CONST") and gives.argval is None):
            return True
    return False


def _on_hidden_fields(stage: Callable[..., None]) -> Callable[..., None]:
    def later(state: np.ndarray, p: Constants, chance: Chance, tally: np.ndarray) -> None:
        stage(state[MEMORY : p.hidden_end], p, chance, tally)

    return later


@functools.cache
def _view_type(view: Any, hidden: Any) -> Any:
    """A class for each pair, since compiled code is made for a class's functions."""
    title, stage, update_memory, hidden_allowed = (
        hidden.__name__ + view.role,
        hidden.stages[0],
        view.update_memory,
        hidden.allowed,
    )
    if not _returns_something(stage):
        raise FreshmaError(
            f"observation='receiver' needs the first stage of {hidden.__name__}, {stage.__name__}, to return the "
            "channel's feedback. Have it call the built-in first stage, and return what that returns."
        )

    def first(state: np.ndarray, action: int, p: Constants, chance: Chance, tally: np.ndarray) -> None:
        update_memory(state, stage(state[MEMORY : p.hidden_end], action, p, chance, tally), p)

    def allowed(state: np.ndarray, action: int, p: Constants) -> bool:
        return hidden_allowed(state[MEMORY : p.hidden_end], action, p)

    wrappers: list[Any] = [allowed, first, *map(_on_hidden_fields, hidden.stages[1:])]
    for number, (wrapper, wrapped) in enumerate(zip(wrappers, (hidden_allowed, *hidden.stages), strict=True)):
        # Cached code refers to functions by name, so no two may share one.
        wrapper.__name__, wrapper.__qualname__ = wrapped.__name__, f"{title}_{number}_{wrapped.__name__}"
        compiled(wrapper)
    shared = {name: getattr(hidden, name) for name in ("__module__", "size_parameters", "loss_parameters")}
    return type(title, (view,), {**shared, "allowed": allowed, "stages": tuple(wrappers[1:])})
