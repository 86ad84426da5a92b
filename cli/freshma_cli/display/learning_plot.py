"""Learning curves: the gap to the optimum over training, or the cost where there is no optimum."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter

from freshma_agents.metric_tables import legend_of, marked
from freshma_agents.studies.labels import labels_of, title_of, variant_of
from freshma_agents.studies.schema import Record
from freshma_agents.studies.summary import (
    by_algorithm,
    done,
    flags_of,
    interquartile_mean,
    interval_kind,
    reference_of,
)
from freshma_cli.display.style import plain, series_style, use_log_scale

_SMALLEST_GAP = 1e-4
_HOLLOW: dict[str, Any] = {"linestyle": "", "markersize": 6, "markerfacecolor": "white"}
_BASELINE_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 3)))


def _draw_runs(axes: Axes, curves: list[list[Any]], floor: float, style: dict[str, Any]) -> Line2D:
    length = min(map(len, curves))
    points = np.array([curve[:length] for curve in curves], float)
    steps, means = points[:, :, 0].mean(axis=0), [interquartile_mean(values) for values in points[:, :, 1].T]
    if len(curves) > 1:
        low, high = np.maximum(np.array([interval for _, interval in means]), floor).T
        if length > 1:
            axes.fill_between(steps, low, high, color=style["color"], alpha=0.2, linewidth=0)
        else:
            axes.vlines(steps, low, high, color=style["color"])
    return axes.plot(steps, np.maximum([mean for mean, _ in means], floor), **{**style, "linestyle": "-"})[0]


def _mark_overspending(axes: Axes, line: Line2D, runs: list[Record]) -> bool:
    """Hollow out the checkpoints at which a seed has no gap, and tell if there are any. Their cost can be too good."""
    points = np.asarray(line.get_xydata())
    over = [any(run["curve"][place][1] is None for run in runs) for place in range(len(points))]
    axes.plot(*points[over].T, **_HOLLOW, color=line.get_color(), marker=line.get_marker())
    return any(over)


def _draw_step_axis(axes: Axes, steps: list[int]) -> None:
    """Logarithmic, since most of the learning comes early. A user's algorithm may also report step 0."""
    if min(steps) > 0:
        use_log_scale(axes, "x")
    else:
        axes.set_xscale("symlog", linthresh=min((each for each in steps if each > 0), default=1))
        axes.set_xlim(left=0)
    axes.set(xlabel="environment steps")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _baselines(record: Record, metric: str, floor: float) -> dict[str, float]:
    """The best rule comes first, so that it is drawn however many rules there are."""
    rows = [row for row in record["baselines"] if row["name"] != "optimal" and row[metric] is not None]
    rows.sort(key=lambda row: (row["name"] != record.get("best_rule"), row[metric]))
    words = {record.get("best_rule"): "best rule: ", "bracket": "policy of the "}
    return {marked(words.get(row["name"], "") + row["name"], row): max(row[metric], floor) for row in rows}


def learning_curves(records: list[Record]) -> Figure | None:
    """On one problem: the interquartile mean over seeds, with its interval or the seeds' range."""
    groups = by_algorithm(record for record in done(records) if record["curve"])
    if not groups:
        return None
    first, figure = groups[0][0], Figure(figsize=(9, 3.9), layout="constrained")
    has_optimum = reference_of(first) == "optimum"
    name, floor = ("gap", _SMALLEST_GAP) if has_optimum else ("average_cost", -np.inf)
    axes = figure.subplots()
    legend: dict[Artist, str] = {}
    has_overspent = False
    for number, (runs, label) in enumerate(zip(groups, labels_of(variant_of(runs[0]) for runs in groups), strict=True)):
        seeds = f"\n{len(runs)} seeds, {interval_kind(runs)}" if len(runs) > 1 else ""
        curves = [run["curve"] if has_optimum else run["costs"] for run in runs]
        line = _draw_runs(axes, curves, floor, series_style(number))
        legend[line] = textwrap.fill(marked(label, flags_of(runs)), 36) + seeds
        if first["budgets"] and first.get("bracket"):
            has_overspent |= _mark_overspending(axes, line, runs)
    if has_overspent:
        legend[Line2D([], [], **_HOLLOW, color="#444444", marker="o")] = "over a budget, or usage unknown"
    for (label, level), dashes in zip(_baselines(first, name, floor).items(), _BASELINE_DASHES, strict=False):
        legend[axes.axhline(level, color="#444444", linestyle=dashes, linewidth=1)] = label
    kind = "exact" if all(runs[0]["figures"]["exact"] for runs in groups) else "simulated"
    _draw_step_axis(axes, [steps for runs in groups for run in runs for steps, _ in run["curve"]])
    if has_optimum:
        axes.set(ylabel=f"{kind} gap to the optimum", yscale="log")
        axes.set_ylim(min(axes.get_ylim()[0], 0.008), max(axes.get_ylim()[1], 0.12))
        percent = FuncFormatter(lambda gap, _: f"{'≤' * int(gap < 1.1 * _SMALLEST_GAP)}{100 * gap:g}%")
        axes.yaxis.set_major_formatter(percent)
    else:
        if (ends := first.get("bracket")) and ends["upper_bound"] is not None:
            band = axes.axhspan(ends["lower_bound"], ends["upper_bound"], color="#bbbbbb", alpha=0.6, linewidth=2)
            legend[band] = "the best possible lies here"
        axes.set(ylabel=f"{kind} average cost")
        if 0 < 10 * axes.dataLim.y0 < axes.dataLim.y1:
            use_log_scale(axes, "y")
    for meaning in legend_of(
        [*map(flags_of, groups), *(row for row in first["baselines"] if row["name"] != "optimal")]
    ):
        legend[Line2D([], [], linestyle="")] = textwrap.fill(meaning, 36)
    axes.grid(alpha=0.25)
    figure.suptitle(plain(textwrap.fill(f"Learning on {title_of(first)}", 95)), x=0.01, ha="left")
    figure.legend(
        list(legend), list(map(plain, legend.values())), loc="outside right center", frameon=False, fontsize=9
    )
    return figure
