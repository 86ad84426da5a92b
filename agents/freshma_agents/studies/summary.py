"""Statistics over seeds: medians, and the interquartile mean with a bootstrap interval or the seeds' range."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from freshma_agents.comparison import BRACKET, OPTIMAL
from freshma_agents.metric_tables import Row, metric_names
from freshma_agents.studies.identity import algorithm_key, digest, group_by, problem_key
from freshma_agents.studies.labels import variant_of
from freshma_agents.studies.schema import Record, Summary, Variant, criterion_of

# With two or three seeds, a bootstrap's "95%" interval holds the truth only a half or three quarters of the time.
FEWEST_SEEDS_FOR_INTERVAL = 5
RANGE, BOOTSTRAP = "range", "95% bootstrap"
TOLERATED_OVERRUN = 0.05
_HUGE = 1e140


class MeanOverSeeds(NamedTuple):
    value: float
    interval: tuple[float, float] | None
    """Of the kind that `interval_kind` names, and None for one seed."""


def by_problem(records: Iterable[Record]) -> list[list[Record]]:
    return group_by(records, problem_key)


def by_algorithm(records: Iterable[Record]) -> list[list[Record]]:
    """Runs that differ in their budget, settings or code are kept apart."""
    return group_by(records, lambda record: [algorithm_key(record), bool(record.get("compared"))])


def done(records: Iterable[Record]) -> list[Record]:
    return [record for record in records if record["status"] == "done"]


def _baseline(record: Record, name: str | None) -> Row:
    return next((row for row in record.get("baselines", []) if row["name"] == name), {})


def optimum_of(record: Record) -> float | None:
    return _baseline(record, OPTIMAL).get(criterion_of(record).cost_name)


def best_rule_of(record: Record) -> Row:
    """The tuned best rule's row, or nothing: a rule that was not tuned would make any agent look good."""
    return _baseline(record, record.get("best_rule"))


def can_reach_optimum(record: Record) -> bool:
    """Whether the optimum is known, and the agent sees all that it does."""
    return optimum_of(record) is not None and record.get("fully_observed", record["observation"] != "receiver")


def optimum_is_zero(record: Record) -> bool:
    """If so, a gap has no meaning."""
    row = _baseline(record, OPTIMAL)
    return bool(row) and (optimum_of(record) == 0 or (row["gap"] is None and not row.get("over_budget")))


def _has_gaps(record: Record) -> bool:
    return optimum_of(record) is not None and not optimum_is_zero(record)


def reference_of(record: Record) -> str | None:
    """What a policy's gap is measured from: "optimum", "bracket", or nothing."""
    if can_reach_optimum(record):
        return "optimum" if _has_gaps(record) else None
    return BRACKET if record.get("bracket") else None


def main_baselines(record: Record) -> list[Row]:
    """The rows of the optimum or the bracket's policy, and of the best rule."""
    first = _baseline(record, OPTIMAL if can_reach_optimum(record) else BRACKET)
    return [row for row in (first, best_rule_of(record)) if row]


def is_over_budget(record: Record) -> bool:
    return bool(record.get("figures", {}).get("over_budget"))


def is_overrun(record: Record) -> bool:
    """Whether it was counted to take clearly more steps than it was given."""
    given, is_counted = record["budget"]["steps"], record.get("chosen_resets") is not None
    return bool(is_counted and given and (record["steps"] or 0) > given * (1 + TOLERATED_OVERRUN))


def steps_to_one_percent(record: Record) -> int | None:
    """The first checkpoint with a gap of 1% or less, unless the run ended over budget."""
    curve = [] if is_over_budget(record) else record.get("curve", [])
    return next((steps for steps, gap in curve if gap is not None and gap <= 0.01), None)


def metric_values(records: Iterable[Record], name: str) -> np.ndarray:
    """In the order of the seeds, with a column for each end of a range.

    JSON's null stands for an infinite value. So a run that is over budget has the worst gap of all, and beside
    runs within the budgets it has the worst cost too.
    """
    runs = sorted(done(records), key=lambda record: record["seed"] or 0)
    values = np.array([run["figures"][name] for run in runs], float)
    if not all(map(is_over_budget, runs)) and name == criterion_of(runs[0]).cost_name:
        values[list(map(is_over_budget, runs))] = math.inf
    return np.where(np.isnan(values), math.inf, values)


def interval_kind(*strata: Any) -> str | None:
    if max(map(len, strata)) < 2:
        return None
    return RANGE if min(map(len, strata)) < FEWEST_SEEDS_FOR_INTERVAL else BOOTSTRAP


def interquartile_mean(*strata: np.ndarray) -> MeanOverSeeds:
    """The mean of the middle half of all values, and its spread, which is of `interval_kind`.

    The interval is a stratified percentile bootstrap, with a stratum for each problem. A range runs from the
    best seed of each to the worst.
    """
    from scipy import stats

    def statistic(*samples: np.ndarray, axis: int = -1) -> Any:
        return stats.trim_mean(np.concatenate(samples, axis=axis), 0.25, axis=axis)

    def restored(value: float) -> float:
        return math.inf if value > math.sqrt(_HUGE) else float(value)

    # A percentile between two infinite values is not a number.
    strata = tuple(np.minimum(each, _HUGE) for each in strata)
    mean, kind = restored(statistic(*strata)), interval_kind(*strata)
    if kind is None:
        return MeanOverSeeds(mean, None)
    if kind == RANGE:
        low, high = (statistic(*(np.full_like(each, end(each)) for each in strata)) for end in (np.min, np.max))
    else:
        low, high = stats.bootstrap(strata, statistic, n_resamples=2000, method="percentile", rng=0).confidence_interval
    return MeanOverSeeds(mean, (restored(low), restored(high)))


def flags_of(runs: list[Record]) -> Row:
    """What the tables mark, if it holds for any run."""
    return flags_in([{**run["figures"], "overrun": is_overrun(run)} for run in runs])


def flags_in(results: list[Row]) -> Row:
    return {
        "exact": all(each["exact"] for each in results),
        "converged": all(each["converged"] for each in results),
        "caveats": next((each["caveats"] for each in results if each.get("caveats")), []),
        "over_budget": any(each.get("over_budget") for each in results),
        "overrun": any(each.get("overrun") for each in results),
        "exploring_starts": any(each.get("exploring_starts") for each in results),
        "trap": any(each.get("trap") for each in results),
    }


def _gaps(problems: list[list[Record]]) -> Row:
    """Over the finished runs of each problem: the IQM of the gap, and of both ends of the gap to a bracket."""
    strata = [metric_values(runs, "gap") for runs in problems]
    mean, interval, ends = None, None, None
    if all(_has_gaps(runs[0]) for runs in problems):
        mean, interval = interquartile_mean(*strata)
    if all(run["figures"].get("gap_range") for runs in problems for run in runs):
        ranges = np.concatenate([metric_values(runs, "gap_range") for runs in problems])
        ends = [interquartile_mean(end).value for end in ranges.T]
    return {"iqm_gap": mean, "iqm_interval": interval, "interval_kind": interval_kind(*strata), "iqm_gap_range": ends}


def _median_of(runs: list[Record], name: str) -> float | None:
    values: list[Any] = [run.get(name) for run in runs]
    return None if None in values else float(np.median(values))


def _row(runs: list[Record]) -> Row:
    finished = done(runs)
    row = {
        "env_id": runs[0]["env_id"],
        "varied": runs[0]["varied"],
        "budgets": runs[0]["budgets"],
        "criterion": runs[0]["criterion"],
        **variant_of(runs[0]),
        "runs": len(runs),
        "failed": len(runs) - len(finished),
        "errors": sorted({run["error"] for run in runs if run["status"] == "failed"}),
    }
    if not finished:
        return row
    first, gaps, rule = finished[0], metric_values(runs, "gap"), best_rule_of(finished[0])
    reached = np.median([steps_to_one_percent(run) or math.inf for run in finished])
    names = [name for name in metric_names(first["figures"]) if all(name in run["figures"] for run in finished)]
    has_gap, has_range = _has_gaps(first), all(run["figures"].get("gap_range") for run in finished)
    if first["budgets"]:
        at_usage = float(np.median(metric_values(runs, "gap_at_usage")))
        row["median_gap_at_usage"] = at_usage if at_usage < math.inf else None
        row |= {"runs_over_budget": sum(map(is_over_budget, finished)), "prices": first.get("prices", {})}
    return {
        **row,
        **flags_of(finished),
        "fully_observed": first.get("fully_observed", first["observation"] != "receiver"),
        **_gaps([finished]),
        "yardstick": reference_of(first),
        "steps": max(run["steps"] or 0 for run in finished) or first["steps"],
        "chosen_resets": _median_of(finished, "chosen_resets"),
        "cpu_seconds": _median_of(finished, "cpu_seconds"),
        "seconds": None if first["seed"] is None else float(np.median([run["seconds"] or 0.0 for run in finished])),
        "medians": {name: float(np.median(metric_values(runs, name))) for name in [*names, *["gap"] * has_gap]},
        "median_gap": float(np.median(gaps)) if has_gap else None,
        "worst_gap": float(gaps.max()) if has_gap else None,
        "gap_range": np.median(metric_values(runs, "gap_range"), axis=0).tolist() if has_range else None,
        "intervals": first["figures"].get("intervals") if len(finished) == 1 else None,
        "cost_interval": interquartile_mean(metric_values(runs, criterion_of(first).cost_name)).interval,
        "steps_to_1_percent": int(reached) if reached < math.inf else None,
        "best_rule": rule.get("name"),
        "best_rule_gap": rule.get("gap"),
        "bracket": first.get("bracket"),
        "baselines": main_baselines(first),
    }


def series_of(runs: list[Record]) -> list[tuple[Variant, list[Record]]]:
    """The sets of runs that one request could have made, over all problems, each with what it asked for.

    A run at its problem's default budget belongs both with those at that number of steps and with those at their
    own defaults. Likewise a run of an earlier release whose settings are still the defaults belongs with both
    releases. A set within another is left out.
    """
    sets: dict[str, tuple[Variant, dict[int, Record]]] = {}
    for run in runs:
        variant, steps = variant_of(run), run["budget"]["steps"]
        budgets = [steps, None] if steps == run.get("default_steps") else [steps]
        editions = [run.get("edition"), *filter(None, [run.get("release_edition")])]
        for steps, edition in itertools.product(budgets, editions):
            asked: Variant = {**variant, "budget": {**run["budget"], "steps": steps}, "edition": edition}
            sets.setdefault(digest(asked), (asked, {}))[1][id(run)] = run
    listed = list(sets.values())
    return [
        (asked, list(members.values()))
        for place, (asked, members) in enumerate(listed)
        if not any(members.keys() < other.keys() for _, other in listed)
        and not any(members.keys() == other.keys() for _, other in listed[:place])
    ]


def summarise(records: list[Record]) -> Summary:
    """`results` has a row for each problem and algorithm, and `overall` one for each learner and budget."""
    results = [_row(runs) for problem in by_problem(records) for runs in by_algorithm(problem)]
    overall = []
    trained = (run for run in done(records) if run["seed"] is not None and reference_of(run))
    kinds = group_by(trained, lambda run: [reference_of(run), criterion_of(run).cost_name])
    for asked, runs in (series for alike in kinds for series in series_of(alike)):
        problems = sorted(by_problem(runs), key=lambda each: min(run.get("position", 0) for run in each))
        counts = {"tasks": len(problems), "yardstick": reference_of(runs[0]), "cost": criterion_of(runs[0]).cost_name}
        overall.append({**asked, **counts, **_gaps(problems), **flags_of(runs)})
    return {"results": results, "overall": overall}
