"""What `bracket` returns."""

import dataclasses
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_planners.brackets.search import width_of
from freshma_planners.evaluation.scoring import Evaluation


class NoBracketError(FreshmaError):
    """No method brackets this problem. Its policies can still be evaluated, and compared with each other."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Bracket:
    """No policy that sees only the environment's observations costs less than `lower_bound` in the long run."""

    problem: Problem = dataclasses.field(repr=False)
    lower_bound: float
    upper_bound: float
    """The cost of `policy`: the top of its 95% interval, if that was simulated."""
    method: str
    """One of "exact", "beliefs" or "relaxation"."""
    policy: Any = dataclasses.field(repr=False)
    """Anything that `evaluate` takes: a table, an object with `predict`, or a rule's name."""
    evaluation: Evaluation = dataclasses.field(repr=False)
    stopped: str
    """Why it ended: "converged" if the method can do no better, or else "width", "time", "memory" or "interrupted"."""
    seconds: float
    notes: tuple[str, ...] = ()

    @property
    def width(self) -> float:
        """The upper end over the lower, minus 1."""
        return width_of(self.lower_bound, self.upper_bound)

    def to_json(self) -> dict[str, Any]:
        own = ("lower_bound", "upper_bound", "width", "method", "stopped", "seconds")
        return {
            **{name: getattr(self, name) for name in own},
            "evaluation": self.evaluation.to_json(),
            "notes": list(self.notes),
        }
