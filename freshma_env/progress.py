"""A progress bar on standard error."""

import contextlib
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(shown: bool, title: str, steps: float | None, after: float = 0.0) -> Iterator[Callable[..., None]]:
    """Yields the function that updates it. The bar appears only once the work has taken `after` seconds."""
    if not shown:
        yield lambda **changes: None
        return

    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    # In a notebook, rich draws with ipywidgets, and warns if that is missing.
    console = Console(stderr=True, force_jupyter=None if importlib.util.find_spec("ipywidgets") else False)
    progress, due = Progress(*columns, console=console, refresh_per_second=4), time.monotonic() + after
    task = progress.add_task(title, total=steps)

    def show(**changes: Any) -> None:
        progress.update(task, **changes)
        if not progress.live.is_started and time.monotonic() >= due:
            progress.start()

    try:
        show()
        yield show
    finally:
        if progress.live.is_started:
            progress.stop()
