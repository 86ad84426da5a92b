"""The types that every feature shares: the gap and `Optimum`, `Policy` and `adapt`, and `Observations`."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import freshma
from freshma import Evaluation, FreshmaError, FreshmaWarning, evaluate
from freshma_env.gaps import gap_of, width_of
from freshma_env.problem import problem_of
from freshma_env.stepping.observability import Observations
from freshma_planners.evaluation.scoring import evaluate_quietly
from freshma_planners.foreign.wrapped_policy import CHECKED_STEPS, adapt
from freshma_planners.optimum.bounds import Optimum
from freshma_planners.policies.policy import Policy
from support import ARQ, SOURCES

SMALL_ARQ = freshma.ARQ(**SOURCES[ARQ])


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_gap_is_a_share_of_the_optimums_size_in_any_unit(scale):
    assert (gap_of(5 * scale, 4 * scale), gap_of(-3 * scale, -4 * scale)) == approx((0.25, 0.25))
    assert (gap_of(scale, 0), gap_of(0, 0), width_of(0, scale), width_of(-np.inf, scale)) == (None, 0, np.inf, np.inf)
    bounds = Optimum(lower_bound=4 * scale, upper_bound=5 * scale, policy=None)
    total = Evaluation(average_cost=scale, metrics={}, total_cost=6 * scale, criterion=freshma.Criterion(horizon=6))
    assert (bounds.gap_of(total), *bounds.gap_range_of(total)) == approx((0.5, 0.2, 0.5))
    assert bounds.gap_of(Evaluation(average_cost=scale, metrics={}, over_budget=True)) is None


@given(st.integers(1, 30), st.integers(0, 3), st.integers(0, 10**6))
def test_states_share_a_group_just_if_they_show_the_same(count, width, seed):
    generator = np.random.default_rng(seed)
    features = generator.choice(np.array([-0.0, 0.0, 0.5], np.float32), (count, width))
    masks = generator.random((count, 2)) < 0.9
    for found, shown in ((Observations(features), features), (Observations(features, masks), np.c_[features, masks])):
        assert ((found.group_of[:, None] == found.group_of) == (shown[:, None] == shown).all(axis=2)).all()
        rows = shown if found.needs_masks else features
        assert (found.find(rows) == found.group_of).all() and found.decides(found.group_of)
        assert found.decides(np.arange(count)) != found.hides_state
        if width:
            assert (found.find(rows + 0.1) == -1).all() and (found.nearest(rows + 0.1) == found.group_of).all()


class SendsWith(Policy):
    def __init__(self, probability):
        super().__init__(problem_of(SMALL_ARQ))
        self.probability, self.calls = probability, 0

    def act(self, inputs, memory):
        self.calls += 1
        return np.tile([1 - self.probability, self.probability], (len(inputs.observations), 1)), None


def test_a_policy_is_known_by_its_type_unless_its_predict_is_replaced():
    class NeverSends(SendsWith):
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return np.zeros(np.shape(observation)[:-1], int), None

    policy = SendsWith(0.3)
    assert evaluate(SMALL_ARQ, policy).transmissions == approx(0.3) and policy.calls == 1
    assert evaluate(SMALL_ARQ, NeverSends(0.3)).transmissions == 0


def test_predict_takes_one_observation_or_a_batch_and_checks_them():
    policy, seen = SendsWith(0.3), gym.make(ARQ, **SOURCES[ARQ]).reset()[0]
    assert policy.predict(seen)[0].shape == ()
    assert policy.predict(np.tile(seen, (20_000, 1)))[0].mean() == approx(0.3, abs=0.03)
    for wrong in (np.append(seen, 0), seen * np.nan, seen[None, None]):
        with pytest.raises(FreshmaError, match="finite features"):
            policy.predict(wrong)
    for wrong in ([True], [False, False], [[True, True]] * 2):
        with pytest.raises(FreshmaError, match="action_masks"):
            policy.predict(seen, action_masks=wrong)


def test_an_adapted_policy_is_audited_once_and_then_follows_its_weights():
    calls = []

    class Threshold:
        limit = 0.0

        def predict(self, seen):
            Threshold.count(seen)
            return (seen[..., 0] > self.limit).astype(int), None

        count = staticmethod(calls.append)

    problem, agent = problem_of(SMALL_ARQ), Threshold()
    adapted = adapt(problem, agent)
    first = evaluate_quietly(problem, adapted)
    assert len(calls) > CHECKED_STEPS
    agent.limit = 0.6
    calls.clear()
    adapted.refresh()
    later = evaluate_quietly(problem, adapted)
    assert len(calls) <= 2 and later.exact
    assert later.average_cost == evaluate(problem, agent).average_cost != first.average_cost


def test_an_agent_that_draws_from_other_probabilities_than_it_states_is_simulated():
    class Misstating:
        def action_probabilities(self, seen, masks=None):
            return np.tile([0.6, 0.4], (len(seen), 1))

        def predict(self, seen, deterministic=True):
            return np.random.binomial(1, 0.8, np.shape(seen)[:-1]), None  # noqa: NPY002

    result = evaluate(SMALL_ARQ, Misstating(), deterministic=False, steps=10_000)
    assert not result.exact and result.transmissions == approx(0.8, abs=0.03)


class Forwarding:
    def __init__(self, env):
        self.core, self.outer = env.unwrapped, env

    def __getattr__(self, name):
        return getattr(self.outer if hasattr(self.outer, name) else self.core, name)


def test_the_wrappers_inside_a_forwarding_adapter_are_found_and_the_adapter_is_named():
    def send_if_positive(seen):
        return int(seen[0] > 0)

    env = gym.make(ARQ, **SOURCES[ARQ])
    shifted = gym.wrappers.TransformObservation(env, lambda seen: seen - 0.5, None)
    expected = evaluate(shifted, send_if_positive, through_wrappers=True).average_cost
    assert expected != approx(evaluate(env, send_if_positive).average_cost)
    for source in (Forwarding(shifted), Forwarding(Forwarding(shifted)), lambda: Forwarding(shifted)):
        with pytest.warns(FreshmaWarning, match="inside Forwarding"):
            assert evaluate(source, send_if_positive, through_wrappers=True).average_cost == approx(expected)


def test_results_that_hold_lambdas_can_be_pickled():
    how = {"measures": {"late": lambda state, action: state["age"] > 3}}
    comparison = freshma.compare(SMALL_ARQ, [lambda seen: 1], budgets={"late": 0.3}, **how)
    found = freshma.explain(SMALL_ARQ, **how)
    assert found.late == approx(freshma.solve(SMALL_ARQ, **how).late) and "late" in str(found)
    for result in (comparison, comparison.solution, comparison.bracket, evaluate(SMALL_ARQ, "random", **how), found):
        assert pickle.loads(pickle.dumps(result)).to_json() == result.to_json()


@pytest.mark.parametrize("name", ["gap", "name", "steps", "discounted_cost", "age_gap"])
@pytest.mark.parametrize("horizon", [None, 5])
def test_a_measure_and_a_result_of_the_same_name_are_both_kept(name, horizon):
    class Remembering(SendsWith):
        memory_size = 1

    how = {"measures": {name: lambda state, action: 0 * action + 0.4375}, "horizon": horizon, "steps": 2000}
    comparison = freshma.compare(SMALL_ARQ, {"mine": Remembering(0.3)}, **how)
    plain = freshma.compare(SMALL_ARQ, {"mine": Remembering(0.3)}, horizon=horizon, steps=2000)
    key = name if name == "age_gap" else f"mean_{name}"
    for row, without in zip(comparison.policies, plain.policies, strict=True):
        assert row[key] == approx(0.4375) and row["name"] == without["name"]
        assert (row["gap"], row["average_cost"]) == approx((without["gap"], without["average_cost"]))
    assert row["intervals"][key] == approx((0.4375, 0.4375)) and str(comparison).count("0.4375") == len(plain.policies)
    assert all(result.metrics[name] == approx(0.4375) for result in comparison.evaluations.values())
