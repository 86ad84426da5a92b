"""What Gymnasium and Stable-Baselines3 document either works, or is refused."""

import copy
import os
import re
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import freshma
from freshma import FreshmaError, build_kernel, make_vec_env
from freshma_env.stepping.kernel_batch import SMALLEST_BATCH
from support import POLLING, ROOT, SMALL, XD, python


def rewards(env, steps=100):
    zeros = np.zeros(env.num_envs, int) if hasattr(env, "num_envs") else 0
    return np.array([env.step(zeros + step % 2)[1] for step in range(steps)])


def one_and_many(env_id, **parameters):
    return gym.make(env_id, **parameters), gym.make_vec(env_id, 3, **parameters)


def test_one_import_offers_every_public_name_and_loads_nothing_heavy():
    import freshma_agents
    import freshma_env
    import freshma_planners
    from freshma_cli import plots

    homes = {name: home for home in (freshma_env, freshma_planners, freshma_agents, plots) for name in home.__all__}
    assert sorted(freshma.__all__) == sorted(homes)
    assert all(getattr(freshma, name) is getattr(home, name) for name, home in homes.items())
    script = f"import sys, freshma, gymnasium; gymnasium.spec({XD!r}); print({{'numba', 'torch'}} & set(sys.modules))"
    assert python("-c", script) == "set()\n"


def test_a_subclass_can_override_a_probability_under_its_released_name():
    certain = type("Certain", (freshma.Polling,), {"update_odds": property(lambda self: np.ones(2))})()
    assert certain.constants()["update_odds"].tolist() == certain.update_probabilities.tolist() == [1, 1]
    assert freshma.poisson_odds(0.3).tolist() == freshma.poisson_pmf(0.3).tolist()


def test_type_checkers_see_the_real_type_of_every_public_name(tmp_path):
    program = "import freshma\n" + "".join(f"reveal_type(freshma.{name})\n" for name in [*freshma.__all__, "misspelt"])
    folders = os.pathsep.join(str(ROOT / folder) for folder in (".", "planners", "agents", "cli"))
    # Reading the libraries too would take ten times as long.
    options = ["--no-site-packages", "--follow-imports=silent", "--no-implicit-reexport", f"--cache-dir={os.devnull}"]
    command = [sys.executable, "-m", "mypy", *options, "-c", program]
    done = subprocess.run(
        command, cwd=tmp_path, env={**os.environ, "MYPYPATH": folders}, capture_output=True, text=True
    )
    types = dict(zip([*freshma.__all__, "misspelt"], re.findall('Revealed type is "(.*)"', done.stdout), strict=True))
    assert [name for name, shown in types.items() if shown == "Any"] == ["misspelt"]
    assert 'Module has no attribute "misspelt"' in done.stdout
    assert "probability: " in types["flip"] and "num_nodes: " in types["XD"]


def test_parameters_can_be_read_but_not_set():
    single, batch = one_and_many(POLLING, arrival_rate=0.3)
    envs, listed = make_vec_env(single, 2), gym.make_vec(POLLING, 2, "sync")
    assert [single.get_wrapper_attr("arrival_rate"), batch.arrival_rate, *envs.get_attr("arrival_rate")] == [0.3] * 4
    for set_attr in (single.set_wrapper_attr, batch.__setattr__, envs.set_attr, listed.set_attr):
        with pytest.raises(FreshmaError, match="fixed once"):
            set_attr("arrival_rate", 0.01)
    with pytest.raises(FreshmaError, match="have no reset"):
        envs.env_method("reset")


def test_a_vec_env_keeps_the_time_limit_render_mode_and_wrappers():
    env = gym.make(POLLING, max_episode_steps=50, render_mode="rgb_array")
    for source, is_shaped in ((env, False), (gym.wrappers.TransformReward(env, lambda reward: 100.0), True)):
        envs = make_vec_env(source, 2)
        envs.reset()
        steps = [envs.step(np.array([0, 1])) for _ in range(50)]
        assert [step[2][0] for step in steps] == [False] * 49 + [True] and envs.render_mode == "rgb_array"
        assert (steps[-1][1][0] == 100) == is_shaped
    with pytest.raises(FreshmaError, match="cannot keep NormalizeReward"):
        make_vec_env(gym.wrappers.vector.NormalizeReward(gym.make_vec(POLLING, 2)))


def test_a_copy_with_a_new_generator_has_a_future_of_its_own():
    for env in one_and_many(POLLING):
        env.reset(seed=1)
        twins = [copy.deepcopy(env) for _ in range(3)]
        for twin, seed in zip(twins, (5, 5, 6), strict=True):
            twin.np_random = np.random.default_rng(seed)
        first, again, other, real = map(rewards, (*twins, env))
        assert np.array_equal(first, again) and not np.array_equal(first, other) and not np.array_equal(first, real)


def test_resets_after_a_list_of_seeds_go_on_as_in_separate_environments():
    runs = []
    for mode in ("sync", "vector_entry_point"):
        envs = gym.make_vec(POLLING, 3, mode)
        runs.append([(envs.reset(seed=seed), rewards(envs))[1] for seed in ([1, 2, 3], None, [None, 7, None])])
    assert np.array_equal(*runs)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"stat": {}}, "Did you mean 'state'"),
        ("state", "a dict"),
        ({"state": [3, 1]}, "a dict from fields"),
        ({"state": {"backlogs": 1}}, "Did you mean 'backlog'"),
        ({"state": {"backlog": 31}}, "from 0 to 30"),
        ({"state": {"backlog": 1.5}}, "from 0 to 30"),
        ({"state": {"backlog": 1, "contending": 2}}, "not valid"),
        ({"state": {"backlog": 20, "contending": 1, "sending": 20}}, "not valid"),
    ],
)
def test_bad_reset_options_are_refused(options, message):
    for env in one_and_many(XD):
        with pytest.raises(FreshmaError, match=message):
            env.reset(options=options)


@pytest.mark.parametrize("env_id", SMALL)
def test_every_reachable_state_is_a_start(env_id):
    kernel = build_kernel(env_id, **SMALL[env_id])
    numbers = np.arange(max(kernel.num_states, SMALLEST_BATCH)) % kernel.num_states
    envs = gym.make_vec(env_id, len(numbers), observation="index", **SMALL[env_id])
    seen, info = envs.reset(seed=0, options={"state": dict(zip(kernel.fields, kernel.states[numbers].T, strict=True))})
    assert np.array_equal(seen, numbers) and np.array_equal(info["action_mask"], kernel.masks[numbers])
    assert -envs.step(np.zeros(len(numbers), int))[1] == pytest.approx(kernel.costs[numbers, 0])


def test_a_valid_state_need_not_be_reachable_unless_it_needs_an_index():
    start = {"state": {"age_0": 7}}
    env, envs, adapter = gym.make(POLLING), gym.make_vec(POLLING, SMALLEST_BATCH), make_vec_env(POLLING, 2)
    env.reset(options=start), envs.reset(options=start), adapter.set_options([start, {}]), adapter.reset()
    assert env.unwrapped.state["age_0"] == 7 and env.step(0)[1] == -3.5 and (rewards(envs, 1) == -3.5).all()
    assert adapter.step(np.zeros(2, int))[1].tolist() == [-3.5, 0]
    assert not env.reset()[0][2:4].any()
    with pytest.raises(FreshmaError, match="has no index"):
        gym.make(POLLING, observation="index").reset(options=start)
