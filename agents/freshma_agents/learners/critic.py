"""The actor-critic's estimate of the differential value."""

from typing import Any

import numpy as np
import torch

from freshma_agents.learners.actor import layers_for
from freshma_agents.learners.layers import spread
from freshma_env.modeling.model import Model

# In steps of typical cost: the value at which asinh starts to squash, and the worth of one node's output.
_UNIT, _NODES_UNIT, _NODE_WORTH = 3.0, 50.0, 0.3


class Critic:
    """It learns asinh(V / unit), since an overloaded state is worth thousands of ordinary steps."""

    def __init__(self, model: Model, settings: Any) -> None:
        self.network, self._gain = layers_for(model, settings, 1), settings.input_gain
        self._sums_nodes = settings.network == "nodes"
        self.unit = 0.0

    def set_unit(self, typical_cost: float) -> None:
        self.unit = typical_cost * (_NODES_UNIT if self._sums_nodes else _UNIT)

    def squashed(self, features: torch.Tensor) -> torch.Tensor:
        outputs = self.network(spread(features, self._gain))
        return (outputs.sum(dim=1) * (_NODE_WORTH / _NODES_UNIT)).asinh() if self._sums_nodes else outputs[:, 0]

    def values(self, features: torch.Tensor) -> np.ndarray:
        with torch.no_grad():
            return self.unit * np.sinh(self.squashed(features).double().numpy().clip(-30, 30))

    def targets(self, returns: np.ndarray, visits: np.ndarray) -> torch.Tensor:
        """Only differences of values matter, so the median state's goes to zero, where asinh is finest."""
        median = np.quantile(returns, 0.5, weights=visits, method="inverted_cdf")
        return torch.from_numpy(np.arcsinh((returns - median) / self.unit)).float()
