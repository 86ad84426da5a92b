"""The contract that every registered environment keeps."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from freshma_env import FreshmaError
from freshma_env.registry import ENTRIES, TIME_LIMIT
from freshma_env.stepping.kernel_batch import SMALLEST_BATCH, KernelBatch
from freshma_planners import build_kernel
from support import ALOHA, NETWORKS, POLLING, SCHEDULING, SMALL, SOURCES, TD, TREE, XD

BUILT_IN = [env_id for env_id in gym.registry if env_id.startswith("freshma/")]
VARIANTS = [
    *((env_id, {}) for env_id in BUILT_IN),
    *((env_id, {**small, "observation": "index"}) for env_id, small in SMALL.items()),
    *((env_id, {"observation": "receiver"}) for env_id in (XD, POLLING, ALOHA)),
    (SCHEDULING, {"node": "Harvesting", "num_nodes": 3, "channels": 2}),
]
DYNAMICS = [
    *SMALL.items(),
    *((env_id, {**values, "max_age": 14}) for env_id, values in SOURCES.items()),
    *NETWORKS.items(),
    (SCHEDULING, {**NETWORKS[SCHEDULING], "channels": 2}),
    (XD, {"num_nodes": 3, "max_packets": 4, "resolver": "tree", "max_depth": 1, "arrival_rate": 0.3}),
    (XD, {**SMALL[XD], "burst_factor": 4, "burst_length": 3, "burst_gap": 5, "reservation_price": 2}),
    (TD, {"queue_limit": 3, "resolver": "aloha"}),
]


def rollout(env, seed, steps=60):
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(0)
    return [observation, *(part for _ in range(steps) for part in env.step(env.action_space.sample())[:2])]


def same(first, second):
    return all(np.array_equal(a, b) for a, b in zip(first, second, strict=True))


def test_every_protocol_has_small_parameters_here():
    assert {ENTRIES[env_id].protocol for env_id in BUILT_IN} == {*SMALL, *SOURCES, *NETWORKS}


@pytest.mark.parametrize("env_id, parameters", VARIANTS)
def test_passes_both_checkers_without_a_warning(env_id, parameters):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = gym.make(env_id, **parameters)
        check_env(env.unwrapped)
        check_env_for_sb3(env)


@pytest.mark.parametrize("env_id, parameters", VARIANTS)
def test_only_truncates_and_keeps_to_its_spaces(env_id, parameters):
    env = gym.make(env_id, **parameters)
    _, info = env.reset(seed=0)
    for step in range(1, TIME_LIMIT + 1):
        assert np.array_equal(info["action_mask"], env.unwrapped.action_masks())
        observation, reward, terminated, truncated, info = env.step(env.action_space.sample(info["action_mask"]))
        assert observation in env.observation_space and reward <= 0
        assert (terminated, truncated) == (False, step == TIME_LIMIT)


@pytest.mark.parametrize("env_id, parameters", VARIANTS)
@pytest.mark.parametrize("copies", [None, 8])
def test_a_seed_fixes_the_run_and_a_pickle_continues_it(env_id, parameters, copies):
    env = gym.make_vec(env_id, copies, **parameters) if copies else gym.make(env_id, **parameters)
    assert same(rollout(env, 1), rollout(env, 1))
    assert not same(rollout(env, 1, 300), rollout(env, 2, 300))
    clones, action = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)], env.action_space.sample()
    for _ in range(50):
        expected = env.step(action)[:2]
        assert all(same(clone.step(action)[:2], expected) for clone in clones)


@pytest.mark.parametrize("env_id", SMALL)
def test_renders_its_state(env_id):
    for mode in ("ansi", "rgb_array"):
        env = gym.make(env_id, render_mode=mode, arrival_rate=0.15)
        env.reset(seed=0)
        empty = env.render()
        while not any(env.unwrapped.state.values()):
            env.step(0)
        assert not np.array_equal(env.render(), empty) and np.shape(env.render()) == np.shape(empty)


@pytest.mark.parametrize("env_id", SMALL)
def test_features_tell_all_states_apart(env_id):
    features = build_kernel(env_id).features
    assert len(np.unique(features, axis=0)) == len(features)
    assert features.min() >= 0 and features.max() <= 1


def assert_follows_kernel(kernel, states, actions, rewards, next_states):
    np.testing.assert_allclose(-rewards, kernel.costs[states, actions], rtol=1e-6, atol=1e-12)
    for action, matrix in enumerate(kernel.transitions):
        counts = np.zeros(matrix.shape)
        np.add.at(counts, (states[actions == action], next_states[actions == action]), 1)
        expected = matrix.toarray() * counts.sum(axis=1, keepdims=True)
        assert not counts[expected == 0].any()
        if matrix.nnz == matrix.shape[0]:
            # The action has one outcome in each state, so there is nothing more to test.
            continue
        # The rare outcomes of a state form one cell; a state with too few of those is left out.
        common = expected >= 10
        cells = [np.column_stack([table * common, (table * ~common).sum(axis=1)]) for table in (counts, expected)]
        used = cells[1] >= 5
        statistic = ((cells[0] - cells[1])[used] ** 2 / cells[1][used]).sum()
        freedom = (
            used.sum() - (np.isclose((cells[1] * used).sum(axis=1), cells[1].sum(axis=1)) & used.any(axis=1)).sum()
        )
        assert freedom >= 10 and stats.chi2.sf(statistic, freedom) > 1e-4


@pytest.mark.parametrize("env_id, parameters", DYNAMICS)
@pytest.mark.parametrize("copies, steps", [(None, 40_000), (500, 1000), (SMALLEST_BATCH, 1000)])
def test_sampled_transitions_follow_the_kernel(env_id, parameters, copies, steps):
    options = {"observation": "index", "max_episode_steps": steps, **parameters}
    env = gym.make_vec(env_id, copies, **options) if copies else gym.make(env_id, **options)
    assert isinstance(getattr(env, "batch", None), KernelBatch) == (copies == SMALLEST_BATCH)
    kernel = build_kernel(env)
    # Forbidden actions too: they must act as the kernel says.
    actions = np.random.default_rng(0).integers(kernel.num_actions, size=(steps, copies) if copies else steps)
    start = env.reset(seed=0)[0]
    reached, rewards = map(np.array, zip(*(env.step(action)[:2] for action in actions), strict=True))
    states = np.concatenate([[start], reached[:-1]])
    assert_follows_kernel(kernel, states.ravel(), actions.ravel(), rewards.ravel(), reached.ravel())


@pytest.mark.parametrize("env_id", SMALL)
def test_a_large_batch_shows_its_states_features_and_masks(env_id):
    features, indices = (
        gym.make_vec(env_id, SMALLEST_BATCH, observation=kind, **SMALL[env_id]) for kind in ("features", "index")
    )
    kernel = build_kernel(features)
    features.reset(seed=3), indices.reset(seed=3)
    for _ in range(20):
        actions = features.action_space.sample()
        (seen, *_, info), states = features.step(actions), indices.step(actions)[0]
        assert np.array_equal(seen, kernel.features[states])
        assert np.array_equal(info["action_mask"], kernel.masks[states])


@pytest.mark.parametrize("copies", [4, SMALLEST_BATCH])
def test_a_batch_restarts_in_the_step_after_truncation(copies):
    envs = gym.make_vec(XD, copies, max_episode_steps=30, **SMALL[XD])
    empty, actions = envs.reset(seed=0)[0], np.ones(copies, int)
    assert [envs.step(actions)[3].all() for _ in range(30)] == [False] * 29 + [True]
    observations, rewards, _, truncated, _ = envs.step(actions)
    assert np.array_equal(observations, empty) and not rewards.any() and not truncated.any()


def test_works_in_spawned_processes():
    options = {"vectorization_mode": "async", "vector_kwargs": {"context": "spawn"}}
    envs = gym.make_vec(f"freshma_env:{XD}", 2, **options)
    try:
        assert same(rollout(envs, 5), rollout(gym.make_vec(XD, 2, vectorization_mode="sync"), 5))
    finally:
        envs.close()


@pytest.mark.parametrize("action", [-1, 3, 1.5, "1", None, np.nan, 2**70, [0, 1]])
def test_refuses_an_action_outside_the_space(action):
    env = gym.make(XD, disable_env_checker=True)
    env.reset(seed=0)
    with pytest.raises(FreshmaError, match="from 0 to 2"):
        env.step(action)


@pytest.mark.parametrize("copies", [4, SMALLEST_BATCH])
def test_a_batch_refuses_bad_actions_before_any_copy_moves(copies):
    envs = gym.make_vec(XD, copies, **SMALL[XD])
    rollout(envs, 0)
    before = envs.batch.states.copy()
    for actions in ([*[1] * (copies - 1), 3], [-1] * copies, [0.5] * copies, [0]):
        with pytest.raises(FreshmaError, match="action"):
            envs.step(actions)
    assert np.array_equal(envs.batch.states, before)


@pytest.mark.parametrize("env_id", [POLLING, ALOHA, TREE])
def test_a_thousand_nodes_step_without_a_state_space(env_id):
    env = gym.make(env_id, num_nodes=1000, arrival_rate=2)
    assert rollout(env, 0, 200)[-1] < -1
