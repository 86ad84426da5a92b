"""The compiler pipeline for helpers: the functions that only compiled code calls.

A helper checks its indices if its caller does. So the built-in models run unchecked, and the same stages are
checked within a user's model. A helper that fails to compile is recorded, so that the error can name it.
"""

import inspect
from collections.abc import Callable
from typing import Any

from freshma_env.compiling.internals import numba_internal

failures: list[tuple[Any, Exception]] = []
"""The helpers that failed in the latest compilation, innermost first. Numba's message buries them."""


def pipeline_options() -> dict[str, object]:
    """The options that select this pipeline. Where numba cannot run it, every helper checks its indices."""
    base: Any = numba_internal("compiler:Compiler")
    flags_of_caller = numba_internal("targetconfig:ConfigStack.top_or_none")
    if not (flags_of_caller and hasattr(base, "compile_extra") and "flags" in inspect.signature(base).parameters):
        return {"boundscheck": True}
    signature = inspect.signature(base)

    class HelperCompiler(base):
        def __init__(self, *arguments: Any, **keywords: Any) -> None:
            flags, caller = signature.bind(*arguments, **keywords).arguments["flags"], flags_of_caller()
            flags.boundscheck = flags.boundscheck or (caller is not None and caller.boundscheck)
            super().__init__(*arguments, **keywords)

        def compile_extra(self, function: Callable[..., Any]) -> Any:
            try:
                return super().compile_extra(function)
            except Exception as error:
                failures.append((function, error))
                raise

    return {"pipeline_class": HelperCompiler}


def is_ours(function: Callable[..., Any]) -> bool:
    return str(function.__module__).startswith(("freshma_env.", "freshma_planners.", "freshma_agents."))
