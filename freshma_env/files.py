"""Write files whole or not at all, and never over something that the user did not ask to replace."""

import json
import math
import os
import uuid
from pathlib import Path
from typing import Any

from freshma_env.errors import FreshmaError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, overwrite: bool) -> Path:
    """Raise now what `write_atomically` would raise after the work is done."""
    path = Path(path)
    if path.is_dir():
        raise FreshmaError(f"{path} is a folder, where a file is to be written. Choose another place.")
    if path.exists() and not overwrite:
        raise FreshmaError(f"{path} exists. Choose another place, or allow it with --overwrite (overwrite=True).")
    nearest = next(folder for folder in path.absolute().parents if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise FreshmaError(f"{path} cannot be written, since {nearest} is not a writable folder.")
    return path


def write_atomically(path: PathLike, content: bytes | str, overwrite: bool = False) -> Path:
    path = check_writable(path, overwrite)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise FreshmaError(f"{path} cannot be written: {error.strerror}.") from None
    return path


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, which has no infinity: such a figure becomes null."""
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
