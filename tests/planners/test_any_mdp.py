"""The solver on what users bring: several closed classes, any units, rare moves, long chains, and every criterion."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse
from scipy.sparse import linalg

from freshma import ARQ, Fading, FreshmaError, FreshmaWarning, ModelTooLargeError, evaluate, solve
from freshma_planners.solver import policy_iteration
from oracles import awkward_mdp, means_of_every_policy, means_of_table, totals_by_induction
from support import array_model

SEEDS, EXPONENTS = st.integers(0, 10**6), st.integers(-12, 12)


def check_against_all_policies(moves, costs, start=0, discount=None):
    criterion = {"start": start, "discount": discount}
    means = means_of_every_policy(moves, costs, np.abs(costs), **criterion)
    optimum, size = means[means[:, 0].argmin()]
    best = solve(array_model(moves, costs), start={"state": start}, discount=discount)
    own = means_of_table(moves, best.policy[:], costs, **criterion)[0]
    # The reference has rounding of its own, and an optimum of 0 is resolved only relative to the smallest cost.
    least_cost = min(np.abs(costs[costs != 0]), default=0.0)
    assert best.lower_bound <= optimum + 1e-13 * size and own <= best.upper_bound + 1e-13 * max(size, abs(own))
    assert best.converged and [own, best.criterion_cost] == approx([optimum] * 2, abs=2e-8 * size + 1e-13 * least_cost)


@settings(max_examples=250)
@given(
    SEEDS,
    EXPONENTS,
    st.sampled_from([0, 6, 13]),
    st.sampled_from([None, 1e9]),
    st.sampled_from([None, None, 0.9, 1 - 1e-7]),
)
def test_an_awkward_model_gets_the_best_of_all_its_policies(seed, exponent, rarest_exponent, never, discount):
    moves, costs = awkward_mdp(seed, rarest_exponent, never=never)
    check_against_all_policies(moves, 10.0**exponent * costs, seed % 2 * (seed % len(costs)), discount)


@settings(max_examples=30)
@given(seed=SEEDS, discount=st.sampled_from([None, 0.95]))
def test_iterating_alone_gets_it_too(seed, discount):
    direct = policy_iteration.PolicyIteration.run
    with pytest.MonkeyPatch.context() as patch:
        # Small end components are always solved directly, with no limit on the work.
        patch.setattr(policy_iteration.PolicyIteration, "run", lambda *given: given[-1] == np.inf and direct(*given))
        check_against_all_policies(*awkward_mdp(seed), discount=discount)


@settings(max_examples=60)
@given(SEEDS, EXPONENTS, st.sampled_from([0, 12]), st.sampled_from([None, 0.99]))
def test_any_policy_of_an_awkward_model_gets_its_exact_cost(seed, exponent, rarest_exponent, discount):
    moves, costs = awkward_mdp(seed, rarest_exponent, never=1e9)
    table = np.random.default_rng(seed).integers(len(moves), size=len(costs))
    expected, size = means_of_table(moves, table, costs, np.abs(costs), discount=discount)
    result = evaluate(array_model(moves, 10.0**exponent * costs), table, discount=discount)
    assert result.converged and result.criterion_cost / 10.0**exponent == approx(expected, abs=1e-9 * size)


@settings(max_examples=60)
@given(SEEDS, EXPONENTS, st.integers(1, 40), st.sampled_from([None, 1e9]))
def test_a_horizon_gets_the_total_of_an_independent_induction(seed, exponent, horizon, never):
    moves, costs = awkward_mdp(seed, never=never)
    start, unit = seed % len(costs), 10.0**exponent
    model, criterion = array_model(moves, unit * costs), {"horizon": horizon, "start": {"state": start}}
    best, expected = solve(model, **criterion), totals_by_induction(moves, costs, horizon)[start]
    totals = [best.lower_bound, best.upper_bound, best.total_cost, evaluate(model, best.policy, **criterion).total_cost]
    assert best.converged and np.array(totals) / unit == approx(expected, rel=1e-11, abs=1e-10)


@pytest.mark.parametrize(
    "criterion, expected",
    [
        ({"horizon": 20}, 76.770307),
        ({"horizon": 20, "start": {"age": 10, "bad_channel": 1}}, 152.599059),
        ({"discount": 0.95}, 85.382488),
    ],
)
def test_each_criterion_meets_its_reference_value(criterion, expected):
    best = solve(Fading(price=4), **criterion)
    assert best.converged and best.criterion_cost == approx(expected, abs=1e-6)


def test_a_horizon_whose_policy_would_not_fit_and_a_start_that_is_no_state_are_refused():
    with pytest.raises(ModelTooLargeError, match=r"horizon=100,000,000 is too long.*memory"):
        solve(Fading(), horizon=10**8)
    with pytest.raises(FreshmaError, match=r"no state|not reach|never"):
        solve(Fading(), start={"age": 0, "bad_channel": 1})


def lake(name):
    table = gym.make("FrozenLake-v1", map_name=name).unwrapped.P
    moves = np.zeros((4, len(table), len(table)))
    for state, action in np.ndindex(len(table), 4):
        for probability, following, *_ in table[state][action]:
            moves[action, state, following] += probability
    return moves


@pytest.mark.parametrize("name, chance", [("4x4", 14 / 17), ("8x8", 1)])
def test_frozen_lake_is_won_as_often_as_it_can_be(name, chance):
    moves = lake(name)
    costs = np.zeros((moves.shape[1], 4))
    costs[-1] = -1
    best = solve(array_model(moves, costs))
    assert best.converged and not best.notes and best.upper_bound - best.lower_bound < 1e-8
    assert [best.average_cost, *means_of_table(moves, best.policy[:], costs)] == approx([-chance] * 2, abs=1e-8)


def test_an_average_that_says_nothing_of_the_episodes_names_a_better_criterion():
    moves = lake("4x4")
    costs = -moves[:, :, -1].T * (np.arange(16) < 15)[:, None]
    with pytest.warns(FreshmaWarning, match="can end.*Pass a discount"):
        assert solve(array_model(moves, costs)).average_cost == 0
    with warnings.catch_warnings(action="error"):
        assert solve(array_model(moves, costs), discount=1 - 1e-9).discounted_cost == approx(-14 / 17)


def test_the_costs_on_the_way_decide_between_actions_with_the_same_long_run():
    # Both 1 and 2 lead to the best class, 3, and the way through 2 is cheaper. The class 4 is a trap.
    moves = np.eye(5)[[[1, 3, 3, 3, 4], [2, 4, 4, 3, 4]]]
    best = solve(array_model(moves, np.array([[0.0, 0], [7, 0], [2, 0], [1, 1], [9, 9]])))
    assert best.policy[:3].tolist() == [1, 0, 0] and best.values[:4] == approx([0, 6, 1, 0], abs=1e-4)


def moves_of(size, *steps):
    """Each step is the next state of each state, and its probability."""
    targets, probabilities = (
        np.concatenate([np.broadcast_to(each, size) for each in part]) for part in zip(*steps, strict=True)
    )
    return sparse.csr_array((probabilities, (np.tile(np.arange(size), len(steps)), targets)), (size, size))


def optimum_by_howard(moves, costs):
    """For a model in which every policy has one closed class."""
    size, stacked, policy = len(costs), sparse.vstack(moves, format="csr"), np.full(len(costs), len(moves) - 1)
    for _ in range(100):
        equations = sparse.eye_array(size) - stacked[policy * size + np.arange(size)]
        equations = sparse.hstack([np.ones((size, 1)), equations.tocsc()[:, 1:]], format="csc")
        gain, *values = linalg.spsolve(equations, costs[np.arange(size), policy])
        q = costs + (stacked @ np.array([0, *values])).reshape(len(moves), size).T
        if (q[np.arange(size), policy] <= q.min(axis=1) + 1e-9 * np.abs(q).min(axis=1)).all():
            return gain
        policy = q.argmin(axis=1)
    raise AssertionError("no convergence")


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_long_queue_takes_few_sweeps_in_any_units(unit):
    places = np.arange(10_000)
    up, down = np.minimum(places + 1, places[-1]), np.maximum(places - 1, 0)
    moves = [moves_of(len(places), (up, 0.3), (down, rate), (places, 0.7 - rate)) for rate in (0.31, 0.6)]
    costs = places[:, None] + np.array([0, 30.0])
    best = solve(array_model(moves, unit * costs))
    assert best.converged and best.sweeps < 100
    assert best.average_cost / unit == approx(optimum_by_howard(moves, costs), rel=1e-7)


def test_two_queues_that_mix_slowly_are_solved_directly():
    side = 50
    first, second = divmod(states := np.arange(side**2), side)
    arrivals = (states + side * (first < side - 1), 0.245), (states + (second < side - 1), 0.245)
    served = states - side * (first > 0), states - (second > 0)
    moves = [moves_of(side**2, *arrivals, (one, 0.45), (other, 0.06)) for one, other in (served, served[::-1])]
    costs = np.repeat((first**1.5 + 2 * second**1.2)[:, None], 2, axis=1)
    best = solve(array_model(moves, costs))
    assert (
        best.converged and best.sweeps < 1000 and best.average_cost == approx(optimum_by_howard(moves, costs), rel=1e-7)
    )


def test_chance_picks_one_of_several_large_parts():
    generator, size = np.random.default_rng(0), 400
    parts = [
        [moves_of(size, *((generator.permutation(size), 0.25) for _ in range(4))) for _ in range(2)] for _ in range(3)
    ]
    part_costs, shares = generator.random((3, size, 2)) * np.arange(1, 4)[:, None, None], [[0.5, 0.5, 0], [0.9, 0, 0.1]]
    moves = [sparse.block_diag([[[0]], *(part[action] for part in parts)], format="lil") for action in range(2)]
    for action in range(2):
        moves[action][0, 1::size] = shares[action]
    best = solve(array_model([each.tocsr() for each in moves], np.vstack([[0, 0], *part_costs])))
    gains = [optimum_by_howard(*part) for part in zip(parts, part_costs, strict=True)]
    assert best.converged and best.average_cost == approx(min(np.dot(shares, gains)), rel=1e-8)


def test_a_tolerance_is_in_the_units_of_the_cost_and_the_default_has_none():
    plain, tiny, huge = (
        solve("freshma/Polling-v0", num_nodes=3, cost_weights=unit) for unit in (1.0, 2.0**-40, 2.0**25)
    )
    assert plain.sweeps == tiny.sweeps == huge.sweeps and tiny.upper_bound * 2**65 == approx(
        huge.upper_bound, rel=1e-12
    )
    assert solve(ARQ(cost_weight=1e-9), tolerance=1e-6).sweeps == 1
    strict = solve(ARQ(cost_weight=1e6), tolerance=1e-7)
    assert strict.converged and strict.upper_bound - strict.lower_bound <= 1e-7
    assert strict.average_cost == approx(2e6)
