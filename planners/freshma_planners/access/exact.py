"""The exact results of local tables on a small network, under any criterion."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.kernel.exploring import MAX_STATES, explore_cached, why_refused
from freshma_env.measures import is_over_budget
from freshma_env.models.networks.aloha_network import AlohaNetwork
from freshma_env.models.networks.decentralised import Sending
from freshma_env.models.networks.random_access import RandomAccess
from freshma_env.problem import Problem
from freshma_planners.access.joint_chain import MOST_AXES, JointChain, count_products, count_states
from freshma_planners.access.measuring import NetworkMeasures, probabilities_in
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.policies.occupancy import discounted_shares, horizon_shares, long_run_shares
from freshma_planners.products.long_run import discounted, long_run

_MOST_PRODUCTS = 5000
# In visits to a state, of which the most take a few minutes. Each slot also costs a round of Python.
_MOST_WORK, _WORK_PER_SLOT, _MOST_MEASURED_PAIRS = 2e10, 5000, 2e8


@dataclasses.dataclass(frozen=True)
class _Found:
    shares: np.ndarray
    tally_means: np.ndarray
    converged: bool
    discounted_cost: float | None
    local_numbers: Callable[[np.ndarray], np.ndarray]
    states: Callable[[np.ndarray], np.ndarray]
    """These two take the numbers of some states."""


def why_not_exact(problem: Problem) -> str | None:
    """None if the network is small enough, as far as that is known without the policy."""
    network = problem.model
    if not isinstance(network, RandomAccess):
        return None
    count = count_states(network)
    # A sweep takes a product along each node's axis.
    most = min(problem.max_states, max(problem.max_states, MAX_STATES) // network.num_nodes)
    if count > most:
        shown = f"{count:,}" if count < 1e12 else f"about 10^{int(math.log10(count))}"
        return (
            f"This network has {shown} states, and with max_states={problem.max_states:,} exact scores take at most "
            f"{most:,}. {network.advice_on_size()}, or raise max_states."
        )
    if network.num_nodes > MOST_AXES or count_products(network) > _MOST_PRODUCTS:
        return "This network has too many sets of senders to list. Lower the number of nodes, or shorten reception."
    return None


def _horizon_shares(chain: JointChain, horizon: int, start: int) -> np.ndarray:
    operator = chain.operator
    if horizon > (longest := int(_MOST_WORK / (operator.num_states + _WORK_PER_SLOT))):
        raise FreshmaError(
            f"horizon={horizon:,} is too long to follow slot by slot: for this network the limit is {longest:,}. "
            "Leave out horizon."
        )
    distribution, visits = np.zeros((2, operator.num_states))
    distribution[start] = 1.0
    for _ in range(horizon):
        visits += distribution
        distribution = operator.advance(distribution)
    return visits / horizon


def _on_product(problem: Problem, network: RandomAccess, sending: Sending) -> _Found:
    chain, criterion = JointChain(network, sending), problem.criterion
    start, converged, discounted_cost = chain.number_of(problem.start_state), True, None
    if criterion.horizon is None:
        run = long_run(chain.operator, chain.costs, start)
        shares, converged = run.shares, run.converged
    else:
        shares = _horizon_shares(chain, criterion.horizon, start)
    if criterion.discount is not None:
        run = discounted(chain.operator, chain.costs, criterion.discount, start)
        discounted_cost, converged = run.cost, converged and run.converged
    return _Found(shares, chain.tally_means(shares), converged, discounted_cost, chain.local_numbers, chain.states)


def _on_listed_states(problem: Problem, network: AlohaNetwork, sending: Sending) -> _Found | str:
    """Or why the chain is too large."""
    criterion = problem.criterion
    if network.stepped.fewest_states() > problem.max_states:
        return f"This network has more than max_states={problem.max_states:,} states. {network.advice_on_size()}."
    model = network.chain_under(np.array(sending), forgets=not problem.measures and criterion.start is None)
    if reason := why_refused(model, problem.max_states):
        return reason
    chain = explore_cached(model, problem.max_states)
    start = int(chain.index_of(np.pad(problem.start_state, (0, network.num_nodes))[None])[0])
    if start < 0:
        return "This policy never leads from the empty state to the start."
    converged, discounted_cost = True, None
    if criterion.horizon is None:
        shares, converged = long_run_shares(chain, start)
    else:
        shares = horizon_shares(chain, criterion.horizon, start)
    if criterion.discount is not None:
        weights, weights_converged = discounted_shares(chain, criterion.discount, start)
        discounted_cost, converged = weights @ chain.costs / (1 - criterion.discount), converged and weights_converged
    states = chain.states[:, : -network.num_nodes]
    numbers = network.local_numbers(states)
    means = shares @ network.tallies_in(states, probabilities_in(sending, numbers))
    return _Found(shares, means, converged, discounted_cost, numbers.__getitem__, states.__getitem__)


def evaluate_exactly(problem: Problem, sending: Sending) -> Evaluation | str:
    """The results, or why there are no exact ones."""
    network, measures = problem.model, NetworkMeasures(problem)
    assert isinstance(network, RandomAccess | AlohaNetwork)
    if isinstance(network, AlohaNetwork):
        found = _on_listed_states(problem, network, sending)
    else:
        found = why_not_exact(problem) or _on_product(problem, network, sending)
    if isinstance(found, str):
        return found
    means, hidden = found.tally_means, tuple[str, ...]()
    if problem.measures:
        visited, is_joint = np.flatnonzero(found.shares), bool(measures.of_network.measures)
        if is_joint and len(visited) * 2.0**network.num_nodes > _MOST_MEASURED_PAIRS:
            return "A measure of the whole network would be asked about too many states and actions."
        numbers = found.local_numbers(visited)
        seen = (found.states(visited) if is_joint else None), numbers, probabilities_in(sending, numbers)
        means = np.append(means, measures.means(*seen, found.shares[visited]))
        hidden = measures.hidden_by_caps(*seen, found.shares[visited])
    metrics, horizon = measures.metrics(means), problem.criterion.horizon
    cost = metrics.pop("average_cost")
    return Evaluation(
        average_cost=cost,
        metrics=metrics,
        converged=bool(found.converged),
        discounted_cost=None if found.discounted_cost is None else float(found.discounted_cost),
        total_cost=None if horizon is None else horizon * cost,
        over_budget=is_over_budget(problem.budgets, metrics) if problem.budgets else None,
        hidden_by_caps=hidden,
        criterion=problem.criterion,
    )
