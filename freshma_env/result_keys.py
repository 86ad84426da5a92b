"""A user's tallies, measures and parameters stand beside freshma's own entries in JSON, rows and tables.

Where two share a name, both are kept: freshma's own entry keeps the name, and the user's gets a prefix.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.warning import warn

METRIC_PREFIX, PARAMETER_PREFIX = "mean_", "parameter_"

RESULT_KEYS = frozenset(
    """agent algorithm average_cost best_rule best_rule_cost best_rule_gap best_rule_gap_range bracket budgets
    build_seconds caveats converged criterion discount discounted_cost env_id exact exploring_starts gap gap_at_usage
    gap_range hidden_by_caps interrupted intervals lower_bound name notes observation over_budget parameters policy
    prices saved_policy seconds seed settings simulated_steps solve_seconds states steps sweeps total_cost trap
    upper_bound chosen_resets cpu_seconds overrun""".split()  # noqa: SIM905
)
"""What stands beside the metrics in a result's JSON, in a comparison's row or in the command's table."""
_RESULT_ATTRIBUTES = ("metrics", "occupancy", "problem", "table", "values", "width")


def metric_key(name: str) -> str:
    """The key of a metric in flat data. In a result's `metrics` it always has its own name."""
    return METRIC_PREFIX + name if name in RESULT_KEYS else name


def flat_metrics(metrics: Mapping[str, Any]) -> dict[str, Any]:
    return {metric_key(name): value for name, value in metrics.items()}


def keeping_both(first: Mapping[str, Any], second: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The entries of both. One of `second` whose name is taken gets the prefix."""
    merged = dict(first)
    for name, value in second.items():
        key = name
        while key in merged or (key != name and key in second):
            key = prefix + key
        merged[key] = value
    return merged


def check_metric_names(new: Iterable[str], earlier: Iterable[str] = ()) -> None:
    """Refuse tallies or measures that could not be told apart, and say where to find those that are renamed."""
    keys = set(map(metric_key, earlier))
    for name in new:
        if (key := metric_key(name)) in keys:
            raise name_taken(key)
        keys.add(key)
        if name in RESULT_KEYS or name in _RESULT_ATTRIBUTES:
            renamed = f" Tables and JSON call it {key!r}." if key != name else ""
            warn(
                f"A tally or measure is called {name!r}, like a part of freshma's results. Read yours as "
                f"result.metrics[{name!r}], or give it another name.{renamed}"
            )


def name_taken(name: str) -> FreshmaError:
    return FreshmaError(f"The results have an entry {name!r} already. Give the tally or measure another name.")
