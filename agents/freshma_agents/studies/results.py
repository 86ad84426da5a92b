"""Stored runs as a flat table: a DataFrame, and the folder's results.csv."""

import csv
import io
import math
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from freshma_agents.metric_tables import Row
from freshma_agents.studies.identity import group_by
from freshma_agents.studies.labels import budget_values, flat_parameters, labels_of, shown_value, variant_of
from freshma_agents.studies.records import read_folder
from freshma_agents.studies.schema import Record
from freshma_agents.studies.summary import best_rule_of, optimum_of, steps_to_one_percent
from freshma_env.errors import FreshmaWarning
from freshma_env.files import PathLike, to_json, write_atomically

if TYPE_CHECKING:
    import pandas

CSV_FILE, CSV_VERSION = "results.csv", 1
_COPIED = ("env_id", "algorithm", "seed", "status", "error", "steps", "seconds", "observation", "curve", "agent")
# A spreadsheet's cell holds little more.
_LONGEST_CELL = 32_000
_CSV_START = b'"env_id","algorithm","seed","status","error",'
# A spreadsheet that splits at semicolons or tabs starts a new cell after one.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def _row(record: Record, label: str) -> Row:
    metrics, ends, rule = record.get("figures", {}), record.get("bracket") or {}, best_rule_of(record)
    low, high = metrics.get("gap_range") or (None, None)
    return {
        **{key: record.get(key) for key in _COPIED},
        **flat_parameters(record),
        **budget_values(record),
        **metrics,
        "optimum": optimum_of(record),
        **{f"price_{name}": price for name, price in record.get("prices", {}).items()},
        "steps_to_1_percent": steps_to_one_percent(record),
        "variant": label,
        "budget": record["budget"]["steps"],
        "settings": record.get("settings"),
        "gap_low": low,
        "gap_high": high,
        **{name: ends.get(name) for name in ("lower_bound", "upper_bound")},
        "best_rule": rule.get("name"),
        "best_rule_cost": rule.get("average_cost"),
        "code_version": record["method"]["code"],
        "model_version": record["model"].get("code"),
    }


def _rows(records: list[Record]) -> list[Row]:
    return list(map(_row, records, labels_of(map(variant_of, records))))


def load_results(folder: PathLike) -> "pandas.DataFrame":
    """Read the runs that `compare`, `benchmark` or `sweep` stored in a folder.

    Group by `variant`, and not by `algorithm`: a folder keeps the runs of earlier budgets, settings and code.

    Args:
        folder: The folder that they wrote to.

    Returns:
        A row for each run. The columns are `env_id`, the model's parameters, `algorithm`, `variant`, `seed`,
        `status`, `error`, `average_cost`, the model's metrics, `exact`, `converged`, `optimum` and `gap`; the
        bracket's `lower_bound`, `upper_bound`, `gap_low` and `gap_high`; `best_rule` and `best_rule_cost`; the
        training's `budget`, `steps`, `seconds`, `settings`, `curve` of (steps, gap), `steps_to_1_percent` and
        `agent` (a path in the folder); and for your own code, `code_version` and `model_version`. Budgets add
        `budget_NAME`, `price_NAME`, `over_budget` and `gap_at_usage`. A run that is over budget has an infinite `gap`
        here, so that no median or mean passes over it.

    Example:
        >>> import tempfile, freshma
        >>> with tempfile.TemporaryDirectory() as out:
        ...     study = freshma.benchmark(out, ["optimal", "fixed"], ["freshma/FD-Short-v0"])
        ...     freshma.load_results(out).groupby("variant")["gap"].median().round(2).to_dict()
        {'fixed': 0.3, 'optimal': 0.0}
    """
    import pandas

    rows = _rows(read_folder(folder))
    versions = {(row["env_id"], row["algorithm"], row["code_version"], row["model_version"]) for row in rows}
    mixed = {alike[0][1] for alike in group_by(versions, lambda each: each[:2]) if len(alike) > 1}
    if mixed:
        message = f"The runs of {', '.join(sorted(mixed))} are from several versions of your code. Group by `variant`."
        warnings.warn(message, FreshmaWarning, stacklevel=2)
    return pandas.DataFrame([{**row, "gap": math.inf} if row.get("over_budget") else row for row in rows])


def csv_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    if isinstance(value, dict | list | tuple):
        text = to_json(value) if value else None
        value = shown_value(value) if text and len(text) > _LONGEST_CELL else text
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
    writer.writerow([*map(csv_cell, names), "format_version"])
    writer.writerows([*(csv_cell(row.get(name)) for name in names), CSV_VERSION] for row in rows)
    content = text.getvalue().encode(errors="backslashreplace")
    if not path.exists() or path.read_bytes() != content:
        write_atomically(path, content, overwrite=True)
