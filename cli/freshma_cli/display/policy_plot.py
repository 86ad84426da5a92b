"""Policies as pictures, side by side."""

import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from freshma_cli.display.style import COLOURS, ink_on, plain

_PANELS_IN_A_ROW = 3
_MIXED_BELOW = 0.9


def _paled(colour: Any) -> Any:
    return tuple(0.4 * np.array(to_rgb(colour)) + 0.6)


def _draw(axes: Any, picture: Mapping[str, Any], colours: Mapping[int, Any], font_size: float) -> None:
    for x, y, action, share in picture["cells"]:
        mixed = share < _MIXED_BELOW
        fill = _paled(colours[action]) if mixed else colours[action]
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, facecolor=fill, edgecolor="white"))
        label = f"{action}=" if [x, y] in picture.get("ties", []) else f"({action})" if mixed else str(action)
        axes.text(x, y, label, ha="center", va="center_baseline", size=font_size, color=ink_on(fill), in_layout=False)
    axes.autoscale(tight=True)
    axes.tick_params(labelbottom=True)
    axes.set(xlabel=plain(picture["axes"][0]), ylabel=plain(picture["axes"][1]))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if not picture["axes"][1]:
        # The state has only one field.
        axes.set(yticks=[], box_aspect=0.2)


def policy_pictures(maps: Mapping[str, Mapping[str, Any]], title: str) -> Figure:
    """Maps from `policy_map`. Each cell has its action's number as well as its colour."""
    names = {int(action): name for picture in maps.values() for action, name in picture["actions"].items()}
    many = matplotlib.colormaps["viridis"](np.linspace(0.05, 0.95, len(names)))
    colours = dict(zip(sorted(names), COLOURS if len(names) <= len(COLOURS) else many, strict=False))
    cells = [cell for picture in maps.values() for cell in picture["cells"]]
    columns, rows = min(len(maps), _PANELS_IN_A_ROW), -(-len(maps) // _PANELS_IN_A_ROW)
    key_columns = 1 + len(names) // (11 * rows)
    height = 3.8 if any(picture["axes"][1] for picture in maps.values()) else 2.2
    figure = Figure(figsize=(3.7 * columns + 2.7 * key_columns, height * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    font_size = min(10, 110 / (1 + max((max(cell[:2]) for cell in cells), default=0)))
    for axes, (name, picture) in zip(panels, maps.items(), strict=False):
        _draw(axes, picture, colours, font_size)
        axes.set_title(plain(textwrap.fill(name, 40)), fontsize=10)
    for axes in panels[len(maps) :]:
        axes.remove()
    key = [Patch(color=colour, label=plain(f"{action}: {names[action]}")) for action, colour in colours.items()]
    key.append(Patch(color=_paled("#555555"), label=f"pale, in ( ): used under {_MIXED_BELOW:.0%}\nof the time"))
    if any(picture.get("ties") for picture in maps.values()):
        key.append(Patch(color="white", label="=: a tie, drawn as the\noptimum's choice"))
    key.append(
        Patch(facecolor="white", edgecolor="#555555", label="blank: the optimum hardly\never has a choice there")
    )
    figure.legend(handles=key, loc="outside right center", frameon=False, fontsize=9, ncols=key_columns)
    figure.suptitle(plain(textwrap.fill(f"The most used action, {title}", 30 + 40 * columns)), x=0.01, ha="left")
    return figure
