"""Learning under budgets: the prices, the randomised agent, and its record."""

import numpy as np
import pytest
from pytest import approx

from freshma_agents import compare, load_agent, make_vec_env, train
from freshma_agents.learners.prices import Prices
from freshma_agents.studies.recording import result_of
from freshma_env import ARQ, FreshmaError
from freshma_planners import evaluate, solve

BUDGETS = {"transmissions": 0.2}


@pytest.fixture(scope="module")
def agent():
    return train(ARQ(), "actor-critic", steps=3_000_000, checkpoints=8, budgets=BUDGETS)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_prices_settle_where_each_usage_meets_its_budget(unit):
    prices, noise = Prices({"tight": 0.2, "loose": 2.0}, slice(None)), np.array([-0.1, 0.1])
    for step in range(1, 161):
        # A usage of 1 / (1 + price) is 0.2 at the price 4, and never above 2.
        usage = 1 / (1 + prices.values / unit) + noise[:, None]
        charged = prices.charged(unit * noise, usage, step / 160)
    assert prices.by_name() == approx({"tight": 4 * unit, "loose": 0}, abs=0.1 * unit)
    assert charged == approx(unit * noise - usage @ prices.values)


def test_the_actor_critic_spends_its_budget_well_at_about_the_optimal_price(agent):
    row = compare(ARQ(), [agent], budgets=BUDGETS).policies[-1]
    assert row["transmissions"] == approx(0.2, rel=0.03) and row["gap_at_usage"] < 0.01
    # The optimal price jumps near this budget, so it is taken on both sides of it.
    low, high = (solve(ARQ(), budgets={"transmissions": limit}).prices["transmissions"] for limit in (0.203, 0.197))
    assert 0.9 * low < agent.prices["transmissions"] < 1.1 * high


def test_it_draws_its_actions_also_after_reloading_and_is_scored_exactly(agent, tmp_path):
    loaded, ages = load_agent(agent.save(tmp_path)), np.linspace(0, 1, 61)[:, None]
    assert loaded.summary() == agent.summary() and loaded.problem.budgets == BUDGETS
    sends = loaded.action_probabilities(ages)[:, 1]
    mixed = np.abs(sends - 0.5).argmin()
    assert 0.05 < sends[mixed] < 0.95
    assert loaded.predict(np.tile(ages[mixed], (20_000, 1)))[0].mean() == approx(sends[mixed], abs=0.02)
    result = evaluate(ARQ(), loaded)
    assert result.exact and result.transmissions == approx(agent.usage_curve[-1][1]["transmissions"])


def test_only_checkpoints_within_the_budgets_have_a_gap(agent):
    limit = float(np.median([usage["transmissions"] for _, usage in agent.usage_curve]))
    record = result_of(compare(ARQ(), [agent], budgets={"transmissions": limit}), "actor-critic")
    has_gap = [gap is not None for _, gap in record["curve"]]
    assert has_gap == [usage["transmissions"] <= limit for _, usage in agent.usage_curve] and sum(has_gap) == 4


def test_ppo_learns_a_price_for_a_measure():
    late = {"late": lambda state, action: state["age"] > 4}
    model = ARQ(price=30)
    settings = {"num_envs": 64, "batch_size": 512}
    agent = train(model, "ppo", steps=80_000, checkpoints=0, settings=settings, measures=late, budgets={"late": 0.3})
    assert evaluate(model, solve(model).policy, measures=late).metrics["late"] > 0.6
    assert agent.prices["late"] > 0 and evaluate(model, agent, measures=late).metrics["late"] < 0.4


@pytest.mark.parametrize("algorithm", ["dqn", "q-learning"])
def test_greedy_learners_refuse_budgets(algorithm):
    with pytest.raises(FreshmaError, match="cannot learn under budgets"):
        train(ARQ(), algorithm, budgets=BUDGETS)


@pytest.mark.parametrize("others", [{}, {"age_cap_share": 0.1}])
def test_the_vec_env_reports_the_usage_also_in_a_truncating_step(others):
    envs = make_vec_env(ARQ(), 2, budgets=BUDGETS | others, max_episode_steps=2)
    envs.reset()
    for _ in range(2):
        _, _, dones, infos = envs.step(np.array([0, 1]))
        assert np.array_equal([info["cost"] for info in infos], [[0, 0], [1, 0]] if others else [0, 1])
    assert dones.all()
