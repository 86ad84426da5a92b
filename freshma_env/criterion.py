"""What is minimised: the long-run average cost, a discounted cost or the total over a horizon, and from which state."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.parameters import check_integer, check_real, refuse

CRITERION_NAMES = ("discount", "horizon", "start")


@dataclasses.dataclass(frozen=True)
class Criterion:
    """How the costs of the slots add up to one number. The default is the long-run average from the empty state.

    The functions take `discount`, `horizon` and `start` as keywords. Pass `criterion=Criterion(...)` in their place if
    the model has a parameter of the same name, or to replace the criterion of an environment.

    Args:
        discount: The cost of slot t counts with this factor to the power t. It is between 0 and 1.
        horizon: Only the costs of the slots 0 to `horizon` - 1 count, and they are summed.
        start: The state in slot 0, as a dict from the fields' names to integers. A field that is left out is 0.

    Example:
        >>> criterion = freshma.Criterion(horizon=20, start={"age": 10})
        >>> criterion.cost_name, criterion.describe()
        ('total_cost', 'total cost over 20 slots, from age=10')
    """

    discount: float | None = None
    horizon: int | None = None
    start: Mapping[str, int] | None = dataclasses.field(default=None, hash=False)

    def __post_init__(self) -> None:
        if self.discount is not None:
            object.__setattr__(self, "discount", check_real("discount", self.discount, above=0, below=1))
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check_integer("horizon", self.horizon, 1, 10**9))
        if self.discount is not None and self.horizon is not None:
            raise FreshmaError(
                f"A horizon ({self.horizon:,}) together with a discount ({self.discount}) is not supported. Keep one."
            )
        if self.start is not None:
            if not isinstance(self.start, Mapping) or not all(isinstance(name, str) for name in self.start):
                raise refuse("start", self.start, "a dict from the state's fields to integers, such as {'age': 10}")
            start = {name: check_integer(f"start[{name!r}]", value) for name, value in self.start.items()}
            object.__setattr__(self, "start", start or None)

    @property
    def is_average(self) -> bool:
        """Whether this is the long-run average, from any start."""
        return self.discount is None and self.horizon is None

    @property
    def is_default(self) -> bool:
        """Whether this is the long-run average from the empty state."""
        return self.is_average and self.start is None

    @property
    def cost_name(self) -> str:
        """The name that results give this cost: "average_cost", "discounted_cost" or "total_cost"."""
        if self.horizon is not None:
            return "total_cost"
        return "average_cost" if self.discount is None else "discounted_cost"

    def describe(self) -> str:
        """A few words for the title of a table."""
        if self.horizon is not None:
            cost = f"total cost over {self.horizon:,} slot{'s' * (self.horizon > 1)}"
        else:
            cost = "long-run average cost" if self.discount is None else f"cost discounted by {self.discount}"
        start = ", ".join(f"{name}={value}" for name, value in (self.start or {}).items())
        return f"{cost}, from {start}" if start else cost

    def to_json(self) -> dict[str, Any]:
        """What differs from the default, as plain data. `Criterion(**data)` takes it back."""
        return {name: value for name, value in dataclasses.asdict(self).items() if value is not None}

    def refuse_in(self, feature: str, *supported: str) -> None:
        """Raise a `FreshmaError` that names `feature`, if a part is set whose name is not among `supported`."""
        if unsupported := [name for name in self.to_json() if name not in supported]:
            names = " and ".join(unsupported)
            raise FreshmaError(f"{feature} cannot be combined with a {' and a '.join(unsupported)}. Leave out {names}.")


def as_criterion(given: Any) -> Criterion:
    """A `Criterion` as it is, or the one that a dict describes."""
    if isinstance(given, Criterion):
        return given
    if not isinstance(given, Mapping):
        raise refuse("criterion", given, "a Criterion, or a dict such as {'horizon': 50}")
    for name in given:
        if name not in CRITERION_NAMES:
            raise unknown("part of the criterion", name, CRITERION_NAMES)
    return Criterion(**given)
