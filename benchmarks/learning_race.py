"""The CPU seconds that PPO and the actor-critic need to bring default XD within 1% of the optimum, in one process.

Each trains at its default settings. The clock includes building the learner, and stops while a checkpoint is scored.
"""

import argparse
import statistics
import time
import warnings

import freshma
from freshma_agents.learners import training
from freshma_env.vector import AccessVectorEnv

XD, TARGET, CHECKPOINTS = "freshma/XD-v0", 0.01, 120


def race(algorithm, seed, optimum):
    """(steps, CPU seconds) at the first checkpoint within the target, or None."""
    score, scoring, reached = training.evaluate_quietly, [], []

    def timed_score(problem, agent, **options):
        paused = time.process_time()
        result = score(problem, agent, **options)
        if result.average_cost <= (1 + TARGET) * optimum:
            reached.append((agent.steps, paused - started - sum(scoring)))
            raise KeyboardInterrupt
        scoring.append(time.process_time() - paused)
        return result

    training.evaluate_quietly, started = timed_score, time.process_time()
    try:
        agent = freshma.train(XD, algorithm, seed=seed, checkpoints=CHECKPOINTS)
    finally:
        training.evaluate_quietly = score
    if agent.interrupted and not reached:
        raise KeyboardInterrupt
    return reached[0] if reached else None


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=60, help="the published runs start at 60")
    options = parser.parse_args(arguments)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    optimum, medians = freshma.solve(XD).average_cost, {}
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    AccessVectorEnv(XD, 2048).reset()
    for algorithm in ("actor-critic", "ppo"):
        freshma.train(XD, algorithm, steps=1024, checkpoints=1)
        results = [race(algorithm, seed, optimum) for seed in seeds]
        medians[algorithm] = statistics.median(each[1] if each else float("inf") for each in results)
        shown = (f"{each[1]:.2f} s ({each[0] / 1e6:.2f}M steps)" if each else "never" for each in results)
        print(f"{algorithm}: median {medians[algorithm]:.2f} s; {', '.join(shown)}")
    print(f"PPO needs {medians['ppo'] / medians['actor-critic']:.1f} times as long; the target is 10.")


if __name__ == "__main__":
    main()
