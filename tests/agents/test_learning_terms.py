"""Training on equal terms, under a horizon or a discount, and on random access."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from freshma_agents import load_agent, make_vec_env, train
from freshma_agents.learners.exploring_starts import Detours
from freshma_agents.learners.settings import SETTINGS, settings_for
from freshma_env import ARQ, Fading, FreshmaError, Harvesting, RandomAccess, from_arrays, parallel_env
from freshma_env.counting import counting
from freshma_env.problem import problem_of
from freshma_env.tasks import TASK_GROUPS
from freshma_planners import evaluate, solve

GENERAL = {"preset": "general"}
QUICK = {
    "actor-critic": {"n_steps": 8, "gradient_steps": 3},
    "ppo": {"num_envs": 32, "n_steps": 8},
    "dqn": {"num_envs": 64},
    "q-learning": {"num_envs": 4},
}
# In state 0, action 0 costs 1 and stays. Action 1 costs 5, and leads for good to state 1, which costs nothing.
INVESTMENT = from_arrays([np.eye(2), [[0, 1], [0, 1]]], costs=[[1, 5], [0, 0]])


def quickly(env, algorithm, steps, **options):
    return train(env, algorithm, steps=steps, checkpoints=1, settings=QUICK.get(algorithm), **options)


@pytest.mark.parametrize("algorithm", SETTINGS)
def test_the_general_preset_is_one_setting_on_all_tasks(algorithm):
    chosen = {settings_for(algorithm, GENERAL, problem_of(task)) for task in TASK_GROUPS["core"]}
    assert len(chosen) == 1 and chosen.pop().exploring_starts == 0


@pytest.mark.parametrize("algorithm", ["actor-critic", "ppo", "dqn", "q-learning", "model-based"])
def test_every_step_is_counted_and_no_state_is_chosen(algorithm):
    problem = problem_of(ARQ(max_age=8))
    with counting(problem.start_state) as meter:
        agent = train(problem, algorithm, steps=2000, checkpoints=2, settings=GENERAL | QUICK.get(algorithm, {}))
    assert 1800 < agent.steps == meter.read().steps <= 2000 and meter.read().chosen_resets == 0


def test_an_unknown_preset_and_hidden_state_for_the_general_q_learner_are_refused():
    with pytest.raises(FreshmaError, match="Did you mean 'general'"):
        train(ARQ(), settings={"preset": "generel"})
    with pytest.raises(FreshmaError, match="needs the whole state"):
        train(Fading(channel_seen=False), "q-learning", settings=GENERAL)


def test_detours_repeat_one_action_for_short_and_long_stretches_on_their_share_of_the_copies():
    detours = Detours(ARQ(), settings_for("actor-critic", {"exploring_starts": 0, "detours": 0.5, "num_envs": 8}), 0)
    actions = np.full((4000, 8), -1)
    for row in actions:
        assert np.array_equal(detours.divert(row), np.flatnonzero(row >= 0))
    assert (actions[:, 4:] == -1).all() and set(actions[:, 0]) == {-1, 0, 1}
    lengths = np.concatenate([np.diff(np.flatnonzero(np.diff(own))) for own in actions.T])
    assert lengths.min() <= 2 and 256 < lengths.max() <= 512


def test_the_actor_critic_learns_a_model_whose_feature_only_numbers_the_states():
    generator = np.random.default_rng(0)
    model = from_arrays(generator.dirichlet(np.full(60, 0.05), (3, 60)), generator.random((60, 3)))
    agent = train(model, "actor-critic", steps=200_000, checkpoints=1, settings={"n_steps": 8})
    assert agent.curve[-1][1] == approx(solve(model).average_cost, rel=0.03)


@pytest.mark.parametrize("algorithm", ["actor-critic", "ppo", "q-learning", "model-based"])
@pytest.mark.parametrize("discount, least_cost", [(0.5, 2), (0.9, 5)])
def test_a_discount_decides_whether_an_investment_pays(algorithm, discount, least_cost):
    assert quickly(INVESTMENT, algorithm, 8192, discount=discount).curve[-1][1] == approx(least_cost, rel=0.02)


@pytest.mark.parametrize("algorithm", ["actor-critic", "ppo"])
def test_under_a_horizon_an_agent_reads_the_slot_also_after_reloading(algorithm, tmp_path):
    # Sending in the last slot only costs its price. Sending first cuts the start's age.
    env = gym.make("freshma/ARQ-v0", delivery_probability=1.0, price=3, max_age=8, horizon=2, start={"age": 8})
    agent = load_agent(quickly(env, algorithm, 8192).save(tmp_path))
    assert evaluate(env, agent).total_cost == agent.curve[-1][1] == approx((8 + 3) + 1)
    assert agent.predict(env.reset(seed=0)[0])[0] == 1
    with pytest.raises(FreshmaError, match="slot"):
        agent.predict([1.0])


@pytest.mark.parametrize("algorithm", ["q-learning", "model-based"])
def test_tabular_learners_refuse_a_horizon(algorithm):
    with pytest.raises(FreshmaError, match=f"{algorithm} cannot be combined with a horizon"):
        train(ARQ(), algorithm, horizon=5)


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.TransformReward(env, float)])
def test_a_vec_env_terminates_at_the_horizon_and_records_its_episodes(wrap):
    envs = make_vec_env(wrap(gym.make("freshma/ARQ-v0", horizon=3, start={"age": 4})), 2)
    first = envs.reset()
    for step in range(1, 7):
        observations, _, dones, infos = envs.step(np.zeros(2, int))
        assert dones.tolist() == ["episode" in info for info in infos] == [step % 3 == 0] * 2
    assert np.array_equal(observations, first) and not infos[0]["TimeLimit.truncated"]
    assert (infos[1]["episode"]["r"], infos[1]["episode"]["l"]) == (-(4 + 5 + 6), 3)


@pytest.mark.parametrize("algorithm, steps", [("actor-critic", 60_000), ("ppo", 20_000)])
def test_a_shared_policy_beats_plain_aloha(algorithm, steps):
    network = RandomAccess([ARQ(delivery_probability=0.8, max_age=16)] * 3)
    agent = train(network, algorithm, steps=steps, checkpoints=1, settings={"n_steps": 16, "num_envs": 64})
    assert agent.randomised and agent.steps <= steps and not agent.prices
    assert agent.curve[-1][1] < evaluate(network, "aloha:0.333").average_cost


def test_many_nodes_of_two_classes_keep_to_the_cap_on_sending_also_after_reloading(tmp_path):
    network = RandomAccess([ARQ(max_age=60), Harvesting(max_age=60)] * 6)
    agent = load_agent(
        train(network, "actor-critic", steps=20_000, checkpoints=0, settings=QUICK["actor-critic"]).save(tmp_path)
    )
    sending = agent.action_probabilities(network.local_states[0].features)[:, 1]
    assert sending[1] < 1 / 12 < sending[-1] <= 3 / 12
    env = parallel_env(network)
    for name, observation in env.reset(seed=0)[0].items():
        assert agent.predict(observation)[0] in env.action_space(name)
    assert make_vec_env(env, 2).reset().shape == (24, 2)


@pytest.mark.parametrize(
    "algorithm, options, message",
    [
        *(
            (name, {}, f"{name} cannot learn random access")
            for name in ("dqn", "recurrent-ppo", "q-learning", "model-based")
        ),
        ("ppo", {"settings": {"exploring_starts": 0.1}}, "exploring_starts do not apply"),
        ("ppo", {"discount": 0.9}, "discount"),
    ],
)
def test_random_access_refuses_what_does_not_fit(algorithm, options, message):
    with pytest.raises(FreshmaError, match=message):
        train(RandomAccess([ARQ(max_age=16)] * 3), algorithm, **options)
