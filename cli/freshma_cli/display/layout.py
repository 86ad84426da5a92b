"""Fit a table to the terminal. No word is ever broken or cut, since it may be a name to copy or a number."""

import itertools
import textwrap
from collections.abc import Container, Sequence

Rows = Sequence[Sequence[str]]
_GAP = "  "


def wrapped(text: str, width: int, indent: str = "") -> list[str]:
    if len(text) <= width and "\n" not in text:
        return [text]
    return textwrap.wrap(text, max(width, 1), subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _longest_word(cell: str) -> int:
    return max(map(len, cell.split()), default=0)


def _in_cell(text: str, room: int) -> list[str]:
    """A cell's further lines are indented if they have room, so that a row shows where it starts."""
    return wrapped(text, room, indent=_GAP if _longest_word(text) + 4 * len(_GAP) < room else "")


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _widths(columns: Rows, width: int, text: Sequence[bool]) -> list[int]:
    """Headings wrap first, then text, and numbers such as "1.2 ± 0.1" last, in each case the widest first."""
    widths = [max(map(len, column)) for column in columns]
    words = [max(map(_longest_word, column)) for column in columns]
    bodies = [max([word, *map(len, column[1:])]) for word, column in zip(words, columns, strict=True)]
    texts = [word if is_text else body for word, body, is_text in zip(words, bodies, text, strict=True)]
    for least in (bodies, texts, words):
        while _span(widths) > width and (loose := [place for place, now in enumerate(widths) if now > least[place]]):
            widths[max(loose, key=widths.__getitem__)] -= 1
    return widths


def _lines(rows: Rows, places: Sequence[int], width: int, text_columns: Container[int]) -> list[str]:
    columns = [[row[place] for row in rows if len(row) > 1] for place in places]
    text = [place in text_columns for place in places]
    widths = _widths(columns, width, text)
    if _span(widths) > width and len(places) > 2:
        # Too many columns: two tables, each with the first.
        half = (len(places) + 1) // 2
        left, right = places[:half], [places[0], *places[half:]]
        return [*_lines(rows, left, width, text_columns), "", *_lines(rows, right, width, text_columns)]
    lines = []
    for number, row in enumerate(rows):
        if len(row) == 1:
            lines += [""] * (number > 1) + wrapped(row[0], width, indent=_GAP)
            continue
        cells = [_in_cell(row[place], room) for place, room in zip(places, widths, strict=True)]
        if number == 0:
            cells = [[""] * (max(map(len, cells)) - len(cell)) + cell for cell in cells]
        for parts in itertools.zip_longest(*cells, fillvalue=""):
            padded = zip(parts, widths, text, strict=True)
            lines.append(_GAP.join(part.ljust(room) if left else part.rjust(room) for part, room, left in padded))
        if number == 0:
            lines.append("-" * _span(widths))
    return [line.rstrip() for line in lines]


def laid_out(rows: Rows, width: int, text_columns: Container[int]) -> list[str]:
    return _lines(rows, range(len(rows[0])), width, text_columns)
