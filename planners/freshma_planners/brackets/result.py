"""What `bracket` returns."""

import dataclasses
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_planners.brackets.search import StopReason, width_of
from freshma_planners.evaluation.scoring import Evaluation
from freshma_planners.notebook import html_table


class NoBracketError(FreshmaError):
    """No method of `bracket` applies to this problem.

    The message says why. The problem's policies can still be evaluated, and compared with each other.
    """


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Bracket:
    """Bounds on the least long-run average cost of any policy that sees only the observations and action masks.

    Attributes:
        problem: The model and its observation.
        lower_bound: A proven bound: no such policy costs less.
        upper_bound: The cost of `policy`, or the top of its 95% interval if the cost was simulated.
        method: What gave the lower bound: "exact", "beliefs" (a grid bound on the POMDP) or "relaxation" (a
            Lagrangian relaxation).
        policy: The best policy found, which `evaluate` takes: a table, an object with `predict`, or a rule's name.
        evaluation: That policy's cost and metrics.
        stopped: Why the search ended: "converged" if the method can do no better, or else "width", "time", "memory"
            or "interrupted".
        seconds: The time that it took.
        notes: What a reader of the bounds should know, in sentences.
    """

    problem: Problem = dataclasses.field(repr=False)
    lower_bound: float
    upper_bound: float
    method: str
    policy: Any = dataclasses.field(repr=False)
    evaluation: Evaluation = dataclasses.field(repr=False)
    stopped: StopReason
    seconds: float
    notes: tuple[str, ...] = ()

    @property
    def width(self) -> float:
        """The distance between the ends, over the size of the lower one. It means little if that is near 0."""
        return width_of(self.lower_bound, self.upper_bound)

    def _repr_html_(self) -> str:
        upper = "exact" if self.evaluation.exact else "the top of a 95% interval"
        rows = [
            ["lower_bound", f"{self.lower_bound:.6g}", f"proven, by the method: {self.method}"],
            ["upper_bound", f"{self.upper_bound:.6g}", f"the cost of the policy: {upper}"],
            ["width", f"{self.width:.2%}", f"the search stopped on: {self.stopped}"],
        ]
        return html_table([["result", "value", ""], *rows], self.notes)

    def to_json(self) -> dict[str, Any]:
        """The bounds, the method, the evaluation and the notes as plain data, without the policy."""
        own = ("lower_bound", "upper_bound", "width", "method", "stopped", "seconds")
        return {
            **{name: getattr(self, name) for name in own},
            "evaluation": self.evaluation.to_json(),
            "notes": list(self.notes),
        }
