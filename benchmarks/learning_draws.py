"""Each learner at its default settings on problems that it was not tuned for, which learning_problems.py draws.

    python benchmarks/learning_draws.py actor-critic --out runs/draws.csv
    python benchmarks/learning_draws.py model-based --steps 1000000 --preset general --out runs/short.csv

The draws from 100 are for tuning. A second call with the same --out resumes, so give other steps or presets their own.
"""

import argparse
import time
import warnings
from pathlib import Path

import freshma
from learning_problems import append, draw, stored_runs

COLUMNS = ["algorithm", "draw", "env_id", "seed", "steps", "cpu_seconds", "optimum", "cost", "converged"]


def measure(number, algorithm, seeds, steps, preset):
    env_id, parameters = draw(number)
    best = freshma.solve(env_id, **parameters)
    for seed in seeds:
        started = time.process_time()
        agent = freshma.train(
            env_id, algorithm, seed=seed, steps=steps, settings={"preset": preset}, checkpoints=0, **parameters
        )
        seconds = round(time.process_time() - started, 2)
        if agent.interrupted:
            raise KeyboardInterrupt
        result = freshma.evaluate(env_id, agent, **parameters)
        costs = (float(f"{each.average_cost:.8g}") for each in (best, result))
        yield [algorithm, number, env_id, seed, agent.steps, seconds, *costs, best.converged and result.converged]


def table(runs):
    """One learner's rows, with gaps in percent."""
    lines = ["| model | runs | median gap | worst | within 1% | above 5% |", "|---" + "|---:" * 5 + "|"]
    runs = runs.sort_values("draw").assign(gap=100 * (runs.cost / runs.optimum - 1))
    for env_id, own in [*runs.groupby("env_id", sort=False), ("all", runs)]:
        name = env_id.removeprefix("freshma/").removesuffix("-v0") + " (not converged)" * (not own.converged.all())
        gaps = (f"{round(gap, 2) + 0.0:.2f}" for gap in (own.gap.median(), own.gap.max()))
        cells = [name, len(own), *gaps, (own.gap <= 1).sum(), (own.gap > 5).sum()]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("algorithms", nargs="*")
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--first-draw", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--preset", default="tuned")
    parser.add_argument("--steps", type=int, help="in place of each learner's default")
    parser.add_argument("--out", type=Path, default=Path("runs/draws.csv"))
    options = parser.parse_args(arguments)
    runs = stored_runs(options.out, COLUMNS)
    # A bad policy's losses are in its gap already.
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    for algorithm in options.algorithms:
        for number in range(options.first_draw, options.first_draw + options.draws):
            done = runs.seed[(runs.algorithm == algorithm) & (runs.draw == number)]
            if missing := sorted(set(range(options.first_seed, options.first_seed + options.seeds)) - set(done)):
                for row in measure(number, algorithm, missing, options.steps, options.preset):
                    append(runs, row, options.out)
    for algorithm, own in runs.groupby("algorithm", sort=False):
        print(f"{algorithm} (gaps in percent)\n\n{table(own)}\n")


if __name__ == "__main__":
    main()
