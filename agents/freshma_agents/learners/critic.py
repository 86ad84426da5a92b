"""The actor-critic's estimate of the differential value."""

import numpy as np
import torch

from freshma_agents.learners.actor import make_network
from freshma_agents.learners.layers import scale_features
from freshma_agents.learners.settings import ActorCriticSettings
from freshma_env.modeling.model import Model

# In multiples of one step's typical cost: the unit of a node's output, and that of the reward as an input.
_NODE_OUTPUT_UNIT, _REWARD_UNIT = 0.3, 3.0
# A target further than this from the output is squashed, so that one rare overload does not dominate the loss.
_LONG_STEP = 5.0


def _median(values: np.ndarray, visits: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=visits, method="inverted_cdf"))


class Critic:
    """It learns asinh(V / unit), since an overloaded state's value is thousands of times a step's cost."""

    def __init__(self, model: Model, settings: ActorCriticSettings) -> None:
        self.network, self._settings = make_network(model, settings, 1, settings.critic_sees_reward), settings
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
        outputs = self.network(scale_features(inputs, settings.input_gain))
        if settings.network == "nodes":
            return (outputs.sum(dim=1) * (_NODE_OUTPUT_UNIT / settings.value_unit)).asinh()
        return outputs[:, 0]

    def values(self, inputs: torch.Tensor) -> np.ndarray:
        with torch.no_grad():
            return self.unit * np.sinh(self.squashed(inputs).double().numpy().clip(-30, 30))

    def targets(self, values: np.ndarray, returns: np.ndarray, visits: np.ndarray) -> torch.Tensor:
        """The outputs to fit. Only differences matter, so the median is shifted to zero, where asinh is linear."""
        if not self._settings.tangent_targets:
            return torch.from_numpy(np.arcsinh((returns - _median(returns, visits)) / self.unit)).float()
        # Under partial observation, one observation's returns have a long tail. The mean of their asinh is biased, and
        # understates what a collision costs, so asinh is linearised at the present value. Under full observation
        # this is off, since the linearisation overshoots in overloaded states.
        present = (values - _median(values, visits)) / self.unit
        steps = (returns - values) / (self.unit * np.hypot(present, 1))
        return torch.from_numpy(np.arcsinh(present) + _LONG_STEP * np.arcsinh(steps / _LONG_STEP)).float()
