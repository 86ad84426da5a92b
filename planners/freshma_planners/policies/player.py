"""A policy together with its wrappers, and the test of whether the two are a function of the state."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from freshma_env.problem import Problem
from freshma_env.stepping.batch import Batch, look_at
from freshma_env.stepping.observations import Observer
from freshma_planners.policies import randomness
from freshma_planners.policies.callers import Caller, View
from freshma_planners.policies.lanes import Lanes, Posed, each_array
from freshma_planners.policies.mirror import Mirror
from freshma_planners.policies.table_policy import checked_table
from freshma_planners.policies.wrappers import Wrappers

_PROBED_STATES, _REPEATS = 512, 4


class Player:
    caller: Caller

    def __init__(self, problem: Problem, policy: Any, env: Any, wrappers: Wrappers, notes: list[str]) -> None:
        self.problem, self.policy, self.wrappers, self.notes = problem, policy, wrappers, notes
        self.mirror = Mirror(env)
        self.table: np.ndarray | None = None
        """The policy itself, if it came as a table and meets no wrapper."""
        self._model, self._observer = problem.stepped_model, Observer(problem)
        self._posed: Lanes | None = None
        self.action_space: spaces.Space = spaces.Discrete(self._model.num_actions)
        if wrappers.acting:
            self._posed = self._new_posed(32 if wrappers.is_slow else _PROBED_STATES)
            self.action_space = self._posed.action_space

    def _new_posed(self, copies: int) -> Lanes:
        return Lanes(self.problem, self.wrappers, functools.partial(Posed, self._model), copies)

    @functools.cached_property
    def _posed_alone(self) -> Lanes:
        """The node simulator asks about one state at a time."""
        return self._new_posed(1)

    @property
    def observation_space(self) -> spaces.Space:
        return self._observer.space() if self._posed is None else self._posed.observation_space

    @contextlib.contextmanager
    def asking(self) -> Iterator[None]:
        with self.mirror.in_place(), self.caller.in_test_mode():
            yield

    def checked(self, answers: Any, count: int) -> np.ndarray:
        """Actions of the outermost space, or probabilities of them. Only wrappers make it other than 0, 1, 2 …"""
        space = self.action_space
        if isinstance(space, spaces.Discrete) and space.start == 0:
            return checked_table(answers, count, int(space.n))
        return np.asarray(answers).reshape(count, *space.shape or ())

    def are_odds(self, answers: np.ndarray) -> bool:
        return answers.ndim == 2 and isinstance(self.action_space, spaces.Discrete)

    def decide(self, states: np.ndarray) -> np.ndarray:
        """The model's actions, shape (n,), or their probabilities, shape (n, actions), in n states."""
        with self.asking():
            if self._posed is not None:
                lanes = self._posed_alone if len(states) == 1 else self._posed
                parts = (states[start : start + lanes.size] for start in range(0, len(states), lanes.size))
                return stacked([self._through(lanes, part) for part in parts])
            view = View(states)
            if self.caller.observes:
                features, view.masks = look_at(self._model, states)
                view.observations = self._observer(states, features)
            return self.checked(self.caller(view), len(states))

    def _through(self, lanes: Lanes, states: np.ndarray) -> np.ndarray:
        count, num_actions = len(states), self._model.num_actions
        states = np.resize(states, (lanes.size, states.shape[1]))
        view = View(states, lanes.pose(states), lanes.masks() if self.caller.takes_masks else None)
        answers = self.checked(self.caller(view), lanes.size)
        if not self.wrappers.changes_actions:
            return answers[:count]
        if not self.are_odds(answers):
            return checked_table(lanes.passed_on(answers)[:count], count, num_actions)
        odds = np.zeros((count, num_actions))
        for action, share in enumerate(answers[:count].T):
            lanes.pose(states)
            passed = checked_table(lanes.passed_on(np.full(lanes.size, action))[:count], count, num_actions)
            odds[np.arange(count), passed] += share
        return odds

    def is_function_of_state(self, known_states: np.ndarray | None = None) -> bool:
        """Whether it keeps no memory, draws no random number, and answers alike however often and whenever asked.

        It is asked about some of `known_states`, or else about those that a short run comes across.
        """
        if not self.wrappers.may_be_stateless:
            return False
        if self.caller.is_trusted and not self.caller.observes and self._posed is None:
            return True
        generator = np.random.default_rng(0)
        states = self._visited(generator) if known_states is None else known_states
        if not len(states):
            return True
        states = states[generator.integers(len(states), size=min(_PROBED_STATES, 2**20 // states.shape[1] + 8))]
        with randomness.borrowed_generators(0):
            first = self.decide(states)
            if self.caller.remembers or (self.caller.is_trusted and self._posed is None):
                return not self.caller.remembers
            generators = randomness.generators_near([self.caller.policy, *getattr(self._posed, "wrappers", [])])
            before, numbers = randomness.positions(generators), np.arange(len(states))
            # Batches of one size, since a network's rounding depends on it.
            for order in (*np.split(np.repeat(numbers, _REPEATS), _REPEATS), generator.permutation(numbers), numbers):
                again = self.decide(states[order])
                if again.shape != first.shape or not np.allclose(again, first[order], rtol=0, atol=1e-5):
                    return False
            return self._shows_only_the_state(states) and randomness.positions(generators) == before

    def has_one_memory(self) -> bool:
        """Whether it is a callable that may remember what it has seen, and so can serve only one copy."""
        if not self.caller.one_at_a_time:
            return False
        return not self.is_function_of_state() and self.caller.one_at_a_time

    def _shows_only_the_state(self, states: np.ndarray) -> bool:
        """Whether observations stay the same over a step in which the state does."""
        if (lanes := self._posed) is None:
            return True
        with self.asking():
            states, changed = np.resize(states, (lanes.size, states.shape[1])), []
            view = View(states, each_array(np.array, lanes.pose(states)), lanes.masks())
            answers = self.checked(self.caller(view), lanes.size)
            after = lanes.step(answers.argmax(axis=1) if self.are_odds(answers) else answers)[0]
        each_array(lambda old, new: changed.append(not np.array_equal(old, new)), view.observations, after)
        return not any(changed)

    def _visited(self, generator: np.random.Generator) -> np.ndarray:
        batch, found = Batch(self._model, 16), []
        batch.seed(generator)
        for _ in range(64):
            masks = batch.step(generator.integers(batch.num_actions, size=16))[2]
            found.append(batch.states[masks.sum(axis=1) >= min(batch.num_actions, 2)])
        return np.concatenate([np.zeros_like(batch.states[:1]), *found])


def stacked(parts: list[np.ndarray]) -> np.ndarray:
    """Answers in one array: probabilities, if any part has those."""
    widths = [part.shape[1] for part in parts if part.ndim == 2]
    return np.concatenate(
        [part[:, None] == np.arange(widths[0]) if widths and part.ndim == 1 else part for part in parts]
    )
