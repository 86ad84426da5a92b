"""What `bracket` returns."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.gaps import gap_of, width_of
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.problem import Problem
from freshma_planners.brackets.search import StopReason
from freshma_planners.evaluation.result import Evaluation, notes_on_criterion
from freshma_planners.notebook import html_table
from freshma_planners.optimum.bounds import Optimum


class NoBracketError(FreshmaError):
    """No method of `bracket` applies to this problem.

    The message says why. The problem's policies can still be evaluated, and compared with each other.
    """


class InfeasibleError(FreshmaError):
    """It is proven that no policy keeps to the budgets."""

    least: Mapping[str, float] = {}
    """A proven lower bound on each of the usages that are to blame."""


def infeasible(budgets: Mapping[str, float], least: Mapping[str, float]) -> InfeasibleError:
    """The error for budgets that are proven out of reach, alone or together. `least` bounds each usage alone."""
    if alone := [name for name in least if least[name] > budgets[name]]:
        reasons = [f"{name} ≤ {budgets[name]:g}, since its least is {least[name]:.6g} or more" for name in alone]
        error = InfeasibleError(f"No policy meets the budget {'; or '.join(reasons)}. Raise the limit.")
    else:
        error = InfeasibleError(
            f"No policy meets the budgets {' and '.join(f'{name} ≤ {budgets[name]:g}' for name in least)} together. "
            f"Alone, their least values are {' and '.join(f'{each:.6g}' for each in least.values())} or "
            "more. Raise a limit."
        )
    error.least = dict(least)
    return error


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Bracket(Optimum):
    """Bounds on the least cost of any policy that sees only the observations and action masks.

    The cost is the long-run average, or that of the problem's discount or horizon.

    Attributes:
        problem: The model, its observation, its criterion and its budgets.
        lower_bound: A proven bound: no such policy within the budgets costs less.
        upper_bound: The cost of `policy`, or the top of its 95% interval if the cost was simulated. It is
            infinite if no policy was found that keeps to the budgets.
        method: What gave the lower bound: "exact", "beliefs" (a grid bound on the POMDP) or "relaxation" (a
            Lagrangian relaxation). For random access it may be "scheduler", the optimum with a controller.
        policy: The best policy found, which `evaluate` takes: a table, an object with `predict`, or a rule's name.
            For random access of different nodes it is a dict with one for each agent's name.
        evaluation: That policy's cost and metrics, with each budget's usage.
        stopped: Why the search ended: "converged" if the method can do no better, or else "width", "time", "memory"
            or "interrupted".
        seconds: The time that it took.
        notes: What a reader of the bounds should know, in sentences. If the bracket is wider than was asked
            for, they say why, and what can be done.
        prices: For each budget, the price at which the lower bound was proven. With one more unit of the limit, the
            bound would still hold if it fell by that price.
    """

    problem: Problem = dataclasses.field(repr=False)
    method: str
    evaluation: Evaluation = dataclasses.field(repr=False)
    stopped: StopReason
    seconds: float
    prices: dict[str, float] = dataclasses.field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases have no prices.
        vars(self).update({"prices": {}, **state})

    @property
    def reference_cost(self) -> float:
        """The lower bound. For random access that is a scheduler's, so it is the cost of the best policy found."""
        return self.evaluation.criterion_cost if isinstance(self.problem.model, Decentralised) else self.lower_bound

    @property
    def width(self) -> float:
        """The distance between the ends, over the size of the lower one. It means little if that is near 0.

        It is 0 if the optimum was solved to the solver's tolerance, and negative if the ends have crossed.
        """
        if self.method == "exact" and self.stopped == "converged":
            return 0.0
        if self.upper_bound < self.lower_bound:
            return gap_of(self.upper_bound, self.lower_bound) or -math.inf
        return width_of(self.lower_bound, self.upper_bound)

    def _repr_html_(self) -> str:
        upper = "exact" if self.evaluation.exact else "the top of a 95% interval"
        rows = [
            ["lower_bound", f"{self.lower_bound:.6g}", f"proven, by the method: {self.method}"],
            ["upper_bound", f"{self.upper_bound:.6g}", f"the cost of the policy: {upper}"],
            ["width", f"{self.width:.2%}", f"the search stopped on: {self.stopped}"],
        ]
        return html_table([["result", "value", ""], *rows], [*notes_on_criterion(self.problem.criterion), *self.notes])

    def to_json(self) -> dict[str, Any]:
        """The bounds, the method, the evaluation and the notes as plain data, without the policy."""
        own = ("lower_bound", "upper_bound", "width", "method", "stopped", "seconds")
        return {
            **{name: getattr(self, name) for name in own},
            **({"prices": self.prices} if self.prices else {}),
            "evaluation": self.evaluation.to_json(),
            "notes": list(self.notes),
        }
