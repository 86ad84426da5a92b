"""Solve a small XD model, train an agent, and set it beside the rules and a policy written by hand."""

import argparse

import gymnasium as gym

from freshma import build_kernel, compare, solve, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1_000_000)
steps = parser.parse_args().steps

env = gym.make("freshma/XD-v0", num_nodes=3, arrival_rate=0.15, max_packets=12)
best = solve(env)
print(f"The optimum lies between {best.lower_bound:.7f} and {best.upper_bound:.7f}.")
print(f"With a discount of 0.8, the best policy costs {solve(env, discount=0.8).average_cost:.4f}.")
kernel = build_kernel(env)
print(f"Action 1 has {kernel.transitions[1].nnz:,} transitions among {kernel.num_states:,} states.\n")


def split_when_busy(observation):
    any_contending, any_sending = observation[5], observation[7]
    return 1 if not any_sending else 2 if any_contending else 0


print(compare(env, [split_when_busy, train(env, "ppo", seed=0, steps=steps, progress=True)]))
