"""The random generators that a user's policy may draw from."""

import contextlib
import functools
import random
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

_DEEPEST, _WIDEST = 5, 200


def _global_generators() -> list[Any]:
    torch = sys.modules.get("torch")
    return [random, np.random, *([torch.default_generator] if torch else [])]


def _position(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.get_state() if hasattr(generator, "get_state") else generator.getstate()


@contextlib.contextmanager
def borrowed_generators(seed: int) -> Iterator[None]:
    """Seed the global generators, so that a sampling policy repeats; afterwards they go on where they were."""
    generators = _global_generators()
    positions = [_position(generator) for generator in generators]
    for generator in generators:
        (getattr(generator, "manual_seed", None) or generator.seed)(seed % 2**32)
    try:
        yield
    finally:
        for generator, position in zip(generators, positions, strict=True):
            (getattr(generator, "set_state", None) or generator.setstate)(position)


def _parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, types.FunctionType):
        named = [thing.__globals__.get(name) for name in thing.__code__.co_names]
        return [*(thing.__closure__ or ()), *(thing.__defaults__ or ()), *named]
    if isinstance(thing, types.CellType):
        with contextlib.suppress(ValueError):
            return [thing.cell_contents]
    if isinstance(thing, types.MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, dict | list | tuple):
        return [] if len(thing) > _WIDEST else thing.values() if isinstance(thing, dict) else thing
    if isinstance(thing, types.ModuleType | type):
        return []
    methods = (vars(type(thing)).get(name) for name in ("__call__", "predict", "observation", "action"))
    return [*getattr(thing, "__dict__", {}).values(), *methods]


def generators_near(roots: list[Any]) -> list[Any]:
    """The global generators, and those in the attributes, closures and globals of `roots`."""
    found = {id(root): root for root in roots}
    level = roots
    for _ in range(_DEEPEST):
        fresh = {id(part): part for thing in level for part in _parts(thing) if id(part) not in found}
        found, level = found | fresh, list(fresh.values())
    kinds = (np.random.Generator, np.random.RandomState, random.Random, type(_global_generators()[-1]))
    own = (each for each in found.values() if type(each) in kinds and not isinstance(each, types.ModuleType))
    return [*_global_generators(), *own]


def positions(generators: list[Any]) -> list[Any]:
    """Equal before and after, if nothing was drawn."""
    return [_comparable(_position(generator)) for generator in generators]


def _comparable(value: Any) -> Any:
    if isinstance(value, dict | tuple):
        return [_comparable(part) for part in (value.values() if isinstance(value, dict) else value)]
    return value.tolist() if hasattr(value, "tolist") else value
