"""Rank algorithms that had the same steps on the same tasks, by the interquartile mean of their scores."""

import dataclasses
import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from freshma_agents.metric_tables import Row
from freshma_agents.studies.identity import group_by
from freshma_agents.studies.published import TERMS, published_rows
from freshma_agents.studies.records import read_folder
from freshma_agents.studies.results import rows_of
from freshma_agents.studies.schema import Record
from freshma_agents.studies.scores import UPPER_END
from freshma_env.errors import FreshmaError
from freshma_env.modeling.parameters import check_integer, refuse
from freshma_env.tasks import CORE_TASKS

if TYPE_CHECKING:
    import pandas

TRAPPED_BELOW = 0.5
_RESAMPLES, _TIE = 2000, 1e-9
_RESULTS = "a folder of runs, a Study, a DataFrame from load_results or published_results, or a list of those"


def rows_in(results: Any) -> list[Row]:
    """The rows of whatever holds runs. A missing value is None."""
    if isinstance(results, str | os.PathLike):
        return rows_of(read_folder(results))
    if isinstance(results, list | tuple):
        return [row for each in results for row in rows_in(each)]
    if hasattr(results, "records") and hasattr(results, "out"):
        return rows_of(results.records)
    if not {"problem_key", "score", "variant"} <= set(getattr(results, "columns", ())):
        raise refuse("results", type(results).__name__, _RESULTS)
    return [
        {name: None if isinstance(value, float) and math.isnan(value) else value for name, value in row.items()}
        for row in results.to_dict("records")
    ]


def named_groups(rows: list[Row]) -> dict[str, list[Row]]:
    """The runs of each algorithm, under the shortest name that tells it from the others."""
    identity = ("algorithm", "variant", "budget", "code_version", "published")
    groups = group_by(rows, lambda row: [row[name] for name in identity])
    named: dict[str, list[Row]] = {}
    for runs in groups:
        first = runs[0]
        namesakes = [each[0] for each in groups if each[0]["algorithm"] == first["algorithm"]]
        name = first[
            "variant" if sum(each["published"] == first["published"] for each in namesakes) > 1 else "algorithm"
        ]
        name += " (published)" * bool(first["published"] and not all(each["published"] for each in namesakes))
        named[f"{name} ({len(named) + 1})" if name in named else name] = runs
    return named


def _trimmed_mean(scores: np.ndarray, share: float) -> Any:
    """Along the last axis, without this share at each end. A score on the border counts in part."""
    borders = np.clip(np.linspace(0, 1, scores.shape[-1] + 1), share, 1 - share)
    return np.average(np.sort(scores), axis=-1, weights=np.diff(borders))


@dataclasses.dataclass(frozen=True)
class Entrant:
    """One algorithm's runs at one budget of steps, in a contest on so many tasks."""

    name: str
    runs: list[Row]
    tasks_in_contest: int

    @property
    def scores(self) -> np.ndarray:
        return np.array([run["score"] for run in self.runs])

    @property
    def _by_task(self) -> list[list[Row]]:
        return group_by(sorted(self.runs, key=lambda run: (run["problem_key"], run["seed"])), _problem)

    def resampled(self) -> np.ndarray | None:
        """Shape (resamples, runs): a bootstrap of the seeds within each task. None if no task has two.

        It draws n − 1 of n seeds, since n draws would understate the variance by (n − 1) / n, and n is small.
        """
        strata, generator = [[run["score"] for run in runs] for runs in self._by_task], np.random.default_rng(0)
        if max(map(len, strata)) < 2:
            return None
        return np.hstack([generator.choice(each, (_RESAMPLES, max(len(each) - 1, 1))) for each in strata])

    def why_unranked(self) -> str | None:
        finished = [run for run in self.runs if run["status"] == "done"]
        settings = group_by(finished, lambda run: run["settings"] if run["code_version"] is None else None)
        missing = self.tasks_in_contest - len(self._by_task)
        reasons = {
            "steps not counted": any(run["chosen_resets"] is None for run in finished),
            "took too many steps": any(run["overrun"] for run in finished),
            "chose resets": any(run["chosen_resets"] for run in finished),
            "settings differ between tasks": len(settings) > 1,
            f"lacks {missing} of the tasks": missing,
        }
        return ", ".join(reason for reason, holds in reasons.items() if holds) or None

    def summary(self) -> Row:
        # As usual, the interquartile mean drops whole runs. The resamples are smaller, and drop the same share.
        share, resampled = len(self.runs) // 4 / len(self.runs), self.resampled()
        low, high = [None] * 2 if resampled is None else np.quantile(_trimmed_mean(resampled, share), [0.025, 0.975])
        failed = [run["status"] == "failed" or bool(run.get("over_budget")) for run in self.runs]
        trapped = [bool(run.get("trap")) or run["score"] < TRAPPED_BELOW for run in self.runs]
        seconds = [run["cpu_seconds"] for run in self.runs if run["cpu_seconds"] is not None]
        return {
            "steps": int(self.runs[0]["budget"]),
            "rank": None,
            "algorithm": self.name,
            "iqm": float(_trimmed_mean(self.scores, share)),
            "iqm_low": low and float(low),
            "iqm_high": high and float(high),
            "mean": float(self.scores.mean()),
            "trapped": float(np.mean(np.array(trapped) & ~np.array(failed))),
            "failed": float(np.mean(failed)),
            "tasks": len(self._by_task),
            "runs": len(self.runs),
            "cpu_seconds": float(np.median(seconds)) if seconds else None,
            "published": bool(self.runs[0]["published"]),
            "unranked": self.why_unranked(),
            "against_upper_end": sorted({run["problem"] for run in self.runs if run["yardstick"] == UPPER_END}),
        }


def _problem(row: Row) -> str:
    return row["problem_key"]


def _with_published(rows: list[Row], published: list[Row]) -> list[Row]:
    """On the tasks that both have, if there are any."""
    own = [row for row in rows if not row["published"]]
    others = [row for row in published if row["budget"] == rows[0]["budget"]]
    shared = set(map(_problem, own)) & set(map(_problem, others))
    return [row for row in (*own, *others) if _problem(row) in shared] or rows


def contests(rows: Iterable[Row], published: bool, steps: int | None = None) -> list[list[Entrant]]:
    """The entrants at each budget of steps, from the smallest up."""
    trained = [row for row in rows if row["seed"] is not None and row["budget"] and steps in (None, row["budget"])]
    unscored = {_problem(row) for row in trained if row["score"] is None}
    scored = sorted((row for row in trained if _problem(row) not in unscored), key=lambda row: row["budget"])
    core = {task.id for task in CORE_TASKS}
    meets_ours = published and any(row["budget"] in TERMS and row["env_id"] in core for row in scored)
    ours, found = published_rows() if meets_ours else [], []
    for alike in group_by(scored, lambda row: int(row["budget"])):
        runs = _with_published(alike, ours)
        tasks = len(set(map(_problem, runs)))
        found.append([Entrant(name, own, tasks) for name, own in named_groups(runs).items()])
    return found


def ranked(entrants: list[Entrant]) -> list[tuple[Entrant, Row]]:
    """The best first, and those that did not keep to the terms last. Equal means share a rank."""
    pairs = [(entrant, entrant.summary()) for entrant in entrants]
    means = [row["iqm"] for _, row in pairs if not row["unranked"]]
    for _, row in pairs:
        row["rank"] = None if row["unranked"] else 1 + sum(mean > row["iqm"] + _TIE for mean in means)
    return sorted(pairs, key=lambda pair: (pair[1]["rank"] is None, -pair[1]["iqm"]))


def contests_on_terms(records: list[Record]) -> list[list[Entrant]]:
    """What a report or the command shows: those at the benchmark's budgets that have two entrants or more."""
    on_terms = [record for record in records if record["budget"]["steps"] in TERMS and not record.get("compared")]
    return [entrants for entrants in contests(rows_of(on_terms), published=True) if len(entrants) > 1]


def ranking_in(records: list[Record]) -> list[Row]:
    return [row for entrants in contests_on_terms(records) for _, row in ranked(entrants)]


def checked_contests(results: Any, steps: int | None, published: bool) -> list[list[Entrant]]:
    steps = None if steps is None else check_integer("steps", steps, 1)
    if not (found := contests(published_rows() if results is None else rows_in(results), published, steps)):
        of_steps = "" if steps is None else f" of {steps:,} steps"
        raise FreshmaError(f"There is nothing to rank: no trained run{of_steps} here has an optimum or a bracket.")
    return found


def rank(results: Any = None, *, steps: int | None = None, published: bool = True) -> "pandas.DataFrame":
    """Rank algorithms on equal terms, among the published runs of freshma's learners.

    A run's score is the optimal cost over its own. Where a task has only a bracket, the yardstick is its upper end,
    and a score is at most 1. A run that failed, or is over a budget of usage, scores 0.

    Args:
        results: A folder of runs, a `Study`, a DataFrame from `load_results`, or a list of those. The default is
            `published_results()`.
        steps: Only rank the runs that were given so many steps. Each number of steps has a ranking of its own.
        published: Whether the published runs join in. At 100,000 and 1,000,000 steps, the ranking is then on those
            of your tasks that are core tasks, if there are any.

    Returns:
        A row for each number of `steps` and `algorithm`, with its `rank`. `iqm` is the interquartile mean of the
        scores, from `iqm_low` to `iqm_high` at 95% by a bootstrap over the seeds, and `mean` their mean. `failed` is
        the share of the runs that failed or are over budget. `trapped` is the share of those that have a `trap` or
        score under 0.5. `cpu_seconds` is a run's median. `against_upper_end` lists the tasks with a bracket.

        An algorithm has no rank if a run took over 5% more steps or chose a reset, if its settings differ between
        tasks, or if it lacks a task. `unranked` gives the reason.

    Example:
        >>> table = freshma.rank(steps=100_000)
        >>> table["rank"].iloc[0] == 1 and table["iqm"].between(0, 1).all()
        np.True_
    """
    import pandas

    rows = [row for entrants in checked_contests(results, steps, published) for _, row in ranked(entrants)]
    return pandas.DataFrame(rows).astype({"rank": "Int64"})
