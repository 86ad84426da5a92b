"""The commands that train: `train` and `compare`."""

from pathlib import Path
from typing import Annotated

import typer

from freshma_cli.commands import options
from freshma_cli.commands.options import ALGORITHMS, Assignments, EnvId, Json, Out, Overwrite, Seed, Steps, Tuning
from freshma_cli.display.output import print_figures, print_json, print_table, say

INTERRUPTED = 130


def train(
    env_id: EnvId,
    algo: Annotated[str, typer.Option(help=f"One of {ALGORITHMS}.")] = "ppo",
    seed: Seed = 0,
    steps: Steps = None,
    out: Out = None,
    assignments: Assignments = None,
    tuning: Tuning = None,
    tensorboard: Annotated[Path | None, typer.Option(metavar="DIR", help="Log for TensorBoard here.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train an agent and save it. Ctrl-C keeps the agent so far."""
    import freshma_agents as agents
    import freshma_planners as planners
    from freshma_agents.comparison import gap_of
    from freshma_env.errors import ModelTooLargeError

    problem = options.problem_from(env_id, assignments)
    settings = options.parse_assignments(tuning, "--tune")
    out = options.output_folder(out, env_id, ["agent.npz"], overwrite)
    agent = agents.train(
        problem, algo, seed=seed, steps=steps, settings=settings, tensorboard=tensorboard, progress=True
    )
    path = agent.save(out, overwrite=overwrite)
    figures = {**agent.problem.to_json(), **agent.summary(), "agent": str(path)}
    try:
        figures |= planners.evaluate(problem, agent).to_json()
        figures["gap"] = gap_of(figures["average_cost"], planners.solve(problem).average_cost)
        figures["notes"] = problem.notes_on_optimum()
    except ModelTooLargeError as error:
        say(f"The agent is saved, but has no exact gap. {error}")
    print_figures(figures, problem.env_id, as_json)
    if agent.interrupted:
        raise typer.Exit(INTERRUPTED)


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
    tuning: Tuning = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Solve, train, and set the agents beside the rules and the optimum, with pictures and a report."""
    import freshma_agents as agents
    from freshma_agents.comparison import figure_table
    from freshma_agents.learners.settings import check_algorithm, settings_for
    from freshma_agents.studies.records import COMPARISON_FILE, store_comparison
    from freshma_cli.display.report import comparison_pictures, write_report

    problem = options.problem_from(env_id, assignments)
    settings = options.parse_assignments(tuning, "--tune")
    wanted = algo or ([] if policy else ["ppo"])
    algorithms = list(dict.fromkeys(check_algorithm(name) for name in wanted if name != "none"))
    for name in algorithms:
        settings_for(name, settings)
    files = ["report.html", "learning_curve.png", "policies.png", *(f"{name}/agent.npz" for name in algorithms)]
    out = options.output_folder(out, env_id, [*files, COMPARISON_FILE], overwrite)
    entrants = {name: options.policy_from(name, problem) for name in policy or [] if name != "optimal"}
    say(f"Solving {problem.env_id} …")
    # Before training, so that a model or policy that cannot be evaluated fails at once.
    comparison = agents.compare(problem, entrants)

    interrupted = False
    for name in algorithms:
        agent = agents.train(problem, name, seed=seed, steps=steps, settings=settings, progress=True)
        agent.save(out / name, overwrite=overwrite)
        comparison = comparison.with_entrant(name, agent)
        if interrupted := agent.interrupted:
            break
    records = store_comparison(comparison, out, overwrite)
    saved = [*comparison_pictures(records, out, overwrite), write_report(records, out / "report.html", overwrite)]
    if as_json:
        print_json({**comparison.to_json(), "out": str(out)})
    else:
        print_table(figure_table(comparison.policies), problem.env_id)
        print("\n".join([*comparison.notes, f"Saved in {out}: {', '.join(path.name for path in saved)}"]))
    if interrupted:
        raise typer.Exit(INTERRUPTED)
