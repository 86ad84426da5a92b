"""The tables [settings.NAME] of a sweep: changes to a learner's settings, or keywords for a user's algorithm."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from freshma_agents.learners.settings import SETTINGS, settings_for
from freshma_agents.studies.identity import is_storable
from freshma_agents.studies.runs import Algorithm
from freshma_agents.studies.study import check_size
from freshma_agents.studies.sweep_file import is_range, listed
from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.parameters import refuse
from freshma_env.spelling import Spelling

_GIVEN_BY_THE_SWEEP = ("seed", "steps")


def settings_grid(algorithm: Algorithm, table: Mapping[str, Any], most: int) -> list[dict[str, Any]]:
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
