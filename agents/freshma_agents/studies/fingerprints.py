"""Tell whether a user's algorithm or model is still the code that a stored run was made with.

A fingerprint covers the loaded bytecode and all that it names in the user's own modules: helpers, classes,
constants, defaults and closures. Comments, docstrings and line numbers do not count. Libraries count by name.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import importlib.util
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_OUR_PACKAGES = ("freshma", "freshma_env", "freshma_planners", "freshma_agents", "freshma_cli")
_BOOKKEEPING = ("__doc__", "__module__", "__firstlineno__", "__dict__", "__weakref__", "__slotnames__", "_abc_impl")

# From the fingerprint that running left behind to the one before.
_BEFORE_RUNNING: dict[str, str] = {}


def _package(module_name: str | None) -> str:
    return (module_name or "__main__").partition(".")[0]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    """With their operands in place of indices, which a docstring would shift."""
    for step in dis.get_instructions(code):
        operand = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        if step.opname != "EXTENDED_ARG":
            yield step.opname, None if inspect.iscode(operand) else operand


class _Walk:
    def __init__(self, root: Any) -> None:
        self._home = _package(getattr(getattr(root, "func", root), "__module__", None))
        # The objects stay referenced, so that no id is used twice.
        self._seen: dict[Any, tuple[int, Any]] = {}

    def _is_users(self, module_name: str | None) -> bool:
        package = _package(module_name)
        if package in _OUR_PACKAGES or package in sys.stdlib_module_names:
            return False
        if package in (self._home, "__main__"):
            return True
        with contextlib.suppress(ImportError, ValueError):
            if spec := importlib.util.find_spec(package):
                place = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
                return not place.startswith(_LIBRARY_FOLDERS)
        return True

    def _imports(self, function: Any) -> Iterator[types.ModuleType]:
        """The user's modules that a function imports as it runs."""
        for code in _nested(function.__code__):
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
                if step.opname == "IMPORT_NAME" and (level.argval or self._is_users(step.argval)):
                    name, package = "." * level.argval + step.argval, function.__globals__.get("__package__")
                    # The run itself will report a module that fails.
                    with contextlib.suppress(Exception):
                        module = importlib.import_module(name, package)
                        yield __import__(module.__name__, fromlist=members.argval)

    def _function(self, function: Any) -> list[Any]:
        codes = list(_nested(function.__code__))
        names = tuple(sorted({name for code in codes for name in code.co_names}))
        parts: list[Any] = [
            function.__defaults__,
            function.__kwdefaults__,
            vars(function),
            list(self._imports(function)),
        ]
        for code in codes:
            parts.append((code.co_varnames, code.co_argcount, code.co_exceptiontable, *_instructions(code)))
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):
                parts.append(cell.cell_contents)
        loads = {name for code in codes for step, name in _instructions(code) if step in ("LOAD_GLOBAL", "LOAD_NAME")}
        parts.append({name: function.__globals__[name] for name in sorted(loads) if name in function.__globals__})
        return [self.describe(part, names) for part in parts]

    def _parts(self, value: Any, names: Sequence[str]) -> Any:
        kind = type(value)
        if inspect.ismodule(value) and not self._is_users(value.__name__):
            return value.__name__
        if inspect.ismodule(value) or kind.__name__ in ("Namespace", "SimpleNamespace"):
            return {name: vars(value)[name] for name in names if name in vars(value)}
        if inspect.isfunction(value) and self._is_users(value.__globals__.get("__name__")):
            return self._function(value)
        if inspect.isclass(value) and self._is_users(value.__module__):
            return [value.__bases__, {key: item for key, item in vars(value).items() if key not in _BOOKKEEPING}]
        if inspect.isclass(value):
            return f"{value.__module__}.{value.__qualname__}"
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if isinstance(value, property | functools.cached_property):
            return value.fget if isinstance(value, property) else value.func
        if self._is_users(kind.__module__) or dataclasses.is_dataclass(value):
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            state = {field.name: getattr(value, field.name, None) for field in fields} or value.__getstate__()
            return [kind, state, self._contents(value)]
        if (wrapped := getattr(value, "__wrapped__", None)) is not None:
            return [wrapped, [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]]
        if inspect.isroutine(value):
            return f"{getattr(value, '__module__', None)}.{value.__qualname__}"
        if (contents := self._contents(value)) is not None:
            return contents
        # An address would differ in every process.
        return kind if " at 0x" in repr(value) else repr(value)

    def _contents(self, value: Any) -> Any:
        if _package(type(value).__module__) == "torch" and hasattr(value, "state_dict"):
            return value.state_dict()
        if hasattr(value, "__array__"):
            array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
            return array.tolist() if array.dtype.hasobject else [array.shape, str(array.dtype), array.tobytes()]
        if isinstance(value, Mapping):
            return dict(value)
        return frozenset(value) if isinstance(value, Set) else list(value) if isinstance(value, list | tuple) else None

    def describe(self, value: Any, names: Sequence[str] = ()) -> str:
        """`names` are the attributes that the code at hand may look up in a module."""
        if value is None or isinstance(value, str | bytes | int | float | complex):
            return repr(value)
        if type(value) in (list, tuple):
            text = f"[{','.join(self._once(item, names) for item in value)}]"
        elif type(value) is dict:
            items = sorted(((self.describe(key), item) for key, item in value.items()), key=lambda pair: pair[0])
            text = f"{{{','.join(f'{key}:{self._once(item, names)}' for key, item in items)}}}"
        elif type(value) is frozenset:
            text = str(sorted(self.describe(item) for item in value))
        else:
            return self._once(value, names)
        return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()

    def _once(self, value: Any, names: Sequence[str]) -> str:
        if value is None or type(value) in (str, bytes, int, bool, float, complex, tuple, frozenset):
            return self.describe(value, names)
        key = id(value), tuple(names) if inspect.ismodule(value) or "Namespace" in type(value).__name__ else ()
        if key in self._seen:
            return f"#{self._seen[key][0]}"
        self._seen[key] = len(self._seen), value
        try:
            parts = value if type(value) in (list, dict) else self._parts(value, names)
        except Exception:  # Any object may be in reach, and some cannot even be looked at.
            parts = type(value).__name__
        return self.describe(parts, names)


def _as_it_stands(code: Any) -> str:
    return _Walk(code).describe([code])[:16]


def fingerprint(code: Callable[..., Any]) -> str:
    found = _as_it_stands(code)
    return _BEFORE_RUNNING.get(found, found)


@contextlib.contextmanager
def unchanged_by_running(codes: Iterable[Callable[..., Any]]) -> Iterator[None]:
    """What code does to its own data as it runs, such as appending to a log, does not make it other code."""
    before = [(code, fingerprint(code)) for code in codes]
    try:
        yield
    finally:
        _BEFORE_RUNNING.update({_as_it_stands(code): found for code, found in before})
