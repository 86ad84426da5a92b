"""What an environment, a model, or an ID with parameters, stands for."""

import dataclasses
import itertools
import pickle
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cloudpickle
import gymnasium
import numpy as np

from freshma_env.criterion import CRITERION_NAMES, Criterion, as_criterion
from freshma_env.errors import FreshmaError, unknown
from freshma_env.kernel.exploring import MAX_STATES
from freshma_env.kernel.state_space import StateSpace
from freshma_env.measures import Measure, check_budgets, check_measures, check_tallies
from freshma_env.modeling.checks.checking import check_class
from freshma_env.modeling.model import CLASSES_BY_NAME, Composite, Model
from freshma_env.modeling.parameters import check_choice, check_integer, refuse
from freshma_env.registry import Entry, find_entry, id_of_class
from freshma_env.result_keys import name_taken
from freshma_env.spelling import full_id
from freshma_env.stepping.observability import hides_state
from freshma_env.stepping.starts import shown_state, start_states
from freshma_env.tasks import BracketedTask, Task, caveats_of
from freshma_env.warning import warn
from freshma_env.wrapping import ask_copies, in_other_processes, is_factory, layers_of

OBSERVATIONS = ("features", "index", "receiver")
UNREGISTERED = "model/"
"""With its class's name after it, this is the ID of a model that was passed as an instance."""
_BUILT_IN_WITHOUT_ID = {
    "ArrayModel": "freshma_env.models.arrays:ArrayModel",
    "AlohaNetwork": "freshma_env.models.networks.aloha_network:AlohaNetwork",
}
OPTIONS = ("observation", "max_states", "measures", "budgets", "criterion", *CRITERION_NAMES)
"""The keywords that belong to a problem, and not to its model."""
NEVER_YIELDING = ("observation", "max_states")
"""Every other option yields to a model's parameter of its name."""


@dataclasses.dataclass(frozen=True)
class Problem:
    env_id: str
    protocol: str
    model: Model
    observation: str = "features"
    max_states: int = MAX_STATES
    measures: Mapping[str, Measure] = dataclasses.field(default_factory=dict, compare=False)
    budgets: Mapping[str, float] = dataclasses.field(default_factory=dict, hash=False)
    criterion: Criterion = dataclasses.field(default_factory=Criterion)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self

    def __getstate__(self) -> dict[str, Any]:
        # A measure is often a lambda, which plain pickle cannot name.
        return {**vars(self), "measures": cloudpickle.dumps(dict(self.measures)) if self.measures else {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state.get("measures"), bytes):
            state = {**state, "measures": pickle.loads(state["measures"])}
        # Pickles of earlier releases lack these.
        vars(self).update({"measures": {}, "budgets": {}, "criterion": Criterion(), **state})

    @property
    def as_receiver(self) -> bool:
        """Whether the receiver's memory is added to the state, which is then too large to list."""
        return self.observation == "receiver"

    @property
    def fully_observed(self) -> bool:
        """Whether the observation tells all states apart. For a user's model, this lists the states."""
        return self.observation == "index" or not (self.as_receiver or hides_state(self.model, self.max_states))

    @property
    def stepped_model(self) -> Model:
        """The model that the environment steps, and whose rules apply."""
        return self.model.receiver_view() if self.as_receiver else self.model

    @property
    def start_state(self) -> np.ndarray:
        """The start's value of each of the model's fields."""
        return _state_of(self.model, self.criterion.start)

    @property
    def stepped_start(self) -> np.ndarray:
        """The start as a state of `stepped_model`. A receiver's memory starts empty."""
        return _state_of(self.stepped_model, self.criterion.start)

    def start_in(self, space: StateSpace) -> int:
        """The start's number among the model's listed states."""
        if self.criterion.start is None:
            return 0
        if (number := int(space.index_of(self.start_state[None])[0])) < 0:
            nearest = space.states[np.abs(space.states - self.start_state).sum(axis=1).argmin()]
            raise FreshmaError(
                f"start={self.criterion.start} is no state of this model, since the empty state never leads to it. "
                f"A field that is left out is 0. The nearest state is {shown_state(self.model, nearest)}."
            )
        return number

    def observed_as(self, observation: str) -> "Problem":
        return dataclasses.replace(self, observation=observation)

    def without_budgets(self) -> "Problem":
        return dataclasses.replace(self, budgets={})

    def without_criterion(self) -> "Problem":
        """The same problem under the long-run average from the empty state."""
        return dataclasses.replace(self, criterion=Criterion())

    def caveats(self, metrics: Mapping[str, float]) -> list[str]:
        return caveats_of(self.model, metrics)

    def notes_on_optimum(self) -> list[str]:
        if self.as_receiver:
            return ["The optimum sees the whole state, so it is a lower bound that a receiver may not reach."]
        if not self.fully_observed:
            return [
                "The optimum sees the whole state, which is more than the observation shows. It is a lower bound that "
                "an agent may not reach; bracket gives the best cost for an agent."
            ]
        return [self.model.optimum_note] if self.model.optimum_note else []

    def to_json(self) -> dict[str, Any]:
        named = {"env_id": self.env_id, "parameters": self.model.parameters(), "observation": self.observation}
        optional = {"budgets": dict(self.budgets), "criterion": self.criterion.to_json()}
        return {**named, **{name: value for name, value in optional.items() if value}}

    def pack(self) -> dict[str, Any]:
        """For another process. The model goes by its ID, since unpickling a class would rewrite the user's own."""
        measures = cloudpickle.dumps(dict(self.measures))
        return {**self.to_json(), "max_states": self.max_states, "measures": measures}


class ProblemData(dict[str, Any]):
    """A problem as the plain data that a Gymnasium spec can write as JSON. It also keeps the problem itself."""

    problem: Problem

    @classmethod
    def of(cls, problem: Problem) -> "ProblemData":
        data = cls(problem.to_json(), max_states=problem.max_states, measures=dict(problem.measures))
        data.problem = problem
        return data

    def __reduce__(self) -> tuple[Any, ...]:
        return ProblemData.of, (self.problem,)

    def __deepcopy__(self, memo: Any) -> "ProblemData":
        # Every wrapper copies the spec, and a model's arrays may be large.
        return self


def _state_of(model: Model, values: Mapping[str, int] | None) -> np.ndarray:
    return np.array([(values or {}).get(name, 0) for name in model.fields()], np.int32)


Source = str | Task | BracketedTask | Model | gymnasium.Env | gymnasium.vector.VectorEnv | Callable[[], Any] | Problem
"""An ID, a task, a model, an environment, or a function that makes one."""


def entry_of(env_id: str) -> tuple[str, Entry]:
    """As `find_entry`, also for the ID of a model that is not registered."""
    if env_id.startswith(UNREGISTERED) and "-v" not in env_id:
        name = env_id.removeprefix(UNREGISTERED)
        if (model_type := CLASSES_BY_NAME.get(name) or _BUILT_IN_WITHOUT_ID.get(name)) is None:
            raise FreshmaError(f"The model {name} is not defined. Define or import its class first.")
        return env_id, Entry(model_type, "", env_id)
    return find_entry(env_id)


def _node_types(model: Any, values: Mapping[str, Any]) -> set[type]:
    """The classes of a composite's nodes, however they are given. Bad ones are left for the composite to refuse."""
    nodes = values.get("nodes", [values.get("node")] if isinstance(model, type) else model.nodes)
    types = set()
    for node in nodes if isinstance(nodes, list | tuple) else ():
        env_id = node.get("env_id") if isinstance(node, Mapping) else node
        if isinstance(node, Model):
            types.add(type(node))
        elif isinstance(env_id, str) and (env_id is node or ":" not in env_id):
            types.add(entry_of(env_id if env_id.startswith(UNREGISTERED) else full_id(env_id))[1].model_type())
    return types


def _names_of(model: Any, values: Mapping[str, Any]) -> set[str]:
    """The parameters of a model or its class. A composite also takes those of its nodes."""
    model_type = model if isinstance(model, type) else type(model)
    types = {model_type, *(_node_types(model, values) if issubclass(model_type, Composite) else ())}
    return {field.name for each in types for field in dataclasses.fields(each)}


def parameter_names(source: Any, values: Mapping[str, Any]) -> set[str]:
    """The parameters that keywords can set on this source, beside these `values`. An environment has none."""
    if isinstance(source, str):
        entry = entry_of(source)[1]
        check_class(entry.model_type())
        return _names_of(entry.model_type(), {**entry.presets, **values})
    return _names_of(source, values) if isinstance(source, Model) else set()


def _split_options(model: Any, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's parameters and the problem's options.

    A name that may be either is the model's, unless the model's stand apart under "parameters".
    """
    values = dict(values)
    apart = values.pop("parameters", None)
    if not isinstance(apart, Mapping | None):
        raise refuse("parameters", apart, "a dict from the names of the model's parameters to their values")
    names = _names_of(model, {**values, **(apart or {})})
    yielding = names - set(NEVER_YIELDING) if apart is None else set()
    options = {name: values.pop(name) for name in OPTIONS if name in values and name not in yielding}
    for name, value in (apart or {}).items():
        (options if name in OPTIONS and name not in names else values)[name] = value
    return values, options


def _made(env_id: str, protocol: str, model: Any, make: Callable[..., Model], given: Mapping[str, Any]) -> Problem:
    model_type = model if isinstance(model, type) else type(model)
    check_class(model_type)
    values, options = _split_options(model, given)
    names = [field.name for field in dataclasses.fields(model_type)]
    for name in values:
        if name not in names and not issubclass(model_type, Composite):
            raise unknown("parameter", name, (*names, *OPTIONS))
    if issubclass(model_type, Composite) and "nodes" not in values:
        of_nodes = {field.name for each in _node_types(model, values) for field in dataclasses.fields(each)}
        for name in sorted(values.keys() & of_nodes & {*names, "node", "num_nodes"}):
            warn(f"{name} is set for the network, and not for its nodes. To set theirs, give the models as `nodes`.")
    observation = check_choice("observation", options.pop("observation", "features"), OBSERVATIONS)
    made = make(**values)
    check_tallies(made)
    problem = _with_options(Problem(env_id, protocol, made, observation), options)
    if problem.as_receiver:
        problem.model.receiver_view()
    if advice := problem.model.overload():
        warn(f"{env_id} is overloaded: no policy can keep up, so its queues fill to their caps. {advice}")
    return problem


def _with_options(problem: Problem, options: Mapping[str, Any]) -> Problem:
    """Given `measures` join the problem's own, and the other options replace its own. None counts as not given."""
    max_states = check_integer("max_states", options.get("max_states", problem.max_states), 1, 10**9)
    measures, budgets = problem.measures, problem.budgets
    if options.get("measures") is not None:
        measures = {**measures, **check_measures(problem.model, options["measures"], measures)}
    if options.get("budgets") is not None:
        budgets = check_budgets(problem.model, measures, options["budgets"])
    criterion = problem.criterion if options.get("criterion") is None else as_criterion(options["criterion"])
    if parts := {name: options[name] for name in CRITERION_NAMES if options.get(name) is not None}:
        criterion = dataclasses.replace(criterion, **parts)
    if criterion != problem.criterion:
        criterion = _fitted(criterion, problem)
    if criterion.cost_name in (*problem.model.tallies[1:], *measures):
        raise name_taken(criterion.cost_name)
    if budgets and (budgets, criterion) != (problem.budgets, problem.criterion):
        criterion.refuse_in("Budgets limit long-run means, so they", "start")
    return dataclasses.replace(problem, max_states=max_states, measures=measures, budgets=budgets, criterion=criterion)


def _fitted(criterion: Criterion, problem: Problem) -> Criterion:
    """The criterion, checked against the model. Its start lists the fields that are not 0, in the model's order."""
    model = problem.model
    if isinstance(model, Composite) and getattr(model, "channels", 1) > 1:
        criterion.refuse_in("A slot has a step for each channel, so several channels", "start")
    if criterion.start is None:
        return criterion
    try:
        for view in (model, problem.stepped_model):
            start_states(view, {"state": criterion.start}, 1)
    except FreshmaError as error:
        raise FreshmaError(f"start={criterion.start} is no state of this model. {error}") from None
    start = {name: value for name in model.fields() if (value := criterion.start.get(name))}
    return dataclasses.replace(criterion, start=start)


def _from_id(env_id: str, values: Mapping[str, Any]) -> Problem:
    env_id, entry = entry_of(env_id)
    model_type = entry.model_type()

    def make(**own: Any) -> Model:
        return model_type.from_values(own) if issubclass(model_type, Composite) else model_type(**own)

    return _made(env_id, entry.protocol, model_type, make, {**entry.presets, **values})


def id_of_model(model: Model) -> str:
    """The ID of its class, which from now on stands for that very class if it is not registered."""
    model_type = type(model)
    CLASSES_BY_NAME[model_type.__name__] = model_type
    return id_of_class(model_type) or UNREGISTERED + model_type.__name__


def _from_model(model: Model, values: Mapping[str, Any]) -> Problem:
    env_id = id_of_model(model)

    def changed(**changes: Any) -> Model:
        if changes and isinstance(model, Composite):
            return model.from_values(
                {each.name: getattr(model, each.name) for each in dataclasses.fields(model)} | changes
            )
        return dataclasses.replace(model, **changes) if changes else model

    return _made(env_id, env_id, model, changed, values)


def problem_of(source: Source, parameters: Mapping[str, Any] | None = None) -> Problem:
    """The problem behind an ID or a model with parameters, or behind a freshma environment, however wrapped."""
    parameters = parameters or {}
    if isinstance(source, str | Task | BracketedTask):
        return _from_id(source if isinstance(source, str) else source.id, parameters)
    if isinstance(source, Model):
        return _from_model(source, parameters)
    if isinstance(source, type) and issubclass(source, Model):
        raise FreshmaError(f"{source.__name__} is a class. Pass a model, such as {source.__name__}().")
    if isinstance(source, dict) and {"env_id", "parameters", "observation"} <= source.keys():
        problem = getattr(source, "problem", None) or _from_data(source)
    else:
        problem = source if isinstance(source, Problem) else _from_environment(source)
    parameters = {**parameters}
    parameters |= parameters.pop("parameters", None) or {}
    if fixed := [name for name in parameters if name not in OPTIONS[1:]]:
        raise FreshmaError(
            f"An environment has its parameters already, so {', '.join(fixed)} cannot be set here. "
            "Pass them to gym.make, or pass the ID in place of the environment."
        )
    return _with_options(problem, parameters)


def _from_data(data: Mapping[str, Any]) -> Problem:
    """The inverse of `Problem.to_json`."""
    problem = _from_id(data["env_id"], {"parameters": data["parameters"], "observation": data["observation"]})
    # Whatever a task presets and the data lack was taken away.
    return _with_options(problem, {"budgets": {}, "criterion": {}, **data})


def _unpacked(packed: dict[str, Any]) -> Problem:
    return _from_data({**packed, "measures": pickle.loads(packed["measures"])})


def _from_environment(env: Any) -> Problem:
    env = env() if is_factory(env) else env
    layers = layers_of(env)
    if in_other_processes(layers.batch):
        problems = _distinct(map(_unpacked, ask_copies(layers.batch, "packed_problem")))
    else:
        problems = _distinct(getattr(core, "problem", None) for core in layers.cores)
    if not problems or not all(isinstance(problem, Problem) for problem in problems):
        raise FreshmaError(
            f"{env!r} is not a freshma environment, or is closed. "
            "Pass one from gym.make, a function that makes one, a model, or an ID such as 'freshma/XD-v0'."
        )
    if len(problems) > 1:
        raise FreshmaError("The copies of this vector environment differ in their parameters. Pass one of them.")
    return problems[0]


def _distinct(items: Iterable[Any]) -> list[Any]:
    return [item for item, _ in itertools.groupby(items)]
