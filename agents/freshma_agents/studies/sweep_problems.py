"""The problems of a sweep: each combination of its parameters, criteria and budgets."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from freshma_agents.studies.identity import is_storable
from freshma_agents.studies.labels import budget_values
from freshma_agents.studies.study import check_size
from freshma_agents.studies.sweep_file import KEYS, as_list, listed, naming_place, table_in, with_typed_budgets
from freshma_env.criterion import CRITERION_NAMES
from freshma_env.errors import FreshmaError
from freshma_env.modeling.parameters import refuse
from freshma_env.problem import Problem, parameter_names, problem_of
from freshma_env.result_keys import PARAMETER_PREFIX, keeping_both
from freshma_env.spelling import TYPES_OF_OPTIONS, Spelling, full_id, number
from freshma_planners.foreign.wrappers import warn_of_skipped

_Values = dict[str, Any]
_Point = tuple[Problem, _Values]


def _take_criteria(content: dict[str, Any], tables: list[_Values], own_names: set[str], most: int) -> list[_Values]:
    """Each combination of the criterion's parts. They stand at the top, or in `tables` unless they are the model's."""
    columns = {}
    for name in CRITERION_NAMES:
        given = [content[name]] if name in content else []
        given += [table.pop(name) for table in tables if name in table and name not in own_names]
        if len(given) > 1:
            raise FreshmaError(f"{name} is given twice. Keep one.")
        if given and name == "start":
            columns[name] = _starts(given[0], most)
        elif given:
            columns[name] = [number(name, each, name == "horizon") for each in listed({name: given[0]}, name, most)]
    check_size(math.prod(map(len, columns.values())), most)
    return [dict(zip(columns, values, strict=True)) for values in itertools.product(*columns.values())]


def _starts(given: Any, most: int) -> list[_Values]:
    """A table in which each field has one value, a list or a range; or a list of such tables."""
    starts: list[_Values] = []
    for table in [given] if isinstance(given, dict) else listed({"start": given}, "start", most):
        if not isinstance(table, dict):
            raise refuse("start", table, "a table of the state's fields, such as start.age = 10")
        columns = [[number(field, each, True) for each in listed(table, field, most)] for field in table]
        check_size(len(starts) + math.prod(map(len, columns)), most)
        starts += [dict(zip(table, values, strict=True)) for values in itertools.product(*columns)]
    return starts


def _take_budgets(
    content: dict[str, Any], fixed: dict[str, Any], grid: dict[str, Any], most: int
) -> list[list[tuple[str, Any]]]:
    """Each combination of limits. They stand in [budgets], or under `budgets` among the parameters or in the grid."""
    in_grid = grid.pop("budgets", {})
    # A list of tables gives the combinations themselves.
    points = listed({"budgets": in_grid}, "budgets", most) if not isinstance(in_grid, dict) else [{}]
    tables = [table_in(content, "budgets"), fixed.pop("budgets", {}), *([in_grid] if isinstance(in_grid, dict) else [])]
    for table in (*tables, *points):
        if not isinstance(table, dict):
            raise refuse("budgets", table, "a table of limits, such as budgets.transmissions = 0.4")
    pairs = [(name, listed(table, name, most)) for table in tables for name in table]
    check_size(len(points) * math.prod(len(limits) for _, limits in pairs), most)
    combinations = itertools.product(*([(name, limit) for limit in limits] for name, limits in pairs))
    return [[*point.items(), *each] for each in combinations for point in points]


def problems_in(source: Any, content: dict[str, Any], runs_each: int, most: int) -> Iterator[_Point]:
    """Each point of the grid, with the values that vary."""
    if isinstance(source, str):
        with naming_place("env"):
            source = full_id(source)
        spelling = Spelling.of_environment(source)
    else:
        with naming_place("env"):
            spelling = Spelling(type(problem_of(source).model), TYPES_OF_OPTIONS)
        warn_of_skipped(source, "each algorithm gets a bare environment. Wrap that one inside your algorithm.")
    fixed, table = table_in(content, "parameters", KEYS), table_in(content, "grid", KEYS)
    with naming_place("[parameters] or [grid]"):
        own_names = _own_names(source, fixed, table)
    fixed, table = table_in(content, "parameters", own_names), table_in(content, "grid", own_names)
    # A model keeps a parameter of its own that is called `budgets`, `horizon` or the like.
    limits = _take_budgets(content, *(({}, {}) if "budgets" in own_names else (fixed, table)), most)
    criteria = _take_criteria(content, [fixed, table], own_names, most)
    grid = {name: listed(table, name, most) for name in table}
    check_size(runs_each * len(limits) * len(criteria) * math.prod(map(len, grid.values())), most)
    with naming_place("[parameters] or [grid]"):
        fixed, grid = spelling.values(fixed.items()), spelling.names(grid.items())
        if both := set(fixed) & set(grid):
            raise FreshmaError(f"The key {min(both)!r} is in both [parameters] and [grid]. Keep one.")
        points = [spelling.values(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
        problems = [problem_of(source, {"parameters": {**fixed, **varied}}) for varied in points]
    varying = [name for name in criteria[0] if any(each[name] != criteria[0][name] for each in criteria)]
    for (problem, varied), criterion, pairs in itertools.product(zip(problems, points, strict=True), criteria, limits):
        judged = problem_of(problem, criterion)
        with naming_place("budgets"):
            limited = with_typed_budgets(judged, pairs)
        # Problems that differ in a value that cannot be stored, such as a node, are told apart by their parameters.
        named = {name: value for name, value in varied.items() if is_storable(value)}
        named = keeping_both({name: criterion[name] for name in varying}, named, PARAMETER_PREFIX)
        yield limited, {**named, **(budget_values(limited.to_json()) if len(limits) > 1 else {})}


def _own_names(source: Any, fixed: _Values, grid: _Values) -> set[str]:
    """The model's parameters, with those of each kind of node that the grid names."""
    kinds = [{"node": node} for node in as_list(grid["node"])] if "node" in grid else [{}]
    return {name for kind in kinds for name in parameter_names(source, {**fixed, **kind})}
