"""The commands that train: `train` and `compare`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from freshma_cli.commands import options
from freshma_cli.commands.folders import output_folder, save_somewhere
from freshma_cli.commands.options import (
    ALGORITHMS,
    INTERRUPTED,
    Assignments,
    Bracketing,
    Budgets,
    EnvId,
    Json,
    Out,
    Overwrite,
    Seed,
    Steps,
    Tuning,
)
from freshma_cli.display.output import print_json, print_lines, print_metrics, print_table, say, title_of

if TYPE_CHECKING:
    from freshma_agents import Agent, Comparison

_STYLES = ("text", "markdown", "latex")


def train(
    env_id: EnvId,
    algo: Annotated[str, typer.Option(help=f"One of {ALGORITHMS}.")] = "ppo",
    seed: Seed = 0,
    steps: Steps = None,
    out: Out = None,
    assignments: Assignments = None,
    budgets: Budgets = None,
    horizon: options.Horizon = None,
    start: options.Start = None,
    discount: options.Discount = None,
    tuning: Tuning = None,
    bracket: Bracketing = True,
    bracket_width: options.BracketWidth = None,
    bracket_seconds: options.BracketSeconds = None,
    bracket_gigabytes: options.BracketGigabytes = None,
    simulation_steps: options.SimulationSteps = None,
    tensorboard: Annotated[Path | None, typer.Option(metavar="DIR", help="Log for TensorBoard here.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train an agent and save it. Ctrl-C keeps the agent so far."""
    import freshma_agents as agents
    from freshma_agents.comparison import against_optimum

    problem = options.problem_from(env_id, assignments, budgets, horizon, start, discount)
    effort = options.effort_from(bracket_width, bracket_seconds, bracket_gigabytes, simulation_steps, bracket)
    settings = options.settings_from(algo, tuning)
    with output_folder(out, problem.env_id, ["agent.npz"], overwrite) as folder:
        # Budgets that cannot be met must fail before the training.
        comparison = effort.compare(problem, with_bracket=bracket) if problem.budgets else None
        agent = agents.train(
            problem, algo, seed=seed, steps=steps, settings=settings, tensorboard=tensorboard, progress=True
        )
        path = save_somewhere(folder, lambda place: agent.save(place, overwrite=overwrite))
    say(f"Saved {path}. Scoring it ...")
    # Whoever pressed Ctrl-C does not want to wait for baselines.
    if comparison is None and agent.interrupted:
        comparison = against_optimum(problem, simulation_steps)
    elif comparison is None:
        comparison = effort.compare(problem, with_bracket=bracket)
    comparison = comparison.with_entrant(agent.algorithm, agent, progress=True)
    metrics = {
        **problem.to_json(),
        **agent.problem.to_json(),
        **agent.summary(),
        "agent": str(path),
        **_beside_best_rule(comparison),
    }
    print_metrics(metrics, title_of(problem), as_json)
    if agent.interrupted:
        raise typer.Exit(INTERRUPTED)


def _prices(comparison: "Comparison") -> dict[str, dict[str, float]]:
    return {"prices": comparison.solution.prices} if comparison.solution and comparison.problem.budgets else {}


def _beside_best_rule(comparison: "Comparison") -> dict[str, Any]:
    """The metrics of the last row, and those of the best rule beside them."""
    metrics = {name: value for name, value in comparison.policies[-1].items() if name != "name"}
    rule: dict[str, Any] = next((row for row in comparison.baselines if row["name"] == comparison.best_rule), {})
    names = {"name": "", comparison.problem.criterion.cost_name: "_cost", "gap": "_gap", "gap_range": "_gap_range"}
    metrics |= {f"best_rule{ending}": rule.get(name) for name, ending in names.items()}
    return {**metrics, **_prices(comparison), "bracket": comparison.to_json()["bracket"], "notes": comparison.notes}


def compare(
    env_id: EnvId,
    algo: Annotated[
        list[str] | None, typer.Option(help=f"Train {ALGORITHMS}; repeat for more, or none. Default: ppo.")
    ] = None,
    policy: Annotated[
        list[str] | None, typer.Option(help="Add a rule, or a saved agent or policy, in place of training ppo.")
    ] = None,
    seed: Seed = 0,
    steps: Steps = None,
    out: Out = None,
    assignments: Assignments = None,
    budgets: Budgets = None,
    horizon: options.Horizon = None,
    start: options.Start = None,
    discount: options.Discount = None,
    tuning: Tuning = None,
    bracket: Bracketing = True,
    bracket_width: options.BracketWidth = None,
    bracket_seconds: options.BracketSeconds = None,
    bracket_gigabytes: options.BracketGigabytes = None,
    simulation_steps: options.SimulationSteps = None,
    style: Annotated[str, typer.Option("--format", help="Print the table as text, markdown or latex.")] = "text",
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Set agents and rules beside the optimum.

    It solves or brackets the model, tunes the rules, trains the agents, and saves pictures and a report.
    """
    import freshma_agents as agents
    from freshma_agents.learners.settings import check_algorithm
    from freshma_agents.learners.training import LARGEST_SEED
    from freshma_agents.metric_tables import format_table, legend_of, metric_table
    from freshma_agents.node_metrics import for_table
    from freshma_agents.studies.records import COMPARISON_FILE
    from freshma_cli.display.report import PICTURES
    from freshma_cli.display.tables import price_lines
    from freshma_env.errors import FreshmaError
    from freshma_env.modeling.parameters import check_choice, check_integer

    problem = options.problem_from(env_id, assignments, budgets, horizon, start, discount)
    effort = options.effort_from(bracket_width, bracket_seconds, bracket_gigabytes, simulation_steps, bracket)
    style = check_choice("--format", style.lower(), _STYLES)
    if as_json and style != "text":
        raise FreshmaError(f"--json and --format {style} both say what to print. Keep one.")
    wanted = algo or ([] if policy else ["ppo"])
    settings = {check_algorithm(name): options.settings_from(name, tuning) for name in wanted if name != "none"}
    if not settings and (tuning or steps is not None):
        raise FreshmaError("--tune and --steps are for training, and nothing is trained here. Add --algo.")
    # Now, and not after the baselines.
    check_integer("seed", seed, 0, LARGEST_SEED)
    check_integer("steps", 1 if steps is None else steps, 1)
    files = ["report.html", *PICTURES, COMPARISON_FILE, *(f"{name}/agent.npz" for name in settings)]
    interrupted = False
    with output_folder(out, problem.env_id, files, overwrite) as folder:
        named = (name for name in policy or [] if name != "optimal" and not (bracket and name == "bracket"))
        policies = {name: options.policy_from(name, problem) for name in named}
        say(f"Solving {problem.env_id} and tuning its rules ...")
        # Before training, so that a model or policy that cannot be evaluated fails at once.
        comparison = effort.compare(problem, policies, with_bracket=bracket, progress=True)
        for name, changes in settings.items():
            agent = agents.train(problem, name, seed=seed, steps=steps, settings=changes, progress=True)
            folder = save_somewhere(folder, functools.partial(_save_agent, agent, overwrite))
            comparison = comparison.with_entrant(name, agent, progress=True)
            if interrupted := agent.interrupted:
                break
        saved = save_somewhere(folder, functools.partial(_save_comparison, comparison, overwrite))
    where = f"Saved in {saved[0].parent}: {', '.join(path.name for path in saved)}"
    rows, left_out = for_table(comparison.policies, problem.budgets)
    notes = [*comparison.notes, *price_lines(_prices(comparison).get("prices", {})), *left_out]
    if as_json:
        print_json({**comparison.to_json(), **_prices(comparison), "out": str(saved[0].parent)})
    elif style == "text":
        print_table(metric_table(rows), title_of(problem))
        print_lines([*legend_of(rows), *notes, where])
    else:
        print(format_table(rows, notes, style))
        say(where)
    if interrupted:
        raise typer.Exit(INTERRUPTED)


def _save_agent(agent: "Agent", overwrite: bool, folder: Path) -> Path:
    agent.save(folder / agent.algorithm, overwrite=overwrite)
    return folder


def _save_comparison(comparison: "Comparison", overwrite: bool, folder: Path) -> list[Path]:
    from freshma_agents.studies.recording import store_comparison
    from freshma_cli.display.report import comparison_pictures, write_report

    records = store_comparison(comparison, folder, overwrite)
    return [write_report(records, folder / "report.html", overwrite), *comparison_pictures(records, folder, overwrite)]
