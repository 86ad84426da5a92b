"""Draw a state as one gauge for each of its fields, in text or as an image."""

import numpy as np

from freshma_env.modeling.model import Model
from freshma_env.modeling.parameters import check_choice

MODES = ("ansi", "rgb_array")
_MOST_GAUGES = 24


def check_mode(mode: str | None) -> str | None:
    return None if mode is None else check_choice("render_mode", mode, MODES)


def render(model: Model, state: np.ndarray, mode: str) -> str | np.ndarray:
    fields = zip(model.fields().items(), state.tolist(), strict=True)
    gauges = [(name, value, largest) for (name, largest), value in fields if largest > 0]
    hidden = len(gauges) - _MOST_GAUGES
    title = type(model).__name__ + (f" (and {hidden} more fields)" if hidden > 0 else "")
    return (_as_text if mode == "ansi" else _as_image)(title, gauges[:_MOST_GAUGES])


def _as_text(title: str, gauges: list[tuple[str, int, int]]) -> str:
    lines = [title]
    for name, value, largest in gauges:
        cells = min(largest, 30)
        filled = -(-value * cells // largest)
        lines.append(f"{name:>14} {'#' * filled + '.' * (cells - filled):<30} {value}/{largest}")
    return "\n".join(lines) + "\n"


def _as_image(title: str, gauges: list[tuple[str, int, int]]) -> np.ndarray:
    from PIL import Image, ImageDraw

    # Video encoders want sides that are multiples of 16.
    image = Image.new("RGB", (480, 48 + 32 * len(gauges)), "white")
    canvas = ImageDraw.Draw(image)
    canvas.text((16, 12), title, fill="black", font_size=18)
    for line, (name, value, largest) in enumerate(gauges):
        top = 44 + 32 * line
        canvas.text((122, top + 10), name, fill="black", font_size=14, anchor="rm")
        canvas.rectangle((130, top, 390, top + 20), fill="#e8ebef")
        if value:
            canvas.rectangle((130, top, 130 + 260 * value // largest, top + 20), fill="#0072b2")
        canvas.text((398, top + 10), f"{value}/{largest}", fill="black", font_size=14, anchor="lm")
    return np.array(image)
