"""`freshma figures`: the paper's plots, from this package's chains and simulator."""

import warnings
from pathlib import Path

from freshma_cli.display import style
from freshma_cli.paper.drawing import as_csv, draw
from freshma_env.errors import FreshmaWarning
from freshma_env.files import check_writable, write_atomically
from freshma_env.modeling.parameters import check_choice
from freshma_env.progress import progress_bar
from freshma_planners.paper import FIGURES, Experiment


def draw_all(out: Path, only: list[str] | None, quick: bool, overwrite: bool) -> list[Path]:
    names = list(dict.fromkeys(check_choice("figure", name, list(FIGURES)) for name in only or FIGURES))
    files = {name: [out / f"{name}.{kind}" for kind in ("csv", "png", "pdf")] for name in names}
    everything = [check_writable(path, overwrite) for paths in files.values() for path in paths]
    measurer = Experiment(quick)
    with warnings.catch_warnings(), progress_bar(True, "Figures", len(names)) as show:
        # Points with loss or without convergence are marked in the files.
        warnings.simplefilter("ignore", FreshmaWarning)
        for name, (table, *_) in files.items():
            show(description=name)
            plot = FIGURES[name](measurer)
            write_atomically(table, as_csv(plot), overwrite)
            style.save(draw(plot, quick), out, name, overwrite)
            show(advance=1)
    return everything
