"""The actor-critic's estimate of the differential value."""

from typing import Any

import numpy as np
import torch

from freshma_agents.learners.actor import layers_for
from freshma_agents.learners.layers import spread
from freshma_env.modeling.model import Model

# In steps of typical cost: the worth of one node's output, and the reward at which that input is squashed.
_NODE_WORTH, _REWARD_UNIT = 0.3, 3.0
# A step of the output beyond this is squashed, so that one rare overload does not throw the critic off.
_LONG_STEP = 5.0


def _median(values: np.ndarray, visits: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=visits, method="inverted_cdf"))


class Critic:
    """It learns asinh(V / unit), since an overloaded state is worth thousands of ordinary steps."""

    def __init__(self, model: Model, settings: Any) -> None:
        self.network, self._settings = layers_for(model, settings, 1, settings.critic_sees_reward), settings
        self.typical_cost = 0.0

    @property
    def unit(self) -> float:
        return self.typical_cost * self._settings.value_unit

    def inputs(self, features: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """A reward can tell what the observation hides, such as the backlog."""
        if not self._settings.critic_sees_reward:
            return features
        return np.concatenate([features, rewards[:, None]], axis=1, dtype=np.float32)

    def squashed(self, inputs: torch.Tensor) -> torch.Tensor:
        settings = self._settings
        if settings.critic_sees_reward:
            costs = (inputs[:, -1:] / (-_REWARD_UNIT * self.typical_cost)).asinh() / 2
            inputs = torch.cat([inputs[:, :-1], costs], dim=1)
        outputs = self.network(spread(inputs, settings.input_gain))
        if settings.network == "nodes":
            return (outputs.sum(dim=1) * (_NODE_WORTH / settings.value_unit)).asinh()
        return outputs[:, 0]

    def values(self, inputs: torch.Tensor) -> np.ndarray:
        with torch.no_grad():
            return self.unit * np.sinh(self.squashed(inputs).double().numpy().clip(-30, 30))

    def targets(self, values: np.ndarray, returns: np.ndarray, visits: np.ndarray) -> torch.Tensor:
        """Outputs to fit. Only differences of values matter, so the median's goes to zero, where asinh is finest."""
        if not self._settings.tangent_targets:
            return torch.from_numpy(np.arcsinh((returns - _median(returns, visits)) / self.unit)).float()
        # Behind one view lie many states. The mean of asinh of their returns would miss the long tail, and so
        # understate what a collision costs. With the whole state, the tangent overshoots at overloads and traps.
        present = (values - _median(values, visits)) / self.unit
        steps = (returns - values) / (self.unit * np.hypot(present, 1))
        return torch.from_numpy(np.arcsinh(present) + _LONG_STEP * np.arcsinh(steps / _LONG_STEP)).float()
