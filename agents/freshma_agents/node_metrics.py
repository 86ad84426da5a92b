"""A `Scheduling` has metrics for each of its nodes, which would crowd a table or a plot."""

import re
from collections.abc import Container, Mapping, Sequence
from typing import Any

LEFT_OUT = "Each node's own results are left out here. The metrics, the JSON output and results.csv have them."


def has_nodes(row: Mapping[str, Any], least: int = 1) -> bool:
    return all(f"cost_{node}" in row for node in range(least))


def without_nodes(row: Mapping[str, Any], budgets: Container[str]) -> dict[str, Any]:
    """A node's usage stays if it has a budget."""
    crowded = has_nodes(row)
    return {
        name: value for name, value in row.items() if not (crowded and re.search(r"_\d+$", name)) or name in budgets
    }


def for_table(rows: Sequence[Mapping[str, Any]], budgets: Container[str]) -> tuple[list[dict[str, Any]], list[str]]:
    """The rows without the nodes' own metrics, and a note if there were any."""
    return [without_nodes(row, budgets) for row in rows], [LEFT_OUT] * any(map(has_nodes, rows))
