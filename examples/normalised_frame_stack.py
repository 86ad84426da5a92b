"""Train in plain Stable-Baselines3, with VecNormalize and a frame stack; freshma's score agrees with a long rollout."""

import argparse

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import freshma

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200_000)
steps = parser.parse_args().steps
torch.set_num_threads(1)


def wrapped(seed, **options):
    envs = make_vec_env("freshma/Polling-v0", 32, seed, env_kwargs={"arrival_rate": 0.3, **options})
    return VecNormalize(VecFrameStack(envs, 3))


envs = wrapped(seed=0)
model = PPO("MlpPolicy", envs, n_steps=32, batch_size=256, gamma=0.9, seed=0, device="cpu").learn(steps)

# The stack has a memory, so freshma simulates, through copies of these wrappers.
score = freshma.evaluate(envs, model, steps=10 * steps)
low, high = score.intervals["average_cost"]
print(f"freshma: {score.average_cost:.4f} +- {(high - low) / 2:.4f}, optimum {freshma.solve(envs).average_cost:.4f}")

# The same by hand: frozen statistics, raw rewards, no time limit, and a warm-up.
trial = wrapped(seed=1000, max_episode_steps=10**9)
trial.obs_rms, trial.training, trial.norm_reward = envs.obs_rms, False, False
seen, costs = trial.reset(), []
for _ in range(200 + 10 * steps // trial.num_envs):
    seen, rewards, _, _ = trial.step(model.predict(seen, deterministic=True)[0])
    costs.append(-rewards)
means = np.mean(costs[200:], axis=0)
print(f"rollout: {means.mean():.4f} +- {2.04 * means.std(ddof=1) / np.sqrt(len(means)):.4f}")
