"""The one interface of a policy: `act` on a batch. `predict` is the same for a user's loop."""

import dataclasses
import functools
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_env.stepping.observations import Observer


@dataclasses.dataclass(slots=True)
class Inputs:
    """What a policy may be shown of n copies of an environment."""

    observations: Any
    """Float32 features of shape (n, features), or n state indices. Wrappers may make anything of them."""
    masks: np.ndarray | None
    """Shape (n, actions): true where an action is allowed. None if the caller gave none."""
    episode_starts: np.ndarray
    """Shape (n,): true for a copy that starts an episode, so that its memory means nothing."""
    deterministic: bool = True
    """Whether a trained agent is to take its likeliest action, and not to draw one as it did in training."""
    states: np.ndarray | None = None
    """Shape (n, fields), while the policy is scored. Only rules and tables read them."""
    slots: np.ndarray | None = None
    """Shape (n,): under a horizon, each copy's slot, if it is known. The observations do not repeat it."""

    def of_copies(self, copies: slice) -> "Inputs":
        """The inputs of some of the copies."""
        parts = (getattr(self, field.name) for field in dataclasses.fields(self))
        return Inputs(*(part[copies] if isinstance(part, np.ndarray) else part for part in parts))  # type: ignore[arg-type]


class DrawnActions(np.ndarray):
    """Actions that carry the probabilities which they were drawn from.

    `evaluate` reads `probs` from any policy's answer, as from a distribution of torch, and then scores it exactly.
    """

    probs: np.ndarray


def sample_actions(answers: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Actions as they are, or one draw from each row of probabilities."""
    if answers.ndim == 1:
        return answers
    cumulative = answers.cumsum(axis=1)
    return (cumulative <= generator.random((len(answers), 1)) * cumulative[:, -1:]).sum(axis=1)


class Policy:
    """The base of freshma's own policies, and of the adapters around those that users bring.

    A subclass writes `act`. It is scored without an audit, so all that it remembers must be in its `memory`.

    Attributes:
        problem: The environment that it is for, with its `env_id` and its `model`.
    """

    memory_size = 0
    """The numbers that it remembers for each copy."""
    depends_on_slot = False
    """Whether it reads the `slots`, and so fits no longer horizon than that of its `problem`."""
    takes_indices = False
    """Whether an observation of integers is a state's index."""
    takes_masks = True
    """Whether it may read the masks. Those of a user's wrappers are slow to fetch."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def has_memory(self) -> bool:
        """Whether `predict` needs its last `state` back."""
        return self.memory_size > 0

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, Any]:
        """Choose for a batch of n copies, without checking the inputs.

        Args:
            inputs: What the copies show.
            memory: What the last call returned, or None at the first.

        Returns:
            The actions, shape (n,), or the probabilities to draw them from, shape (n, actions); and the new memory.
        """
        raise NotImplementedError

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        """Choose actions as in Stable-Baselines3, but deterministically unless asked otherwise.

        Args:
            observation: One observation, or a batch of them.
            state: For a policy with a memory, the state that the last call returned.
            episode_start: For a policy with a memory, true for each observation that starts an episode.
            deterministic: Whether an agent takes its likeliest action, or else draws one. A policy that keeps to
                budgets by acting at random always draws.
            action_masks: True for each allowed action. Not every policy reads them.

        Returns:
            The actions, and the `state` for the next call, which is None if the policy has no memory.
        """
        observations, slots, shape = self._as_batch(observation)
        masks = None if action_masks is None else self._checked_masks(action_masks, shape)
        starts = np.full(len(observations), state is None)
        if episode_start is not None:
            starts |= np.asarray(episode_start, bool)
        answers, state = self.act(Inputs(observations, masks, starts, deterministic, slots=slots), state)
        if answers.ndim == 1:
            return answers.reshape(shape), state
        actions = sample_actions(answers, np.random.default_rng()).reshape(shape).view(DrawnActions)
        actions.probs = answers.reshape(*shape, -1)
        return actions, state

    @functools.cached_property
    def _num_features(self) -> int:
        return len(self.problem.stepped_model.feature_names())

    def _as_batch(self, observation: Any) -> tuple[np.ndarray, np.ndarray | None, tuple[int, ...]]:
        """The checked observations as a batch, the slots if they show those, and the shape of their actions."""
        given, has_horizon = np.asarray(observation), self.problem.criterion.horizon is not None
        if self.takes_indices and given.dtype.kind in "iu":
            if not has_horizon:
                return given.ravel(), None, given.shape
            return *Observer(self.problem.observed_as("index")).without_slot(given.ravel()), given.shape
        features, width = given.astype(np.float32, order="C", copy=False), self._num_features
        fits = features.ndim in (1, 2) and features.shape[-1] in (width, width + has_horizon)
        if not fits or not np.isfinite(features).all():
            raise FreshmaError(
                f"This policy takes the {width + has_horizon} finite features that {self.problem.env_id} shows with "
                f"observation={self.problem.observation!r}. The observation has shape {features.shape}: it must be "
                f"({width + has_horizon},) or (n, {width + has_horizon})."
            )
        if features.shape[-1] == width:
            return np.atleast_2d(features), None, features.shape[:-1]
        plain, slots = Observer(self.problem.observed_as("features")).without_slot(np.atleast_2d(features))
        return np.ascontiguousarray(plain), slots, features.shape[:-1]

    def _checked_masks(self, action_masks: Any, shape: tuple[int, ...]) -> np.ndarray:
        masks, num_actions = np.array(action_masks, bool, order="C"), self.problem.stepped_model.num_actions
        fits = masks.shape[-1:] == (num_actions,) and masks.size == np.prod(shape) * num_actions
        if not fits or not masks.any(axis=-1).all():
            raise FreshmaError(
                f"action_masks must have shape {(*shape, num_actions)}, and allow an action for each observation."
            )
        return masks.reshape(-1, num_actions)


def is_own(policy: Any) -> bool:
    """Whether it is a `Policy` whose `act` tells all that it does. A user may have replaced its `predict`."""
    return isinstance(policy, Policy) and getattr(policy.predict, "__func__", None) is Policy.predict
