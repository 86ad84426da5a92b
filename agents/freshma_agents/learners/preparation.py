"""The steps that a learner takes before it learns, to see the range of the features. They count towards its budget."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_agents.learners.interfaces import on_features
from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.exploring import explore
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.node_vector import NodeVectorEnv
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_env.vector import AccessVectorEnv

_MOST_LISTED, _MOST_TRANSITIONS = 500_000, 20_000_000
# Each of the two kinds of sample takes at most this share of the training's steps.
_SHARE_OF_STEPS = 0.03
_MOST_WALKERS, _LONGEST_WALK, _SHORTEST_WALK, _LONGEST_HOLD = 128, 1024, 512, 256
_MOST_KEPT_NUMBERS = 1 << 21
_PLAYERS, _ROUNDS = 16, 16


class Preparation:
    """Each sample is taken when it is first asked for. `steps` counts the environment steps taken so far."""

    def __init__(self, problem: Problem, seed: int, training_steps: int, has_exploring_starts: bool = False) -> None:
        self._has_exploring_starts = has_exploring_starts
        self._problem = on_features(problem).without_budgets()
        self._seed, self._allowed_steps, self.steps = seed, int(_SHARE_OF_STEPS * training_steps), 0

    def _start(self, copies: int, stream: int) -> tuple[Any, np.ndarray, np.random.Generator]:
        kind = NodeVectorEnv if isinstance(self._problem.model, Decentralised) else AccessVectorEnv
        env, generator = kind(self._problem, copies, None), np.random.default_rng([self._seed, stream])
        return env, env.reset(seed=int(generator.integers(2**63)))[0], generator

    def _random_walk(self, look: Callable[[Any, np.ndarray], np.ndarray]) -> np.ndarray:
        """What `look` makes of the batch and its observations, first at the start and then on the way.

        Each action is repeated for a while, since that is what fills a queue.
        """
        walkers = min(max(self._allowed_steps // _SHORTEST_WALK, 1), _MOST_WALKERS)
        length = min(self._allowed_steps // walkers, _LONGEST_WALK)
        env, features, generator = self._start(walkers, stream=4)
        actions, holds = np.zeros(env.num_envs, np.int64), np.geomspace(_LONGEST_HOLD, 1, env.num_envs, endpoint=False)
        kept, kept_share = [look(env, features)[:1].copy()], _MOST_KEPT_NUMBERS / max(features.size * length, 1)
        for step in range(length):
            changing = (generator.random(env.num_envs) * holds < 1) | (step == 0)
            actions[changing] = generator.integers(self._problem.model.num_actions, size=changing.sum())
            seen = look(env, env.step(actions)[0])
            # Each copy is sampled at random steps, so that no phase of a periodic model is left out.
            kept.append(seen[generator.random(env.num_envs) < kept_share])
        self.steps += walkers * length
        return np.concatenate(kept)

    @functools.cached_property
    def states_to_start_from(self) -> np.ndarray:
        """Every reachable state if they can be listed quickly, or else a sample. Only exploring starts may use them.

        With hidden state it is always a sample, in which the hidden part goes with the observation as it does in a run.
        """
        problem = self._problem
        if problem.fully_observed:
            try:
                return explore(problem.model, min(problem.max_states, _MOST_LISTED), _MOST_TRANSITIONS).states
            except ModelTooLargeError:
                pass
        return self._random_walk(lambda env, _: env.batch.states)

    @functools.cached_property
    def observations(self) -> np.ndarray:
        """A sample of what the learner will see. The first row is that of the empty state, or of the start."""
        if not self._has_exploring_starts or self._problem.criterion.horizon:
            return self._random_walk(lambda _, observations: observations)
        states = self.states_to_start_from
        return look_at(self._problem.stepped_model, np.concatenate([np.zeros_like(states[:1]), states]))[0]

    @functools.cached_property
    def random_play(self) -> tuple[np.ndarray, np.ndarray]:
        """Observations and rewards under random actions, after a warm-up in which every action is taken many times.

        The rewards are measured from that of the first step.
        """
        env, _, generator = self._start(_PLAYERS, stream=3)
        num_actions = env.batch.num_actions
        length = min(_ROUNDS * num_actions, max(self._allowed_steps // _PLAYERS, 2))
        played = [env.step(actions)[:2] for actions in generator.integers(num_actions, size=(length, _PLAYERS))]
        self.steps += _PLAYERS * length
        features, rewards = map(np.concatenate, zip(*played[length // 2 :: max(length // _ROUNDS, 1)], strict=True))
        return features, rewards - played[0][1].mean()
