"""The least cost against one usage, with rules and policies as points."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from freshma_agents.metric_tables import Row, in_words, legend_of, marked
from freshma_agents.studies.labels import title_of
from freshma_agents.studies.tradeoffs import TUNABLE_RULE, Tradeoff
from freshma_cli.display.style import plain, series_style, use_log_scale
from freshma_env.models.protocols.xd import XD
from freshma_planners.evaluation.scoring import why_too_large


def _draw_bracket(axes: Axes, curve: list[Row], right: float) -> None:
    """Where an end is not known, the band has a gap."""
    rows = [*curve, {**curve[-1], "usage": right}]
    usage, low, high = (
        np.array([row[name] for row in rows], float) for name in ("usage", "lower_bound", "upper_bound")
    )
    axes.fill_between(usage, low, high, color="#bbbbbb", alpha=0.6, label="the best cost for an agent\nlies here")


def _draw_curve(axes: Axes, found: Tradeoff, right: float) -> None:
    corners, costs, capped = ([row[name] for row in found.curve] for name in ("usage", "average_cost", "distorted"))
    # A logarithmic axis bends the straight lines. Beyond the last corner the curve goes on level.
    usage = np.union1d(corners, np.linspace(corners[0], right, 400))
    cost, distorted = np.interp(usage, corners, costs), np.interp(usage, corners, capped) > 0
    label = "optimum" if found.problem.fully_observed else "optimum that sees the whole state"
    if any(row.get("lower_bound") is not None for row in found.curve):
        _draw_bracket(axes, found.curve, right)
        label = "best policy found" if why_too_large(found.problem) else label
    label += "" if found.converged else " (not converged)"
    if not distorted.all():
        line: dict[str, Any] = {"linewidth": 1.6, "marker": "o" if len(usage) == 1 else ""}
        axes.plot(usage, np.where(distorted, np.nan, cost), color="black", **line, label=label)
    if distorted.any():
        axes.plot(
            usage, cost, color="black", linewidth=1, linestyle=":", label=f"{label},\ndistorted by the model's caps"
        )


def _draw_points(axes: Axes, points: list[Row]) -> None:
    variants = [point for point in points if point["kind"] == TUNABLE_RULE and not point["over_budget"]]
    if variants:
        usage, cost = zip(*((point["usage"], point["average_cost"]) for point in variants), strict=True)
        axes.plot(usage, cost, ".", color="#999999", markersize=5, label="settings of the tunable rules")
    for number, point in enumerate(point for point in points if point["kind"] != TUNABLE_RULE):
        style = {**series_style(number), "linestyle": "", "markersize": 7}
        errors: dict[str, Any] = {}
        for axis, name in (("xerr", "usage"), ("yerr", "average_cost")) if point["intervals"] else ():
            errors[axis] = np.abs(np.subtract(point["intervals"][name], point[name]))[:, None]
        label = plain(textwrap.fill(marked(point["name"], point), 34))
        axes.errorbar(point["usage"], point["average_cost"], **errors, **style, label=label, zorder=3)


def _add_age_axis(axes: Axes, model: XD) -> None:
    """By Little's law, XD's cost is its age or delay times the arrival rate."""
    rate, name = model.arrival_rate, "peak AoII" if model.cost == "work" else "packet delay"
    age: Any = axes.secondary_yaxis(
        "right", functions=(lambda cost: np.divide(cost, rate), lambda age: np.multiply(age, rate))
    )
    age.set_ylabel(f"{name} in slots, where no packets are lost")
    if axes.get_yscale() == "log":
        age.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        age.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())


def tradeoff_figure(found: Tradeoff) -> Figure:
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    axes, model, limit = figure.subplots(), found.problem.model, found.problem.budgets.get(found.usage)
    _draw_curve(axes, found, max(row["usage"] for row in (*found.curve, *found.points)))
    _draw_points(axes, found.points)
    if limit is not None:
        axes.axvline(limit, color="#a02818", linestyle="--", linewidth=1, label="budget")
    if 0 < 10 * axes.dataLim.y0 < axes.dataLim.y1:
        use_log_scale(axes, "y")
    if type(model) is XD and model.reservation_price == 0:
        _add_age_axis(axes, model)
    axes.set(xlabel=plain(f"{in_words(found.usage)} per step"), ylabel="average cost")
    axes.grid(alpha=0.25)
    for meaning in legend_of(point for point in found.points if point["kind"] != TUNABLE_RULE):
        axes.plot([], [], linestyle="", label=textwrap.fill(meaning, 34))
    others = {name: each for name, each in found.problem.budgets.items() if name != found.usage}
    title = title_of({"env_id": found.problem.env_id, "varied": {}, "budgets": others})
    figure.suptitle(plain(textwrap.fill(f"{title}: cost against {in_words(found.usage)}", 95)), x=0.01, ha="left")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure
