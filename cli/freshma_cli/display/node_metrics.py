"""A `Scheduling` has metrics for each of its nodes, which would crowd a table or a plot."""

import re
from collections.abc import Container, Mapping
from typing import Any

LEFT_OUT = "Each node's own results are left out here. The JSON output and results.csv have them."


def has_nodes(row: Mapping[str, Any], least: int = 1) -> bool:
    return all(f"cost_{node}" in row for node in range(least))


def without_nodes(row: Mapping[str, Any], budgets: Container[str]) -> dict[str, Any]:
    """A node's usage stays if it has a budget."""
    crowded = has_nodes(row)
    return {
        name: value for name, value in row.items() if not (crowded and re.search(r"_\d+$", name)) or name in budgets
    }
