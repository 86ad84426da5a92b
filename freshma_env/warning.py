"""Warn at the user's own line, however deep inside the packages the cause was found."""

import sys
import warnings

from freshma_env.errors import FreshmaWarning

_PACKAGES = ("freshma", "freshma_env", "freshma_planners", "freshma_agents", "freshma_cli", "gymnasium")


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FreshmaWarning, stacklevel=level)
