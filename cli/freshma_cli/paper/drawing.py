"""A measured plot as a figure and as CSV."""

import csv
import dataclasses
import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from freshma_cli.display.style import CROSS, ink_on, series_style, use_log_scale
from freshma_planners.paper import Plot, Point

FORMAT_VERSION = 1
# Four clearly different greys in print, none so middling that digits fade on it.
_MAP_FILLS = ("#fbf3c4", "#f0b54a", "#0072b2", "#17324d")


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


def _as_source(style: dict[str, Any], source: str) -> dict[str, Any]:
    """A series is known by its dashes and its marker, and a source by which of the two it shows."""
    changes: dict[str, dict[str, Any]] = {
        "chain": {"marker": ""},
        "mean field": {"linestyle": ":", "linewidth": 1, "markersize": 3},
        "simulation": {"linestyle": "", "markerfacecolor": "white"},
    }
    return {**style, **changes[source]}


def _draw_curves(axes: Any, plot: Plot, points: list[Point], series: list[str]) -> None:
    for number, name in enumerate(series):
        own, style = [point for point in points if point.series == name], series_style(number)
        for source in _unique(point.source for point in own):
            axes.plot(*np.array([(p.x, p.value) for p in own if p.source == source]).T, **_as_source(style, source))
        for point in own:
            if point.source == "simulation" and np.isfinite(point.high):
                axes.vlines(point.x, point.low, point.high, color=style["color"], zorder=1)
            if point.mark:
                axes.plot(point.x, point.value, **CROSS, zorder=5)
    axes.set(xlabel=plot.x_label)
    for which in "x" * plot.log_x + "y" * plot.log_y:
        use_log_scale(axes, which)
    axes.grid(alpha=0.25)


def _draw_map(axes: Any, plot: Plot, points: list[Point], series: list[str]) -> None:
    xs, ys = _unique(point.x for point in points), _unique(point.y for point in points)
    for column, x in enumerate(xs):
        for row, y in enumerate(ys):
            best, second = sorted((p for p in points if (p.x, p.y) == (x, y)), key=lambda p: p.value)[:2]
            fill = _MAP_FILLS[series.index(best.series)]
            axes.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, facecolor=fill, edgecolor="white"))
            lead = "≈" if second.low <= best.high else f"{100 * (1 - best.value / second.value):.0f}"
            text: dict[str, Any] = {"ha": "center", "va": "center", "color": ink_on(fill)}
            axes.text(column, row + 0.22, best.series[0].upper(), fontsize=9, **text)
            axes.text(column, row - 0.18, lead, fontsize=12, fontweight="bold", **text)
    axes.autoscale(tight=True)
    axes.set_xticks(range(len(xs)), [f"{x:g}" for x in xs])
    axes.set_yticks(range(len(ys)), [f"{y:g}" for y in ys])
    axes.set(xlabel=plot.x_label)


def _key(plot: Plot, series: list[str]) -> list[Any]:
    if plot.points[0].y is not None:
        fills = zip(series, _MAP_FILLS, strict=True)
        swatches = [Patch(color=fill, label=f"{name[0].upper()}: {name}") for name, fill in fills]
        return [*swatches, Patch(color="white", label="number: % below the next\n≈: intervals overlap")]
    entries = [
        Line2D([], [], **series_style(number), markerfacecolor="white", label=name)
        for number, name in enumerate(series)
    ]
    words = {"chain": "lines: chain", "mean field": "dotted: mean field", "simulation": "open marks: simulation"}
    for source in _unique(point.source for point in plot.points):
        entries.append(
            Line2D([], [], **_as_source({**series_style(0), "color": "#333333"}, source), label=words[source])
        )
    if any(point.mark for point in plot.points):
        entries.append(Line2D([], [], **CROSS, label="loss > 0.1%,\nor not settled"))
    return entries


def draw(plot: Plot, quick: bool) -> Figure:
    panels = _unique(point.panel for point in plot.points)
    series = _unique(point.series for point in plot.points)
    figure = Figure(figsize=(3.6 + 4.2 * len(panels), 4.2), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, panel in zip(row, panels, strict=True):
        points = [point for point in plot.points if point.panel == panel]
        (_draw_curves if points[0].y is None else _draw_map)(axes, plot, points, series)
        axes.set_title(panel, fontsize=10)
    row[0].set_ylabel(plot.y_label)
    figure.suptitle(plot.title + (" (quick: not the paper's parameters)" if quick else ""), x=0.01, ha="left")
    figure.legend(handles=_key(plot, series), loc="outside right center", frameon=False, handlelength=3.5)
    return figure
