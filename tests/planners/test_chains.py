"""A chain's classes and traps, against dense arithmetic, closed forms and a simulation."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from freshma_env.problem import problem_of
from freshma_env.stepping.batch import Batch
from freshma_planners import solve
from freshma_planners.chains import traps
from freshma_planners.chains.classes import UNREACHED, reached_classes
from freshma_planners.chains.long_run import limiting_distribution
from freshma_planners.kernel import space_of
from support import SMALL, XD


@given(st.integers(1, 60), st.integers(0, 10**6), st.floats(0.5, 4), st.sampled_from([0.02, 0.2, 1]))
def test_classes_match_the_transitive_closure(size, seed, moves, backward):
    graph = np.random.default_rng(seed).random((size, size)) * size / moves < np.where(np.tri(size, k=-1), backward, 1)
    leads = np.linalg.matrix_power(graph | np.eye(size, dtype=bool), size)
    labels, closed = reached_classes(sparse.csr_array(graph.astype(float)))
    assert np.array_equal(labels != UNREACHED, leads[0])
    for state in np.flatnonzero(leads[0]):
        assert np.array_equal(labels == labels[state], leads[state] & leads[:, state])
        assert closed[labels[state]] == leads[leads[state], state].all()


def trap_of(chain, costs):
    chain = sparse.csr_array(chain)
    return traps.find_trap(chain, costs, limiting_distribution(chain, costs, np.zeros(len(costs)))[0])


def walk(up, down):
    matrix = np.diag(up, 1) + np.diag(down, -1)
    return matrix + np.diag(1 - matrix.sum(axis=1))


def climb(up, down, top):
    """The mean steps from 0 to `top`, and the mean height on the way, in exact fractions."""
    visits, above = [], Fraction(0)
    for state in reversed(range(top)):
        # Each edge is crossed upwards once more than downwards.
        above = (1 + above * Fraction(down[state])) / Fraction(up[state])
        visits.append((state, above))
    steps = sum(count for _, count in visits)
    return float(steps), float(sum(state * count for state, count in visits) / steps)


@pytest.mark.parametrize("iterated", [False, True])
@pytest.mark.parametrize("ridge, way_out", [(6, 0), (20, 0), (60, 0), (20, 1e-18), (20, 1e-13)])
def test_a_walk_over_a_ridge_takes_its_closed_form_time(monkeypatch, ridge, way_out, iterated):
    up, down = np.full(ridge + 1, 0.1), np.full(ridge + 1, 0.4)
    down[ridge - 1] = way_out
    if iterated:
        monkeypatch.setattr(traps, "stationary_by_elimination", lambda *arguments: None)
    trap = trap_of(walk(up, down), np.arange(ridge + 2.0))
    assert trap.states.tolist() == [ridge, ridge + 1] and trap.closed == (way_out == 0) and trap.converged
    assert (trap.mean_steps, trap.cost_until) == approx(climb(up, down, ridge), rel=1e-7)
    assert trap.cost_inside == approx(ridge + 0.2)


def test_a_time_that_cannot_be_certified_says_so(monkeypatch):
    monkeypatch.setattr(traps, "stationary_by_elimination", lambda *arguments: None)
    monkeypatch.setattr(traps, "_MOST_SWEEPS", 30)
    assert not trap_of(walk([0.1] * 20, [0.4] * 19 + [0]), np.arange(21.0)).converged


@pytest.mark.parametrize(
    "matrix, costs",
    [
        (walk([0.1] * 20, [0.4] * 20), np.arange(21.0)),
        (walk([0.4] * 20, [0.1] * 19 + [0]), np.arange(21.0)),
        (walk([1e-9], [0]), np.ones(2)),
        (np.ones((1, 1)), np.zeros(1)),
    ],
    ids=["stable", "fills at once", "costs the same", "one state"],
)
def test_ordinary_chains_have_no_trap(matrix, costs):
    assert trap_of(matrix, costs) is None


def policy_chain(space, table):
    chain = space.under(table)
    return chain.transitions(), chain.costs


@pytest.mark.parametrize("env_id", SMALL)
def test_optimal_and_random_policies_are_cleared_without_solving_for_a_time(monkeypatch, env_id):
    problem = problem_of(env_id, SMALL[env_id])
    space, actions = space_of(problem), problem.model.num_actions
    monkeypatch.delattr(traps, "_hitting_time")
    for table in (np.asarray(solve(problem).policy), np.full((space.num_states, actions), 1 / actions)):
        assert trap_of(*policy_chain(space, table)) is None


def test_a_policy_that_gives_up_when_full_matches_dense_arithmetic_and_its_environment():
    problem = problem_of(XD, {"num_nodes": 3, "max_packets": 7, "max_interval": 1, "arrival_rate": 0.15})
    space, fields = space_of(problem), list(problem.model.fields())
    packets = space.states[:, fields.index("backlog")]
    table = np.where(packets == 7, 0, np.asarray(solve(problem).policy))
    chain, costs = policy_chain(space, table)
    trap = trap_of(chain, costs)
    assert trap.closed and trap.cost_inside == approx(7) and trap.share == approx(1)

    outside = np.setdiff1d(np.arange(space.num_states), trap.states)
    staying = np.eye(len(outside)) - chain.toarray()[np.ix_(outside, outside)]
    steps, total = np.linalg.solve(staying, np.stack([np.ones(len(outside)), costs[outside]], axis=1))[0]
    assert (trap.mean_steps, trap.cost_until) == approx((steps, total / steps), rel=1e-8)

    batch, falls, lived, spent = Batch(problem.model, 1000), 0, 0, 0.0
    batch.seed(np.random.default_rng(0))
    while falls < 400:
        numbers = space.index_of(batch.states)
        fallen = np.isin(numbers, trap.states)
        batch.states[fallen], numbers[fallen] = 0, 0
        falls, lived, spent = falls + fallen.sum(), lived + 1000, spent - batch.step(table[numbers])[1].sum()
    assert lived / falls == approx(trap.mean_steps, rel=4 / np.sqrt(falls))
    assert spent / lived == approx(trap.cost_until, rel=0.02)
