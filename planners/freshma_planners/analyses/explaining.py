"""A policy as a few if-then lines, with the exact cost of following those.

This is policy extraction into a decision tree, in the manner of VIPER. Each state counts by how often it is visited,
and each choice by how far its Q-value is from that of the policy's own action. The lines may lead to states that the
policy avoids, so those are added and the lines are fitted again, as in DAgger. Exact occupancies replace the sampled
trajectories of both.
"""

import dataclasses
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import check_integer
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observability import Observations, observations_of
from freshma_env.warning import warn
from freshma_planners.access.explaining import local_explanation
from freshma_planners.analyses.diagnosis import advantages, counted_steps, tables_by_slot, weights_by_slot
from freshma_planners.analyses.lines import Fit, Line, fit_lines, seen_ranges
from freshma_planners.evaluation.exact import evaluate_table
from freshma_planners.evaluation.result import Evaluation, metric_named, notes_on_criterion
from freshma_planners.evaluation.scoring import warn_of_result
from freshma_planners.foreign.wrapped_policy import adapt
from freshma_planners.kernel import space_of
from freshma_planners.optimum.solving import Solution, solve_without_budgets
from freshma_planners.policies.given import named_rule
from freshma_planners.policies.node_ranking import ranks_by_beliefs
from freshma_planners.policies.table_policy import TablePolicy, policy_of_tables

_SLOTS_LEFT = "slots left"
_ROUNDS, _FITTED_STATES, _FIXED_ACTIONS = 10, 10_000, 32
# As shares of the optimal cost: what a line must save, and a difference that ends the search.
_LINE_PENALTY, _CLOSE_ENOUGH = 1e-5, 1e-4
_HIDDEN_STATE = (
    "The lines test only what the observation shows. The optimum sees the whole state, so the gap includes the value "
    "of what is hidden; bracket gives the best cost for an agent."
)
_READS_HIDDEN_STATE = (
    "The explained policy depends on hidden state, which the lines do not test, so they can only approximate it. "
    "With observation='index' they may test every field."
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Explanation:
    """A policy as if-then lines, and what following them costs. `print` shows the lines and their cost.

    Attributes:
        lines: The lines, the most used first. Exactly one of them holds in each state that offers a choice.
        shares: Each line's fraction of the decisions, when the lines are followed.
        policy: The lines as a table, to evaluate or save.
        average_cost: The exact average cost of following the lines, as in an `Evaluation`.
        gap: How far the lines' cost under the criterion is above the optimum; 0.01 is 1%. None if it is above an
            optimum of 0.
        explained_cost: The cost of the policy that was explained, under the criterion.
        converged: Whether the solver and both evaluations converged.
        notes: What a reader of the lines should know, in sentences.
        discounted_cost: The lines' discounted cost, if a discount was given.
        total_cost: The lines' cost over the horizon, if one was given.
        metrics: The model's metrics and the measures, when the lines are followed. Each is also an attribute.
    """

    lines: list[str]
    shares: list[float]
    policy: TablePolicy
    average_cost: float
    gap: float | None
    explained_cost: float
    converged: bool
    notes: tuple[str, ...] = ()
    discounted_cost: float | None = None
    total_cost: float | None = None
    metrics: dict[str, float] = dataclasses.field(default_factory=dict)

    def __getattr__(self, name: str) -> float:
        return metric_named(self.__dict__.get("metrics", {}), name)

    def __str__(self) -> str:
        problem = self.policy.problem
        gap = "and the optimum is 0" if self.gap is None else f"{self.gap:.2%} above the optimum"
        if isinstance(problem.model, Decentralised):
            gap = "with no gap to show" if self.gap is None else f"with a gap of {self.gap:.2%}"
        verdict = f"These lines cost {getattr(self, problem.criterion.cost_name):.5g}, {gap}."
        measures = [f"Their mean of {name} is {self.metrics[name]:.5g}." for name in problem.measures]
        return "\n".join([*self.lines, verdict, *measures, *self.notes])

    def to_json(self) -> dict[str, Any]:
        """The problem and the attributes except `policy`, as plain data. Of the `metrics` it has the measures."""
        problem = self.policy.problem
        names = ("lines", "shares", "average_cost", problem.criterion.cost_name, "gap", "explained_cost", "converged")
        measures = {"metrics": {name: self.metrics[name] for name in problem.measures}} if problem.measures else {}
        notes = {"notes": list(self.notes)} if self.notes else {}
        return {**problem.to_json(), **{name: getattr(self, name) for name in names}, **measures, **notes}


def _decided_by(seen: np.ndarray, choices: dict[str, np.ndarray | int]) -> dict[str, np.ndarray | int]:
    """The choices that are the same action in all states that look alike."""
    observations = Observations(seen[:, None])
    return {
        words: actions
        for words, actions in choices.items()
        if np.ndim(actions) == 0 or observations.decides(np.asarray(actions))
    }


class _Decisions:
    """The states that offer a choice, in the model's own words, and the policy's actions there.

    Under a horizon there is a decision for each slot and each such state, and the lines may test the slots that are
    left. Under hidden state it keeps only the tests and the choices that the observation decides.
    """

    def __init__(self, problem: Problem, best: Solution, actions: np.ndarray) -> None:
        """`actions` has shape (slots, states)."""
        self.problem, self._best, self.space = problem, best, (space := space_of(problem))
        self._advantages = np.atleast_2d(advantages(space, best))
        choosing = np.flatnonzero(np.diff(space.first_row) > 1)
        if not len(choosing):
            raise FreshmaError(
                f"{problem.env_id} never offers a choice of action here, so there is nothing to explain."
            )
        self._slots, self._numbers = np.repeat(np.arange(len(actions)), len(choosing)), np.tile(choosing, len(actions))
        self._rows = np.concatenate([space.rows_of(table)[choosing] for table in actions])
        seen = None if problem.fully_observed else observations_of(space).group_of[choosing]
        self._describe_states(space.states[choosing], seen, len(actions))
        self._describe_choices(space.states[choosing], seen, len(actions))
        self.cost_per_step = abs(best.criterion_cost) / counted_steps(problem.criterion)
        # A small loss for any other action, so that the lines follow an agent even where actions tie. The optimum
        # needs none: an action of equal value is optimal too.
        is_optimal = self._advantages[self._slots, self._rows].max() <= 0
        self._mismatch_loss = 0.0 if is_optimal else _CLOSE_ENOUGH * self.cost_per_step

    def _describe_states(self, states: np.ndarray, seen: np.ndarray | None, slots: int) -> None:
        summaries = {name: np.asarray(values) for name, values in self.problem.model.summaries(states).items()}
        for name, values in summaries.items():
            if values.shape != (len(states),) or (values % 1).any():
                raise FreshmaError(f"The summary {name!r} must be one integer for each state. Round or rescale it.")
        ranges = {name: seen_ranges(values, seen) for name, values in summaries.items()}
        self.names = [name for name in summaries if len(ranges[name]) > 1] or [*summaries][:1]
        self._ranges = None if seen is None else [ranges[name] for name in self.names]
        columns = [np.tile(summaries[name].astype(np.float32), slots) for name in self.names]
        if slots > 1:
            self.names.append(_SLOTS_LEFT)
            columns.append((slots - self._slots).astype(np.float32))
            self._ranges = self._ranges and [*self._ranges, seen_ranges(columns[-1], None)]
        self.quantities = np.column_stack(columns)

    def _describe_choices(self, states: np.ndarray, seen: np.ndarray | None, slots: int) -> None:
        model = self.problem.model
        described = model.spoken_actions(states)
        if seen is not None:
            described = _decided_by(seen, described) or Model.spoken_actions(model, states)
        uses = np.bincount(self.space.row_action[self._rows], minlength=model.num_actions)
        likeliest = np.argsort(-uses, kind="stable")[:_FIXED_ACTIONS]
        self.choices = {
            words: np.tile(action, slots) if np.ndim(action) else np.broadcast_to(action, len(self._rows))
            for words, action in described.items()
            if np.ndim(action) or action in likeliest
        }

    def weights(self, result: Evaluation) -> np.ndarray:
        """How much each decision counts in the cost of this result's table."""
        tables = tables_by_slot(self.problem, result.table)
        return weights_by_slot(self.problem, tables, result.occupancy, self._best)[self._slots, self._numbers]

    def losses(self, chosen: np.ndarray) -> np.ndarray:
        """Shape (chosen, choices): how far each choice is from the policy's in these decisions."""
        masks = look_at(self.space.model, self.space.states[self._numbers[chosen]])[1]
        rows = self.space.first_row[self._numbers[chosen], None] + masks * (masks.cumsum(axis=1) - 1)
        rows = np.take_along_axis(rows, np.column_stack([actions[chosen] for actions in self.choices.values()]), 1)
        slots, own = self._slots[chosen, None], self._rows[chosen, None]
        distance = np.abs(self._advantages[slots, rows] - self._advantages[slots, own])
        return distance + self._mismatch_loss * (rows != own)

    def fit(self, chosen: np.ndarray, losses: np.ndarray, most: int, line_penalty: float, seed: int) -> Fit:
        if self._ranges is None:
            return fit_lines(self.quantities[chosen], losses, most, line_penalty, seed)
        # The tree sees only the number of each value's range, so it cannot split states that look alike.
        columns = zip(self._ranges, self.quantities[chosen].T, strict=True)
        numbers = np.column_stack([ranges[:, 0].searchsorted(values, "right") - 1 for ranges, values in columns])
        loss, lines = fit_lines(numbers.astype(np.float32), losses, most, line_penalty, seed)
        return loss, [line.on_values(self._ranges) for line in lines]

    def policy(self, lines: list[Line]) -> TablePolicy:
        space, choices = self.space, list(self.choices.values())
        tables = np.zeros((len(self._advantages), space.num_states), np.int64)
        for line in lines:
            holds = line.holds(self.quantities)
            tables[self._slots[holds], self._numbers[holds]] = choices[line.choice][holds]
        allowed = np.array([space.row_action[space.rows_of(table)] for table in tables], np.int64)
        return policy_of_tables(self.problem, space.states, allowed)


def _evaluated(problem: Problem, policy: TablePolicy, values: np.ndarray | None = None) -> Evaluation:
    return dataclasses.replace(evaluate_table(space_of(problem), policy, values, problem), table=policy)


def _search(decisions: _Decisions, given: Evaluation, best: Solution, most: int) -> tuple[list[Line], Evaluation]:
    """The lines whose cost is nearest to the policy's."""
    problem, scale, given_weights = decisions.problem, decisions.cost_per_step, decisions.weights(given)
    weights = given_weights + 1e-15
    tried: list[tuple[float, list[Line], Evaluation]] = []
    for seed in range(_ROUNDS):
        chosen = np.argsort(-weights, kind="stable")[:_FITTED_STATES]
        losses = weights[chosen, None] * decisions.losses(chosen)
        expected, lines = decisions.fit(chosen, losses, most, _LINE_PENALTY * scale, seed)
        result = next((result for _, known, result in tried if known == lines), None)
        result = result or _evaluated(problem, decisions.policy(lines), best.values)
        miss = abs(result.criterion_cost - given.criterion_cost) / counted_steps(problem.criterion)
        tried.append((miss + _LINE_PENALTY * scale * len(lines), lines, result))
        if miss <= _CLOSE_ENOUGH * scale:
            break
        # Add the states that these lines visit, with a weight that falls as their cost grows. Otherwise one costly
        # trap would outweigh all other states in the next fit.
        weights += min(1.0, 2 * (expected + _CLOSE_ENOUGH * scale) / miss) * decisions.weights(result)
        weights *= given_weights.sum() / weights.sum()
    return min(tried, key=lambda entry: entry[0])[1:]


def _gap(result: Evaluation, best: Solution) -> float | None:
    # At an optimum of 0, a cost within the solver's bounds differs from it by rounding only.
    return 0.0 if best.reference_cost == 0 and result.criterion_cost <= best.upper_bound else best.gap_of(result)


def _check_explainable(problem: Problem) -> None:
    if problem.as_receiver:
        raise FreshmaError("explain needs the whole state, which a receiver does not see. Leave out observation.")
    if problem.budgets:
        raise FreshmaError(
            "explain does not take budgets: the optimum under a budget acts at random in some states, and if-then "
            "lines could overspend. Leave out budgets. To explain the trade-off, add the usage to the cost at the "
            "price in solve(env).prices."
        )


def _explained(problem: Problem, policy: Any, env: Source, best: Solution) -> Evaluation:
    """The exact result of the policy that is to be explained, with its table."""
    if isinstance(policy, str) and policy == "optimal":
        return dataclasses.replace(best, table=best.policy)
    if isinstance(policy, str) and ranks_by_beliefs(problem, policy):
        warn(f"The rule {policy} tracks beliefs here. The lines describe its form that has no memory.")
        policy = named_rule(problem, policy)(space_of(problem).states)
    tables = tables_by_slot(problem, adapt(problem, policy, env=env))
    return _evaluated(problem, policy_of_tables(problem, space_of(problem).states, tables))


@takes_parameters
def explain(env: Source, policy: Any = "optimal", lines: int = 8, **parameters: Any) -> Explanation:
    """Describe a policy by a few if-then lines, and score those lines exactly.

    The lines test only what the observation shows. Their gap is to the optimum that sees the whole state.
    For random access they give a node's probability of sending, and the best policy is the one that `bracket` finds.

    Args:
        env: An ID, a model or an environment, within the size limit and without budgets.
        policy: "optimal", or anything that `evaluate` scores exactly. Of a random policy, the lines describe the
            likeliest actions.
        lines: The most lines to use, from 1 to 256.
        **parameters: The model's parameters, `observation`, `max_states`, and as in `evaluate`, `measures`,
            `discount`, `horizon` and `start`. Under a horizon the lines may test how many slots are left.

    Returns:
        An `Explanation`, with the `lines`, their `average_cost` and their `gap` to the optimum.

    Example:
        >>> import freshma
        >>> freshma.explain("freshma/Polling-v0", "round-robin", num_nodes=3, max_age=4).lines
        ['always poll the next node in turn']
    """
    problem, lines = problem_of(env, parameters), check_integer("lines", lines, 1, 256)
    _check_explainable(problem)
    if isinstance(problem.model, Decentralised):
        return Explanation(**local_explanation(problem, policy, env, lines))
    # The lines are fitted on the joint states, so a network that has too many is refused before it is solved.
    space_of(problem)
    best = solve_without_budgets(problem)
    given = _explained(problem, policy, env, best)
    assert given.table is not None
    tables = tables_by_slot(problem, given.table)
    if tables.ndim == 3 and tables.max(axis=2).min() < 1:
        warn("This policy acts at random in some states. The lines describe its likeliest actions.")
    notes = [] if problem.fully_observed else [_HIDDEN_STATE]
    if notes and given.table.reads_hidden_state():
        warn(_READS_HIDDEN_STATE)
        notes.append(_READS_HIDDEN_STATE)
    decisions = _Decisions(problem, best, tables if tables.ndim == 2 else tables.argmax(axis=2))
    found, result = _search(decisions, given, best, lines)
    warn_of_result(problem, result, "these lines")

    assert result.table is not None
    visits = decisions.weights(result)
    shares = np.array([visits[line.holds(decisions.quantities)].sum() for line in found]) / (visits.sum() or 1)
    order = np.argsort(-shares, kind="stable")
    return Explanation(
        lines=[found[place].sentence(decisions.names, decisions.quantities, [*decisions.choices]) for place in order],
        shares=shares[order].tolist(),
        policy=result.table,
        average_cost=result.average_cost,
        gap=_gap(result, best),
        explained_cost=given.criterion_cost,
        converged=best.converged and given.converged and result.converged,
        notes=(*notes_on_criterion(problem.criterion)[:1], *notes),
        discounted_cost=result.discounted_cost,
        total_cost=result.total_cost,
        metrics=result.metrics,
    )
