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
from freshma_agents.studies.schema import Record, criterion_of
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
from freshma_cli.display.style import CROSS, Legend, add_legend, plain, series_style, use_log_scale
from freshma_env.criterion import CRITERION_NAMES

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
        first = self.runs[0]
        values = {**first["criterion"], **first["varied"], **budget_values(first)}
        left_out = [self.parameter, *(name for name in CRITERION_NAMES if values.get(name) is None)]
        others = (f"{name}={shown_value(value)}" for name, value in values.items() if name not in left_out)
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
        label = marked(label, {name: flags_of(members)[name] for name in ("exploring_starts", "overrun")})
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


def _signs(lines: dict[str, list[list[Record]]]) -> Legend:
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
        (any(flags_of(runs)["overrun"] for runs in points), {"linestyle": ""}, "§ took too many steps"),
    ]
    return {Line2D([], [], **style): label for used, style, label in shown if used}


def metrics_of(part: Slice) -> list[str]:
    """What can be drawn, with the criterion's cost first."""
    shown = (without_nodes(run["figures"], run["budgets"]) for run in part.runs)
    costs = (criterion_of(run).cost_name for run in part.runs)
    names = list(dict.fromkeys([*costs, *(name for metrics in shown for name in metric_names(metrics))]))
    with_gaps = [run for run in part.runs if reference_of(run) == "optimum"]
    return names + ["gap"] * bool(with_gaps) + ["gap_at_usage"] * any(run["budgets"] for run in with_gaps)


def _draw_parameter_axis(axes: Axes, values: list[Any], places: dict[str, Any], numeric: bool) -> None:
    if not numeric:
        distinct = {str(value): value for value in values}.values()
        labels = [plain(textwrap.shorten(shown_value(value), 24, placeholder="…")) for value in distinct]
        axes.set_xticks(list(places.values()), labels)
    elif 0 < 30 * min(values) < max(values):
        use_log_scale(axes, "x")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=all(isinstance(value, int) for value in values)))


def draw_sweep(axes: Axes, part: Slice, name: str) -> Legend:
    """One metric against the slice's parameter."""
    lines, problems = _lines(part.runs), [runs[0] for runs in by_problem(part.runs)]
    values = [problem["varied"][part.parameter] for problem in problems]
    numeric = all(isinstance(value, int | float) for value in values)
    places = {str(value): value if numeric else place for place, value in enumerate(values)}

    def places_of(runs: list[Record]) -> np.ndarray:
        return np.array([places[str(run["varied"][part.parameter])] for run in runs])

    styles = {label: _BASELINE_STYLES[label] for label in lines if label in _BASELINE_STYLES}
    others = [label for label in lines if label not in styles]
    styles |= {label: series_style(number) for number, label in enumerate(others)}
    legend: Legend = {Line2D([], [], **style): textwrap.fill(label, 34) for label, style in styles.items()}
    drawn = [np.empty(0)]
    for label, points in lines.items():
        drawn.append(_draw_line(axes, places_of([runs[0] for runs in points]), points, name, styles[label]))
    bracketed = [each for each in problems if reference_of(each) == "bracket" and criterion_of(each).cost_name == name]
    if bracketed:
        ends = [[(each["bracket"] or {})[end] for each in bracketed] for end in ("lower_bound", "upper_bound")]
        axes.vlines(places_of(bracketed), *np.array(ends, float), color="#aaaaaa", linewidth=9, zorder=0)
        legend[Patch(color="#aaaaaa")] = "the best possible lies here"
    _scale(axes, name, np.concatenate(drawn))
    axes.set(xlabel=plain(in_words(part.parameter)), ylabel=plain(in_words(name) + " to the optimum" * (name == "gap")))
    _draw_parameter_axis(axes, values, places, numeric)
    axes.grid(alpha=0.25)
    return legend | _signs(lines)


def sweep_curves(part: Slice) -> Figure:
    names = metrics_of(part)
    columns = 2 if len(names) in (2, 4) else min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(3.3 * columns + 3, 2.6 * rows + 0.6), layout="constrained")
    legends = [draw_sweep(figure.add_subplot(rows, columns, place + 1), part, name) for place, name in enumerate(names)]
    title = f"{part.title}: by {in_words(part.parameter)}"
    figure.suptitle(plain(textwrap.fill(title, 30 + 33 * columns)), x=0.01, ha="left")
    # The first panel is of the cost, and so has all that the others have.
    add_legend(figure, legends[0], loc="outside right center", handlelength=3)
    return figure
