"""The tables of docs/benchmark.md: each learner's cost, steps and CPU seconds at its default settings.

    python benchmarks/learning.py actor-critic ppo --tasks exact --seeds 5 --out runs/learning.csv
    python benchmarks/learning.py --out benchmarks/learning.csv      # only print the published tables

The costs are those that `freshma benchmark` finds. This trains in one process and without checkpoints, so that
the seconds are the learner's alone. A second call resumes.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import freshma
from freshma_env.files import write_atomically
from freshma_env.tasks import ALL_TASKS, TASK_GROUPS, Task
from freshma_planners.evaluation.scoring import why_too_large

COLUMNS = ["algorithm", "task", "seed", "steps", "exploring_starts", "cpu_seconds", "cost", "margin", "converged"]
BY_ID = {task.id: task for task in ALL_TASKS}


def stored_runs(path, columns):
    return pd.read_csv(path) if path.exists() else pd.DataFrame(columns=columns)


def append(runs, row, path):
    runs.loc[len(runs)] = row
    write_atomically(path, runs.to_csv(index=False).encode(), overwrite=True)


def warm_up(task, algorithm):
    """Load the compiled code, so that no run is charged for it."""
    freshma.train(task, algorithm, steps=1024, checkpoints=0, settings={"exploring_steps": 8})


def measure(task, algorithm, seed, simulated_steps):
    started = time.process_time()
    agent = freshma.train(task, algorithm, seed=seed, checkpoints=0)
    seconds = time.process_time() - started
    if agent.interrupted:
        raise KeyboardInterrupt
    is_simulated = agent.problem.as_receiver or agent.has_memory or why_too_large(agent.problem)
    result = freshma.evaluate(task, agent, steps=simulated_steps if is_simulated else None)
    margin = 0.0 if result.exact else result.intervals["average_cost"][1] - result.average_cost
    results = (round(seconds, 2), round(result.average_cost, 7), round(margin, 7), result.converged)
    return [algorithm, task, seed, agent.steps, agent.exploring_starts, *results]


def table(runs):
    """One learner's rows. A gap is to the optimum, or to the top of the task's bracket."""
    lines = ["| task | seeds | median cost | median gap | best | worst | steps | seconds |", "|---" + "|---:" * 7 + "|"]
    for task in ALL_TASKS:
        own = runs[runs.task == task.id]
        if own.empty:
            continue
        gaps = 100 * (own.cost / (task.optimum if isinstance(task, Task) else task.upper_bound) - 1)
        name = task.id.removeprefix("freshma/").removesuffix("-v0") + " †" * bool(own.exploring_starts.any())
        cost = f"{own.cost.median():.4f}" + (f" ± {own.margin.median():.4f}" if own.margin.any() else "")
        cells = [
            name + " (not converged)" * (not own.converged.all()),
            str(len(own)),
            cost,
            *(f"{round(gap, 2) + 0.0:.2f}" for gap in np.quantile(gaps, [0.5, 0, 1])),
            f"{own.steps.median() / 1e6:.1f}M",
            f"{own.cpu_seconds.median():.1f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("algorithms", nargs="*")
    parser.add_argument("--tasks", nargs="+", default=["exact"], choices=[*TASK_GROUPS, *BY_ID], metavar="GROUP_OR_ID")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=60, help="the published runs start at 60")
    parser.add_argument("--simulated-steps", type=int, help="for a task without an exact cost")
    parser.add_argument("--out", type=Path, default=Path("runs/learning.csv"))
    options = parser.parse_args(arguments)
    tasks = [task.id for name in options.tasks for task in TASK_GROUPS.get(name) or [BY_ID[name]]]
    if budgeted := [task for task in tasks if "budgets" in BY_ID[task].parameters]:
        print(f"Left out: {', '.join(budgeted)}. learning_budgets.py measures the cost together with the usage.")
        tasks = [task for task in tasks if task not in budgeted]
    runs = stored_runs(options.out, COLUMNS)
    # A bad policy's losses are in its gap already.
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    for algorithm in options.algorithms:
        for task in tasks:
            done = runs.seed[(runs.algorithm == algorithm) & (runs.task == task)]
            missing = sorted(set(range(options.first_seed, options.first_seed + options.seeds)) - set(done))
            if missing:
                warm_up(task, algorithm)
            for seed in missing:
                append(runs, measure(task, algorithm, seed, options.simulated_steps), options.out)
    for algorithm, own in runs.groupby("algorithm", sort=False):
        if algorithm in options.algorithms or not options.algorithms:
            print(f"{algorithm} (gaps in percent; † trained with exploring starts)\n\n{table(own)}\n")


if __name__ == "__main__":
    main()
