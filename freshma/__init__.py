"""Everything public in one import, which also registers the environments. A name is loaded when first used."""

import importlib
from typing import TYPE_CHECKING, Any

import freshma_env

if TYPE_CHECKING:
    from freshma_agents import *  # noqa: F403
    from freshma_env import *  # noqa: F403
    from freshma_planners import *  # noqa: F403

_NAMES = {
    "freshma_env": freshma_env.__all__,
    "freshma_planners": [
        *("Bracket", "Evaluation", "Explanation", "Kernel", "NoBracketError", "Simulation", "Solution", "TablePolicy"),
        *("analyze", "best_rule", "bracket", "build_kernel", "evaluate", "explain", "load_policy"),
        *("simulate", "simulate_network", "solve"),
    ],
    "freshma_agents": [
        *("Agent", "Comparison", "Study"),
        *("benchmark", "compare", "load_agent", "load_results", "make_vec_env", "sweep", "train"),
    ],
}
_HOMES = {name: package for package, names in _NAMES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("freshma")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
