"""What all plots share. They are made without pyplot, so no global state changes, and can be read in grey."""

import io
import math
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from freshma_env.files import write_atomically

Legend = dict[Artist, str]
KINDS = ("png", "pdf")
# The Okabe-Ito colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#555555")
_LINE_COLOURS = COLOURS[:6]
_MARKERS = "os^DvPh<>p*"
_DASHES = (
    "-",
    (0, (5, 2)),
    (0, (6, 1.5, 1, 1.5)),
    (0, (1.5, 1.5)),
    (0, (9, 2)),
    (0, (4, 1.5, 1, 1.5, 1, 1.5)),
    (0, (3, 3)),
)
CROSS: dict[str, Any] = {"color": "black", "linestyle": "", "marker": "x", "markersize": 9, "markeredgewidth": 0.9}
_CREATOR = "freshma plot"


def series_style(number: int) -> dict[str, Any]:
    """Each series has a marker and dashes of its own, besides its colour."""
    choices = {"color": _LINE_COLOURS, "marker": _MARKERS, "linestyle": _DASHES}
    return {"markersize": 4.5, **{name: options[number % len(options)] for name, options in choices.items()}}


def use_log_scale(axes: Any, which: str) -> None:
    """For the "x" or "y" axis once it has its data, with plain numbers at as many places as fit."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    if decades < 4:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def ink_on(fill: Any) -> str:
    red, green, blue = to_rgb(fill)
    return "black" if 0.299 * red + 0.587 * green + 0.114 * blue > 0.45 else "white"


def plain(text: str) -> str:
    """Users' names must not be read as mathematics."""
    return text.replace("$", r"\$")


def add_legend(owner: Any, legend: Legend, **placing: Any) -> None:
    """To a figure or to axes."""
    owner.legend(list(legend), list(map(plain, legend.values())), **{"frameon": False, "fontsize": 9, **placing})


def encode(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    metadata = {"Creator": _CREATOR, "CreationDate": None} if kind == "pdf" else {"Software": _CREATOR}
    # Publishers refuse the Type 3 fonts that are the default.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format=kind, dpi=130, metadata=metadata)
    return buffer.getvalue()


def is_plot(path: Path) -> bool:
    return path.is_file() and _CREATOR.encode() in path.read_bytes()


def save(figure: Figure, folder: Path, name: str, overwrite: bool) -> list[Path]:
    return [write_atomically(folder / f"{name}.{kind}", encode(figure, kind), overwrite) for kind in KINDS]
