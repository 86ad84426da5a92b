"""The one definition of a protocol, from which its environments and its kernel are derived."""

import dataclasses
import functools
import inspect
import math
import re
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from freshma_env.compiling.specialising import Constants, as_record, compiled, is_built_in
from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.parameters import Parameters

Rule = Callable[[np.ndarray], np.ndarray]
"""States of shape (n, fields) to actions of shape (n,)."""

COST = 0
TOLERATED_LOSS = 1e-3
TOLERATED_CAP_SHARE = 0.01
_CAP_SHARE, _MOST_THRESHOLDS = "_cap_share", 1000

CLASSES_BY_NAME: weakref.WeakValueDictionary[str, type["Model"]] = weakref.WeakValueDictionary()
"""The class that was last defined or used under each name. It lets a file name a model that has no ID."""


@compiled
def _always_allowed(state: np.ndarray, action: int, p: Constants) -> bool:
    return True


@compiled
def _observe_fields(state: np.ndarray, p: Constants, out: np.ndarray) -> None:
    out[0] = 0.0
    for feature in range(len(p.shown_fields)):
        field = p.shown_fields[feature]
        out[feature] = state[field] / max(p.largest[field], 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Model(Parameters):
    """A protocol as an MDP: checked parameters, an integer state that starts at zero, and the stages of one step.

    A subclass declares its parameters as dataclass fields and gives `stages`, `fields` and `action_names`.
    The rest has defaults. Stages are `@compiled` functions that change `state` in place:

        first(state, action, p, chance, tally)        later(state, p, chance, tally)

    `p` holds `constants()` as attributes. All randomness comes from draws on `chance`, such as `flip`.
    A stage adds its cost to `tally[0]`, and the other quantities in `tallies` to the entries after it.
    The methods that take `states` get an integer array of shape (n, fields).

    Attributes:
        stages: The functions that make one step, in order.
        allowed: The action mask, as a `@compiled` function `allowed(state, action, p)`.
        observe: The observation, as a `@compiled` function `observe(state, p, out)`.
        tallies: The names of the quantities that the stages add up. The first is the cost. One named
            "age_cap_share" counts the steps with the field `age` at its cap, and marks that field as truncated.
        size_parameters: The parameters to lower when the model is too large.
        loss_parameters: The parameters to raise when it loses packets.
        optimum_note: A caveat that is shown wherever the optimum is.
        field_words: The label that `summaries` gives a field, if not its name.

    Example:
        >>> import dataclasses
        >>> @freshma.compiled
        ... def serve(state, action, p, chance, tally):
        ...     tally[0] += state[0] + 2 * action
        ...     state[0] = min(max(state[0] - action, 0) + freshma.flip(chance, probability=p.rate), 5)
        >>> @dataclasses.dataclass(frozen=True, kw_only=True)
        ... class Queue(freshma.Model):
        ...     rate: float = freshma.real(0.3, "probability of an arrival", above=0, most=1)
        ...     stages = (serve,)
        ...     def fields(self):
        ...         return {"queue": 5}
        ...     def action_names(self):
        ...         return ["wait", "serve"]
        >>> round(freshma.solve(Queue(rate=0.3)).average_cost, 4)
        0.9
    """

    stages: ClassVar[tuple[Callable[..., Any], ...]]
    allowed: ClassVar[Callable[..., bool]] = _always_allowed
    """`allowed(state, action, p)`. A forbidden action acts as the lowest allowed one."""
    observe: ClassVar[Callable[..., None]] = _observe_fields
    """`observe(state, p, out)` writes one number in [0, 1] for each of `feature_names`."""
    tallies: ClassVar[tuple[str, ...]] = ("cost",)
    size_parameters: ClassVar[tuple[str, ...]] = ()
    loss_parameters: ClassVar[tuple[str, ...]] = ()
    optimum_note: ClassVar[str] = ""
    field_words: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        CLASSES_BY_NAME[cls.__name__] = cls

    def fields(self) -> dict[str, int]:
        """The name and largest value of each integer in the state."""
        raise NotImplementedError

    def action_names(self) -> list[str]:
        """One name for each action, in the order of their numbers."""
        raise NotImplementedError

    @property
    def num_actions(self) -> int:
        """The size of the action space."""
        return len(self.action_names())

    def hidden_fields(self) -> Sequence[str]:
        """The names of the fields that the default observation leaves out."""
        return []

    def feature_names(self) -> list[str]:
        """One name for each entry of the observation. By default, the fields that are not hidden."""
        names = list(self.fields())
        # A network needs at least one input.
        return [names[place] for place in _shown_fields(self)] or ["constant"]

    def constants(self) -> dict[str, Any]:
        """The numbers and arrays that the compiled functions read from `p`.

        The parameters that are numbers or arrays are in `p` anyway, so a subclass returns only what it adds.
        """
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        numbers = {name: value for name, value in values.items() if _is_numeric(value)}
        largest = np.array(list(self.fields().values()), np.int64)
        return {**numbers, "largest": largest, "shown_fields": _shown_fields(self)}

    def rules(self) -> dict[str, Rule]:
        """The standard baseline policies, by name. Each maps states of shape (n, fields) to n actions."""
        return {}

    def rule_variants(self) -> dict[str, Rule]:
        """More baseline policies, one for each setting of their parameters, among which `best_rule` searches."""
        return {}

    def threshold_rules(self, field: str) -> dict[str, Rule]:
        """For `rule_variants`: "threshold:k" takes action 1 if `field` is at least k. k goes up to 1,000."""
        place, most = list(self.fields()).index(field), min(self.fields()[field], _MOST_THRESHOLDS)
        return {f"threshold:{k}": functools.partial(_at_least, place, k) for k in range(most + 1)}

    def metrics(self, means: Mapping[str, float]) -> dict[str, float]:
        """The metrics to report beside the average cost, from `means`: each tally's long-run mean per step."""
        return {name: mean for name, mean in means.items() if name != "cost"}

    def caveats(self, metrics: Mapping[str, float]) -> list[str]:
        """Warnings that truncation distorts a policy's `metrics`, with the fix. Each follows "Under this policy, "."""
        return [*loss_caveats(self.loss_parameters, metrics), *_cap_caveats(metrics)]

    def overload(self) -> str | None:
        """What to change if the system is unstable under every policy, and otherwise None."""
        return None

    def state_faults(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Each constraint on a valid state beyond its fields' ranges: a sentence, and which of `states` break it."""
        return {}

    def fewest_states(self) -> float:
        """A lower bound on the number of reachable states, so that a huge model is refused without a search."""
        return 1

    def flow_rank(self, states: np.ndarray) -> np.ndarray:
        """A sort key for `states` that most transitions raise. It orders Gauss-Seidel sweeps: speed only."""
        return states[:, 0]

    def picture_axes(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Two labelled integer arrays, with an entry for each of `states`: the axes of a policy's plot."""
        names = list(self.fields())
        if len(names) == 1:
            return {names[0]: states[:, 0], "": np.zeros(len(states), int)}
        return {names[0]: states[:, 0], names[1]: states[:, 1]}

    def summaries(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """The labelled integer features of `states` that `explain` may test. By default, the fields."""
        return {self.field_words.get(name, name): column for name, column in zip(self.fields(), states.T, strict=True)}

    def spoken_actions(self, states: np.ndarray) -> dict[str, np.ndarray | int]:
        """The labelled actions that `explain` may use: one, or one for each of `states`, as in "poll the oldest"."""
        return {name: action for action, name in enumerate(self.action_names())}

    def receiver_view(self) -> "Model":
        """The partially observed model (POMDP): the receiver's memory joins the state, and only that is observed."""
        raise FreshmaError(f"{type(self).__name__} has no observation='receiver'. Use 'features' or 'index'.")

    def record(self) -> Constants:
        """`constants()` as the named tuple `p` that the stages receive."""
        return as_record(constants_of(self))

    def advice_on_size(self) -> str:
        """The sentence that tells which parameters to lower when the model is too large."""
        values = self.parameters()
        # Only a tree has a depth.
        names = [
            name for name in self.size_parameters if name != "max_depth" or values.get("resolver", "tree") == "tree"
        ]
        named = ", ".join(f"{name} (now {values[name]})" for name in names)
        return f"Lower {named or 'the parameters that bound the state'}"


class Listed(Model):
    """A model with one field, every value of which counts as a state, whether or not the empty state leads to it."""


class Composite(Model):
    """A model that is made of other models. Its `from_values` also takes their parameters."""

    nodes: Sequence[Model]

    def has_hidden_nodes(self) -> bool:
        """Whether two states of some node look alike."""
        raise NotImplementedError


def holds_users_code(model: Model) -> bool:
    """Whether a user wrote the class of the model, or of any of its nodes."""
    nodes = model.nodes if isinstance(model, Composite) else ()
    return not is_built_in(type(model)) or any(map(holds_users_code, nodes))


def shows_every_field(model: Model) -> bool:
    """Whether the model has the default observation, with no hidden field and none too fine for 32-bit floats."""
    is_default = inspect.getattr_static(model, "observe") is _observe_fields
    return is_default and not model.hidden_fields() and max(model.fields().values()) < 2**22


def _is_numeric(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | np.generic)
    return value.dtype.kind in "biuf" if is_array else isinstance(value, int | float)


def _shown_fields(model: Model) -> np.ndarray:
    fields, named = model.fields(), model.hidden_fields()
    hidden = {named} if isinstance(named, str) else set(named)
    for name in hidden - fields.keys():
        raise unknown(f"field in {type(model).__name__}.hidden_fields():", name, fields)
    return np.flatnonzero([name not in hidden for name in fields])


def constants_of(model: Model) -> dict[str, Any]:
    """What `p` holds: `model.constants()`, and those of freshma's own class that an override left out."""
    own = model.constants()
    if not isinstance(own, Mapping):
        raise FreshmaError(f"{type(model).__name__}.constants() must return a dict from names to numbers and arrays.")
    if "largest" in own and "shown_fields" in own:
        return dict(own)
    parent: Any = next(each for each in type(model).__mro__ if each.__module__.startswith("freshma_env."))
    return {**parent.constants(model), **own}


def truncated_fields(model: Model) -> list[str]:
    """The fields whose largest value is a cap, by the tallies' names. "age_cap_share" covers `age` and `age_0`."""
    capped = {name.removesuffix(_CAP_SHARE) for name in model.tallies if name.endswith(_CAP_SHARE)}
    return [name for name in model.fields() if name in capped or re.sub(r"_\d+$", "", name) in capped]


def _cap_caveats(metrics: Mapping[str, float]) -> list[str]:
    return [
        f"{name.removesuffix(_CAP_SHARE)} is at its cap {share:.1%} of the time, so the costs understate those "
        "without a cap. Raise the cap."
        for name, share in metrics.items()
        if name.endswith(_CAP_SHARE) and share > TOLERATED_CAP_SHARE
    ]


def _at_least(place: int, threshold: int, states: np.ndarray) -> np.ndarray:
    return (states[:, place] >= threshold).astype(np.int64)


def always(action: int) -> Rule:
    return lambda states: np.full(len(states), action)


def littles_law_delay(amount: float, admitted_rate: float) -> float:
    """Little's law: the mean time in the system, which is infinite if nothing gets in."""
    return amount / admitted_rate if admitted_rate > 0 else math.inf


def loss_rate(means: Mapping[str, float]) -> float:
    offered = means["admitted"] + means["lost"]
    return means["lost"] / offered if offered > 0 else 0.0


def loss_caveats(cap_names: tuple[str, ...], metrics: Mapping[str, float]) -> list[str]:
    loss = metrics.get("loss_rate", 0.0)
    if loss <= TOLERATED_LOSS:
        return []
    caps = " or ".join(cap_names) or "the model's cap"
    return [
        f"loss_rate is {loss:.2%}, so the costs understate those of an unbounded system. "
        f"Raise {caps}, or lower arrival_rate."
    ]


def capped_power(base: int, exponent: int) -> float:
    """base ** exponent for size estimates, capped where a float would overflow."""
    return math.exp(min(exponent * math.log(base), 600)) * (1 - 1e-9) if base > 0 else float(exponent == 0)
