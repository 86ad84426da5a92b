"""The options that commands share, and the parsing of `name=value`."""

import itertools
import json
from pathlib import Path
from typing import Annotated, Any

import typer

EnvId = Annotated[str, typer.Argument(metavar="ENV_ID", help="An ID from `freshma list`, such as freshma/XD-v0.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter; repeat for more. See `freshma list ENV_ID`."),
]
Tuning = Annotated[
    list[str] | None, typer.Option("--tune", metavar="NAME=VALUE", help="Change a setting of the algorithm.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int, typer.Option(help="The random seed.")]
Steps = Annotated[int | None, typer.Option(help="Environment steps to train for. Default: the tuned number.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. Default: a new folder in runs/.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
Policy = Annotated[str, typer.Option(help="A rule's name, optimal, random, or a saved agent or policy.")]
Workers = Annotated[int | None, typer.Option(help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
ALGORITHMS = "ppo, maskable-ppo, dqn, a2c or q-learning"


def _value(text: str) -> Any:
    """A number, a list with or without brackets, JSON, or else the text itself."""
    for convert in (int, float, json.loads):
        try:
            return convert(text)
        except ValueError:
            pass
    if "," in text:
        return [_value(item.strip()) for item in text.strip("[]()").split(",") if item.strip()]
    return None if text.lower() == "none" else text


def parse_assignments(assignments: list[str] | None, option: str = "--set") -> dict[str, Any]:
    from freshma_env.errors import FreshmaError

    values: dict[str, Any] = {}
    for assignment in assignments or []:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals):
            raise FreshmaError(f"{option} {assignment!r} is not allowed: write it as {option} name=value.")
        if name in values:
            raise FreshmaError(f"{option} gives {name} twice. Keep one.")
        values[name] = _value(text)
    return values


def problem_from(env_id: str, assignments: list[str] | None) -> Any:
    from freshma_env.problem import problem_of

    return problem_of(env_id, parse_assignments(assignments))


def policy_from(name: str, problem: Any) -> Any:
    """A rule's name as it is; otherwise the optimum, or what is saved at that path."""
    from freshma_planners import solve
    from freshma_planners.policies import storage
    from freshma_planners.policies.table_policy import policy_from as table_from

    if name == "optimal":
        return solve(problem).policy
    looks_like_path = Path(name).exists() or Path(name).name != name or name.endswith(".npz")
    if name in ("random", *problem.stepped_model.rules()) or not looks_like_path:
        return name
    saved = storage.load(name)
    if saved.header["kind"] == "policy":
        return table_from(saved)

    from freshma_agents.learners.agent import agent_from

    return agent_from(saved)


def output_folder(out: Path | None, title: str, files: list[str], overwrite: bool) -> Path:
    """The folder for these files, checked before any work starts."""
    from freshma_env.files import check_writable

    if out is None:
        stem = title.rpartition("/")[2]
        numbered = (Path("runs", f"{stem}-{number}") for number in itertools.count(1))
        out = next(folder for folder in numbered if not folder.exists())
    for name in files:
        check_writable(out / name, overwrite)
    return out
