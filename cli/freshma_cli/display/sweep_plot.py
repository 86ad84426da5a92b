"""Each metric against each parameter that a sweep varies, with a line for each algorithm."""

import dataclasses
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from freshma_agents.metric_tables import in_words, marked, metric_names
from freshma_agents.node_metrics import without_nodes
from freshma_agents.studies.identity import group_by
from freshma_agents.studies.labels import MODEL_CODE, budget_values, labels_of, shown_value
from freshma_agents.studies.schema import Record
from freshma_agents.studies.summary import (
    RANGE,
    by_problem,
    done,
    flags_of,
    interquartile_mean,
    interval_kind,
    main_baselines,
    metric_values,
    reference_of,
    series_of,
)
from freshma_cli.display.style import CROSS, plain, series_style, use_log_scale

_BASELINE_STYLES: dict[str, dict[str, Any]] = {
    "optimal": {"color": "black", "linestyle": "-", "marker": ".", "markersize": 4, "linewidth": 1},
    "bracket": {"color": "black", "linestyle": "--", "marker": "1", "markersize": 7, "linewidth": 1},
    "best rule": {"color": "#777777", "linestyle": ":", "marker": "+", "markersize": 8, "linewidth": 1.5},
}
_RING: dict[str, Any] = {**CROSS, "marker": "o", "markersize": 12, "markerfacecolor": "none"}
_OVER_BUDGET: dict[str, Any] = {**_RING, "marker": "s", "markersize": 10, "color": "#a02818"}
_SMALLEST_LOSS = 1e-12
_GAPS = ("gap", "gap_at_usage")


@dataclasses.dataclass(frozen=True)
class Slice:
    """The finished runs along one parameter, with all others fixed."""

    parameter: str
    runs: list[Record]

    @property
    def title(self) -> str:
        values = {**self.runs[0]["varied"], **budget_values(self.runs[0])}
        others = (f"{name}={shown_value(value)}" for name, value in values.items() if name != self.parameter)
        seen = ["as a receiver sees it"] * all(run["observation"] == "receiver" for run in self.runs)
        return ", ".join([self.runs[0]["env_id"], *others, *seen])


def slices_of(records: list[Record]) -> list[list[Slice]]:
    """For each environment and each parameter that takes several values there."""
    found = []
    for runs in group_by(done(records), lambda run: run["env_id"]):
        for name in (name for name in runs[0]["varied"] if name != MODEL_CODE):
            groups = group_by(runs, lambda run: {**run["varied"], name: None})  # noqa: B023
            found.append([Slice(name, group) for group in groups if len(by_problem(group)) > 1])
    return [slices for slices in found if slices]


def _lines(runs: list[Record]) -> dict[str, list[list[Record]]]:
    """For each line its points, each of which is the runs on one problem. A baseline is a run of its own."""
    lines: dict[str, list[list[Record]]] = {}
    for first, *_ in by_problem(runs):
        for row in main_baselines(first):
            name = "best rule" if row["name"] == first.get("best_rule") else row["name"]
            lines.setdefault(name, []).append([{**first, "figures": row, "seed": None}])
    series = series_of([run for run in runs if run["method"]["target"] not in ("optimal", "bracket", "best-rule")])
    for label, (_, members) in zip(labels_of(asked for asked, _ in series), series, strict=True):
        label = marked(label, {"exploring_starts": flags_of(members)["exploring_starts"]})
        lines[label + " (yours)" * (label in lines)] = by_problem(members)
    return lines


def _point(runs: list[Record], name: str) -> tuple[float, float, float]:
    """The value, and the ends of its spread over the seeds or else of its own interval."""
    if any(name not in run["figures"] for run in runs) or (name in _GAPS and reference_of(runs[0]) != "optimum"):
        return math.nan, math.nan, math.nan
    value, spread = interquartile_mean(metric_values(runs, name))
    low, high = np.array(spread or (runs[0]["figures"].get("intervals") or {}).get(name) or (value, value), float)
    return (value, low, high if math.isfinite(high) else value) if math.isfinite(value) else (math.nan,) * 3


def _scale(axes: Axes, name: str, values: np.ndarray) -> None:
    values = values[np.isfinite(values)]
    if name in _GAPS:
        if len(values) and values.max() > 1:
            axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
            axes.set_ylim(bottom=min(values.min(), 0) - 0.002)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{round(100 * gap, 6) + 0.0:g}%"))
    elif len(values) and 0 < 30 * values.min() < values.max():
        use_log_scale(axes, "y")


def _draw_line(axes: Axes, xs: np.ndarray, points: list[list[Record]], name: str, style: dict[str, Any]) -> np.ndarray:
    order = np.argsort(xs)
    xs, points = xs[order], [points[place] for place in order]
    values, low, high = np.array([_point(runs, name) for runs in points]).T
    if name == "loss_rate":
        values, low, high = np.maximum((values, low, high), _SMALLEST_LOSS)
    axes.plot(xs, values, **style)
    if (wide := high > low).any():
        errors = np.maximum([values - low, high - values], 0)[:, wide]
        axes.errorbar(xs[wide], values[wide], errors, fmt="none", color=style["color"], capsize=3, linewidth=1)
    flags = [flags_of(runs) for runs in points]
    for chosen, mark in (
        ([bool(each["caveats"]) for each in flags], CROSS),
        ([not each["converged"] for each in flags], _RING),
        ([each["over_budget"] for each in flags], _OVER_BUDGET),
    ):
        axes.plot(xs[chosen], values[chosen], **mark, zorder=5)
    return values


def _signs(lines: dict[str, list[list[Record]]]) -> list[Any]:
    points = [runs for line in lines.values() for runs in line]
    kinds = {interval_kind(runs) or ("" if flags_of(runs)["exact"] else "simulated") for runs in points} - {""}
    words = {RANGE: "range of under five seeds", "simulated": "95% interval of a simulation"}
    bars = "bars: " + ",\nor ".join(words.get(kind, f"{kind} over seeds") for kind in sorted(kinds))
    shown = [
        (kinds, {"color": "#444444", "linestyle": "", "marker": "|", "markersize": 12}, bars),
        (any(flags_of(runs)["caveats"] for runs in points), CROSS, "loses packets, or ages are capped"),
        (not all(flags_of(runs)["converged"] for runs in points), _RING, "not converged"),
        (any(flags_of(runs)["over_budget"] for runs in points), _OVER_BUDGET, "a run is over budget,\nand has no gap"),
        (any(flags_of(runs)["exploring_starts"] for runs in points), {"linestyle": ""}, "† with exploring starts"),
    ]
    return [Line2D([], [], **style, label=label) for used, style, label in shown if used]


def sweep_curves(part: Slice) -> Figure:
    lines, problems = _lines(part.runs), [runs[0] for runs in by_problem(part.runs)]
    values = [problem["varied"][part.parameter] for problem in problems]
    numeric = all(isinstance(value, int | float) for value in values)
    places = {str(value): value if numeric else place for place, value in enumerate(values)}
    shown = (without_nodes(run["figures"], run["budgets"]) for run in part.runs)
    names = list(dict.fromkeys(name for metrics in shown for name in metric_names(metrics)))
    with_gaps = [problem for problem in problems if reference_of(problem) == "optimum"]
    names += ["gap"] * bool(with_gaps) + ["gap_at_usage"] * any(problem["budgets"] for problem in with_gaps)
    columns = 2 if len(names) in (2, 4) else min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(3.3 * columns + 3, 2.6 * rows + 0.6), layout="constrained")
    styles = {label: _BASELINE_STYLES[label] for label in lines if label in _BASELINE_STYLES}
    styles |= {
        label: series_style(number) for number, label in enumerate([each for each in lines if each not in styles])
    }
    legend: list[Any] = [
        Line2D([], [], **style, label=plain(textwrap.fill(name, 34))) for name, style in styles.items()
    ]
    for number, name in enumerate(names):
        axes, drawn = figure.add_subplot(rows, columns, number + 1), [np.empty(0)]
        for label, points in lines.items():
            xs = np.array([places[str(runs[0]["varied"][part.parameter])] for runs in points])
            drawn.append(_draw_line(axes, xs, points, name, styles[label]))
        bracketed = [problem for problem in problems if reference_of(problem) == "bracket"]
        if name == "average_cost" and bracketed:
            xs = np.array([places[str(problem["varied"][part.parameter])] for problem in bracketed])
            ends = np.array(
                [[(each["bracket"] or {})[end] for each in bracketed] for end in ("lower_bound", "upper_bound")], float
            )
            axes.vlines(xs, *ends, color="#aaaaaa", linewidth=9, zorder=0)
            legend.append(Patch(color="#aaaaaa", label="the best possible lies here"))
        _scale(axes, name, np.concatenate(drawn))
        axes.set(
            xlabel=plain(in_words(part.parameter)), ylabel=plain(in_words(name) + " to the optimum" * (name == "gap"))
        )
        if not numeric:
            axes.set_xticks(
                list(places.values()),
                [
                    plain(textwrap.shorten(shown_value(value), 24, placeholder="…"))
                    for value in {str(each): each for each in values}.values()
                ],
            )
        elif 0 < 30 * min(values) < max(values):
            use_log_scale(axes, "x")
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=all(isinstance(value, int) for value in values)))
        axes.grid(alpha=0.25)
    title = f"{part.title}: by {in_words(part.parameter)}"
    figure.suptitle(plain(textwrap.fill(title, 30 + 33 * columns)), x=0.01, ha="left")
    figure.legend(
        handles=[*legend, *_signs(lines)], loc="outside right center", frameon=False, fontsize=9, handlelength=3
    )
    return figure
