"""The long-run figures of a stationary policy, from the empty state."""

import dataclasses
import hashlib
import warnings
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.model import COST
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Problem, Source, problem_of
from freshma_planners.chains.long_run import long_run_shares
from freshma_planners.evaluation import sampling
from freshma_planners.kernel import chain_of, row_weights, space_of
from freshma_planners.policies.adapters import decider, tabulate


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """Each of the model's `metrics`, such as `peak_aoii` or `loss_rate`, is also an attribute."""

    average_cost: float
    metrics: dict[str, float]
    converged: bool = True
    intervals: dict[str, tuple[float, float]] | None = None
    """The 95% interval of each figure if they were simulated, and None if they are exact."""
    occupancy: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """The long-run share of steps in each state, if the figures are exact."""

    def __getattr__(self, name: str) -> float:
        metrics = self.__dict__.get("metrics", {})
        if name not in metrics:
            raise AttributeError(f"There is no {name!r} here. The metrics are: {', '.join(metrics)}.")
        return metrics[name]

    def to_json(self) -> dict[str, Any]:
        simulated = {} if self.intervals is None else {"intervals": self.intervals}
        return {
            "average_cost": self.average_cost,
            **self.metrics,
            "exact": self.intervals is None,
            "converged": self.converged,
            **simulated,
        }


def evaluate_table(space: StateSpace, table: np.ndarray, values: np.ndarray | None = None) -> Evaluation:
    weights = row_weights(space, table)
    tallies = weights @ space.tallies
    guess = np.zeros(space.num_states) if values is None else values
    shares, certain = long_run_shares(chain_of(space, weights), tallies[:, COST], guess)
    figures = sampling.figures_of(space.model, np.einsum("s,st->t", shares, tallies))
    return Evaluation(average_cost=figures.pop("average_cost"), metrics=figures, converged=certain, occupancy=shares)


def evaluate_quietly(
    problem: Problem, policy: Any, vectorized: bool = False, steps: int = sampling.DEFAULT_STEPS, seed: int = 0
) -> Evaluation:
    if problem.fully_observed:
        table = tabulate(problem, policy, vectorized)
        return evaluate_table(space_of(problem), table)
    figures, intervals = sampling.estimate(problem.stepped_model, decider(problem, policy, vectorized), steps, seed)
    return Evaluation(average_cost=figures.pop("average_cost"), metrics=figures, intervals=intervals)


def warn_of_doubts(problem: Problem, result: Evaluation, subject: str) -> None:
    if not result.converged:
        message = f"The evaluation of {subject} did not converge: its chain mixes too slowly for its size."
        warnings.warn(f"{message} {problem.model.advice_on_size()}.", FreshmaWarning, stacklevel=3)
    warn_of_caveats(problem.model.caveats(result.metrics), subject)


def warn_of_caveats(caveats: list[str], subject: str) -> None:
    for caveat in caveats:
        warnings.warn(f"Under {subject}, {caveat}", FreshmaWarning, stacklevel=3)


def evaluate(
    env: Source,
    policy: Any,
    *,
    vectorized: bool = False,
    steps: int = sampling.DEFAULT_STEPS,
    seed: int = 0,
    **parameters: Any,
) -> Evaluation:
    """Evaluate a policy exactly, on an environment or on an ID with parameters.

    `policy` is a rule's name ("random" is always one); a table of actions, shape (states,), or of
    probabilities, shape (states, actions); a callable from an observation to an action or to probabilities,
    or from a batch to a batch if `vectorized`; or a trained agent, which acts deterministically.

    With observation="receiver" there is no finite chain, so `steps` steps are simulated from `seed`.
    """
    problem = problem_of(env, parameters)
    steps, seed = check_integer("steps", steps, 1), check_integer("seed", seed)
    result = evaluate_quietly(problem, policy, vectorized, steps, seed)
    warn_of_doubts(problem, result, policy if isinstance(policy, str) else "this policy")
    return result


def _digest(table: np.ndarray) -> bytes:
    return hashlib.blake2b(table.tobytes()).digest()


def best_rule(env: Source, **parameters: Any) -> tuple[str, Evaluation]:
    """The cheapest of the model's simple rules, with each rule's own parameters tuned on a grid."""
    problem = problem_of(env, parameters)
    names = known = [*problem.stepped_model.rules(), *problem.stepped_model.rule_variants()]
    if not names:
        raise FreshmaError(f"{problem.env_id} has no rules. Give its model a rules() method.")
    if problem.fully_observed:
        # Many settings act alike; the first name of each is kept.
        names = list({_digest(tabulate(problem, name)): name for name in reversed(names)}.values())
        names.sort(key=known.index)
    results = ((name, evaluate_quietly(problem, name)) for name in names)
    # Rounded, so that the standard rule wins a tie with a variant that acts the same.
    name, result = min(results, key=lambda pair: float(f"{pair[1].average_cost:.7g}"))
    warn_of_doubts(problem, result, name)
    return name, result
