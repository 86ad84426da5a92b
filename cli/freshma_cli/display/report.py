"""One self-contained HTML page from stored runs."""

import base64
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from freshma_agents.figure_tables import figure_table
from freshma_agents.studies.records import Record
from freshma_agents.studies.summary import by_algorithm, by_problem, done, summarise, title_of
from freshma_cli.display import plots, tables
from freshma_env.files import write_atomically

# Each takes a second to draw and 100 kB; the summary table still lists every problem.
_MOST_SECTIONS = 48
PICTURES = [f"{name}.{kind}" for name in ("learning_curve", "policies") for kind in ("png", "pdf")]


def _typical_runs(records: list[Record]) -> list[Record]:
    """For each algorithm that is not a baseline, the run with the median gap."""
    baselines = {row["name"] for row in records[0]["baselines"]}
    groups = by_algorithm(record for record in records if record["algorithm"] not in baselines)
    ranked = (sorted(runs, key=lambda run: run["figures"]["average_cost"]) for runs in groups)
    return [runs[len(runs) // 2] for runs in ranked]


def _policy_figure(records: list[Record]) -> Figure | None:
    maps = {name: picture for run in _typical_runs(records) or records[:1] for name, picture in run["maps"].items()}
    return plots.policy_pictures(maps) if maps else None


def comparison_pictures(records: list[Record], folder: Path, overwrite: bool) -> list[Path]:
    figures = {"learning_curve.png": plots.learning_curves(records), "policies.png": _policy_figure(records)}
    return [plots.save(figure, folder / name, overwrite) for name, figure in figures.items() if figure]


def _embedded(figure: Figure | None) -> str | None:
    return None if figure is None else "data:image/png;base64," + base64.b64encode(plots.encode(figure)).decode()


def _label(run: Record) -> str:
    return run["algorithm"] + ("" if run["seed"] is None else f", seed {run['seed']}")


def _loss_rows(run: Record) -> list[list[str]]:
    rows = [["state", "its action", "optimal action", "frequency", "advantage lost", "share of the gap"]]
    for entry in run["worst_states"]:
        chance = entry["action_probability"]
        rows.append(
            [
                ", ".join(f"{name}={value}" for name, value in entry["state"].items()) or "empty",
                entry["action"] + (f" ({chance:.2g} of the time)" if chance < 0.995 else ""),
                entry["optimal_action"],
                f"{entry['frequency']:.3g}",
                f"{entry['advantage_lost']:.3g}",
                f"{entry['share_of_gap']:.1%}",
            ]
        )
    return rows


def _section(records: list[Record]) -> dict[str, Any]:
    first, typical = records[0], _typical_runs(records)
    return {
        "title": title_of(first),
        "parameters": ", ".join(f"{name}={value}" for name, value in first["parameters"].items()),
        "table": figure_table([*first["baselines"], *({**run["figures"], "name": _label(run)} for run in typical)]),
        "notes": first["notes"],
        "several_seeds": any(len(runs) > 1 for runs in by_algorithm(records)),
        "curves": _embedded(plots.learning_curves(records)),
        "policies": _embedded(_policy_figure(records)),
        "losses": [(_label(run), _loss_rows(run)) for run in typical if run["worst_states"]],
    }


def is_report(path: Path) -> bool:
    return path.is_file() and b'<meta name="generator" content="freshma report">' in path.read_bytes()[:1000]


def write_report(records: list[Record], path: Path, overwrite: bool) -> Path:
    summary, problems = summarise(records), by_problem(done(records))
    template = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(template)
    content = page.render(
        results=tables.result_rows(summary) if len(records) > 1 or not problems else [],
        overall=tables.overall_rows(summary),
        failures=tables.failure_lines(summary),
        sections=[_section(problem) for problem in problems[:_MOST_SECTIONS]],
        left_out=max(len(problems) - _MOST_SECTIONS, 0),
    )
    return write_atomically(path, content, overwrite)
