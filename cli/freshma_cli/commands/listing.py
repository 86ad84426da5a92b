"""`freshma list`."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

import typer

from freshma_cli.commands.options import Assignments, Json, problem_from
from freshma_cli.display.output import print_json, print_lines, print_table

if TYPE_CHECKING:
    from freshma_env.tasks import BracketedTask, Task


def list_environments(
    env_id: Annotated[str | None, typer.Argument(metavar="[ENV_ID]", help="Describe this one.")] = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """List the environments and tasks, or describe one."""
    from freshma_env.errors import FreshmaError
    from freshma_env.registry import ENTRIES
    from freshma_env.tasks import TASK_GROUPS, TASKS

    if env_id is not None:
        _describe(env_id, assignments, as_json)
        return
    if assignments:
        raise FreshmaError("--set needs an environment. Write `freshma list ENV_ID --set NAME=VALUE`.")
    plain = [{"id": name, "summary": entry.summary} for name, entry in ENTRIES.items() if entry.protocol == name]
    groups = {name: [task.id for task in tasks] for name, tasks in TASK_GROUPS.items()}
    if as_json:
        keys = {"tasks": "exact", "bracketed_tasks": "bracketed", "source_tasks": "sources", "core_tasks": "core"}
        tasks = {key: list(map(_task_to_json, TASK_GROUPS[group])) for key, group in keys.items()}
        print_json({"environments": plain, **tasks, "groups": groups})
        return
    print_table([["environment", "what it is"], *([*each.values()] for each in plain)], text_columns=(0, 1))
    rows = [[t.id, f"{t.states:,}", *_task_results(t)] for t in TASKS]
    print_table([["task: exact", "states", "optimum", "best simple rule", "its gap"], *rows], text_columns=(0, 3))
    either = "optimum or bracket"
    for group, reference in {"receiver": "bracket", "many-nodes": "bracket", "sources": either, "core": either}.items():
        rows = [[t.id, *_task_results(t)] for t in TASK_GROUPS[group]]
        print_table([[f"task: {group}", reference, "best simple rule", "its gap"], *rows], text_columns=(0, 2))
    print_lines([f"`freshma benchmark --task GROUP` runs one of: {', '.join(groups)}."])


def _task_to_json(task: "Task | BracketedTask") -> dict[str, Any]:
    from freshma_env.tasks import Task

    gap = "best_rule_gap" if isinstance(task, Task) else "best_rule_gap_range"
    return {**dataclasses.asdict(task), gap: getattr(task, gap)}


def _task_results(task: "Task | BracketedTask") -> list[str]:
    from freshma_env.tasks import Task

    if isinstance(task, Task):
        return [f"{task.optimum:.4f}", task.best_rule, f"{abs(task.best_rule_gap):.1%}"]
    low, high = task.best_rule_gap_range
    return [f"{task.lower_bound:.4g} to {task.upper_bound:.4g}", task.best_rule, f"{100 * low:.1f} to {high:.1%}"]


def _describe(env_id: str, assignments: list[str] | None, as_json: bool) -> None:
    from freshma_agents.studies.labels import flat_parameters, shown_value
    from freshma_env.modeling.model import Composite

    problem = problem_from(env_id, assignments)
    model, values = problem.stepped_model, flat_parameters(problem.to_json())
    meanings = {field.name: field.metadata.get("meaning", "") for field in dataclasses.fields(problem.model)}
    names = {"actions": model.action_names(), "features": model.feature_names(), "rules": list(model.rules())}
    names |= {"fields": list(problem.model.fields()), "tallies": list(problem.model.tallies[1:])}
    families: dict[str, list[str]] = {}
    for variant in model.rule_variants():
        families.setdefault(variant.partition(":")[0], []).append(variant)
    if as_json:
        print_json({**problem.to_json(), "meanings": meanings, **names, "tunable_rules": families})
        return
    if isinstance(problem.model, Composite):
        of_nodes = (field for node in problem.model.nodes for field in dataclasses.fields(node))
        meanings |= {field.name: f"{field.metadata.get('meaning', '')}; one value, or one a node" for field in of_nodes}
        meanings |= {"node": "the ID of the nodes' model", "num_nodes": "the number of nodes"}
    rows = [[name, shown_value(value), meanings.get(name, "")] for name, value in values.items()]
    rows.append(["observation", problem.observation, "features, index, or for some protocols receiver"])
    rows.append(["max_states", str(problem.max_states), "size limit for exact work"])
    print_table([["parameter", "value", "meaning"], *rows], problem.env_id, text_columns=(0, 1, 2))
    print_lines(f"{kind}: {', '.join(listed)}" for kind, listed in names.items() if listed)
    print_lines(["`--start FIELD=VALUE` sets a field of the state in the first slot."])
    if names["tallies"]:
        print_lines(["`--budget NAME=LIMIT` limits the long-run mean of a tally."])
    if families:
        rows = [[family, str(len(each)), each[0], each[-1]] for family, each in families.items()]
        print()
        print_table([["tunable rule", "settings", "first", "last"], *rows], text_columns=(0, 2, 3))
        print_lines(["`freshma compare` shows the best of them, and --json lists them all."])
