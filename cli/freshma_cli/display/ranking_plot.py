"""A ranking as pictures: each entrant's interquartile mean, and the performance profile."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from freshma_agents.metric_tables import Row, format_metric
from freshma_agents.studies.ranking import Entrant
from freshma_cli.display.style import Legend, add_legend, plain, series_style

Ranked = list[tuple[Entrant, Row]]
_SCORE = "score: optimal cost over the run's"
_BEYOND_ONE = 1.01


def _label(row: Row) -> str:
    return textwrap.fill(row["algorithm"] + " (not ranked)" * bool(row["unranked"]), 28)


def title_of(ranking: Ranked) -> str:
    tasks, steps = ranking[0][0].tasks_in_contest, format_metric("steps", ranking[0][1]["steps"])
    return f"{steps} steps on {tasks} task{'s' * (tasks > 1)}"


def draw_ranking(axes: Axes, ranking: Ranked) -> None:
    for place, (_, row) in enumerate(ranking):
        style: dict[str, Any] = series_style(place) | {"linestyle": "", "markersize": 6}
        if row["iqm_low"] is not None:
            axes.hlines(place, row["iqm_low"], row["iqm_high"], color=style["color"], linewidth=7, alpha=0.4)
        axes.plot(row["iqm"], place, **style, markerfacecolor="white" if row["unranked"] else style["color"])
    axes.set_yticks(range(len(ranking)), [plain(_label(row)) for _, row in ranking])
    axes.set(ylim=(len(ranking) - 0.5, -0.5), xlabel="IQM of the score, with its 95% interval")
    axes.grid(axis="x", alpha=0.25)


def _widened(score: Any) -> Any:
    return -np.log(np.maximum(_BEYOND_ONE - score, 1e-3))


def draw_profile(axes: Axes, ranking: Ranked) -> Legend:
    """The share of each entrant's runs that reach a score. The axis widens towards 1, where good runs differ."""
    legend: Legend = {}
    for place, (entrant, row) in enumerate(ranking):
        levels = np.union1d(entrant.scores, [0, 1])
        shares = (entrant.scores >= levels[:, None]).mean(axis=1)
        style: dict[str, Any] = series_style(place) | {"marker": ""}
        legend[axes.step(levels, shares, where="pre", **style)[0]] = _label(row)
    axes.set_xscale("function", functions=(_widened, lambda place: _BEYOND_ONE - np.exp(-place)))
    ticks = [0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 1]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set(xlim=(0, 1), ylim=(-0.02, 1.02), xlabel=_SCORE, ylabel="runs with at least this score")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.25)
    return legend


def ranking_figure(ranking: Ranked) -> Figure:
    figure = Figure(figsize=(11, max(3.4, 0.35 * len(ranking) + 1)), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    draw_ranking(left, ranking)
    add_legend(figure, draw_profile(right, ranking), loc="outside right center", handlelength=3)
    figure.suptitle(title_of(ranking), x=0.01, ha="left")
    return figure
