"""Train algorithms on the fixed tasks, over several seeds."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from freshma_agents.learners.settings import SETTINGS
from freshma_agents.learners.training import LARGEST_SEED
from freshma_agents.studies.effort import Effort
from freshma_agents.studies.published import TERMS
from freshma_agents.studies.reuse import CodeVersion, CodeVersions
from freshma_agents.studies.runs import Algorithm, by_name, plan_runs, resolve_algorithm
from freshma_agents.studies.study import MAX_RUNS, Study, check_size, run_study
from freshma_agents.studies.sweep_file import as_list
from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike
from freshma_env.measures import Measure
from freshma_env.modeling.parameters import check_integer, refuse
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.spelling import full_id
from freshma_env.tasks import CORE_TASKS, TASK_GROUPS
from freshma_planners.foreign.wrappers import warn_of_skipped


def _tasks(names: Iterable[Any]) -> list[Any]:
    found: list[Any] = []
    for name in names:
        if not isinstance(name, str):
            warn_of_skipped(name, "each algorithm gets a bare environment. Wrap that one inside your algorithm.")
            found.append(name)
        elif name.lower() in TASK_GROUPS:
            found += [task.id for task in TASK_GROUPS[name.lower()]]
        else:
            try:
                found.append(full_id(name))
            except FreshmaError as error:
                raise FreshmaError(f"{error} Or name a group: {', '.join(TASK_GROUPS)}.") from None
    return found


def _budgets_of_steps(steps: Any, equal_terms: bool) -> list[int | None]:
    if steps is None:
        return [max(TERMS) if equal_terms else None]
    return [check_integer("steps", each, 1) for each in as_list(steps)]


def _settings(problem: Problem, algorithm: Algorithm, equal_terms: bool) -> dict[str, Any]:
    is_learner = isinstance(resolved := resolve_algorithm(problem, algorithm), str) and resolved in SETTINGS
    return {"preset": "general"} if equal_terms and is_learner else {}


def benchmark(
    out: PathLike,
    algorithms: Iterable[Algorithm] | Mapping[str, Algorithm] = ("ppo", "q-learning"),
    tasks: Source | Iterable[Source] | None = None,
    *,
    seeds: int | Iterable[int] = 5,
    steps: int | Iterable[int] | None = None,
    equal_terms: bool | None = None,
    budgets: Mapping[str, float] | None = None,
    measures: Mapping[str, Measure] | None = None,
    simulation_steps: int | None = None,
    code_version: CodeVersion = None,
    workers: int = 1,
    scheduler: str | None = None,
    retry_failed: bool = False,
    progress: bool = False,
) -> Study:
    """Run each algorithm on each task and seed, and store each run as it ends. A second call resumes.

    The steps and the chosen resets of each run are counted, over all copies of the environment. See `rank`.

    Args:
        out: The folder for the runs. Nothing in it is lost: runs that are not reused are kept, and reported apart.
        algorithms: Names of learners or rules, or callables of your own. Pass a dict to choose the names. A callable
            takes `(env, seed, steps)`. It returns anything that `evaluate` takes, or yields `(steps so far, policy)`
            pairs to get a learning curve.
        tasks: IDs, models, environments, or names of `TASK_GROUPS`. The default is "exact": the twelve with an exact
            optimum. A model that is not registered has the ID "model/" and its class's name.
        seeds: The seeds, or how many to take from 0 up.
        steps: The training budget, or a list of them. The published results have 100,000 and 1,000,000. The default
            is a million, or without `equal_terms` each of our learners' tuned number.
        equal_terms: Whether our learners use one setting on all tasks, and no chosen resets. By default they do if
            `tasks` has all of the group "core".
        budgets: Limits on tallies or measures, for every task, as in `solve`.
        measures: As in `evaluate`, for every task. They count as a part of its model's code.
        simulation_steps: The steps of each simulated score.
        code_version: A label for the state of your own algorithms and models, such as "v1", or a dict of labels by
            algorithm name and environment ID. Their stored runs are reused only under the same label, so change it
            whenever the code, or anything that it reads, changes. By default each call takes a new label.
        workers: The number of local processes. Above 1, make the call under `if __name__ == "__main__":`.
        scheduler: The address of a Dask cluster to run on.
        retry_failed: Whether to repeat the runs that are stored as failed.
        progress: Whether to show a progress bar.

    Returns:
        A `Study`, with the `records` of the runs and how many of them `ran`, were `reused` and `failed`.

    Example:
        >>> import tempfile, freshma
        >>> def learn(env, seed, steps):
        ...     return "fixed"
        >>> with tempfile.TemporaryDirectory() as out:
        ...     for seeds in (2, 3):
        ...         study = freshma.benchmark(out, [learn], ["freshma/FD-Short-v0"], seeds=seeds, code_version="v1")
        >>> study.ran, study.reused
        (1, 2)
    """
    versions = CodeVersions(code_version)
    algorithms = by_name(algorithms)
    sources = _tasks(["exact"] if tasks is None else as_list(tasks))
    seeds = seeds if isinstance(seeds, Iterable) else range(check_integer("seeds", seeds, 1, MAX_RUNS))
    seed_list = [check_integer("seed", seed, 0, LARGEST_SEED) for seed in seeds]
    problems = [problem_of(problem_of(task), {"budgets": budgets, "measures": measures}) for task in sources]
    if equal_terms is None:
        equal_terms = {task.id for task in CORE_TASKS} <= {problem.env_id for problem in problems}
    elif not isinstance(equal_terms, bool):
        raise refuse("equal_terms", equal_terms, "True, False or None")
    lengths, effort = _budgets_of_steps(steps, equal_terms), Effort(simulation_steps=simulation_steps)
    check_size(len(problems) * len(algorithms) * len(seed_list) * len(lengths), MAX_RUNS)
    runs = []
    for problem, (name, algorithm), length in itertools.product(problems, algorithms.items(), lengths):
        settings = _settings(problem, algorithm, equal_terms)
        runs += plan_runs(problem, name, algorithm, seed_list, length, settings, {}, versions)
    if not runs:
        raise FreshmaError("There is nothing to run: give at least one task, algorithm and seed.")
    return run_study(runs, versions, out, workers, scheduler, retry_failed, progress, effort)
