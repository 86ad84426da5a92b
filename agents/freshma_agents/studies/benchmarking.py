"""Train algorithms on the fixed tasks, over several seeds."""

from collections.abc import Iterable, Mapping
from typing import Any

from freshma_agents.learners.training import LARGEST_SEED
from freshma_agents.studies.runs import Algorithm, plan_runs
from freshma_agents.studies.study import MAX_RUNS, Study, carry_out, check_size
from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import problem_of
from freshma_env.spelling import full_id
from freshma_env.tasks import TASK_GROUPS
from freshma_planners.policies.wrappers import warn_of_skipped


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
    tasks: Iterable[str] | None = None,
    *,
    seeds: int | Iterable[int] = 5,
    steps: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    retry_failed: bool = False,
    progress: bool = False,
) -> Study:
    """Run each algorithm on each task and seed, into the folder `out`. A second call resumes.

    `tasks` holds IDs, or names of `TASK_GROUPS`. The default is "exact": the twelve with an exact optimum.

    Your own algorithm is a callable `(env, seed, steps)`. It returns anything that `evaluate` takes, or
    yields `(steps so far, policy)` pairs to get a learning curve. Pass a dict to choose the names.
    """
    if isinstance(algorithms, str) or callable(algorithms):
        algorithms = [algorithms]
    if not isinstance(algorithms, Mapping):
        listed = list(dict.fromkeys(algorithms))
        algorithms = {getattr(each, "__name__", str(each)): each for each in listed}
        if len(algorithms) < len(listed):
            raise FreshmaError("Two algorithms have the same name. Pass a dict from names to algorithms.")
    env_ids = _task_ids(["exact"] if tasks is None else [tasks] if isinstance(tasks, str) else tasks)
    seeds = seeds if isinstance(seeds, Iterable) else range(check_integer("seeds", seeds, 1, MAX_RUNS))
    seed_list = [check_integer("seed", seed, 0, LARGEST_SEED) for seed in seeds]
    steps = None if steps is None else check_integer("steps", steps, 1)
    check_size(len(env_ids) * len(algorithms) * len(seed_list), MAX_RUNS)
    runs = [
        run
        for problem in map(problem_of, env_ids)
        for name, algorithm in algorithms.items()
        for run in plan_runs(problem, name, algorithm, seed_list, steps, {}, {})
    ]
    if not runs:
        raise FreshmaError("There is nothing to run: give at least one task, algorithm and seed.")
    return carry_out(runs, out, workers, scheduler, retry_failed, progress)
