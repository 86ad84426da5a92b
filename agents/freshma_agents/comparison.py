"""Set agents and rules beside the optimum, or beside a bracket of it."""

import dataclasses
import itertools
import pickle
from collections.abc import Iterable, Mapping
from typing import Any

import cloudpickle
import numpy as np

from freshma_agents.learners.agent import Agent
from freshma_agents.metric_tables import format_metric, format_table, legend_of, metric_table, notes_on_gaps
from freshma_agents.node_metrics import for_table
from freshma_env.errors import FreshmaError
from freshma_env.gaps import gap_of
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_integer
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.problem import Problem, Source, problem_of
from freshma_planners.access.adapting import LocalPolicies, is_for_each_agent
from freshma_planners.brackets import bracketing
from freshma_planners.brackets.result import Bracket, NoBracketError
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.rules import (
    best_rule_name,
    cheapest_fair,
    has_same_optimum,
    standard_rules,
    why_no_rule,
)
from freshma_planners.evaluation.scoring import (
    adapt_to,
    caveats_of,
    evaluate_quietly,
    warn_of_result,
    with_trap,
)
from freshma_planners.foreign.wrapped_policy import is_agent
from freshma_planners.notebook import html_table
from freshma_planners.optimum.budgets import BudgetSolver
from freshma_planners.optimum.solving import Solution, solve_under_budgets, solve_without_budgets
from freshma_planners.products.forms import why_unsolvable

OPTIMAL, BRACKET = "optimal", "bracket"
_NO_REFERENCE = "With no optimum and no bracket there are no gaps: compare the policies with each other."
_OF_TRAINING = ("steps", "seconds", "exploring_starts")


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """Policies beside the optimum, or beside a bracket of it. `print` it for a table.

    Attributes:
        problem: The environment, with its `env_id` and its `model`.
        solution: The optimum that sees the whole state, or None if the model is too large.
        evaluations: The `Evaluation` of each rule and policy, by name.
        entrants: The rules and policies themselves, by name.
        bracket: The `Bracket` that the gap ranges are measured from, if there is one.
        best_rule: The name of the cheapest rule.
        baseline_names: The names of the rows that are not the user's.
        own_notes: The part of `notes` that is about no single row.
        steps: The steps of each simulation, or None for the default.
        seed: The seed of each simulation.
        optima_at_usage: Under budgets, for each row, the least cost at the usage that its policy has. With no
            `solution` it is the bracket's lower bound on that.
    """

    problem: Problem = dataclasses.field(repr=False)
    solution: Solution | None
    evaluations: dict[str, Evaluation]
    entrants: dict[str, Any] = dataclasses.field(repr=False)
    bracket: Bracket | None = None
    best_rule: str | None = None
    baseline_names: tuple[str, ...] = (OPTIMAL,)
    own_notes: tuple[str, ...] = ()
    steps: int | None = None
    seed: int = 0
    optima_at_usage: dict[str, float | None] = dataclasses.field(default_factory=dict, repr=False)
    _solver: BudgetSolver | None = dataclasses.field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # An entrant may be a lambda, which plain pickle cannot name.
        return {**vars(self), "entrants": cloudpickle.dumps(self.entrants)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        entrants = state["entrants"]
        vars(self).update(state, entrants=pickle.loads(entrants) if isinstance(entrants, bytes) else entrants)

    def _gaps(self, name: str, result: Evaluation) -> dict[str, Any]:
        cost, ends = result.criterion_cost, self.bracket
        optimum = None if self.solution is None else self.solution.reference_cost
        gaps: dict[str, Any] = {"gap": None, "gap_range": None}
        if self.solution is not None:
            gaps["gap"] = self.solution.gap_of(result)
        elif ends is not None and isinstance(self.problem.model, Decentralised):
            gaps["gap"] = ends.gap_of(result)
        if ends is not None and (optimum != 0 or ends.method != "exact"):
            gaps["gap_range"] = ends.gap_range_of(result)
        if self.problem.budgets:
            at_usage = optimum if name == OPTIMAL else self.optima_at_usage.get(name)
            gaps["gap_at_usage"] = None if at_usage is None else gap_of(cost, at_usage)
        return gaps

    def _notes_on_gaps(self) -> list[str]:
        notes = notes_on_gaps(self.problem.criterion)
        if self.problem.budgets:
            limits = ", ".join(f"{name} at most {limit:g}" for name, limit in self.problem.budgets.items())
            reference = "the optimum" if self.solution else "the bracket's lower bound"
            has_gaps = bool(self.solution or self.optima_at_usage)
            meaning = f" The gap at usage is to {reference} at what the policy really used." if has_gaps else ""
            notes.append(f"The budgets are: {limits}.{meaning}")
        known = [self.solution.reference_cost] if self.solution and self.problem.fully_observed else []
        known = known or ([self.bracket.lower_bound, self.bracket.upper_bound] if self.bracket else [])
        known = known or ([self.solution.reference_cost] if self.solution else [])
        if known and max(known) < 0:
            notes.append("The optimal cost is negative, so a gap is the excess as a share of its absolute value.")
        elif known and min(known) <= 0:
            notes.append("The optimal cost may be 0, so a gap in per cent has no meaning. Compare the costs.")
        return notes

    def _row(self, name: str, result: Evaluation) -> dict[str, Any]:
        metrics = Evaluation.to_json(result)
        metrics.pop("simulated_steps", None), metrics.pop("notes", None)
        agent = self.entrants.get(name)
        training = agent.summary() if isinstance(agent, Agent) else {}
        return {
            "name": name,
            **metrics,
            **self._gaps(name, result),
            "caveats": caveats_of(self.problem, result),
            **{key: training[key] for key in _OF_TRAINING if key in training},
        }

    @property
    def policies(self) -> list[dict[str, Any]]:
        """A dict for each row, the optimum first: its `name`, cost, metrics, `gap`, `gap_range` and `caveats`.

        A row has the `criterion` unless that is the default, and the gaps are of its `total_cost` or `discounted_cost`.
        Under budgets a row also has `over_budget` and `gap_at_usage`, and its `gap` is None if it overspends.
        """
        optimal = {} if self.solution is None else {OPTIMAL: self.solution}
        return [self._row(name, result) for name, result in {**optimal, **self.evaluations}.items()]

    @property
    def baselines(self) -> list[dict[str, Any]]:
        """The rows that are not the user's: the optimum, the rules and the bracket's policy."""
        return [row for row in self.policies if row["name"] in self.baseline_names]

    @property
    def notes(self) -> list[str]:
        """The sentences under the table."""
        of_optimum = dict.fromkeys([*self.problem.notes_on_optimum(), *self.solution.notes] if self.solution else [])
        notes = [*of_optimum, *self._notes_on_gaps(), *self.own_notes]
        if not all(result.exact for result in self.evaluations.values()):
            notes.append("A number with ± is simulated, and that is its 95% margin.")
        rows = ((name, result) for name, result in self.evaluations.items() if name != BRACKET)
        return [*notes, *(f"{name}: {note}" for name, result in rows for note in result.notes)]

    def _with_row(self, name: str, policy: Any, result: Evaluation) -> "Comparison":
        evaluations, entrants = {**self.evaluations, name: result}, {**self.entrants, name: policy}
        optima = dict(self.optima_at_usage)
        if self._solver is not None:
            optima[name] = self._solver.optimum_at({key: result.metrics[key] for key in self.problem.budgets})
        elif self.bracket and self.bracket.prices:
            # The bound was proven at these prices, so it holds for any limits if it moves by them.
            unused = {key: limit - result.metrics[key] for key, limit in self.problem.budgets.items()}
            rise = sum(price * unused[key] for key, price in self.bracket.prices.items())
            optima[name] = self.bracket.lower_bound + rise
        return dataclasses.replace(self, evaluations=evaluations, entrants=entrants, optima_at_usage=optima)

    def with_entrant(self, name: str, policy: Any, *, progress: bool = False, **how: Any) -> "Comparison":
        """A comparison with one more row, for `policy`. A `name` that is taken gets a number.

        `how` is `env`, for its wrappers, and `vectorized`, `through_wrappers` and `deterministic`. These and
        `progress` are as in `evaluate`.
        """
        names = (name if copy == 1 else f"{name} ({copy})" for copy in itertools.count(1))
        name = next(free for free in names if free not in (*self.entrants, OPTIMAL, BRACKET))
        wrapped = adapt_to(self.problem, policy, **how)
        result = evaluate_quietly(self.problem, wrapped, steps=self.steps, seed=self.seed, progress=progress)
        result = with_trap(self.problem, result)
        warn_of_result(self.problem, result, name)
        return self._with_row(name, wrapped.given, result)

    def to_json(self) -> dict[str, Any]:
        """The environment, the rows, the best rule, the bracket and the notes, as JSON data."""
        return {
            **self.problem.to_json(),
            "policies": self.policies,
            "best_rule": self.best_rule,
            "bracket": None if self.bracket is None else self.bracket.to_json(),
            "notes": self.notes,
        }

    def _table(self) -> tuple[list[dict[str, Any]], list[str]]:
        rows, left_out = for_table(self.policies, self.problem.budgets)
        return rows, [*self.notes, *left_out]

    def to_markdown(self) -> str:
        """The table and its notes in Markdown."""
        return format_table(*self._table(), "markdown")

    def to_latex(self) -> str:
        """The table and its notes in LaTeX."""
        return format_table(*self._table(), "latex")

    def _repr_html_(self) -> str:
        rows, notes = self._table()
        return html_table(metric_table(rows), [*legend_of(rows), *notes])

    def __str__(self) -> str:
        return format_table(*self._table())


def against_optimum(problem: Problem, steps: int | None = None, seed: int = 0) -> Comparison:
    """A comparison with no rules and no bracket: only the optimum, if there is one."""
    if why_unsolvable(problem):
        return Comparison(problem, None, {}, {}, steps=steps, seed=seed)
    solver = BudgetSolver(problem) if problem.budgets else None
    solution = solve_under_budgets(solver) if solver else solve_without_budgets(problem)
    return Comparison(problem, solution, {}, {}, steps=steps, seed=seed, _solver=solver)


def _with_bracket(problem: Problem, given: Bracket | bool, steps: int | None, seed: int, progress: bool) -> Comparison:
    comparison = against_optimum(problem, steps, seed)
    if comparison.solution and problem.fully_observed:
        return dataclasses.replace(comparison, bracket=bracketing.exact_bracket(problem, comparison.solution))
    if given is False:
        return dataclasses.replace(comparison, own_notes=() if comparison.solution else (_NO_REFERENCE,))
    try:
        found = given if isinstance(given, Bracket) else bracketing.bracket(problem, seed=seed, progress=progress)
    except NoBracketError as error:
        return dataclasses.replace(
            comparison, own_notes=(str(error), *([] if comparison.solution else [_NO_REFERENCE]))
        )
    if found.stopped == "interrupted" and given is True:
        raise KeyboardInterrupt
    found = bracketing.with_listed_bound(problem, found)
    warn_of_result(problem, found.evaluation, "the bracket's policy")
    lower, upper = (format_metric("cost", bound) for bound in (found.lower_bound, found.upper_bound))
    note = (
        f"The best cost that these observations allow is between {lower} and {upper} "
        f"(by {found.method}). The gap range is measured from both ends."
    )
    evaluation = found.evaluation
    if problem.measures and found.problem.measures != problem.measures:
        evaluation = evaluate_quietly(problem, found.policy, steps=steps, seed=seed, progress=progress)
    comparison = dataclasses.replace(comparison, bracket=found, own_notes=(note, *found.notes))
    return comparison._with_row(BRACKET, found.policy, evaluation)


def _with_rules(comparison: Comparison, progress: bool) -> Comparison:
    problem = comparison.problem
    standard, best = standard_rules(problem), best_rule_name(problem)
    for name in dict.fromkeys([*standard, *filter(None, [best])]):
        comparison = comparison.with_entrant(name, name, progress=progress)
    notes = comparison.own_notes
    # Tuning by simulation is noisy, so a standard rule may still come out ahead here.
    best = cheapest_fair({name: comparison.evaluations[name] for name in filter(None, [best, *standard])})
    if best is not None:
        within = " within the budgets" if problem.budgets else ""
        notes += (f"The best of the rules{within}, with their numbers tuned, is {best}.",)
    elif reason := why_no_rule(problem):
        notes += (reason,)
    names = (OPTIMAL, *comparison.entrants)
    return dataclasses.replace(comparison, best_rule=best, baseline_names=names, own_notes=notes)


def _has_agent(policy: Any) -> bool:
    return any(map(is_agent, policy.values() if isinstance(policy, Mapping) else [policy]))


def _name_of(policy: Any) -> str:
    if isinstance(policy, Agent):
        return policy.algorithm
    if isinstance(policy, Mapping):
        return "by agent"
    return policy if isinstance(policy, str) else getattr(policy, "__name__", type(policy).__name__)


@takes_parameters
def compare(
    env: Source,
    policies: Iterable[Any] | Mapping[str, Any] = (),
    *,
    bracket: Bracket | bool = True,
    vectorized: bool = False,
    through_wrappers: bool | None = None,
    deterministic: bool = True,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **parameters: Any,
) -> Comparison:
    """Evaluate policies beside the optimum, the standard rules and the best tuned rule.

    Args:
        env: An ID, a model, an environment, or a function that makes one.
        policies: Anything that `evaluate` takes, in a list, or in a dict that names them.
        bracket: Whether to bracket an optimum that is out of reach, or a `Bracket` of this environment to use.
        vectorized: As in `evaluate`, for `policies`.
        through_wrappers: As in `evaluate`, for `policies`.
        deterministic: As in `evaluate`, for the agents among `policies`.
        steps: The steps of each simulation, those of the rules too.
        seed: Seeds each simulation, so that all meet the same random numbers.
        progress: Whether long work shows a progress bar.
        **parameters: As in `evaluate`: the parameters, `measures`, `budgets`, `horizon`, `start` and `discount`.
            The optimum, the best rule and the gaps are those of that criterion.

    Returns:
        A `Comparison`. Print it, or read its `policies`.

    Example:
        >>> comparison = freshma.compare("freshma/Polling-v0", ["random"])
        >>> [row["name"] for row in comparison.policies]
        ['optimal', 'round-robin', 'oldest-first', 'max-weight', 'whittle', 'random']
    """
    problem = problem_of(env, parameters)
    steps, seed = None if steps is None else check_integer("steps", steps, 1), check_integer("seed", seed)
    if not isinstance(bracket, Bracket | bool):
        raise FreshmaError(f"bracket={bracket!r} is not allowed: it must be True, False or the result of bracket(env).")
    if isinstance(bracket, Bracket) and not has_same_optimum(bracket.problem, problem):
        raise FreshmaError(
            "This bracket is of another environment, or other parameters, budgets or criterion. Leave it out to get a "
            "new one."
        )
    is_one = isinstance(problem.model, Decentralised) and is_for_each_agent(policies)
    if is_one or isinstance(policies, str | np.ndarray) or callable(policies) or not isinstance(policies, Iterable):
        policies = [policies]
    pairs = policies.items() if isinstance(policies, Mapping) else ((_name_of(each), each) for each in policies)
    how: dict[str, Any] = {"vectorized": vectorized, "env": env, "through_wrappers": through_wrappers}
    # Before the baselines, so that a policy that does not fit fails at once.
    wrapped_policies = [
        (str(name), adapt_to(problem, each, deterministic=deterministic or not _has_agent(each), **how))
        for name, each in pairs
    ]
    if not deterministic and all(wrapped.deterministic for _, wrapped in wrapped_policies):
        raise FreshmaError("deterministic=False is for trained agents, and there is none among the policies.")
    comparison = _with_rules(_with_bracket(problem, bracket, steps, seed, progress), progress)
    for name, wrapped in wrapped_policies:
        is_listed = isinstance(wrapped.given, str) and wrapped.given == name in comparison.baseline_names
        if not is_listed or (not isinstance(wrapped, LocalPolicies) and wrapped.wrappers.acting):
            comparison = comparison.with_entrant(name, wrapped, progress=progress)
    return comparison
