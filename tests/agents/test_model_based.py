"""The model-based learner: its estimate, its plans, and what it refuses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from freshma_agents import load_agent, train
from freshma_agents.learners.estimated_mdp import Counts, EstimatedMDP
from freshma_agents.learners.numbering import ObservationNumbers
from freshma_env import ARQ, Fading, FreshmaError, from_arrays
from freshma_planners import build_kernel, evaluate, solve
from support import POLLING


def learned(env, steps=40_000, **options):
    return train(env, "model-based", steps=steps, checkpoints=0, **options)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_the_estimate_has_the_frequencies_and_means_of_a_plain_log(seed):
    generator, counts, log = np.random.default_rng(seed), Counts(2, 1), []
    for states in (2, 4):
        pairs, targets, costs = (generator.integers(most, size=300) for most in (2 * states, states, 9))
        counts.add(states, pairs, targets, costs[:, None] * 1.0)
        log.append(np.column_stack([pairs, targets, costs]))
    log, mdp = np.concatenate(log), EstimatedMDP(counts, None).mdp
    assert mdp.num_rows == 8 and mdp.transitions().sum(axis=1) == approx(1)
    for pair, row in enumerate(mdp.transitions().toarray()):
        _, targets, costs = log[log[:, 0] == pair].T
        assert row == approx(np.bincount(targets, minlength=4) / len(targets), abs=1e-3)
        assert mdp.costs[pair] == approx(costs.mean())


def test_a_loop_that_one_sample_closed_does_not_decide_the_plan():
    # State 0 can stay for 1, or pay 500 to reach state 1, which was once seen to stay for nothing.
    pairs, targets, costs = np.array([(0, 0, 1)] * 100 + [(1, 1, 500), (2, 1, 0)]).T
    counts = Counts(2, 1)
    counts.add(2, pairs, targets, costs[:, None] * 1.0)
    estimate = EstimatedMDP(counts, None)
    assert estimate.plan(estimate.mdp.costs, np.zeros(0), np.zeros(0)).shares.tolist() == [1, 0, 1]


def test_observations_keep_their_numbers_when_the_table_grows():
    features, masks = np.array([[3], [1], [3], [2]], np.float32), np.ones((4, 2), np.int8)
    numbers = ObservationNumbers(4, 1, 2)
    assert numbers.of(features, masks).tolist() == [0, 1, 0, 2]
    assert numbers.with_capacity(64).of(features[::-1] + 1, masks).tolist() == [0, 3, 2, 3]


def test_it_finds_a_reward_that_only_many_equal_actions_reach():
    # Action 1 swims up a river of 20 states. Action 0 drifts down, and earns a little at the bottom.
    down, up = np.eye(20)[np.maximum(np.arange(20) - 1, 0)], np.eye(20)[np.minimum(np.arange(20) + 1, 19)]
    rewards = np.zeros((20, 2))
    rewards[0, 0], rewards[19, 1] = 0.05, 1.0
    river = from_arrays([down, 0.8 * up + 0.2 * down], rewards)
    assert evaluate(river, learned(river)).average_cost == approx(solve(river).average_cost, rel=0.01)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_it_is_near_the_optimum_in_any_unit_of_cost(unit):
    model = ARQ(max_age=30, cost_weight=unit, price=20 * unit)
    assert evaluate(model, learned(model)).average_cost / unit < 1.02 * solve(ARQ(max_age=30, price=20)).average_cost


def test_it_keeps_a_budget_by_acting_at_random_also_after_reloading(tmp_path):
    budgets = {"transmissions": 0.2}
    agent = load_agent(learned(ARQ(), 100_000, budgets=budgets).save(tmp_path))
    result = evaluate(ARQ(), agent)
    best = solve(ARQ(), budgets={"transmissions": result.transmissions})
    assert result.exact and 0.19 < result.transmissions <= 0.2 and result.average_cost < 1.03 * best.average_cost
    assert agent.prices == approx(best.prices, rel=0.2)


def test_with_hidden_state_it_acts_on_the_observation_and_at_random_on_an_unknown_one():
    model = Fading(channel_seen=False, max_age=8, price=5)
    agent, kernel = learned(model), build_kernel(model)
    assert len(agent.policy.observations) == len(np.unique(kernel.features, axis=0)) < len(kernel.states)
    result = evaluate(model, agent)
    assert not result.notes and result.average_cost < evaluate(model, "random").average_cost
    assert agent.action_probabilities([0.123]).tolist() == [0.5, 0.5]
    assert agent.action_probabilities([0.123], [False, True]).tolist() == [0, 1]


def test_it_refuses_many_nodes():
    with pytest.raises(FreshmaError, match=r"model-based keeps a table.*many nodes"):
        learned(POLLING, num_nodes=30)
