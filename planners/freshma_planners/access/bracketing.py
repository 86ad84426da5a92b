"""The bracket of random access: the best scheduler's cost from below, and the best local policy that a search finds."""

import functools
import math
from collections.abc import Callable

import numpy as np

from freshma_env.models.networks.decentralised import Sending
from freshma_env.models.networks.random_access import RandomAccess
from freshma_env.problem import Problem
from freshma_planners.access.adapting import LocalPolicies
from freshma_planners.access.descent import Descent
from freshma_planners.access.exact import why_not_exact
from freshma_planners.access.joint_chain import count_products, count_states
from freshma_planners.access.local_policy import policy_of_tables
from freshma_planners.access.lower_bound import can_schedule_exactly, relaxed_bound, scheduled_bound
from freshma_planners.access.mean_field import MeanField, Response, groups_of
from freshma_planners.access.racing import TUNING_SEED, Candidate, by_mean_field, caps_of, race
from freshma_planners.access.rules import for_each_node, rule_tables, turn_taking_table
from freshma_planners.access.scoring import evaluate_locally
from freshma_planners.access.tuning import tuned_rules
from freshma_planners.brackets.search import Search

NO_SCHEDULER = (
    "The lower bound is the cost of a scheduler that sees every node. So the width includes the price of having no "
    "scheduler. The gap to use is the one to the best local policy that was found, which is the upper end."
)
_NOT_PROVEN = (
    "The policy is not proven to be the best local one, and it has no memory. A learner may beat it, and then has a "
    "negative gap."
)
_SHARE_FOR_THE_BOUND, _MOST_STATES_OF_NODES = 0.25, 300_000
# The work of a descent's sweep counts states, times nodes, times distinct nodes. It is limited by this count and not by
# the clock, so that a search with enough time is reproducible.
_MOST_WORK_IN_SWEEP, _WORK_IN_ALL_STARTS, _MOST_PRODUCTS = 6_000_000, 1_200_000, 400
_FEWEST_STARTS, _MOST_STARTS, _STEPS, _LAST_STEPS = 3, 16, 80, 120
# As multiples of the number of nodes. With no spare slot, the last node searches long for its own.
_PERIODS, _TRIES = (1.0, 1.05, 1.2), 6
_NEARLY_CERTAIN, _SHARE_REDRAWN = 0.01, 0.25


def why_no_local_search(problem: Problem) -> str | None:
    """For any network of nodes that decide alone."""
    if not isinstance(problem.model, RandomAccess):
        return "The paper's Aloha nodes have no bracket. RandomAccess has one, for nodes of any kind."
    refused = [name for name in ("horizon", "discount") if getattr(problem.criterion, name)]
    refused += ["budgets"] * bool(problem.budgets) + ["observation"] * (problem.observation != "features")
    if refused:
        return f"The search for local policies is for the long-run average cost. Leave out {' and '.join(refused)}."
    return None


def _raise_lower(problem: Problem, network: RandomAccess, search: Search) -> None:
    until, start = search.elapsed + _SHARE_FOR_THE_BOUND * search.seconds_left, problem.start_state
    if can_schedule_exactly(network, problem.max_states):
        bound, converged = scheduled_bound(network, start, lambda: search.elapsed > until)
        search.raise_lower(bound, "scheduler")
        if converged:
            return
    relaxed = relaxed_bound(network, start, lambda: search.elapsed > until)
    search.raise_lower(relaxed.lower_bound / network.num_nodes, "relaxation")
    if not relaxed.complete:
        search.notes.append("The relaxation ran out of time before its best price, which loosens it. Raise seconds.")


def _offer(problem: Problem, search: Search, sending: Sending) -> float:
    evaluation = evaluate_locally(LocalPolicies.of_tables(problem, sending), None, search.seed)
    search.offer(policy_of_tables(problem, sending), evaluation)  # type: ignore[arg-type]
    return evaluation.average_cost


def _has_time(search: Search, needed: float = 0.0) -> bool:
    search.check_interrupt()
    return search.seconds_left > needed


def _taking_turns(network: RandomAccess) -> list[Sending]:
    """Nodes can fall into turns by themselves, which the mean field does not show: it takes them for independent."""
    count = network.num_nodes
    periods = dict.fromkeys(math.ceil(count * spare) for spare in _PERIODS)
    table = functools.partial(turn_taking_table, tries=_TRIES, probability=1 / count)
    return [for_each_node(network, functools.partial(table, period=period)) for period in periods]


def _best_responses(problem: Problem, network: RandomAccess, goes_on: Callable[[], bool]) -> list[Candidate]:
    """Each node's best answer to a load, at the price that makes it keep to that load."""
    if sum(sender.num_states for sender in set(network.senders)) > _MOST_STATES_OF_NODES or not goes_on():
        return []
    field = MeanField(network, groups_of(network))
    price = field.typical_price

    def at_its_price(load: float, cap: float) -> tuple[Response, Candidate]:
        nonlocal price
        response, price = field.best_response(load, cap, price)
        return response, Candidate("", field.as_tables(response.sending))

    return by_mean_field(problem, field, at_its_price, caps_of(network), goes_on)


def _for_many(problem: Problem, network: RandomAccess, search: Search, rule: Sending) -> bool:
    """The mean field proposes, and simulations choose. True if the time was enough for both."""
    half = search.seconds_left / 2
    candidates = [Candidate("", sending, -math.inf) for sending in (rule, *_taking_turns(network))]
    candidates += _best_responses(problem, network, lambda: _has_time(search, half))
    is_complete = _has_time(search, half)
    best = race(problem, candidates, lambda: _has_time(search, half / 3))
    assert best is not None
    is_complete &= _has_time(search, half / 3)
    _offer(problem, search, best.sending)
    # Nodes can take longer to fall into turns than a run lasts, which leaves no upper bound to trust.
    if search.best and not search.best.evaluation.converged and best.sending is not rule and _has_time(search):
        others = [each for each in candidates if each is not best]
        _offer(problem, search, (race(problem, others, lambda: _has_time(search)) or best).sending)
    return is_complete


def _work_in_sweep(network: RandomAccess) -> int:
    return count_states(network) * network.num_nodes * math.ceil(len(set(network.senders)) / 3)


def _descend(problem: Problem, search: Search, descent: Descent, steps: int, reserve: float) -> float:
    """Offers the policy that it reaches, and returns its cost."""
    for _ in range(steps):
        if not _has_time(search, reserve):
            break
        descent.step()
    return _offer(problem, search, descent.sending(_NEARLY_CERTAIN))


def _for_few(problem: Problem, network: RandomAccess, search: Search, rules: list[Sending]) -> bool:
    """The cost has many local minima. It starts from the rules, from random tables, and from changes to the best."""
    started, firsts = search.elapsed, [rules[0], _taking_turns(network)[0], *rules[1:]]
    for sending in firsts[:2]:
        _offer(problem, search, sending)
    reserve, generator = search.elapsed - started, np.random.default_rng([TUNING_SEED, search.seed])
    best, least = None, math.inf
    for attempt in range(int(np.clip(_WORK_IN_ALL_STARTS // _work_in_sweep(network), _FEWEST_STARTS, _MOST_STARTS))):
        search.check_width()
        search.check_time(reserve)
        first = drawn = for_each_node(network, lambda local: generator.random(len(local)))
        if attempt < len(firsts):
            first = firsts[attempt]
        elif best is not None and attempt % 2 == 0:
            pairs = zip(best.sending(), drawn, strict=True)
            first = [np.where(generator.random(len(old)) < _SHARE_REDRAWN, new, old) for old, new in pairs]
        descent = Descent(network, first, problem.start_state)
        if (cost := _descend(problem, search, descent, _STEPS, reserve)) < least:
            best, least = descent, cost
    assert best is not None
    _descend(problem, search, best, _LAST_STEPS, reserve)
    return _has_time(search, reserve)


def by_local_search(problem: Problem, search: Search, time_fraction: float = 1.0) -> bool:
    """True if more time would not help."""
    network = problem.model
    assert isinstance(network, RandomAccess)
    search.notes.append(NO_SCHEDULER)
    search.why_wide.append(_NOT_PROVEN)
    _raise_lower(problem, network, search)
    rules = [rule_tables(network, name) for name in tuned_rules(problem)]
    is_few = _work_in_sweep(network) <= _MOST_WORK_IN_SWEEP and count_products(network) <= _MOST_PRODUCTS
    if is_few and not why_not_exact(problem):
        return _for_few(problem, network, search, rules)
    return _for_many(problem, network, search, rules[0])
