"""The method for a small model with hidden state. It runs until a limit is reached, and then raises `LimitReached`."""

import contextlib
import dataclasses
import functools
import math
from typing import NoReturn

import numpy as np

from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.exploring import explore_cached, why_refused
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.model import Model, always
from freshma_env.problem import Problem
from freshma_env.stepping.observability import Observations, observations_of
from freshma_planners.brackets.beliefs.budgets import RoundsUnderBudgets
from freshma_planners.brackets.beliefs.closed_classes import MultichainGrid
from freshma_planners.brackets.beliefs.memoryless import MemorylessPolicy
from freshma_planners.brackets.beliefs.observation_model import (
    is_built_in_receiver,
    plain_observations,
    receiver_observations,
)
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.brackets.beliefs.refinement import Refinement
from freshma_planners.brackets.beliefs.rounds import Rounds
from freshma_planners.brackets.result import NoBracketError
from freshma_planners.brackets.search import LimitReached, Search
from freshma_planners.brackets.upper_bound import FIRST_STEPS, MOST_STEPS
from freshma_planners.evaluation.scoring import evaluate_quietly
from freshma_planners.policies.table_policy import checked_table
from freshma_planners.solver.horizon import induction
from freshma_planners.solver.solver import Solver
from freshma_planners.solver.stopping import typical_size

_FIRST_ROUNDS = 8
# Of the whole time.
_RUN_SHARE, _LAST_RUN_SHARE, _RULES_SHARE = 1 / 20, 1 / 7, 1 / 10
# With fewer transitions the first rounds take less time than one run of the policy, so no limit cuts them short.
_FEW_TRANSITIONS, _LATEST_FIRST_RUN = 2000, 5
_BYTES_PER_ENTRY, _BYTES_PER_STATE = 100, 1000
_ROUNDING, _WIDTH_FOR_RULES = 1e-6, 0.03
# The policy is simulated in whole episodes. A discounted one has about 14 times as many slots as its weights sum to.
_LONGEST_HORIZON, _HIGHEST_DISCOUNT = 100_000, 0.9998

_READS_MASKS = (
    "The action mask shows more than the observation. The bounds are for an agent that reads both, so pass "
    "action_masks to the policy's predict."
)
_SEVERAL_CLASSES = (
    "The model has several closed classes of states. The lower bound lets the agent learn in the end which one it is "
    "in, so it stays loose if the agent never can. A discount or a horizon avoids that."
)
_BUDGETS_AMONG_CLASSES = (
    "The budgets limit the mean over those classes, but the policy keeps to them in each class alone, which may cost "
    "more. Give a start in each class, with a limit of its own."
)


def listed_model(problem: Problem) -> Model:
    """The model whose states are listed. A user's own receiver's view is a model like any other."""
    model = problem.model if is_built_in_receiver(problem) else problem.stepped_model
    if not isinstance(model, Model):
        raise NoBracketError(f"{type(problem.model).__name__}.receiver_view() must return a Model, not {model!r}.")
    if model.tallies != problem.model.tallies:
        raise NoBracketError(
            f"{type(problem.model).__name__}.receiver_view() has the tallies {model.tallies}. To be bracketed it must "
            f"have those of its model, {problem.model.tallies}."
        )
    return model


def why_no_beliefs(problem: Problem) -> str | None:
    model, criterion = listed_model(problem), problem.criterion
    if refusal := why_refused(model, problem.max_states):
        own_view = "" if model is problem.model else "An own receiver_view is listed whole, with its memory. "
        return f"Beliefs and exact solving need a small model. {own_view}{refusal}"
    if (criterion.horizon or 0) > _LONGEST_HORIZON or (criterion.discount or 0) > _HIGHEST_DISCOUNT:
        return (
            f"With hidden state, the horizon can be at most {_LONGEST_HORIZON:,} and the discount at most "
            f"{_HIGHEST_DISCOUNT}, since whole episodes are simulated. Use the long-run average in their place."
        )
    return None


def _slots(problem: Problem) -> float:
    """The criterion's cost if each slot costs 1."""
    return problem.criterion.horizon or 1 / (1 - (problem.criterion.discount or 0.0))


def _start_in(problem: Problem, space: StateSpace) -> int:
    return dataclasses.replace(problem, model=space.model).start_in(space)


def _try_rules(problem: Problem, search: Search) -> None:
    for name in problem.stepped_model.rules():
        search.check_interrupt()
        search.offer(name, evaluate_quietly(problem, name, steps=FIRST_STEPS, seed=search.seed))


def _try_memoryless(problem: Problem, space: StateSpace, index: Observations, search: Search) -> None:
    """The model's rules that read no hidden state, and then the constant actions and the rules' variants."""
    model, tried = space.model, set()
    standard, until = model.rules(), search.elapsed + max(_RULES_SHARE * search.seconds, 1)
    constant = {f"always {name}": always(action) for action, name in enumerate(model.action_names())}
    for name, rule in {**standard, **constant, **model.rule_variants()}.items():
        search.check_interrupt()
        if name not in standard and search.best and search.elapsed > until:
            break
        table = checked_table(rule(space.states), space.num_states, model.num_actions)
        table = space.row_action[space.rows_of(table if table.ndim == 1 else table.argmax(axis=1))]
        actions = table[index.examples].astype(np.int64)
        if index.decides(table) and (key := hash(actions.tobytes())) not in tried:
            tried.add(key)
            policy = MemorylessPolicy(problem, index, actions)
            search.offer(policy, evaluate_quietly(problem, policy, steps=FIRST_STEPS, seed=search.seed))


def _refine(rounds: Rounds, search: Search) -> NoReturn:
    """Refine until a limit is reached. The policy is tried at growing intervals, and once more at the end."""
    number, steps, next_run, round_seconds = 0, FIRST_STEPS, _FIRST_ROUNDS, 0.0
    is_tiny = rounds.refinement.pomdp.transitions.nnz < _FEW_TRANSITIONS and not rounds.problem.criterion.horizon
    first_run_by = math.inf if is_tiny else min(search.seconds / 2, _LATEST_FIRST_RUN)
    try:
        while True:
            number += 1
            search.check_time(_LAST_RUN_SHARE * search.seconds + round_seconds)
            if rounds.refinement.peak_bytes() > search.bytes:
                raise LimitReached("memory")
            started = search.elapsed
            rounds.refine()
            round_seconds = search.elapsed - started
            # Until there is an upper end, Ctrl-C has nothing to return.
            if number == next_run or (search.best is None and search.elapsed > first_run_by):
                rounds.try_policy(steps, min(_RUN_SHARE * search.seconds, search.seconds_left))
            if number == next_run:
                steps, next_run = min(2 * steps, MOST_STEPS), number + number // 2
            if number == _FIRST_ROUNDS and rounds.problem.criterion.is_average and not search.is_narrow(search.width):
                rounds.list_beliefs()
            if number >= _FIRST_ROUNDS:
                search.check_width()
    except LimitReached as limit:
        if limit.reason in ("time", "memory"):
            rounds.try_policy(min(8 * steps, MOST_STEPS), search.seconds_left)
            search.check_width()
        raise


def _fully_observed_bound(problem: Problem, space: StateSpace) -> float:
    criterion, start = problem.criterion, _start_in(problem, space)
    if criterion.horizon:
        return float(induction(space, criterion.horizon).lower[start])
    return Solver(space, criterion.discount, start).run().lower


def _refinement_within_memory(
    problem: Problem, space: StateSpace, index: Observations | None, search: Search
) -> Refinement:
    most_entries = int((search.bytes - _BYTES_PER_STATE * space.num_states) / _BYTES_PER_ENTRY)
    with contextlib.suppress(ModelTooLargeError):
        if most_entries > 0:
            if index:
                shown = plain_observations(space, index.group_of, index)
            else:
                shown = receiver_observations(problem, space, most_entries)
            pomdp = POMDP(space, shown, most_entries, _start_in(problem, space))
            search.check_time()
            check = functools.partial(search.check_time, _LAST_RUN_SHARE * search.seconds)
            return Refinement(pomdp, check, criterion=problem.criterion)
    search.raise_lower(_fully_observed_bound(problem, space), "beliefs")
    search.notes.append("There was no room for beliefs. Raise gigabytes.")
    raise LimitReached("memory")


def by_beliefs(problem: Problem, search: Search, time_fraction: float = 1.0) -> NoReturn:
    """It is the last method, and takes all the time. It falls back on the model's rules where they are better."""
    space = explore_cached(listed_model(problem), problem.max_states)
    index = None if is_built_in_receiver(problem) else observations_of(space, with_masks=True)
    search.resolution = _ROUNDING * typical_size(space.costs) * _slots(problem)
    search.raise_lower(float(space.costs.min()) * _slots(problem), "beliefs")
    if index and index.needs_masks:
        search.notes.append(_READS_MASKS)
    try:
        refinement = _refinement_within_memory(problem, space, index, search)
        search.raise_lower(refinement.lower_bound, "beliefs")
        if isinstance(refinement.grid, MultichainGrid):
            search.why_wide += [_SEVERAL_CLASSES, *[_BUDGETS_AMONG_CLASSES] * bool(problem.budgets)]
        _refine((RoundsUnderBudgets if problem.budgets else Rounds)(problem, space, refinement, search), search)
    except LimitReached as limit:
        if limit.reason in ("time", "memory") and not search.is_narrow(_WIDTH_FOR_RULES):
            if index:
                _try_memoryless(problem, space, index, search)
            else:
                _try_rules(problem, search)
        raise
