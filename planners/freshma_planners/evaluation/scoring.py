"""A policy's cost and metrics: exact where they can be, and otherwise simulated."""

import dataclasses
import functools
from typing import Any

from freshma_env.kernel.exploring import why_refused
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_integer
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.warning import warn
from freshma_planners.access.adapting import LocalPolicies, adapt_locally
from freshma_planners.access.exact import why_not_exact
from freshma_planners.access.scoring import evaluate_locally
from freshma_planners.evaluation.caps import cap_caveats
from freshma_planners.evaluation.estimating import simulated
from freshma_planners.evaluation.exact import evaluate_table
from freshma_planners.evaluation.networks import TOO_MANY_STATES, evaluate_on_network, network_for
from freshma_planners.evaluation.result import (
    READS_HIDDEN_STATE,
    Evaluation,  # Earlier releases pickled it under this module.
)
from freshma_planners.evaluation.trap_report import describe_trap, trap_of
from freshma_planners.foreign.shortcuts import table_policy_of
from freshma_planners.foreign.wrapped_policy import WrappedPolicy, adapt
from freshma_planners.kernel import space_of
from freshma_planners.policies.table_policy import HorizonPolicy, TablePolicy
from freshma_planners.products.forms import NO_CONTROLLER, may_be_exact, network_of
from freshma_planners.products.network import Network
from freshma_planners.products.results import NetworkEvaluation


def why_too_large(problem: Problem) -> str | None:
    """None if the whole state can be enumerated."""
    return NO_CONTROLLER if isinstance(problem.model, Decentralised) else why_refused(problem.model, problem.max_states)


def adapt_to(problem: Problem, policy: Any, vectorized: bool = False, **how: Any) -> WrappedPolicy | LocalPolicies:
    """`adapt`, also for nodes that decide alone."""
    return (adapt_locally if isinstance(problem.model, Decentralised) else adapt)(problem, policy, vectorized, **how)


def _on_joint_kernel(problem: Problem, policy: WrappedPolicy) -> Evaluation | None:
    if problem.as_receiver or why_too_large(problem) or (table := table_policy_of(policy)) is None:
        return None
    space = space_of(problem)
    table = (HorizonPolicy if table.depends_on_slot else TablePolicy)(problem, space.states, table.table_on(space))
    reads_hidden = not problem.fully_observed and table.reads_hidden_state()
    result = evaluate_table(space, table, problem=problem)
    return dataclasses.replace(result, table=table, notes=(*policy.notes, *[READS_HIDDEN_STATE] * reads_hidden))


def _on_network(policy: WrappedPolicy, network: Network) -> Evaluation | None:
    result = evaluate_on_network(policy, network, functools.partial(_on_joint_kernel, policy.problem, policy))
    reads_hidden = [READS_HIDDEN_STATE] * (policy.table is not None and policy.table.reads_hidden_state())
    return result and dataclasses.replace(result, notes=(*policy.notes, *result.notes, *reads_hidden))


def evaluate_quietly(
    problem: Problem,
    policy: Any,
    vectorized: bool = False,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Evaluation:
    """`evaluate` without its warnings. `policy` may be a `WrappedPolicy` already."""
    wrapped = adapt_to(problem, policy, vectorized)
    if isinstance(wrapped, LocalPolicies):
        return evaluate_locally(dataclasses.replace(wrapped, problem=problem), steps, seed, progress)
    network = network_for(wrapped)
    result = _on_network(wrapped, network) if network else _on_joint_kernel(problem, wrapped)
    return result or simulated(wrapped, steps, seed, progress=progress)


def with_trap(problem: Problem, result: Evaluation) -> Evaluation:
    """The result with its trap, if it is an exact long run that has one. The search can cost more than that did."""
    if isinstance(result, NetworkEvaluation):
        return result
    if result.table is None or result.occupancy is None or problem.criterion.horizon is not None:
        return result
    space = space_of(problem)
    trap = trap_of(space, result.table.table_on(space), result.occupancy, problem.start_in(space))
    return dataclasses.replace(result, trap=trap, notes=(*result.notes, describe_trap(trap))) if trap else result


def _with_discount(problem: Problem, discount: float | None) -> Problem:
    """Budgets on long-run means may stand beside a discount here, since nothing is minimised."""
    checked = problem_of(problem.without_budgets(), {"discount": discount})
    return dataclasses.replace(problem, criterion=checked.criterion)


def warn_of_size(problem: Problem) -> None:
    if (network := network_of(problem)) and may_be_exact(network, problem.max_states):
        return
    why_simulated = why_not_exact if isinstance(problem.model, Decentralised) else why_too_large
    if not problem.as_receiver and (reason := why_simulated(problem)):
        warn(f"The results are simulated, and not exact. {reason}")


def caveats_of(problem: Problem, result: Evaluation) -> list[str]:
    return [*problem.caveats(result.metrics), *cap_caveats(result.hidden_by_caps), *result.own_caveats]


def warn_of_result(problem: Problem, result: Evaluation, subject: str) -> None:
    if not result.converged:
        message = (
            f"The evaluation of {subject} did not converge, perhaps because its chain mixes too slowly for its size. "
            f"{problem.model.advice_on_size()}."
            if result.exact
            else f"The simulation of {subject} has not converged, so its intervals may miss the truth. Raise steps."
        )
        warn(message)
    if TOO_MANY_STATES in result.notes:
        warn(TOO_MANY_STATES)
    if result.trap:
        warn(f"Under {subject}: {describe_trap(result.trap)}")
    warn_of_caveats(caveats_of(problem, result), subject)


def warn_of_caveats(caveats: list[str], subject: str) -> None:
    for caveat in caveats:
        warn(f"Under {subject}, {caveat}")


@functools.partial(takes_parameters, yielding_to_ids=("discount",))
def evaluate(
    env: Source,
    policy: Any,
    *,
    vectorized: bool = False,
    through_wrappers: bool | None = None,
    deterministic: bool = True,
    discount: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **parameters: Any,
) -> Evaluation:
    """Compute the cost that a policy would have in a plain loop over the environment.

    The result is exact if the state decides the action and the model is small enough. Otherwise it is simulated,
    and `notes` say why. Copies of the wrappers and of an agent are run, so yours stay as they are.

    Args:
        env: An ID, a model, an environment, or a function that makes one.
        policy: A rule's name ("random" is always one); a table of actions, shape (states,), or of probabilities,
            shape (states, actions), or under a horizon one such table for each slot; a function or torch module
            from an observation to an action or to probabilities; or an agent with Stable-Baselines3's `predict`.
            For random access it is one node's policy, which every node follows, or a dict with one for each agent.
        vectorized: Whether a function takes a batch of observations, and returns a batch.
        through_wrappers: Whether the policy acts through the environment's wrappers. By default an agent with
            `predict` does, and so does a function if `env` is a function too. Any other policy skips them, with a
            warning.
        deterministic: Whether an agent takes its likeliest action, or samples as it did in training.
        discount: With this factor, between 0 and 1, the result also has the `discounted_cost`.
        steps: The steps of a simulation. The default is four million, or as many as fit into a minute.
        seed: Seeds a simulation.
        progress: Whether a long simulation shows a progress bar.
        **parameters: With an ID or a model, its parameters. With any `env`: `horizon`, a number of slots, whose
            cost is the `total_cost`; `start`, the first state as a dict of fields; `measures`, a dict of functions
            `f(state, action)` whose means join the metrics; and `budgets`, a dict of limits on tallies or measures.

    Returns:
        An `Evaluation`, with `average_cost`, `metrics`, and `intervals` unless it is `exact`.

    Example:
        >>> result = freshma.evaluate("freshma/Polling-v0", lambda observation: int(observation[5] > observation[2]))
        >>> round(result.average_cost, 3), result.exact
        (1.017, True)
    """
    problem = _with_discount(problem_of(env, parameters), discount)
    steps, seed = None if steps is None else check_integer("steps", steps, 1), check_integer("seed", seed)
    wrapped = adapt_to(
        problem, policy, vectorized, env=env, through_wrappers=through_wrappers, deterministic=deterministic
    )
    warn_of_size(problem)
    result = with_trap(problem, evaluate_quietly(problem, wrapped, steps=steps, seed=seed, progress=progress))
    warn_of_result(problem, result, policy if isinstance(policy, str) else "this policy")
    return result
