"""The long-run figures of a policy, from the empty state: exact where they can be, and otherwise simulated."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaWarning, ModelTooLargeError
from freshma_env.intervals import Estimate
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.model import COST, Model
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Problem, Source, problem_of
from freshma_planners.chains.long_run import long_run_shares
from freshma_planners.evaluation import sampling
from freshma_planners.evaluation.trap_report import trap_in_words, trap_of
from freshma_planners.kernel import chain_of, row_weights, space_of
from freshma_planners.policies.shortcuts import as_table
from freshma_planners.policies.table_policy import TablePolicy
from freshma_planners.policies.wrapped_policy import wrap_policy


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """Each of the model's `metrics`, such as `peak_aoii` or `loss_rate`, is also an attribute."""

    average_cost: float
    metrics: dict[str, float]
    converged: bool = True
    """For simulated figures: whether the run has settled, so that their intervals hold."""
    intervals: dict[str, tuple[float, float]] | None = None
    """The 95% interval of each figure if they were simulated, and None if they are exact."""
    occupancy: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """The long-run share of steps in each state, if the figures are exact."""
    table: TablePolicy | None = dataclasses.field(default=None, repr=False)
    """What the policy does in each state, through its wrappers, if the figures are exact."""
    trap: dict[str, Any] | None = None
    """If the long-run cost comes from rarely entered states: its `state`, `mean_steps` to it, and `cost_until`."""
    simulated_steps: int | None = None
    notes: tuple[str, ...] = ()

    @property
    def exact(self) -> bool:
        return self.intervals is None

    def __getattr__(self, name: str) -> float:
        metrics = self.__dict__.get("metrics", {})
        if name not in metrics:
            raise AttributeError(f"There is no {name!r} here. The metrics are: {', '.join(metrics)}.")
        return metrics[name]

    def to_json(self) -> dict[str, Any]:
        simulated = {} if self.exact else {"intervals": self.intervals, "simulated_steps": self.simulated_steps}
        return {
            "average_cost": self.average_cost,
            **self.metrics,
            "exact": self.exact,
            "converged": self.converged,
            **simulated,
            **({"trap": self.trap} if self.trap else {}),
            **({"notes": list(self.notes)} if self.notes else {}),
        }


def evaluate_table(space: StateSpace, table: np.ndarray, values: np.ndarray | None = None) -> Evaluation:
    weights = row_weights(space, table)
    tallies = weights @ space.tallies
    guess = np.zeros(space.num_states) if values is None else values
    shares, certain = long_run_shares(chain_of(space, weights), tallies[:, COST], guess)
    figures = sampling.figures_of(space.model, np.einsum("s,st->t", shares, tallies))
    return Evaluation(average_cost=figures.pop("average_cost"), metrics=figures, converged=certain, occupancy=shares)


def evaluation_of(run: Estimate) -> Evaluation:
    metrics = dict(run.figures)
    return Evaluation(
        average_cost=metrics.pop("average_cost"),
        metrics=metrics,
        converged=run.settled,
        intervals=run.intervals,
        simulated_steps=run.steps * run.copies,
    )


@functools.lru_cache(maxsize=16)
def _refusal(model: Model, max_states: int) -> str | None:
    try:
        space_of(Problem("", "", model, max_states=max_states))
    except ModelTooLargeError as error:
        return str(error)
    return None


def why_too_large(problem: Problem) -> str | None:
    """None if the whole state can be enumerated. A refusal can take a long search, so it is remembered."""
    return _refusal(problem.model, problem.max_states)


def evaluate_quietly(
    problem: Problem,
    policy: Any,
    vectorized: bool = False,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Evaluation:
    """`evaluate` without its warnings. `policy` may be a `WrappedPolicy` already."""
    wrapped = wrap_policy(problem, policy, vectorized)
    if problem.fully_observed and not why_too_large(problem) and (table := as_table(wrapped)) is not None:
        space = space_of(problem)
        result = dataclasses.replace(evaluate_table(space, table), table=TablePolicy(problem, space.states, table))
    else:
        result = evaluation_of(sampling.sample(wrapped, steps, seed, progress=progress))
    return dataclasses.replace(result, notes=tuple(wrapped.notes))


def with_trap(problem: Problem, result: Evaluation) -> Evaluation:
    """The result with its trap, if it is exact and has one. The search can cost more than the evaluation."""
    if result.table is None or result.occupancy is None:
        return result
    space = space_of(problem)
    trap = trap_of(space, result.table.table_on(space), result.occupancy)
    return dataclasses.replace(result, trap=trap, notes=(*result.notes, trap_in_words(trap))) if trap else result


def warn_of_size(problem: Problem) -> None:
    if problem.fully_observed and (reason := why_too_large(problem)):
        warnings.warn(f"The figures are simulated, and not exact. {reason}", FreshmaWarning, stacklevel=3)


def warn_of_doubts(problem: Problem, result: Evaluation, subject: str) -> None:
    if not result.converged:
        message = (
            f"The evaluation of {subject} did not converge: its chain mixes too slowly for its size. "
            f"{problem.model.advice_on_size()}."
            if result.exact
            else f"The simulation of {subject} has not settled, so its intervals may miss the truth. Raise steps."
        )
        warnings.warn(message, FreshmaWarning, stacklevel=3)
    if result.trap:
        warnings.warn(f"Under {subject}: {trap_in_words(result.trap)}", FreshmaWarning, stacklevel=3)
    warn_of_caveats(problem.model.caveats(result.metrics), subject)


def warn_of_caveats(caveats: list[str], subject: str) -> None:
    for caveat in caveats:
        warnings.warn(f"Under {subject}, {caveat}", FreshmaWarning, stacklevel=3)


def evaluate(
    env: Source,
    policy: Any,
    *,
    vectorized: bool = False,
    through_wrappers: bool | None = None,
    deterministic: bool = True,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **parameters: Any,
) -> Evaluation:
    """The long-run cost of a policy, on an environment or on an ID with parameters.

    `policy` is a rule's name ("random" is always one); a table of actions, shape (states,), or of
    probabilities, shape (states, actions); a callable or torch module from an observation to an action or to
    probabilities, or from a batch to a batch if `vectorized`; or a trained agent, which takes its likeliest
    action unless `deterministic` is false.

    Stable-Baselines3 models act through the wrappers, and all else does if `through_wrappers`. The result is exact
    if the state decides the action, and the model is small enough. Otherwise `steps` steps are simulated from
    `seed`: by default four million, or as many as fit into a minute.
    """
    problem = problem_of(env, parameters)
    steps, seed = None if steps is None else check_integer("steps", steps, 1), check_integer("seed", seed)
    wrapped = wrap_policy(
        problem, policy, vectorized, env=env, through_wrappers=through_wrappers, deterministic=deterministic
    )
    warn_of_size(problem)
    result = with_trap(problem, evaluate_quietly(problem, wrapped, steps=steps, seed=seed, progress=progress))
    warn_of_doubts(problem, result, policy if isinstance(policy, str) else "this policy")
    return result
