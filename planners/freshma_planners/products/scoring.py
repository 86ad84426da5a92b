"""The exact results of a policy for a network, on the smallest chain that it allows."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.arms import Arm
from freshma_env.kernel.mdp import MDP
from freshma_env.measures import is_over_budget
from freshma_env.problem import Problem
from freshma_planners.evaluation.result import Evaluation, metrics_of
from freshma_planners.policies.occupancy import discounted_shares, horizon_shares, long_run_shares
from freshma_planners.products import forms
from freshma_planners.products.iteration import Chain, StagedChain
from freshma_planners.products.listing import Limits, ListedMDP, list_policy
from freshma_planners.products.long_run import discounted, limiting_shares, long_run, only
from freshma_planners.products.means import means_of, reads_turn
from freshma_planners.products.network import Choices, Chooser, Network, Visits
from freshma_planners.products.policy import ProductPolicy
from freshma_planners.products.product import ProductMDP

LUMPED = "Equal nodes were lumped, so a node's own metrics are the mean over the nodes that are equal to it."
_MOST_MULTIPLIED_ENTRIES, _MOST_HORIZON_WORK = 20_000_000, 2e10
# With more, sweeps are tried first, since they take less memory.
_FEW_STATES = 200_000
# Where the list may well be endless, the search gives up at this part of the limits.
_SHARE_FOR_A_TRY = 10
_PROBABILITY_ROUNDING = 1e-6


class NetworkRule(NamedTuple):
    """A policy, and what is proven about it."""

    choose: Chooser
    ignores_turn: bool = False
    treats_equal_nodes_alike: bool = False
    most_questions: float = np.inf
    """How many states it may be asked about, beyond those that it leads to."""


def rule_of(policy: ProductPolicy) -> NetworkRule:
    return NetworkRule(policy.choose, ignores_turn=True, treats_equal_nodes_alike=policy.is_lumped)


@dataclasses.dataclass(frozen=True)
class PolicyChain:
    chain: Chain
    start: int
    costs: Callable[[], np.ndarray]
    visits: Callable[[np.ndarray], Iterator[Visits]]
    is_lumped: bool = False
    matrix: MDP | None = None
    """The same chain, if the product of its stages is small enough to be solved directly."""


class Score(NamedTuple):
    evaluation: Evaluation
    some_states: np.ndarray


def listed_chain(mdp: ListedMDP, rows: np.ndarray | None = None) -> PolicyChain:
    chain = mdp.chain(rows)
    matrix = chain if chain.transition_entries() <= _MOST_MULTIPLIED_ENTRIES else None
    visits = functools.partial(mdp.visits, rows)
    return PolicyChain(StagedChain(chain), mdp.start, lambda: chain.costs.copy(), visits, mdp.is_lumped, matrix)


def product_chain(mdp: ProductMDP, weights: np.ndarray) -> PolicyChain:
    costs, visits = functools.partial(mdp.costs_under, weights), functools.partial(mdp.visits, weights)
    return PolicyChain(mdp.under(weights), mdp.start, costs, visits)


def _by_matrix(problem: Problem, matrix: MDP, start: int) -> tuple[np.ndarray, bool, float | None]:
    criterion = problem.criterion
    if criterion.horizon is not None:
        return horizon_shares(matrix, criterion.horizon, start), True, None
    shares, converged = long_run_shares(matrix, start)
    if criterion.discount is None:
        return shares, converged, None
    weights, weights_converged = discounted_shares(matrix, criterion.discount, start)
    total = float(np.einsum("s,s->", weights, matrix.costs)) / (1 - criterion.discount)
    return shares, converged and weights_converged, total


def _by_sweeps(problem: Problem, own: PolicyChain, is_proven: bool) -> tuple[np.ndarray, bool, float | None]:
    chain, criterion = own.chain, problem.criterion
    if criterion.horizon is not None:
        mass, visits = only(own.start, chain.num_states) * 1.0, np.zeros(chain.num_states)
        for _ in range(criterion.horizon):
            visits += mass
            mass = chain.advance(mass)
        return visits / criterion.horizon, True, None
    if is_proven and criterion.is_average:
        return *limiting_shares(chain, own.start)[:2], None
    costs = own.costs()
    average = long_run(chain, costs, own.start)
    if criterion.discount is None:
        return average.shares, average.converged, None
    total = discounted(chain, costs, criterion.discount, own.start)
    return average.shares, average.converged and total.converged, total.cost


def score_of(problem: Problem, network: Network, own: PolicyChain, is_proven: bool = False) -> Score | None:
    """None if this chain cannot give it. If the cost `is_proven` already, only the shares of the states are sought."""
    horizon = problem.criterion.horizon
    if own.matrix is None and (horizon or 0) * own.chain.num_states > _MOST_HORIZON_WORK:
        return None
    converged = False
    if own.matrix is None or (own.chain.num_states > _FEW_STATES and horizon is None):
        shares, converged, discounted_cost = _by_sweeps(problem, own, is_proven)
    if own.matrix is not None and not converged:
        shares, converged, discounted_cost = _by_matrix(problem, own.matrix, own.start)
    if (found := means_of(problem, network, own.visits(shares), own.is_lumped)) is None:
        return None
    metrics = metrics_of(problem, network.model, found.means)
    cost = metrics.pop("average_cost")
    evaluation = Evaluation(
        average_cost=cost,
        metrics=metrics,
        converged=converged,
        notes=(LUMPED,) * own.is_lumped,
        discounted_cost=discounted_cost,
        total_cost=None if horizon is None else horizon * cost,
        over_budget=is_over_budget(problem.budgets, metrics) if problem.budgets else None,
        hidden_by_caps=found.hidden_by_caps,
        criterion=problem.criterion,
    )
    return Score(evaluation, found.some_states)


def _are_alike(first: Choices, second: Choices) -> bool:
    same_picks = np.array_equal(first.origins, second.origins) and np.array_equal(first.picks, second.picks)
    return same_picks and np.allclose(first.probabilities, second.probabilities, rtol=_PROBABILITY_ROUNDING, atol=0)


def _weights_on(mdp: ProductMDP, rule: NetworkRule, limits: Limits) -> np.ndarray | None:
    """Each action's probability in every entry of the product. None if `turn` matters, or they take too much room."""
    weights, choices_so_far = np.zeros((mdp.num_actions, mdp.num_states), np.uint8), 0
    turns = 1 if rule.ignores_turn else mdp.network.num_nodes
    if mdp.num_states * turns * mdp.network.channels > rule.most_questions:
        return None
    for part in mdp.parts(mdp.network.most_sequences):
        nodes = mdp.nodes_at(np.arange(part.start, part.stop))
        each_turn = (rule.choose(nodes, np.full(len(nodes), turn)) for turn in range(turns))
        choices = next(each_turn)
        choices_so_far += turns * len(choices.origins)
        if choices_so_far > limits.transitions or not all(_are_alike(choices, other) for other in each_turn):
            return None
        if len(choices.origins) > len(nodes) and weights.dtype != float:
            if weights.size > limits.transitions:
                return None
            weights = weights.astype(float)
        places = mdp.actions_of(choices.picks) * len(nodes) + choices.origins
        weights[:, part] = np.bincount(places, choices.probabilities, weights[:, part].size).reshape(-1, len(nodes))
    return weights


def _asked_again(mdp: ProductMDP, choose: Chooser, shares: np.ndarray) -> Iterator[Visits]:
    """With the picks in the policy's own order, which a measure can see."""
    for part in mdp.parts(mdp.network.most_sequences):
        if len(states := part.start + np.flatnonzero(shares[part])):
            nodes, turns = mdp.nodes_at(states), np.zeros(len(states), int)
            origins, picks, probabilities = choose(nodes, turns)
            yield Visits(nodes[origins], turns[origins], picks, shares[states[origins]] * probabilities)


def _on_product(problem: Problem, network: Network, rule: NetworkRule) -> PolicyChain | None:
    mdp = ProductMDP(network, problem.start_state)
    try:
        weights = _weights_on(mdp, rule, forms.limits_of(problem.max_states))
    except Exception:
        # The product holds tuples that never occur, where a policy may fail. A true fault comes again in the list.
        return None
    if weights is None:
        return None
    chain = product_chain(mdp, weights)
    sees_order = problem.measures and network.channels > 1
    return dataclasses.replace(chain, visits=functools.partial(_asked_again, mdp, rule.choose)) if sees_order else chain


def listed_policy(
    problem: Problem, network: Network, rule: NetworkRule, limits: Limits, is_lumped: bool = False
) -> PolicyChain | None:
    """Only the states that the policy leads to. None if they are past the limits."""
    groups, has_turn = network.groups(is_lumped), reads_turn(problem) or not rule.ignores_turn
    try:
        return listed_chain(list_policy(network, groups, problem.start_state, limits, rule.choose, has_turn))
    except ModelTooLargeError:
        return None


def _may_lump(problem: Problem, network: Network, rule: NetworkRule) -> bool:
    limits_one_node = any(name in network.model.tallies[-network.num_own_tallies :] for name in problem.budgets)
    has_equal_nodes = len(network.equal_nodes) < network.num_nodes
    return rule.treats_equal_nodes_alike and has_equal_nodes and not limits_one_node and not reads_turn(problem)


def _chains(problem: Problem, network: Network, rule: NetworkRule) -> Iterator[PolicyChain | None]:
    """The chains to try, the cheapest first."""
    max_states, may_lump = problem.max_states, _may_lump(problem, network, rule)
    limits, listed = forms.limits_of(max_states), functools.partial(listed_policy, problem, network, rule)
    if not forms.why_no_product(network, max_states):
        yield listed(forms.trial_limits(network, max_states))
        yield None if reads_turn(problem) else _on_product(problem, network, rule)
    elif may_lump:
        yield listed(Limits(max_states, forms.SMALL_KERNEL))
    if may_lump:
        yield listed(limits, is_lumped=True)
    may_fit = forms.fewest(network, network.single_nodes).tuples <= max_states
    yield listed(limits if may_fit else Limits(*(limit // _SHARE_FOR_A_TRY for limit in limits)))


def score_on_network(problem: Problem, network: Network, rule: NetworkRule) -> Score | None:
    """None if every chain is past the size limit."""
    best = None
    for chain in filter(None, _chains(problem, network, rule)):
        best = score_of(problem, network, chain) or best
        if best and (best.evaluation.converged or chain.matrix):
            break
    return best


def _differ_only_in_cost(arm: Arm, states: np.ndarray) -> bool:
    """Whether these states have the same outcomes, and serving adds the same to each one's tallies."""
    first, transitions = 2 * states[0], arm.transitions()
    added = arm.tallies[2 * states + 1] - arm.tallies[2 * states]
    same_outcomes = all(
        (transitions[2 * states + action] != transitions[np.full(len(states), first + action)]).nnz == 0
        for action in range(2)
    )
    return same_outcomes and bool((added == added[0]).all())


def ranks_equal_nodes_alike(problem: Problem, network: Network, priorities: list[np.ndarray]) -> bool:
    """Whether it never matters that a tie goes to the lower number, if nodes are served by these priorities."""
    levels = []
    for group in network.equal_nodes:
        arm = network.arms[group[0]]
        own = np.where(arm.can_serve, priorities[group[0]], -np.inf)
        values, counts = np.unique(own[own > -np.inf], return_counts=True)
        for value in values[counts > 1]:
            if problem.measures or not _differ_only_in_cost(arm, np.flatnonzero(own == value)):
                return False
        levels.append(values)
    # A tie between two groups always goes the same way if they do not interleave.
    interleave = any(group[-1] - group[0] >= len(group) for group in network.equal_nodes)
    return not interleave or len(np.unique(np.concatenate(levels))) == sum(map(len, levels))
