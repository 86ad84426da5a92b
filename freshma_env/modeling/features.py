"""Scalings that turn counts into observations in [0, 1]."""

import math

import numpy as np

from freshma_env.compiling.specialising import compiled

_TABLE_SIZE = 1024
_LOGARITHMS = np.log1p(np.arange(_TABLE_SIZE)).astype(np.float32)


def log_scale(largest: int) -> np.float32:
    """The factor that makes `log_count(largest)` just under 1, whatever the rounding."""
    return np.float32((1 - 1e-6) / math.log1p(max(largest, 1)))


def linear_scale(largest: float) -> np.float32:
    return np.float32((1 - 1e-6) / max(largest, 1))


@compiled
def log_count(count: int) -> np.float32:
    """log(1 + count): small counts, where most decisions fall, get most of the range."""
    return _LOGARITHMS[np.uint32(count)] if count < _TABLE_SIZE else np.float32(math.log1p(count))
