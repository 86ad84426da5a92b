"""What commands print: results on standard output, and everything else on standard error."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import typer


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    from freshma_env.errors import FreshmaWarning

    shown: set[str] = set()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", FreshmaWarning)
        warnings.showwarning = show
        yield


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Show warnings as one line each, and end bad input with its message and exit code 2."""

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> None:
        from freshma_env.errors import FreshmaError

        try:
            with _plain_warnings():
                function(*arguments, **options)
        except FreshmaError as error:
            say(f"Error: {error}")
            raise typer.Exit(2) from None

    return run


def print_json(value: Mapping[str, Any]) -> None:
    from freshma_env.files import to_json

    print(to_json(value))


def print_table(rows: Sequence[Sequence[str]], title: str = "", text_columns: Iterable[int] = (0,)) -> None:
    """The first row holds the headings. Cells are never read as markup, and never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(title, "bold") if title else None, title_justify="left", box=box.SIMPLE_HEAD)
    for place, heading in enumerate(rows[0]):
        table.add_column(Text(heading), justify="left" if place in text_columns else "right", overflow="fold")
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def print_figures(figures: Mapping[str, Any], title: str, as_json: bool) -> None:
    """One flat result, with any `intervals` beside their figures and any `notes` below."""
    if as_json:
        print_json(figures)
        return
    intervals = figures.get("intervals", {})
    rows = [["figure", "value", *(["95% interval"] if intervals else [])]]
    for name, value in figures.items():
        if value is not None and name != "env_id" and not isinstance(value, dict | list):
            interval = ["{:.6g} to {:.6g}".format(*intervals[name]) if name in intervals else ""]
            rows.append([name, _shown(value), *(interval if intervals else [])])
    print_table(rows, title)
    for note in figures.get("notes", []):
        print(note)
