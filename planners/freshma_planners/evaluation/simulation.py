"""Run a policy on the node simulator, and set the chain's metrics beside the result."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.intervals import BATCHES, Estimate
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_integer
from freshma_env.models.networks.decentralised import check_single_agent
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.simulator import counterparts
from freshma_env.simulator.metrics import measure
from freshma_env.simulator.network import Network
from freshma_env.simulator.stepped import SteppedNetwork
from freshma_env.warning import warn
from freshma_planners.evaluation import sampling
from freshma_planners.evaluation.result import metric_named
from freshma_planners.evaluation.scoring import evaluate_quietly, warn_of_caveats, why_too_large
from freshma_planners.foreign.shortcuts import as_state_function
from freshma_planners.foreign.wrapped_envs import ContinuingBatch
from freshma_planners.foreign.wrapped_policy import WrappedPolicy, adapt

DEFAULT_SLOTS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Simulation:
    """What a network of separate nodes did. Each metric, such as `packet_delay` or `delay_p99`, is also an attribute.

    Attributes:
        figures: The metrics by name. `metrics` is the same.
        intervals: The 95% confidence interval of each metric.
        run: The environment and its parameters, `slots`, `warmup`, `seed`, and `settled`, which is false if the run
            has not converged.
        chain: What the Markov chain gives for the same policy, unless it is too large.
        notes: What the user should know about these results.
    """

    figures: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    run: dict[str, Any]
    chain: dict[str, float] | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def metrics(self) -> dict[str, float]:
        """The metrics by name, as on an `Evaluation`."""
        return self.figures

    def __getattr__(self, name: str) -> float:
        return metric_named(self.__dict__.get("figures", {}), name)

    def to_json(self) -> dict[str, Any]:
        """All of it as JSON data, with the run's settings and the metrics at the top level."""
        return {**self.run, **self.figures, "intervals": self.intervals, "chain": self.chain, "notes": self.notes}


class _Nodes(ContinuingBatch):
    """Networks of separate nodes in place of the chain."""

    def __init__(self, problem: Problem, generator: np.random.Generator, size: int) -> None:
        super().__init__(problem.stepped_model, size)
        self._networks = [SteppedNetwork(problem, seed) for seed in generator.integers(2**62, size=size).tolist()]
        self.watched, self.metrics = self._networks[0].watched, self._networks[0].metrics

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        costs = [network.step(action) for network, action in zip(self._networks, actions.tolist(), strict=True)]
        self.states[:] = [network.state for network in self._networks]
        features, masks = self.look()
        return features, -np.array(costs), masks

    def totals(self) -> np.ndarray:
        return np.array([network.totals() for network in self._networks])


def _step_by_step(wrapped: WrappedPolicy, slots: int | None, warmup: int | None, seed: int, progress: bool) -> Estimate:
    """As `measure`, but the policy is asked in every step. The result counts slots, and not steps."""
    step_length = getattr(wrapped.problem.model, "step_length", 1)
    steps = math.ceil(check_integer("slots", DEFAULT_SLOTS if slots is None else slots, 10 * BATCHES) / step_length)
    warmup = None if warmup is None else math.ceil(check_integer("warmup", warmup) / step_length)
    new_batch = functools.partial(_Nodes, wrapped.problem, np.random.default_rng(seed))
    seconds = None if slots else sampling.DEFAULT_SECONDS
    result = sampling.run(wrapped, new_batch, BATCHES, steps, seed, warmup=warmup, seconds=seconds, progress=progress)
    slots, warmup = round(result.steps * result.copies * step_length), round(result.warmup * step_length)
    return dataclasses.replace(result, copies=1, steps=slots, warmup=warmup)


def _simulation_of(result: Estimate, subject: dict[str, Any], seed: int) -> Simulation:
    if not result.converged:
        warn(
            "The run has not converged, so its intervals are too narrow. Raise slots, or lower arrival_rate if the "
            "queues grow without bound."
        )
    settings = {"slots": result.steps, "warmup": result.warmup, "seed": seed, "settled": result.converged}
    return Simulation(result.metrics, result.intervals, {**subject, **settings})


@takes_parameters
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
    """Run a policy on a network of separate nodes, to check the Markov chain that stands for it.

    Args:
        env: An ID, an environment, or a function that makes one, of one of the paper's protocols.
        policy: Anything that `evaluate` takes.
        slots: The slots to measure. The default is a million, or for a policy that is asked in every step as many
            as fit into a minute.
        warmup: The slots before those. By default it grows until the empty start is forgotten.
        seed: Seeds the arrivals and the channel.
        with_chain: Whether to evaluate the policy on the chain too.
        vectorized: As in `evaluate`.
        through_wrappers: As in `evaluate`.
        deterministic: As in `evaluate`.
        progress: Whether a long run shows a progress bar.
        **parameters: The parameters of an ID.

    Returns:
        A `Simulation`, with the network's metrics and their intervals, and the chain's metrics beside them.

    Example:
        >>> run = freshma.simulate("freshma/Polling-v0", "round-robin", slots=200_000)
        >>> round(run.average_aoii, 1), round(run.chain["average_aoii"], 1)
        (1.1, 1.1)
    """
    problem, seed = problem_of(env, parameters), check_integer("seed", seed)
    check_single_agent(problem.model)
    problem.criterion.refuse_in("The node simulator measures the long run from an empty network, so simulate")
    if problem.measures:
        raise FreshmaError("The node simulator has no fields for measures to read. Pass them to evaluate.")
    wrapped = adapt(
        problem, policy, vectorized, env=env, through_wrappers=through_wrappers, deterministic=deterministic
    )
    rule = policy if isinstance(policy, str) and not wrapped.wrappers.acting else None
    network = counterparts.network_of(problem, rule)
    # Remembered answers serve only a function of the state, and pay only where states recur.
    states_recur = not problem.as_receiver and problem.model.fewest_states() <= problem.max_states
    if (states_recur or wrapped.rule) and (function := as_state_function(wrapped)):
        controller = counterparts.controller_of(problem, rule, lambda: function)
        cost = functools.partial(counterparts.average_cost, problem)
        with wrapped.running():
            result = measure(network, DEFAULT_SLOTS if slots is None else slots, warmup, seed, controller, cost)
    else:
        result = _step_by_step(wrapped, slots, warmup, seed, progress)
    simulation = _simulation_of(result, problem.to_json(), seed)
    warn_of_caveats(problem.caveats(result.metrics), rule or "this policy")
    chain, notes = None, list(wrapped.notes)
    if problem.budgets:
        notes.append("The node simulator does not check budgets. Use evaluate or compare for that.")
    if with_chain and not problem.as_receiver and why_too_large(problem):
        notes.append("The chain is too large to evaluate, so it has no results here.")
    elif with_chain:
        steps = min(result.steps, 4_000_000, 400_000_000 // len(problem.stepped_model.fields()))
        on_chain = evaluate_quietly(problem, wrapped, steps=steps, seed=seed, progress=progress)
        chain = {"average_cost": on_chain.average_cost, **on_chain.metrics}
        notes += [] if on_chain.exact else ["The chain's results are simulated too."]
    return dataclasses.replace(simulation, chain=chain, notes=notes)


def simulate_network(
    parameters: Mapping[str, Any], *, slots: int = DEFAULT_SLOTS, warmup: int | None = None, seed: int = 0
) -> Simulation:
    """Run any scheme of the paper's framework on separate nodes, under the scheme's fixed rule.

    Args:
        parameters: The network, such as `multiplexing`, `access` and `num_nodes`. docs/simulator.md lists them all.
        slots: The slots to measure.
        warmup: The slots before those. By default it grows until the empty start is forgotten.
        seed: Seeds the arrivals and the channel.

    Returns:
        A `Simulation` with no `chain`.

    Example:
        >>> round(freshma.simulate_network({"arrival_rate": 0.1}, slots=200_000).throughput, 2)
        0.1
    """
    network, seed = Network.from_values(parameters), check_integer("seed", seed)
    result = measure(network, slots, warmup, seed)
    warn_of_caveats(network.caveats(result.metrics), "this scheme")
    return _simulation_of(result, {"env_id": "network", "parameters": network.parameters()}, seed)
