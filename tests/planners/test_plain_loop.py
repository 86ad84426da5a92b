"""A score is what the user's own loop would get, and scoring leaves the user's objects as they were."""

import concurrent.futures
import itertools
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack

from freshma import FreshmaError, FreshmaWarning, compare, evaluate, make_vec_env, solve
from support import POLLING

VALUES = {
    "updates": "always",
    "reservation": False,
    "packet_size": 1,
    "delivery_probability": (0.9, 0.6),
    "max_age": 12,
}
pytestmark = pytest.mark.filterwarnings(
    "error::freshma_env.FreshmaWarning", "ignore:.*max_age", "ignore:The simulation of"
)


def make(**more):
    return gym.make(f"freshma_env:{POLLING}", **{"max_episode_steps": -1, **VALUES, **more})


def oldest(seen):
    return int(seen[5] > seen[2])


def cost_of(policy):
    return evaluate(make(), policy).average_cost


def own_loop(env, act, steps=20_000):
    seen, total = env.reset(seed=1)[0], 0.0
    for _ in range(steps):
        seen, reward, *_ = env.step(act(seen))
        total -= reward
    return total / steps


def assert_simulated(result, cost, rel=0.04):
    assert not result.exact and result.average_cost == approx(cost, rel=rel)


class Agent:
    def predict(self, seen, deterministic=True):
        return (seen[..., 5] > seen[..., 2]).astype(int), None


class Scaled(torch.nn.Module):
    def forward(self, seen):
        return ((seen / seen.norm())[..., 5] > 0.3).long()


def test_a_module_that_mixes_the_rows_of_a_batch_is_asked_one_at_a_time():
    module = Scaled()
    truth = cost_of(lambda seen: int(module(torch.as_tensor(seen))))
    result = evaluate(make(), module)
    assert result.exact and result.average_cost == truth and "in a batch" in result.notes[0]


def test_a_memory_in_a_wrappers_closure_is_copied_and_followed():
    def lossy_feedback():
        generator, held = np.random.default_rng(0), []

        def deliver(seen):
            if not held or generator.random() < 0.5:
                held[:] = [seen]
            return held[0]

        return wrappers.TransformObservation(make(), deliver, None), held

    env, held = lossy_feedback()
    result = evaluate(env, Agent(), steps=20_000)
    assert_simulated(result, own_loop(lossy_feedback()[0], oldest))
    assert not held and "single loop" in result.notes[-1]


class Noisy(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.generator = np.random.default_rng(0)

    def action(self, action):
        return action if self.generator.random() < 0.8 else 1 - action


@pytest.mark.parametrize("source", [lambda: Noisy(make()), Noisy(make())], ids=["function", "environment"])
def test_copies_that_would_share_a_wrappers_random_numbers_are_not_used(source):
    result = evaluate(
        source, lambda seen: np.zeros(len(seen), int), vectorized=True, through_wrappers=True, steps=13_000
    )
    assert_simulated(result, cost_of(lambda seen: [0.8, 0.2]), 0.08)
    assert "single loop" in result.notes[-1]


def test_a_batch_that_shares_one_random_number_is_not_used():
    generator = np.random.default_rng(0)
    shared = evaluate(make(), lambda seen: np.full(len(seen), generator.integers(2)), vectorized=True, steps=13_000)
    separate = evaluate(make(), lambda seen: generator.integers(2, size=len(seen)), vectorized=True, steps=200_000)
    assert "single loop" in shared.notes[-1] and len(separate.notes) == 1
    assert_simulated(separate, cost_of("random"), 0.02)


def test_a_memory_that_matters_only_in_rare_states_is_found():
    turns = itertools.cycle([0, 1])
    assert not evaluate(
        make(), lambda seen: next(turns) if min(seen[2], seen[5]) > 0.6 else oldest(seen), steps=99
    ).exact


class Repeated(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


def test_a_wrapper_that_takes_several_steps_is_scored_for_each_step_of_the_model():
    turns = itertools.count()
    held = [0]

    def every_other(seen):
        held[0] = held[0] if next(turns) % 2 else oldest(seen)
        return held[0]

    assert_simulated(evaluate(Repeated(make()), Agent(), steps=8000), own_loop(make(), every_other))


class Recorder(gym.Wrapper):
    def __init__(self, env, file):
        super().__init__(env)
        self.file = file

    def step(self, action):
        self.file.write("step\n")
        return self.env.step(action)


def test_a_wrapper_that_writes_to_a_file_needs_a_function_that_makes_the_environment(tmp_path):
    with (tmp_path / "own").open("w") as own, (tmp_path / "scored").open("w") as scored:
        env = Recorder(make(), own)
        for source in (env, lambda: env):
            with pytest.raises(FreshmaError, match="pass a function that makes a new one"):
                evaluate(source, Agent())
        assert evaluate(lambda: Recorder(make(), scored), Agent()).average_cost == cost_of(oldest)
        assert own.tell() == 0 < scored.tell()
        env.file = tmp_path / "own"
        with pytest.raises(FreshmaWarning, match="holds the path"):
            evaluate(env, Agent())


def test_a_function_that_makes_the_environment_serves_wherever_one_does():
    def swapped():
        return wrappers.TransformAction(make(), lambda action: 1 - action, None)

    assert solve(swapped).average_cost == solve(make()).average_cost
    row = compare(swapped, [lambda seen: 1 - oldest(seen)]).policies[-1]
    assert row["exact"] and row["average_cost"] == cost_of(oldest)
    assert make_vec_env(swapped, 3).env_is_wrapped(wrappers.TransformAction) == [True] * 3
    stacked = evaluate(
        lambda: VecFrameStack(DummyVecEnv([swapped] * 2), 2), lambda seen: 1 - oldest(seen[9:]), steps=5000
    )
    assert_simulated(stacked, cost_of(oldest))
    rates = itertools.count(5)
    with pytest.raises(FreshmaError, match="differ in their parameters"):
        evaluate(lambda: Repeated(make(max_age=next(rates))), Agent())


class LastAction(gym.ActionWrapper):
    last = 0

    def action(self, action):
        self.last = action
        return action


def test_a_policy_that_reads_a_wrapper_reads_the_copy_that_runs():
    env = LastAction(make())
    assert_simulated(
        evaluate(env, lambda seen: 1 - env.last, through_wrappers=True, steps=13_000), cost_of("round-robin")
    )
    assert "last" not in vars(env)


def test_a_table_sees_what_the_wrappers_show_and_a_rule_says_that_it_does_not():
    def delayed():
        return wrappers.DelayObservation(make(observation="index"), 2)

    best = solve(make(observation="index")).policy
    assert_simulated(evaluate(delayed(), best, through_wrappers=True, steps=12_000), own_loop(delayed(), best))
    doubled = wrappers.TransformObservation(make(), lambda seen: 2 * seen, None)
    with pytest.raises(FreshmaError, match="no entry for"):
        evaluate(doubled, best, through_wrappers=True)
    with pytest.warns(FreshmaWarning, match="rule reads the state itself"):
        evaluate(doubled, "oldest-first", through_wrappers=True)


def test_closed_subprocesses_and_gsde_are_not_passed_over_in_silence():
    envs = SubprocVecEnv([make], "fork")
    model = PPO("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": []})
    envs.close()
    with pytest.warns(FreshmaWarning, match="subprocesses are closed"):
        evaluate(make(), model)
    rounded = wrappers.TransformAction(make(), lambda value: int(value[0] > 0), gym.spaces.Box(-1, 1, (1,)))
    with pytest.raises(FreshmaError, match="reset_noise"):
        evaluate(rounded, PPO("MlpPolicy", rounded, use_sde=True), deterministic=False)


class WithoutForward(torch.nn.Module):
    def get_action_and_value(self, seen):
        return oldest(seen), None


class PredictsOne:
    def predict(self, state):
        return np.array([[oldest(state)]])


class Acts:
    def compute_single_action(self, seen):
        return oldest(seen)


def test_an_agent_of_another_shape_is_scored_or_told_what_to_pass():
    assert evaluate(make(), PredictsOne()).average_cost == cost_of(oldest)
    for agent, method in ((WithoutForward(), "get_action_and_value"), (Acts(), "compute_single_action")):
        with pytest.raises(FreshmaError, match=f"lambda observation: agent.{method}"):
            evaluate(make(), agent)


def test_half_precision_and_torchscript_cost_what_the_module_does():
    def network():
        layer = torch.nn.Linear(9, 2, bias=False)
        layer.weight.data = 9 * torch.eye(9)[[2, 5]]
        return torch.nn.Sequential(layer, torch.nn.Softmax(-1)).eval()

    with warnings.catch_warnings(action="ignore"):
        frozen = torch.jit.freeze(torch.jit.script(network()))
    truth = cost_of(network())
    for module in (network().bfloat16(), frozen):
        result = evaluate(make(), module)
        assert result.exact and result.average_cost == approx(truth, rel=0.01)


class Decaying:
    """ε-greedy with a schedule, as in the middle of a training."""

    def __init__(self):
        self.calls, self.generator, self.lock = 0, np.random.default_rng(0), threading.Lock()

    def __call__(self, seen):
        self.calls += 1
        return int(self.generator.integers(2)) if self.generator.random() < 0.1 else oldest(seen)


def test_an_agents_counters_and_generator_stay_as_they_were():
    agent = Decaying()
    assert not evaluate(make(), agent, steps=99).exact
    assert agent.calls == 0 and agent.generator.random() == np.random.default_rng(0).random()


def test_two_threads_score_on_one_environment_while_it_is_in_use():
    env, both_inside = make(), threading.Barrier(3, timeout=60)
    env.reset(options={"state": {"age_0": 3, "age_1": 5}})

    def score(sign):
        waiting = [True]

        def act(seen):
            if waiting and waiting.pop():
                both_inside.wait()
            state = env.unwrapped.state
            return int(sign * state["age_1"] > sign * state["age_0"])

        return evaluate(env, act, progress=False)

    np.random.seed(0)  # noqa: NPY002
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        results = pool.map(score, (1, -1))
        both_inside.wait()
        assert env.unwrapped.state["age_1"] == 5
        drawn = np.random.random()  # noqa: NPY002
    costs = [result.average_cost for result in results if result.exact]
    assert costs == [cost_of(oldest), cost_of(lambda seen: int(seen[5] < seen[2]))]
    assert [drawn, np.random.random()] == np.random.RandomState(0).random(2).tolist()  # noqa: NPY002
    assert env.step(0)[1] == -4


class Restarting:
    """It polls node 0 at the start of an episode, and then the nodes in turn."""

    def predict(self, seen, state=None, episode_start=None):
        turn = np.where(episode_start, 0, 0 if state is None else state)
        return turn, 1 - turn


def test_an_agent_is_told_when_an_episode_starts():
    # Episodes of three steps make the turns 0, 1, 0, 0, 1, 0.
    result = evaluate(wrappers.TimeAwareObservation(make(max_episode_steps=3)), Restarting(), steps=20_000)
    turns = itertools.cycle([0, 1, 0])
    assert_simulated(result, own_loop(make(), lambda seen: next(turns)), 0.03)
    assert result.average_cost > 1.1 * cost_of("round-robin")


def test_a_native_batch_takes_gymnasiums_way_to_say_no_time_limit():
    assert gym.make_vec(POLLING, 2, max_episode_steps=-1).unwrapped.max_episode_steps is None
