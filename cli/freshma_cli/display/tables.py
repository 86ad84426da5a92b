"""The summary of a benchmark or sweep as rows of text, for the terminal and the report alike."""

from collections.abc import Callable, Mapping
from typing import Any

from freshma_agents.metric_tables import Row, format_cost, format_gaps, format_metric, legend_of, marked
from freshma_agents.studies.identity import group_by
from freshma_agents.studies.labels import labels_of, title_of
from freshma_agents.studies.summary import BOOTSTRAP, RANGE

Table = list[list[str]]
_NOTHING = "–"


def _shown(name: str, value: float | None) -> str:
    return _NOTHING if value is None else format_metric(name, value)


def _gaps(ends: list[float] | None) -> str:
    return format_gaps(*ends) if ends else _NOTHING


def _spread_column(rows: list[Row], key: str, name: str) -> tuple[str, Callable[[Row], str]]:
    """Its heading, and each row's cell. A range is never called an interval."""
    kinds = {row.get("interval_kind") for row in rows} - {None}

    def cell(row: Row) -> str:
        if not row.get(key):
            return _NOTHING
        word = "range " if len(kinds) > 1 and row["interval_kind"] == RANGE else ""
        return word + " to ".join(format_metric(name, end) for end in row[key])

    return "95% interval" if BOOTSTRAP in kinds else "range of seeds", cell


def _as_result(baseline: Row, best_rule: str | None) -> Row:
    label = "best rule" if baseline["name"] == best_rule else baseline["name"]
    return {
        **baseline,
        "label": label,
        "medians": baseline,
        "median_gap": baseline["gap"],
        "steps": None,
        "seconds": None,
    }


def _heading(row: Row) -> str:
    facts = [f"best rule {row['best_rule']}"] if row.get("best_rule") else []
    if row.get("yardstick") == "bracket":
        ends = (format_metric("average_cost", row["bracket"][end]) for end in ("lower_bound", "upper_bound"))
        facts.insert(0, "best possible {} to {}".format(*ends))
    return title_of(row) + (f" ({'; '.join(facts)})" if facts else "")


def _runs(row: Row) -> str:
    return f"{row.get('runs', _NOTHING)}" + (f" ({row['failed']} failed)" if row.get("failed") else "")


def _without_empty_columns(table: Table) -> Table:
    cells = [row for row in table[1:] if len(row) > 1]
    used = [place for place in range(len(table[0])) if any(row[place] != _NOTHING for row in cells)]
    return [[row[place] for place in used] if len(row) > 1 else row for row in table]


def _result_table(problems: list[list[Row]], has_optimum: bool) -> Table:
    results = [row for rows in problems for row in rows]
    columns: dict[str, Callable[[Row], str]] = {
        "algorithm": lambda row: marked(row["label"], row),
        "runs": _runs,
        "cost": lambda row: (
            format_cost(row["medians"]["average_cost"], row.get("intervals")) if "medians" in row else _NOTHING
        ),
    }
    if has_optimum:
        columns["median gap"] = lambda row: _shown("gap", row.get("median_gap"))
        columns["IQM gap"] = lambda row: _shown("gap", row.get("iqm_gap"))
        columns.update([_spread_column(results, "iqm_interval", "gap")])
    else:
        columns.update([_spread_column(results, "cost_interval", "average_cost")])
        columns["gap range"] = lambda row: _gaps(row.get("gap_range"))
    columns["steps"] = lambda row: _shown("steps", row.get("steps"))
    columns["time (s)"] = lambda row: _shown("seconds", row.get("seconds"))
    columns["steps to 1%"] = lambda row: _shown("steps", row.get("steps_to_1_percent") if has_optimum else None)
    body: Table = []
    for rows in problems:
        first = next((row for row in rows if "baselines" in row), rows[0])
        ran = {row["target"].replace("best-rule", "best rule") for row in rows if not row["failed"]}
        baselines = [_as_result(each, first["best_rule"]) for each in first.get("baselines", [])]
        shown = [*(row for row in baselines if row["label"] not in ran), *rows]
        body += [[_heading(first)], *([cell(row) for cell in columns.values()] for row in shown)]
    return _without_empty_columns([list(columns), *body])


def _labelled(rows: list[Row]) -> list[Row]:
    return [{**row, "label": label} for row, label in zip(rows, labels_of(rows), strict=True)]


def _problems(summary: Mapping[str, Any]) -> list[list[Row]]:
    return [_labelled(rows) for rows in group_by(summary["results"], title_of)]


def result_tables(summary: Mapping[str, Any]) -> list[Table]:
    """One for the problems with an optimum and one for the others. A row of one cell names a problem."""
    kinds = group_by(_problems(summary), _has_optimum)
    return [_result_table(problems, _has_optimum(problems[0])) for problems in kinds]


def _has_optimum(rows: list[Row]) -> bool:
    return all(row.get("yardstick", "optimum") == "optimum" for row in rows)


def overall_tables(summary: Mapping[str, Any]) -> list[Table]:
    """Empty unless some learner ran on several problems."""
    tables = []
    for group in group_by(summary["overall"], lambda row: row["yardstick"]):
        if not (rows := [row for row in _labelled(group) if row["tasks"] > 1]):
            continue
        heading, spread = _spread_column(rows, "iqm_interval", "gap")
        exact = _has_optimum(rows)
        table = [["over all", "problems", *(["IQM gap", heading] if exact else ["IQM gap range"])]]
        for row in rows:
            gaps = [_shown("gap", row["iqm_gap"]), spread(row)] if exact else [_gaps(row["iqm_gap_range"])]
            table.append([marked(row["label"], row), str(row["tasks"]), *gaps])
        tables.append(_without_empty_columns(table))
    return tables


def legend_lines(summary: Mapping[str, Any]) -> list[str]:
    rows = summary["results"]
    lines = legend_of([*rows, *(baseline for row in rows for baseline in row.get("baselines", []))])
    if simulated := [row["algorithm"] for row in rows if row.get("yardstick") == "optimum" and not row["exact"]]:
        lines.append(f"Simulated, not exact: {', '.join(dict.fromkeys(simulated))}.")
    if not _has_optimum(rows):
        lines.append("Without an optimum, costs are simulated, and ± is a 95% margin.")
    if any(row.get("yardstick") == "bracket" for row in rows):
        lines.append("A gap range is the cost over both ends of the best possible, minus 1.")
    return lines


def explanation_rows(explanation: dict[str, Any]) -> Table:
    shares = (f"{share:.1%}" for share in explanation["shares"])
    return [["line", "share of decisions"], *map(list, zip(explanation["lines"], shares, strict=True))]


def explanation_verdict(explanation: dict[str, Any]) -> str:
    cost, gap, theirs = (format_metric(name, explanation[name]) for name in ("average_cost", "gap", "explained_cost"))
    caveat = "" if explanation["converged"] else " These results did not converge."
    return f"As a policy these lines cost {cost}, a gap of {gap}. The policy that they describe costs {theirs}.{caveat}"


def failure_lines(summary: Mapping[str, Any]) -> list[str]:
    rows = (row for rows in _problems(summary) for row in rows)
    return [f"{title_of(row)}, {row['label']}: {error}" for row in rows for error in row["errors"]]
