"""Agents as users bring them: in wrappers, with memory, sampling, or as torch modules."""

import collections
import copy
import itertools
import random
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from pytest import approx
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from freshma import FreshmaError, FreshmaWarning, build_kernel, compare, evaluate, make_vec_env, simulate, solve
from support import POLLING, XD, freshma

VALUES = {"arrival_rate": 0.3}
pytestmark = pytest.mark.filterwarnings("error::freshma_env.FreshmaWarning", "ignore:.*max_age")


def make(**more):
    return gym.make(f"freshma_env:{POLLING}", **VALUES, **more)


def exact(policy):
    return evaluate(POLLING, policy, **VALUES).average_cost


@pytest.fixture(scope="module")
def kernel():
    return build_kernel(make())


def linear(algorithm, env, weights, bias=0.0, policy="MlpPolicy", **layers):
    """A model that polls node 1 if the weighted sum of these inputs is positive."""
    model = algorithm(policy, env, seed=0, policy_kwargs={"net_arch": [], **layers})
    for parameter in model.policy.parameters():
        parameter.data[:] = 0
    model.policy.action_net.bias.data[1] = bias
    for place, weight in weights.items():
        model.policy.action_net.weight.data[1, place] = weight
    return model


def greedy(model, observations, **masks):
    return model.predict(observations, deterministic=True, **masks)[0]


def oldest(seen):
    return int(seen[5] > seen[2])


def assert_covers(result, cost):
    low, high = result.intervals["average_cost"]
    assert not result.to_json()["exact"] and high - low < 0.15 * cost
    assert result.average_cost == approx(cost, abs=high - low)


def rollout(envs, model, steps=1200):
    seen, memory, costs = envs.reset(), None, []
    for _ in range(steps):
        actions, memory = model.predict(seen, state=memory, deterministic=True)
        seen, rewards, _, _ = envs.step(actions)
        costs.append(-rewards.mean())
    return np.mean(costs[100:])


def normalised(envs):
    envs = VecNormalize(envs)
    envs.seed(0), envs.reset()
    for step in range(50):
        envs.step(np.full(envs.num_envs, step % 2))
    return envs


def test_frozen_statistics_are_exact_from_the_environment_or_the_model_and_stay_as_they_were(kernel):
    envs = normalised(make_vec_env(POLLING, 8, **VALUES))
    model, before = (
        linear(PPO, envs, {5: 1}, -0.55),
        copy.deepcopy((envs.obs_rms, envs.ret_rms, envs.batch.batch.states)),
    )
    right = exact(greedy(model, envs.normalize_obs(kernel.features)))
    assert abs(right - exact(greedy(model, kernel.features))) > 0.1
    for env in (envs, make()):
        result = evaluate(env, model)
        assert result.exact and result.average_cost == right
    assert compare(envs, [model]).policies[-1]["average_cost"] == right
    assert "VecNormalize" in result.notes[0]
    assert simulate(make(), model, slots=100_000).average_cost == approx(right, rel=0.05)
    with pytest.warns(FreshmaWarning, match="lacks the agent's latest"):
        assert evaluate(VecNormalize(make_vec_env(make(), 1)), model).average_cost == right
    with pytest.warns(FreshmaWarning, match="trained under VecNormalize, but acts here through TransformObservation"):
        assert evaluate(wrappers.TransformObservation(make(), envs.normalize_obs, None), model).average_cost == right
    assert evaluate(envs, model, through_wrappers=False).average_cost == exact(greedy(model, kernel.features))
    assert envs.training and (envs.obs_rms.count, envs.ret_rms.count) == (before[0].count, before[1].count)
    assert np.array_equal(envs.obs_rms.mean, before[0].mean) and np.array_equal(envs.batch.batch.states, before[2])


def test_a_loaded_model_says_that_it_has_lost_its_wrappers(tmp_path):
    envs = VecNormalize(make_vec_env(POLLING, 4, **VALUES))
    (model := DQN("MlpPolicy", envs, seed=0, buffer_size=100).learn(64)).save(tmp_path / "model")
    loaded = DQN.load(tmp_path / "model")
    with pytest.warns(FreshmaWarning, match="has lost its wrappers"):
        assert "lost its wrappers" in evaluate(make(), loaded).notes[0]
    with pytest.warns(FreshmaWarning, match="seen no data"):
        evaluate(VecNormalize(make_vec_env(make(), 1)), loaded)
    assert evaluate(envs, loaded).average_cost == evaluate(envs, model).average_cost
    assert "no wrappers" in evaluate(POLLING, DQN.load(tmp_path / "model", make()), **VALUES).notes[0]
    result = freshma("evaluate", POLLING, "--policy", tmp_path / "model.zip")
    assert result.exit_code == 2 and "Stable-Baselines3 model" in result.stderr and "PPO.load" in result.stderr


class Swapped(gym.ActionWrapper):
    def action(self, action):
        return 1 - action


class InADict(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Dict(seen=env.observation_space, busy=gym.spaces.Discrete(4))

    def observation(self, observation):
        return {"seen": observation[::-1].copy(), "busy": self.unwrapped.state["busy"]}


def test_stateless_wrappers_are_exact_whatever_wraps_the_reward(kernel, tmp_path):
    env = Monitor(wrappers.TransformReward(Swapped(InADict(make())), lambda reward: 100.0), str(tmp_path))
    model = linear(PPO, env, {2: -1, 5: 1}, 0.01, "MultiInputPolicy")
    table = greedy(model, {"seen": kernel.features[:, ::-1].copy(), "busy": kernel.states[:, 0]})
    result = evaluate(env, model)
    assert result.exact and result.average_cost == exact(1 - table) != exact(table)


def test_a_mask_wrapper_gives_the_masks(kernel):
    env = ActionMasker(make(), lambda inner: np.array([True, inner.unwrapped.state["age_1"] > 3]))
    model, old = linear(MaskablePPO, env, {5: 1}, -0.05), kernel.states[:, kernel.fields.index("age_1")] > 3
    masked = greedy(model, kernel.features, action_masks=np.column_stack([old | True, old]))
    assert evaluate(env, model).average_cost == exact(masked) != exact(greedy(model, kernel.features))


@pytest.mark.parametrize("batched", [False, True])
def test_gymnasiums_running_statistics_are_frozen(kernel, batched):
    envs = gym.make_vec(POLLING, 3, **VALUES) if batched else make()
    env = (wrappers.vector if batched else wrappers).NormalizeObservation(envs)
    env.reset(seed=0), env.action_space.seed(0)
    for _ in range(100):
        env.step(env.action_space.sample())
    count, scaled = env.obs_rms.count, (kernel.features - env.obs_rms.mean) / np.sqrt(env.obs_rms.var + 1e-8)
    result = evaluate(env, lambda seen: int(seen[5] > 0.1), through_wrappers=True)
    assert result.exact and result.average_cost == exact((scaled[:, 5] > 0.1).astype(int))
    assert env.obs_rms.count == count and env.update_running_mean


def test_callables_tables_and_rules_skip_wrappers_with_a_warning_unless_asked(kernel):
    env, table = Swapped(make()), np.array([oldest(seen) for seen in kernel.features])
    for policy in (oldest, table, "oldest-first"):
        with pytest.warns(FreshmaWarning, match="Swapped are skipped"):
            assert evaluate(env, policy).average_cost == exact(table)
        assert evaluate(env, policy, through_wrappers=False).average_cost == exact(table)
        assert evaluate(env, policy, through_wrappers=True).average_cost == exact(1 - table)
    odds = evaluate(env, lambda seen: [0.8, 0.2], through_wrappers=True)
    assert odds.exact and odds.average_cost == approx(exact(lambda seen: [0.2, 0.8]))


def test_a_function_that_reads_the_environment_finds_the_state_there():
    env = make()
    env.reset(seed=0)
    result = evaluate(env, lambda seen: int(env.unwrapped.state["age_1"] > env.unwrapped.state["age_0"]))
    assert result.exact and result.average_cost == exact(oldest) and not any(env.unwrapped.state.values())
    with pytest.raises(FreshmaError, match="stands still"):
        evaluate(env, lambda seen: int(env.step(0)[1] < -1))
    with pytest.warns(FreshmaWarning, match="does not follow the scored one"):
        evaluate(make(), lambda seen: int(env.unwrapped.state["age_1"] > 0))


def test_a_frame_stack_is_simulated_with_its_memory():
    def in_turn(frames):
        """Only from the frame before can it tell that the channel was busy."""
        return int(frames[-1][4]) if frames[-2][0] == 0 or frames[-1][0] == 0 else 0

    stacked = wrappers.FrameStackObservation(make(), 2)
    assert_covers(evaluate(stacked, in_turn, through_wrappers=True, steps=30_000), exact("round-robin"))
    envs = VecFrameStack(make_vec_env(POLLING, 64, max_episode_steps=None, **VALUES), 3)
    model = linear(PPO, envs, {2: -1, 5: 1})  # The oldest node, two steps ago.
    assert_covers(evaluate(envs, model, steps=30_000), rollout(envs, model))


def test_a_recurrent_model_keeps_its_memory():
    envs = make_vec_env(POLLING, 64, max_episode_steps=None, **VALUES)
    model = linear(RecurrentPPO, envs, {0: 1}, policy="MlpLstmPolicy", lstm_hidden_size=1)
    # Its cell keeps a fading sum of the difference in age, so it is slow to change nodes.
    model.policy.lstm_actor.bias_ih_l0.data[:] = torch.tensor([5, 3, 0, 5])
    model.policy.lstm_actor.weight_ih_l0.data[2, [2, 5]] = torch.tensor([-1.0, 1.0])
    right, result = rollout(envs, model), evaluate(envs, model, steps=30_000)
    assert_covers(result, right)
    assert abs(exact(greedy(model, build_kernel(envs).features)) - right) > 3 * np.ptp(result.intervals["average_cost"])


class Counting:
    """Round robin from memory alone."""

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        turn = np.zeros(len(observations), int) if state is None else state
        return turn, (turn + (observations[:, 0] == 0)) % 2


def test_memory_is_carried_on_the_chain_and_on_separate_nodes():
    turns = itertools.cycle([0, 1])
    for policy in (Counting(), lambda seen: next(turns) if seen[0] == 0 else 0):
        assert_covers(evaluate(make(), policy, steps=40_000), exact("round-robin"))
        run = simulate(make(), policy, slots=40_000, with_chain=False)
        assert run.average_cost == approx(exact("round-robin"), abs=np.ptp(run.intervals["average_cost"]))


def test_a_sampling_callable_is_simulated_and_repeats_without_moving_the_global_generators():
    before = random.getstate()
    first, again = (evaluate(make(), lambda seen: int(random.random() < 0.3), steps=40_000) for _ in range(2))
    assert_covers(first, exact(lambda seen: [0.7, 0.3]))
    assert first.average_cost == again.average_cost and random.getstate() == before
    generator = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        assert not evaluate(make(), lambda seen: oldest(seen) ^ (generator.random() < 0.005), steps=99).exact


def test_a_callable_that_only_caches_stays_exact():
    known = collections.defaultdict(int)
    assert evaluate(make(), lambda seen: known[seen.tobytes()] + oldest(seen)).exact


class Noisy(gym.ActionWrapper):
    def action(self, action):
        return action if self.np_random.random() < 0.6 else 1 - action


class Smoothed(gym.ObservationWrapper):
    level = 0.0

    def observation(self, observation):
        self.level += 1e-4 * (observation - self.level)
        return observation + self.level


def test_wrappers_that_draw_or_remember_are_found_out():
    noisy = evaluate(Noisy(make()), lambda seen: 0, through_wrappers=True, steps=40_000)
    assert_covers(noisy, exact(lambda seen: [0.6, 0.4]))
    with warnings.catch_warnings(action="ignore"):
        assert not evaluate(smoothed := Smoothed(make()), lambda seen: 0, through_wrappers=True, steps=99).exact
    assert smoothed.level == 0


def test_an_episode_that_a_wrapper_ends_does_not_empty_the_model():
    env = wrappers.TimeAwareObservation(make(max_episode_steps=5))

    def in_turn(seen):
        assert seen[-1] < 5
        return int(seen[4])

    assert_covers(evaluate(env, in_turn, through_wrappers=True, steps=40_000), exact("round-robin"))


def test_torch_modules_and_tensors_are_exact(kernel):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.BatchNorm1d(8), torch.nn.Dropout(), torch.nn.Linear(8, 2))
    whole = torch.nn.Sequential(network, torch.nn.Softmax(1))
    odds = copy.deepcopy(whole).eval()(torch.as_tensor(kernel.features)).detach().numpy()
    assert evaluate(make(), whole).average_cost == approx(exact(odds))
    assert whole.training and network[0].num_batches_tracked == 0
    with pytest.raises(FreshmaError, match="softmax or argmax"):
        evaluate(make(), network)
    network.eval()
    for policy in (lambda seen: network(seen[None]).argmax(1), lambda seen: network(torch.tensor(seen)[None]).argmax()):
        assert evaluate(make(), policy).average_cost == exact(odds.argmax(axis=1))


def test_a_model_is_scored_exactly_as_the_stochastic_policy_that_it_was_trained_as(kernel):
    model = linear(PPO, make(), {2: -1, 5: 1})
    result = evaluate(make(), model, deterministic=False)
    assert result.exact and abs(result.average_cost - evaluate(make(), model).average_cost) > 0.2
    sampled = evaluate(make(), lambda seen: model.predict(seen)[0], vectorized=True, steps=100_000)
    assert_covers(sampled, result.average_cost)
    assert not any("single loop" in note for note in sampled.notes)
    model = DQN("MlpPolicy", make(), buffer_size=1)
    model.exploration_rate = 1.0
    assert evaluate(make(), model, deterministic=False).average_cost == approx(exact("random"))
    with pytest.raises(FreshmaError, match="for trained agents"):
        evaluate(make(), oldest, deterministic=False)


def test_an_index_of_another_size_is_refused():
    with pytest.raises(FreshmaError, match="does not fit"):
        evaluate(make(observation="index", max_age=5), PPO("MlpPolicy", make(observation="index")))


@pytest.mark.parametrize("library", ["gymnasium", "stable-baselines3"])
def test_subprocesses_give_their_problem_and_wrappers(library):
    def wrapped():
        return wrappers.TransformAction(gym.make(f"freshma_env:{POLLING}", arrival_rate=0.3), lambda a: 1 - a, None)

    is_gym = library == "gymnasium"
    envs = gym.vector.AsyncVectorEnv([wrapped]) if is_gym else SubprocVecEnv([wrapped], "fork")
    try:
        assert solve(envs).average_cost == solve(make()).average_cost
        assert evaluate(envs, oldest, through_wrappers=True).average_cost == exact(lambda seen: 1 - oldest(seen))
    finally:
        envs.close()
    with pytest.raises(FreshmaError, match="closed"):
        solve(envs)


def test_copies_with_different_parameters_are_refused():
    with pytest.raises(FreshmaError, match="differ in their parameters"):
        solve(DummyVecEnv([make, lambda: make(max_age=5)]))


def test_a_model_too_large_for_exact_work_is_simulated_but_not_solved():
    with pytest.warns(FreshmaWarning, match="simulated, and not exact"):
        result = evaluate(XD, "reserve-first", max_states=100, steps=500_000)
    assert_covers(result, evaluate(XD, "reserve-first").average_cost)
    with pytest.raises(FreshmaError, match="too large"):
        solve(XD, max_states=100)
