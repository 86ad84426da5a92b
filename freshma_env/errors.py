"""The errors and warnings that freshma raises on purpose."""

import difflib
from collections.abc import Iterable


class FreshmaError(ValueError):
    """Bad input. The message names the cause and the fix."""


class ModelTooLargeError(FreshmaError):
    """The model is past the size limit for exact work. Its environment still steps."""


class FreshmaWarning(UserWarning):
    """A result that needs care: overload, lost packets, or a solver that stopped early."""


def unknown(kind: str, name: object, known: Iterable[str]) -> FreshmaError:
    """The error for a misspelt name, with the nearest known one."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.55)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return FreshmaError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(by_lower_case.values())}.")
