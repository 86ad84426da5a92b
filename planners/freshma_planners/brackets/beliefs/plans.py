"""The names that belief policies pickled by earlier releases refer to."""

from freshma_planners.brackets.beliefs.alpha_vectors import AlphaVectors as Plans
from freshma_planners.brackets.beliefs.alpha_vectors import Outcomes

__all__ = ["Outcomes", "Plans"]
