"""One self-contained HTML page from stored runs, and its plots as files of their own."""

import base64
import itertools
import re
from collections.abc import Container
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from freshma_agents.metric_tables import in_words, legend_of, metric_table
from freshma_agents.node_metrics import for_table
from freshma_agents.studies.explanations import BEST_FOUND, explanations_of, field_labels
from freshma_agents.studies.identity import built_in_problem, digest
from freshma_agents.studies.labels import flat_parameters, labels_of, shown_value, title_of, variant_of
from freshma_agents.studies.ranking import contests_on_terms, ranked
from freshma_agents.studies.results import rows_of
from freshma_agents.studies.run_warnings import warnings_about
from freshma_agents.studies.schema import Record, criterion_of
from freshma_agents.studies.summary import (
    by_algorithm,
    by_problem,
    can_reach_optimum,
    done,
    is_over_budget,
    is_overrun,
    metric_values,
    summarise,
)
from freshma_cli.display import style, tables
from freshma_cli.display.glossary import terms_in
from freshma_cli.display.learning_plot import learning_curves
from freshma_cli.display.policy_plot import policy_pictures, sending_pictures
from freshma_cli.display.ranking_plot import ranking_figure
from freshma_cli.display.sweep_plot import slices_of, sweep_curves
from freshma_env.files import write_atomically
from freshma_env.progress import progress_bar
from freshma_planners.evaluation.trap_report import describe_trap

# Each takes a second or two to draw and 100 kB; the summary table still lists every problem.
_MOST_SECTIONS, _MOST_CURVES = 48, 48
# Finding a policy's lines takes some seconds more.
_MOST_EXPLAINED = 12
_RARE_LINE = 0.01
PICTURES = [f"{name}.{kind}" for name in ("learning_curve", "policies") for kind in style.KINDS]


def _median_runs(records: list[Record]) -> dict[str, Record]:
    """By label: for each algorithm that is not a baseline, the median run. Those over budget rank last."""
    shown = {"bracket", "best-rule", *(row["name"] for row in records[0]["baselines"])}
    groups = by_algorithm(record for record in records if record["method"]["target"] not in shown)
    cost = criterion_of(records[0]).cost_name
    in_order = [sorted(runs, key=lambda run: (is_over_budget(run), metric_values([run], cost)[0])) for runs in groups]
    medians = [runs[len(runs) // 2] for runs in in_order]
    labelled = zip(labels_of(map(variant_of, medians)), medians, strict=True)
    return {label + ("" if run["seed"] is None else f", seed {run['seed']}"): run for label, run in labelled}


def _policy_figure(records: list[Record]) -> Figure | None:
    maps = {}
    for label, run in _median_runs(records).items():
        for name, picture in run["maps"].items():
            maps[name if name == "optimal" else label] = picture
    if any(run.get("decentralised") for run in records):
        best = {BEST_FOUND: found} if (found := records[0].get("best_map")) else {}
        return sending_pictures(best | maps, title_of(records[0])) if best or maps else None
    maps = maps or next(({"optimal": run["maps"]["optimal"]} for run in records if run["maps"]), {})
    return policy_pictures(maps, title_of(records[0])) if maps else None


def _learning_figure(records: list[Record]) -> Figure | None:
    first = records[0]
    cost, best = criterion_of(first).cost_name, first.get("best_rule")
    words = {best: "best rule: ", "bracket": "policy of the "}
    # The best rule comes first, so that it is drawn however many rules there are.
    others = (row for row in first["baselines"] if row["name"] != "optimal" and row[cost] is not None)
    in_order = sorted(others, key=lambda row: (row["name"] != best, row[cost]))
    levels = [row | {"name": words.get(row["name"], "") + row["name"], "cost": row[cost]} for row in in_order]
    return learning_curves(rows_of(records), levels)


def comparison_pictures(records: list[Record], folder: Path, overwrite: bool) -> list[Path]:
    figures = {"learning_curve": _learning_figure(records), "policies": _policy_figure(records)}
    return [path for name, figure in figures.items() if figure for path in style.save(figure, folder, name, overwrite)]


class Plots:
    """Embeds each plot in the page and, with a folder, saves it there in place of any earlier one of ours."""

    def __init__(self, folder: Path | None, overwrite: bool) -> None:
        self._folder, self._overwrite = folder, overwrite
        self._names: set[str] = set()

    def add(self, figure: Figure | None, title: str) -> str | None:
        if figure is None:
            return None
        image = style.encode(figure)
        if self._folder is not None:
            name = re.sub(r"[^a-z0-9.]+", "-", title.lower().replace("freshma/", "")).strip("-.")[:120]
            self._names.add(name := f"{name}-{digest(title)[:6]}" if name in self._names else name)
            for kind, content in (("png", image), ("pdf", style.encode(figure, "pdf"))):
                path = self._folder / f"{name}.{kind}"
                write_atomically(path, content, self._overwrite or style.is_plot(path))
        return "data:image/png;base64," + base64.b64encode(image).decode()


def _loss_rows(run: Record) -> list[list[str]]:
    rows = [["state", "its action", "optimal action", "frequency", "advantage lost", "share of the gap"]]
    labels = run.get("field_labels")
    if labels is None:
        labels = field_labels(problem.model) if (problem := built_in_problem(run)) else {}
    for entry in run["worst_states"]:
        state = ", ".join(f"{labels.get(name, name)} = {value}" for name, value in entry["state"].items()) or "all 0"
        probability = entry["action_probability"]
        rows.append(
            [
                f"slot {entry['slot']}: {state}" if entry.get("slot") is not None else state,
                entry["action"] + (f" ({probability:.2g} of the time)" if probability < 0.995 else ""),
                entry["optimal_action"],
                f"{entry['frequency']:.3g}",
                f"{entry['advantage_lost']:.3g}",
                f"{entry['share_of_gap']:.1%}",
            ]
        )
    return rows


def _explanation(label: str, lines: dict[str, Any]) -> dict[str, Any]:
    headings, *rows = tables.explanation_rows(lines)
    # The lines come in the order of their shares.
    common = max(sum(share >= _RARE_LINE for share in lines["shares"]), 1)
    return {
        "label": label,
        "common": [headings, *rows[:common]],
        "rare": [headings, *rows[common:]] if rows[common:] else [],
        "verdict": tables.explanation_verdict(lines),
    }


def _what_is_missing(first: Record) -> list[str]:
    notes = [] if "best_rule" in first else ["The rules here are not tuned, so a better one may exist."]
    is_earlier = first.get("format_version", 1) < 3
    lacks_lines = is_earlier and can_reach_optimum(first) and not first.get("optimal_explanation")
    if "code" in first["model"] and not first.get("compared") and (notes or lacks_lines):
        notes.append(
            "A report does not run your model, which may have changed. To add its tuned rules and the lines of its "
            f"optimum, run the study again with the code version {first['model']['code']}."
        )
    return notes


def _why_no_lines(medians: dict[str, Record], explained: Container[str]) -> list[str]:
    """Where the optimum has lines, a reader will look for those of each algorithm."""
    notes = []
    for label, run in medians.items():
        if ("optimal" in explained or BEST_FOUND in explained) and run["seed"] is not None and label not in explained:
            reason = "its table is not stored" if run["figures"]["exact"] else "the state does not decide its action"
            notes.append(f"{label} is not put into words, since {reason}.")
    return notes


def _criteria(records: list[Record]) -> str:
    described = list(dict.fromkeys(criterion_of(record).describe() for record in records))
    if len(described) == 1:
        return f"The criterion is the {described[0]}."
    return "Each problem's title names its criterion, unless that is the long-run average cost."


def _section(records: list[Record], plots: Plots, folder: Path | None) -> dict[str, Any]:
    first, medians = records[0], _median_runs(records)
    rows = list(first["baselines"])
    for label, run in medians.items():
        training = {} if run["seed"] is None else {"steps": run["steps"], "seconds": run["seconds"]}
        rows.append({**run["figures"], **training, "name": label, "overrun": is_overrun(run)})
    values = {**flat_parameters(first), "observation": first["observation"]}
    own = (f"{run['algorithm']}: {note}" for run in medians.values() for note in run.get("own_notes", []))
    traps = tuple(describe_trap(run["figures"]["trap"]) for run in records if run["figures"].get("trap"))
    notes = [note for note in dict.fromkeys([*first["notes"], *own]) if not note.endswith(traps)]
    rows, left_out = for_table(rows, first["budgets"])
    notes += left_out
    explanations = explanations_of(first, medians, folder)
    return {
        "title": title_of(first),
        "parameters": ", ".join(f"{name}={shown_value(value)}" for name, value in values.items()),
        "table": metric_table(rows),
        "notes": [*legend_of(rows), *notes, *tables.price_lines(first.get("prices", {})), *_what_is_missing(first)],
        "warnings": warnings_about(records),
        "decentralised": any(run.get("decentralised") for run in records),
        "has_budgets": bool(first["budgets"]),
        "several_seeds": any(len(runs) > 1 for runs in by_algorithm(records)),
        "curves": plots.add(_learning_figure(records), f"learning {title_of(first)}"),
        "policies": plots.add(_policy_figure(records), f"policies {title_of(first)}"),
        "explanations": [_explanation(*each) for each in explanations.items()],
        "without_lines": _why_no_lines(medians, explanations),
        "losses": [(label, _loss_rows(run)) for label, run in medians.items() if run["worst_states"]],
    }


def is_report(path: Path) -> bool:
    return path.is_file() and b'<meta name="generator" content="freshma report">' in path.read_bytes()[:1000]


def write_report(
    records: list[Record], path: Path, overwrite: bool, folder: Path | None = None, plots: Plots | None = None
) -> Path:
    """`folder` holds the runs' agents."""
    summary, problems, plots = summarise(records), by_problem(done(records)), plots or Plots(None, False)
    slices = slices_of(records)
    # One slice of each parameter in turn, so that the limit on plots leaves no parameter out.
    drawn = [id(part) for turn in itertools.zip_longest(*slices) for part in turn if part][:_MOST_CURVES]
    curves = {
        f"{part.title}: by {in_words(part.parameter)}": part for group in slices for part in group if id(part) in drawn
    }
    sections = []
    with progress_bar(True, "Report", min(len(problems), _MOST_SECTIONS), after=3) as show:
        for place, problem in enumerate(problems[:_MOST_SECTIONS]):
            sections.append(_section(problem, plots, folder if place < _MOST_EXPLAINED else None))
            show(advance=1)
    template = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(template)
    results, overall = (
        tables.result_tables(summary) if len(records) > 1 or not problems else [],
        tables.overall_tables(summary),
    )
    of_sections = (rows for each in sections for rows in (each["table"], *(rows for _, rows in each["losses"])))
    of_lines = (each["common"] for section in sections for each in section["explanations"])
    contests = [ranked(entrants) for entrants in contests_on_terms(records)]
    ranking = [row for contest in contests for _, row in contest]
    content = page.render(
        criteria=_criteria(records),
        ranking=tables.ranking_tables(ranking),
        ranking_plots=[plots.add(ranking_figure(each), f"ranking {each[0][1]['steps']}") for each in contests],
        ranking_notes=tables.ranking_lines(ranking),
        terms=terms_in([*tables.ranking_tables(ranking), *results, *overall, *of_sections, *of_lines]),
        rare_line=f"{_RARE_LINE:.0%}",
        results=results,
        overall=overall,
        legend=tables.legend_lines(summary),
        failures=tables.failure_lines(summary),
        curves={title: plots.add(sweep_curves(part), f"curves {title}") for title, part in curves.items()},
        curves_left_out=sum(map(len, slices)) - len(drawn),
        sections=sections,
        left_out={title_of(runs[0]): warnings_about(runs) for runs in problems[_MOST_SECTIONS:]},
    )
    return write_atomically(path, content, overwrite)
