"""Rank your own algorithm among the published learners: here, a search for the best constant action."""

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
parser.add_argument("--steps", type=int, default=100_000, help="the published runs have 100,000 and 1,000,000")
parser.add_argument("--figure", help="a file for the performance profile, such as profile.pdf")
options = parser.parse_args()

with tempfile.TemporaryDirectory() as folder:
    study = freshma.benchmark(folder, [best_constant_action], ["fd-short", "fd-coarse"], seeds=3, steps=options.steps)
print(freshma.rank(study)[["rank", "algorithm", "iqm", "iqm_low", "iqm_high", "trapped"]])
if options.figure:
    freshma.plot_profile(study).figure.savefig(options.figure)
