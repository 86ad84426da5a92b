"""Write files whole or not at all, and never over something that the user did not ask to replace."""

import contextlib
import json
import math
import os
import stat
import uuid
from pathlib import Path
from typing import Any

from freshma_env.errors import FreshmaError

PathLike = str | os.PathLike[str]


def _exists_error(path: Path) -> FreshmaError:
    return FreshmaError(f"{path} exists. Choose another place, or allow it with --overwrite (overwrite=True).")


def check_writable(path: PathLike, overwrite: bool) -> Path:
    """Raise now what `write_atomically` would raise after the work is done."""
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "a device or pipe"
            raise FreshmaError(f"{path} is {kind}, where a file is to be written. Choose another place.")
        if path.exists() and not overwrite:
            raise _exists_error(path)
        nearest = next(folder for folder in Path(os.path.realpath(path)).parents if folder.exists())
    except OSError as error:
        raise FreshmaError(f"{path} cannot be written: {error.strerror}.") from None
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise FreshmaError(f"{path} cannot be written, since {nearest} is not a writable folder.")
    return path


def _copy_permissions(old: Path, new: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        status = old.stat()
        # Only root may give a file away, while anyone may keep its group.
        for owner in (-1, status.st_uid) if hasattr(os, "chown") else ():
            with contextlib.suppress(OSError):
                os.chown(new, owner, status.st_gid)
        new.chmod(stat.S_IMODE(status.st_mode))


def _move_to_free_name(partial: Path, target: Path) -> bool:
    """False if another process got there first: unlike a rename, a link never replaces a file."""
    try:
        os.link(partial, target)
    except OSError:
        if os.path.lexists(target):
            return False
        # This file system has no hard links.
        partial.rename(target)
    return True


def write_atomically(path: PathLike, content: bytes | str, overwrite: bool = False) -> Path:
    """A file that is replaced keeps its permissions, and a symbolic link stays and leads to the new content."""
    path = check_writable(path, overwrite)
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                # Before the content, which may be private.
                _copy_permissions(target, partial)
                file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if overwrite:
                partial.replace(target)
            elif not _move_to_free_name(partial, target):
                raise _exists_error(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise FreshmaError(f"{path} cannot be written: {error.strerror}.") from None
    return path


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, which has no infinity: such a number becomes null."""
    return json.dumps(_finite(value), indent=indent, allow_nan=False)


def _finite(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_format(path: PathLike, header: Any, newest: int) -> None:
    version = header.get("format_version") if isinstance(header, dict) else None
    if not isinstance(version, int) or version < 1:
        raise FreshmaError(f"{path} is damaged or not from freshma: it has no format version.")
    if version > newest:
        raise FreshmaError(f"{path} has format version {version}; this freshma reads up to {newest}. Upgrade it.")
