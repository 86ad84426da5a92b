"""A policy's trap, as data and in words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from freshma_env.kernel.state_space import StateSpace
from freshma_env.stepping.starts import shown_state
from freshma_planners.chains.traps import find_trap


def trap_of(space: StateSpace, table: np.ndarray, occupancy: np.ndarray, start: int) -> dict[str, Any] | None:
    """None, unless the long-run cost comes from states that a run seldom gets to. `state` is the commonest."""
    chain = space.under(table)
    trap = find_trap(chain.transitions(), chain.costs, occupancy, start)
    if trap is None:
        return None
    return {
        "state": shown_state(space.model, space.states[trap.states[0]]),
        "states": len(trap.states),
        "closed": bool(trap.closed),
        "certain": bool(trap.converged),
        **{name: float(getattr(trap, name)) for name in ("share", "cost_inside", "mean_steps", "cost_until")},
    }


def describe_trap(trap: Mapping[str, Any]) -> str:
    where = ", ".join(f"{name}={value}" for name, value in trap["state"].items()) or "the empty state"
    size = f"{trap['states']:,} states around {where}" if trap["states"] > 1 else f"the state {where}"
    return (
        f"The long-run cost comes from a trap that it {'never' if trap['closed'] else 'seldom'} leaves: {size}, at a "
        f"cost of {trap['cost_inside']:.4f}. It takes {trap['mean_steps'] or math.inf:.2g} steps on average to fall "
        f"in, and until then the cost is {trap['cost_until']:.4f}."
    ) + ("" if trap["certain"] else " Those two numbers did not converge.")
