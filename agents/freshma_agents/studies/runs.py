"""One run of a benchmark or sweep. It travels to its worker and back as plain data, and needs no disk."""

import dataclasses
import functools
import hashlib
import inspect
import json
import pkgutil
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium

from freshma_agents.comparison import OPTIMAL, Comparison, compare
from freshma_agents.learners.agent import Agent
from freshma_agents.learners.settings import SETTINGS, canonical_name, default_steps, settings_for
from freshma_agents.learners.training import train
from freshma_agents.studies.records import Record, new_record, record_of
from freshma_env.environment import AccessEnv
from freshma_env.errors import FreshmaError, FreshmaWarning, unknown
from freshma_env.problem import Problem
from freshma_env.registry import TIME_LIMIT
from freshma_env.tasks import TASKS
from freshma_planners.evaluation.scoring import evaluate_quietly

Algorithm = str | Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Run:
    problem: Problem
    given: Mapping[str, Any]
    """The parameters that the user set. They identify the run, so that later defaults cannot."""
    varied: Mapping[str, Any]
    name: str
    algorithm: Algorithm
    seed: int | None
    steps: int | None
    settings: Mapping[str, Any]

    @property
    def key(self) -> str:
        identity = [self.problem.env_id, self.given, self.name, self.seed, self.steps, self.settings]
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]

    def labels(self) -> dict[str, Any]:
        return {"varied": self.varied, "seed": self.seed, "budget": {"steps": self.steps, "settings": self.settings}}

    def failure(self, error: str) -> Record:
        return new_record(self.problem, self.name, **self.labels(), status="failed", error=error)


def resolve_algorithm(problem: Problem, algorithm: Algorithm) -> Algorithm:
    """A learner's or rule's exact name, or the callable that "module:function" names."""
    if callable(algorithm):
        return algorithm
    model = problem.stepped_model
    known = [*SETTINGS, OPTIMAL, "random", *model.rules()]
    if isinstance(algorithm, str) and (canonical_name(algorithm) in known or algorithm in model.rule_variants()):
        return canonical_name(algorithm)
    if not isinstance(algorithm, str) or ":" not in algorithm:
        raise unknown(f"algorithm for {problem.env_id}:", algorithm, known)
    try:
        function = pkgutil.resolve_name(algorithm)
    except (ImportError, AttributeError, ValueError) as error:
        raise FreshmaError(f"The algorithm {algorithm!r} cannot be imported: {error}") from None
    if not callable(function):
        raise FreshmaError(f"The algorithm {algorithm!r} is not callable. Name it as module:function.")
    return function


def plan_runs(
    problem: Problem,
    name: str,
    algorithm: Algorithm,
    seeds: list[int],
    steps: int | None,
    settings: Mapping[str, Any],
    given: Mapping[str, Any],
    varied: Mapping[str, Any],
) -> list[Run]:
    """The checked runs of one algorithm on one problem. A rule or the optimum needs only one."""
    resolved = resolve_algorithm(problem, algorithm)
    if isinstance(resolved, str) and resolved not in SETTINGS:
        return [Run(problem, given, varied, resolved, resolved, None, None, {})]
    if isinstance(resolved, str):
        name, steps = canonical_name(name), steps or default_steps(resolved, problem)
        settings_for(resolved, settings, problem).fitted_to(steps)
    return [Run(problem, given, varied, name, resolved, seed, steps or 1_000_000, settings) for seed in seeds]


@functools.lru_cache(maxsize=1)
def _baselines(problem: Problem) -> Comparison:
    return compare(problem, [task.best_rule for task in TASKS if task.id == problem.env_id])


def _run_own_algorithm(run: Run, algorithm: Callable[..., Any]) -> tuple[Any, list[tuple[int, float]]]:
    env = gymnasium.wrappers.TimeLimit(AccessEnv(run.problem), TIME_LIMIT)
    outcome = algorithm(env, seed=run.seed, steps=run.steps)
    policy, curve = None, []
    checkpoints: Any = outcome if inspect.isgenerator(outcome) else [(run.steps, outcome)]
    for steps, policy in checkpoints:
        curve.append((int(steps), evaluate_quietly(run.problem, policy).average_cost))
    return policy, curve


def _carry_out(run: Run) -> tuple[Record, bytes | None]:
    comparison, started, curve = _baselines(run.problem), time.perf_counter(), None
    policy: Any = run.algorithm
    if callable(run.algorithm):
        policy, curve = _run_own_algorithm(run, run.algorithm)
    elif run.seed is not None:
        policy = train(run.problem, run.algorithm, seed=run.seed, steps=run.steps, settings=run.settings)
        if policy.interrupted:
            raise KeyboardInterrupt
    seconds, name = time.perf_counter() - started, run.name
    if not (isinstance(policy, str) and policy == name and name in (OPTIMAL, *comparison.entrants)):
        comparison = comparison.with_entrant(name, policy)
        name = list(comparison.entrants)[-1]
    record = record_of(comparison, name, curve)
    record |= {**run.labels(), "steps": record["steps"] or run.steps, "seconds": seconds}
    return record, policy.to_bytes() if isinstance(policy, Agent) else None


def execute(run: Run) -> tuple[Record, bytes | None]:
    """The run's record, done or failed, and its agent's file if it has one."""
    with warnings.catch_warnings():
        # The record holds what they would say: loss_rate and converged.
        warnings.simplefilter("ignore", FreshmaWarning)
        try:
            return _carry_out(run)
        except (Exception, SystemExit) as error:
            return run.failure(f"{type(error).__name__}: {error}"), None
