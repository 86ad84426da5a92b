"""The static checks of a user's model: its class, its functions and its constants."""

import dataclasses
import inspect
import numbers
import sys
import types
import weakref
from typing import Any

from numba.extending import is_jitted

from freshma_env.compiling.caching import INTERPRETED
from freshma_env.compiling.internals import numba_internal
from freshma_env.compiling.pipelines import is_ours
from freshma_env.compiling.specialising import compiled, functions_of, is_built_in
from freshma_env.errors import FreshmaError
from freshma_env.modeling.checks.bytecode import fingerprint, is_random, leaves, nonlocal_values
from freshma_env.modeling.checks.runtime_checks import function_name
from freshma_env.modeling.model import Model, constants_of

DATACLASS = "@dataclasses.dataclass(frozen=True, kw_only=True)"
_DRAW_INSTEAD = "Draw only with flip, binomial and pick on a stage's `chance`, whose outcomes the solver can list."

frozen_values: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()
"""The globals and captured values of each user's function at its first use, which numba compiled in as constants."""


def check_class(model_type: Any) -> None:
    """Refuse a class that cannot be made into a model."""
    if not (isinstance(model_type, type) and issubclass(model_type, Model)):
        raise FreshmaError(f"{model_type!r} is not a model. Register a subclass of freshma.Model, not an instance.")
    name = model_type.__name__
    for parent in (parent for parent in model_type.__mro__ if "__dataclass_fields__" not in vars(parent)):
        inherited = getattr(parent, "__dataclass_fields__", {})
        for attribute, value in vars(parent).items():
            redeclared = attribute in inherited and inherited[attribute].metadata and not isinstance(value, property)
            if isinstance(value, dataclasses.Field) or redeclared:
                raise FreshmaError(
                    f"{parent.__name__} sets the parameter `{attribute}`, but is not a dataclass. Put {DATACLASS} "
                    "above the class."
                )
    stages = getattr(model_type, "stages", None)
    if not isinstance(stages, tuple | list) or not stages:
        raise FreshmaError(f"{name} needs a tuple of @compiled functions, such as `stages = (serve,)`.")
    for method in ("fields", "action_names"):
        if getattr(model_type, method) is getattr(Model, method):
            raise FreshmaError(f"{name} needs a method {method}(self). See docs/own-protocol.md.")


def check_model(model: Model) -> object:
    """Refuse a user's model for any mistake that shows without running it.

    The result differs between equal models whose definitions differ, as after a change to a global.
    """
    if is_built_in(type(model)):
        return None
    check_class(type(model))
    functions = functions_of(type(model))
    found: dict[Any, Any] = {}
    for index, function in enumerate(functions):
        _check_arguments(model, index, function)
        found |= _check_function(function_name(model, index), function, {})
    for function, values in found.items():
        frozen_values[function] = values
    return functions, _check_constants(model)


def _check_arguments(model: Model, index: int, function: Any) -> None:
    later = ["state, p, chance, tally"] * (len(model.stages) - 1)
    wanted = ["state, action, p, chance, tally", *later, "state, action, p", "state, p, out"][index]
    try:
        inspect.signature(function).bind(*wanted.split())
    except TypeError:
        raise FreshmaError(f"{function_name(model, index)} must be a @compiled function of ({wanted}).") from None


def _is_known_to_numba(function: Any) -> bool:
    context = numba_internal("registry:cpu_target.typing_context")
    try:
        context.refresh()
        context.resolve_value_type(function)
    except ValueError:
        return False
    except AttributeError:
        # This numba cannot be asked. Registering a marked function again is harmless, and compiling refuses any other.
        return not hasattr(function, "marked_compiled")
    return True


def _check_function(subject: str, function: Any, found: dict[Any, Any], name: str = "") -> dict[Any, Any]:
    """Follow a function and its helpers. Returns `found`: the fingerprints of what each one reads."""
    where = f"{subject}, in its helper `{name}`," if name else subject
    if is_jitted(function):
        function = function.py_func
    elif hasattr(function, "_dispatcher"):
        function = function._dispatcher.py_func
    elif not isinstance(function, types.FunctionType) or _is_library(function):
        return found
    elif is_ours(function):
        # A receiver's view wraps the user's stages in closures of ours.
        if function.__closure__ and function not in found:
            found[function] = {}
            for cell in function.__closure__:
                _check_function(subject, cell.cell_contents, found, name)
        return found
    elif not INTERPRETED and function not in frozen_values and not _is_known_to_numba(function):
        if not hasattr(function, "marked_compiled"):
            what = f"calls `{name}`, which is" if name else "is"
            raise FreshmaError(f"{subject} {what} not compiled. Put @compiled above `def {function.__name__}`.")
        compiled(function)
    if function in found:
        return found
    values = nonlocal_values(function)
    found[function] = {read: fingerprint(value) for read, value in values.items()}
    for read, before in frozen_values.get(function, {}).items():
        now = found[function].get(read)
        if now is not before and not (isinstance(now, tuple | str) and now == before):
            raise FreshmaError(
                f"{where} reads the global `{read}`, which has changed since it was compiled. Make it a parameter of "
                "the model, or define the model's functions and class again."
            )
    for read, value in values.items():
        for leaf in leaves(value):
            if is_random(leaf):
                raise FreshmaError(f"{where} uses `{read}`. {_DRAW_INSTEAD}")
            _check_function(subject, leaf, found, read)
    return found


def _is_library(function: Any) -> bool:
    """Numba has its own version of these, so their Python code does not matter; nor does a debugger's."""
    package = str(function.__module__).partition(".")[0]
    return package in ("numpy", "numba", "scipy") or (INTERPRETED and package in sys.stdlib_module_names)


def _check_constants(model: Model) -> Any:
    name, fields = type(model).__name__, model.fields()
    if not isinstance(fields, dict) or not fields or model.num_actions < 1:
        raise FreshmaError(f"{name} needs at least one name: largest value in fields(), and one of action_names().")
    for field, largest in fields.items():
        if not (isinstance(largest, numbers.Real) and 0 <= float(largest) < 2**31 and largest % 1 == 0):
            raise FreshmaError(f"{name}.fields() gives {field}={largest!r}: it must be an integer from 0 to 2³¹ − 1.")
    # Kept on the model, so that it follows the environment into other processes.
    first = vars(model).get("_first_constants") or vars(model).setdefault("_first_constants", _fingerprints(model))
    now = _fingerprints(model)
    for key in {**first, **now}:
        if first.get(key) != now.get(key):
            raise FreshmaError(
                f"{name}.{key} has changed since the model was made. Compute it from the parameters alone, "
                "without random numbers, np.empty or globals that change."
            )
    return tuple(now.items())


def _fingerprints(model: Model) -> dict[str, Any]:
    values = {"fields()": tuple(model.fields().items()), "action_names()": model.num_actions}
    for key, value in constants_of(model).items():
        label = f"constants()[{key!r}]"
        if any(map(is_random, leaves(value))):
            raise FreshmaError(f"{type(model).__name__}.{label} is a random generator. {_DRAW_INSTEAD}")
        if isinstance(value, list | dict | set):
            raise FreshmaError(f"{type(model).__name__}.{label} is a {type(value).__name__}. Make it a NumPy array.")
        values[label] = value
    return {key: fingerprint(value) for key, value in values.items()}
