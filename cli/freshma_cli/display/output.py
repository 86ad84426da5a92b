"""What commands print: results on standard output, and everything else on standard error."""

import codecs
import contextlib
import functools
import io
import shutil
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import typer

from freshma_cli.display.layout import laid_out, wrapped

if TYPE_CHECKING:
    from freshma_env.problem import Problem

_MOST_NODES_SHOWN = 4


def _printable(text: str) -> str:
    from freshma_env.spelling import printable

    return printable(text, sys.stdout.encoding)


def _spell_out(error: Any) -> tuple[str, int]:
    from freshma_env.spelling import printable

    return printable(error.object[error.start : error.end], "ascii"), error.end


def survive_any_encoding() -> None:
    """Redirected output is in cp1252 on Windows and can be ASCII elsewhere. Neither has λ."""
    codecs.register_error("freshma", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="freshma")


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
            say("\n".join([f"Error: {error}", *getattr(error, "__notes__", [])]))
            raise typer.Exit(2) from None
        except KeyboardInterrupt as interrupt:
            for note in getattr(interrupt, "__notes__", []):
                say(note)
            raise

    return run


def print_json(value: Mapping[str, Any]) -> None:
    from freshma_env.files import to_json

    print(to_json(value))


def _width() -> int:
    """A pipe or file has no width of its own, and a row is easier to search on one line."""
    return shutil.get_terminal_size((160, 24)).columns or 160


def title_of(problem: "Problem", subject: str = "") -> str:
    """A table's title, which names any criterion but the default."""
    title = f"{problem.env_id}: {subject}" if subject else problem.env_id
    return title if problem.criterion.is_default else f"{title} ({problem.criterion.describe()})"


def print_lines(lines: Iterable[str]) -> None:
    for line in lines:
        print("\n".join(wrapped(_printable(line), _width(), indent="  ")))


def print_table(rows: Sequence[Sequence[str]], title: str = "", text_columns: Iterable[int] = (0,)) -> None:
    """The first row holds the headings, and a row of one cell is a subheading."""
    lines = laid_out([[_printable(cell) for cell in row] for row in rows], _width(), set(text_columns))
    print_lines([title] if title else [])
    print("\n".join(lines), end="\n\n")


def _shown(name: str, value: Any, is_bracket: bool) -> str:
    from freshma_agents.metric_tables import format_gaps, format_metric
    from freshma_env.result_keys import RESULT_KEYS

    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return str(value) if name == "seed" else f"{value:,}"
    if isinstance(value, list | tuple):
        return format_gaps(*value)
    if name == "width" and is_bracket:
        return format_metric("gap", value)
    if isinstance(value, float):
        has_own_format = name in RESULT_KEYS and name.endswith(("seconds", "gap", "gap_at_usage"))
        return format_metric(name, value) if has_own_format else f"{value:.8g}"
    return str(value)


def print_metrics(metrics: Mapping[str, Any], title: str, as_json: bool) -> None:
    """One flat result, with any `intervals` beside their metrics and any `notes` below."""
    from freshma_agents.node_metrics import LEFT_OUT, has_nodes, without_nodes

    if as_json:
        print_json(metrics)
        return
    if has_nodes(metrics, _MOST_NODES_SHOWN + 1):
        metrics = without_nodes(metrics, metrics.get("budgets", ())) | {"notes": [*metrics.get("notes", []), LEFT_OUT]}
    intervals = metrics.get("intervals", {})
    rows = [["metric", "value", *(["95% interval"] if intervals else [])]]
    words = {"budgets": "budget on", "prices": "price of"}
    nested_numbers = {
        f"{word} {name}": each for key, word in words.items() for name, each in metrics.get(key, {}).items()
    }
    for name, value in {**metrics, **nested_numbers}.items():
        # Between equal ends a range only repeats the gap.
        is_range = name in ("gap_range", "best_rule_gap_range") and len(set(value or ())) == 2
        if is_range or not (name == "env_id" or isinstance(value, dict | list | tuple | None)):
            interval = ["{:.6g} to {:.6g}".format(*intervals[name]) if name in intervals else ""]
            rows.append([name, _shown(name, value, "stopped" in metrics), *(interval if intervals else [])])
    print_table(rows, title)
    print_lines(metrics.get("notes", []))
