"""Stored runs as a flat table: a DataFrame, and the folder's results.csv."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from freshma_agents.studies.identity import Record, labels_of, variant_of
from freshma_agents.studies.records import read_folder
from freshma_agents.studies.summary import best_rule_of, optimum_of, steps_to_one_percent
from freshma_env.errors import FreshmaWarning
from freshma_env.files import PathLike, to_json, write_atomically

if TYPE_CHECKING:
    import pandas

CSV_FILE, CSV_VERSION = "results.csv", 1
_OWN = ("env_id", "algorithm", "seed", "status", "error", "steps", "seconds", "observation", "curve", "agent")
_CSV_START = b'"env_id","algorithm","seed","status","error",'
# A spreadsheet that splits at semicolons or tabs starts a new cell after one.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def _row(record: Record, label: str) -> Record:
    figures, ends, rule = record.get("figures", {}), record.get("bracket") or {}, best_rule_of(record)
    low, high = figures.get("gap_range") or (None, None)
    return {
        **{key: record.get(key) for key in _OWN},
        **record["parameters"],
        **figures,
        "optimum": optimum_of(record),
        "steps_to_1_percent": steps_to_one_percent(record),
        "variant": label,
        "budget": record["budget"]["steps"],
        "settings": record.get("settings"),
        "gap_low": low,
        "gap_high": high,
        **{name: ends.get(name) for name in ("lower_bound", "upper_bound")},
        "best_rule": rule.get("name"),
        "best_rule_cost": rule.get("average_cost"),
    }


def _rows(records: list[Record]) -> list[Record]:
    return list(map(_row, records, labels_of(map(variant_of, records))))


def load_results(folder: PathLike) -> "pandas.DataFrame":
    """One row for each run that `compare`, `benchmark` or `sweep` stored, with parameters as columns.

    Group by `variant`, which tells apart the budgets, settings and code that were stored under one `algorithm`.
    """
    import pandas

    return pandas.DataFrame(_rows(read_folder(folder)))


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    if isinstance(value, dict | list | tuple):
        value = to_json(value) if value else None
    return _FORMULA_START.sub(r"\1'", value) if isinstance(value, str) else value


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        headings = file.readline().rstrip()
    return headings.startswith(_CSV_START) and headings.endswith(b'"format_version"')


def write_csv(records: list[Record], folder: Path) -> None:
    """The file is made from the folder's runs alone, so bringing it up to date loses nothing."""
    path, rows, text = folder / CSV_FILE, _rows(records), io.StringIO()
    if path.exists() and not _is_ours(path):
        warnings.warn(f"{path} is not freshma's own, so it is left as it is.", FreshmaWarning, stacklevel=2)
        return
    for row in rows:
        row["cost_low"], row["cost_high"] = (row.get("intervals") or {}).get("average_cost", (None, None))
        row["caveats"] = " ".join(row.get("caveats", [])) or None
    names = dict.fromkeys(name for row in rows for name in row if name not in ("curve", "intervals", "gap_range"))
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow([*map(_cell, names), "format_version"])
    writer.writerows([*(_cell(row.get(name)) for name in names), CSV_VERSION] for row in rows)
    content = text.getvalue().encode(errors="backslashreplace")
    if not path.exists() or path.read_bytes() != content:
        write_atomically(path, content, overwrite=True)
