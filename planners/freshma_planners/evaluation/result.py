"""What `evaluate` returns."""

import dataclasses
from typing import Any

import numpy as np

from freshma_env.criterion import Criterion
from freshma_env.intervals import Metrics
from freshma_env.modeling.model import COST, Model
from freshma_env.problem import Problem
from freshma_env.result_keys import flat_metrics, metric_key, name_taken
from freshma_planners.evaluation.caps import cap_caveats
from freshma_planners.notebook import html_table
from freshma_planners.policies.table_policy import TablePolicy

READS_HIDDEN_STATE = "It reads more of the state than the observation shows, so an agent may not reach its cost."
_LONG_RUN = Criterion()


def metrics_of(problem: Problem, model: Model, means: np.ndarray) -> Metrics:
    """The average cost, the model's metrics, the measures and each budget's usage.

    `means` has the mean per step of each tally, and then of each measure. `model` may be a receiver's view.
    """
    count, cost = len(model.tallies), float(means[COST])
    tallies = dict(zip(model.tallies, means[:count].tolist(), strict=True))
    own = model.metrics({"cost": cost, **tallies})
    measured = dict(zip(problem.measures, means[count:].tolist(), strict=True))
    for name in (own.keys() & measured.keys()) | ({"average_cost", problem.criterion.cost_name} & {*own, *measured}):
        raise name_taken(name)
    usage = {name: tallies[name] for name in problem.budgets if name in tallies}
    return {"average_cost": cost, **own, **usage, **measured}


def metric_named(metrics: dict[str, float], name: str) -> float:
    if name not in metrics:
        raise AttributeError(f"There is no {name!r} here. The metrics are: {', '.join(metrics)}.")
    return metrics[name]


def notes_on_criterion(criterion: Criterion) -> list[str]:
    """What the numbers of a table mean, unless the criterion is the default one."""
    if criterion.is_default:
        return []
    span = "the long run, with no discount" if criterion.horizon is None else "those slots"
    meaning = [] if criterion.is_average else [f"The average cost and the metrics are means over {span}."]
    return [f"The criterion is the {criterion.describe()}.", *meaning]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """A policy's results. Each of the `metrics`, such as `peak_aoii` or `loss_rate`, is also an attribute.

    `average_cost`, `metrics` and `occupancy` are means over the long run from the start, also under a discount.
    Under a horizon they are means over its slots.

    Attributes:
        average_cost: The mean cost per step.
        metrics: The model's other results, each measure's mean and each budget's usage, by name.
        converged: False if the solver or the simulation did not converge, so the results may be wrong.
        intervals: The 95% interval of the cost and of each metric if they were simulated, and None if they are exact.
        occupancy: The share of steps in each state, if the results are exact.
        table: What the policy does in each state, through its wrappers, if the results are exact.
        trap: If the long-run cost comes from states that are rarely entered: the commonest `state`, the number of
            `states`, whether they are `closed`, their `share` of the long run, the `cost_inside`, the `mean_steps`
            to them and the `cost_until` then. `certain` is false if those last two did not converge.
        simulated_steps: The steps that were measured, if the results were simulated.
        notes: What the user should know, such as why the policy was simulated.
        discounted_cost: The expected discounted cost from the start, if a discount was given.
        total_cost: The expected cost of the slots of a horizon, if one was given.
        over_budget: Under budgets, whether a usage is over its limit; if it is simulated, with its whole interval.
        hidden_by_caps: The names of the measures that depend on values beyond a field's cap.
        own_caveats: Warnings that the metrics do not show, such as of a congested equilibrium in random access.
        criterion: The discount, the horizon and the start that the results are for.
    """

    average_cost: float
    metrics: dict[str, float]
    converged: bool = True
    intervals: dict[str, tuple[float, float]] | None = None
    occupancy: np.ndarray | None = dataclasses.field(default=None, repr=False)
    table: TablePolicy | None = dataclasses.field(default=None, repr=False)
    trap: dict[str, Any] | None = None
    simulated_steps: int | None = None
    notes: tuple[str, ...] = ()
    discounted_cost: float | None = None
    total_cost: float | None = None
    over_budget: bool | None = None
    hidden_by_caps: tuple[str, ...] = ()
    own_caveats: tuple[str, ...] = ()
    criterion: Criterion = dataclasses.field(default=_LONG_RUN, repr=False)

    def __post_init__(self) -> None:
        # With no horizon the name is free for a user's own metric.
        if self.criterion.horizon is None and "total_cost" in self.metrics:
            object.__setattr__(self, "total_cost", self.metrics["total_cost"])

    @property
    def exact(self) -> bool:
        """Whether the results were computed from the Markov chain, and not simulated."""
        return self.intervals is None

    @property
    def criterion_cost(self) -> float:
        """The cost that gaps are of: `total_cost` with a horizon, else `discounted_cost`, else `average_cost`."""
        return getattr(self, self.criterion.cost_name)

    def __getattr__(self, name: str) -> float:
        return metric_named(self.__dict__.get("metrics", {}), name)

    def _shown(self) -> dict[str, float]:
        discounted = {} if self.discounted_cost is None else {"discounted_cost": self.discounted_cost}
        total = {} if self.criterion.horizon is None else {"total_cost": self.criterion_cost}
        return {"average_cost": self.average_cost, **discounted, **total, **flat_metrics(self.metrics)}

    def _flat_intervals(self) -> dict[str, tuple[float, float]]:
        """Under the keys of `_shown`."""
        intervals = (self.intervals or {}).items()
        return {metric_key(name) if name in self.metrics else name: interval for name, interval in intervals}

    def _repr_html_(self) -> str:
        def how(name: str) -> str:
            low, high = self._flat_intervals().get(name, (None, None))
            return "exact" if low is None else f"95% from {low:.6g} to {high:.6g}"

        rows = [[name, f"{value:.6g}", how(name)] for name, value in self._shown().items()]
        cautions = ["It is over budget."] * bool(self.over_budget) + ["It has not converged."] * (not self.converged)
        notes = [*notes_on_criterion(self.criterion), *cautions, *cap_caveats(self.hidden_by_caps), *self.own_caveats]
        notes += self.notes
        return html_table([["result", "value", ""], *rows], notes)

    def to_json(self) -> dict[str, Any]:
        """The results as JSON data, with the metrics at the top level."""
        simulated = {"intervals": self._flat_intervals(), "simulated_steps": self.simulated_steps}
        return {
            **Evaluation._shown(self),
            **({} if self.criterion.is_default else {"criterion": self.criterion.to_json()}),
            **({} if self.over_budget is None else {"over_budget": self.over_budget}),
            **({"hidden_by_caps": list(map(metric_key, self.hidden_by_caps))} if self.hidden_by_caps else {}),
            "exact": self.exact,
            "converged": self.converged,
            **({} if self.exact else simulated),
            **({"trap": self.trap} if self.trap else {}),
            **({"notes": list(self.notes)} if self.notes else {}),
        }
