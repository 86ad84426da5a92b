"""The tables [settings.NAME] of a sweep: changes to a learner's settings, or keywords for a user's algorithm."""

import contextlib
import inspect
import itertools
import math
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from freshma_agents.learners.settings import SETTINGS, canonical_name, settings_for
from freshma_agents.studies.identity import is_storable
from freshma_agents.studies.runs import Algorithm
from freshma_agents.studies.study import check_size
from freshma_agents.studies.sweep_file import KEYS, is_range, listed, naming_place, table_in
from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.parameters import refuse
from freshma_env.spelling import Spelling

_GIVEN_BY_THE_SWEEP = ("seed", "steps")


def settings_grids(
    content: dict[str, Any], algorithms: Mapping[str, Algorithm], most: int
) -> dict[str, list[dict[str, Any]]]:
    """The grid of settings of each algorithm that has a table."""
    grids, tables = {}, table_in(content, "settings", algorithms)
    for typed in tables:
        with naming_place(f"settings.{typed}"):
            names = [name for name, each in algorithms.items() if _is_called(typed, name, each)]
            if not names:
                raise FreshmaError(f"It is not among the algorithms, which are: {', '.join(algorithms)}.")
            for name in names:
                if name in grids:
                    raise FreshmaError(f"{name} has two tables. Keep one.")
                algorithm = algorithms[name]
                if isinstance(algorithm, str):
                    algorithm = _function_or_learner(algorithm)
                table = table_in(tables, typed, KEYS if callable(algorithm) else ())
                grids[name] = _grid(algorithm, table, most)
    return grids


def _is_called(typed: str, name: str, algorithm: Algorithm) -> bool:
    """By its name, as a learner in any spelling, or as "module:function" without the module."""
    is_text = isinstance(algorithm, str)
    return typed in (name, name.partition(":")[2]) or (is_text and canonical_name(typed) == canonical_name(algorithm))


def _function_or_learner(name: str) -> Algorithm:
    with contextlib.suppress(ImportError, AttributeError, ValueError):
        if ":" in name:
            return pkgutil.resolve_name(name)
    return canonical_name(name)


def _grid(algorithm: Algorithm, table: Mapping[str, Any], most: int) -> list[dict[str, Any]]:
    """Each checked combination of the settings. A list or a range gives several values."""
    if callable(algorithm):
        return _own_grid(algorithm, table, most)
    if algorithm not in SETTINGS:
        raise FreshmaError("Only a learner or an algorithm of your own has settings.")
    spelling = Spelling(SETTINGS[algorithm])
    combinations = _combinations(spelling.names(table.items()), spelling.takes_list, most)
    grid = [spelling.values(each.items()) for each in combinations]
    for settings in grid:
        settings_for(algorithm, settings)
    return grid


def _combinations(table: Mapping[str, Any], takes_list: Callable[[str], bool], most: int) -> list[dict[str, Any]]:
    def values_of(name: str) -> list[Any]:
        value = table[name]
        is_list = isinstance(value, list | tuple | range)
        if is_list and takes_list(name) and not (value and all(isinstance(each, list | tuple) for each in value)):
            return [value]
        return listed(table, name, most) if is_list or is_range(value) else [value]

    columns = [values_of(name) for name in table]
    check_size(math.prod(map(len, columns)), most)
    return [dict(zip(table, values, strict=True)) for values in itertools.product(*columns)]


def _own_grid(algorithm: Callable[..., Any], table: Mapping[str, Any], most: int) -> list[dict[str, Any]]:
    arguments = list(inspect.signature(algorithm).parameters.values())[1:]
    keywords = {each.name: each for each in arguments if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)}
    takes_any = any(each.kind == each.VAR_KEYWORD for each in arguments)
    for name in table:
        if name in _GIVEN_BY_THE_SWEEP:
            raise FreshmaError(f"The sweep itself gives {name}. Set `seeds` and `steps` above the first table.")
        if name not in keywords and not takes_any:
            raise unknown("argument", name, [each for each in keywords if each not in _GIVEN_BY_THE_SWEEP] or ["none"])

    def takes_list(name: str) -> bool:
        return name in keywords and isinstance(keywords[name].default, list | tuple)

    grid = _combinations(table, takes_list, most)
    for name, value in (pair for settings in grid for pair in settings.items()):
        if not is_storable(value):
            raise refuse(name, value, "a number, text, or a list or table of those, so that a run can store it")
    return grid
