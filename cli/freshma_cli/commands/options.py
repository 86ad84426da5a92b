"""The options that commands share, and what their values stand for."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from freshma_agents.studies.effort import Effort
    from freshma_env.problem import Problem

INTERRUPTED = 130


def _number_option(meaning: str, whole: bool) -> Any:
    def parse(text: Any) -> Any:
        from freshma_env.errors import FreshmaError
        from freshma_env.spelling import number

        try:
            value = number("value", text, whole)
        except FreshmaError as error:
            raise typer.BadParameter(str(error)) from None
        if type(value) not in ((int,) if whole else (int, float)):
            raise typer.BadParameter(f"{text!r} is not {'an integer' if whole else 'a number'}.")
        return value

    return typer.Option(help=meaning, parser=parse, metavar="INTEGER" if whole else "NUMBER")


def whole(meaning: str) -> Any:
    """An integer option that also takes 1e6, 1,000,000 and 1M."""
    return _number_option(meaning, True)


def real(meaning: str) -> Any:
    return _number_option(meaning, False)


EnvId = Annotated[str, typer.Argument(metavar="ENV_ID", help="An ID from `freshma list`: freshma/XD-v0, or just xd.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter; repeat for more. See `freshma list ENV_ID`."),
]
Budgets = Annotated[
    list[str] | None,
    typer.Option("--budget", metavar="NAME=LIMIT", help="Limit the long-run mean of a tally; repeat for more."),
]
Horizon = Annotated[int | None, whole("Judge by the total cost of this many slots.")]
Discount = Annotated[float | None, real("Judge by the cost discounted by this factor.")]
Start = Annotated[
    list[str] | None,
    typer.Option(metavar="FIELD=VALUE", help="Start with this value of a field; repeat for more. The others are 0."),
]
BracketWidth = Annotated[float | None, real("Stop the bracket at this upper over lower end, minus 1.")]
BracketSeconds = Annotated[float | None, real("Stop the bracket after this long.")]
BracketGigabytes = Annotated[float | None, real("Stop the bracket at this much memory.")]
SimulationSteps = Annotated[int | None, whole("Steps of each simulated score. Default: what fits into a minute.")]
Tuning = Annotated[
    list[str] | None, typer.Option("--tune", metavar="NAME=VALUE", help="Change a setting of the algorithm.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int, whole("The random seed.")]
Steps = Annotated[int | None, whole("Environment steps to train for. Default: the tuned number.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. Default: a new folder in runs/.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
Policy = Annotated[str, typer.Option(help="A rule's name, optimal, bracket, random, or a saved agent or policy.")]
Workers = Annotated[int | None, whole("Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Bracketing = Annotated[bool, typer.Option("--bracket/--no-bracket", help="Bracket an optimum that is out of reach.")]
ALGORITHMS = "actor-critic, ppo, maskable-ppo, recurrent-ppo, dqn, a2c, q-learning or model-based"


def _pairs(assignments: list[str] | None, option: str) -> list[tuple[str, str]]:
    from freshma_env.errors import FreshmaError

    pairs = []
    for assignment in assignments or []:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals):
            raise FreshmaError(f"{option} {assignment!r} is not allowed: write it as {option} name=value.")
        pairs.append((name, text))
    return pairs


def values_for(kind: Any, assignments: list[str] | None, option: str = "--set") -> dict[str, Any]:
    """The assignments as parameters of the dataclass `kind`."""
    from freshma_env.spelling import Spelling

    return Spelling(kind).values(_pairs(assignments, option))


def settings_from(algorithm: str, tuning: list[str] | None) -> dict[str, Any]:
    from freshma_agents.learners.settings import SETTINGS, check_algorithm, settings_for

    algorithm = check_algorithm(algorithm)
    settings = values_for(SETTINGS[algorithm], tuning, "--tune")
    settings_for(algorithm, settings)
    return settings


def budget_pairs(budgets: list[str] | None) -> list[tuple[str, str]]:
    return _pairs([each.replace("<=", "=").replace("≤", "=") for each in budgets or []], "--budget")


def _start_from(typed: list[str] | None) -> dict[str, Any] | None:
    from freshma_env.errors import FreshmaError
    from freshma_env.spelling import number, table_from_text

    if not typed:
        return None
    if (start := table_from_text(",".join(typed))) is None:
        raise FreshmaError(f"--start {' '.join(typed)} is not allowed: write it as --start field=value.")
    return {field: number(field, text, whole=True) for field, text in start.items()}


def problem_from(
    env_id: str,
    assignments: list[str] | None,
    budgets: list[str] | None = None,
    horizon: int | None = None,
    start: list[str] | None = None,
    discount: float | None = None,
) -> "Problem":
    """Where the model has a parameter with the name of a flag, --set means the model's."""
    from freshma_env.errors import FreshmaError
    from freshma_env.problem import problem_of
    from freshma_env.spelling import Spelling, full_id

    env_id = full_id(env_id)
    problem = problem_of(env_id, {"parameters": Spelling.of_environment(env_id).values(_pairs(assignments, "--set"))})
    criterion = {"horizon": horizon, "start": _start_from(start), "discount": discount}
    for name in problem.criterion.to_json():
        if criterion[name] is not None:
            raise FreshmaError(f"{name} is given twice, by --set and by --{name}. Keep one.")
    problem = problem_of(problem, criterion)
    if not budgets:
        return problem

    from freshma_agents.studies.sweep_file import with_typed_budgets

    return with_typed_budgets(problem, budget_pairs(budgets))


def effort_from(
    width: float | None, seconds: float | None, gigabytes: float | None, steps: int | None, has_bracket: bool = True
) -> "Effort":
    from freshma_agents.studies.effort import Effort
    from freshma_env.errors import FreshmaError

    effort = Effort(width=width, seconds=seconds, gigabytes=gigabytes, simulation_steps=steps)
    if effort.bracket_limits and not has_bracket:
        raise FreshmaError(f"--bracket-{min(effort.bracket_limits)} limits a bracket, and none is made. Leave it out.")
    return effort


def policy_from(name: str, problem: "Problem", **bracket_limits: Any) -> Any:
    """A rule's name as it is; otherwise the optimum, the bracket's policy, or what is saved at that path."""
    from freshma_planners import bracket, solve
    from freshma_planners.policies import storage
    from freshma_planners.policies.loading import table_from

    if name == "optimal":
        return solve(problem).policy
    if name == "bracket":
        return bracket(problem, progress=True, **bracket_limits).policy
    looks_like_path = Path(name).exists() or Path(name).name != name or name.lower().endswith((".npz", ".zip"))
    if name in ("random", *problem.stepped_model.rules()) or not looks_like_path:
        return name
    saved = storage.load(name)
    if saved.header["kind"] == "policy":
        return table_from(saved)

    from freshma_agents.learners.agent import agent_from

    return agent_from(saved)
