"""The actor-critic's estimate of the differential value."""

import numpy as np
import torch

from freshma_agents.learners.actor import make_network
from freshma_agents.learners.scaling import KnownValues, centred
from freshma_agents.learners.settings import ActorCriticSettings
from freshma_env.problem import Problem

# In multiples of one step's typical cost: the unit of a node's output, and that of the reward as an input.
_NODE_OUTPUT_UNIT, _REWARD_UNIT = 0.3, 3.0
# A target further than this from the output is squashed, so that one rare overload does not dominate the loss.
_LONG_STEP = 5.0
# The share of the way, on a log scale, by which an update moves the unit to the spread of the values.
_UNIT_RATE = 0.2


def _quantile(values: np.ndarray, visits: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share, weights=visits, method="inverted_cdf"))


class Critic:
    """It learns asinh(V / unit), since an overloaded state's value is thousands of times a step's cost."""

    def __init__(self, problem: Problem, settings: ActorCriticSettings, known: KnownValues | None) -> None:
        self.network, self._settings = make_network(problem, settings, known, 1, settings.critic_sees_reward), settings
        self.typical_cost = self._spread = 0.0

    @property
    def unit(self) -> float:
        return max(self.typical_cost * self._settings.value_unit, self._spread)

    def adapt_unit(self, returns: np.ndarray, visits: np.ndarray) -> None:
        """Widen the unit to the spread of the usual values: in a slow system they differ by many steps' cost."""
        deviations = np.abs(returns - _quantile(returns, visits, 0.5))
        ratio = _quantile(deviations, visits, self._settings.value_quantile) / self.unit
        self._spread = self.unit * np.clip(ratio, 1 / 4, 4) ** _UNIT_RATE if self._settings.value_quantile else 0.0

    def observed(self, features: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """A reward can tell what the observation hides, such as the backlog."""
        if not self._settings.critic_sees_reward:
            return features
        return np.concatenate([features, rewards[:, None]], axis=1, dtype=np.float32)

    def inputs(self, actor_inputs: torch.Tensor, observed: torch.Tensor) -> torch.Tensor:
        if not self._settings.critic_sees_reward:
            return actor_inputs
        costs = (observed[:, -1:] / (-_REWARD_UNIT * self.typical_cost)).asinh() / 2
        return torch.cat([actor_inputs, centred(costs, self._settings.input_gain)], dim=1)

    def squashed(self, inputs: torch.Tensor) -> torch.Tensor:
        settings, outputs = self._settings, self.network(inputs)
        if settings.network == "nodes":
            return (outputs.sum(dim=1) * (_NODE_OUTPUT_UNIT / settings.value_unit)).asinh()
        return outputs[:, 0]

    def values(self, inputs: torch.Tensor) -> np.ndarray:
        with torch.no_grad():
            return self.unit * np.sinh(self.squashed(inputs).double().numpy().clip(-30, 30))

    def targets(self, values: np.ndarray, returns: np.ndarray, visits: np.ndarray) -> torch.Tensor:
        """The outputs to fit. Only differences matter, so the median is shifted to zero, where asinh is linear."""
        if not self._settings.tangent_targets:
            return torch.from_numpy(np.arcsinh((returns - _quantile(returns, visits, 0.5)) / self.unit)).float()
        # Under partial observation, one observation's returns have a long tail. The mean of their asinh is biased, and
        # understates what a collision costs, so asinh is linearised at the present value. Under full observation
        # this is off, since the linearisation overshoots in overloaded states.
        present = (values - _quantile(values, visits, 0.5)) / self.unit
        steps = (returns - values) / (self.unit * np.hypot(present, 1))
        return torch.from_numpy(np.arcsinh(present) + _LONG_STEP * np.arcsinh(steps / _LONG_STEP)).float()
