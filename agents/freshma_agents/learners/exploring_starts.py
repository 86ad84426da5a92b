"""Exploring starts: some copies begin again and again in random states, so that training meets rare traps.

Unlike the textbook's, they draw only the state and not the first action, and apply to only a share of the copies.
"""

import functools
import math
from typing import Any

import numpy as np

from freshma_agents.learners.settings import Settings
from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.exploring import explore
from freshma_env.modeling.model import Model
from freshma_env.problem import Problem
from freshma_env.stepping.batch import Batch, look_at
from freshma_env.vector import AccessVectorEnv

_MOST_LISTED, _MOST_TRANSITIONS = 500_000, 20_000_000
_WALKERS, _WALK_STEPS, _KEPT_EVERY, _LONGEST_HOLD = 128, 1024, 16, 256


def random_walk_states(model: Model, generator: np.random.Generator) -> np.ndarray:
    """States met under random actions. Each action is repeated for a while, since that is what fills a queue."""
    batch, kept = Batch(model, _WALKERS), []
    batch.seed(generator)
    actions = np.zeros(_WALKERS, np.int64)
    holds = np.geomspace(1, _LONGEST_HOLD, _WALKERS)
    for step in range(_WALK_STEPS):
        changing = (generator.random(_WALKERS) * holds < 1) | (step == 0)
        actions[changing] = generator.integers(model.num_actions, size=changing.sum())
        batch.step(actions)
        # Each copy is sampled at random steps, so that no phase of a periodic model is left out.
        kept.append(batch.states[generator.random(_WALKERS) * _KEPT_EVERY < 1])
    return np.concatenate(kept)


def states_to_start_from(problem: Problem, generator: np.random.Generator) -> np.ndarray:
    """Every reachable state if they can be listed quickly, or else a sample of them.

    With hidden state it is always a sample, in which the hidden part goes with the observation as it does in a run.
    """
    if problem.fully_observed:
        try:
            return explore(problem.model, min(problem.max_states, _MOST_LISTED), _MOST_TRANSITIONS).states
        except ModelTooLargeError:
            pass
    return random_walk_states(problem.stepped_model, generator)


class ExploringStarts:
    """The first `count` copies of a batch explore. A learner leaves them out of its mean reward."""

    def __init__(self, env: AccessVectorEnv, settings: Settings, seed: int) -> None:
        self.count = min(math.ceil(settings.exploring_starts * env.num_envs), max(env.num_envs - 1, 1))
        self.ordinary = slice(self.count if self.count < env.num_envs else 0, None)
        """The copies whose rewards show the policy's own cost."""
        self._env, self._interval, self._steps = env, settings.exploring_steps, 0
        self._generator = np.random.default_rng([seed, 2])
        self._states: Any = env.batch.reachable if self.count and env.problem.fully_observed else None
        if self.count and self._states is None:
            self._states = states_to_start_from(env.problem, self._generator)

    @functools.cached_property
    def observations(self) -> np.ndarray:
        """A sample of what the learner will see, to fit its scaling to. The first row is that of the empty state."""
        model = self._env.batch.model
        states = self._states if self.count else random_walk_states(model, self._generator)
        return look_at(model, np.concatenate([np.zeros_like(states[:1]), states]))[0]

    def after_step(self) -> tuple[np.ndarray, dict] | None:
        """The batch's observations and info if the explorers have just been moved, or else None."""
        self._steps += 1
        if not self.count or self._steps % self._interval:
            return None
        return self._env.place(np.arange(self.count), self._generator.choice(self._states, self.count))
