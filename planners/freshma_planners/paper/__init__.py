"""The data behind the paper's plots."""

from freshma_planners.paper.figures import FIGURES
from freshma_planners.paper.points import Experiment, Plot, Point

__all__ = ["FIGURES", "Experiment", "Plot", "Point"]
