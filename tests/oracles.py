"""Independent references for the solvers. They use dense arrays and no code of freshma.

An MDP is `moves`, shape (actions, states, states), and `costs`, shape (states, actions), with an infinite cost where an
action is forbidden.
"""

import itertools

import numpy as np
from scipy import optimize, sparse


def limit_by_squaring(matrices):
    """The Cesàro limit, after 2^200 lazy steps. Nothing is subtracted, so rare moves keep their digits."""
    matrices = (matrices + np.eye(matrices.shape[-1])) / 2
    for _ in range(200):
        matrices = matrices @ matrices
        matrices /= matrices.sum(axis=-1, keepdims=True)
    return matrices


def shares_from(matrices, start=0, discount=None):
    """Each state's weight in the cost. A discount is a chain that restarts."""
    if discount is None:
        return limit_by_squaring(matrices)[..., start, :]
    restarting = discount * matrices + (1 - discount) * np.eye(matrices.shape[-1])[start]
    return limit_by_squaring(restarting)[..., start, :] / (1 - discount)


def means_of_every_policy(moves, costs, *usages, start=0, discount=None):
    """Shape (deterministic policies, 1 + usages)."""
    states = np.arange(len(costs))
    policies = np.array(list(itertools.product(*(np.flatnonzero(np.isfinite(row)) for row in costs))))
    shares = shares_from(moves[policies, states], start, discount)
    return np.column_stack([(shares * amounts[states, policies]).sum(axis=1) for amounts in (costs, *usages)])


def means_of_table(moves, table, *amounts, start=0, discount=None):
    """For actions or probabilities."""
    weights = np.eye(len(moves))[table] if np.ndim(table) == 1 else np.asarray(table)
    shares = shares_from(np.einsum("sa,ast->st", weights, moves), start, discount)
    return np.array([shares @ (weights * np.where(weights > 0, each, 0)).sum(axis=1) for each in amounts])


def best_mixture(means, limits):
    """The least cost of a draw among policies with these means. None if no draw keeps to the limits."""
    found = optimize.linprog(means[:, 0], means[:, 1:].T, limits, np.ones((1, len(means))), [1])
    return found.fun if found.success else None


def occupancy_programme(moves, costs, usages=(), limits=()):
    """SciPy's result over the long-run shares of each state and action, for an MDP whose states communicate.

    `moves` may also be a list of sparse matrices.
    """
    size = len(costs)
    balance = sparse.hstack([sparse.csr_array(matrix).T - sparse.eye_array(size) for matrix in moves])
    equal, right = sparse.vstack([balance, np.ones((1, balance.shape[1]))]), np.eye(1, size + 1, size)[0]
    limited = {"A_ub": [usage.T.ravel() for usage in usages], "b_ub": limits} if len(usages) else {}
    return optimize.linprog(costs.T.ravel(), A_eq=equal, b_eq=right, **limited)


def totals_by_induction(moves, costs, horizon):
    """Each state's least total cost."""
    totals = np.zeros(len(costs))
    for _ in range(horizon):
        totals = (costs + (moves @ totals).T).min(axis=1)
    return totals


def awkward_mdp(seed, rarest_exponent=0, size=None, never=None):
    """A small MDP with any of: traps, other closed classes, periods, transient states, ties and forbidden actions."""
    generator = np.random.default_rng(seed)
    size, actions = size or int(generator.integers(2, 7)), int(generator.integers(1, 4))
    moves, most_targets, is_layered = (
        np.zeros((actions, size, size)),
        generator.integers(1, 4),
        generator.random() < 0.4,
    )
    for action, state in np.ndindex(actions, size):
        targets = generator.integers(max(state - 1, 0) * is_layered, size, generator.integers(1, most_targets + 1))
        moves[action, state, targets] = generator.random(len(targets)) + 0.05
        moves[action, state] *= 10.0 ** -(rarest_exponent * generator.random(size) * (generator.random(size) < 0.3))
    for state in range(size - generator.integers(0, min(size, 4)), size):
        moves[:, state] = np.eye(size)[state]
    moves /= moves.sum(axis=2, keepdims=True)
    kinds = generator.integers(0, 3, (size, actions)), generator.random((size, actions))
    costs = [*kinds, generator.normal(size=(size, actions))][generator.integers(3)].astype(float)
    is_bad = generator.random((size, actions)) < 0.2
    if never is None:
        is_bad[np.arange(size), generator.integers(actions, size=size)] = False
    return moves, np.where(is_bad, never or np.inf, costs)
