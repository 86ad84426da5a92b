"""Every public name has a docstring that names its parameters or fields, and its examples run."""

import dataclasses
import doctest
import functools
import inspect
import pydoc
import re
from unittest import mock

import gymnasium
import pytest

import freshma
from freshma_env import multiagent, registry, tasks

PUBLIC = {
    **{
        name: getattr(freshma, name)
        for name in freshma.__all__
        if not name.isupper() or name in ("XD", "TD", "FD", "ARQ")
    },
    **{name: getattr(multiagent, name) for name in multiagent.__all__},
    **{"Task": tasks.Task, "BracketedTask": tasks.BracketedTask},
}


def definitions(exported, name):
    """A method and those that it overrides, whose docstrings apply too."""
    found = [vars(parent)[name] for parent in exported.__mro__ if name in vars(parent)]
    return [each.func if isinstance(each, functools.cached_property) else getattr(each, "fget", each) for each in found]


def methods(exported):
    """The public methods and properties that freshma defines. A compiled function is a documented attribute."""
    for name in dir(exported) if inspect.isclass(exported) else ():
        functions = [getattr(each, "__func__", each) for each in definitions(exported, name)]
        if not name.startswith("_") and inspect.isfunction(functions[0]):
            is_ours, is_compiled = (
                functions[0].__module__.startswith("freshma"),
                hasattr(functions[0], "marked_compiled"),
            )
            if is_ours and not is_compiled:
                yield name, functions


def parameters_of(value):
    if inspect.isclass(value) and dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        function = value.__init__ if inspect.isclass(value) else value
        names = list(inspect.signature(function).parameters) if inspect.isfunction(function) else []
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


def omissions(label, value, text):
    # A dataclass without a docstring is given its signature as one.
    if not text or text.startswith(f"{label}("):
        return [f"{label} has no docstring"]
    return [f"{label} omits `{name}`" for name in parameters_of(value) if not re.search(rf"\b{name}\b", text)]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_and_its_methods_name_their_parameters(name):
    value = PUBLIC[name]
    missing = omissions(
        name, value, value.__doc__ and "".join(each.__doc__ or "" for each in getattr(value, "__mro__", [value]))
    )
    for method, functions in methods(value):
        missing += omissions(f"{name}.{method}", functions[0], "\n".join(filter(None, (f.__doc__ for f in functions))))
    assert not missing


def examples():
    for name, value in PUBLIC.items():
        texts = {name: value.__doc__, **{f"{name}.{method}": found[0].__doc__ for method, found in methods(value)}}
        yield from (pytest.param(label, text, id=label) for label, text in texts.items() if ">>>" in (text or ""))


@pytest.mark.parametrize("name, text", list(examples()))
def test_an_example_prints_what_it_shows(name, text, in_empty_folder):
    names = {"__name__": "__main__", "freshma": freshma}
    example, report = doctest.DocTestParser().get_doctest(text, names, name, None, 0), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # An example may register an environment.
    with mock.patch.dict(registry.ENTRIES), mock.patch.dict(gymnasium.registry):
        result = runner.run(example, out=report.append)
    assert result.attempted and not result.failed, "".join(report)


def test_help_shows_a_draws_own_signature():
    shown = pydoc.render_doc(freshma.flip, renderer=pydoc.plaintext)
    assert re.search(r"^flip\(chance: .*, probability: float\) -> int\n +Draw from a Bernoulli", shown, re.MULTILINE)
