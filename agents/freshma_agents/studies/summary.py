"""Statistics over seeds: medians, and the interquartile mean with a bootstrap interval."""

import json
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from freshma_agents.studies.records import Record, steps_to_one_percent


def group_by(records: Iterable[Record], key: Callable[[Record], Any]) -> list[list[Record]]:
    groups: dict[str, list[Record]] = {}
    for record in records:
        groups.setdefault(json.dumps(key(record), sort_keys=True), []).append(record)
    return list(groups.values())


def by_problem(records: Iterable[Record]) -> list[list[Record]]:
    return group_by(records, lambda record: [record["env_id"], record["parameters"], record["observation"]])


def by_algorithm(records: Iterable[Record]) -> list[list[Record]]:
    """Runs that differ in their budget or settings are kept apart."""
    return group_by(records, lambda record: [record["algorithm"], record.get("budget")])


def done(records: Iterable[Record]) -> list[Record]:
    return [record for record in records if record["status"] == "done"]


def title_of(record: Record) -> str:
    return ", ".join([record["env_id"], *(f"{name}={value}" for name, value in record["varied"].items())])


def figure_values(records: Iterable[Record], name: str) -> np.ndarray:
    """JSON's null stands for an infinite figure."""
    values = (record["figures"][name] for record in done(records))
    return np.array([math.inf if value is None else value for value in values])


def interquartile_mean(*strata: np.ndarray) -> tuple[float, tuple[float, float] | None]:
    """The mean of the middle half of all values, and its 95% interval from resampling within each stratum."""
    from scipy import stats

    def statistic(*samples: np.ndarray, axis: int = -1) -> Any:
        return stats.trim_mean(np.concatenate(samples, axis=axis), 0.25, axis=axis)

    if min(map(len, strata)) < 2:
        return float(statistic(*strata)), None
    low, high = stats.bootstrap(strata, statistic, n_resamples=2000, method="percentile", rng=0).confidence_interval
    return float(statistic(*strata)), (float(low), float(high))


def _row(runs: list[Record]) -> dict[str, Any]:
    first, gaps = runs[0], figure_values(runs, "gap")
    row = {
        "env_id": first["env_id"],
        "varied": first["varied"],
        "algorithm": first["algorithm"],
        "runs": len(runs),
        "failed": len(runs) - len(gaps),
        "errors": sorted({run["error"] for run in runs if run["status"] == "failed"}),
    }
    if not len(gaps):
        return row
    mean, interval = interquartile_mean(gaps)
    finished = done(runs)
    reached = np.median([steps_to_one_percent(run) or math.inf for run in finished])
    names = [name for name, value in finished[0]["figures"].items() if value is None or isinstance(value, float)]
    rule_gaps = [rule["gap"] for rule in finished[0]["baselines"][1:] if rule["gap"] is not None]
    return {
        **row,
        "steps": finished[0]["steps"],
        "medians": {name: float(np.median(figure_values(runs, name))) for name in names},
        "median_gap": float(np.median(gaps)),
        "worst_gap": float(gaps.max()),
        "iqm_gap": mean,
        "iqm_interval": interval,
        "steps_to_1_percent": int(reached) if reached < math.inf else None,
        "best_rule_gap": min(rule_gaps, default=None),
    }


def summarise(records: list[Record]) -> dict[str, Any]:
    """`results` has a row for each problem and algorithm, and `overall` one for each learner."""
    results = [_row(runs) for problem in by_problem(records) for runs in by_algorithm(problem)]
    overall = []
    for runs in group_by((run for run in done(records) if run["seed"] is not None), lambda run: run["algorithm"]):
        strata = [figure_values(problem, "gap") for problem in by_problem(runs)]
        mean, interval = interquartile_mean(*strata)
        overall.append(
            {"algorithm": runs[0]["algorithm"], "tasks": len(strata), "iqm_gap": mean, "iqm_interval": interval}
        )
    return {"results": results, "overall": overall}
