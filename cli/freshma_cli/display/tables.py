"""The summary of a benchmark or sweep as rows of text, for the terminal and the report alike."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

from freshma_agents.metric_tables import Row, format_cost, format_gaps, format_metric, in_words, legend_of, marked
from freshma_agents.studies.identity import group_by
from freshma_agents.studies.labels import labels_of, title_of
from freshma_agents.studies.ranking import TRAPPED_BELOW
from freshma_agents.studies.schema import criterion_of
from freshma_agents.studies.summary import BOOTSTRAP, RANGE
from freshma_env.result_keys import metric_key

Table = list[list[str]]
_NOTHING = "–"
_COST_HEADINGS = {"average_cost": "cost", "discounted_cost": "discounted cost", "total_cost": "total cost"}


def _shown(name: str, value: float | None) -> str:
    return _NOTHING if value is None else format_metric(name, value)


def _gap(row: Row, value: float | None) -> str:
    return "over budget" if row.get("over_budget") and value == math.inf else _shown("gap", value)


def _gaps(ends: list[float] | None) -> str:
    return format_gaps(*ends) if ends else _NOTHING


def _spread_column(rows: list[Row], key: str, name: str) -> tuple[str, Callable[[Row], str]]:
    """Its heading, and each row's cell. A range is never called an interval."""
    kinds = {row.get("interval_kind") for row in rows} - {None}

    def cell(row: Row) -> str:
        if not row.get(key) or (row.get("over_budget") and row[key][0] == math.inf):
            return _NOTHING
        word = "range " if len(kinds) > 1 and row["interval_kind"] == RANGE else ""
        return word + " to ".join(format_metric(name, end) for end in row[key])

    return "95% interval" if BOOTSTRAP in kinds else "range of seeds", cell


def _as_result(baseline: Row, first: Row) -> Row:
    label = "best rule" if baseline["name"] == first["best_rule"] else baseline["name"]
    return {
        **baseline,
        "label": label,
        "criterion": first["criterion"],
        "medians": baseline,
        "median_gap": baseline["gap"],
        "median_gap_at_usage": baseline.get("gap_at_usage"),
        "steps": None,
        "seconds": None,
    }


def _heading(row: Row) -> str:
    facts = [f"best rule {row['best_rule']}"] if row.get("best_rule") else []
    facts += [f"price of {name} {price:.4g}" for name, price in row.get("prices", {}).items()]
    if row.get("yardstick") == "bracket":
        ends = (format_metric("average_cost", row["bracket"][end]) for end in ("lower_bound", "upper_bound"))
        facts.insert(0, "best possible {} to {}".format(*ends))
    return title_of(row) + (f" ({'; '.join(facts)})" if facts else "")


def _runs(row: Row) -> str:
    counts = {"failed": row.get("failed"), "over budget": row.get("runs", 0) > 1 and row.get("runs_over_budget")}
    remarks = ", ".join(f"{count} {words}" for words, count in counts.items() if count)
    return f"{row.get('runs', _NOTHING)}" + (f" ({remarks})" if remarks else "")


def _usage(name: str, row: Row) -> str:
    return _shown(name, row.get("medians", {}).get(metric_key(name)))


def _cost(row: Row) -> str:
    name = criterion_of(row).cost_name
    return format_cost(row["medians"][name], row.get("intervals"), name) if "medians" in row else _NOTHING


def _without_empty_columns(table: Table) -> Table:
    cells = [row for row in table[1:] if len(row) > 1]
    used = [place for place in range(len(table[0])) if any(row[place] != _NOTHING for row in cells)]
    return [[row[place] for place in used] if len(row) > 1 else row for row in table]


def _result_table(problems: list[list[Row]], has_optimum: bool) -> Table:
    results = [row for rows in problems for row in rows]
    columns: dict[str, Callable[[Row], str]] = {
        "algorithm": lambda row: marked(row["label"], row),
        "runs": _runs,
        _COST_HEADINGS[criterion_of(results[0]).cost_name]: _cost,
    }
    for name in (name for row in results for name in row["budgets"]):
        columns[f"{in_words(name)} used"] = functools.partial(_usage, name)
    if has_optimum:
        columns["median gap"] = lambda row: _gap(row, row.get("median_gap"))
        columns["IQM gap"] = lambda row: _gap(row, row.get("iqm_gap"))
        columns.update([_spread_column(results, "iqm_interval", "gap")])
        columns["gap at usage"] = lambda row: _shown("gap", row.get("median_gap_at_usage"))
    else:
        columns.update([_spread_column(results, "cost_interval", "average_cost")])
        columns["gap range"] = lambda row: _gaps(row.get("gap_range"))
    columns["steps"] = lambda row: _shown("steps", row.get("steps"))
    columns["time (s)"] = lambda row: _shown("seconds", row.get("seconds"))
    columns["CPU (s)"] = lambda row: _shown("seconds", row.get("cpu_seconds"))
    columns["steps to 1%"] = lambda row: _shown("steps", row.get("steps_to_1_percent") if has_optimum else None)
    body: Table = []
    for rows in problems:
        first = next((row for row in rows if "baselines" in row), rows[0])
        ran = {row["target"].replace("best-rule", "best rule") for row in rows if not row["failed"]}
        baselines = [_as_result(each, first) for each in first.get("baselines", [])]
        shown = [*(row for row in baselines if row["label"] not in ran), *rows]
        body += [[_heading(first)], *([cell(row) for cell in columns.values()] for row in shown)]
    return _without_empty_columns([list(columns), *body])


def _labelled(rows: list[Row]) -> list[Row]:
    return [{**row, "label": label} for row, label in zip(rows, labels_of(rows), strict=True)]


def _problems(summary: Mapping[str, Any]) -> list[list[Row]]:
    return [_labelled(rows) for rows in group_by(summary["results"], title_of)]


def result_tables(summary: Mapping[str, Any]) -> list[Table]:
    """For each kind of cost, one for the problems with an optimum and one for the others.

    A row of one cell names a problem.
    """
    kinds = group_by(_problems(summary), lambda rows: [_has_optimum(rows), criterion_of(rows[0]).cost_name])
    return [_result_table(problems, _has_optimum(problems[0])) for problems in kinds]


def _has_optimum(rows: list[Row]) -> bool:
    return all(row.get("yardstick", "optimum") == "optimum" for row in rows)


def overall_tables(summary: Mapping[str, Any]) -> list[Table]:
    """Empty unless some learner ran on several problems."""
    tables = []
    for group in group_by(summary["overall"], lambda row: [row["yardstick"], row["cost"]]):
        if not (rows := [row for row in _labelled(group) if row["tasks"] > 1]):
            continue
        heading, spread = _spread_column(rows, "iqm_interval", "gap")
        exact = _has_optimum(rows)
        corner = "over all" + f", by {_COST_HEADINGS[rows[0]['cost']]}" * (rows[0]["cost"] != "average_cost")
        table = [[corner, "problems", *(["IQM gap", heading] if exact else ["IQM gap range"])]]
        for row in rows:
            gaps = [_gap(row, row["iqm_gap"]), spread(row)] if exact else [_gaps(row["iqm_gap_range"])]
            table.append([marked(row["label"], row), str(row["tasks"]), *gaps])
        tables.append(_without_empty_columns(table))
    return tables


def _ranking_table(rows: list[Row]) -> Table:
    def interval(row: Row) -> str:
        return _NOTHING if row["iqm_low"] is None else f"{row['iqm_low']:.3f} to {row['iqm_high']:.3f}"

    tasks = max(row["tasks"] for row in rows)
    corner = f"{format_metric('steps', rows[0]['steps'])} steps, {tasks} task{'s' * (tasks > 1)}"
    columns: dict[str, Callable[[Row], str]] = {
        corner: lambda row: row["algorithm"],
        "rank": lambda row: str(row["rank"] or _NOTHING),
        "IQM score": lambda row: f"{row['iqm']:.3f}",
        "95% interval": interval,
        "trapped": lambda row: f"{row['trapped']:.0%}",
        "failed": lambda row: f"{row['failed']:.0%}",
        "runs": lambda row: str(row["runs"]),
        "CPU (s)": lambda row: _shown("seconds", row["cpu_seconds"]),
    }
    return _without_empty_columns([list(columns), *([cell(row) for cell in columns.values()] for row in rows)])


def ranking_tables(ranking: list[Row]) -> list[Table]:
    """One for each budget of steps."""
    return list(map(_ranking_table, group_by(ranking, lambda row: row["steps"])))


def ranking_lines(ranking: list[Row]) -> list[str]:
    if not ranking:
        return []
    lines = [
        "A score is the optimal cost over the run's own. A run that fails, or is over a budget of usage, scores 0. "
        f"Trapped runs have a trap, or score under {TRAPPED_BELOW}."
    ]
    if bracketed := sorted({title for row in ranking for title in row["against_upper_end"]}):
        lines.append(f"The yardstick is the upper end of a bracket, and not the optimum, on: {'; '.join(bracketed)}.")
    if published := [row["algorithm"] for row in ranking if row["published"]]:
        lines.append(f"Published runs, timed on another machine: {', '.join(dict.fromkeys(published))}.")
    return lines + [
        f"Not ranked at {format_metric('steps', row['steps'])} steps: {row['algorithm']} ({row['unranked']})."
        for row in ranking
        if row["unranked"]
    ]


def legend_lines(summary: Mapping[str, Any]) -> list[str]:
    rows = summary["results"]
    lines = legend_of([*rows, *(baseline for row in rows for baseline in row.get("baselines", []))])
    if simulated := [row["algorithm"] for row in rows if row.get("yardstick") == "optimum" and not row["exact"]]:
        lines.append(f"Simulated, not exact: {', '.join(dict.fromkeys(simulated))}.")
    others = [row for row in rows if row.get("yardstick", "optimum") != "optimum"]
    if not all(row["exact"] for row in others):
        lines.append("Where the optimum is out of reach, a cost with ± is simulated, and that is its 95% margin.")
    if not all(row["fully_observed"] for row in others):
        lines.append("Where the observation hides some of the state, the optimum sees more than an agent does.")
    if any(row["yardstick"] is None and row["fully_observed"] and row["exact"] for row in others):
        lines.append("Where the optimal cost is 0, a gap has no meaning. Compare the costs.")
    if any(row.get("runs_over_budget") and row["runs"] > 1 for row in rows):
        lines.append("In a median or an IQM of costs or gaps, a run that is over budget counts as the worst.")
    if any(row.get("yardstick") == "bracket" for row in rows):
        lines.append("A gap range is the cost over both ends of the best possible, minus 1.")
    return lines


def price_lines(prices: Mapping[str, float]) -> list[str]:
    return [
        f"The price of {name} is {price:.5g}: the fall in the optimal cost for each further unit of its budget."
        for name, price in prices.items()
    ]


def explanation_rows(explanation: dict[str, Any]) -> Table:
    shares = (f"{share:.1%}" for share in explanation["shares"])
    return [["line", "share of decisions"], *map(list, zip(explanation["lines"], shares, strict=True))]


def explanation_verdict(explanation: dict[str, Any]) -> str:
    names = criterion_of(explanation).cost_name, "explained_cost"
    cost, theirs = (format_metric(name, explanation[name]) for name in names)
    gap = "" if explanation["gap"] is None else f", a gap of {format_metric('gap', explanation['gap'])}"
    caveat = "" if explanation["converged"] else " These results did not converge."
    return f"As a policy these lines cost {cost}{gap}. The policy that they describe costs {theirs}.{caveat}"


def failure_lines(summary: Mapping[str, Any]) -> list[str]:
    rows = (row for rows in _problems(summary) for row in rows)
    return [f"{title_of(row)}, {row['label']}: {error}" for row in rows for error in row["errors"]]
