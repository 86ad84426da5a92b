"""Compile a function, and keep its machine code on disk for as long as its sources stay the same.

Numba's own cache watches only the function's file, and two processes can corrupt its index. Here each
piece of machine code is one file, whose name holds a hash of every source that it depends on.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from freshma_env.compiling.dependencies import source_hash
from freshma_env.compiling.internals import numba_internal, supported_options

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""With NUMBA_DISABLE_JIT=1 every compiled function runs as plain Python."""

NO_C_WRAPPER = supported_options(no_cfunc_wrapper=True)

_NullCache: Any = numba_internal("caching:NullCache") or object
_FunctionCache = numba_internal("caching:FunctionCache")
_dumps = numba_internal("serialize:dumps")
_reduce = numba_internal("compiler:CompileResult._reduce")
_rebuild = numba_internal("compiler:CompileResult._rebuild")

_announced = False


def _announce(kept: bool) -> None:
    global _announced
    if not _announced and sys.stderr is not None:
        _announced = True
        how = ": later runs reuse the result" if kept else " in each process: this code is not kept on disk"
        with contextlib.suppress(OSError, ValueError):
            print(f"freshma: compiling, once{how}.", file=sys.stderr, flush=True)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


class _Cache(_NullCache):
    """Files named family.sources.signature.nbc. Writing one removes the family's files for other sources."""

    def __init__(self, function: Any, family: str, modules: tuple[str, ...]) -> None:
        self._function, self._modules = function, modules
        self._family = f"{family}.{sys.implementation.cache_tag}"

    @functools.cached_property
    def _prefix(self) -> Path | None:
        """The start of the files' paths, or None if this function cannot be kept on disk."""
        sources = source_hash(*self._modules)
        # The values that a closure has captured appear in no source file.
        if sources is None or self._function.__closure__ or not all((_FunctionCache, _dumps, _reduce, _rebuild)):
            return None
        try:
            # NUMBA_CACHE_DIR, `__pycache__` or the user's cache folder: the first that can be written.
            folder = _FunctionCache(self._function).cache_path
        except (RuntimeError, AttributeError):
            return None
        return Path(folder, f"{self._family}.{_digest(sources, numba.__version__, np.__version__)}")

    def _file(self, signature: Any, context: Any) -> Path:
        function, settings = self._function, (numba.config.OPT, numba.config.BOUNDSCHECK)
        identity = (function.__qualname__, function.__code__.co_firstlineno)
        return Path(f"{self._prefix}.{_digest(identity, signature, context.codegen().magic_tuple(), settings)}.nbc")

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self._prefix is not None:
            # A missing or damaged file is compiled again.
            with contextlib.suppress(Exception):
                context.refresh()
                stored = self._file(signature, context).read_bytes()
                if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                    return _rebuild(context, *pickle.loads(stored[32:]))
        _announce(kept=self._prefix is not None)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            # Dynamic globals are addresses in this process.
            if self._prefix is None or result.library.has_dynamic_globals:
                return
            file, data = self._file(signature, result.target_context), _dumps(_reduce(result))
        except AttributeError:
            # None of these attributes is public in numba.
            return
        draft = file.with_suffix(f".{uuid.uuid4().hex[:8]}")
        # A full disk costs only the next run's time.
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(data).digest() + data)
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)
            for other in file.parent.glob(f"{self._family}.*"):
                if not other.name.startswith(self._prefix.name):
                    other.unlink(missing_ok=True)


def compile_lazily(function: Any, family: str, modules: tuple[str, ...], options: dict[str, Any]) -> Any:
    """`function`, compiled at its first call. It is kept on disk if all of `modules` are freshma's."""
    if INTERPRETED:
        return function
    dispatcher = numba.njit(nogil=True, **NO_C_WRAPPER, **options)(function)
    if isinstance(getattr(dispatcher, "_cache", None), _NullCache) and _NullCache is not object:
        dispatcher._cache = _Cache(function, family, modules)
    return dispatcher


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit` for every compiled function of freshma that Python calls."""
    return lambda function: compile_lazily(function, function.__module__, (function.__module__,), options)
