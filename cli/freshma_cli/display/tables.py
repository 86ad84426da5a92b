"""The summary of a benchmark or sweep as rows of text, for the terminal and the report alike."""

from typing import Any

from freshma_agents.figure_tables import format_figure
from freshma_agents.studies.summary import title_of


def _gap(value: float | None) -> str:
    return "–" if value is None else format_figure("gap", value)


def _mean_with_interval(row: dict[str, Any]) -> str:
    interval = row["iqm_interval"]
    return _gap(row["iqm_gap"]) + (f" [{_gap(interval[0])}, {_gap(interval[1])}]" if interval else "")


def result_rows(summary: dict[str, Any]) -> list[list[str]]:
    rows = [["problem", "algorithm", "runs", "cost", "median gap", "IQM gap [95%]", "steps to 1%", "best rule"]]
    for row in summary["results"]:
        runs = f"{row['runs']}" + (f" ({row['failed']} failed)" if row["failed"] else "")
        figures = ["–"] * 5
        if "median_gap" in row:
            reached = row["steps_to_1_percent"]
            figures = [
                format_figure("average_cost", row["medians"]["average_cost"]),
                _gap(row["median_gap"]),
                _mean_with_interval(row),
                f"{reached:,}" if reached else "–",
                _gap(row["best_rule_gap"]),
            ]
        rows.append([title_of(row), row["algorithm"], runs, *figures])
    return rows


def overall_rows(summary: dict[str, Any]) -> list[list[str]]:
    """Empty unless some learner ran on several problems."""
    rows = [
        [row["algorithm"], str(row["tasks"]), _mean_with_interval(row)]
        for row in summary["overall"]
        if row["tasks"] > 1
    ]
    return [["algorithm", "problems", "IQM gap [95%]"], *rows] if rows else []


def failure_lines(summary: dict[str, Any]) -> list[str]:
    return [f"{title_of(row)}, {row['algorithm']}: {error}" for row in summary["results"] for error in row["errors"]]
