"""The speed of stepping, training, simulating and compiling."""

import functools
import os
import subprocess
import sys
import tempfile
import time

import gymnasium as gym
import numpy as np

from freshma_env.registry import ENTRIES
from timing import XD, Line, medians, peak_bytes, seconds

BATCH, BATCH_STEPS, SINGLE_STEPS = 4096, 1000, 20_000


def _batch_run(envs):
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=(BATCH_STEPS, BATCH))

    def run():
        for action in actions:
            envs.step(action)

    return run


def batches():
    cartpole = _batch_run(gym.make_vec("CartPole-v1", BATCH, vectorization_mode="vector_entry_point"))
    for env_id in (name for name, entry in ENTRIES.items() if entry.protocol == name and name in gym.registry):
        times = medians(_batch_run(gym.make_vec(env_id, BATCH)), cartpole, repeats=15)
        ours, peer = (spent / (BATCH * BATCH_STEPS) for spent in times)
        yield Line(f"A step in a batch of {env_id}", ours, "CartPole", peer, 3 if env_id == XD else 1, peak_bytes())


def _single_run(env):
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=SINGLE_STEPS).tolist()

    def run():
        for action in actions:
            env.step(action)

    return run


def single():
    # FrozenLake steps on in its holes without a reset, so neither side is charged for one.
    times = medians(_single_run(gym.make(XD)), _single_run(gym.make("FrozenLake-v1")), repeats=25)
    ours, peer = (spent / SINGLE_STEPS for spent in times)
    yield Line("One XD step through gym.make", ours, "FrozenLake-v1", peer, 1, peak_bytes())


def training():
    from freshma_agents import train
    from freshma_agents.learners.sb3_trainer import CentredRewards

    train(XD, steps=4096, checkpoints=0)
    inside, step = [], CentredRewards.step

    def timed_step(self, actions):
        started = time.perf_counter()
        result = step(self, actions)
        inside.append(time.perf_counter() - started)
        return result

    # The outermost wrapper: its step holds the adapter's and the environment's.
    CentredRewards.step = timed_step
    agent = train(XD, steps=1_000_000, checkpoints=0)
    note = f"{sum(inside) / agent.seconds:.1%} of {agent.steps:,} steps' wall time"
    yield Line("PPO: environment and adapter", sum(inside), "all training", agent.seconds, 10, peak_bytes(), note)


def _cpu_seconds(command, **options):
    before = os.times()
    subprocess.run(command, check=True, capture_output=True, **options)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def compiling():
    for name in ("solve", "simulate"):
        with tempfile.TemporaryDirectory() as cache:
            command, variables = (
                [sys.executable, "-m", "freshma_cli", name, XD],
                {**os.environ, "NUMBA_CACHE_DIR": cache},
            )
            first, second = (_cpu_seconds(command, env=variables, cwd=cache) for _ in range(2))
        yield f"freshma {name} {XD}: {first:.1f} CPU seconds with an empty cache, and {second:.1f} with a full one"


def simulating():
    from freshma_planners import simulate_network

    network = {"num_nodes": 1000, "arrival_rate": 0.15}
    simulate_network(network, slots=100_000)
    for slots in (10**6, 10**7):
        spent = seconds(functools.partial(simulate_network, network, slots=slots))
        yield f"1,000 nodes for {slots:,} slots: {spent:.1f} s, {peak_bytes() / 1e6:.0f} MB"
