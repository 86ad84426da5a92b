"""The commands that do many things at once: `benchmark`, `sweep`, `report` and `figures`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from freshma_cli.commands import options
from freshma_cli.commands.options import ALGORITHMS, Budgets, Json, Overwrite, Scheduler, Steps, Workers
from freshma_cli.display.output import print_json, print_lines, print_table, say

if TYPE_CHECKING:
    from freshma_agents import Study

RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Repeat the runs that are stored as failed.")]
CodeVersions = Annotated[
    list[str] | None,
    typer.Option(
        "--code-version",
        metavar="[NAME=]LABEL",
        help="Runs of your own algorithm or model are reused only under the same label. Default: a new label.",
    ),
]


def _code_version(typed: list[str] | None) -> str | dict[str, str] | None:
    from freshma_env.errors import FreshmaError

    pairs = [text.split("=", 1) if "=" in text else ["", text] for text in typed or []]
    labels = {name.strip(): label for name, label in pairs}
    if len(labels) < len(pairs) or ("" in labels and len(labels) > 1):
        raise FreshmaError("Give --code-version once with a label, or once for each name as NAME=LABEL.")
    return labels.get("", labels or None)


def _running(
    workers: int | None, scheduler: str | None, retry_failed: bool, code_version: list[str] | None
) -> dict[str, Any]:
    from freshma_planners.chains.threads import core_count

    # So that module:function finds the user's file here, as `python -m` would.
    sys.path.append(str(Path.cwd()))
    workers = core_count() if workers is None else workers
    how = {"workers": workers, "scheduler": scheduler, "retry_failed": retry_failed, "progress": True}
    return {**how, "code_version": _code_version(code_version)}


def _show(study: "Study", as_json: bool) -> None:
    from freshma_agents.studies.reuse import as_flags
    from freshma_cli.display import tables

    summary = study.to_json()
    if as_json:
        print_json(summary)
    else:
        for table in (*tables.result_tables(summary), *tables.overall_tables(summary)):
            print_table(table)
        counts = f"{summary['runs']} runs in {study.out}, {study.ran} of them new and {study.reused} reused."
        print_lines(tables.legend_lines(summary))
        for table in tables.ranking_tables(summary["ranking"]):
            print_table(table)
        print_lines([*tables.ranking_lines(summary["ranking"]), counts])
        if study.code_version is not None:
            print(f"To reuse them while your code is unchanged: {as_flags(study.code_version)}")
        print(f"For a page: freshma report {study.out}")
    for line in tables.failure_lines(summary):
        say(f"Failed: {line}")
    if study.failed:
        raise typer.Exit(1)


def benchmark(
    task: Annotated[
        list[str] | None,
        typer.Option(
            "--task", "--group", help="A task's ID or a group from `freshma list`; repeat for more. Default: exact."
        ),
    ] = None,
    algo: Annotated[
        list[str] | None, typer.Option(help=f"{ALGORITHMS}, or your module:function. Default: ppo and q-learning.")
    ] = None,
    seeds: Annotated[int, options.whole("How many seeds, from 0 up.")] = 5,
    steps: Steps = None,
    equal_terms: Annotated[
        bool | None,
        typer.Option(
            "--equal-terms/--tuned",
            help="Our learners use one setting on all tasks, and no chosen resets. Default: so for the group core.",
            show_default=False,
        ),
    ] = None,
    budgets: Budgets = None,
    simulation_steps: options.SimulationSteps = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where runs are stored and reused.")] = Path(
        "runs/benchmark"
    ),
    code_version: CodeVersions = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    retry_failed: RetryFailed = False,
    as_json: Json = False,
) -> None:
    """Train algorithms on the fixed tasks, over several seeds."""
    import freshma_agents as agents
    from freshma_agents.studies.sweep_file import typed_budgets

    running = _running(workers, scheduler, retry_failed, code_version)
    limits = typed_budgets(options.budget_pairs(budgets)) or None
    algorithms = algo or ["ppo", "q-learning"]
    terms: dict[str, Any] = {"steps": steps, "equal_terms": equal_terms, "simulation_steps": simulation_steps}
    _show(agents.benchmark(out, algorithms, task, seeds=seeds, budgets=limits, **terms, **running), as_json)


def sweep(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: FILE-results.")] = None,
    code_version: CodeVersions = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    retry_failed: RetryFailed = False,
    max_runs: Annotated[int, options.whole("Refuse a larger grid.")] = 10_000,
    as_json: Json = False,
) -> None:
    """Run a grid of parameters, algorithms and seeds. The same command resumes."""
    import freshma_agents as agents

    _show(
        agents.sweep(file, out, max_runs=max_runs, **_running(workers, scheduler, retry_failed, code_version)), as_json
    )


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a compare, benchmark or sweep.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: DIR/report.html.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page about stored runs.

    Its plots are also saved as PNG and PDF, in a folder beside it.
    """
    from freshma_agents.studies.records import read_folder
    from freshma_agents.studies.results import write_csv
    from freshma_agents.studies.run_warnings import warn_about_runs
    from freshma_agents.studies.study import add_baselines
    from freshma_cli.display.report import Plots, is_report, write_report
    from freshma_env.files import check_writable

    records = read_folder(folder)
    # The folder's own page is made from its runs alone, so bringing it up to date loses nothing.
    replace = overwrite or (out is None and is_report(folder / "report.html"))
    path = check_writable(out or folder / "report.html", replace)
    plots = path.with_name(f"{path.stem}-plots")
    # With --out the folder is only read: it may be someone else's.
    add_baselines(records, None if out else folder, progress=True)
    write_report(records, path, replace, folder, Plots(plots, overwrite))
    if out is None:
        write_csv(records, folder)
    warn_about_runs(records)
    if as_json:
        print_json({"report": str(path), "runs": len(records), "plots": str(plots) if plots.is_dir() else None})
    else:
        print_lines([f"Wrote {path}" + (f", and its plots in {plots}" if plots.is_dir() else "")])


def figures(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("figures"),
    only: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Draw this plot; repeat for more.")] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Few points, small caps and short runs: a smoke test.")
    ] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Redraw the paper's plots as PNG, PDF and CSV."""
    from freshma_cli.paper import draw_all

    files = [str(path) for path in draw_all(out, only, quick, overwrite)]
    if as_json:
        print_json({"out": str(out), "files": files})
    else:
        print(f"Wrote {len(files)} files in {out}")
