"""Train agents on freshma's environments, and measure how far they are from the optimum."""

import importlib
from typing import TYPE_CHECKING, Any

from freshma_agents.comparison import Comparison, compare
from freshma_agents.learners.agent import Agent, load_agent
from freshma_agents.learners.training import train
from freshma_agents.scorer import Scorer
from freshma_agents.studies.benchmarking import benchmark
from freshma_agents.studies.published import published_results
from freshma_agents.studies.ranking import rank
from freshma_agents.studies.results import load_results
from freshma_agents.studies.study import Study
from freshma_agents.studies.sweeping import sweep

if TYPE_CHECKING:
    from freshma_agents.gap_callback import GapCallback
    from freshma_agents.learners.vec_env import make_vec_env

__all__ = [
    "Agent",
    "Comparison",
    "GapCallback",
    "Scorer",
    "Study",
    "benchmark",
    "compare",
    "load_agent",
    "load_results",
    "make_vec_env",
    "published_results",
    "rank",
    "sweep",
    "train",
]
# They need torch, which takes seconds to import.
_LAZY = {"GapCallback": "gap_callback", "make_vec_env": "learners.vec_env"}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"freshma_agents.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
