"""Read an array as people hold it: dense or sparse, whole or in parts, with pandas labels or without."""

import dataclasses
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError

Labels = list[Any] | range
"""What stands along one axis. A range holds positions, where the user gave no labels."""


@dataclasses.dataclass(frozen=True)
class Part:
    """An array, or one item of a list or a mapping. An item has the container's axis too, as its first."""

    name: str
    numbers: Any
    labels: tuple[Labels, ...]
    is_pandas: bool = False

    def nonzero(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The positions along each axis, and the values, of the entries that are not 0."""
        if sparse.issparse(self.numbers):
            positions, values = list(self.numbers.coords), self.numbers.data
        else:
            positions = list(np.nonzero(self.numbers))
            values = self.numbers[tuple(positions)]
        return [np.zeros(len(values), np.int8)] * (len(self.labels) - len(positions)) + positions, values


def _is_pandas(values: Any) -> bool:
    # Whoever has a frame has imported pandas, and the others need not wait for it.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.DataFrame | pandas.Series)


def _key(label: Any) -> str:
    """1, 1.0 and "1" are one label, since a CSV file's headings come back as text."""
    label = label.item() if isinstance(label, np.generic) else label
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _checked_labels(name: str, labels: list[Any]) -> list[Any]:
    seen: set[str] = set()
    for label in labels:
        if _key(label) in seen:
            raise FreshmaError(f"{name} has the label {label!r} twice. Give each state and action one of its own.")
        seen.add(_key(label))
    return labels


def _labels_of(name: str, index: Any) -> Labels:
    is_default = isinstance(index, sys.modules["pandas"].RangeIndex) and (index.start, index.step) == (0, 1)
    return range(len(index)) if is_default else _checked_labels(name, index.tolist())


def _whole(name: str, values: Any) -> Part:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if sparse.issparse(values):
            numbers = sparse.coo_array(values, dtype=float)
        elif _is_pandas(values):
            numbers = values.to_numpy(float, na_value=np.nan)
        elif np.ma.isMaskedArray(values):
            numbers = np.ma.filled(values.astype(float), np.nan)
        else:
            numbers = np.asarray(values, float)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise FreshmaError(f"{name} must hold real numbers, in rows of equal length: {error}") from None
    if _is_pandas(values):
        return Part(name, numbers, tuple(_labels_of(name, index) for index in values.axes), is_pandas=True)
    return Part(name, numbers, tuple(map(range, numbers.shape)))


def _is_matrix_or_labelled(values: Any) -> bool:
    is_nested = isinstance(values, list | tuple) and len(values) > 0 and np.iterable(values[0])
    return is_nested or _is_pandas(values) or sparse.issparse(values) or getattr(values, "ndim", 0) >= 2


def read_parts(name: str, values: Any) -> list[Part]:
    """One part for an array, and one for each item of a mapping or of a list of matrices."""
    values = values.tolist() if isinstance(values, np.ndarray) and values.dtype == object else values
    places: list[Labels]
    if isinstance(values, Mapping) and values:
        keys, items = _checked_labels(name, list(values)), list(values.values())
        places = [[key] for key in keys]
    elif isinstance(values, list | tuple) and values and _is_matrix_or_labelled(values[0]):
        keys, items = list(range(len(values))), list(values)
        places = [range(key, key + 1) for key in keys]
    else:
        return [_whole(name, values)]
    wholes = [_whole(f"{name}[{key!r}]", item) for key, item in zip(keys, items, strict=True)]
    for part in wholes:
        if len(part.labels) != len(wholes[0].labels):
            shapes = (f"{each.name} has the shape {each.numbers.shape}" for each in (part, wholes[0]))
            raise FreshmaError(f"{', but '.join(shapes)}. They must be alike.")
    return [dataclasses.replace(each, labels=(at, *each.labels)) for at, each in zip(places, wholes, strict=True)]


def shape_of(parts: Sequence[Part]) -> tuple[int, ...]:
    """Of the parts together, if they are like the first."""
    return (len(parts), *parts[0].numbers.shape) if len(parts) > 1 else tuple(map(len, parts[0].labels))


class Axis:
    """The states or the actions: how many there are, and the number that each label stands for."""

    def __init__(self, noun: str, along: Sequence[Labels]) -> None:
        """`along` has the labels of each part of the transitions. Those that are 0, 1, 2 … are their own numbers."""
        self.noun = noun
        first_spellings: dict[str, Any] = {}
        for labels in along:
            for label in labels if isinstance(labels, list) else ():
                first_spellings.setdefault(_key(label), label)
        positions = max((labels.stop for labels in along if isinstance(labels, range)), default=0)
        unexplained = sum(not (key.isdecimal() and int(key) < positions) for key in first_spellings)
        self.size = positions + unexplained
        self.labels: list[Any] | None = None
        # Default labels beside as many others, such as 1 to n, are positions.
        is_renamed = len(first_spellings) == positions > 0 and "0" not in first_spellings
        if is_renamed or not all(key.isdecimal() and int(key) < self.size for key in first_spellings):
            self.labels, self.size = list(first_spellings.values()), len(first_spellings)
        self._numbers: dict[str, int] | None = None

    def _number_of(self, label: Any) -> int:
        """-1 for a label that is unknown."""
        if self._numbers is None:
            self._numbers = {_key(each): number for number, each in enumerate(self.labels or range(self.size))}
        return self._numbers.get(_key(label), -1)

    def knows(self, labels: Labels) -> bool:
        """Whether these are labels, and some of them are of this axis."""
        return isinstance(labels, list) and any(self._number_of(label) >= 0 for label in labels)

    def knows_all(self, labels: Labels) -> bool:
        return isinstance(labels, range) or all(self._number_of(label) >= 0 for label in labels)

    def is_named_in(self, labels: Labels) -> bool:
        """As `knows`, but numbers could stand for anything."""
        return self.labels is not None and self.knows(labels)

    def numbers(self, name: str, labels: Labels) -> np.ndarray:
        if isinstance(labels, range):
            return np.arange(labels.start, labels.stop)
        numbers = np.array([self._number_of(label) for label in labels], np.int64)
        if (numbers < 0).any():
            raise FreshmaError(
                f"{name} has the label {labels[numbers.argmin()]!r}, which is no {self.noun} of transitions. "
                f"Those are {self.listed()}."
            )
        return numbers

    def shown(self, number: int) -> str:
        return repr(self.labels[number]) if self.labels else str(number)

    def listed(self) -> str:
        shown = ", ".join(map(self.shown, range(min(self.size, 6))))
        return shown + " and so on" * (self.size > 6) if self.labels else f"0 to {self.size - 1}"


def numbered_entries(parts: Sequence[Part], axes: Sequence[Axis]) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
    """As `Part.nonzero` for each part, with the numbers that its labels stand for in place of positions."""
    for part in parts:
        positions, values = part.nonzero()
        along = zip(axes, part.labels, positions, strict=True)
        yield [axis.numbers(part.name, labels)[places] for axis, labels, places in along], values
