import dataclasses
import os
import pickle
import signal

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from freshma_env import FreshmaError, FreshmaWarning
from freshma_env.kernel.interpolation import MOST_PARTS, interpolate
from freshma_env.models.receivers.receiver import MEMORY
from freshma_env.problem import problem_of
from freshma_env.stepping.batch import Batch
from freshma_env.tasks import RECEIVER_TASKS
from freshma_planners import NoBracketError, bracket, evaluate, simulate, solve
from freshma_planners.brackets.beliefs.observation_model import receiver_observations
from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.brackets.beliefs.refinement import Refinement
from freshma_planners.brackets.beliefs.tracking import BELIEF, BeliefPolicy, ControlVariate
from freshma_planners.brackets.bracketing import with_listed_bound
from freshma_planners.brackets.relaxation.lagrangian import relax
from freshma_planners.brackets.search import Search
from freshma_planners.brackets.upper_bound import measure
from freshma_planners.kernel import space_of
from strategies import PARAMETERS
from support import ALOHA, POLLING, ROOT, TD, XD

SMALL_XD = {"observation": "receiver", "num_nodes": 2, "arrival_rate": 0.25, "max_interval": 1, "max_packets": 10}
PLAIN_AGES = {"updates": "always", "reservation": False, "packet_size": 1}


def refined(env_id, parameters, rounds):
    problem = problem_of(env_id, {**parameters, "observation": "receiver"})
    best = solve(problem, tolerance=1e-9)
    space = space_of(problem)
    refinement = Refinement(POMDP(space, receiver_observations(problem, space, 10**7), 10**7))
    for _ in range(rounds):
        refinement.step()
    return problem, best, refinement


def could_reach(result):
    """Twice the 95% margin above the mean, and a little for a cycle that was cut short."""
    return (2 * result.intervals["average_cost"][1] - result.average_cost) * (1 + 1e-3)


def run_policy(problem, refinement, steps):
    solver = refinement.solver
    variate = ControlVariate(refinement.pomdp.mdp, solver, solver.vectors, refinement.baseline, 1.0)
    return measure(BeliefPolicy(problem, solver), steps, 60, 0, lambda: None, variate)


@pytest.fixture(scope="module")
def small_xd():
    return bracket(XD, width=0.025, seconds=600, **SMALL_XD)


def test_both_ends_are_the_optimum_of_a_small_observed_model():
    found = bracket(POLLING)
    assert (found.method, found.width) == ("exact", 0)
    assert found.lower_bound == pytest.approx(1.0174653) == evaluate(POLLING, found.policy).average_cost


def test_a_receiver_cannot_beat_round_robin_on_two_equal_nodes():
    problem, _, refinement = refined(POLLING, {}, 6)
    assert refinement.lower_bound == pytest.approx(1.145229, abs=1e-5)
    assert run_policy(problem, refinement, 20_000).average_cost == pytest.approx(1.145229, abs=1e-4)


@pytest.mark.parametrize("rounds", [0, 4])
def test_the_grid_bound_holds_for_any_values(rounds):
    # Round robin costs a receiver 1.145229. Far from the fixed point, only the least entry of T v − v stays under it.
    mdp = refined(POLLING, {}, rounds)[2].grid
    solved, generator = mdp.values, np.random.default_rng(0)
    for kept in (0.0, 0.5, 1.0, 2.0):
        for noise in (0.0, 0.01, 1.0):
            mdp.values = kept * solved + noise * generator.normal(size=len(solved))
            assert mdp.lower_bound() <= 1.14523


def test_the_small_xd_bracket_overlaps_an_independent_one(small_xd):
    assert (small_xd.method, small_xd.stopped) == ("beliefs", "width")
    assert small_xd.lower_bound <= 3.15 and small_xd.upper_bound >= 3.0529
    assert 0 < small_xd.width <= 0.025
    assert small_xd.upper_bound == small_xd.evaluation.intervals["average_cost"][1]


def test_the_default_xd_bracket_overlaps_an_independent_one():
    problem, _, refinement = refined(XD, {"max_interval": 1}, 3)
    assert 1.9 < refinement.lower_bound <= 2.47 and could_reach(run_policy(problem, refinement, 20_000)) >= 2.3237


@pytest.mark.parametrize(
    ("name", "lower", "upper"), [("Receiver30", 4.344, 4.51), ("Receiver100", 13.92, 14.11), ("AoI30", 90.38, 92.0)]
)
def test_the_many_node_brackets_agree_with_independent_ones(name, lower, upper):
    found = bracket(f"freshma/Polling-{name}-v0", seconds=1)
    assert found.method == "relaxation"
    assert found.lower_bound == pytest.approx(lower, rel=4e-4)
    assert lower <= found.upper_bound and found.evaluation.average_cost <= 1.05 * upper


def test_the_policy_costs_what_the_bracket_says_after_pickling_and_on_separate_nodes(small_xd):
    policy = pickle.loads(pickle.dumps(small_xd)).policy
    plain = evaluate(XD, policy, steps=300_000, **SMALL_XD)
    margin = could_reach(plain) - plain.average_cost
    assert abs(plain.average_cost - small_xd.evaluation.average_cost) <= margin
    assert small_xd.upper_bound - small_xd.evaluation.average_cost < margin / 4
    nodes = simulate(XD, policy, slots=20_000, with_chain=False, **SMALL_XD)
    assert nodes.average_cost == pytest.approx(plain.average_cost, rel=0.2)


def test_a_belief_policy_that_an_earlier_release_pickled_still_runs():
    policy = pickle.loads((ROOT / "tests" / "samples" / "belief-policy.pickle").read_bytes())
    result = evaluate(policy.problem, policy, steps=50_000)
    # The cost that the release simulated for it, where a random policy costs 1.15.
    assert result.average_cost == pytest.approx(1.003, rel=0.05)


def test_the_policy_takes_single_and_impossible_observations(small_xd):
    env, policy, state = gymnasium.make(XD, **SMALL_XD), small_xd.policy, None
    env.observation_space.seed(0)
    for observation in (env.reset(seed=0)[0], *(env.observation_space.sample() for _ in range(20))):
        action, state = policy.predict(observation, state)
        assert env.action_space.contains(action) and state[0, BELIEF:].sum() == pytest.approx(1)
    with pytest.raises(FreshmaError, match="features"):
        policy.predict(np.zeros(3))
    with pytest.raises(FreshmaError, match="state must be"):
        policy.predict(observation, np.zeros((1, 2)))


@pytest.mark.parametrize("env_id", [XD, POLLING, ALOHA])
@settings(max_examples=3)
@given(data=st.data())
def test_no_policy_beats_a_receivers_bound_which_is_above_the_fully_observed_optimum(env_id, data):
    problem, best, refinement = refined(env_id, data.draw(PARAMETERS[env_id]), 3)
    bounds = [refinement.lower_bound, *([relax(problem, 1e6).lower_bound] if env_id == POLLING else [])]
    assert refinement.lower_bound >= best.average_cost * (1 - 1e-7)
    network = np.random.default_rng(0).normal(
        size=(len(problem.stepped_model.feature_names()), problem.model.num_actions)
    )
    others = ["random", *problem.stepped_model.rules(), lambda seen: (seen @ network).argmax(axis=1)]
    results = [evaluate(problem, policy, vectorized=True, steps=20_000) for policy in others]
    for result in (run_policy(problem, refinement, 30_000), *results):
        assert max(bounds) <= could_reach(result)


@pytest.mark.parametrize(
    ("env_id", "parameters"),
    [
        (XD, {"num_nodes": 2, "max_packets": 3, "resolver": "tree", "max_depth": 1, "burst_factor": 3}),
        (POLLING, {"max_age": 4, "delivery_probability": (0.5, 0.8), "reservation": False, "packet_size": 2}),
        (ALOHA, {"max_age": 4, "delivery_probability": 0.6, "reservation": False, "packet_size": 2}),
    ],
)
def test_the_tracked_belief_is_the_law_of_the_true_state(env_id, parameters):
    problem, _, refinement = refined(env_id, parameters, 2)
    pomdp, policy = refinement.pomdp, BeliefPolicy(problem, refinement.solver)
    batch = Batch(problem.stepped_model, 4000)
    batch.seed(np.random.default_rng(0))
    actions, memory = policy.predict(batch.restart()[0])
    for _ in range(25):
        actions, memory = policy.predict(batch.step(actions)[0], memory)
    truth = pomdp.mdp.index_of(batch.states[:, MEMORY : problem.stepped_model.hidden_end])
    beliefs = memory[:, BELIEF:]
    assert (refinement.solver.vectors.group[memory[:, 0].astype(int)] == pomdp.group_of[truth]).all()
    # The two are equal in the mean only if the beliefs are calibrated.
    given_to_truth = beliefs[np.arange(len(truth)), pomdp.index_in_group[truth]]
    assert given_to_truth.min() > 1e-6
    assert given_to_truth.mean() == pytest.approx((beliefs**2).sum(axis=1).mean(), abs=0.015)


def test_every_interpolation_fits_into_its_posterior():
    refinement = refined(XD, SMALL_XD, 5)[2]
    mdp, pomdp = refinement.grid, refinement.pomdp
    nodes, actions = np.divmod(np.flatnonzero(np.diff(mdp.weights.indptr)), pomdp.num_actions)
    following = pomdp.over_rows(mdp.beliefs[nodes], actions)
    for stage in pomdp.mdp.stages:
        following = following @ stage
    assert len(nodes) > 500
    assert (following - mdp.weights[nodes * pomdp.num_actions + actions] @ mdp.beliefs).min() >= 0


@given(st.integers(0, 10**6))
def test_an_interpolation_is_as_good_as_scipys(seed):
    generator = np.random.default_rng(seed)
    size, count = generator.integers(2, 12), generator.integers(1, 40)
    beliefs = generator.random((count + 1, size)) * (generator.random((count + 1, size)) < 0.8) + np.eye(1, size)
    beliefs /= beliefs.sum(axis=1, keepdims=True)
    target, kept, gains = beliefs[:1], beliefs[1:], generator.random(count, np.float32)
    arrays = [(m.indptr.astype(np.int64), m.indices, m.data) for m in map(sparse.csr_array, (target, kept))]
    parts, weights = np.zeros((1, MOST_PARTS), np.int32), np.zeros((1, MOST_PARTS))
    interpolate(arrays[0], np.array([1e-7]), arrays[1], np.ascontiguousarray(kept.T, np.float32), gains, parts, weights)
    assert (weights >= 0).all() and (weights @ kept[parts[0]] <= target).all()
    best = -optimize.linprog(-gains, A_ub=kept.T, b_ub=target[0]).fun
    assert weights[0] @ gains[parts[0]] == pytest.approx(best, abs=2e-3)


@given(PARAMETERS[POLLING], st.booleans())
def test_the_relaxation_is_never_above_the_exact_optimum(parameters, always):
    plain = {"updates": "always", "arrival_rate": 0.2, "arrival_weights": None} if always else {}
    problem = problem_of(POLLING, {**parameters, **plain})
    best, bound = solve(problem, tolerance=1e-9), relax(problem, 1e6).lower_bound
    assert bound <= best.upper_bound
    if problem.model.num_nodes == 1 and problem.model.reservation and not always:
        # A lone node never waits for the channel.
        assert bound == pytest.approx(best.average_cost, rel=1e-6)


def test_equal_nodes_on_perfect_channels_get_the_closed_form_at_both_ends():
    found = bracket(POLLING, num_nodes=40, max_age=500, **PLAIN_AGES)
    assert (found.lower_bound, found.evaluation.average_cost) == pytest.approx((20.5, 20.5))


def test_a_node_that_costs_less_given_up_is_given_up():
    found = bracket(POLLING, num_nodes=40, max_age=60, cost_weights=[1] * 4 + [1e-6] * 36, **PLAIN_AGES)
    assert (found.lower_bound, found.upper_bound) == pytest.approx((0.25005, 0.25005), rel=1e-4)


@pytest.mark.parametrize(("limit", "reason"), [({"seconds": 0.01}, "time"), ({"gigabytes": 1e-4}, "memory")])
def test_both_ends_hold_at_a_tight_limit(small_xd, limit, reason):
    found = bracket(XD, **limit, **SMALL_XD)
    assert found.stopped == reason
    assert 2.751 <= found.lower_bound <= small_xd.upper_bound
    assert small_xd.lower_bound <= could_reach(found.evaluation) < 4


def test_ctrl_c_returns_the_bracket_so_far(with_ctrl_c, small_xd, monkeypatch):
    offer = Search.offer

    def offer_and_interrupt(*arguments):
        offer(*arguments)
        os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(Search, "offer", offer_and_interrupt)
    found = bracket(XD, width=0, seconds=600, **SMALL_XD)
    assert found.stopped == "interrupted" and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert found.lower_bound <= small_xd.upper_bound and small_xd.lower_bound <= found.upper_bound


def test_a_false_lower_bound_would_be_noticed(monkeypatch):
    raise_lower = Search.raise_lower
    monkeypatch.setattr(Search, "raise_lower", lambda search, bound, *more: raise_lower(search, 1.1 * bound, *more))
    with pytest.warns(FreshmaWarning, match="under the lower bound"):
        assert bracket(POLLING, num_nodes=40, max_age=500, **PLAIN_AGES).width < 0


@pytest.mark.parametrize(
    ("env_id", "parameters"),
    [(ALOHA, {"num_nodes": 30}), (ALOHA, {"num_nodes": 30, "observation": "receiver"}), (TD, {"max_states": 10})],
)
def test_it_says_when_no_method_applies(env_id, parameters):
    with pytest.raises(NoBracketError, match="No method brackets"):
        bracket(env_id, **parameters)


@pytest.mark.parametrize("limit", [{"width": -1}, {"seconds": 0}, {"gigabytes": float("nan")}, {"seed": 0.5}])
def test_bad_limits_are_refused(limit):
    with pytest.raises(FreshmaError, match=next(iter(limit))):
        bracket(POLLING, **limit)


def test_only_an_unchanged_task_gets_its_listed_bound(small_xd):
    task, loose = RECEIVER_TASKS[0], dataclasses.replace(small_xd, lower_bound=2.0)
    assert with_listed_bound(problem_of(task.id), loose).lower_bound == task.lower_bound
    assert with_listed_bound(problem_of(task.id, {"arrival_rate": 0.1}), loose) is loose
