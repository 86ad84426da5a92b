"""Exact solving and evaluation of freshma's environments, and the analyses for many nodes."""

from freshma_planners.analyses import analyze
from freshma_planners.analyses.explaining import Explanation, explain
from freshma_planners.brackets.bracketing import bracket
from freshma_planners.brackets.result import Bracket, NoBracketError
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.rules import best_rule
from freshma_planners.evaluation.scoring import evaluate
from freshma_planners.evaluation.simulation import Simulation, simulate, simulate_network
from freshma_planners.kernel import Kernel, build_kernel
from freshma_planners.optimum.solving import Solution, solve
from freshma_planners.optimum.tradeoff import tradeoff
from freshma_planners.policies.loading import load_policy
from freshma_planners.policies.table_policy import HorizonPolicy, TablePolicy

__all__ = [
    "Bracket",
    "Evaluation",
    "Explanation",
    "HorizonPolicy",
    "Kernel",
    "NoBracketError",
    "Simulation",
    "Solution",
    "TablePolicy",
    "analyze",
    "best_rule",
    "bracket",
    "build_kernel",
    "evaluate",
    "explain",
    "load_policy",
    "simulate",
    "simulate_network",
    "solve",
    "tradeoff",
]
