"""A measured plot as a figure and as CSV."""

import csv
import dataclasses
import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from freshma_cli.display.plots import COLOURS
from freshma_planners.paper import Plot, Point

FORMAT_VERSION = 1


def as_csv(plot: Plot) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*(field.name for field in dataclasses.fields(Point)), "format_version"])
    for point in plot.points:
        cells = (f"{value:.7g}" if isinstance(value, float) else value for value in dataclasses.astuple(point))
        writer.writerow([*cells, FORMAT_VERSION])
    return text.getvalue()


def _unique(values: Any) -> list[Any]:
    return list(dict.fromkeys(values))


def _draw_curves(axes: Any, plot: Plot, points: list[Point], colours: dict[str, str]) -> None:
    for series, colour in colours.items():
        own = [point for point in points if point.series == series]
        for source, style in (("chain", "-"), ("mean field", "--")):
            axes.plot(
                *np.array([(p.x, p.value) for p in own if p.source == source]).reshape(-1, 2).T, style, color=colour
            )
        for point in own:
            if point.source == "simulation":
                error = [[point.value - point.low], [point.high - point.value]] if np.isfinite(point.high) else None
                axes.errorbar(point.x, point.value, error, fmt="o", color=colour, markersize=4, markerfacecolor="white")
            if point.mark:
                axes.plot(point.x, point.value, "x", color="black", markersize=6, markeredgewidth=0.8, zorder=5)
    axes.set(xlabel=plot.x_label, xscale="log" if plot.log_x else "linear", yscale="log" if plot.log_y else "linear")
    for axis, logarithmic in ((axes.xaxis, plot.log_x), (axes.yaxis, plot.log_y)):
        if logarithmic:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)


def _draw_map(axes: Any, plot: Plot, points: list[Point], colours: dict[str, str]) -> None:
    xs, ys = _unique(point.x for point in points), _unique(point.y for point in points)
    for column, x in enumerate(xs):
        for row, y in enumerate(ys):
            best, second = sorted((p for p in points if (p.x, p.y) == (x, y)), key=lambda p: p.value)[:2]
            axes.add_patch(
                Rectangle((column - 0.5, row - 0.5), 1, 1, facecolor=colours[best.series], edgecolor="white")
            )
            lead = "≈" if second.low <= best.high else f"{100 * (1 - best.value / second.value):.0f}"
            axes.text(column, row, lead, ha="center", va="center", fontsize=8, color="white")
    axes.autoscale(tight=True)
    axes.set_xticks(range(len(xs)), [f"{x:g}" for x in xs])
    axes.set_yticks(range(len(ys)), [f"{y:g}" for y in ys])
    axes.set(xlabel=plot.x_label)


def _key(plot: Plot, colours: dict[str, str]) -> list[Any]:
    entries: list[Any] = [Patch(color=colour, label=series) for series, colour in colours.items()]
    if plot.points[0].y is not None:
        return [*entries, Patch(color="white", label="number: % below the next\n≈: intervals overlap")]
    styles: dict[str, dict[str, Any]] = {
        "chain": {"linestyle": "-"},
        "mean field": {"linestyle": "--"},
        "simulation": {"linestyle": "", "marker": "o", "markersize": 4, "markerfacecolor": "white"},
    }
    for source in _unique(point.source for point in plot.points):
        entries.append(Line2D([], [], color="#333333", label=source, **styles[source]))
    if any(point.mark for point in plot.points):
        entries.append(Line2D([], [], color="black", linestyle="", marker="x", label="loss > 0.1%,\nor not settled"))
    return entries


def draw(plot: Plot, quick: bool) -> Figure:
    panels = _unique(point.panel for point in plot.points)
    colours = dict(zip(_unique(point.series for point in plot.points), COLOURS, strict=False))
    figure = Figure(figsize=(3.2 + 4.2 * len(panels), 4.2), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, panel in zip(row, panels, strict=True):
        points = [point for point in plot.points if point.panel == panel]
        (_draw_curves if points[0].y is None else _draw_map)(axes, plot, points, colours)
        axes.set_title(panel, fontsize=10)
    row[0].set_ylabel(plot.y_label)
    figure.suptitle(plot.title + (" (quick: not the paper's parameters)" if quick else ""), x=0.01, ha="left")
    figure.legend(handles=_key(plot, colours), loc="outside right center", frameon=False)
    return figure
