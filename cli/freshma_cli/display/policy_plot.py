"""Policies as pictures, side by side."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from freshma_cli.display.style import COLOURS, Legend, add_legend, ink_on, plain

_PANELS_IN_A_ROW = 3
_MIXED_BELOW = 0.9
_SENDING = "probability of sending"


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


def _colours_and_key(maps: Iterable[Mapping[str, Any]]) -> tuple[dict[int, Any], Legend]:
    maps = list(maps)
    names = {int(action): name for picture in maps for action, name in picture["actions"].items()}
    many = matplotlib.colormaps["viridis"](np.linspace(0.05, 0.95, len(names)))
    colours = dict(zip(sorted(names), COLOURS if len(names) <= len(COLOURS) else many, strict=False))
    key: Legend = {Patch(color=colour): f"{action}: {names[action]}" for action, colour in colours.items()}
    key[Patch(color=_paled("#555555"))] = f"pale, in ( ): used under {_MIXED_BELOW:.0%}\nof the time"
    if any(picture.get("ties") for picture in maps):
        key[Patch(color="white")] = "=: a tie, drawn as the\noptimum's choice"
    key[Patch(facecolor="white", edgecolor="#555555")] = "blank: the optimum hardly\never has a choice there"
    return colours, key


def _font_size(maps: Iterable[Mapping[str, Any]]) -> float:
    return min(10, 110 / (1 + max((max(cell[:2]) for picture in maps for cell in picture["cells"]), default=0)))


def draw_policy(axes: Any, picture: Mapping[str, Any]) -> Legend:
    colours, key = _colours_and_key([picture])
    _draw(axes, picture, colours, _font_size([picture]))
    return key


def policy_pictures(maps: Mapping[str, Mapping[str, Any]], title: str) -> Figure:
    """Maps from `policy_map`. Each cell has its action's number as well as its colour."""
    colours, key = _colours_and_key(maps.values())
    columns, rows = min(len(maps), _PANELS_IN_A_ROW), -(-len(maps) // _PANELS_IN_A_ROW)
    key_columns = 1 + len(colours) // (11 * rows)
    height = 3.8 if any(picture["axes"][1] for picture in maps.values()) else 2.2
    figure = Figure(figsize=(3.7 * columns + 2.7 * key_columns, height * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (name, picture) in zip(panels, maps.items(), strict=False):
        _draw(axes, picture, colours, _font_size(maps.values()))
        axes.set_title(plain(textwrap.fill(name, 40)), fontsize=10)
    for axes in panels[len(maps) :]:
        axes.remove()
    add_legend(figure, key, loc="outside right center", ncols=key_columns)
    figure.suptitle(plain(textwrap.fill(f"The most used action, {title}", 30 + 40 * columns)), x=0.01, ha="left")
    return figure


def top_of_scale(maps: Iterable[Mapping[str, Any]]) -> float:
    """With many nodes, all probabilities of sending are small."""
    most = max((cell[2] for picture in maps for cell in picture["cells"]), default=0)
    return most if 0 < most < 0.5 else 1


def draw_sending(axes: Any, picture: Mapping[str, Any], most: float) -> None:
    """A map from `sending_map`: bars over one field, or shades over two."""
    x, y, sending = np.array(picture["cells"], float).reshape(-1, 3).T
    grid = np.full((int(y.max(initial=0)) + 1, int(x.max(initial=0)) + 1), np.nan)
    grid[y.astype(int), x.astype(int)] = sending
    if picture["axes"][1]:
        image = axes.imshow(grid, origin="lower", aspect="auto", cmap="viridis", vmin=0, vmax=most)
        axes.figure.colorbar(image, ax=axes, label=_SENDING)
        axes.set(ylabel=plain(picture["axes"][1]))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        axes.stairs(np.nan_to_num(grid[0]), np.arange(grid.size + 1) - 0.5, fill=True, color=COLOURS[0])
        axes.set(ylabel=_SENDING, ylim=(0, 1.05 * most))
    axes.set(xlabel=plain(picture["axes"][0]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def sending_pictures(maps: Mapping[str, Mapping[str, Any]], title: str) -> Figure:
    columns, rows = min(len(maps), _PANELS_IN_A_ROW), -(-len(maps) // _PANELS_IN_A_ROW)
    figure = Figure(figsize=(max(3.9 * columns, 6), 3 * rows + 0.3), layout="constrained")
    for place, (name, picture) in enumerate(maps.items()):
        draw_sending(axes := figure.add_subplot(rows, columns, place + 1), picture, top_of_scale(maps.values()))
        axes.set_title(plain(textwrap.fill(name, 40)), fontsize=10)
    figure.suptitle(plain(textwrap.fill(f"When a node sends, {title}", 20 + 35 * columns)), x=0.01, ha="left")
    return figure
