"""The data behind the paper's plots."""

from freshma_planners.paper.figures import FIGURES
from freshma_planners.paper.points import Measurer, Plot, Point

__all__ = ["FIGURES", "Measurer", "Plot", "Point"]
