"""Rows of metrics as a table, in plain text, Markdown or LaTeX.

A row is a dict with a `name`, an `average_cost` and other metrics, as in `Comparison.policies`.
"""

import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from freshma_env.criterion import Criterion
from freshma_env.result_keys import RESULT_KEYS
from freshma_env.spelling import printable
from freshma_planners.evaluation.result import notes_on_criterion

Row = dict[str, Any]
"""Its keys depend on the model's metrics."""
Cells = Sequence[Sequence[str]]

COST_NAMES = ("total_cost", "discounted_cost", "average_cost")
_OWN_KEYS = {*RESULT_KEYS, "settled"}
_MARKS = {
    "caveats": ("*", "The model's caps distort this result: packets are lost, or ages are cut off."),
    "not_converged": (
        "?",
        "Not converged: the solver stopped early, or the simulation was not yet stationary.",
    ),
    "over_budget": ("!", "Over budget: it uses more than a limit allows, so it has no gap to the optimum."),
    "exploring_starts": ("†", "Trained with exploring starts: some episodes began in states that the learner chose."),
    "overrun": ("§", "It took over 5% more steps than it was given."),
    "trap": ("‡", "Its long-run cost comes from a trap that it enters only rarely."),
}
_SMALLEST_PLAIN_COST, _LARGEST_PLAIN_COST = 0.01, 1e9
_WORDS = {"aoii": "AoII", "aoi": "AoI"}
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "–": "--"},
    **{"±": r"$\pm$", "∞": r"$\infty$", "†": r"$\dagger$", "‡": r"$\ddagger$", "λ": r"$\lambda$", "§": r"\S{}"},
}


def in_words(name: str) -> str:
    """A metric's or parameter's name as a heading or label."""
    return " ".join(_WORDS.get(word, word) for word in name.split("_"))


def metric_names(row: Row) -> list[str]:
    """The costs, with the criterion's first, and then the model's metrics."""
    return [name for name in COST_NAMES if name in row] + [name for name in row if name not in _OWN_KEYS]


def format_metric(name: str, value: float | None) -> str:
    """One of freshma's own figures, such as a gap or the steps, as tables show it. None is JSON's infinity."""
    if value is None or value == math.inf:
        return "∞"
    if name.endswith(("gap", "gap_at_usage")):
        # Adding zero turns the -0.0 of a tie into 0.0.
        return f"{round(100 * value, 2) + 0.0:.2f}%"
    if name.endswith("seconds"):
        return f"{value:,.0f}" if value >= 100 else f"{value:.{1 if value >= 10 else 2}f}"
    if name.endswith("steps"):
        scale, letter = next((pair for pair in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if value >= pair[0]), (1, ""))
        return f"{float(f'{value / scale:.3g}'):g}{letter}"
    return format_number(name, value)


def _needs_exponent(cost: float) -> bool:
    return cost != 0 and not _SMALLEST_PLAIN_COST <= abs(cost) < _LARGEST_PLAIN_COST


def format_number(name: str, value: float) -> str:
    """A cost, or a model's or user's metric. Its name may end in "gap" or "steps", and it is still a plain number."""
    if name.endswith("cost") and _needs_exponent(value):
        return f"{value:.4e}"
    return f"{value:.1e}" if (name == "loss_rate" and value > 0) or 0 < abs(value) < 1e-4 else f"{value:.4f}"


def format_gaps(low: float | None, high: float | None) -> str:
    return f"{format_metric('gap', low)} to {format_metric('gap', high)}"


def marks_of(row: Row) -> str:
    """The signs for what a reader must know about a row. `legend_of` explains them."""
    flags = {**row, "not_converged": not row.get("converged", True)}
    return "".join(sign for name, (sign, _) in _MARKS.items() if flags.get(name))


def marked(label: str, row: Row) -> str:
    return f"{label} {marks_of(row)}".rstrip()


def legend_of(rows: Iterable[Row]) -> list[str]:
    """A line for each sign that these rows carry."""
    used = "".join(map(marks_of, rows))
    return [f"{sign} {meaning}" for sign, meaning in _MARKS.values() if sign in used]


def notes_on_gaps(criterion: Criterion) -> list[str]:
    """Which cost the gaps are of, unless that is the default one."""
    notes = notes_on_criterion(criterion)
    return [f"{notes[0]} The gaps are of that cost.", *notes[1:]] if notes else []


def format_cost(cost: float | None, intervals: Mapping[str, Any] | None, name: str = "average_cost") -> str:
    """With its 95% margin, if it was simulated."""
    shown = format_metric(name, cost)
    if not intervals or cost is None or shown == "∞":
        return shown
    high = intervals[name][1]
    # Rounded up to the digits that the cost shows.
    last_digit = 1e-4 * abs(cost) if _needs_exponent(cost) else 1e-4
    margin = None if high is None else max(high - cost, last_digit)
    return f"{shown} ± {f'{margin:.1e}' if margin and _needs_exponent(cost) else format_metric('margin', margin)}"


def _cell(row: Row, name: str) -> str:
    if name == "gap_range":
        return format_gaps(*row[name]) if row.get(name) and row["name"] != "optimal" else "–"
    if name not in row or (name in ("gap", "gap_at_usage", "steps", "seconds") and row[name] is None):
        return "–"
    if name in COST_NAMES:
        return format_cost(row[name], row.get("intervals"), name)
    is_number = name not in _OWN_KEYS and row[name] not in (None, math.inf)
    shown = format_number(name, row[name]) if is_number else format_metric(name, row[name])
    return shown + " *" * (name in row.get("hidden_by_caps", ()))


def metric_table(policies: Sequence[Row]) -> list[list[str]]:
    """A row of headings, then each policy's metrics as text. A column that nobody fills is left out."""
    names = list(dict.fromkeys(name for row in policies for name in metric_names(row)))
    # Between equal ends a range only repeats the gap. Otherwise the gap is to an optimum that nobody can reach.
    if any(row.get("gap_range") and set(row["gap_range"]) != {row.get("gap")} for row in policies):
        names.append("gap_range")
    elif any(row.get("gap") is not None for row in policies):
        names.append("gap")
    names += ["gap_at_usage"] * any(row.get("gap_at_usage") is not None for row in policies)
    names += [name for name in ("steps", "seconds") if any(row.get(name) for row in policies)]
    body = ([marked(row["name"], row), *(_cell(row, name) for name in names)] for row in policies)
    return [["policy", *map(in_words, names)], *body]


def _padded(cells: Cells, text_columns: int) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = [str.ljust if place < text_columns else str.rjust for place in range(len(widths))]
    return [[side(cell, width) for side, cell, width in zip(sides, row, widths, strict=True)] for row in cells]


def as_text(cells: Cells, notes: Iterable[str] = (), text_columns: int = 1) -> str:
    """Safe to print, also where standard output is not UTF-8."""
    encoding = getattr(sys.stdout, "encoding", None)
    shown = [[printable(cell, encoding) for cell in row] for row in cells]
    return printable("\n".join([*map("  ".join, _padded(shown, text_columns)), *notes]), encoding)


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]$&~])", r"\\\1", " ".join(text.split()))


def as_markdown(cells: Cells, notes: Iterable[str] = (), text_columns: int = 1) -> str:
    headings, *body = ([_for_markdown(cell) for cell in row] for row in cells)
    rule = ["---" if place < text_columns else "---:" for place in range(len(headings))]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (headings, rule, *body))
    return "\n\n".join([table, *map(_for_markdown, notes)])


def _for_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def as_latex(cells: Cells, notes: Iterable[str] = (), text_columns: int = 1) -> str:
    """A plain `tabular`, which needs no package, with the notes as a paragraph below it."""
    escaped = [[_for_latex(cell) for cell in row] for row in cells]
    headings, *body = (" & ".join(row) + r" \\" for row in _padded(escaped, text_columns))
    alignment = "l" * text_columns + "r" * (len(cells[0]) - text_columns)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", headings, r"\hline", *body, r"\hline", r"\end{tabular}"]
    below = " ".join(map(_for_latex, notes))
    return "\n".join([*lines, *(["", rf"{{\footnotesize {below}}}"] if below else [])])


STYLES = {"text": as_text, "markdown": as_markdown, "latex": as_latex}


def format_table(policies: Sequence[Row], notes: Iterable[str] = (), style: str = "text") -> str:
    """The whole table in one of `STYLES`, with the legend of its signs and the notes below."""
    return STYLES[style](metric_table(policies), [*legend_of(policies), *notes])
