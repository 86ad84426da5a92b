"""Single points of the paper's plots: a chain's exact result, and a simulation's beside it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

from freshma_env.modeling.model import TOLERATED_LOSS
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.scoring import evaluate
from freshma_planners.evaluation.simulation import Simulation, simulate, simulate_network
from freshma_planners.optimum.solving import solve

Item = TypeVar("Item")
NEGLIGIBLE_LOSS = 1e-4


@dataclasses.dataclass(frozen=True)
class Point:
    """One row of a plot's CSV file. `low` to `high` is the 95% interval of a simulated `value`."""

    panel: str
    series: str
    source: str
    x: float
    y: float | None
    """The second coordinate of a map; None on a curve."""
    value: float
    low: float
    high: float
    loss_rate: float
    mark: str
    """Why the value needs care: "loss", "not settled", or nothing."""


@dataclasses.dataclass(frozen=True)
class Plot:
    """The labels and points of one plot."""

    title: str
    x_label: str
    y_label: str
    points: list[Point]
    log_x: bool = False
    log_y: bool = False


@dataclasses.dataclass(frozen=True)
class Reading:
    """A result with its source, before it is given a place in a plot."""

    source: Literal["chain", "mean field", "simulation"]
    result: Evaluation | Simulation

    def at(self, series: str, x: float, metric: str, panel: str = "", y: float | None = None) -> Point:
        result = self.result
        value, loss = getattr(result, metric), getattr(result, "loss_rate", 0.0)
        converged = result.run["settled"] if isinstance(result, Simulation) else result.converged
        mark = "loss" if loss > TOLERATED_LOSS else "" if converged else "not settled"
        low, high = (result.intervals or {}).get(metric, (value, value))
        return Point(panel, series, self.source, x, y, value, low, high, loss, mark)


class Experiment:
    """Evaluates and simulates the points, each simulation with a seed of its own. It reuses XD's between plots."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.slots = 20_000 if quick else 4_000_000
        self._xd: dict[tuple[int, float, int], list[Reading]] = {}

    def some(self, values: Sequence[Item]) -> list[Item]:
        """All the values, or the first two in a quick run."""
        return list(values[:2] if self.quick else values)

    @staticmethod
    def _seed(*identity: Any) -> int:
        """From the point itself, so that a plot is the same whether drawn alone or with the others."""
        return int.from_bytes(repr(identity).encode()) % 1_000_000_007

    def rule(self, env_id: str, rule: str, simulated: bool = True, **parameters: Any) -> list[Reading]:
        """A rule's exact result, and its simulation if that is wanted."""
        readings = [Reading("chain", evaluate(env_id, rule, **parameters))]
        return [*readings, self._simulated(env_id, rule, parameters)] if simulated else readings

    def _simulated(self, env_id: str, policy: Any, parameters: Mapping[str, Any]) -> Reading:
        seed = self._seed(env_id, parameters)
        return Reading(
            "simulation", simulate(env_id, policy, slots=self.slots, seed=seed, with_chain=False, **parameters)
        )

    def network(self, shorter: int = 1, **parameters: Any) -> Reading:
        """A simulation of a scheme that has no chain, `shorter` times shorter than the others."""
        return Reading(
            "simulation", simulate_network(parameters, slots=self.slots // shorter, seed=self._seed(parameters))
        )

    def fd(self, simulated: bool = True, **parameters: Any) -> list[Reading]:
        """The fixed rule, with queues long enough to lose nothing much, up to 80."""
        for limit in (6,) if self.quick else (20, 40, 80):
            # The grid of other bandwidths plays no part, and its long frames are slow to enumerate.
            values = {"queue_limit": limit, "bandwidths": (0.1,), **parameters}
            chain = Reading("chain", evaluate("freshma/FD-v0", "fixed", **values))
            if chain.result.loss_rate < NEGLIGIBLE_LOSS:
                break
        return [chain, self._simulated("freshma/FD-v0", "fixed", values)] if simulated else [chain]

    def xd(self, nodes: int, rate: float, reserved: int) -> list[Reading]:
        """The optimum with i_max = 1. The cap grows until the loss is negligible, or the model is very large."""
        if (nodes, rate, reserved) not in self._xd:
            # The queues that the load builds up, roughly, as a first guess.
            cap = 6 if self.quick else 10 + math.ceil((4.5 + 0.3 * nodes * (1 + 2 / (1 + reserved))) / (1 - 3 * rate))
            while True:
                values: dict[str, Any] = {
                    "num_nodes": nodes,
                    "arrival_rate": rate,
                    "max_reserved": reserved,
                    "max_packets": cap,
                }
                best = solve("freshma/XD-v0", relative_tolerance=1e-5, max_interval=1, **values)
                if self.quick or best.loss_rate < NEGLIGIBLE_LOSS or best.states > 500_000:
                    break
                cap = math.ceil(1.3 * cap)
            simulated = self._simulated("freshma/XD-v0", best.policy, {**values, "max_interval": 1})
            self._xd[nodes, rate, reserved] = [Reading("chain", best), simulated]
        return self._xd[nodes, rate, reserved]
