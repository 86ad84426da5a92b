"""The CPU seconds that PPO and the actor-critic need to bring default XD within 1% of the optimum, in one process.

Each trains at its default settings. The clock includes building the learner, and stops while a policy is scored.
"""

import argparse
import statistics
import time
import warnings

import freshma
from freshma_agents.learners.preparation import Preparation
from freshma_agents.learners.settings import default_steps, settings_for
from freshma_agents.learners.training import make_learner
from freshma_env.problem import problem_of
from freshma_env.vector import AccessVectorEnv

XD, TARGET = "freshma/XD-v0", 0.01
# The same for both: one of PPO's rollouts, and one of the actor-critic's first.
STEPS_BETWEEN_SCORES = 16_384


class ReachedError(Exception):
    pass


def race(algorithm, seed, optimum):
    """(steps, CPU seconds) at the first score within the target, or None."""
    problem, started, scoring = problem_of(XD), time.process_time(), []
    settings = settings_for(algorithm, {}, problem)
    steps = default_steps(algorithm, problem)
    learner = make_learner(
        problem, algorithm, settings, seed, Preparation(problem, seed, steps, settings.exploring_starts > 0), None
    )

    def callback(done):
        if done % STEPS_BETWEEN_SCORES:
            return
        paused = time.process_time()
        agent = freshma.Agent(learner.problem, algorithm, seed, settings.parameters(), learner.policy())
        if freshma.evaluate(XD, agent).average_cost <= (1 + TARGET) * optimum:
            raise ReachedError(done, paused - started - sum(scoring))
        scoring.append(time.process_time() - paused)

    try:
        learner.learn(steps, callback)
    except ReachedError as reached:
        return reached.args
    return None


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=["actor-critic", "ppo"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=60, help="the seeds from 100 are for tuning")
    options = parser.parse_args(arguments)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    optimum, medians = freshma.solve(XD).average_cost, {}
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    AccessVectorEnv(XD, 2048).reset()
    for algorithm in options.algorithms:
        freshma.train(XD, algorithm, steps=1024, checkpoints=1)
        results = [race(algorithm, seed, optimum) for seed in seeds]
        medians[algorithm] = statistics.median(each[1] if each else float("inf") for each in results)
        shown = (f"{each[1]:.2f} s ({each[0] / 1e6:.2f}M steps)" if each else "never" for each in results)
        print(f"{algorithm}: median {medians[algorithm]:.2f} s; {', '.join(shown)}")
    if medians.keys() >= {"actor-critic", "ppo"}:
        print(f"PPO needs {medians['ppo'] / medians['actor-critic']:.1f} times as long; the target is 10.")


if __name__ == "__main__":
    main()
