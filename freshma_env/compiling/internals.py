"""Look up the parts of numba that are not public, which any of its releases may move or remove.

Each one serves an optional feature. Where it is missing, freshma runs without that feature.
"""

import pkgutil
from typing import Any


def numba_internal(path: str) -> Any:
    """The object at "module:attribute" under `numba.core`, or None if this numba has none."""
    try:
        return pkgutil.resolve_name(f"numba.core.{path}")
    except (ImportError, AttributeError):
        return None


def supported_options(**options: object) -> dict[str, object]:
    """Those of these undocumented compiler options that this numba knows. It refuses any other."""
    return {name: value for name, value in options.items() if numba_internal(f"cpu:CPUTargetOptions.{name}")}
