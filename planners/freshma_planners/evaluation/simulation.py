"""Run a policy on the node simulator, and set the chain's figures beside the result."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from freshma_env.errors import FreshmaError
from freshma_env.problem import Source, problem_of
from freshma_env.simulator import counterparts
from freshma_env.simulator.measuring import measure
from freshma_env.simulator.network import Network
from freshma_planners.evaluation.scoring import evaluate_quietly, warn_of_caveats, why_too_large
from freshma_planners.policies.adapters import player_of


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Each of the `figures`, such as `packet_delay` or `delay_p99`, is also an attribute."""

    figures: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    """95% confidence intervals."""
    run: dict[str, Any]
    chain: dict[str, float] | None = None
    """What the chain gives for the same policy, unless it is too large."""
    notes: list[str] = dataclasses.field(default_factory=list)

    def __getattr__(self, name: str) -> float:
        figures = self.__dict__.get("figures", {})
        if name not in figures:
            raise AttributeError(f"There is no {name!r} here. The figures are: {', '.join(figures)}.")
        return figures[name]

    def to_json(self) -> dict[str, Any]:
        return {**self.run, **self.figures, "intervals": self.intervals, "chain": self.chain, "notes": self.notes}


def simulate(
    env: Source,
    policy: Any,
    *,
    slots: int = 1_000_000,
    warmup: int | None = None,
    seed: int = 0,
    with_chain: bool = True,
    vectorized: bool = False,
    through_wrappers: bool | None = None,
    deterministic: bool = True,
    progress: bool = True,
    **parameters: Any,
) -> Simulation:
    """Run anything that `evaluate` takes on separate nodes, for `slots` after a `warmup` that by default fits."""
    problem = problem_of(env, parameters)
    player = player_of(
        problem, policy, vectorized, env=env, through_wrappers=through_wrappers, deterministic=deterministic
    )
    rule = policy if isinstance(policy, str) and not player.wrappers.acting else None
    network = counterparts.network_of(problem, rule)
    if not player.is_function_of_state():
        raise FreshmaError("This policy keeps a memory or draws random numbers. Use evaluate.")
    controller = counterparts.controller_of(problem, rule, lambda: player.decide)
    cost = functools.partial(counterparts.average_cost, problem)
    figures, intervals, run = measure(network, slots, warmup, seed, controller, cost)
    warn_of_caveats(problem.model.caveats(figures), rule or "this policy")
    chain, notes = None, list(player.notes)
    if with_chain and problem.fully_observed and why_too_large(problem):
        notes.append("The chain is too large to evaluate, so it has no figures here.")
    elif with_chain:
        steps = min(slots, 4_000_000, 400_000_000 // len(problem.stepped_model.fields()))
        result = evaluate_quietly(problem, player, steps=steps, seed=seed, progress=progress)
        chain = {"average_cost": result.average_cost, **result.metrics}
        notes += [] if result.exact else ["The chain's figures are simulated too."]
    return Simulation(figures, intervals, {**problem.to_json(), **run}, chain, notes)


def simulate_network(
    parameters: Mapping[str, Any], *, slots: int = 1_000_000, warmup: int | None = None, seed: int = 0
) -> Simulation:
    """Run any scheme of the paper's framework under its fixed rule. docs/simulator.md lists the parameters."""
    network = Network.from_values(parameters)
    figures, intervals, run = measure(network, slots, warmup, seed)
    warn_of_caveats(network.caveats(figures), "this scheme")
    return Simulation(figures, intervals, {"env_id": "network", "parameters": network.parameters(), **run})
