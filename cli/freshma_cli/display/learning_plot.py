"""Learning curves: the gap to the optimum over training, or the cost where there is no optimum."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter

from freshma_agents.metric_tables import Row, legend_of, marked
from freshma_agents.studies.ranking import named_groups
from freshma_agents.studies.scores import OPTIMUM
from freshma_agents.studies.summary import flags_in, interquartile_mean, interval_kind
from freshma_cli.display.style import Legend, add_legend, plain, series_style, use_log_scale
from freshma_env.gaps import gap_of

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


def _mark_overspending(axes: Axes, line: Line2D, runs: list[Row]) -> bool:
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


def _draw_gap_axis(axes: Axes, kind: str) -> None:
    axes.set(ylabel=f"{kind} gap to the optimum", yscale="log")
    axes.set_ylim(min(axes.get_ylim()[0], 0.008), max(axes.get_ylim()[1], 0.12))
    percent = FuncFormatter(lambda gap, _: f"{'≤' * int(gap < 1.1 * _SMALLEST_GAP)}{100 * gap:g}%")
    axes.yaxis.set_major_formatter(percent)


def _draw_cost_axis(axes: Axes, kind: str, first: Row) -> Legend:
    legend: Legend = {}
    if first["upper_bound"] is not None and first["lower_bound"] is not None:
        band = axes.axhspan(first["lower_bound"], first["upper_bound"], color="#bbbbbb", alpha=0.6, linewidth=2)
        legend[band] = "the best possible lies here"
    axes.set(ylabel=plain(textwrap.fill(f"{kind} {first['criterion']}", 40)))
    if 0 < 10 * axes.dataLim.y0 < axes.dataLim.y1:
        use_log_scale(axes, "y")
    return legend


def with_curves(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["status"] == "done" and row["curve"]]


def draw_learning_curves(axes: Axes, rows: list[Row], levels: list[Row]) -> Legend:
    """For one problem's runs `with_curves`: the interquartile mean over seeds, with its interval or the seeds' range.

    Each of `levels` has a `name` and a `cost`. Under budgets the curves are of the cost and not the gap, which a
    checkpoint that overspends does not have.
    """
    first, groups = rows[0], named_groups(rows)
    has_budgets = first.get("over_budget") is not None
    shows_gaps = first["yardstick"] == OPTIMUM and not has_budgets
    floor, has_overspent = _SMALLEST_GAP if shows_gaps else -np.inf, False
    legend: Legend = {}
    for number, (label, runs) in enumerate(groups.items()):
        seeds = f"\n{len(runs)} seeds, {interval_kind(runs)}" if len(runs) > 1 else ""
        curves = [run["curve" if shows_gaps else "cost_curve"] for run in runs]
        line = _draw_runs(axes, curves, floor, series_style(number))
        legend[line] = textwrap.fill(marked(label, flags_in(runs)), 36) + seeds
        if has_budgets and first["optimum"] is not None:
            has_overspent |= _mark_overspending(axes, line, runs)
    if has_overspent:
        legend[Line2D([], [], **_HOLLOW, color="#444444", marker="o")] = "over a budget, or usage unknown"
    for level, dashes in zip(levels, _BASELINE_DASHES, strict=False):
        height = max(gap_of(level["cost"], first["optimum"]) or 0, floor) if shows_gaps else level["cost"]
        legend[axes.axhline(height, color="#444444", linestyle=dashes, linewidth=1)] = marked(level["name"], level)
    kind = "exact" if all(row["exact"] for row in rows) else "simulated"
    _draw_step_axis(axes, [steps for row in rows for steps, _ in row["curve"]])
    if shows_gaps:
        _draw_gap_axis(axes, kind)
    else:
        legend |= _draw_cost_axis(axes, kind, first)
    for meaning in legend_of([*map(flags_in, groups.values()), *levels]):
        legend[Line2D([], [], linestyle="")] = textwrap.fill(meaning, 36)
    axes.grid(alpha=0.25)
    return legend


def learning_curves(rows: list[Row], levels: list[Row]) -> Figure | None:
    if not (rows := with_curves(rows)):
        return None
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    legend = draw_learning_curves(figure.subplots(), rows, levels)
    figure.suptitle(plain(textwrap.fill(f"Learning on {rows[0]['problem']}", 95)), x=0.01, ha="left")
    add_legend(figure, legend, loc="outside right center")
    return figure
