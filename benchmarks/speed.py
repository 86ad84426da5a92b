"""`make bench`: each piece of work beside its peer. Run it on a quiet machine; docs/speed.md has the method."""

import argparse
import multiprocessing
import pkgutil
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

from timing import Line

PARTS = {
    name: module
    for module, names in {
        "planning": ("solving", "heavy", "evaluating", "scaling", "polling", "tree"),
        "constrained": ("budgets", "large_budgets"),
        "running": ("batches", "single", "training", "compiling", "simulating"),
    }.items()
    for name in names
}


def measure(part):
    from freshma_env import FreshmaWarning

    # Bad policies lose packets on purpose.
    warnings.simplefilter("ignore", FreshmaWarning)
    return list(pkgutil.resolve_name(f"{PARTS[part]}:{part}")())


def duration(seconds):
    unit, size = next(pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= pair[1])
    return f"{seconds / (size or 1e-9):.4g} {unit}"


def missed(line):
    return line.peer / line.ours < line.target or line.peak_bytes > 4e9


def describe(line):
    verdict = f"target {line.target:g}×, {'MISSED' if missed(line) else 'met'}"
    return (
        f"{line.work:48}{duration(line.ours):>10}  {line.peer_name:19}{duration(line.peer):>10}"
        f"{line.peer / line.ours:8.2f}×{line.peak_bytes / 1e6:7.0f} MB  {verdict}"
    ) + (f"\n    {line.note}" if line.note else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Any of {', '.join(PARTS)}. Default: all.")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"{min(unknown)} is not one of {', '.join(PARTS)}")
    print(f"{'work':48}{'freshma':>10}  {'peer':19}{'':10}{'ratio':>9}{'peak':>10}")
    misses = 0
    for part in parts:
        # A process for each part, so that its peak memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            for line in pool.submit(measure, part).result():
                print(describe(line) if isinstance(line, Line) else line, flush=True)
                misses += isinstance(line, Line) and missed(line)
    return f"{misses} missed." if misses else 0


if __name__ == "__main__":
    sys.exit(main())
