"""The gap, the Q-values and the regret, inside a training loop."""

import csv

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize

import freshma
from freshma import FreshmaError, FreshmaWarning
from freshma_agents.gap_callback import GapCallback
from freshma_agents.scorer import Scorer
from freshma_planners.foreign.wrapped_policy import WrappedPolicy

TASK = "freshma/FD-Short-v0"
GENERATOR = np.random.default_rng(0)
TRANSITIONS, COSTS = GENERATOR.dirichlet(np.ones(6), (3, 6)), 1 + GENERATOR.random((6, 3))
COSTS[2, 0] = np.inf
MODEL = freshma.from_arrays(TRANSITIONS, costs=COSTS)


def backups(discount, count):
    q = [np.zeros((6, 3))]
    for _ in range(count):
        q.append(COSTS + discount * (TRANSITIONS @ q[-1].min(axis=1)).T)
    return np.array(q[:0:-1])


@pytest.fixture(scope="module")
def scorer():
    return Scorer(TASK)


def test_q_values_are_those_of_plain_backups_under_each_criterion():
    assert Scorer(MODEL, discount=0.8, start={"state": 3}).q == approx(backups(0.8, 200)[0], abs=1e-5)
    by_slot = Scorer(MODEL, horizon=4)
    assert by_slot.q == approx(backups(1, 4)) and by_slot.observations.shape == (4, 6, 2)
    average, totals = Scorer(MODEL), backups(1, 200)[0]
    assert average.q - average.q[0].min() == approx(totals - totals[0].min(), abs=1e-5)
    assert average.masks.tolist() == np.isfinite(COSTS).tolist()


def test_an_action_that_leads_to_a_worse_class_is_never_the_best():
    stay, fall = np.eye(2), [[0, 1], [0, 1]]
    trap = Scorer(freshma.from_arrays({"stay": stay, "fall": fall}, costs={"stay": [1, 2], "fall": [-50, 3]}))
    assert trap.q.argmin(axis=1).tolist() == [0, 0] and trap.q[1, 1] - trap.q[1, 0] == approx(1)
    assert trap.loss_shares([1, 0]) == approx([1, 0], abs=1e-4) and trap.gap([1, 0]) == approx(1)


def test_the_observations_match_the_rows_of_q(scorer):
    states, env = freshma.build_kernel(TASK).states, gym.make(TASK)
    for number in (0, 17, 168):
        state = dict(zip(scorer.problem.model.fields(), states[number].tolist(), strict=True))
        assert env.reset(options={"state": state})[0].tolist() == scorer.observations[number].tolist()
    assert scorer.gap(scorer.q.argmin(axis=1)) == approx(0, abs=1e-6)


def test_the_error_of_a_q_function():
    average, discounted = Scorer(MODEL), Scorer(MODEL, discount=0.8)
    assert average.q_error(average.q + 5) == approx(0, abs=1e-12) and discounted.q_error(discounted.q + 5) == approx(5)
    wrong = -discounted.q
    wrong[4, 1] += 2
    assert discounted.q_error(wrong, rewards=True) == approx(2 / 17**0.5)
    assert discounted.q_error(lambda seen: wrong[np.rint(5 * seen[:, 0]).astype(int)], rewards=True) == approx(
        2 / 17**0.5
    )
    assert discounted.q_error(wrong, rewards=True, weights=np.arange(6) == 4) == approx(2 / 3**0.5)
    model = DQN("MlpPolicy", freshma.make(MODEL), gamma=0.8, buffer_size=8)
    learned = model.q_net(torch.tensor(discounted.observations)).detach().numpy()
    assert discounted.q_error(model) == approx(discounted.q_error(-learned))
    with pytest.warns(FreshmaWarning, match="discounted by 0.8"):
        average.q_error(model)
    with pytest.raises(FreshmaError, match=r"shape \(3, 6\)"):
        average.q_error(wrong.T)


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.8}, {"horizon": 5}])
def test_a_states_share_of_the_loss_is_all_of_it_if_the_policy_errs_only_there(criterion):
    scorer = Scorer(MODEL, **criterion)
    table = scorer.q.argmin(axis=-1)
    table[..., 4] = scorer.q[..., 4, :].argmax(axis=-1)
    assert scorer.loss_shares(table) == approx(np.eye(6)[4], abs=1e-4) and scorer.gap(table) > 0


def test_the_shares_of_the_loss_follow_the_performance_difference_lemma(scorer):
    result = scorer.evaluate("fixed")
    losses = result.occupancy * (scorer.q[np.arange(169), result.table[:]] - scorer.q.min(axis=1))
    assert scorer.loss_shares("fixed") * (result.average_cost - scorer.optimum.average_cost) == approx(losses, abs=1e-6)


def test_regret_grows_by_the_excess_cost_of_each_step(scorer):
    envs = gym.make_vec(TASK, 64, max_episode_steps=-1)
    observations, policy, rewards = envs.reset(seed=0)[0], scorer.evaluate("fixed"), []
    for _ in range(3000):
        observations, reward, *_ = envs.step(policy.table(observations))
        rewards.append(reward)
    regret = scorer.regret(rewards)
    assert len(regret) == 3000 and regret[-1] / (64 * 3000) == approx(policy.average_cost - 0.71827, abs=0.04)
    episodic = Scorer(MODEL, horizon=2)
    assert episodic.regret([-1, -2, -3, -4]) == approx([3, 10] - backups(1, 2)[0, 0].min() * np.array([1, 2]))


def test_what_has_no_q_values_is_refused_by_name():
    budgeted = Scorer("freshma/Fading-Budget-v0")
    assert budgeted.gap("threshold:1") == np.inf and budgeted.gap("threshold:12") == approx(0.2024, abs=1e-4)
    with pytest.raises(FreshmaError, match="q cannot be combined with budgets"):
        _ = budgeted.q
    with pytest.raises(FreshmaError, match="regret cannot be combined with a discount"):
        Scorer(MODEL, discount=0.5).regret([1])


def test_an_object_is_audited_once_and_scored_as_it_is_now(scorer, monkeypatch):
    class Constant:
        action = 3

        def act(self, observation):
            return self.action

    audits, run = [], WrappedPolicy.run_plain_loop
    monkeypatch.setattr(WrappedPolicy, "run_plain_loop", lambda self: audits.append(1) or run(self))
    policy = Constant()
    for policy.action in (3, 5, 7):
        assert scorer.gap(policy.act) == approx(scorer.gap(np.full(169, policy.action)))
    assert len(audits) == 1


def test_the_callback_logs_the_gap_and_leaves_training_as_it_was(scorer, tmp_path):
    def trained(callback):
        envs = VecNormalize(freshma.make_vec_env(TASK, 8))
        model = PPO("MlpPolicy", envs, n_steps=32, batch_size=256, n_epochs=2, learning_rate=0.01, seed=0)
        model.set_logger(configure(str(tmp_path), ["csv"]))
        return model.learn(768, callback=callback)

    plain, model = trained(None), trained(callback := GapCallback(scorer, every=300))
    assert all(map(torch.equal, plain.policy.parameters(), model.policy.parameters()))
    assert [steps for steps, _ in callback.curve] == [304, 600, 768]
    cost = freshma.evaluate(model.get_env(), model).average_cost
    assert callback.curve[-1][1] == approx(cost / scorer.optimum.average_cost - 1)
    logged = [row["eval/gap"] for row in csv.DictReader((tmp_path / "progress.csv").read_text().splitlines())]
    assert [float(gap) for gap in logged if gap] == approx([gap for _, gap in callback.curve])
