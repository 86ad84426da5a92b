"""Numba's compiler, without the work that freshma does not need."""

import gc
import types
from typing import Any

from numba.core import codegen, compiler, targetconfig

failures: list[tuple[Any, Exception]] = []
"""The helpers that failed in the latest compilation, innermost first. Numba's message buries them."""


class _PlainWrapper(codegen.JITCodeLibrary):
    """Numba optimises each function alone and then all together. For the wrapper that Python calls, once will do."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        if module.name != "wrapper":
            super()._optimize_functions(module)


class EntryCompiler(compiler.Compiler):
    """For a function that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PlainWrapper(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        # Compiling makes millions of objects, which the collector would scan over and over.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _Unbuilt(codegen.JITCodeLibrary):
    """Code that is only ever linked into its callers, so optimising and assembling it alone would be wasted."""

    codegen = types.SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class HelperCompiler(compiler.Compiler):
    """For a function that only compiled code calls. It checks its indices if its caller does."""

    def __init__(self, typing: Any, target: Any, library: Any, arguments: Any, result: Any, flags: Any, *rest: Any):
        caller = targetconfig.ConfigStack.top_or_none()
        flags.boundscheck = flags.boundscheck or (caller is not None and caller.boundscheck)
        super().__init__(typing, target, library, arguments, result, flags, *rest)

    def compile_extra(self, function: Any) -> Any:
        # A user's function is built in full, since `print` needs that.
        if is_ours(function):
            self.state.library = _Unbuilt(self.state.targetctx.codegen(), function.__qualname__)
        try:
            return super().compile_extra(function)
        except Exception as error:
            failures.append((function, error))
            raise


def is_ours(function: Any) -> bool:
    return str(function.__module__).startswith(("freshma_env.", "freshma_planners.", "freshma_agents."))
