"""Confidence intervals of simulated figures."""

import math

import numpy as np
from scipy import special


def margin_of_mean(samples: np.ndarray) -> float:
    """Half the width of the 95% Student interval."""
    if not np.isfinite(samples).all():
        return math.inf
    return float(special.stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / math.sqrt(len(samples)))
