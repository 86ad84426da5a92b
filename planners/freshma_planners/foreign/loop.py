"""The agent-environment loop. With one copy, asked one observation at a time, it defines a policy's score."""

import copy
import dataclasses
from typing import Any

import numpy as np

from freshma_env.modeling.model import Model
from freshma_env.problem import Problem
from freshma_planners.foreign.adapters import are_probabilities, checked_answers
from freshma_planners.foreign.wrapped_envs import BareEnvs, ContinuingBatch, WrappedEnvs, row_of
from freshma_planners.policies.policy import Inputs, Policy, sample_actions


class Loop:
    """A policy and its environments, with the observations that it is to act on next.

    Attributes:
        memory: What the policy last returned as its memory.
        has_memory: Whether that has ever been more than None.
        slot: The steps since the last `reset`.
    """

    memory: Any

    def __init__(
        self,
        problem: Problem,
        envs: BareEnvs | WrappedEnvs,
        policy: Policy,
        seed: int = 0,
        *,
        deterministic: bool = True,
        checks_answers: bool = True,
    ) -> None:
        self.envs, self.policy, self.has_memory = envs, policy, False
        self.horizon, self._start = problem.criterion.horizon, problem.stepped_start
        self._deterministic, self._checks_answers = deterministic, checks_answers
        self._generator = np.random.default_rng([seed, 1])
        self.restart()

    def restart(self) -> None:
        """Start an episode in every copy, from the criterion's start."""
        self.envs.set_states(self._start[None])
        self.reset()

    def reset(self) -> None:
        """Start an episode in every copy. The model runs on."""
        self.observations, self._episode_starts = self.envs.reset(), np.ones(self.envs.size, bool)
        self.memory, self.slot = None, 0

    def ask(self) -> np.ndarray:
        """The policy's actions, or its probabilities, as the outermost wrapper takes them."""
        envs = self.envs
        masks = envs.masks() if self.policy.takes_masks else None
        slots = None if self.horizon is None else np.full(envs.size, self.slot)
        inputs = Inputs(self.observations, masks, self._episode_starts, self._deterministic, envs.states, slots)
        answers, self.memory = self.policy.act(inputs, self.memory)
        self.has_memory |= self.memory is not None
        return checked_answers(answers, envs.size, envs.action_space) if self._checks_answers else answers

    def choose(self, answers: np.ndarray) -> np.ndarray:
        return (
            sample_actions(answers, self._generator) if are_probabilities(answers, self.envs.action_space) else answers
        )

    def step(self, actions: np.ndarray) -> None:
        self.observations, self._episode_starts = self.envs.step(actions)
        self.slot += 1


class RecordingBatch(ContinuingBatch):
    """It notes the actions that reach the model. As a stub, it does only that, and stays in its states."""

    def __init__(self, model: Model, size: int, is_stub: bool = False) -> None:
        super().__init__(model, size)
        self.actions, self.steps, self._is_stub = np.zeros(size, np.int64), 0, is_stub
        self.next_state: np.ndarray | None = None
        """Where the next step is to end, whatever the action."""

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.actions[:], self.steps = actions, self.steps + 1
        if self.next_state is not None:
            self.states[:], self.next_state = self.next_state, None
        elif not self._is_stub:
            return super().step(actions)
        features, masks = self.look()
        return features, np.zeros(len(actions)), masks


@dataclasses.dataclass(frozen=True)
class Step:
    """What happened to the last copy in one step of a loop."""

    state: np.ndarray
    slot: int
    observation: Any
    answers: np.ndarray
    """The policy's action or probabilities, for each copy that was in this state."""
    action: Any
    """As the outermost wrapper got it."""
    model_action: int | None
    """As it reached the model. None if the wrappers took no step of the model, or several."""


def record_step(loop: Loop, action: Any = None) -> Step:
    """Take a step of a loop over `RecordingBatch`es. The second half of the copies take `action`, if one is given."""
    last, half = loop.envs.size - 1, loop.envs.size // 2
    batch, row = (loop.envs.batches[-1], -1) if last else (loop.envs.batches[0], 0)
    state, steps, observation = batch.states[row].copy(), batch.steps, copy.deepcopy(row_of(loop.observations, last))
    answers = loop.ask().copy()
    actions = loop.choose(answers).copy()
    if action is not None:
        actions[half:] = action
    loop.step(actions.copy())
    model_action = int(batch.actions[row]) if batch.steps == steps + 1 else None
    step = Step(state, loop.slot - 1, observation, answers[half:], actions[last], model_action)
    if loop.slot == loop.horizon:
        loop.restart()
    return step
