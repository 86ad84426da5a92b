"""What an environment, or an ID with parameters, stands for."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import gymnasium

from freshma_env.errors import FreshmaError, FreshmaWarning, unknown
from freshma_env.kernel.exploring import MAX_STATES
from freshma_env.modeling.checking import check_class
from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import check_choice, check_integer
from freshma_env.registry import find_entry
from freshma_env.wrapping import ask_copies, in_other_processes, is_factory, layers_of

OBSERVATIONS = ("features", "index", "receiver")


@dataclasses.dataclass(frozen=True)
class Problem:
    env_id: str
    protocol: str
    model: Model
    observation: str = "features"
    max_states: int = MAX_STATES

    @property
    def fully_observed(self) -> bool:
        return self.observation != "receiver"

    @property
    def stepped_model(self) -> Model:
        """The model that the environment steps, and whose rules apply."""
        return self.model if self.fully_observed else self.model.receiver_view()

    def observed_as(self, observation: str) -> "Problem":
        return dataclasses.replace(self, observation=observation)

    def notes_on_optimum(self) -> list[str]:
        if not self.fully_observed:
            return ["The optimum sees the whole state, so it is a lower bound that a receiver may not reach."]
        return [self.model.optimum_note] if self.model.optimum_note else []

    def to_json(self) -> dict[str, Any]:
        return {"env_id": self.env_id, "parameters": self.model.parameters(), "observation": self.observation}


Source = str | gymnasium.Env | gymnasium.vector.VectorEnv | Callable[[], Any] | Problem
"""An ID, an environment, or a function that makes one."""


def _from_id(env_id: str, values: Mapping[str, Any]) -> Problem:
    env_id, entry = find_entry(env_id)
    model_type = entry.model_type()
    check_class(model_type)
    known = [*(field.name for field in dataclasses.fields(model_type)), "observation", "max_states"]
    for name in values:
        if name not in known:
            raise unknown("parameter", name, known)
    values = {**entry.presets, **values}
    observation = check_choice("observation", values.pop("observation", "features"), OBSERVATIONS)
    max_states = check_integer("max_states", values.pop("max_states", MAX_STATES), 1, 10**9)
    model = model_type(**values)
    if observation == "receiver":
        model.receiver_view()
    if advice := model.overload():
        message = f"{env_id} is overloaded: no policy can keep up, so its queues fill to their caps. {advice}"
        warnings.warn(message, FreshmaWarning, stacklevel=4)
    return Problem(env_id, entry.protocol, model, observation, max_states)


def problem_of(source: Source, parameters: Mapping[str, Any] | None = None) -> Problem:
    """The problem behind an ID with parameters, or behind a freshma environment, however wrapped."""
    parameters = parameters or {}
    if isinstance(source, str):
        return _from_id(source, parameters)
    problem = source if isinstance(source, Problem) else _from_environment(source)
    if set(parameters) - {"max_states"}:
        raise FreshmaError(
            f"An environment has its parameters already, so {', '.join(parameters)} cannot be set here. "
            "Pass them to gym.make, or pass the ID in place of the environment."
        )
    max_states = check_integer("max_states", parameters.get("max_states", problem.max_states), 1, 10**9)
    return dataclasses.replace(problem, max_states=max_states)


def _from_environment(env: Any) -> Problem:
    env = env() if is_factory(env) else env
    layers = layers_of(env)
    if in_other_processes(layers.batch):
        packed = ask_copies(layers.batch, "packed_problem")
        problems: list[Any] = [
            _from_id(each.pop("env_id"), {**each.pop("parameters"), **each}) for each in _distinct(packed)
        ]
    else:
        problems = _distinct(getattr(core, "problem", None) for core in layers.cores)
    if not problems or not all(isinstance(problem, Problem) for problem in problems):
        raise FreshmaError(
            f"{env!r} is not a freshma environment, or is closed. "
            "Pass one from gym.make, a function that makes one, or an ID such as 'freshma/XD-v0'."
        )
    if len(problems) > 1:
        raise FreshmaError("The copies of this vector environment differ in their parameters. Pass one of them.")
    return problems[0]


def _distinct(items: Iterable[Any]) -> list[Any]:
    return [item for item, _ in itertools.groupby(items)]
