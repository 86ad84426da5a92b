"""Everything public in one import, which also registers the environments. A name is loaded when first used."""

# ruff: noqa: F403, F405

import importlib
from typing import TYPE_CHECKING

import freshma_env  # noqa: F401

if TYPE_CHECKING:
    from freshma_agents import *
    from freshma_cli.plots import *
    from freshma_env import *
    from freshma_planners import *

    __version__: str

# Spelt out, since editors and type checkers cannot read a computed list.
__all__ = [
    "ARQ",
    "FD",
    "TASKS",
    "TASK_GROUPS",
    "TD",
    "XD",
    "Agent",
    "Aloha",
    "Bracket",
    "Comparison",
    "Criterion",
    "Evaluation",
    "Explanation",
    "Fading",
    "FreshmaError",
    "FreshmaWarning",
    "GapCallback",
    "Harvesting",
    "HorizonPolicy",
    "Kernel",
    "MarkovSource",
    "MatrixResolver",
    "Model",
    "ModelTooLargeError",
    "NoBracketError",
    "Polling",
    "RandomAccess",
    "Scheduling",
    "Scorer",
    "Simulation",
    "Solution",
    "Study",
    "TablePolicy",
    "TreeSplitting",
    "analyze",
    "benchmark",
    "best_rule",
    "binomial",
    "boolean",
    "bracket",
    "build_kernel",
    "compare",
    "compiled",
    "evaluate",
    "explain",
    "flip",
    "from_arrays",
    "integer",
    "load_agent",
    "load_policy",
    "load_results",
    "make",
    "make_vec_env",
    "parallel_env",
    "pick",
    "plot_learning_curves",
    "plot_policy",
    "plot_profile",
    "plot_ranking",
    "plot_sweep",
    "poisson_odds",
    "poisson_pmf",
    "published_results",
    "rank",
    "real",
    "register",
    "simulate",
    "simulate_network",
    "solve",
    "sweep",
    "tradeoff",
    "train",
    "whittle_indices",
]

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("freshma")
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        # Each package imports those before it, so this order loads nothing in vain.
        packages = map(
            importlib.import_module, ("freshma_env", "freshma_planners", "freshma_agents", "freshma_cli.plots")
        )
        return getattr(next(package for package in packages if name in package.__all__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
