"""`freshma list`."""

import dataclasses
from typing import Annotated

import typer

from freshma_cli.commands.options import Json, problem_from
from freshma_cli.display.output import print_json, print_lines, print_table


def list_environments(
    env_id: Annotated[str | None, typer.Argument(metavar="[ENV_ID]", help="Describe this one.")] = None,
    as_json: Json = False,
) -> None:
    """List the environments and tasks, or describe one."""
    from freshma_env.registry import ENTRIES
    from freshma_env.tasks import BRACKETED_TASKS, TASK_GROUPS, TASKS

    if env_id is not None:
        _describe(env_id, as_json)
        return
    plain = [{"id": name, "summary": entry.summary} for name, entry in ENTRIES.items() if entry.protocol == name]
    groups = {name: [task.id for task in tasks] for name, tasks in TASK_GROUPS.items()}
    if as_json:
        tasks = [{**dataclasses.asdict(task), "best_rule_gap": task.best_rule_gap} for task in TASKS]
        others = [{**dataclasses.asdict(t), "best_rule_gap_range": t.best_rule_gap_range} for t in BRACKETED_TASKS]
        print_json({"environments": plain, "tasks": tasks, "bracketed_tasks": others, "groups": groups})
        return
    print_table([["environment", "what it is"], *([*each.values()] for each in plain)], text_columns=(0, 1))
    rows = [[t.id, f"{t.states:,}", f"{t.optimum:.4f}", t.best_rule, f"{abs(t.best_rule_gap):.1%}"] for t in TASKS]
    print_table([["task: exact", "states", "optimum", "best simple rule", "its gap"], *rows], text_columns=(0, 3))
    for group in ("receiver", "many-nodes"):
        rows = [
            [t.id, f"{t.lower_bound:.4g} to {t.upper_bound:.4g}", t.best_rule, _percent_range(*t.best_rule_gap_range)]
            for t in BRACKETED_TASKS
            if t.id in groups[group]
        ]
        print_table([[f"task: {group}", "bracket", "best simple rule", "its gap"], *rows], text_columns=(0, 2))
    print_lines([f"`freshma benchmark --task GROUP` runs one of: {', '.join(groups)}."])


def _percent_range(low: float, high: float) -> str:
    return f"{100 * low:.1f} to {high:.1%}"


def _describe(env_id: str, as_json: bool) -> None:
    problem = problem_from(env_id, None)
    model, values = problem.stepped_model, problem.model.parameters()
    meanings = {field.name: field.metadata.get("meaning", "") for field in dataclasses.fields(problem.model)}
    names = {"actions": model.action_names(), "features": model.feature_names(), "rules": list(model.rules())}
    families: dict[str, list[str]] = {}
    for variant in model.rule_variants():
        families.setdefault(variant.partition(":")[0], []).append(variant)
    if as_json:
        print_json({**problem.to_json(), "meanings": meanings, **names, "tunable_rules": families})
        return
    rows = [[name, str(values[name]), meaning] for name, meaning in meanings.items()]
    rows.append(["observation", problem.observation, "features, index, or for some protocols receiver"])
    rows.append(["max_states", str(problem.max_states), "size limit for exact work"])
    print_table([["parameter", "value", "meaning"], *rows], problem.env_id, text_columns=(0, 1, 2))
    print_lines(f"{kind}: {', '.join(listed)}" for kind, listed in names.items())
    if families:
        rows = [[family, str(len(each)), each[0], each[-1]] for family, each in families.items()]
        print()
        print_table([["tunable rule", "settings", "first", "last"], *rows], text_columns=(0, 2, 3))
        print_lines(["`freshma compare` shows the best of them, and --json lists them all."])
