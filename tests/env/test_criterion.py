"""The criterion as a part of the problem, and the episodes that it gives an environment."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

import freshma
from freshma_env import Criterion, FreshmaError
from freshma_env.kernel.exploring import explore_cached
from freshma_env.problem import problem_of

FADING = "freshma/Fading-v0"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Planned(freshma.ARQ):
    horizon: int = freshma.integer(4, "a parameter with the name of a part of the criterion")


def test_the_criterion_is_part_of_the_problem():
    problem = problem_of(FADING, {"horizon": 20, "start": {"age": 10}})
    assert problem.criterion == Criterion(horizon=20, start={"age": 10})
    assert problem.to_json()["criterion"] == {"horizon": 20, "start": {"age": 10}}
    space = explore_cached(problem.model, problem.max_states)
    assert space.states[problem.start_in(space)].tolist() == problem.start_state.tolist() == [10, 0]
    assert problem_of(problem, {"horizon": 5, "discount": None}).criterion == Criterion(horizon=5, start={"age": 10})
    assert problem_of(problem, {"criterion": {"discount": 0.9}}).criterion == Criterion(discount=0.9)
    assert pickle.loads(pickle.dumps(problem)) == problem != problem.without_criterion()


def test_the_default_criterion_leaves_no_trace():
    problem = problem_of(FADING, {"start": {"age": 0}, "horizon": None})
    assert problem == problem_of(FADING)
    assert problem.to_json().keys() == {"env_id", "parameters", "observation"}
    del vars(problem)["criterion"]
    assert pickle.loads(pickle.dumps(problem)).criterion.is_default


@pytest.mark.parametrize(
    ("source", "given", "message"),
    [
        (FADING, {"horizon": 0}, "horizon=0 is not allowed"),
        (FADING, {"horizon": 2.5}, "horizon=2.5 is not allowed"),
        (FADING, {"discount": 1}, "discount=1 is not allowed"),
        (FADING, {"horizon": 5, "discount": 0.9}, "horizon .* together with a discount"),
        (FADING, {"horizon": 5, "budgets": {"transmissions": 0.3}}, "Budgets .* with a horizon"),
        (FADING, {"discount": 0.9, "budgets": {"transmissions": 0.3}}, "Budgets .* with a discount"),
        (FADING, {"start": 3}, "start=3 is not allowed"),
        (FADING, {"start": {"age": -1}}, r"start\['age'\]=-1 is not allowed"),
        (FADING, {"start": {"age": 10**6}}, "start=.* is no state.* from 0 to"),
        (FADING, {"start": {"agee": 0}}, "start=.* is no state.* Did you mean 'age'"),
        (FADING, {"criterion": {"horizen": 3}}, "Did you mean 'horizon'"),
        ("freshma/Scheduling-v0", {"channels": 2, "horizon": 5}, "several channels .* with a horizon"),
    ],
)
def test_bad_criteria_are_refused_by_name(source, given, message):
    with pytest.raises(FreshmaError, match=message):
        problem_of(source, given)


def test_a_start_that_is_never_reached_is_refused():
    problem = problem_of(freshma.from_arrays([[[1, 0], [1, 0]]], [0, 1]), {"start": {"state": 1}})
    assert problem.start_in(explore_cached(problem.model, 10)) == 1
    problem = problem_of(freshma.Harvesting(), {"start": {"battery": 5}})
    with pytest.raises(FreshmaError, match=r"start=.* is no state .* never leads to it"):
        problem.start_in(explore_cached(problem.model, problem.max_states))


def test_a_model_keeps_its_own_parameter_called_horizon():
    problem = problem_of(Planned(), {"horizon": 7, "criterion": {"horizon": 9}})
    assert (problem.model.horizon, problem.criterion.horizon) == (7, 9)
    network = problem_of("freshma/Scheduling-v0", {"node": "model/Planned", "horizon": 7, "discount": 0.5})
    assert (network.model.nodes[0].horizon, network.criterion) == (7, Criterion(discount=0.5))


def episode_length(env):
    env.reset(seed=0)
    for length in range(1, 5000):
        _, _, terminated, truncated, _ = env.step(env.action_space.sample())
        if np.any(terminated | truncated):
            return length, bool(np.all(terminated))


@pytest.mark.parametrize("observation", ["features", "index"])
def test_an_episode_runs_from_the_start_to_the_horizon_and_shows_the_slot(observation):
    env = gym.make(FADING, horizon=4, start={"age": 10, "bad_channel": 1}, observation=observation)
    check_env(env.unwrapped, skip_render_check=True)
    plain = gym.make(FADING, observation=observation)
    states = freshma.build_kernel(FADING).num_states
    for seed in range(2):
        steps = [env.reset(seed=seed), *(env.step(0) for _ in range(4))]
        first = plain.reset(seed=seed, options={"state": {"age": 10, "bad_channel": 1}})
        for slot, (timed, same) in enumerate(zip(steps, [first, *(plain.step(0) for _ in range(4))], strict=True)):
            expected = same[0] + slot * states if observation == "index" else [*same[0], slot / 4]
            assert np.array_equal(timed[0], expected) and timed[0] in env.observation_space
        assert [step[2:4] for step in steps[1:]] == [(False, False)] * 3 + [(True, False)]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    assert problem_of(env).criterion == Criterion(horizon=4, start={"age": 10, "bad_channel": 1})


@pytest.mark.parametrize("copies", [3, 1024])
def test_a_vector_environment_restarts_in_the_start(copies):
    env = gym.make_vec("freshma/ARQ-v0", copies, horizon=3, start={"age": 10})
    first, wait = env.reset(seed=0)[0], np.zeros(copies, int)
    for _ in range(2):
        steps = [env.step(wait) for _ in range(4)]
        assert np.all(sum(step[1] for step in steps) == -(10 + 11 + 12))
        assert [step[2].all() for step in steps] == [False, False, True, False]
        assert np.array_equal(steps[3][0], first) and steps[2][0][0, -1] == 1


@pytest.mark.parametrize("make", [gym.make, freshma.make, gym.make_vec])
def test_only_a_time_limit_that_was_asked_for_cuts_a_horizon(make):
    assert episode_length(make(FADING, horizon=1100)) == (1100, True)
    assert episode_length(make(FADING, horizon=1100, max_episode_steps=1000)) == (1000, False)


def test_a_receiver_starts_with_an_empty_memory():
    env = freshma.make("freshma/Polling-v0", observation="receiver", start={"age_1": 3})
    env.reset()
    assert {name: value for name, value in env.unwrapped.state.items() if value} == {"age_1": 3}


@pytest.mark.parametrize("model", [freshma.ARQ(price=2), freshma.from_arrays([[[0, 1], [1, 0]]], [0, 1])])
def test_a_spec_survives_json(model):
    env = freshma.make(model, horizon=5, observation="index")
    assert problem_of(gym.make(EnvSpec.from_json(env.spec.to_json()))) == problem_of(env)


def test_a_task_serves_as_its_id():
    assert problem_of(freshma.TASKS[0], {"horizon": 3}) == problem_of(freshma.TASKS[0].id, {"horizon": 3})
