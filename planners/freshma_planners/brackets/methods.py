"""The methods for problems without an exact optimum. Each raises `LimitReached`, or returns when it is done."""

import contextlib
import dataclasses
import itertools
import math

import numpy as np

from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.model import COST, always
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem
from freshma_planners.brackets.beliefs.memoryless import MemorylessPolicy, ObservationIndex
from freshma_planners.brackets.beliefs.observation_model import (
    is_built_in_receiver,
    plain_observations,
    receiver_observations,
)
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.brackets.beliefs.refinement import Refinement
from freshma_planners.brackets.beliefs.tracking import belief_policy, control_variate
from freshma_planners.brackets.predicting import Policy
from freshma_planners.brackets.relaxation.index_policy import IndexPolicy
from freshma_planners.brackets.relaxation.lagrangian import relax
from freshma_planners.brackets.relaxation.scheduling import is_plain_scheduling, relax_scheduling
from freshma_planners.brackets.relaxation.scheduling_policy import ControlVariate, SchedulingPolicy
from freshma_planners.brackets.search import LimitReached, Search, upper_end_of
from freshma_planners.brackets.upper_bound import measure
from freshma_planners.evaluation.scoring import evaluate_quietly
from freshma_planners.optimum.solver import Solver, StoppingRule
from freshma_planners.policies.table_policy import checked_table

_FIRST_ROUNDS, _FIRST_STEPS, _MOST_STEPS = 8, 300_000, 50_000_000
# The relaxation's work is limited by this cautious rate and not by the clock, so that its bound is reproducible.
_HORIZON_SLOTS_PER_SECOND = 2e6
# A poor price gives neither a useful bound nor a policy, so even a short limit leaves this long for it.
_SECONDS_FOR_A_PRICE = 30
_NODE_STEPS_PER_RULE = 30_000_000
_LAST_RUN_SHARE = 1 / 7
# With fewer transitions the first rounds take less time than one run of the policy, so no limit cuts them short.
_FEW_TRANSITIONS = 2000
_BYTES_PER_ENTRY, _BYTES_PER_STATE = 100, 1000


def _by_relaxing_nodes(
    problem: Problem, model: Scheduling, search: Search, is_small: bool
) -> tuple[Policy, ControlVariate | None]:
    relaxation = relax_scheduling(model, lambda: search.elapsed > max(search.seconds, _SECONDS_FOR_A_PRICE))
    search.raise_lower(relaxation.lower_bound, "relaxation")
    if not relaxation.complete:
        search.notes.append("The relaxation ran out of time before its best price, which loosens it. Raise seconds.")
    if not relaxation.tight:
        search.notes.append(
            "A node's least cost depends on which closed set of states it enters, so the relaxation may be loose."
        )
    if model.has_hidden_nodes() and not is_small:
        search.notes.append(
            "The lower bound is for a scheduler that also sees the nodes' hidden state, so it may be out of reach. "
            "The policy sees only the observation."
        )
    policy = SchedulingPolicy(problem, relaxation.slot_costs)
    return policy, None if relaxation.multichain else ControlVariate(model, relaxation.slot_costs)


def by_relaxation(problem: Problem, search: Search, is_small: bool) -> tuple[Policy, ControlVariate | None]:
    if isinstance(problem.model, Scheduling):
        return _by_relaxing_nodes(problem, problem.model, search, is_small)
    relaxation = relax(problem, max(search.seconds, 1) * _HORIZON_SLOTS_PER_SECOND)
    search.raise_lower(relaxation.lower_bound, "relaxation")
    if not relaxation.complete:
        search.notes.append("The relaxation had to cut some nodes' waits short, which loosens it. Raise seconds.")
    return IndexPolicy(problem, relaxation.nodes), None


def evaluate_index_policy(policy: Policy, variate: ControlVariate | None, search: Search, time_fraction: float) -> bool:
    """True if, within that fraction of the time left, a run's margin becomes a small part of the bracket's width."""
    steps, until = _FIRST_STEPS, search.elapsed + time_fraction * search.seconds_left
    while True:
        started = search.elapsed
        result = measure(policy, steps, max(until - started, 0.5), search.seed, search.check_interrupt, variate)
        search.offer(policy, result)
        assert result.intervals is not None
        margin = result.intervals["average_cost"][1] - result.average_cost
        wanted = max(
            (result.average_cost - search.lower_bound) / 15, abs(result.average_cost) * search.width / 10, 1e-12
        )
        if (result.converged and margin <= wanted) or steps == _MOST_STEPS:
            return True
        if until - search.elapsed < 2 * (search.elapsed - started):
            return False
        steps = int(min(steps * max(1.5 * min(margin / wanted, 10) ** 2, 4), _MOST_STEPS))


def try_scheduling_rules(problem: Problem, search: Search) -> None:
    """With few nodes, or hidden ones, a rule can beat the relaxation's policy. None of them reads hidden state."""
    if not is_plain_scheduling(problem) or search.is_narrow(max(search.width, 0.03)):
        return
    run_seconds = 0.0
    for name in reversed(problem.model.rules()):
        search.check_interrupt()
        if search.seconds_left <= run_seconds:
            return
        started, steps = search.elapsed, min(_FIRST_STEPS, _NODE_STEPS_PER_RULE // problem.model.num_actions)
        search.offer(name, evaluate_quietly(problem, name, steps=steps, seed=search.seed))
        run_seconds = search.elapsed - started


def _try_rules(problem: Problem, search: Search) -> None:
    for name in problem.stepped_model.rules():
        search.check_interrupt()
        search.offer(name, evaluate_quietly(problem, name, steps=_FIRST_STEPS, seed=search.seed))


def _try_memoryless(problem: Problem, space: StateSpace, index: ObservationIndex, search: Search) -> None:
    """The model's rules that read no hidden state, and then the constant actions and the rules' variants."""
    model, tried = space.model, set()
    standard, until = model.rules(), search.elapsed + max(search.seconds / 10, 1)
    constant = {f"always {name}": always(action) for action, name in enumerate(model.action_names())}
    for name, rule in {**standard, **constant, **model.rule_variants()}.items():
        search.check_interrupt()
        if name not in standard and search.best and search.elapsed > until:
            break
        table = checked_table(rule(space.states), space.num_states, model.num_actions)
        table = space.row_action[space.rows_of(table if table.ndim == 1 else table.argmax(axis=1))]
        actions = table[index.examples].astype(np.int64)
        if (actions[index.group_of] == table).all() and (key := hash(actions.tobytes())) not in tried:
            tried.add(key)
            policy = MemorylessPolicy(problem, index, actions)
            search.offer(policy, evaluate_quietly(problem, policy, steps=_FIRST_STEPS, seed=search.seed))


def _simulate_belief_policy(refinement: Refinement, search: Search, steps: int, seconds: float) -> None:
    policy = belief_policy(refinement.solver)
    controlled_cost = control_variate(refinement.solver, refinement.mdp_optimum)
    limits = (max(seconds, 0.2), search.seed, search.check_interrupt, controlled_cost)
    result = measure(policy, steps, *limits)
    if not result.converged and upper_end_of(result) - result.average_cost < search.resolution:
        # Copies that cycle in step seem to drift, when the halves of the run cut the cycle differently. Such a run
        # has no noise, so it has converged if a shorter one gives the same cost.
        shorter = measure(policy, (result.simulated_steps or steps) * 3 // 5, *limits)
        allowed = max(search.resolution, 1e-4 * abs(result.average_cost))
        result = dataclasses.replace(result, converged=abs(shorter.average_cost - result.average_cost) <= allowed)
    search.offer(policy, result)


def _refine(refinement: Refinement, search: Search) -> None:
    """Refine until a limit is reached. The policy is simulated at growing intervals, and once more at the end."""
    steps, next_run, round_seconds = _FIRST_STEPS, _FIRST_ROUNDS, 0.0
    first_run_by = math.inf if refinement.pomdp.transitions.nnz < _FEW_TRANSITIONS else min(search.seconds / 2, 5)
    try:
        for rounds in itertools.count(1):
            search.check_time(_LAST_RUN_SHARE * search.seconds + round_seconds)
            if refinement.peak_bytes() > search.bytes:
                raise LimitReached("memory")
            started = search.elapsed
            refinement.step()
            round_seconds = search.elapsed - started
            search.raise_lower(refinement.lower_bound, "beliefs")
            # Until there is an upper end, Ctrl-C has nothing to return.
            if rounds == next_run or (search.best is None and search.elapsed > first_run_by):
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


def _refinement_within_memory(
    problem: Problem, space: StateSpace, index: ObservationIndex | None, mdp_values: np.ndarray, search: Search
) -> Refinement:
    most_entries = int((search.bytes - _BYTES_PER_STATE * space.num_states) / _BYTES_PER_ENTRY)
    with contextlib.suppress(ModelTooLargeError):
        if most_entries > 0:
            shown = plain_observations(space, index) if index else receiver_observations(problem, space, most_entries)
            pomdp = POMDP(problem, space, shown, most_entries)
            search.check_time()
            return Refinement(pomdp, mdp_values, lambda: search.check_time(_LAST_RUN_SHARE * search.seconds))
    search.notes.append("There was no room for beliefs. Raise gigabytes.")
    raise LimitReached("memory")


def by_beliefs(problem: Problem, space: StateSpace, search: Search) -> None:
    """It starts from the fully observed optimum, and falls back on the model's rules where they are better."""
    observed, costs = Solver(space).run(StoppingRule(1e-9, 1e-9)), space.tallies[:, COST]
    search.raise_lower(max(observed.lower, float(costs.min())), "beliefs")
    index = None if is_built_in_receiver(problem) else ObservationIndex(space)
    if index:
        search.resolution = 1e-6 * float(np.abs(costs).mean())
    if index and index.needs_masks:
        search.notes.append(
            "The action mask shows more than the observation. The bounds are for an agent that reads both, so pass "
            "action_masks to the policy's predict."
        )
    if observed.upper - observed.lower > 1e-3 * np.abs(costs).mean():
        search.notes.append(
            "The least cost seems to depend on which closed set of states the model enters. The lower bound holds for "
            "the cheapest such set, so it may be loose."
        )
    try:
        _refine(_refinement_within_memory(problem, space, index, observed.values, search), search)
    except LimitReached as limit:
        if limit.reason in ("time", "memory") and not search.is_narrow(0.03):
            if index:
                _try_memoryless(problem, space, index, search)
            else:
                _try_rules(problem, search)
        raise
