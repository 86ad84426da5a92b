"""The commands that compute one result: `solve`, `evaluate`, `simulate` and `analyze`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from freshma_cli.commands import options
from freshma_cli.commands.options import Assignments, Budgets, EnvId, Json, Overwrite, Policy, Seed
from freshma_cli.display.output import print_json, print_lines, print_metrics, print_table, say, title_of

if TYPE_CHECKING:
    from freshma_env.problem import Problem
    from freshma_planners import Solution


def _notes_on(problem: "Problem", solution: "Solution") -> list[str]:
    return list(dict.fromkeys([*problem.notes_on_optimum(), *solution.notes]))


def solve(
    env_id: EnvId,
    assignments: Assignments = None,
    budgets: Budgets = None,
    horizon: options.Horizon = None,
    start: options.Start = None,
    discount: options.Discount = None,
    solver: Annotated[str, typer.Option(help="freshma, or mdptoolbox as a cross-check.")] = "freshma",
    tolerance: Annotated[float, options.real("Stop when the bounds are this close.")] = 1e-6,
    relative_tolerance: Annotated[float, options.real("Or this close, as a share of the cost.")] = 0.0,
    max_sweeps: Annotated[int, options.whole("Give up after this many sweeps.")] = 100_000,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Save the policy and its picture.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the optimal policy and its cost."""
    import freshma_planners as planners
    from freshma_env.files import check_writable
    from freshma_env.gaps import gap_of

    problem = options.problem_from(env_id, assignments, budgets, horizon, start, discount)
    if out is not None:
        for name in ("policy.npz", "policy.png", "policy.pdf"):
            check_writable(out / name, overwrite)
    stopping: dict[str, Any] = {
        "tolerance": tolerance,
        "relative_tolerance": relative_tolerance,
        "max_sweeps": max_sweeps,
    }
    solution = planners.solve(problem, solver=solver, **stopping)
    metrics = {**problem.to_json(), **solution.to_json(), "notes": _notes_on(problem, solution)}
    if problem.criterion.discount is not None:
        on_average = planners.solve(problem.without_criterion(), start=problem.criterion.start, **stopping)
        metrics["gap"] = gap_of(solution.average_cost, on_average.average_cost)
        metrics["notes"].append("The bounds are on the discounted cost; gap is what the discount costs on average.")
    if out is not None:
        from freshma_agents.studies.recording import picture_of
        from freshma_cli.display import style
        from freshma_cli.display.policy_plot import policy_pictures

        metrics["saved_policy"] = str(solution.policy.save(out, overwrite=overwrite))
        if solution.occupancy is None:
            metrics["notes"].append("The network has too many joint states for a picture of its policy.")
        else:
            maps = {"optimal": picture_of(solution.policy.problem, solution.policy, solution)}
            style.save(policy_pictures(maps, problem.env_id), out, "policy", overwrite)
    print_metrics(metrics, title_of(problem, "optimum"), as_json)


def bracket(
    env_id: EnvId,
    assignments: Assignments = None,
    budgets: Budgets = None,
    horizon: options.Horizon = None,
    start: options.Start = None,
    discount: options.Discount = None,
    width: Annotated[float | None, options.real("Stop at this upper over lower end, minus 1.")] = None,
    seconds: Annotated[float | None, options.real("Or after this long.")] = None,
    gigabytes: Annotated[float | None, options.real("Or at this much memory.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Bound the best cost where there is no exact optimum.

    The lower bound is proven, and the upper one is a policy's cost. Both hold whenever it stops, also after Ctrl-C.
    """
    import freshma_planners as planners
    from freshma_env.result_keys import metric_key

    problem = options.problem_from(env_id, assignments, budgets, horizon, start, discount)
    limits: dict[str, Any] = {"width": width, "seconds": seconds, "gigabytes": gigabytes}
    found = planners.bracket(problem, seed=seed, progress=True, **{k: v for k, v in limits.items() if v is not None})
    best = found.evaluation.to_json()
    usage = {name: best[name] for name in (*map(metric_key, problem.budgets), "over_budget", "prices") if name in best}
    print_metrics({**problem.to_json(), **found.to_json(), **usage}, title_of(problem, "bracket"), as_json)
    if found.stopped == "interrupted":
        raise typer.Exit(options.INTERRUPTED)


def evaluate(
    env_id: EnvId,
    policy: Policy,
    assignments: Assignments = None,
    budgets: Budgets = None,
    horizon: options.Horizon = None,
    start: options.Start = None,
    discount: options.Discount = None,
    steps: Annotated[int | None, options.whole("Steps, if simulated. Default: what fits into a minute.")] = None,
    seed: Seed = 0,
    bracket_width: options.BracketWidth = None,
    bracket_seconds: options.BracketSeconds = None,
    bracket_gigabytes: options.BracketGigabytes = None,
    sample: Annotated[bool, typer.Option("--sample", help="An agent draws its actions, as in training.")] = False,
    as_json: Json = False,
) -> None:
    """Score a policy: exactly, or else by simulation.

    It is simulated if it has a memory, sees only what a receiver does, or the model is too large for exact work.
    """
    import freshma_planners as planners
    from freshma_env.problem import problem_of

    problem = options.problem_from(env_id, assignments, budgets, horizon, start)
    effort = options.effort_from(bracket_width, bracket_seconds, bracket_gigabytes, steps, policy == "bracket")
    # Under budgets the criterion stays the long-run average, and the discounted cost is one more figure.
    extra_discount = discount if problem.budgets else None
    problem = problem if problem.budgets else problem_of(problem, {"discount": discount})
    if policy == "optimal" and not sample and extra_discount is None:
        best = planners.solve(problem)
        metrics = {**planners.Evaluation.to_json(best), "notes": _notes_on(problem, best)}
    else:
        chosen = options.policy_from(policy, problem, **effort.bracket_limits)
        how: dict[str, Any] = {"steps": steps, "seed": seed, "deterministic": not sample, "discount": extra_discount}
        metrics = planners.evaluate(problem, chosen, **how).to_json()
    if problem.budgets:
        from freshma_agents.studies.tradeoffs import gaps_under_budgets

        metrics |= gaps_under_budgets(problem, metrics)
    if discount is not None:
        metrics["discount"] = discount
    if metrics["exact"] and steps is not None:
        say("Warning: --steps is not used, since the metrics are exact.")
    print_metrics({**problem.to_json(), "policy": policy, **metrics}, title_of(problem), as_json)


def explain(
    env_id: EnvId,
    policy: Policy = "optimal",
    assignments: Assignments = None,
    budgets: Budgets = None,
    horizon: options.Horizon = None,
    start: options.Start = None,
    discount: options.Discount = None,
    lines: Annotated[int, options.whole("At most this many.")] = 8,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Save the lines as a policy.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Put a policy into a few if-then lines, and score those."""
    import freshma_planners as planners
    from freshma_cli.display.tables import explanation_rows, explanation_verdict
    from freshma_env.files import check_writable
    from freshma_planners.policies.storage import file_in

    problem = options.problem_from(env_id, assignments, budgets, horizon, start, discount)
    if out is not None:
        check_writable(file_in(out, "policy"), overwrite)
    chosen = policy if policy == "optimal" else options.policy_from(policy, problem)
    explanation = planners.explain(problem, chosen, lines=lines)
    metrics = explanation.to_json()
    if out is not None:
        metrics["saved_policy"] = str(explanation.policy.save(out, overwrite=overwrite))
    if as_json:
        print_json(metrics)
        return
    print_table(explanation_rows(metrics), title_of(problem, policy))
    print_lines([explanation_verdict(metrics), *([f"Saved {metrics['saved_policy']}"] if out else [])])


def simulate(
    env_id: Annotated[str, typer.Argument(metavar="ENV_ID", help="An environment's ID, or network for any scheme.")],
    policy: Annotated[
        str | None, typer.Option(help="A rule, optimal, or a saved agent or policy. Default: the first rule.")
    ] = None,
    assignments: Assignments = None,
    budgets: Budgets = None,
    slots: Annotated[int | None, options.whole("Slots to measure. Default: a million, or a minute's worth.")] = None,
    warmup: Annotated[int | None, options.whole("Slots before those. Default: as many as it needs.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Run a policy on a network of separate nodes.

    The chain's metrics for the same policy stand beside the simulated ones.
    """
    import freshma_planners as planners
    from freshma_env.errors import FreshmaError
    from freshma_env.simulator.network import Network

    run: dict[str, Any] = {"warmup": warmup, "seed": seed} | ({} if slots is None else {"slots": slots})
    if env_id == "network":
        if budgets:
            raise FreshmaError("network runs a fixed scheme, so it takes no --budget. Name an environment.")
        if policy is not None:
            raise FreshmaError("network takes no --policy. Choose a scheme with --set access=… multiplexing=…")
        result = planners.simulate_network(options.values_for(Network, assignments), **run)
    else:
        problem = options.problem_from(env_id, assignments, budgets)
        env_id = problem.env_id
        policy = policy or next(iter(problem.stepped_model.rules()), "optimal")
        result = planners.simulate(problem, options.policy_from(policy, problem), **run)
    if as_json:
        print_json({**result.to_json(), "policy": policy})
        return
    chain = result.chain or {}
    rows = [["metric", "simulated", "95% interval", "chain"]]
    for name, value in result.figures.items():
        interval = "{:.5g} to {:.5g}".format(*result.intervals[name]) if name in result.intervals else ""
        rows.append([name, f"{value:.5g}", interval, f"{chain[name]:.5g}" if name in chain else ""])
    rows += [[name, "", "", f"{value:.5g}"] for name, value in chain.items() if name not in result.figures]
    print_table(rows, f"{env_id}, {result.run['slots']:,} slots" + (f", {policy}" if policy else ""))
    print_lines(result.notes)


def analyze(
    analysis: Annotated[str, typer.Argument(help="fd-bandwidth, mean-field-aoii, mean-field-peak-aoii or aloha-aoii.")],
    assignments: Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE")] = None,
    as_json: Json = False,
) -> None:
    """Find FD's best fixed bandwidth, or the AoII of many nodes."""
    import freshma_planners as planners
    from freshma_env.models.protocols.fd import FD
    from freshma_planners.analyses.mean_field import BufferedAlohaParameters

    values = options.values_for(FD if analysis == "fd-bandwidth" else BufferedAlohaParameters, assignments)
    print_metrics(planners.analyze(analysis, **values), analysis, as_json)
