"""The source files that compiled code depends on: its modules, and all that they import from freshma."""

import functools
import hashlib
import importlib.util
import re
import sys
import time
from pathlib import Path

_PACKAGES = ("freshma_env", "freshma_planners", "freshma_agents")
_LOADED_AT = time.time()
# Parsing every file would add a tenth of a second to each start.
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


def _file_of(module: str) -> Path | None:
    top, *inner = module.split(".")
    for folder in getattr(sys.modules.get(top), "__path__", ()) if top in _PACKAGES else ():
        path = Path(folder, *inner)
        for file in (path / "__init__.py", path.with_name(f"{path.name}.py")):
            if file.is_file():
                return file
    return None


@functools.cache
def _read(module: str) -> tuple[bytes | None, list[str]]:
    """The module's text, or None if the loaded code may differ from it; and what it may import from freshma."""
    file = _file_of(module)
    if file is None:
        return b"", []
    text, status = file.read_bytes(), file.stat()
    package = module if file.name == "__init__.py" else module.rpartition(".")[0]
    imported = []
    for origin, listed in _IMPORT.findall(text.decode()):
        names = re.findall(r"[\w.]+", listed)
        if origin:
            origin = importlib.util.resolve_name(origin, package)
            names = [origin, *(f"{origin}.{name}" for name in names)]
        imported += [name for name in names if name.startswith(_PACKAGES)]
    edited_since = _LOADED_AT < max(status.st_mtime, status.st_ctime) <= time.time()
    return None if edited_since else text, imported


def source_hash(*modules: str) -> str | None:
    """A hash of the modules and their imports. None if one is not freshma's, or was edited while this process ran."""
    texts: dict[str, bytes | None] = {}
    waiting = list(modules)
    while waiting:
        if (module := waiting.pop()) not in texts:
            texts[module], imported = _read(module)
            waiting += imported
    if None in texts.values() or not all(texts[module] for module in modules):
        return None
    return hashlib.sha256(b"\0".join(text for _, text in sorted(texts.items()) if text)).hexdigest()
