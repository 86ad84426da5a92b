"""How fast a policy moves its prices to keep to the budgets. This is heuristic: it decides only what that costs.

Long steps make the prices noisy, which raises the cost, and short ones take long to find the right prices. A step is
set so that twice the usage would double the price within a time that is long enough to average out the noise.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from freshma_env.kernel.mdp import COST
from freshma_planners.brackets.relaxation.scheduling import BUDGETS, SERVED, Cohort, SchedulingRelaxation
from freshma_planners.policies.node_ranking import Pricing

# That time has at least this many services, services of each node, and independent events of the usage.
_SERVICES, _SERVICES_OF_EACH, _EVENTS = 20, 8, 60
_FEWEST_SLOTS, _MOST_SLOTS = 256, 20_000
# A policy aims below each limit by at least this share of the usage's size.
_RESERVE = 1e-3


class UsageResponse(NamedTuple):
    """How a node's usage of its budgets behaves under one policy. The last axis is for those budgets."""

    q_values: np.ndarray
    """For each row: its usage, and then the relative values of the usage."""
    event_sizes: np.ndarray
    """The usage's variance per slot in the long run, over its size."""


def _sizes(means: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The distance to the nearer end of the range, which an offset does not change."""
    return np.minimum(means - amounts.min(axis=0), amounts.max(axis=0) - means).clip(0)


def usage_response(cohort: Cohort, rows: np.ndarray) -> UsageResponse:
    arm, amounts = cohort.mdp, cohort.amounts[:, BUDGETS:]
    if not amounts.size:
        return UsageResponse(amounts, np.zeros(0))
    means, values = cohort.evaluate(rows, amounts)
    expected = arm.expected(values)
    variances = cohort.evaluate(rows, (arm.expected(values**2) - expected**2).clip(0))[0]
    sizes = _sizes(means, amounts)
    return UsageResponse(amounts + expected, np.divide(variances, sizes, out=np.ptp(amounts, axis=0), where=sizes > 0))


def pricing_for(relaxation: SchedulingRelaxation, responses: Mapping[Cohort, UsageResponse]) -> Pricing:
    """Each budget goes by the nodes that use it."""
    relaxed, limits = relaxation.relaxed, np.array(list(relaxation.problem.budgets.values()))
    usage, ranges, variances, costs, services, nodes = np.zeros((6, len(limits)))
    for cohort, means in zip(relaxation.cohorts, relaxed.means, strict=True):
        own, sizes = cohort.quantities[BUDGETS:] - BUDGETS, cohort.count * _sizes(means / cohort.count, cohort.amounts)
        usage[own] += sizes[BUDGETS:]
        ranges[own] += cohort.count * np.ptp(cohort.amounts[:, BUDGETS:], axis=0)
        variances[own] += sizes[BUDGETS:] * responses[cohort].event_sizes
        costs[own] += sizes[COST] + relaxed.weights[SERVED] * sizes[SERVED]
        services[own] += means[SERVED]
        nodes[own] += cohort.count
    # A usage at the end of its range gets the size of one event in the longest time.
    usage = np.where(usage > 0, usage, np.where(ranges > 0, ranges / _MOST_SLOTS, 1.0))
    for_services = np.maximum(_SERVICES, _SERVICES_OF_EACH * nodes) / np.maximum(services, 1 / _MOST_SLOTS)
    slots = np.maximum(for_services, _EVENTS * variances / usage**2).clip(_FEWEST_SLOTS, _MOST_SLOTS)
    prices, aims = relaxed.weights[BUDGETS:], limits - _RESERVE * usage
    return Pricing(prices, prices, aims, aims, np.maximum(prices, costs / usage) / (usage * slots))
