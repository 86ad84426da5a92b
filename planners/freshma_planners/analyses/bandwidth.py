"""FD's best fixed bandwidth."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.models.protocols.fd import FD
from freshma_env.problem import Problem
from freshma_planners.evaluation.scoring import evaluate


def fd_bandwidth(values: Mapping[str, Any]) -> dict[str, Any]:
    searched = ("reservation_bandwidth", "bandwidths")
    for name in searched:
        if name in values:
            raise FreshmaError(f"fd-bandwidth searches the whole stable range, so it takes no {name}.")
    model = FD.from_values(values)
    best = model.reservation_bandwidth
    only_best = dataclasses.replace(model, bandwidths=(best,))
    result = evaluate(Problem("freshma/FD-v0", "freshma/FD-v0", only_best), "fixed")
    low, high = model.stable_range()
    return {
        "reservation_bandwidth": best,
        **result.metrics,
        "lowest_stable_bandwidth": low,
        "highest_stable_bandwidth": high,
        "converged": result.converged,
        "parameters": {name: value for name, value in model.parameters().items() if name not in searched},
    }
