"""`freshma tradeoff`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from freshma_cli.commands import options
from freshma_cli.commands.folders import output_folder, save_somewhere
from freshma_cli.commands.options import Assignments, Budgets, EnvId, Json, Out, Overwrite
from freshma_cli.display.output import print_json, print_lines, print_table, title_of

if TYPE_CHECKING:
    from freshma_agents.studies.tradeoffs import Tradeoff

_FILES = ["tradeoff.csv", "tradeoff.png", "tradeoff.pdf"]
_MOST_CORNERS = 20


def tradeoff(
    env_id: EnvId,
    usage: Annotated[str, typer.Argument(metavar="USAGE", help="A tally from `freshma list ENV_ID`.")],
    assignments: Assignments = None,
    budgets: Budgets = None,
    start: options.Start = None,
    policy: Annotated[
        list[str] | None, typer.Option(help="Add a rule, or a saved agent or policy, as a point; repeat for more.")
    ] = None,
    tolerance: Annotated[float, options.real("The curve's largest error, as a share of the cost.")] = 1e-4,
    bracket_width: options.BracketWidth = None,
    bracket_seconds: options.BracketSeconds = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the least cost for every budget on one usage.

    It saves the curve as a CSV file, and as a plot with the rules and your policies as points. A budget on another
    usage holds along the whole curve, and one on this usage is drawn as a line.
    """
    from freshma_agents.studies.sweep_file import usage_name
    from freshma_agents.studies.tradeoffs import tradeoff_with_points

    problem = options.problem_from(env_id, assignments, budgets, start=start)
    limits = options.effort_from(bracket_width, bracket_seconds, None, None).bracket_limits
    usage = usage_name(usage, problem.model.tallies)
    with output_folder(out, problem.env_id, _FILES, overwrite) as folder:
        policies = {name: options.policy_from(name, problem) for name in policy or []}
        found = tradeoff_with_points(problem, usage, policies, tolerance, **limits)
        folder = save_somewhere(folder, functools.partial(_save, found, overwrite))
    if as_json:
        print_json({**found.to_json(), "out": str(folder)})
    else:
        _print(found)
        print_lines([f"Saved in {folder}: {', '.join(_FILES)}"])


def _save(found: "Tradeoff", overwrite: bool, folder: Path) -> Path:
    from freshma_cli.display import style
    from freshma_cli.display.tradeoff_plot import tradeoff_figure
    from freshma_env.files import write_atomically

    write_atomically(folder / _FILES[0], found.to_csv(), overwrite)
    style.save(tradeoff_figure(found), folder, "tradeoff", overwrite)
    return folder


def _print(found: "Tradeoff") -> None:
    from freshma_agents.metric_tables import format_cost, format_metric, format_number, in_words, legend_of, marked
    from freshma_agents.studies.tradeoffs import TUNABLE_RULE

    count, usage = len(found.curve), in_words(found.usage)
    places = sorted({round(step * (count - 1) / (_MOST_CORNERS - 1)) for step in range(_MOST_CORNERS)})
    corners = [{**found.curve[place], "caveats": found.curve[place]["distorted"]} for place in places]
    ends = [end for end in ("lower_bound", "upper_bound") if end in found.curve[0]]
    rows = [
        [marked(f"{row['usage']:.6g}", row), f"{row['average_cost']:.6g}", f"{row['price']:.4g}"]
        + [f"{row[end]:.6g}" for end in ends]
        for row in corners
    ]
    headings = [usage, "least average cost", "price", *map(in_words, ends)]
    print_table([headings, *rows], title_of(found.problem, "trade-off"))
    points = [point for point in found.points if point["kind"] != TUNABLE_RULE]
    rows = [
        [
            marked(point["name"], point),
            format_number(found.usage, point["usage"]),
            format_cost(point["average_cost"], point["intervals"]),
            "–" if point["gap_at_usage"] is None else format_metric("gap", point["gap_at_usage"]),
        ]
        for point in points
    ]
    if rows:
        print_table([["policy", usage, "average cost", "gap at usage"], *rows])
    notes = ["The price is the fall in cost for each further unit of usage."]
    notes += [f"These are {len(places)} of the curve's {count} corners. The CSV file has all."] * (len(places) < count)
    own = (f"{point['name']}: {note}" for point in points for note in point["notes"])
    print_lines([*legend_of([*corners, *points]), *notes, *found.notes, *own])
