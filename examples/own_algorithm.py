"""Enter your own algorithm in the benchmark: here, a search for the best constant action."""

import argparse
import tempfile

import freshma


def best_constant_action(env, seed, steps):
    """Yields (steps so far, policy) pairs, which become its learning curve."""
    trial_steps, rewards = steps // env.action_space.n, {}
    for action in range(env.action_space.n):
        env.reset(seed=seed)
        rewards[action] = sum(env.unwrapped.step(action)[1] for _ in range(trial_steps))
        best = max(rewards, key=rewards.get)
        yield trial_steps * (action + 1), lambda observation, action=best: action


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=500_000)
steps = parser.parse_args().steps

with tempfile.TemporaryDirectory() as folder:
    freshma.benchmark(folder, [best_constant_action, "q-learning"], ["freshma/FD-Short-v0"], seeds=3, steps=steps)
    print(freshma.load_results(folder).groupby("variant")["gap"].median())
