"""The methods for problems without an exact optimum. Each raises `LimitReached`, or returns when it is done."""

from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.problem import Problem
from freshma_planners.brackets.predicting import Policy
from freshma_planners.brackets.relaxation.index_policy import IndexPolicy
from freshma_planners.brackets.relaxation.lagrangian import can_relax, relax
from freshma_planners.brackets.relaxation.scheduling import is_plain_scheduling, relax_scheduling
from freshma_planners.brackets.relaxation.scheduling_policy import ControlVariate, SchedulingPolicy
from freshma_planners.brackets.search import Search
from freshma_planners.brackets.upper_bound import measure
from freshma_planners.evaluation.scoring import evaluate_quietly

_FIRST_ROUNDS, _FIRST_STEPS, _MOST_STEPS = 8, 300_000, 50_000_000
# The relaxation's work is limited by this cautious rate and not by the clock, so that its bound is reproducible.
_HORIZON_SLOTS_PER_SECOND = 2e6
# A poor price gives neither a useful bound nor a policy, so even a short limit leaves this long for it.
_SECONDS_FOR_A_PRICE = 30
_NODE_STEPS_PER_RULE = 30_000_000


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


def _relaxed(problem: Problem, search: Search, is_small: bool) -> tuple[Policy, ControlVariate | None]:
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


def why_no_relaxation(problem: Problem) -> str | None:
    if not can_relax(problem):
        return "The relaxation is for Scheduling and for Polling itself."
    if problem.budgets or not problem.criterion.is_default:
        return "The relaxation takes no budgets, horizon, discount or start."
    return None


def by_relaxation(problem: Problem, search: Search, time_fraction: float) -> bool:
    policy, variate = _relaxed(problem, search, time_fraction < 1)
    is_precise = evaluate_index_policy(policy, variate, search, time_fraction)
    if time_fraction == 1:
        try_scheduling_rules(problem, search)
    return is_precise
