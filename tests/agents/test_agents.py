import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks

from freshma_agents import compare, load_agent, make_vec_env, train
from freshma_agents.learners import training
from freshma_agents.learners.settings import SETTINGS
from freshma_env import FreshmaError, FreshmaWarning
from freshma_planners import best_rule, build_kernel, evaluate, load_policy, simulate, solve
from support import ALOHA, FD, POLLING, ROOT, SMALL, TD, XD

SAMPLES = ROOT / "tests" / "samples"


@pytest.fixture(scope="module")
def agent():
    return train(XD, "ppo", steps=128, checkpoints=0, **SMALL[XD])


@pytest.mark.parametrize("algorithm", [name for name in SETTINGS if name != "recurrent-ppo"])
def test_each_learner_closes_most_of_the_gap_and_reloads_the_same(algorithm, tmp_path):
    env = gym.make(POLLING, num_nodes=3, arrival_rate=0.4, max_age=4, packet_size=1)
    steps = 40_000 if algorithm in ("actor-critic", "model-based") else 100_000
    settings = {"n_steps": 8} if algorithm == "actor-critic" else {}
    agent = train(env, algorithm, steps=steps, checkpoints=4, settings=settings)
    optimum, untrained, learned = (
        solve(env).average_cost,
        *(evaluate(env, each).average_cost for each in ("random", agent)),
    )
    assert learned - optimum < 0.25 * (untrained - optimum)
    assert len(agent.curve) == 4 and agent.curve[-1] == (agent.steps, approx(learned)) and agent.steps <= steps
    loaded = load_agent(agent.save(tmp_path), env)
    assert evaluate(env, loaded).average_cost == learned and loaded.summary() == agent.summary()
    assert loaded.predict(env.reset(seed=0)[0])[0] in env.action_space


def test_checkpoints_grow_geometrically_from_the_first_update():
    steps = np.array(training.checkpoint_steps(20_000_000, 20, first_update=40_000))
    assert (len(steps), steps[0], steps[-1]) == (20, 40_000, 20_000_000)
    assert steps[1:] / steps[:-1] == approx(500 ** (1 / 19), rel=1e-4)
    # A few of them stay near the end, where they tell most.
    assert training.checkpoint_steps(800, 3, first_update=1) == [200, 400, 800]


@pytest.mark.parametrize("env_id", SMALL)
def test_compare_works_on_every_protocol(env_id):
    env = gym.make(env_id, **SMALL[env_id])
    comparison = compare(env, [train(env, "maskable-ppo", steps=128, checkpoints=0), "random"])
    names = [row["name"] for row in comparison.policies]
    rules = dict.fromkeys([*env.unwrapped.problem.model.rules(), best_rule(env)[0]])
    assert names == ["optimal", *rules, "maskable-ppo", "random"]
    assert min(row["gap"] for row in comparison.policies) > -1e-6
    assert all(name in str(comparison) for name in names)
    assert ("lower bound" in str(comparison)) == ("average_aoii" in comparison.solution.metrics)


@pytest.mark.parametrize("algorithm", ["ppo", "q-learning", "actor-critic", "model-based"])
def test_a_seed_fixes_the_agent_whether_or_not_it_is_scored(algorithm):
    first, again, other = (
        train(TD, algorithm, steps=1024, seed=seed, checkpoints=checkpoints, **SMALL[TD]).policy.arrays()
        for seed, checkpoints in ((1, 0), (1, 5), (2, 0))
    )
    assert all(np.array_equal(first[name], again[name]) for name in first)
    assert not all(np.array_equal(first[name], other[name]) for name in first)


def test_a_receivers_agent_is_scored_by_simulation():
    env = gym.make(ALOHA, observation="receiver")
    agent = train(env, steps=128, checkpoints=0)
    assert evaluate(env, agent, steps=50_000).intervals["average_cost"][0] > solve(env).average_cost
    with pytest.raises(FreshmaError, match="observation=receiver"):
        evaluate(ALOHA, agent)
    with pytest.raises(FreshmaError, match="whole state"):
        train(env, "q-learning")


def test_a_model_too_large_to_solve_trains_with_a_simulated_curve():
    env = gym.make(POLLING, num_nodes=30)
    agent = train(env, steps=1024, settings={"exploring_starts": 0.5, "exploring_steps": 8})
    result = simulate(env, agent, slots=500, warmup=500)
    assert result.chain is None and result.average_aoii > 0 and agent.settings["network"] == "nodes"
    # The node simulator has no cap on ages, so it can only cost more.
    assert len(agent.curve) == 1 and 0 < agent.curve[0][1] < 1.2 * result.average_aoii


def test_the_adapter_resets_in_the_truncating_step():
    envs = make_vec_env(XD, 16, max_episode_steps=40)
    envs.seed(0)
    empty = envs.reset()
    for _ in range(40):
        assert get_action_masks(envs).shape == (16, 3)
        observations, _, dones, infos = envs.step(np.ones(16, int))
    assert dones.all() and np.array_equal(observations, empty) and all(info["TimeLimit.truncated"] for info in infos)
    assert np.array([info["terminal_observation"] for info in infos]).any()


def test_a_plain_model_is_scored_as_its_table_and_refused_elsewhere():
    envs = make_vec_env(XD, 4, **SMALL[XD])
    model, kernel = MaskablePPO("MlpPolicy", envs, seed=3), build_kernel(envs)
    table = model.predict(kernel.features, deterministic=True, action_masks=kernel.masks)[0]
    assert evaluate(envs, model).average_cost == evaluate(envs, table).average_cost
    with pytest.raises(FreshmaError, match="does not fit"):
        evaluate(FD, model, **SMALL[FD])


def test_tensorboard_gets_the_training_cost(tmp_path):
    train(XD, steps=256, checkpoints=0, tensorboard=tmp_path, **SMALL[XD])
    assert b"rollout/average_cost" in next(tmp_path.glob("events.out.*")).read_bytes()


@pytest.mark.parametrize("algorithm", ["ppo", "q-learning"])
def test_ctrl_c_keeps_the_agent_so_far(algorithm, monkeypatch, tmp_path):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(training, "evaluate_quietly", interrupt)
    with pytest.warns(FreshmaWarning, match="interrupted"):
        agent = train(XD, algorithm, steps=400_000, **SMALL[XD])
    assert 0 < agent.steps < 21_000 and load_agent(agent.save(tmp_path)).interrupted


@pytest.mark.parametrize(
    "options, message",
    [
        ({"algorithm": "pop"}, "Did you mean 'ppo'"),
        ({"steps": 0}, "steps=0"),
        ({"steps": 10}, "at least 64"),
        ({"seed": -1}, "seed=-1"),
        ({"settings": {"gama": 0.9}}, "Did you mean 'gamma'"),
    ],
)
def test_bad_training_options_are_refused(options, message):
    with pytest.raises(FreshmaError, match=message):
        train(XD, **options)


def test_an_agent_refuses_what_it_does_not_fit_but_may_meet_another_load(agent, tmp_path):
    path = agent.save(tmp_path)
    with pytest.raises(FreshmaError, match="does not fit freshma/TD-v0"):
        load_agent(path, TD)
    with pytest.raises(FreshmaError, match=r"num_nodes=3 \(here 5\)"):
        evaluate(XD, load_agent(path))
    with pytest.warns(FreshmaWarning, match=r"arrival_rate=0.2 \(here 0.1\)"):
        evaluate(XD, agent, arrival_rate=0.1, **SMALL[XD])


def test_saving_never_overwrites_unasked(agent, tmp_path):
    (tmp_path / "agent.npz").write_text("mine")
    with pytest.raises(FreshmaError, match="exists"):
        agent.save(tmp_path)
    assert (tmp_path / "agent.npz").read_text() == "mine"
    assert list(tmp_path.iterdir()) == [agent.save(tmp_path, overwrite=True)]


def test_a_policy_is_matched_by_its_states_and_not_their_order(tmp_path):
    best = solve(XD, **SMALL[XD])
    path = best.policy.save(tmp_path / "best.npz")
    rewrite(path, lambda header, arrays: arrays.update({name: array[::-1] for name, array in arrays.items()}))
    assert evaluate(XD, load_policy(path), **SMALL[XD]).average_cost == approx(best.average_cost)


def rewrite(path, change):
    arrays = dict(np.load(path))
    header = json.loads(arrays.pop("header").tobytes())
    change(header, arrays)
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


class Explodes:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "damaged"),
        (flip_a_byte, "damaged"),
        (lambda path: path.write_bytes(pickle.dumps(Explodes())), "damaged"),
        (lambda path: rewrite(path, lambda _, arrays: arrays.update(extra=np.array([Explodes()]))), "damaged"),
        (lambda path: rewrite(path, lambda _, arrays: arrays.popitem()), "weights do not match"),
        (lambda path: rewrite(path, lambda header, _: header.pop("algorithm")), "damaged"),
        (lambda path: rewrite(path, lambda header, _: header.update(env_id="this:freshma/XD-v0")), "damaged"),
        (lambda path: rewrite(path, lambda header, _: header.update(format_version=99)), "version 99.*Upgrade"),
        (lambda path: path.unlink(), "no saved agent"),
    ],
)
def test_a_damaged_file_gets_a_clear_error(agent, tmp_path, damage, message):
    damage(agent.save(tmp_path))
    with pytest.raises(FreshmaError, match=message):
        load_agent(tmp_path)


@pytest.mark.parametrize("algorithm", ["ppo", "maskable-ppo", "dqn", "a2c", "q-learning"])
def test_agents_of_format_1_still_earn_their_recorded_cost(algorithm):
    agent = load_agent(SAMPLES / "format-1" / f"{algorithm}.npz")
    assert evaluate(agent.problem, agent).average_cost == approx(agent.curve[-1][1])
    assert agent.exploring_starts == agent.summary()["exploring_starts"] == 0


@pytest.mark.parametrize("name", ["actor-critic", "actor-critic-nodes", "ppo", "ppo-nodes", "recurrent-ppo"])
def test_agents_of_format_2_still_earn_their_recorded_cost(name):
    agent = load_agent(SAMPLES / "format-2" / f"{name}.npz")
    # One with a memory is simulated, here and when it was trained.
    expected = approx(agent.curve[-1][1], rel=0.05 if agent.has_memory else 1e-6)
    assert evaluate(agent.problem, agent, steps=20_000 if agent.has_memory else None).average_cost == expected
    assert agent.exploring_starts == 0.25


@pytest.mark.parametrize("name", ["actor-critic-budget", "ppo-nodes"])
def test_agents_of_format_3_still_earn_their_recorded_cost(name):
    agent = load_agent(SAMPLES / "format-3" / f"{name}.npz")
    assert evaluate(agent.problem, agent).average_cost == approx(agent.curve[-1][1])
    assert agent.settings["feature_scaling"] == "ranks"
    assert agent.randomised == bool(agent.problem.budgets) == bool(agent.usage_curve) == ("budget" in name)


@pytest.mark.parametrize("name", ["actor-critic-horizon", "actor-critic-random-access", "model-based"])
def test_agents_of_format_4_still_earn_their_recorded_cost(name):
    agent = load_agent(SAMPLES / "format-4" / f"{name}.npz")
    assert evaluate(agent.problem, agent).criterion_cost == approx(agent.curve[-1][1])


@pytest.mark.parametrize(
    "name, array, message",
    [("actor-critic-horizon", "known.first", "weights do not match"), ("model-based", "table", "sum to 1")],
)
def test_a_damaged_table_gets_a_clear_error(name, array, message, tmp_path):
    path = load_agent(SAMPLES / "format-4" / f"{name}.npz").save(tmp_path)
    rewrite(path, lambda _, arrays: arrays.update({array: arrays[array] + 1000}))
    with pytest.raises(FreshmaError, match=message):
        load_agent(path)


def test_a_policy_of_format_1_is_still_optimal():
    policy = load_policy(SAMPLES / "format-1" / "policy.npz")
    assert evaluate(policy.problem, policy).average_cost == approx(solve(policy.problem).average_cost)
