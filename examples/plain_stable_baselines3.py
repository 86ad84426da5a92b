"""Train with nothing but Gymnasium and Stable-Baselines3, then ask freshma for the exact gap."""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO

import freshma

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100_000)
steps = parser.parse_args().steps

env = gym.make("freshma/Polling-v0", num_nodes=3, arrival_rate=0.3)
model = PPO("MlpPolicy", env, gamma=0.9, seed=0, device="cpu").learn(steps)

learned, optimum = freshma.evaluate(env, model).average_cost, freshma.solve(env).average_cost
print(f"PPO {learned:.4f}, optimum {optimum:.4f}, gap {learned / optimum - 1:.2%}")
