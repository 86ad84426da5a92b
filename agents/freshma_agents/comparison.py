"""Set agents and rules beside the optimum."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from freshma_agents.learners.agent import Agent
from freshma_env.problem import Problem, Source, problem_of
from freshma_planners.evaluation.scoring import Evaluation, evaluate_quietly, warn_of_doubts
from freshma_planners.optimum.solving import Solution, solve

OPTIMAL = "optimal"


def gap_of(cost: float, optimum: float) -> float:
    """Cost over optimal cost, minus 1."""
    return 0.0 if cost == optimum else cost / optimum - 1 if optimum else float("inf")


def format_figure(name: str, value: float | None) -> str:
    """A figure as tables show it."""
    if value is None or value == float("inf"):
        return "∞"
    if name.endswith("gap"):
        # Adding zero turns the -0.0 of a tie into 0.0.
        return f"{round(100 * value, 2) + 0.0:.2f}%"
    return f"{value:.1e}" if name == "loss_rate" and value > 0 else f"{value:.4f}"


def figure_table(policies: list[dict[str, Any]]) -> list[list[str]]:
    """A row of headings, then each policy's figures as text."""
    names = [name for name in policies[0] if name not in ("name", "exact", "converged", "intervals")]
    rows = [["policy", *names]]
    for policy in policies:
        label = policy["name"] + ("" if policy["converged"] else " (not converged)")
        rows.append([label, *(format_figure(name, policy[name]) for name in names)])
        if "intervals" in policy:
            rows[-1][1] += f" ± {policy['intervals']['average_cost'][1] - policy['average_cost']:.4f}"
    return rows


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """`print` it for a table. `policies` has one dict of figures for each, the optimum first."""

    problem: Problem = dataclasses.field(repr=False)
    solution: Solution
    evaluations: dict[str, Evaluation]
    entrants: dict[str, Any] = dataclasses.field(repr=False)

    @property
    def policies(self) -> list[dict[str, Any]]:
        optimum = self.solution.average_cost
        return [
            {"name": name, **Evaluation.to_json(result), "gap": gap_of(result.average_cost, optimum)}
            for name, result in {OPTIMAL: self.solution, **self.evaluations}.items()
        ]

    @property
    def notes(self) -> list[str]:
        simulated = [] if self.problem.fully_observed else ["The other rows are simulated; ± gives the 95% interval."]
        return [*self.problem.notes_on_optimum(), *simulated]

    def with_entrant(self, name: str, policy: Any) -> "Comparison":
        """One more row. A name that is taken gets a number."""
        names = (name if copy == 1 else f"{name} ({copy})" for copy in itertools.count(1))
        name = next(free for free in names if free not in (*self.entrants, OPTIMAL))
        result = evaluate_quietly(self.problem, policy)
        warn_of_doubts(self.problem, result, name)
        evaluations, entrants = {**self.evaluations, name: result}, {**self.entrants, name: policy}
        return dataclasses.replace(self, evaluations=evaluations, entrants=entrants)

    def to_json(self) -> dict[str, Any]:
        return {**self.problem.to_json(), "policies": self.policies, "notes": self.notes}

    def __str__(self) -> str:
        rows = figure_table(self.policies)
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([name.ljust(first), *map(str.rjust, figures, widths)]) for name, *figures in rows]
        return "\n".join([*lines, *self.notes])


def _name_of(policy: Any) -> str:
    if isinstance(policy, Agent):
        return policy.algorithm
    return policy if isinstance(policy, str) else getattr(policy, "__name__", type(policy).__name__)


def compare(env: Source, policies: Iterable[Any] | Mapping[str, Any] = (), **parameters: Any) -> Comparison:
    """Evaluate the optimum, the standard rules and `policies`: anything that `evaluate` takes.

    Pass a dict to choose their names.
    """
    problem = problem_of(env, parameters)
    if isinstance(policies, str | np.ndarray) or not isinstance(policies, Iterable):
        policies = [policies]
    pairs = policies.items() if isinstance(policies, Mapping) else ((_name_of(each), each) for each in policies)
    rules = list(problem.stepped_model.rules())
    others = [(str(name), each) for name, each in pairs if not (isinstance(each, str) and each == name in rules)]
    comparison = Comparison(problem, solve(problem), {}, {})
    for name, policy in [*zip(rules, rules, strict=True), *others]:
        comparison = comparison.with_entrant(name, policy)
    return comparison
