"""What a reader of runs must be told: losses, capped ages, lack of convergence, traps, and the runs' own warnings."""

import warnings

from freshma_agents.studies.identity import group_by
from freshma_agents.studies.labels import title_of
from freshma_agents.studies.schema import OWN, Record
from freshma_agents.studies.summary import by_problem, done, is_over_budget, is_overrun, main_baselines
from freshma_env.errors import FreshmaWarning
from freshma_planners.evaluation.result import READS_HIDDEN_STATE
from freshma_planners.evaluation.trap_report import describe_trap

_MOST_WARNINGS = 12
_NOT_CONVERGED = "the results did not converge, so they may be off by more than they show."


def _on_terms(runs: list[Record]) -> list[str]:
    """For a user's algorithm. Ours have their marks in the tables, and their settings say the same."""
    lines, name = [], runs[0]["algorithm"]
    if overruns := [run for run in runs if is_overrun(run)]:
        taken, given = overruns[0]["steps"], overruns[0]["budget"]["steps"]
        lines.append(f"{name} took {taken:,} steps of {given:,}, over all copies, so it is not ranked.")
    if chosen := max(run.get("chosen_resets") or 0 for run in runs):
        lines.append(f"{name} started from a state of its choice {chosen:,} times in a run, so it is not ranked.")
    return lines


def warnings_about(records: list[Record]) -> list[str]:
    """A sentence for each kind of warning on one problem, with the numbers of the first policy that it concerns."""
    rows = [*main_baselines(records[0]), *({**run["figures"], "name": run["algorithm"]} for run in records)]
    kinds: dict[str, dict[str, str]] = {}
    for row in rows:
        for caveat in [*row.get("caveats", []), *([] if row["converged"] else [_NOT_CONVERGED])]:
            # Caveats that differ only in their numbers are of one kind.
            kind = "".join(filter(str.isalpha, caveat))
            kinds.setdefault(kind, {}).setdefault(row["name"], caveat)
    lines = []
    for (name, caveat), *others in (list(concerned.items()) for concerned in kinds.values()):
        also = f" The same holds under {', '.join(name for name, _ in others)}." if others else ""
        lines.append(f"Under {name}, {caveat}{also}")
    for runs in group_by(records, lambda run: run["algorithm"]):
        if over := sum(map(is_over_budget, runs)):
            count = f" in {over} of {len(runs)} runs" if len(runs) > 1 else ""
            lines.append(f"{runs[0]['algorithm']} is over budget{count}, and a policy that overspends has no gap.")
        lines += _on_terms(runs) if runs[0]["method"]["target"] == OWN else []
    for run in records:
        if trap := run["figures"].get("trap"):
            seed = "" if run["seed"] is None else f", seed {run['seed']}"
            lines.append(f"{run['algorithm']}{seed}: {describe_trap(trap)}")
    own = (f"{run['algorithm']}: {text}" for run in records for text in run.get("warnings", []))
    return [*lines, *dict.fromkeys(own)]


def warn_about_runs(records: list[Record]) -> None:
    lines = [f"{title_of(runs[0])}: {line}" for runs in by_problem(done(records)) for line in warnings_about(runs)]
    seeing = (run for run in records if READS_HIDDEN_STATE in run.get("own_notes", []))
    lines += dict.fromkeys(f"{title_of(run)}: {run['algorithm']}: {READS_HIDDEN_STATE}" for run in seeing)
    if len(lines) > _MOST_WARNINGS:
        lines[_MOST_WARNINGS:] = [f"There are {len(lines) - _MOST_WARNINGS} more such warnings, in the report."]
    for line in lines:
        warnings.warn(line, FreshmaWarning, stacklevel=4)
