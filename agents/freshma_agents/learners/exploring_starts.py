"""Two ways to make training meet rare traps. In both, the first `count` copies of a batch explore.

Exploring starts put those copies into random states. Unlike the textbook's, they draw only the state and not the first
action. Detours need no such resets: a copy gets to an unusual state by repeating one action.
"""

import math

import numpy as np

from freshma_agents.learners.preparation import Preparation
from freshma_agents.learners.settings import ActorCriticSettings, ModelBasedSettings, Settings
from freshma_env.modeling.model import Model
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.vector import AccessVectorEnv


class _Explorers:
    def __init__(self, share: float, copies: int, seed: int) -> None:
        self.count = min(math.ceil(share * copies), max(copies - 1, 1))
        self.ordinary = slice(self.count if self.count < copies else 0, None)
        """The copies whose rewards show the policy's own cost."""
        self._generator = np.random.default_rng([seed, 2])


class ExploringStarts(_Explorers):
    def __init__(self, env: AccessVectorEnv, settings: Settings, seed: int, preparation: Preparation) -> None:
        super().__init__(settings.exploring_starts, env.num_envs, seed)
        self._env, self._interval, self._steps = env, settings.exploring_steps, 0
        self._states = preparation.states_to_start_from if self.count else np.empty(0)

    def after_step(self, stretch: float = 1.0) -> tuple[np.ndarray, dict] | None:
        """The batch's observations and info if the explorers have just been moved, or else None.

        They are moved after `stretch` times the usual steps.
        """
        self._steps += 1
        if not self.count or self._steps < stretch * self._interval:
            return None
        self._steps = 0
        return self._env.place(np.arange(self.count), self._generator.choice(self._states, self.count))


class Detours(_Explorers):
    """An explorer repeats a random action, follows the policy for a while, and begins again.

    Both lengths are uniform on a logarithmic scale, since nothing tells how long a queue takes to fill. So one detour
    often follows close on another, which can fill a second queue.
    """

    def __init__(self, model: Model, settings: ActorCriticSettings | ModelBasedSettings, seed: int) -> None:
        # In random access, one node's detour would jam the channel for the others.
        is_off = settings.exploring_starts or settings.num_envs == 1 or isinstance(model, Decentralised)
        super().__init__(0.0 if is_off else settings.detours, settings.num_envs, seed)
        self._num_actions, self._settings = model.num_actions, settings
        self._actions = np.zeros(self.count, np.int64)
        self._steps_left = np.zeros(self.count, np.int64)
        self._steps_to_next = self._generator.integers(settings.exploring_steps, size=self.count)

    def divert(self, actions: np.ndarray) -> np.ndarray:
        """Replace the actions of the copies that are on a detour, and return those copies."""
        self._steps_left -= 1
        self._steps_to_next -= 1
        if len(due := np.flatnonzero(self._steps_to_next <= 0)):
            detour, following = self._settings.longest_detour ** self._generator.random((2, len(due)))
            self._steps_left[due], self._steps_to_next[due] = detour, detour + following
            self._actions[due] = self._generator.integers(self._num_actions, size=len(due))
        away = np.flatnonzero(self._steps_left > 0)
        actions[away] = self._actions[away]
        return away
