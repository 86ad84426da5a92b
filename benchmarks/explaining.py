"""How far the optimum's if-then lines are from it on each task that has one: the table of docs/explaining.md."""

import sys
import time

import freshma
from freshma_planners.analyses.explaining import explain


def main(chosen):
    for task in freshma.TASKS:
        name = task.id.removeprefix("freshma/").removesuffix("-v0")
        if chosen and name not in chosen:
            continue
        cells = []
        for lines in (8, 16):
            started = time.process_time()
            result = explain(task.id, lines=lines)
            cells += [f"{abs(result.gap):.2%} ({len(result.lines)})"]
        print(f"| {name} | {' | '.join(cells)} | {time.process_time() - started:.1f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
