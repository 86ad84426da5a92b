"""The actor-critic and PPO under budgets that bind, against the exact constrained optimum.

    python benchmarks/learning_budgets.py actor-critic ppo --out runs/budgets.csv

`overspending` is the usage over the budget, minus 1, for the budget where that is highest. A second call resumes.
"""

import argparse
import time
import warnings
from pathlib import Path

import freshma
from freshma_agents.comparison import against_optimum
from freshma_env.problem import problem_of
from learning_problems import append, stored_runs

COLUMNS = ["algorithm", "case", "seed", "steps", "cpu_seconds", "optimum", "cost", "overspending", "gap_at_usage"]
THREE_NODES = {"node": "ARQ", "delivery_probability": [0.9, 0.7, 0.5], "max_age": 12}
CASES = {
    "ARQ": ("freshma/ARQ-v0", {"budgets": {"transmissions": 0.2}}),
    "MarkovSource": ("freshma/MarkovSource-Budget-v0", {}),
    "Fading": ("freshma/Fading-v0", {"budgets": {"transmissions": 0.4}}),
    "Harvesting": ("freshma/Harvesting-v0", {"budgets": {"transmissions": 0.3}}),
    "three nodes": ("freshma/Scheduling-v0", {**THREE_NODES, "budgets": {f"transmissions_{i}": 0.2 for i in range(3)}}),
}


def measure(case, algorithm, seed):
    problem, started = problem_of(*CASES[case]), time.process_time()
    agent = freshma.train(problem, algorithm, seed=seed, checkpoints=0)
    seconds = round(time.process_time() - started, 2)
    if agent.interrupted:
        raise KeyboardInterrupt
    best, row = against_optimum(problem).with_entrant("agent", agent).policies
    overspending = max(row[name] / limit - 1 for name, limit in problem.budgets.items())
    results = (best["average_cost"], row["average_cost"], overspending, row["gap_at_usage"])
    return [algorithm, case, seed, agent.steps, seconds, *(round(each, 7) for each in results)]


def table(runs):
    """One learner's rows: the median and the range, in percent."""
    lines = ["| case | seeds | overspending | gap at usage | steps | seconds |", "|---" + "|---:" * 5 + "|"]
    for case, own in runs.groupby("case", sort=False):
        shares = (100 * own[name].astype(float) for name in ("overspending", "gap_at_usage"))
        cells = [case, str(len(own)), *(f"{s.median():.2f} ({s.min():.2f} to {s.max():.2f})" for s in shares)]
        lines.append(f"| {' | '.join(cells)} | {own.steps.median() / 1e6:.1f}M | {own.cpu_seconds.median():.1f} |")
    return "\n".join(lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("algorithms", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("runs/budgets.csv"))
    options = parser.parse_args(arguments)
    runs = stored_runs(options.out, COLUMNS)
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    for algorithm in options.algorithms:
        for case in CASES:
            done = runs.seed[(runs.algorithm == algorithm) & (runs.case == case)]
            for seed in sorted(set(range(options.seeds)) - set(done)):
                append(runs, measure(case, algorithm, seed), options.out)
    for algorithm, own in runs.groupby("algorithm", sort=False):
        print(f"{algorithm} (in percent)\n\n{table(own)}\n")


if __name__ == "__main__":
    main()
