"""Train algorithms on the fixed tasks, over several seeds."""

from collections.abc import Iterable, Mapping
from typing import Any

from freshma_agents.learners.training import LARGEST_SEED
from freshma_agents.studies.reuse import CodeVersion, CodeVersions
from freshma_agents.studies.runs import Algorithm, by_name, plan_runs
from freshma_agents.studies.study import MAX_RUNS, Study, check_size, run_study
from freshma_agents.studies.sweep_file import as_list
from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike
from freshma_env.measures import Measure
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Source, problem_of
from freshma_env.spelling import full_id
from freshma_env.tasks import TASK_GROUPS
from freshma_planners.foreign.wrappers import warn_of_skipped


def _task_ids(names: Iterable[Any]) -> list[Any]:
    ids: list[Any] = []
    for name in names:
        if not isinstance(name, str):
            warn_of_skipped(name, "each algorithm gets a bare environment. Wrap that one inside your algorithm.")
            ids.append(name)
        elif name.lower() in TASK_GROUPS:
            ids += [task.id for task in TASK_GROUPS[name.lower()]]
        else:
            try:
                ids.append(full_id(name))
            except FreshmaError as error:
                raise FreshmaError(f"{error} Or name a group: {', '.join(TASK_GROUPS)}.") from None
    return ids


def benchmark(
    out: PathLike,
    algorithms: Iterable[Algorithm] | Mapping[str, Algorithm] = ("ppo", "q-learning"),
    tasks: Source | Iterable[Source] | None = None,
    *,
    seeds: int | Iterable[int] = 5,
    steps: int | None = None,
    budgets: Mapping[str, float] | None = None,
    measures: Mapping[str, Measure] | None = None,
    code_version: CodeVersion = None,
    workers: int = 1,
    scheduler: str | None = None,
    retry_failed: bool = False,
    progress: bool = False,
) -> Study:
    """Run each algorithm on each task and seed, and store each run as it ends. A second call resumes.

    Args:
        out: The folder for the runs. Nothing in it is lost: runs that are not reused are kept, and reported apart.
        algorithms: Names of learners or rules, or callables of your own. Pass a dict to choose the names. A callable
            takes `(env, seed, steps)`. It returns anything that `evaluate` takes, or yields `(steps so far, policy)`
            pairs to get a learning curve.
        tasks: IDs, models, environments, or names of `TASK_GROUPS`. The default is "exact": the twelve with an exact
            optimum. A model that is not registered has the ID "model/" and its class's name.
        seeds: The seeds, or how many to take from 0 up.
        steps: The training budget. The default is each learner's tuned one, and a million for your own.
        budgets: Limits on tallies or measures, for every task, as in `solve`.
        measures: As in `evaluate`, for every task. They count as a part of its model's code.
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
    env_ids = _task_ids(["exact"] if tasks is None else as_list(tasks))
    seeds = seeds if isinstance(seeds, Iterable) else range(check_integer("seeds", seeds, 1, MAX_RUNS))
    seed_list = [check_integer("seed", seed, 0, LARGEST_SEED) for seed in seeds]
    steps = None if steps is None else check_integer("steps", steps, 1)
    check_size(len(env_ids) * len(algorithms) * len(seed_list), MAX_RUNS)
    runs = [
        run
        for problem in (problem_of(problem_of(task), {"budgets": budgets, "measures": measures}) for task in env_ids)
        for name, algorithm in algorithms.items()
        for run in plan_runs(problem, name, algorithm, seed_list, steps, {}, {}, versions)
    ]
    if not runs:
        raise FreshmaError("There is nothing to run: give at least one task, algorithm and seed.")
    return run_study(runs, versions, out, workers, scheduler, retry_failed, progress)
