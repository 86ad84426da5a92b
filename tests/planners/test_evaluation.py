import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from freshma_env import FreshmaError, FreshmaWarning
from freshma_env.problem import problem_of
from freshma_env.stepping.batch import Batch, look_at
from freshma_planners import build_kernel, evaluate, solve
from freshma_planners.analyses.diagnosis import worst_states
from freshma_planners.chains import elimination, long_run, traps
from oracles import limit_by_squaring
from support import ALOHA, POLLING, SMALL, XD


def shares_of(matrix):
    costs = np.arange(len(matrix), dtype=float)
    return long_run.limiting_distribution(sparse.csr_array(matrix), costs, np.zeros(len(matrix)))


@given(st.integers(1, 40), st.integers(0, 10**6), st.sampled_from([0, 3, 12]))
def test_any_chain_gets_its_limit(size, seed, rarest_exponent):
    generator = np.random.default_rng(seed)
    matrix = np.zeros((size, size))
    for state, moves in enumerate(generator.integers(1, 4, size)):
        matrix[state, generator.integers(size, size=moves)] = 10.0 ** -generator.uniform(0, rarest_exponent, moves)
    matrix /= matrix.sum(axis=1, keepdims=True)
    shares, converged = shares_of(matrix)
    assert converged and shares == approx(limit_by_squaring(matrix)[0], abs=1e-9)


def two_wells(size, leak):
    """A walk that drifts to whichever end is nearer, twice as reluctant to leave the first."""
    up = np.where(np.arange(size - 1) < size // 2, leak, 0.5)
    down = np.where(np.arange(1, size) < size // 2, 0.5, leak)
    up[0] /= 2
    matrix = np.diag(up, 1) + np.diag(down, -1)
    weights = list(
        itertools.accumulate(
            map(lambda a, b: Fraction(a) / Fraction(b), up, down), Fraction.__mul__, initial=Fraction(1)
        )
    )
    total = sum(weights)
    return matrix + np.diag(1 - matrix.sum(axis=1)), np.array([float(weight / total) for weight in weights])


def test_wells_that_almost_never_meet_get_their_exact_weights():
    matrix, expected = two_wells(600, 0.4)
    shares, converged = shares_of(matrix)
    assert converged and 0.1 < expected[:300].sum() < 0.9 and shares == approx(expected, rel=1e-9)


def test_an_answer_that_cannot_be_certified_says_so(monkeypatch):
    monkeypatch.setattr(long_run, "stationary_by_elimination", lambda *arguments: None)
    monkeypatch.setattr(long_run, "factorise_if_thin", lambda *arguments, **options: None)
    assert not shares_of(two_wells(600, 0.4)[0])[1]


@pytest.mark.parametrize("env_id", SMALL)
@pytest.mark.parametrize("seed", range(2))
def test_arbitrary_tables_match_dense_arithmetic(env_id, seed):
    kernel, generator = build_kernel(env_id, **SMALL[env_id]), np.random.default_rng(seed)
    actions = generator.integers(kernel.num_actions, size=kernel.num_states)
    odds = generator.dirichlet(np.full(kernel.num_actions, 0.3), kernel.num_states)
    for policy, weights in ((actions, np.eye(kernel.num_actions)[actions]), (odds, odds)):
        chain = sum(weights[:, [action]] * matrix.toarray() for action, matrix in enumerate(kernel.transitions))
        expected = limit_by_squaring(chain)[0] @ (weights * kernel.costs).sum(axis=1)
        assert evaluate(env_id, policy, **SMALL[env_id]).average_cost == approx(expected, rel=1e-7)


def test_iteration_and_elimination_agree_on_a_large_chain(monkeypatch):
    iterated = evaluate(XD, "random", max_packets=14)
    monkeypatch.setattr(long_run, "_SMALL_CLASS", elimination.LARGEST_CUT * 100)
    assert iterated.occupancy == approx(evaluate(XD, "random", max_packets=14).occupancy, abs=1e-10)


def test_following_the_mass_and_elimination_agree_on_rare_traps(monkeypatch):
    kernel = build_kernel(XD, max_packets=14)
    full = kernel.states[:, kernel.fields.index("backlog")] + kernel.states[:, kernel.fields.index("sending")] >= 13
    trapping = np.where(full, 1, np.asarray(solve(XD, max_packets=14).policy))
    eliminated = evaluate(XD, trapping, max_packets=14)
    monkeypatch.setattr(long_run, "_QUICK_CUT", 0)
    followed = evaluate(XD, trapping, max_packets=14)
    assert followed.converged and (followed.occupancy > 0).sum() > 10
    assert followed.occupancy == approx(eliminated.occupancy, abs=1e-8)


@pytest.mark.parametrize("action", [0, 1])
def test_a_policy_that_never_transmits_fills_the_system(action):
    with pytest.warns(FreshmaWarning, match="100.00%"):
        result = evaluate(XD, lambda seen: np.full(len(seen), action), vectorized=True, max_reserved=100)
    assert result.converged and result.average_cost == approx(30)
    assert (result.loss_rate, result.peak_aoii) == (1, np.inf)


def test_a_rare_trap_is_named_with_the_time_and_the_cost_until_it():
    values = {"max_packets": 14, "arrival_rate": 0.1}
    kernel, best = build_kernel(XD, **values), solve(XD, **values)
    gives_up = np.where(kernel.states[:, kernel.fields.index("backlog")] >= 10, 0, np.asarray(best.policy))
    with pytest.warns(FreshmaWarning, match="trap that it never leaves.*backlog=14"):
        result = evaluate(XD, gives_up, **values)
    assert result.average_cost == approx(14) and result.to_json()["trap"]["mean_steps"] > 1e5
    assert result.trap["cost_until"] == approx(best.average_cost, rel=0.01)
    assert evaluate(XD, best.policy, **values).trap is None


def test_a_table_as_a_frame_has_states_action_names_and_occupancy():
    best = solve(XD, **SMALL[XD])
    frame = best.policy.to_frame()
    assert frame["occupancy"].to_numpy() == approx(best.occupancy, abs=1e-9)
    assert frame.loc[0, ["backlog", "sending"]].tolist() == [0, 0] and set(frame["action"]) >= {"data", "reserve"}
    frame = evaluate(POLLING, "random").table.to_frame()
    assert frame["P(node 1)"].tolist() == (0.5 * (frame["busy"] == 0)).tolist()


def test_a_callable_matches_its_rule_on_either_observation():
    values, kernel = SMALL[XD], build_kernel(XD, **SMALL[XD])
    idle = kernel.states[:, kernel.fields.index("sending")] == 0
    costs = [
        evaluate(XD, lambda seen: int(seen[7] == 0), **values).average_cost,
        evaluate(XD, lambda seen: [seen[7], 1 - seen[7], 0], **values).average_cost,
        evaluate(XD, lambda index: int(idle[index]), observation="index", **values).average_cost,
    ]
    assert costs == approx([evaluate(XD, "transmit-first", **values).average_cost] * 3)


@pytest.mark.parametrize(
    "policy, message",
    [
        ([0, 1], "integer actions"),
        (lambda seen: 7, "action=7"),
        (lambda seen: 0.5, "integer actions"),
        (lambda seen: [0.5, 0.6, 0], "sum to 1"),
        (lambda seen: [np.nan, 1, 0], "sum to 1"),
        (3, "not a int"),
    ],
)
def test_a_malformed_policy_is_refused(policy, message):
    with pytest.raises(FreshmaError, match=message):
        evaluate(XD, policy, **SMALL[XD])


@pytest.mark.parametrize("rule", ["transmit-first", "random"])
def test_the_losses_of_all_states_add_up_to_the_excess_cost(rule):
    problem = problem_of(XD, SMALL[XD])
    best, result = solve(problem), evaluate(problem, rule)
    losses = [entry["loss"] for entry in worst_states(problem, rule, result.occupancy, best, count=best.states)]
    assert sum(losses) == approx(result.average_cost - best.average_cost, abs=2e-6) and max(losses) == losses[0]


@pytest.mark.parametrize("env_id, rule", [(XD, "transmit-first"), (POLLING, "round-robin"), (POLLING, "random")])
def test_a_receivers_simulated_figure_brackets_the_exact_one(env_id, rule):
    simulated = evaluate(env_id, rule, observation="receiver", steps=1_000_000, **SMALL[env_id])
    low, high = simulated.intervals["average_cost"]
    assert high - low < 0.03 * high
    assert simulated.average_cost == approx(evaluate(env_id, rule, **SMALL[env_id]).average_cost, abs=high - low)


@pytest.mark.parametrize(
    "env_id, rule, blind, parameters",
    [
        (XD, "listen-first", "transmit-first", {}),
        (POLLING, "longest-wait", "round-robin", {"num_nodes": 4, "arrival_weights": (1, 1, 1, 20)}),
        (ALOHA, "pseudo-bayes", "random", {"num_nodes": 3}),
    ],
)
def test_a_receivers_rule_lies_between_the_optimum_and_a_blind_rule(env_id, rule, blind, parameters):
    low, high = evaluate(env_id, rule, observation="receiver", **parameters).intervals["average_cost"]
    assert solve(env_id, **parameters).average_cost < low < high < evaluate(env_id, blind, **parameters).average_cost


@pytest.mark.parametrize(
    "env_id, hidden", [(XD, ("backlog", "contending")), (POLLING, ("age_0",)), (ALOHA, ("age_1",))]
)
def test_a_receiver_cannot_see_the_nodes(env_id, hidden):
    model = problem_of(env_id, {"observation": "receiver"}).stepped_model
    batch, generator = Batch(model, 200), np.random.default_rng(0)
    batch.seed(generator)
    for _ in range(50):
        batch.step(generator.integers(model.num_actions, size=200))
    altered = batch.states.copy()
    altered[:, [list(model.fields()).index(name) for name in hidden]] += 1
    for view in (lambda states: np.hstack(look_at(model, states)), *model.rules().values()):
        assert np.array_equal(view(batch.states), view(altered))


@pytest.mark.parametrize(
    "steps_to_fall, cost_inside, is_trap",
    [(1100, 1.06, True), (1100, 1.04, False), (900, 2.0, False), (10**6, 0.9, True)],
)
def test_a_trap_takes_over_1000_steps_to_fall_into_and_moves_the_cost_by_over_5_percent(
    steps_to_fall, cost_inside, is_trap
):
    chain = sparse.csr_array([[1 - 1 / steps_to_fall, 1 / steps_to_fall], [0, 1]])
    trap = traps.find_trap(chain, np.array([1, cost_inside]), np.array([0.0, 1.0]))
    assert (trap is not None) == is_trap
    assert not is_trap or (trap.mean_steps, trap.cost_until) == approx((steps_to_fall, 1))
