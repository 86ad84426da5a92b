"""Results as HTML tables, which Jupyter shows in place of their `repr`."""

import html
from collections.abc import Iterable, Sequence


def html_table(cells: Sequence[Sequence[str]], notes: Iterable[str] = ()) -> str:
    """The first row holds the headings. All of it is escaped, since names come from users."""
    rows = (
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * (len(cells) - 1)], cells, strict=True)
    )
    below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f'<table class="dataframe">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>{below}'
