"""A function's own options and a model's parameters are both keywords, so one name may mean either."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from freshma_env.problem import NEVER_YIELDING, OPTIONS, parameter_names
from freshma_env.warning import warn

Function = TypeVar("Function", bound=Callable[..., Any])


def takes_parameters(function: Function, yielding_to_ids: tuple[str, ...] = ()) -> Function:
    """Decorate a function of an environment and `**parameters`: it warns of a keyword that has two meanings.

    A call says which it means with `parameters={...}`. That holds the model's, and the keyword is then freshma's.
    The options in `yielding_to_ids` go to the model if that is given by its ID.
    """
    arguments = [each for each in inspect.signature(function).parameters.values() if each.kind != each.VAR_KEYWORD]
    is_method = arguments[0].name == "self"
    source_name, *own_options = (each.name for each in arguments[is_method:])

    @functools.wraps(function)
    def checked(*positional: Any, **keywords: Any) -> Any:
        source = positional[is_method] if len(positional) > is_method else keywords.get(source_name)
        options = [name for name in keywords if name in (*own_options, *OPTIONS)]
        if options and "parameters" not in keywords:
            models = parameter_names(source, keywords)
            clashing = [name for name in options if name in models]
            yielding = {*OPTIONS} - {*own_options, *NEVER_YIELDING}
            yielding |= {*yielding_to_ids} if isinstance(source, str) else set()
            for name in clashing:
                _warn_of_clash(name, name in yielding)
            if clashing:
                keywords["parameters"] = {name: keywords.pop(name) for name in clashing if name in yielding}
        return function(*positional, **keywords)

    return cast(Function, checked)


def _warn_of_clash(name: str, is_models: bool) -> None:
    taken = "the model's parameter" if is_models else "the option, and the model's parameter stays as it is"
    warn(
        f"{name} is both a parameter of the model and an option of freshma. Here it is taken as {taken}. To say which "
        f"you mean, pass parameters={{{name!r}: ...}} for the model's. Beside `parameters`, even an empty one, "
        f"{name}=... is the option."
    )
