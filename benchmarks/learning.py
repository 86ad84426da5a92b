"""The published runs: each learner on the core tasks, on equal terms.

    python benchmarks/learning.py                # make the runs that are missing, and ship them in the package
    python benchmarks/learning.py ppo dqn        # only these learners
    python benchmarks/learning.py --tuned        # the short comparison with chosen resets, into learning.csv
    python benchmarks/learning.py --docs         # make no runs

Each call ends by renewing the tables and the figure of docs/benchmark.md. The runs go to runs/published, so a second
call resumes. Shipped runs count as made if their settings are today's.
"""

import argparse
import contextlib
import re
import warnings
from pathlib import Path

import pandas as pd

import freshma
from freshma_agents.studies import published
from freshma_agents.studies.identity import run_key
from freshma_agents.studies.ranking import checked_contests, ranked
from freshma_agents.studies.records import read_baselines, read_runs
from freshma_cli.display import style
from freshma_cli.display.ranking_plot import ranking_figure
from freshma_cli.display.tables import ranking_tables
from freshma_env.files import write_atomically
from freshma_env.tasks import CORE_TASKS

# The cheapest first.
SEEDS = {"q-learning": 5, "model-based": 5, "actor-critic": 5, "ppo": 3, "dqn": 3}
SIMULATION_STEPS = 1_000_000
DOCS = Path(__file__).parent.parent / "docs"
TUNED_FILE = Path(__file__).with_suffix(".csv")
TUNED_TASKS = ["freshma/XD-Heavy-v0", "freshma/TD-Frame5-v0", "freshma/Harvesting-Rare-v0"]


def warm_up(task, learner):
    """Load the libraries and the compiled code, so that no run is charged for that."""
    with contextlib.suppress(freshma.FreshmaError):
        freshma.train(task.id, learner, steps=8192, checkpoints=0, settings={"preset": "general"})


def is_current(record):
    return record["edition"] is None and record["algorithm"] in SEEDS


def request_of(record):
    return record["algorithm"], record["env_id"], record["budget"]["steps"]


def make_missing(out, learners, tasks, budgets):
    shipped = [run for run in published.published_records() if is_current(run)]
    for learner in learners:
        for task in tasks:
            warm_up(task, learner)
            for steps in budgets:
                asked = (learner, task.id, steps)
                made = {run["seed"] for run in shipped if request_of(run) == asked}
                if seeds := sorted(set(range(SEEDS[learner])) - made):
                    how = {"seeds": seeds, "steps": steps, "equal_terms": True, "simulation_steps": SIMULATION_STEPS}
                    study = freshma.benchmark(out / short_name(task.id), learner, task.id, **how)
                    print(*asked, f"{study.ran} new, {study.failed} failed", flush=True)


def ship(out):
    """Add the folders' runs to the package, and drop those whose settings are no longer today's."""
    records, baselines = published.published_records(), published.published_baselines()
    for folder in sorted(out.glob("*")):
        records += read_runs(folder).values()
        baselines |= read_baselines(folder)
    kept = {run_key(record): record for record in records if is_current(record)}
    order = {name: place for place, name in enumerate([*SEEDS, *(task.id for task in CORE_TASKS)])}
    runs = sorted(kept.values(), key=lambda run: (order[run["algorithm"]], order[run["env_id"]], run["seed"]))
    published.write_published(runs, baselines)


def make_tuned(out):
    freshma.benchmark(out, "actor-critic", TUNED_TASKS, seeds=3, equal_terms=False)
    columns = ["algorithm", "env_id", "seed", "steps", "chosen_resets", "cpu_seconds", "gap"]
    write_atomically(TUNED_FILE, freshma.load_results(out)[columns].round(6).to_csv(index=False), overwrite=True)


def markdown(rows):
    headings, *body = rows
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---", *["---:"] * (len(headings) - 1)], *body))


def gap_cell(runs):
    """The median gap to the yardstick in per cent, and the worst."""
    if runs.empty:
        return "not run"
    if (runs["status"] == "failed").all():
        return "–"
    scores = runs["score"].median(), runs["score"].min()
    return "{} ({})".format(*(f"{100 / score - 100:,.{int(score > 0.5)}f}" if score else "failed" for score in scores))


def short_name(task_id):
    return task_id.removeprefix("freshma/").removesuffix("-v0")


def by_task(runs):
    for steps, alike in runs.groupby("budget"):
        rows = [[f"{steps:,} steps", *SEEDS]]
        for task in CORE_TASKS:
            own = alike[alike["env_id"] == task.id]
            rows.append([short_name(task.id), *(gap_cell(own[own["algorithm"] == name]) for name in SEEDS)])
        yield markdown(rows)


def what_is_missing(runs):
    made = runs.groupby(["algorithm", "budget", "env_id"]).size()
    for learner, seeds in SEEDS.items():
        for steps in published.TERMS:
            lacking = {task.id: seeds - made.get((learner, steps, task.id), 0) for task in CORE_TASKS}
            names = [short_name(task) for task, count in lacking.items() if count]
            if names:
                where = "all tasks" if len(names) == len(CORE_TASKS) else ", ".join(names)
                yield f"**Not yet run:** {learner} at {steps:,} steps lacks {sum(lacking.values())} runs, on {where}."


def tuned_table():
    if not TUNED_FILE.exists():
        return "**Not yet run.**"
    tuned = pd.read_csv(TUNED_FILE).assign(status="done", score=lambda runs: 1 / (1 + runs["gap"]))
    rows = [["task", "gap †", "steps", "CPU (s)"]]
    for task, own in tuned.groupby("env_id", sort=False):
        steps, seconds = own["steps"].median(), own["cpu_seconds"].median()
        rows.append([short_name(task), gap_cell(own), f"{steps / 1e6:.0f}M", f"{seconds:.0f}"])
    return markdown(rows)


def renew_docs():
    runs, rankings = published.published_results(), list(map(ranked, checked_contests(None, None, True)))
    tables = ranking_tables([row for ranking in rankings for _, row in ranking])
    parts = {
        "ranking": [*map(markdown, tables), *what_is_missing(runs)],
        "tasks": by_task(runs),
        "tuned": [tuned_table()],
    }
    page = (DOCS / "benchmark.md").read_text(encoding="utf-8")
    for name, blocks in parts.items():
        print(text := "\n\n".join([f"<!-- {name} -->", *blocks, "<!-- end -->"]))
        page = re.sub(f"<!-- {name} -->.*?<!-- end -->", text, page, flags=re.DOTALL)
    write_atomically(DOCS / "benchmark.md", page, overwrite=True)
    complete = [ranking for ranking in rankings if not any(row["unranked"] for _, row in ranking)]
    figure = ranking_figure((complete or rankings)[-1])
    write_atomically(DOCS / "images" / "benchmark.png", style.encode(figure), overwrite=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("learners", nargs="*", default=list(SEEDS), help=f"default: {', '.join(SEEDS)}")
    parser.add_argument("--tasks", nargs="+", choices=[short_name(task.id) for task in CORE_TASKS], metavar="NAME")
    parser.add_argument("--steps", nargs="+", type=int, choices=published.TERMS, default=published.TERMS)
    parser.add_argument("--out", type=Path, default=Path("runs/published"))
    parser.add_argument("--docs", action="store_true")
    parser.add_argument("--tuned", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.learners) - set(SEEDS):
        parser.error(f"{min(unknown)} is no published learner. Choose from: {', '.join(SEEDS)}.")
    # A bad policy's losses are in its score already.
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    if options.tuned:
        make_tuned(options.out.with_name("tuned"))
    elif not options.docs:
        tasks = [task for task in CORE_TASKS if not options.tasks or short_name(task.id) in options.tasks]
        make_missing(options.out, options.learners, tasks, options.steps)
        ship(options.out)
    renew_docs()


if __name__ == "__main__":
    main()
