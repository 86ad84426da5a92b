"""Declared parameters: each has a default, a meaning and a check that also normalises its value."""

import dataclasses
import functools
import hashlib
import math
import numbers
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from freshma_env.errors import FreshmaError, unknown

Check = Callable[[str, Any], Any]


def refuse(name: str, value: object, allowed: str) -> FreshmaError:
    shown = value.item() if isinstance(value, np.generic) else value
    return FreshmaError(f"{name}={reprlib.repr(shown)} is not allowed: it must be {allowed}.")


def check_integer(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise refuse(name, value, f"an integer {limits}")
    return int(value)


def _is_finite(value: Any) -> bool:
    """Unlike math.isfinite, this takes an integer of any size."""
    return -math.inf < value < math.inf


def check_real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
) -> float:
    if not isinstance(value, bool) and isinstance(value, numbers.Real) and _is_finite(value):
        # Through text, so that float32(0.2) means 0.2.
        number = float(str(value)) if isinstance(value, np.floating | int) else float(value)
        if (
            math.isfinite(number)
            and (above is None or number > above)
            and (least is None or number >= least)
            and (below is None or number < below)
            and (most is None or number <= most)
        ):
            return number
    limits = {"above": above, "at least": least, "below": below, "at most": most}
    wording = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if limit is not None)
    raise refuse(name, value, f"a finite number {wording}".strip())


def check_choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise unknown(name, value, options)
    return str(value)


def parameter(default: Any, meaning: str, check: Check, *, transferable: bool = False) -> Any:
    """A dataclass field. A policy still fits when only `transferable` parameters differ."""
    metadata = {"meaning": meaning, "check": check, "transferable": transferable}
    return dataclasses.field(default=default, metadata=metadata)


def integer(default: int | None, meaning: str, *, least: int = 1, most: int = 10**6, transferable: bool = False) -> Any:
    """Declare an integer parameter of a model, as a dataclass field that is checked when the model is made.

    Args:
        default: The default value. With None, fill it in with `default_to` in `__post_init__`.
        meaning: A few words for `freshma list`. A symbol in brackets, as in "nodes (M)", also names it in `--set`.
        least: The smallest allowed value.
        most: The largest allowed value.
        transferable: Whether a policy made for one value may be used with another.

    Returns:
        A dataclass field.

    Example:
        >>> queue_limit: int = freshma.integer(15, "cap on the queue")
    """
    return parameter(
        default, meaning, lambda name, value: check_integer(name, value, least, most), transferable=transferable
    )


def real(default: float | None, meaning: str, *, transferable: bool = False, **limits: float) -> Any:
    """Declare a real parameter of a model, as a dataclass field that is checked when the model is made.

    Args:
        default: The default value. With None, fill it in with `default_to` in `__post_init__`.
        meaning: A few words for `freshma list`. A symbol in brackets, as in "rate (λ)", also names it in `--set`.
        transferable: Whether a policy made for one value may be used with another.
        **limits: Any of the strict limits `above` and `below`, and the inclusive ones `least` and `most`.

    Returns:
        A dataclass field.

    Example:
        >>> rate: float = freshma.real(0.3, "probability of an arrival", above=0, most=1)
    """
    return parameter(default, meaning, lambda name, value: check_real(name, value, **limits), transferable=transferable)


def _check_reals(name: str, values: Any, **limits: float) -> tuple[float, ...]:
    listed = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(listed, list | tuple) or not listed:
        raise refuse(name, values, "a list of one or more numbers")
    return tuple(check_real(f"{name}[{index}]", value, **limits) for index, value in enumerate(listed))


def reals(default: tuple[float, ...] | None, meaning: str, *, transferable: bool = False, **limits: float) -> Any:
    return parameter(
        default, meaning, lambda name, values: _check_reals(name, values, **limits), transferable=transferable
    )


def real_or_reals(default: float, meaning: str, **limits: float) -> Any:
    """One number, or a list of them. A policy still fits when they change."""

    def check(name: str, value: Any) -> float | tuple[float, ...]:
        is_list = isinstance(value, list | tuple | np.ndarray)
        return _check_reals(name, value, **limits) if is_list else check_real(name, value, **limits)

    return parameter(default, meaning, check, transferable=True)


def _check_boolean(name: str, value: Any) -> bool:
    # The words too, since a command line gives "False" as text.
    spellings = {"true": True, "1": True, "false": False, "0": False}
    word = str(value).lower() if isinstance(value, str | int | np.bool_ | np.integer) else ""
    if word not in spellings:
        raise refuse(name, value, "true or false")
    return spellings[word]


def boolean(default: bool | None, meaning: str, *, transferable: bool = False) -> Any:
    """Declare a true-or-false parameter of a model, as a dataclass field that is checked when the model is made.

    Args:
        default: The default value.
        meaning: A few words for `freshma list`.
        transferable: Whether a policy made for one value may be used with the other.

    Returns:
        A dataclass field.

    Example:
        >>> channel_seen: bool = freshma.boolean(True, "false: the channel's state is hidden")
    """
    return parameter(default, meaning, _check_boolean, transferable=transferable)


def choice(options: Sequence[str], meaning: str, *, transferable: bool = False) -> Any:
    """One of `options`; the first is the default."""
    return parameter(
        options[0], meaning, lambda name, value: check_choice(name, value, options), transferable=transferable
    )


def total_arrival_rate(default: float) -> Any:
    return real(default, "Poisson packets per slot, over all nodes (λ)", above=0, most=100, transferable=True)


def slots_per_packet() -> Any:
    return integer(3, "slots that a packet takes at full bandwidth (c)", most=1000)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parameters:
    """A frozen set of declared parameters, checked when it is made. Two are equal if their values are."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # The dataclass decorator keeps these. Those that it would write fail on a parameter that is an array.
        if "__eq__" not in vars(cls):
            cls.__eq__ = _have_equal_values  # type: ignore[method-assign, assignment]
            cls.__hash__ = vars(cls).get("__hash__") or _hash_of_values  # type: ignore[method-assign, assignment]

    @functools.cached_property
    def _values(self) -> tuple[Any, ...]:
        return tuple(_hashable(getattr(self, field.name)) for field in dataclasses.fields(self) if field.compare)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_values"}

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "check" in field.metadata and not (value is None and field.default is None):
                object.__setattr__(self, field.name, field.metadata["check"](field.name, value))
            elif isinstance(value, np.ndarray) or (isinstance(value, list) and "ndarray" in str(field.type).lower()):
                # A copy, since results are cached by a model's values. A stored file gives an array as a list.
                object.__setattr__(self, field.name, np.array(value))
                getattr(self, field.name).flags.writeable = False

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        """Make one from `values`, a mapping of parameter names. An unknown name raises a `FreshmaError`."""
        names = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            if name not in names:
                raise unknown("parameter", name, names)
        return cls(**values)

    def default_to(self, name: str, value: Any) -> None:
        """Set the parameter `name` to `value` if it is None: for a default that `__post_init__` computes."""
        if getattr(self, name) is None:
            object.__setattr__(self, name, value)

    def parameters(self) -> dict[str, Any]:
        """Every parameter as plain JSON data, which `from_values` takes back."""
        return {field.name: _plain(getattr(self, field.name)) for field in dataclasses.fields(self)}


def _have_equal_values(self: Parameters, other: Any) -> bool:
    return self is other or (type(other) is type(self) and self._values == other._values)


def _hash_of_values(self: Parameters) -> int:
    return hash(self._values)


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value.shape, value.dtype.kind == "f", hashlib.blake2b(np.ascontiguousarray(value, float).data).digest()
    if isinstance(value, tuple | list | np.ndarray):
        return tuple(map(_hashable, value))
    return frozenset((key, _hashable(each)) for key, each in value.items()) if isinstance(value, dict) else value


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    return value.to_json() if hasattr(value, "to_json") else value
