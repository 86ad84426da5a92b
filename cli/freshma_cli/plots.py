"""The report's plots, each drawn on Matplotlib axes of your own."""

import os
from typing import Any

from matplotlib.axes import Axes

from freshma_agents.comparison import OPTIMAL, against_optimum
from freshma_agents.metric_tables import Row
from freshma_agents.studies.explanations import BEST_FOUND
from freshma_agents.studies.identity import group_by
from freshma_agents.studies.published import published_rows
from freshma_agents.studies.ranking import checked_contests, ranked, rows_in
from freshma_agents.studies.recording import is_decentralised, result_of
from freshma_agents.studies.records import read_folder
from freshma_agents.studies.study import Study
from freshma_cli.display import learning_plot, policy_plot, ranking_plot, sweep_plot
from freshma_cli.display.style import Legend, add_legend, plain
from freshma_env.errors import FreshmaError, unknown
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import refuse
from freshma_env.problem import Source, problem_of
from freshma_env.spelling import full_id
from freshma_planners.access.explaining import sending_map
from freshma_planners.brackets.bracketing import bracket

__all__ = ["plot_learning_curves", "plot_policy", "plot_profile", "plot_ranking", "plot_sweep"]


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(8, 4), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise refuse("ax", type(ax).__name__, "one Matplotlib Axes")
    return ax


def _finished(ax: Axes, title: str, legend: Legend) -> Axes:
    ax.set_title(plain(title), loc="left", fontsize=10)
    if legend:
        add_legend(ax, legend, loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, handlelength=3)
    return ax


def _ranking(results: Any, steps: int | None, published: bool) -> ranking_plot.Ranked:
    return ranked(checked_contests(results, steps, published)[-1])


def plot_ranking(
    results: Any = None, *, steps: int | None = None, published: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw each algorithm's interquartile mean score, with its 95% interval.

    Args:
        results: As in `rank`. The default is the published runs.
        steps: The budget of steps to show. The default is the largest.
        published: Whether the published runs join in.
        ax: The axes to draw on. The default is a new figure of pyplot.

    Returns:
        The axes.
    """
    ranking, ax = _ranking(results, steps, published), _axes(ax)
    ranking_plot.draw_ranking(ax, ranking)
    return _finished(ax, ranking_plot.title_of(ranking), {})


def plot_profile(
    results: Any = None, *, steps: int | None = None, published: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw the performance profile: for each score, the share of an algorithm's runs that reach it.

    Args:
        results: As in `rank`. The default is the published runs.
        steps: The budget of steps to show. The default is the largest.
        published: Whether the published runs join in.
        ax: The axes to draw on. The default is a new figure of pyplot.

    Returns:
        The axes.
    """
    ranking, ax = _ranking(results, steps, published), _axes(ax)
    return _finished(ax, ranking_plot.title_of(ranking), ranking_plot.draw_profile(ax, ranking))


def _of_one_problem(rows: list[Row], task: Any) -> list[Row]:
    titles = list(dict.fromkeys(row["problem"] for row in rows))
    if task is not None:
        name = getattr(task, "id", task)
        key = "problem" if name in titles else "env_id"
        name = name if any(row[key] == name for row in rows) else full_id(name)
        rows = [row for row in rows if row[key] == name]
    if len(group_by(rows, lambda row: row["problem_key"])) != 1:
        raise FreshmaError(f"task must name one problem with learning curves: {'; '.join(titles) or 'none'}.")
    return rows


def plot_learning_curves(
    results: Any = None, task: Any = None, *, steps: int | None = None, published: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw the gap over training, or the cost where there is no optimum, as the interquartile mean over the seeds.

    Args:
        results: As in `rank`. The default is the published runs.
        task: A task's ID, or a title from the column `problem`. It is needed if there are several.
        steps: Only the runs that were given so many steps. The default is all, or the largest beside published runs.
        published: Whether the published runs of that task and number of steps join in.
        ax: The axes to draw on. The default is a new figure of pyplot.

    Returns:
        The axes.
    """
    rows = learning_plot.with_curves(published_rows() if results is None else rows_in(results))
    rows = _of_one_problem([row for row in rows if steps in (None, row["budget"])], task)
    first, longest = rows[0], max(row["budget"] or 0 for row in rows)
    ours = learning_plot.with_curves(published_rows() if published else [])
    ours = [row for row in ours if (row["problem_key"], row["budget"]) == (first["problem_key"], longest)]
    if ours:
        rows = [*(row for row in rows if row["budget"] == longest and not row["published"]), *ours]
    levels = [{"name": f"best rule: {first['best_rule']}", "cost": first["best_rule_cost"]}] * bool(first["best_rule"])
    ax = _axes(ax)
    return _finished(ax, first["problem"], learning_plot.draw_learning_curves(ax, rows, levels))


@takes_parameters
def plot_policy(env: Source, policy: Any = OPTIMAL, *, ax: Axes | None = None, **parameters: Any) -> Axes:
    """Draw a policy's most used action over two features of the state, or a local policy's probability of sending.

    Args:
        env: An ID, a model, an environment, or a function that makes one.
        policy: "optimal", or anything that `evaluate` scores exactly.
        ax: The axes to draw on. The default is a new figure of pyplot.
        **parameters: As in `evaluate`.

    Returns:
        The axes.
    """
    problem = problem_of(env, parameters)
    name = policy if isinstance(policy, str) else "policy"
    if is_decentralised(problem):
        picture = sending_map(problem, bracket(problem) if name == OPTIMAL else policy)
        policy_plot.draw_sending(ax := _axes(ax), picture, policy_plot.top_of_scale([picture]))
        return _finished(ax, f"{BEST_FOUND if name == OPTIMAL else name} on {problem.env_id}", {})
    comparison = against_optimum(problem)
    if name != OPTIMAL:
        comparison = comparison.with_entrant(name, policy, env=env)
    maps = result_of(comparison, name)["maps"] if comparison.policies else {}
    if name not in maps:
        raise FreshmaError("A picture needs an exact optimum, and a policy whose action the state decides.")
    ax = _axes(ax)
    return _finished(ax, f"{name} on {problem.env_id}", policy_plot.draw_policy(ax, maps[name]))


def _lies_at(part: sweep_plot.Slice, where: dict[str, Any]) -> bool:
    values = {**part.runs[0]["varied"], "env_id": part.runs[0]["env_id"]}
    return all(values.get(name) == value for name, value in where.items())


def plot_sweep(
    results: Study | str | os.PathLike,
    parameter: str | None = None,
    metric: str | None = None,
    *,
    where: dict[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one metric against one parameter of a sweep, with a line for each algorithm.

    Args:
        results: The sweep's folder or `Study`.
        parameter: What varies along the axis. It is needed if several do.
        metric: A metric's name, or "gap". The default is the criterion's cost.
        where: The values of the other parameters that vary, and the `env_id` if there are several.
        ax: The axes to draw on. The default is a new figure of pyplot.

    Returns:
        The axes.
    """
    if not isinstance(results, Study | str | os.PathLike):
        raise refuse("results", type(results).__name__, "a sweep's folder or Study")
    records = results.records if isinstance(results, Study) else read_folder(results)
    slices = [part for group in sweep_plot.slices_of(records) for part in group]
    fitting = [part for part in slices if parameter in (None, part.parameter) and _lies_at(part, where or {})]
    if len(fitting) != 1:
        listed = "; ".join(f"{part.title} by {part.parameter}" for part in (fitting or slices)[:6]) or "none"
        raise FreshmaError(f"parameter and where must choose one of the sweep's curves, such as: {listed}.")
    names = sweep_plot.metrics_of(fitting[0])
    if metric not in (None, *names):
        raise unknown("metric", metric, names)
    ax = _axes(ax)
    return _finished(ax, fitting[0].title, sweep_plot.draw_sweep(ax, fitting[0], metric or names[0]))
