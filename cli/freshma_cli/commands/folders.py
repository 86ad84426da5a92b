"""The folder that a command writes to, which other commands may want at the same time."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from freshma_cli.display.output import say

Saved = TypeVar("Saved")


def _claim(stem: Path) -> Path:
    """Make the first free one of stem-1, stem-2 and so on. Making it is what keeps other processes out."""
    from freshma_env.errors import FreshmaError

    for number in itertools.count(1):
        folder = stem.with_name(f"{stem.name}-{number}")
        try:
            folder.mkdir(parents=True)
            break
        except OSError as error:
            if not (isinstance(error, FileExistsError) and Path(error.filename) == folder):
                raise FreshmaError(f"{folder} cannot be made: {error.strerror}. Choose a place with --out.") from None
    return folder


@contextlib.contextmanager
def output_folder(out: Path | None, title: str, files: list[str], overwrite: bool) -> Iterator[Path]:
    """The folder for these files, checked before any work starts. One made here goes again if it stays empty."""
    from freshma_env.files import check_writable

    if out is not None:
        for name in files:
            check_writable(out / name, overwrite)
        yield out
        return
    made = [] if Path("runs").exists() else [Path("runs")]
    folder = _claim(Path("runs", title.rpartition("/")[2]))
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            for empty in (folder, *made):
                empty.rmdir()


def save_somewhere(folder: Path, save: Callable[[Path], Saved]) -> Saved:
    """Save finished work in `folder`, or beside it if another command has used the place meanwhile."""
    from freshma_env.errors import FreshmaError

    try:
        return save(folder)
    except FreshmaError as error:
        spare = _claim(folder.resolve())
        say(f"Warning: {error} Saving in {spare} instead.")
        return save(spare)
