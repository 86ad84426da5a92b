"""Proven lower bounds on the average cost of local policies, from a scheduler that sees every node.

Whatever the nodes do alone, a scheduler could do by choosing the same senders. So it may choose any set of them, and
meets the same channel. That it may let nodes collide matters only if a node gains from a collision.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from freshma_env.models.networks.decentralised import grouped
from freshma_env.models.networks.random_access import RandomAccess
from freshma_env.models.networks.senders import COLLIDED, DECODED, WAITED, Sender
from freshma_planners.access.joint_chain import MOST_AXES, count_states, most_decoded, on_axis
from freshma_planners.brackets.relaxation.decomposition import Decomposition, Relaxed, Subproblem
from freshma_planners.products.iteration import STEP_SIZE, Progress
from freshma_planners.products.kronecker import KroneckerSum, Term
from freshma_planners.products.long_run import RELATIVE_ERROR, closure, only

# In products along an axis, for one sweep over all sets of senders.
_MOST_WORK, _MOST_SETS = 40_000_000, 256


def relaxed_bound(network: RandomAccess, start: np.ndarray, is_out_of_time: Callable[[], bool]) -> Relaxed:
    """Of the summed cost. Each node chooses its own outcome, and the channel limits only the mean of decoded packets.

    If k nodes send, k · reception[k − 1] packets are decoded on average. No policy gets more than the most of those.
    """
    senders = np.arange(1, min(len(network.reception), network.num_nodes) + 1)
    capacity, subproblems = float((senders * network.decoding(senders)).max()), []
    starts = network.state_numbers(start[None])[0].tolist()
    for (sender, own_start), nodes in grouped(zip(network.senders, starts, strict=True)).items():
        is_decoded = (sender.row_action == DECODED) & np.repeat(sender.arm.can_serve, 3)
        amounts = np.column_stack([sender.costs, is_decoded])
        subproblems.append(Subproblem(sender, amounts, np.arange(2), len(nodes), own_start))
    return Decomposition(subproblems, [capacity]).minimise(is_out_of_time)


def _waiting_is_as_good(sender: Sender) -> bool:
    """Whether a collision moves the node as waiting does, at no lower cost."""
    costs = sender.costs.reshape(-1, 3)
    moves_alike = not (sender.moves[COLLIDED] != sender.moves[WAITED]).nnz
    return moves_alike and bool((costs[:, COLLIDED] >= costs[:, WAITED]).all())


def _sets_of_senders(network: RandomAccess) -> Iterator[tuple[int, ...]]:
    """Sets that can only collide are left out if nothing can be gained from them."""
    most = most_decoded(network) if all(map(_waiting_is_as_good, set(network.senders))) else network.num_nodes
    for count in range(most + 1):
        yield from itertools.combinations(range(network.num_nodes), count)


def can_schedule_exactly(network: RandomAccess, max_states: int) -> bool:
    states = count_states(network) // network.feedbacks
    if states > min(max_states, _MOST_WORK) or network.num_nodes > MOST_AXES:
        return False
    sets = len(list(itertools.islice(_sets_of_senders(network), _MOST_SETS + 1)))
    return sets <= _MOST_SETS and sets * network.num_nodes * states <= _MOST_WORK


def _action(network: RandomAccess, chosen: tuple[int, ...]) -> tuple[KroneckerSum, np.ndarray]:
    """The transitions and the costs if just these nodes send. The costs are infinite where one of them cannot."""
    count, reception = network.num_nodes, float(network.decoding(len(chosen)))
    factors, costs = [], np.zeros([sender.num_states for sender in network.senders])
    for node, sender in enumerate(network.senders):
        shares = np.array([0, reception, 1 - reception] if node in chosen else [1, 0, 0])
        factors.append(sum(share * moves for share, moves in zip(shares, sender.moves, strict=True) if share))
        own = np.where(sender.arm.can_serve | (node not in chosen), sender.costs.reshape(-1, 3) @ shares, np.inf)
        costs += on_axis(own / count, node, count)
    return KroneckerSum([Term(factors)]), costs.ravel()


def scheduled_bound(network: RandomAccess, start: np.ndarray, is_out_of_time: Callable[[], bool]) -> tuple[float, bool]:
    """The best scheduler's cost from below, by relative value iteration, and whether it has converged.

    For any values v, no policy costs less than the least of T v − v over the states that can be reached.
    """
    actions = [_action(network, chosen) for chosen in _sets_of_senders(network)]
    shape = [sender.num_states for sender in network.senders]
    first = only(int(np.ravel_multi_index(tuple(network.state_numbers(start[None])[0]), shape)), math.prod(shape))

    def by_any_action(mass: np.ndarray) -> np.ndarray:
        return functools.reduce(np.maximum, (moves.advance(mass * np.isfinite(costs)) for moves, costs in actions))

    reached = closure(by_any_action, first)
    roundings = max(moves.roundings for moves, _ in actions) + 4 * network.num_nodes
    largest_cost = max(float(np.abs(sender.costs).max()) for sender in network.senders)
    values, bound, progress = np.zeros(len(first)), -math.inf, Progress()
    while True:
        residual = np.full(len(values), np.inf)
        for moves, costs in actions:
            np.minimum(residual, costs + moves.expected(values), out=residual)
        residual = np.where(reached, residual - values, 0.0)
        least, greatest = float(residual[reached].min()), float(residual[reached].max())
        rounding = 2 * roundings * math.ulp(1.0) * (float(np.abs(values).max()) + largest_cost)
        bound = max(bound, least - rounding)
        converged = greatest - least <= RELATIVE_ERROR * abs(least) + 4 * rounding
        if converged or progress.has_stalled(1, greatest - least) or is_out_of_time():
            return bound, converged
        values += STEP_SIZE * (residual - least * reached)
