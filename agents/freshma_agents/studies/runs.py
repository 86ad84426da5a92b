"""The jobs of a benchmark or sweep. Each travels to its worker and back as plain data, and needs no disk."""

import dataclasses
import functools
import inspect
import pkgutil
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import gymnasium

from freshma_agents.comparison import BRACKET, OPTIMAL, Comparison, against_optimum
from freshma_agents.learners.agent import Agent
from freshma_agents.learners.settings import SETTINGS, canonical_name, default_steps
from freshma_agents.learners.training import train
from freshma_agents.studies.effort import Effort
from freshma_agents.studies.explanations import explained
from freshma_agents.studies.identity import describe_problem, problem_key
from freshma_agents.studies.labels import settings_today
from freshma_agents.studies.recording import (
    as_stored,
    baselines_of,
    is_decentralised,
    metrics_in,
    policy_to_explain,
    result_of,
    stamp,
)
from freshma_agents.studies.reuse import CodeVersions
from freshma_agents.studies.schema import OWN, Budget, Method, Record
from freshma_env.counting import Counts, Meter, counting, uncounted
from freshma_env.environment import AccessEnv
from freshma_env.errors import FreshmaError, unknown
from freshma_env.problem import Problem
from freshma_env.registry import TIME_LIMIT
from freshma_planners.access.adapting import adapt_locally
from freshma_planners.access.rules import is_aloha
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.scoring import evaluate_quietly
from freshma_planners.policies import storage

Algorithm = str | Callable[..., Any]
BEST_RULE = "best-rule"
FROM_BASELINES = (BRACKET, BEST_RULE)


@dataclasses.dataclass(frozen=True)
class Job:
    problem: Problem
    labels: Record
    """The start of its record."""
    effort: Effort = dataclasses.field(default_factory=Effort, kw_only=True)

    def perform(self) -> tuple[Record, bytes | None]:
        """The rest of its record, and the file of its agent or policy if it has one."""
        raise NotImplementedError

    def record(self, result: Record) -> Record:
        return as_stored(stamp() | {"effort": self.effort.to_json()} | result | self.labels)

    def stores_lines(self, comparison: Comparison) -> bool:
        """Whether if-then lines exist, and a report could not find them later."""
        has_lines = is_decentralised(self.problem) or (comparison.solution is not None and self.problem.fully_observed)
        return has_lines and "code" in self.labels["model"]

    def failure(self, error: str) -> Record:
        return self.record({"status": "failed", "error": error})


class Baselines(Job):
    """The optimum or the bracket, and the search for the best rule: done once, for all runs on a problem."""

    def perform(self) -> tuple[Record, None]:
        comparison = self.effort.compare(self.problem)
        result = baselines_of(comparison) | {"status": "done", "fully_observed": self.problem.fully_observed}
        if self.stores_lines(comparison):
            result["optimal_explanation"] = explained(self.problem, OPTIMAL)
        return result, None


@functools.lru_cache(maxsize=1)
def _optimum_alone(problem: Problem, key: str) -> Comparison:
    """`key` keeps apart the versions of a user's model, which compare as equal."""
    return against_optimum(problem)


def _unless_interrupted(policy: Any) -> Any:
    if isinstance(policy, Agent) and policy.interrupted:
        raise KeyboardInterrupt
    return policy


def _environment_of(problem: Problem) -> Any:
    if is_decentralised(problem):
        from freshma_env.multiagent import parallel_env

        return parallel_env(problem)
    return gymnasium.wrappers.TimeLimit(AccessEnv(problem), TIME_LIMIT)


class Training(NamedTuple):
    policy: Any
    counts: Counts
    seconds: float
    checkpoints: list[tuple[int, Evaluation]] | None
    """Of a user's algorithm. One of our agents has its own curve."""


@dataclasses.dataclass(frozen=True)
class Run(Job):
    algorithm: Algorithm

    def _followed(self, checkpoints: Iterable[Any], meter: Meter) -> tuple[Any, list[tuple[int, Evaluation]], float]:
        """The last policy, the steps and the result of each one yielded, and the seconds spent on scoring those."""
        policy, results, scoring = None, [], 0.0
        for claimed, policy in checkpoints:
            started, steps = time.perf_counter(), max(int(claimed), meter.read().steps)
            with uncounted():
                result = evaluate_quietly(self.problem, _unless_interrupted(policy), steps=self.effort.simulation_steps)
            results.append((steps, result))
            scoring += time.perf_counter() - started
        return policy, results, scoring

    def _train(self, seed: int) -> Training:
        budget, started = self.labels["budget"], time.perf_counter()
        if isinstance(self.algorithm, str):
            with counting(self.problem.stepped_start) as meter:
                agent = _unless_interrupted(train(self.problem, self.algorithm, seed=seed, **budget))
                return Training(agent, meter.read(), agent.seconds, None)
        env, checkpoints, scoring = _environment_of(self.problem), list[tuple[int, Evaluation]](), 0.0
        with counting(self.problem.stepped_start) as meter:
            policy = _unless_interrupted(self.algorithm(env, seed=seed, steps=budget["steps"], **budget["settings"]))
            if inspect.isgenerator(policy):
                policy, checkpoints, scoring = self._followed(policy, meter)
            return Training(policy, meter.read(), time.perf_counter() - started - scoring, checkpoints)

    def _scored(self, policy: Any) -> tuple[Comparison, str]:
        """The comparison with its row, and that row's name."""
        comparison = _optimum_alone(self.problem, problem_key(self.labels))
        if self.algorithm != OPTIMAL:
            comparison = dataclasses.replace(comparison, steps=self.effort.simulation_steps)
            comparison = comparison.with_entrant(self.labels["algorithm"], policy)
            return comparison, list(comparison.entrants)[-1]
        if comparison.solution is None:
            reason = "Random access has no" if is_decentralised(self.problem) else "The model is too large for an"
            raise FreshmaError(f"{reason} exact optimum. Ask for {BRACKET!r} in its place.")
        return comparison, OPTIMAL

    def _trained_result(self, training: Training, comparison: Comparison, name: str) -> Record:
        counts, checkpoints = training.counts, training.checkpoints
        if checkpoints is None:
            result = result_of(comparison, name)
        else:
            # With no checkpoints, the curve is its last point.
            last = max(self.labels["budget"]["steps"] or 0, counts.steps), comparison.evaluations[name]
            costs = [(steps, each.criterion_cost) for steps, each in checkpoints or [last]]
            within_budgets = [place for place, (_, each) in enumerate(checkpoints) if not each.over_budget]
            result = result_of(comparison, name, costs, within_budgets)
        if counts.chosen_resets and not result["figures"].get("exploring_starts"):
            result["figures"]["exploring_starts"] = counts.chosen_resets / counts.resets
        result |= {"steps": counts.steps, "chosen_resets": counts.chosen_resets}
        return result | {"seconds": training.seconds, "cpu_seconds": counts.cpu_seconds}

    def perform(self) -> tuple[Record, bytes | None]:
        seed = self.labels["seed"]
        training = None if seed is None else self._train(seed)
        comparison, name = self._scored(training.policy if training else self.algorithm)
        shared: Record = {"baselines": comparison.baselines, "notes": comparison.notes}
        if training is None:
            return result_of(comparison, name) | shared | {"seconds": 0.0}, None
        result, table = self._trained_result(training, comparison, name) | shared, comparison.evaluations[name].table
        # A user's local policy has no file that a report could read.
        is_lost = is_decentralised(self.problem) and not isinstance(training.policy, Agent)
        if (is_lost or self.stores_lines(comparison)) and (policy := policy_to_explain(comparison, name)) is not None:
            result["explanation"] = explained(self.problem, policy)
        if isinstance(training.policy, Agent):
            return result, training.policy.to_bytes()
        if table is None or table.depends_on_slot or "code" in self.labels["model"]:
            return result, None
        # A report puts it into words. The study gives the file its name.
        return result | {"policy": ""}, storage.pack("policy", self.problem, {}, table.arrays())

    def from_baselines(self, baselines: Record) -> Record:
        """The record of "bracket" or "best-rule", which only repeats a row that the baselines have."""
        if baselines["status"] == "failed":
            return self.failure(baselines["error"])
        exact = baselines["bracket"] and baselines["bracket"]["method"] == "exact"
        name = baselines["best_rule"] if self.algorithm == BEST_RULE else OPTIMAL if exact else BRACKET
        row = next((row for row in baselines["baselines"] if row["name"] == name), None)
        if row is None:
            wanted = "rule within its budgets" if self.problem.budgets else "rules"
            return self.failure(f"This problem has no {wanted if self.algorithm == BEST_RULE else BRACKET}.")
        result: Record = {"curve": [], "costs": [], "maps": {}, "worst_states": [], "steps": None, "seconds": None}
        result |= {"status": "done", "baselines": baselines["baselines"], "notes": baselines["notes"]}
        if is_decentralised(self.problem):
            result["decentralised"] = True
        if "fully_observed" in baselines:
            result["fully_observed"] = baselines["fully_observed"]
        return self.record(result | {"figures": metrics_in(row)})


def by_name(algorithms: Algorithm | Iterable[Algorithm] | Mapping[str, Algorithm]) -> Mapping[str, Algorithm]:
    if isinstance(algorithms, Mapping):
        return algorithms
    listed = [algorithms] if isinstance(algorithms, str) or callable(algorithms) else list(algorithms)
    named: dict[str, Algorithm] = {}
    for each in listed:
        if named.setdefault(getattr(each, "__name__", str(each)), each) != each:
            raise FreshmaError("Two algorithms have the same name. Pass a dict from names to algorithms.")
    return named


def resolve_algorithm(problem: Problem, algorithm: Algorithm) -> Algorithm:
    """A learner's or rule's exact name, or the callable that "module:function" names."""
    if callable(algorithm):
        return algorithm
    if is_decentralised(problem) and isinstance(algorithm, str) and is_aloha(algorithm):
        # So that wrong numbers fail before any run.
        adapt_locally(problem, algorithm)
        return algorithm
    model = problem.stepped_model
    known = [*SETTINGS, OPTIMAL, *FROM_BASELINES, "random", *model.rules()]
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
    varied: Mapping[str, Any],
    versions: CodeVersions,
) -> list[Run]:
    """The checked runs of one algorithm on one problem. A rule or the optimum needs only one."""
    resolved, usual = resolve_algorithm(problem, algorithm), None
    budget: Budget = {"steps": None, "settings": {}}
    method: Method
    if callable(resolved):
        budget = {"steps": steps or 1_000_000, "settings": dict(settings)}
        method = {"target": OWN, "code": versions(name), "settings": dict(settings) or None}
    elif resolved in SETTINGS:
        name, usual = canonical_name(name), default_steps(resolved, problem)
        budget = {"steps": steps or usual, "settings": dict(settings)}
        method = {"target": resolved, "code": None, "settings": settings_today(resolved, problem, budget)}
    else:
        name, method = resolved, {"target": resolved, "code": None, "settings": None}
    labels = describe_problem(problem, versions) | {"varied": dict(varied), "algorithm": name}
    labels |= {"method": method, "budget": budget, "default_steps": usual}
    each_seed: list[Any] = seeds if budget["steps"] else [None]
    return [Run(problem, as_stored(labels | {"seed": seed}), resolved) for seed in each_seed]
