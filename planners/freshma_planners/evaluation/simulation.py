"""Run a policy on the node simulator, and set the chain's figures beside the result."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaWarning
from freshma_env.intervals import BATCHES, Figures
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.simulator import counterparts
from freshma_env.simulator.measuring import measure
from freshma_env.simulator.network import Network
from freshma_env.simulator.stepped import SteppedNetwork
from freshma_planners.evaluation import sampling
from freshma_planners.evaluation.scoring import evaluate_quietly, warn_of_caveats, why_too_large
from freshma_planners.policies.shortcuts import as_state_function
from freshma_planners.policies.wrapped_envs import ContinuingBatch
from freshma_planners.policies.wrapped_policy import WrappedPolicy, wrap_policy

DEFAULT_SLOTS = 1_000_000
Measured = tuple[Figures, dict[str, tuple[float, float]], dict[str, Any]]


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


class _Nodes(ContinuingBatch):
    """Networks of separate nodes in place of the chain."""

    def __init__(self, problem: Problem, generator: np.random.Generator, size: int) -> None:
        super().__init__(problem.stepped_model, size)
        self._networks = [SteppedNetwork(problem, seed) for seed in generator.integers(2**62, size=size).tolist()]
        self.watched, self.figures = self._networks[0].watched, self._networks[0].figures

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        costs = [network.step(action) for network, action in zip(self._networks, actions.tolist(), strict=True)]
        self.states[:] = [network.state for network in self._networks]
        features, masks = self.look()
        return features, -np.array(costs), masks

    def totals(self) -> np.ndarray:
        return np.array([network.totals() for network in self._networks])


def _step_by_step(wrapped: WrappedPolicy, slots: int | None, warmup: int | None, seed: int, progress: bool) -> Measured:
    """As `measure`, but the policy is asked in every step, about several networks at once."""
    problem, seed = wrapped.problem, check_integer("seed", seed)
    step_length = getattr(problem.model, "step_length", 1)
    steps = math.ceil(check_integer("slots", DEFAULT_SLOTS if slots is None else slots, 10 * BATCHES) / step_length)
    warmup = None if warmup is None else math.ceil(check_integer("warmup", warmup) / step_length)
    new_batch = functools.partial(_Nodes, problem, np.random.default_rng(seed))
    result = sampling.run(
        wrapped, new_batch, BATCHES, steps, seed, warmup=warmup, hurried=slots is None, progress=progress
    )
    if not result.settled:
        warnings.warn("The run has not settled, so its intervals are too narrow. Raise slots.", FreshmaWarning, 3)
    lengths = {"slots": round(result.steps * result.copies * step_length), "warmup": round(result.warmup * step_length)}
    return result.figures, result.intervals, {**lengths, "seed": seed, "settled": result.settled}


def simulate(
    env: Source,
    policy: Any,
    *,
    slots: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    with_chain: bool = True,
    vectorized: bool = False,
    through_wrappers: bool | None = None,
    deterministic: bool = True,
    progress: bool = True,
    **parameters: Any,
) -> Simulation:
    """Run anything that `evaluate` takes on separate nodes, for `slots` after a `warmup` that by default fits.

    `slots` is a million by default, or for a policy that is asked in every step as many as fit into a minute.
    """
    problem = problem_of(env, parameters)
    wrapped = wrap_policy(
        problem, policy, vectorized, env=env, through_wrappers=through_wrappers, deterministic=deterministic
    )
    rule = policy if isinstance(policy, str) and not wrapped.wrappers.acting else None
    network = counterparts.network_of(problem, rule)
    # Remembered answers serve only a function of the state, and pay only where states recur.
    states_recur = problem.fully_observed and problem.model.fewest_states() <= problem.max_states
    if (states_recur or wrapped.rule) and (function := as_state_function(wrapped)):
        controller = counterparts.controller_of(problem, rule, lambda: function)
        cost = functools.partial(counterparts.average_cost, problem)
        with wrapped.running():
            figures, intervals, run = measure(
                network, DEFAULT_SLOTS if slots is None else slots, warmup, seed, controller, cost
            )
    else:
        figures, intervals, run = _step_by_step(wrapped, slots, warmup, seed, progress)
    warn_of_caveats(problem.model.caveats(figures), rule or "this policy")
    chain, notes = None, list(wrapped.notes)
    if with_chain and problem.fully_observed and why_too_large(problem):
        notes.append("The chain is too large to evaluate, so it has no figures here.")
    elif with_chain:
        steps = min(run["slots"], 4_000_000, 400_000_000 // len(problem.stepped_model.fields()))
        result = evaluate_quietly(problem, wrapped, steps=steps, seed=seed, progress=progress)
        chain = {"average_cost": result.average_cost, **result.metrics}
        notes += [] if result.exact else ["The chain's figures are simulated too."]
    return Simulation(figures, intervals, {**problem.to_json(), **run}, chain, notes)


def simulate_network(
    parameters: Mapping[str, Any], *, slots: int = DEFAULT_SLOTS, warmup: int | None = None, seed: int = 0
) -> Simulation:
    """Run any scheme of the paper's framework under its fixed rule. docs/simulator.md lists the parameters."""
    network = Network.from_values(parameters)
    figures, intervals, run = measure(network, slots, warmup, seed)
    warn_of_caveats(network.caveats(figures), "this scheme")
    return Simulation(figures, intervals, {"env_id": "network", "parameters": network.parameters(), **run})
