"""The methods for problems without an exact optimum. Each raises `LimitReached`, or returns when it is done."""

import itertools

import numpy as np

from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.observation_model import receiver_observations
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.brackets.beliefs.refinement import Refinement
from freshma_planners.brackets.beliefs.tracking import BeliefPolicy, control_variate
from freshma_planners.brackets.relaxation.index_policy import IndexPolicy
from freshma_planners.brackets.relaxation.lagrangian import relax
from freshma_planners.brackets.search import LimitReached, Search
from freshma_planners.brackets.upper_bound import measure
from freshma_planners.evaluation.scoring import evaluate_quietly
from freshma_planners.optimum.value_iteration import StoppingRule, relative_value_iteration

_FIRST_ROUNDS, _FIRST_STEPS, _MOST_STEPS = 8, 300_000, 50_000_000
# The relaxation's work is limited by this cautious rate and not by the clock, so that its bound is reproducible.
_HORIZON_SLOTS_PER_SECOND = 2e6
_BYTES_PER_ENTRY, _BYTES_PER_STATE = 100, 1000


def by_relaxation(problem: Problem, search: Search) -> IndexPolicy:
    relaxation = relax(problem, max(search.seconds, 1) * _HORIZON_SLOTS_PER_SECOND)
    search.raise_lower(relaxation.lower_bound, "relaxation")
    if not relaxation.complete:
        search.notes.append("The relaxation had to cut some nodes' waits short, which loosens it. Raise seconds.")
    return IndexPolicy(problem, relaxation.nodes)


def evaluate_index_policy(policy: IndexPolicy, search: Search, time_fraction: float) -> bool:
    """True if, within that fraction of the time left, a run's margin becomes a small part of the bracket's width."""
    steps, until = _FIRST_STEPS, search.elapsed + time_fraction * search.seconds_left
    while True:
        started = search.elapsed
        result = measure(policy, steps, max(until - started, 0.5), search.seed, search.check_interrupt)
        search.offer(policy, result)
        assert result.intervals is not None
        margin = result.intervals["average_cost"][1] - result.average_cost
        wanted = max((result.average_cost - search.lower_bound) / 15, result.average_cost * search.width / 10, 1e-12)
        if (result.converged and margin <= wanted) or steps == _MOST_STEPS:
            return True
        if until - search.elapsed < 2 * (search.elapsed - started):
            return False
        steps = int(min(steps * max(1.5 * min(margin / wanted, 10) ** 2, 4), _MOST_STEPS))


def _try_rules(problem: Problem, search: Search) -> None:
    for name in problem.stepped_model.rules():
        search.check_interrupt()
        search.offer(name, evaluate_quietly(problem, name, steps=_FIRST_STEPS, seed=search.seed))


def _simulate_belief_policy(refinement: Refinement, search: Search, steps: int, seconds: float) -> None:
    policy = BeliefPolicy(refinement.solver)
    controlled_cost = control_variate(refinement.solver, refinement.mdp_optimum)
    search.offer(
        policy, measure(policy, steps, max(seconds, 0.2), search.seed, search.check_interrupt, controlled_cost)
    )


def _refine(pomdp: POMDP, mdp_values: np.ndarray, search: Search) -> None:
    """Refine until a limit is reached. The policy is simulated at growing intervals, and once more at the end."""
    last_run = search.seconds / 7
    refinement = Refinement(pomdp, mdp_values, lambda: search.check_time(last_run))
    steps, next_run, round_seconds = _FIRST_STEPS, _FIRST_ROUNDS, 0.0
    try:
        for rounds in itertools.count(1):
            search.check_time(last_run + round_seconds)
            if refinement.peak_bytes() > search.bytes:
                raise LimitReached("memory")
            started = search.elapsed
            refinement.step()
            round_seconds = search.elapsed - started
            search.raise_lower(refinement.lower_bound, "beliefs")
            # Until there is an upper end, Ctrl-C has nothing to return.
            if rounds == next_run or (search.best is None and search.elapsed > min(search.seconds / 2, 5)):
                _simulate_belief_policy(refinement, search, steps, min(search.seconds / 20, search.seconds_left))
            if rounds == next_run:
                steps, next_run = min(2 * steps, _MOST_STEPS), rounds + rounds // 2
            if rounds >= _FIRST_ROUNDS:
                search.check_width()
    except LimitReached as limit:
        if limit.reason in ("time", "memory"):
            _simulate_belief_policy(refinement, search, min(8 * steps, _MOST_STEPS), search.seconds_left)
            search.check_width()
        raise


def _pomdp_within(problem: Problem, space: StateSpace, most_bytes: float) -> POMDP | None:
    room = most_bytes - _BYTES_PER_STATE * space.num_states
    if room <= 0:
        return None
    most_entries = int(room / _BYTES_PER_ENTRY)
    try:
        return POMDP(problem, space, receiver_observations(problem, space, most_entries), most_entries)
    except ModelTooLargeError:
        return None


def by_beliefs(problem: Problem, space: StateSpace, search: Search) -> None:
    """It starts from the fully observed optimum, and falls back on the model's rules where they are better."""
    observed = relative_value_iteration(space, 1.0, StoppingRule(1e-9, 1e-9), 100_000)[0]
    search.raise_lower(observed.lower, "beliefs")
    try:
        pomdp = _pomdp_within(problem, space, search.bytes)
        if pomdp is None:
            search.notes.append("There was no room for beliefs. Raise gigabytes.")
            raise LimitReached("memory")
        search.check_time()
        _refine(pomdp, observed.values, search)
    except LimitReached as limit:
        if limit.reason in ("time", "memory") and not search.is_narrow(0.03):
            _try_rules(problem, search)
        raise
