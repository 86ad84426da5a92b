"""Learning curves and policy pictures. Figures are made without pyplot, so no global state changes."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from freshma_agents.studies.records import Record
from freshma_agents.studies.summary import by_algorithm, done, interquartile_mean
from freshma_env.files import write_atomically

# The Okabe-Ito colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#555555")
_SMALLEST_GAP = 1e-4


def _plain(text: str) -> str:
    """Users' names must not be read as mathematics."""
    return text.replace("$", r"\$")


def encode(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=130)
    return buffer.getvalue()


def save(figure: Figure, path: Path, overwrite: bool) -> Path:
    return write_atomically(path, encode(figure, path.suffix[1:]), overwrite)


def learning_curves(records: list[Record]) -> Figure | None:
    """The gap over training on one problem: the interquartile mean over seeds, with its interval."""
    groups = by_algorithm(record for record in done(records) if record["curve"])
    if not groups:
        return None
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes, lines, labels = figure.subplots(), [], []
    for number, runs in enumerate(groups):
        colour = COLOURS[number % len(COLOURS)]
        length = min(len(run["curve"]) for run in runs)
        points = np.array([run["curve"][:length] for run in runs], float)
        steps, means = points[:, :, 0].mean(axis=0), [interquartile_mean(gaps) for gaps in points[:, :, 1].T]
        lines += axes.plot(steps, np.maximum([mean for mean, _ in means], _SMALLEST_GAP), ".-", color=colour)
        labels.append(_plain(runs[0]["algorithm"]) + (f" ({len(runs)} seeds)" if len(runs) > 1 else ""))
        if len(runs) > 1:
            low, high = np.maximum(np.array([interval for _, interval in means]), _SMALLEST_GAP).T
            axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
    first = groups[0][0]
    for rule, style in zip(first["baselines"][1:], ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))), strict=False):
        if rule["gap"] is not None:
            lines.append(axes.axhline(max(rule["gap"], _SMALLEST_GAP), color="#555555", linestyle=style, linewidth=1))
            labels.append(_plain(rule["name"]))
    kind = "exact" if first["figures"]["exact"] else "simulated"
    axes.set(xlabel="environment steps", ylabel=f"{kind} gap to the optimum", yscale="log", xlim=(0, None))
    axes.set_ylim(min(axes.get_ylim()[0], 0.008), max(axes.get_ylim()[1], 0.12))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda gap, _: f"{'≤' * int(gap < 1.1 * _SMALLEST_GAP)}{100 * gap:g}%")
    )
    axes.grid(alpha=0.25)
    figure.legend(lines, labels, loc="outside right upper", frameon=False)
    return figure


def policy_pictures(maps: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Maps from `policy_map` side by side. A paler cell uses its action less of the time."""
    names = {int(action): name for picture in maps.values() for action, name in picture["actions"].items()}
    palette = (
        COLOURS if len(names) <= len(COLOURS) else matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, len(names)))
    )
    colours = dict(zip(sorted(names), palette, strict=False))
    figure = Figure(figsize=(3.4 * len(maps) + 1.7, 3.4), layout="constrained")
    panels = figure.subplots(1, len(maps), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, picture) in zip(panels, maps.items(), strict=True):
        for x, y, action, share in picture["cells"]:
            fill = to_rgba(colours[action], 0.15 + 0.85 * share**2)
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, facecolor=fill, edgecolor="white"))
        axes.autoscale(tight=True)
        axes.set(title=_plain(title), xlabel=_plain(picture["axes"][0]), ylabel=_plain(picture["axes"][1]))
        axes.label_outer()
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    patches = [Patch(color=colour) for colour in colours.values()]
    labels = [_plain(names[action]) for action in colours]
    figure.legend(patches, labels, loc="outside right upper", frameon=False, title="action", ncols=1 + len(names) // 14)
    return figure
