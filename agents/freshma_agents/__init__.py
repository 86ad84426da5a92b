"""Train agents on freshma's environments, and measure how far they are from the optimum."""

import importlib
from typing import TYPE_CHECKING, Any

from freshma_agents.comparison import Comparison, compare
from freshma_agents.learners.agent import Agent, load_agent
from freshma_agents.learners.training import train
from freshma_agents.studies.benchmarking import benchmark
from freshma_agents.studies.results import load_results
from freshma_agents.studies.study import Study
from freshma_agents.studies.sweeping import sweep

if TYPE_CHECKING:
    from freshma_agents.learners.vec_env import make_vec_env

__all__ = [
    "Agent",
    "Comparison",
    "Study",
    "benchmark",
    "compare",
    "load_agent",
    "load_results",
    "make_vec_env",
    "sweep",
    "train",
]


def __getattr__(name: str) -> Any:
    # It needs torch, which takes seconds to import.
    if name == "make_vec_env":
        return importlib.import_module("freshma_agents.learners.vec_env").make_vec_env
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
