"""Stored runs as a flat table: a DataFrame, and the folder's results.csv."""

import csv
import io
import math
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from freshma_agents.metric_tables import Row
from freshma_agents.studies.identity import group_by, problem_key
from freshma_agents.studies.labels import budget_values, flat_parameters, labels_of, shown_value, title_of, variant_of
from freshma_agents.studies.records import read_folder
from freshma_agents.studies.schema import Record, criterion_of
from freshma_agents.studies.scores import score_of, yardstick_of
from freshma_agents.studies.summary import best_rule_of, is_overrun, optimum_of, steps_to_one_percent
from freshma_env.errors import FreshmaWarning
from freshma_env.files import PathLike, to_json, write_atomically
from freshma_env.result_keys import METRIC_PREFIX, PARAMETER_PREFIX, RESULT_KEYS, keeping_both

if TYPE_CHECKING:
    import pandas

CSV_FILE, CSV_VERSION = "results.csv", 1
_COPIED = (
    *("env_id", "algorithm", "seed", "status", "error", "steps", "seconds", "observation", "curve", "agent"),
    *("chosen_resets", "cpu_seconds"),
)
_ONLY_IN_CSV = ("cost_low", "cost_high", "format_version")
_NOT_IN_CSV = ("curve", "cost_curve", "intervals", "gap_range")
# A spreadsheet's cell holds little more.
_LONGEST_CELL = 32_000
_CSV_START = b'"env_id","algorithm","seed","status","error",'
# A spreadsheet that splits at semicolons or tabs starts a new cell after one.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def _own_columns(record: Record, label: str) -> Row:
    metrics, ends, rule = record.get("figures", {}), record.get("bracket") or {}, best_rule_of(record)
    low, high = metrics.get("gap_range") or (None, None)
    criterion, yardstick = criterion_of(record), yardstick_of(record)
    return {
        **{key: record.get(key) for key in _COPIED},
        "problem": title_of(record),
        "criterion": criterion.describe(),
        **record["criterion"],
        **budget_values(record),
        **{name: value for name, value in metrics.items() if name in RESULT_KEYS and name != "criterion"},
        "optimum": optimum_of(record),
        **{f"price_{name}": price for name, price in record.get("prices", {}).items()},
        "steps_to_1_percent": steps_to_one_percent(record),
        "variant": label,
        "budget": record["budget"]["steps"],
        "overrun": is_overrun(record),
        "settings": record.get("settings") or record["budget"]["settings"] or None,
        "gap_low": low,
        "gap_high": high,
        **{name: ends.get(name) for name in ("lower_bound", "upper_bound")},
        "score": score_of(record),
        "yardstick": yardstick and yardstick.kind,
        "yardstick_cost": yardstick and yardstick.cost,
        "best_rule": rule.get("name"),
        "best_rule_cost": rule.get(criterion.cost_name),
        "cost_curve": record.get("costs"),
        "code_version": record["method"]["code"],
        "model_version": record["model"].get("code"),
        "published": record.get("published", False),
        "problem_key": problem_key(record),
    }


def _joined(rows: list[Row], more: list[Row], prefix: str) -> list[Row]:
    """A name of `more` that is taken in any row gets the prefix in all."""
    taken = dict.fromkeys([*(name for row in rows for name in row), *_ONLY_IN_CSV])
    both = keeping_both(taken, {name: name for row in more for name in row}, prefix)
    column_of = {name: column for column, name in both.items() if name is not None}
    return [row | {column_of[name]: each[name] for name in each} for row, each in zip(rows, more, strict=True)]


def _metrics(record: Record) -> Row:
    return {name: value for name, value in record.get("figures", {}).items() if name not in RESULT_KEYS}


def rows_of(records: list[Record]) -> list[Row]:
    own = list(map(_own_columns, records, labels_of(map(variant_of, records))))
    with_parameters = _joined(own, list(map(flat_parameters, records)), PARAMETER_PREFIX)
    return _joined(with_parameters, list(map(_metrics, records)), METRIC_PREFIX)


def frame_of(rows: list[Row]) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame([{**row, "gap": math.inf} if row.get("over_budget") else row for row in rows])


def load_results(folder: PathLike) -> "pandas.DataFrame":
    """Read the runs that `compare`, `benchmark` or `sweep` stored in a folder.

    Group by `variant`, and not by `algorithm`: a folder keeps the runs of earlier budgets, settings and code.

    Args:
        folder: The folder that they wrote to.

    Returns:
        A row for each run. Its problem has the columns `env_id`, the model's parameters, `problem` (a title) and
        `criterion` (in words), with any `horizon`, `discount` and `start`. Its algorithm has `algorithm`, `variant`,
        `seed`, `settings`, `status` and `error`, and for your own code `code_version` and `model_version`.

        The results are `average_cost`, any `total_cost` or `discounted_cost`, the model's metrics, `exact` and
        `converged`. These are of the criterion: `optimum` and `gap`; the bracket's `lower_bound`, `upper_bound`,
        `gap_low` and `gap_high`; `best_rule` and `best_rule_cost`; the `score` of `rank`, with its `yardstick` and
        `yardstick_cost`. Budgets add `budget_NAME`, `price_NAME`, `over_budget` and `gap_at_usage`. A run that is over
        budget has an infinite `gap` here, so that no median or mean passes over it.

        The training has its `budget` of steps, the counted `steps` and `chosen_resets`, `overrun`, `seconds`,
        `cpu_seconds`, a `curve` of (steps, gap), a `cost_curve` of (steps, cost), `steps_to_1_percent` and `agent`
        (a path in the folder). A parameter or a metric whose name is taken has `parameter_` or `mean_` before it.

    Example:
        >>> import tempfile, freshma
        >>> with tempfile.TemporaryDirectory() as out:
        ...     study = freshma.benchmark(out, ["optimal", "fixed"], ["freshma/FD-Short-v0"])
        ...     freshma.load_results(out).groupby("variant")["gap"].median().round(2).to_dict()
        {'fixed': 0.3, 'optimal': 0.0}
    """
    rows = rows_of(read_folder(folder))
    versions = {(row["env_id"], row["algorithm"], row["code_version"], row["model_version"]) for row in rows}
    mixed = {alike[0][1] for alike in group_by(versions, lambda each: each[:2]) if len(alike) > 1}
    if mixed:
        message = f"The runs of {', '.join(sorted(mixed))} are from several versions of your code. Group by `variant`."
        warnings.warn(message, FreshmaWarning, stacklevel=2)
    return frame_of(rows)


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
    path, rows, text = folder / CSV_FILE, rows_of(records), io.StringIO()
    if path.exists() and not _is_ours(path):
        warnings.warn(f"{path} is not freshma's own, so it is left as it is.", FreshmaWarning, stacklevel=2)
        return
    for row, record in zip(rows, records, strict=True):
        intervals = row.get("intervals") or {}
        row["cost_low"], row["cost_high"] = intervals.get(criterion_of(record).cost_name, (None, None))
        row["caveats"] = " ".join(row.get("caveats", [])) or None
    names = dict.fromkeys(name for row in rows for name in row if name not in _NOT_IN_CSV)
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow([*map(csv_cell, names), "format_version"])
    writer.writerows([*(csv_cell(row.get(name)) for name in names), CSV_VERSION] for row in rows)
    content = text.getvalue().encode(errors="backslashreplace")
    if not path.exists() or path.read_bytes() != content:
        write_atomically(path, content, overwrite=True)
