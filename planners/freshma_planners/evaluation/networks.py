"""The exact results of any policy for a large network, without its joint kernel."""

import functools
import math
from collections.abc import Callable

from freshma_env.compiling.specialising import is_built_in
from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import Rule
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.foreign.shortcuts import with_state_function
from freshma_planners.foreign.wrapped_policy import WrappedPolicy
from freshma_planners.products.forms import may_be_exact, network_of
from freshma_planners.products.network import Network
from freshma_planners.products.policy import ProductPolicy
from freshma_planners.products.results import Deferred, NetworkEvaluation, with_joint_kernel
from freshma_planners.products.scoring import NetworkRule, Score, ranks_equal_nodes_alike, rule_of, score_on_network

TOO_MANY_STATES = (
    "The results are simulated, and not exact. The network is too large for the exact score of this policy, which may "
    "read `turn` or tell equal nodes apart. Lower the number of nodes or their size, or raise max_states."
)
# Times max_states: how often a policy may be asked, one observation at a time or in batches.
_SINGLE_QUESTIONS, _BATCHED_QUESTIONS = 1, 16


def network_for(policy: WrappedPolicy) -> Network | None:
    """None if the policy is to be scored on the joint kernel, as a table of the joint states is."""
    is_plain_table = policy.table is not None and not isinstance(policy.table, ProductPolicy)
    if is_plain_table or policy.sees_slot or not (network := network_of(policy.problem)):
        return None
    # Only the joint states can show whether a user's own rule reads hidden fields.
    is_users_rule = isinstance(policy.policy, str) and not is_built_in(type(network.model))
    return None if is_users_rule and network.model.has_hidden_nodes() else network


def _rule_for(policy: WrappedPolicy, network: Network, function: Rule, takes_batches: bool) -> NetworkRule:
    problem, choose = policy.problem, network.chooser(function)
    if policy.is_built_in and isinstance(policy.table, ProductPolicy):
        return rule_of(policy.table)
    if policy.is_built_in and isinstance(name := policy.policy, str):
        if name == "random":
            return NetworkRule(choose, ignores_turn=True, treats_equal_nodes_alike=True)
        if priorities := network.model.priorities(name):
            return NetworkRule(choose, True, ranks_equal_nodes_alike(problem, network, priorities))
    questions = _BATCHED_QUESTIONS if takes_batches else _SINGLE_QUESTIONS
    return NetworkRule(choose, most_questions=questions * problem.max_states)


def _unchanged(on_joint_kernel: Callable[[], Evaluation | None], cost: float) -> Evaluation | None:
    result = on_joint_kernel()
    if result and not math.isclose(result.average_cost, cost, rel_tol=1e-5):
        raise FreshmaError(
            "The policy has changed since it was scored. A large network's table and occupancy are worked out when "
            "they are first read, so read them before you train on, or evaluate it again."
        )
    return result


def evaluate_on_network(
    policy: WrappedPolicy, network: Network, on_joint_kernel: Callable[[], Evaluation | None]
) -> NetworkEvaluation | None:
    """None if it must be simulated. `on_joint_kernel` is called only if the user reads the table or the occupancy."""
    if not may_be_exact(network, policy.problem.max_states):
        return None

    def score(function: Rule, takes_batches: bool) -> Score | None:
        found = score_on_network(policy.problem, network, _rule_for(policy, network, function, takes_batches))
        if found is None and TOO_MANY_STATES not in policy.notes:
            policy.notes.append(TOO_MANY_STATES)
        return found

    if (result := with_state_function(policy, score)) is None:
        return None
    joint = Deferred(functools.partial(_unchanged, on_joint_kernel, result.average_cost), travels=False)
    return with_joint_kernel(result, joint)
