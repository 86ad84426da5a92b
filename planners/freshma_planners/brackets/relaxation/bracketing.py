"""Bracket a problem of many nodes: the relaxation gives the lower bound, and its index policy the upper one."""

import math

from freshma_env.measures import is_over_budget
from freshma_env.models.networks.scheduling import Scheduling
from freshma_env.models.protocols.polling import Polling
from freshma_env.problem import Problem
from freshma_planners.brackets.relaxation.index_policy import IndexPolicy
from freshma_planners.brackets.relaxation.lagrangian import relax
from freshma_planners.brackets.relaxation.node_usage import usage_by_node
from freshma_planners.brackets.relaxation.refining import refine_cut_lists
from freshma_planners.brackets.relaxation.runs import run_until_precise
from freshma_planners.brackets.relaxation.scheduling import (
    SchedulingRelaxation,
    is_plain_scheduling,
    least_usage,
    relax_scheduling,
)
from freshma_planners.brackets.relaxation.scheduling_policy import policy_from
from freshma_planners.brackets.relaxation.slot_prices import MOST_SLOTS, MOST_STATE_SLOTS, bound_by_slot_prices
from freshma_planners.brackets.search import Search
from freshma_planners.brackets.upper_bound import FIRST_STEPS
from freshma_planners.evaluation.scoring import evaluate_quietly
from freshma_planners.policies.node_ranking import node_beliefs, start_numbers

__all__ = ["by_relaxation", "least_usage", "why_no_relaxation"]

# Polling's work is limited by this cautious rate and not by the clock, so that its bound is reproducible.
_HORIZON_SLOTS_PER_SECOND = 2e6
# A poor price gives neither a useful bound nor a policy, so even a short limit leaves this long for it.
_SECONDS_FOR_A_PRICE, _SECONDS_FOR_SLOT_PRICES = 30, 1
_NODE_STEPS_PER_RULE, _WIDTH_TO_TRY_RULES = 30_000_000, 0.03
# In squared states. No limit can cut the indices short once they are begun.
_WHITTLE_WORK_PER_SECOND = 1e7
# Of the time left, where more work follows.
_SLOT_PRICES_SHARE, _POLICY_SHARE, _REFINING_SHARE = 0.5, 0.5, 0.75
_ROUNDING = 1e-6
_PASS_THE_MASKS = (
    "The action mask shows more of the nodes than the observation does. The bounds are for a scheduler that reads "
    "both, so pass action_masks to the policy's predict."
)
_SHARED_ON_AVERAGE = (
    "The relaxation shares the channels only on average, so its bound ignores the waits when several nodes need them "
    "in the same slot. That counts less with more nodes and channels. With fewer nodes, lower caps or a higher "
    "max_states, the whole network can be solved."
)


def _longest_horizon(problem: Problem) -> int:
    distinct = set(zip(node_beliefs(problem), start_numbers(problem), strict=True))
    return min(MOST_STATE_SLOTS // sum(arm.num_states for arm, _ in distinct), MOST_SLOTS)


def why_no_relaxation(problem: Problem) -> str | None:
    """None if `by_relaxation` takes the problem."""
    criterion = problem.criterion
    # A subclass may have other dynamics, which its nodes here would not follow.
    if type(problem.model) is Polling:
        unsupported = [*["budgets"] * bool(problem.budgets), *criterion.to_json()]
        if unsupported:
            return f"Polling's relaxation takes no {' and no '.join(unsupported)}. Leave that out, or use Scheduling."
    elif not is_plain_scheduling(problem):
        return "The relaxation is for Scheduling and for Polling itself."
    elif criterion.horizon and criterion.horizon > (longest := _longest_horizon(problem)):
        return f"The relaxation of these nodes takes a horizon of at most {longest:,}. Lower it, or leave it out."
    for name in problem.budgets:
        if usage_by_node(problem, name) is None:
            return (
                f"The relaxation needs budgets that are sums over the nodes, and the measure {name!r} depends on more "
                "than one node's fields. Make it a tally of the nodes, or give a measure for each node."
            )
    return None


def _after(search: Search, share: float) -> float:
    """The time when this share of what is left has passed."""
    return search.elapsed + share * search.seconds_left


def _by_polling(problem: Problem, search: Search, time_fraction: float) -> bool:
    relaxation = relax(problem, max(search.seconds, 1) * _HORIZON_SLOTS_PER_SECOND)
    search.raise_lower(relaxation.lower_bound, "relaxation")
    if not relaxation.complete:
        search.notes.append("The relaxation had to cut some nodes' waits short, which loosens it. Raise seconds.")
    if not problem.as_receiver and problem.model.parameters()["updates"] == "poisson":
        search.notes.append(
            "With every age in view the relaxation is loose, since it ignores the wait for the channel."
        )
    if time_fraction == 1:
        search.why_wide.append(_SHARED_ON_AVERAGE)
    return run_until_precise(IndexPolicy(problem, relaxation.nodes), None, search, _after(search, time_fraction))


def _try_rules(relaxation: SchedulingRelaxation, search: Search) -> None:
    """With few nodes a rule can beat the relaxation's policy. None of them reads hidden state."""
    problem, run_seconds = relaxation.problem, 0.0
    whittle_work = sum(arm.num_states**2 for arm in {cohort.mdp for cohort in relaxation.cohorts})
    for name in reversed(problem.model.rules()):
        search.check_interrupt()
        if search.seconds_left <= run_seconds:
            return
        if name == "whittle" and whittle_work > _WHITTLE_WORK_PER_SECOND * search.seconds_left:
            continue
        started, steps = search.elapsed, min(FIRST_STEPS, _NODE_STEPS_PER_RULE // problem.model.num_actions)
        result = evaluate_quietly(problem, name, steps=steps, seed=search.seed)
        if not is_over_budget(problem.budgets, result.metrics):
            search.offer(name, result)
        run_seconds = search.elapsed - started


def _why_wide(relaxation: SchedulingRelaxation) -> list[str]:
    reasons = [_SHARED_ON_AVERAGE]
    if cut := sum(cohort.count for cohort in relaxation.cohorts if cohort.mdp.resolution):
        remedy = "Fewer values" if relaxation.problem.criterion.horizon else "More seconds, or fewer values"
        reasons.append(
            f"{cut:,} of the nodes can reach too many beliefs to list, so the bound is for a scheduler that learns a "
            f"little more of them than it does. {remedy} of their hidden fields would lessen that."
        )
    if relaxation.problem.criterion.horizon:
        reasons.append("Its policy ranks the nodes alike in all slots, though the last ones may need another order.")
    if not relaxation.tight:
        reasons.append("Some node's least cost was proven only in part, since its chain mixes slowly. Lower its caps.")
    return reasons


def _raise_lower(problem: Problem, search: Search, time_fraction: float) -> tuple[SchedulingRelaxation, bool]:
    """Also returns whether it found the best prices."""
    relaxation = relax_scheduling(problem, lambda: search.elapsed > max(search.seconds, _SECONDS_FOR_A_PRICE))
    bound, is_complete = relaxation.lower_bound, relaxation.relaxed.complete
    if not problem.criterion.is_average:
        until = max(_after(search, time_fraction * _SLOT_PRICES_SHARE), search.elapsed + _SECONDS_FOR_SLOT_PRICES)
        by_slot, is_complete = bound_by_slot_prices(relaxation, lambda: search.elapsed > until)
        bound = max(bound, by_slot)
    search.raise_lower(bound, "relaxation", prices=relaxation.prices)
    search.resolution = max(search.resolution, _ROUNDING * relaxation.cost_size)
    if not is_complete:
        search.notes.append("The relaxation stopped before its best prices, which loosens it. Raise seconds.")
    return relaxation, is_complete


def _by_scheduling(problem: Problem, search: Search, time_fraction: float) -> bool:
    relaxation, is_done = _raise_lower(problem, search, time_fraction)
    if time_fraction < 1:
        return run_until_precise(*policy_from(relaxation), search, _after(search, time_fraction))

    if any(cohort.mdp.arm.observations.needs_masks for cohort in relaxation.cohorts):
        search.notes.append(_PASS_THE_MASKS)
    search.why_wide += _why_wide(relaxation)
    can_refine = not problem.criterion.horizon and any(cohort.mdp.resolution for cohort in relaxation.cohorts)
    is_done &= run_until_precise(*policy_from(relaxation), search, _after(search, _POLICY_SHARE if can_refine else 1))
    if can_refine and not search.is_narrow(search.width):
        is_done &= refine_cut_lists(relaxation, search, _after(search, _REFINING_SHARE))
    # A rule knows nothing of the budgets.
    rules_may_help = not any(relaxation.prices.values()) or math.isinf(search.upper_bound)
    if rules_may_help and not search.is_narrow(max(search.width, _WIDTH_TO_TRY_RULES)):
        _try_rules(relaxation, search)
    return is_done


def by_relaxation(problem: Problem, search: Search, time_fraction: float = 1.0) -> bool:
    """True if it can do no better with more time. With less than all of the time, another method follows it."""
    method = _by_scheduling if isinstance(problem.model, Scheduling) else _by_polling
    return method(problem, search, time_fraction)
