"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn


@contextlib.contextmanager
def progress_bar(shown: bool, title: str, steps: int) -> Iterator[Callable[..., None]]:
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not shown, refresh_per_second=4) as progress:
        task = progress.add_task(title, total=steps)
        yield (lambda **changes: progress.update(task, **changes)) if shown else lambda **changes: None
