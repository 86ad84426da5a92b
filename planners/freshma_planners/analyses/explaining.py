"""A policy as a few if-then lines, with the exact cost of following those.

This is policy extraction into a decision tree, in the manner of VIPER. Each state counts by how often it is visited,
and each choice by how far its Q-value is from that of the policy's own action. The lines may lead to states that the
policy avoids, so those are added and the lines are fitted again, as in DAgger. Exact occupancies replace the sampled
trajectories of both.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observability import observations_of, reads_hidden_state
from freshma_planners.analyses.diagnosis import advantages
from freshma_planners.analyses.lines import Fit, Line, fit_lines, seen_ranges
from freshma_planners.evaluation.scoring import Evaluation, evaluate_table, warn_of_result
from freshma_planners.foreign.shortcuts import tabulate
from freshma_planners.foreign.wrapped_policy import adapt
from freshma_planners.kernel import space_of
from freshma_planners.optimum.solving import Solution, solve_without_budgets
from freshma_planners.policies.table_policy import TablePolicy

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
        average_cost: The exact long-run average cost of following the lines.
        gap: How far that cost is above the optimum; 0.01 is 1%. None if it is above an optimum of 0.
        explained_cost: The average cost of the policy that was explained.
        converged: Whether the solver and both evaluations converged.
        notes: What a reader of the lines should know, in sentences.
    """

    lines: list[str]
    shares: list[float]
    policy: TablePolicy
    average_cost: float
    gap: float | None
    explained_cost: float
    converged: bool
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        gap = "and the optimum is 0" if self.gap is None else f"{self.gap:.2%} above the optimum"
        verdict = f"These lines cost {self.average_cost:.5g}, {gap}."
        return "\n".join([*self.lines, verdict, *self.notes])

    def to_json(self) -> dict[str, Any]:
        """The problem and every attribute except `policy`, as plain data."""
        names = [field.name for field in dataclasses.fields(self) if field.name not in ("policy", "notes")]
        notes = {"notes": list(self.notes)} if self.notes else {}
        return {**self.policy.problem.to_json(), **{name: getattr(self, name) for name in names}, **notes}


def _decided_by(seen: np.ndarray, choices: dict[str, np.ndarray | int]) -> dict[str, np.ndarray | int]:
    """The choices that are the same action in all states that look alike."""
    first, group = np.unique(seen, return_index=True, return_inverse=True)[1:]
    return {
        words: actions
        for words, actions in choices.items()
        if np.ndim(actions) == 0 or np.array_equal(actions, np.take(actions, first[group]))
    }


class _Decisions:
    """The states that offer a choice, in the model's own words, and the policy's actions there.

    Under hidden state it keeps only the tests and the choices that the observation decides.
    """

    def __init__(self, problem: Problem, best: Solution, actions: np.ndarray) -> None:
        self.space = space = space_of(problem)
        self.numbers = np.flatnonzero(np.diff(space.first_row) > 1)
        if not len(self.numbers):
            raise FreshmaError(
                f"{problem.env_id} never offers a choice of action here, so there is nothing to explain."
            )
        states, self._rows = space.states[self.numbers], space.rows_of(actions)[self.numbers]
        summaries = {name: np.asarray(values) for name, values in problem.model.summaries(states).items()}
        for name, values in summaries.items():
            if values.shape != (len(states),) or (values % 1).any():
                raise FreshmaError(f"The summary {name!r} must be one integer for each state. Round or rescale it.")
        seen = None if problem.fully_observed else observations_of(space).group_of[self.numbers]
        ranges = {name: seen_ranges(values, seen) for name, values in summaries.items()}
        self.names = [name for name in summaries if len(ranges[name]) > 1] or [*summaries][:1]
        self._ranges = None if seen is None else [ranges[name] for name in self.names]
        self.quantities = np.column_stack([summaries[name].astype(np.float32) for name in self.names])

        described = problem.model.spoken_actions(states)
        if seen is not None:
            described = _decided_by(seen, described) or Model.spoken_actions(problem.model, states)
        uses = np.bincount(space.row_action[self._rows], minlength=problem.model.num_actions)
        likeliest = np.argsort(-uses, kind="stable")[:_FIXED_ACTIONS]
        self.choices = {
            words: np.broadcast_to(action, len(states))
            for words, action in described.items()
            if np.ndim(action) or action in likeliest
        }
        self._advantages = advantages(space, best)
        # A small loss for any other action, so that the lines follow an agent even where actions tie. The optimum
        # needs none: an action of equal value is optimal too.
        self._mismatch_loss = _CLOSE_ENOUGH * abs(best.average_cost) * (self._advantages[self._rows].max() > 0)

    def losses(self, chosen: np.ndarray) -> np.ndarray:
        """Shape (chosen, choices): how far each choice is from the policy's in these decisions."""
        masks = look_at(self.space.model, self.space.states[self.numbers[chosen]])[1]
        rows = self.space.first_row[self.numbers[chosen], None] + masks * (masks.cumsum(axis=1) - 1)
        rows = np.take_along_axis(rows, np.column_stack([actions[chosen] for actions in self.choices.values()]), 1)
        own = self._rows[chosen, None]
        return np.abs(self._advantages[rows] - self._advantages[own]) + self._mismatch_loss * (rows != own)

    def fit(self, chosen: np.ndarray, losses: np.ndarray, most: int, line_penalty: float, seed: int) -> Fit:
        if self._ranges is None:
            return fit_lines(self.quantities[chosen], losses, most, line_penalty, seed)
        # The tree sees only the number of each value's range, so it cannot split states that look alike.
        columns = zip(self._ranges, self.quantities[chosen].T, strict=True)
        numbers = np.column_stack([ranges[:, 0].searchsorted(values, "right") - 1 for ranges, values in columns])
        loss, lines = fit_lines(numbers.astype(np.float32), losses, most, line_penalty, seed)
        return loss, [line.on_values(self._ranges) for line in lines]

    def table(self, lines: list[Line]) -> np.ndarray:
        table, choices = np.zeros(self.space.num_states, np.int64), list(self.choices.values())
        for line in lines:
            holds = line.holds(self.quantities)
            table[self.numbers[holds]] = choices[line.choice][holds]
        return self.space.row_action[self.space.rows_of(table)].astype(np.int64)


def _search(decisions: _Decisions, given: Evaluation, best: Solution, most: int) -> tuple[list[Line], Evaluation]:
    """The lines whose cost is nearest to the policy's."""
    assert given.occupancy is not None
    weights, scale = given.occupancy[decisions.numbers] + 1e-15, abs(best.average_cost)
    tried: list[tuple[float, list[Line], Evaluation]] = []
    for seed in range(_ROUNDS):
        chosen = np.argsort(-weights, kind="stable")[:_FITTED_STATES]
        losses = weights[chosen, None] * decisions.losses(chosen)
        expected, lines = decisions.fit(chosen, losses, most, _LINE_PENALTY * scale, seed)
        result = next((result for _, known, result in tried if known == lines), None)
        result = result or evaluate_table(decisions.space, decisions.table(lines), best.values)
        miss = abs(result.average_cost - given.average_cost)
        tried.append((miss + _LINE_PENALTY * scale * len(lines), lines, result))
        if miss <= _CLOSE_ENOUGH * scale:
            break
        # Add the states that these lines visit, with a weight that falls as their cost grows. Otherwise one costly
        # trap would outweigh all other states in the next fit.
        assert result.occupancy is not None
        weights += min(1.0, 2 * (expected + _CLOSE_ENOUGH * scale) / miss) * result.occupancy[decisions.numbers]
        weights *= given.occupancy[decisions.numbers].sum() / weights.sum()
    return min(tried, key=lambda entry: entry[0])[1:]


def _gap(cost: float, best: Solution) -> float | None:
    if best.average_cost == 0 or (best.converged and best.lower_bound <= 0 <= best.upper_bound):
        return 0.0 if cost <= best.upper_bound else None
    return (cost - best.average_cost) / abs(best.average_cost)


def explain(env: Source, policy: Any = "optimal", lines: int = 8, **parameters: Any) -> Explanation:
    """Describe a policy by a few if-then lines, and score those lines exactly.

    The lines test only what the observation shows. Their gap is to the optimum that sees the whole state.

    Args:
        env: An ID, a model or an environment, within the size limit and without budgets.
        policy: "optimal", or anything that `evaluate` scores exactly. Of a random policy, the lines describe the
            likeliest actions.
        lines: The most lines to use, from 1 to 256.
        **parameters: The model's parameters, `observation` and `max_states`.

    Returns:
        An `Explanation`, with the `lines`, their `average_cost` and their `gap` to the optimum.

    Example:
        >>> import freshma
        >>> freshma.explain("freshma/Polling-v0", "round-robin", num_nodes=3, max_age=4).lines
        ['always poll the next node in turn']
    """
    problem, lines = problem_of(env, parameters), check_integer("lines", lines, 1, 256)
    if problem.as_receiver:
        raise FreshmaError("explain needs the whole state, which a receiver does not see. Leave out observation.")
    if problem.budgets:
        raise FreshmaError(
            "explain does not take budgets: the optimum under a budget acts at random in some states, and if-then "
            "lines could overspend. Leave out budgets. To explain the trade-off, add the usage to the cost at the "
            "price in solve(env).prices."
        )
    best, space = solve_without_budgets(problem), space_of(problem)
    given: Evaluation
    if isinstance(policy, str) and policy == "optimal":
        table, given = np.asarray(best.policy), best
    else:
        table = tabulate(problem, adapt(problem, policy, env=env))
        given = evaluate_table(space, table)
    if table.ndim == 2 and table.max(axis=1).min() < 1:
        message = "This policy acts at random in some states. The lines describe its likeliest actions."
        warnings.warn(message, FreshmaWarning, stacklevel=2)
    notes = [] if problem.fully_observed else [_HIDDEN_STATE]
    if notes and reads_hidden_state(space, table):
        warnings.warn(_READS_HIDDEN_STATE, FreshmaWarning, stacklevel=2)
        notes.append(_READS_HIDDEN_STATE)
    decisions = _Decisions(problem, best, table if table.ndim == 1 else table.argmax(axis=1))
    found, result = _search(decisions, given, best, lines)
    warn_of_result(problem, result, "these lines")

    assert result.occupancy is not None
    visits = result.occupancy[decisions.numbers]
    shares = np.array([visits[line.holds(decisions.quantities)].sum() for line in found]) / (visits.sum() or 1)
    order = np.argsort(-shares, kind="stable")
    return Explanation(
        lines=[found[place].sentence(decisions.names, decisions.quantities, [*decisions.choices]) for place in order],
        shares=shares[order].tolist(),
        policy=TablePolicy(problem, space.states, decisions.table(found)),
        average_cost=result.average_cost,
        gap=_gap(result.average_cost, best),
        explained_cost=given.average_cost,
        converged=best.converged and given.converged and result.converged,
        notes=tuple(notes),
    )
