"""The methods for problems without an exact optimum. Each raises `LimitReached`, or returns when it is done."""

import contextlib
import itertools

import numpy as np

from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.hidden_chain import HiddenChain
from freshma_planners.brackets.beliefs.narrowing import Narrowing
from freshma_planners.brackets.beliefs.tracking import BeliefPolicy, steady_charge
from freshma_planners.brackets.measuring import measure
from freshma_planners.brackets.relaxation.index_policy import IndexPolicy
from freshma_planners.brackets.relaxation.pricing import relax
from freshma_planners.brackets.search import LimitReached, Search
from freshma_planners.evaluation.scoring import evaluate_quietly
from freshma_planners.optimum.value_iteration import Goal, iterate

_FIRST_ROUNDS, _FIRST_STEPS, _MOST_STEPS = 8, 300_000, 50_000_000
# A cautious figure, so that the bound does not depend on the machine's load.
_HORIZON_SLOTS_PER_SECOND = 2e6
_BYTES_PER_ENTRY, _BYTES_PER_STATE = 100, 1000


def by_relaxation(problem: Problem, search: Search) -> IndexPolicy:
    relaxation = relax(problem, max(search.seconds, 1) * _HORIZON_SLOTS_PER_SECOND)
    search.raise_lower(relaxation.lower_bound, "relaxation")
    if not relaxation.complete:
        search.notes.append("The relaxation had to cut some nodes' waits short, which loosens it. Raise seconds.")
    return IndexPolicy(problem, relaxation.nodes)


def measure_closely(policy: IndexPolicy, search: Search, share: float) -> bool:
    """Longer runs, in `share` of the time left, until the margin is a small part of the bracket. True if it is."""
    steps, until = _FIRST_STEPS, search.elapsed + share * search.seconds_left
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


def _run_plans(narrowing: Narrowing, search: Search, steps: int, seconds: float) -> None:
    policy, charge = BeliefPolicy(narrowing.planner), steady_charge(narrowing.planner, narrowing.informed_optimum)
    search.offer(policy, measure(policy, steps, max(seconds, 0.2), search.seed, search.check_interrupt, charge))


def _narrow(chain: HiddenChain, informed_values: np.ndarray, search: Search) -> None:
    """The policy is run after ever more rounds and for ever longer, and once more at the end."""
    last_run = search.seconds / 7
    narrowing = Narrowing(chain, informed_values, lambda: search.check_time(last_run))
    steps, next_run, round_seconds = _FIRST_STEPS, _FIRST_ROUNDS, 0.0
    try:
        for rounds in itertools.count(1):
            search.check_time(last_run + round_seconds)
            if narrowing.peak_bytes() > search.bytes:
                raise LimitReached("memory")
            started = search.elapsed
            narrowing.step()
            round_seconds = search.elapsed - started
            search.raise_lower(narrowing.lower_bound, "beliefs")
            # Until there is an upper end, Ctrl-C has nothing to return.
            if rounds == next_run or (search.best is None and search.elapsed > min(search.seconds / 2, 5)):
                _run_plans(narrowing, search, steps, min(search.seconds / 20, search.seconds_left))
            if rounds == next_run:
                steps, next_run = min(2 * steps, _MOST_STEPS), rounds + rounds // 2
            if rounds >= _FIRST_ROUNDS:
                search.check_width()
    except LimitReached as limit:
        if limit.args[0] in ("time", "memory"):
            _run_plans(narrowing, search, min(8 * steps, _MOST_STEPS), search.seconds_left)
            search.check_width()
        raise


def by_beliefs(problem: Problem, space: StateSpace, search: Search) -> None:
    """It starts from the optimum that sees everything, and falls back on the model's rules where they are better."""
    informed = iterate(space, 1.0, Goal(1e-9, 1e-9), 100_000)[0]
    search.raise_lower(informed.lower, "beliefs")
    try:
        room = search.bytes - _BYTES_PER_STATE * space.num_states
        chain = None
        with contextlib.suppress(ModelTooLargeError):
            chain = HiddenChain(problem, space, int(room / _BYTES_PER_ENTRY)) if room > 0 else None
        if chain is None:
            search.notes.append("There was no room for beliefs. Raise gigabytes.")
            raise LimitReached("memory")
        search.check_time()
        _narrow(chain, informed.values, search)
    except LimitReached as limit:
        if limit.args[0] in ("time", "memory") and not search.is_narrow(0.03):
            _try_rules(problem, search)
        raise
