"""Policy adapters: ask each kind of policy that users bring for its actions, through one interface."""

import contextlib
import dataclasses
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any, Literal, Protocol

import numpy as np
from gymnasium import spaces

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_planners.foreign.isolation import EnvGuard
from freshma_planners.foreign.wrapped_envs import Observations, as_batch, map_arrays, row_of
from freshma_planners.policies.policy import sample_actions as sample_actions
from freshma_planners.policies.table_policy import checked_table

StateFunction = Callable[[np.ndarray], np.ndarray]
"""States, shape (n, fields), to actions, shape (n,), or probabilities, shape (n, actions)."""


@dataclasses.dataclass
class Inputs:
    """What a policy may be shown of n copies."""

    states: np.ndarray
    observations: Observations = None
    masks: np.ndarray | None = None
    episode_starts: np.ndarray | None = None
    """None means that all copies start, and the policy's recurrent state is dropped."""


class Adapter(Protocol):
    takes_masks: bool
    has_memory: bool
    """Whether the policy has returned a recurrent state."""

    def __call__(self, inputs: Inputs) -> Any:
        """An action, or a row of probabilities, for each copy."""


@dataclasses.dataclass(frozen=True)
class Convention:
    """How a policy is called."""

    shape: Literal["one", "batch of one", "batch"]
    tensors: bool = False


class RuleAdapter:
    """A rule or a table, which reads the state."""

    takes_masks = has_memory = False

    def __init__(self, rule: StateFunction, observe: StateFunction | None, table: StateFunction | None) -> None:
        """Under wrappers, `observe` gives the bare observations, and `table` looks up those that they changed."""
        self._rule, self._observe, self._table = rule, observe, table

    def __call__(self, inputs: Inputs) -> Any:
        if self._observe is None:
            return self._rule(inputs.states)
        observations, bare = as_batch(inputs.observations), self._observe(inputs.states)
        fits = isinstance(observations, np.ndarray) and observations.shape == bare.shape
        if fits and np.array_equal(observations, bare):
            return self._rule(inputs.states)
        if self._table is None:
            message = "A rule reads the state itself, so the wrappers' changes to the observation do not reach it."
            warnings.warn(message, FreshmaWarning, stacklevel=1)
            self._observe = None
            return self._rule(inputs.states)
        with contextlib.suppress(ValueError, IndexError):
            if fits:
                return self._table(observations)
        raise FreshmaError(
            "The wrappers show observations that the table has no entry for. Pass a function that takes these "
            "observations, or through_wrappers=False to let the table read the state."
        )


def _keywords(function: Any, *names: str) -> list[str]:
    """Those of `names` that it has as arguments after the first, which is the observation whatever its name."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters)
    own = [each.name for each in parameters]
    return [name for name in names if name in own[1:] or (takes_any and name != "action_masks" and name not in own)]


def is_module(policy: Any) -> bool:
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)


def _as_array(answer: Any) -> Any:
    """Tensors and torch's distributions as arrays. Probabilities in half precision are rescaled to sum to 1."""
    answer = getattr(answer, "probs", answer)
    if not hasattr(answer, "detach"):
        return answer
    if answer.is_floating_point() and answer.element_size() < 4:
        answer = answer.double()
        sums = answer.sum(-1, keepdim=True)
        answer = answer / sums if answer.shape[-1:] != (1,) and ((sums - 1).abs() < 0.02).all() else answer
    return answer.detach().cpu().numpy()


class CallAdapter:
    """A function, a torch module, or an agent with Stable-Baselines3's `predict`, whose state it hands back."""

    def __init__(self, policy: Any, convention: Convention, deterministic: bool, guard: EnvGuard) -> None:
        self._policy, self._convention, self._deterministic, self._guard = policy, convention, deterministic, guard
        self._predicts = hasattr(policy, "predict")
        self._function = policy.predict if self._predicts else policy
        offered = ("state", "episode_start", "deterministic", "action_masks") if self._predicts else ("action_masks",)
        self._keywords = _keywords(policy.forward if is_module(self._function) else self._function, *offered)
        if not deterministic and "deterministic" not in self._keywords:
            raise FreshmaError("This agent's predict takes no deterministic, so leave out deterministic=False.")
        self._weights = next(policy.parameters(), None) if is_module(policy) else None
        self.memories: dict[int, Any] = {}
        """The recurrent state of each copy. That of a whole batch is under 0."""
        self.takes_masks, self.has_memory = "action_masks" in self._keywords, False

    def _tensor(self, array: Any) -> Any:
        tensor = sys.modules["torch"].as_tensor(array)
        if self._weights is None:
            return tensor
        return tensor.to(self._weights if tensor.is_floating_point() else self._weights.device)

    def _call(self, observation: Any, masks: Any, starts: Any, copy: int) -> Any:
        if self._convention.tensors:
            observation, masks = map_arrays(self._tensor, observation), None if masks is None else self._tensor(masks)
        if not self._keywords and not self._predicts:
            answer = self._function(observation)
            return answer if type(answer) is int else _as_array(answer)
        memory = self.memories.get(copy)
        offered = {
            "state": memory,
            "episode_start": starts,
            "deterministic": self._deterministic,
            "action_masks": masks,
        }
        answer = self._function(observation, **{name: offered[name] for name in self._keywords})
        if self._predicts and isinstance(answer, tuple):
            answer, memory = answer
            if memory is not None and "state" in self._keywords:
                self.memories[copy], self.has_memory = memory, True
        return _as_array(answer)

    def __call__(self, inputs: Inputs) -> Any:
        masks, starts = inputs.masks, inputs.episode_starts
        if starts is None:
            self.memories, starts = {}, np.ones(len(inputs.states), bool)
        if self._convention.shape == "batch":
            return self._call(as_batch(inputs.observations), masks, starts, 0)
        answers, adds_axis = [], self._convention.shape == "batch of one"
        try:
            for copy in range(len(starts)):
                own = slice(copy, copy + 1)
                self._guard.states, observation = inputs.states[own], row_of(inputs.observations, copy)
                mask = None if masks is None else masks[own if adds_axis else copy]
                answers.append(
                    self._call(as_batch([observation]) if adds_axis else observation, mask, starts[own], copy)
                )
        finally:
            self._guard.states = None
        return answers


class DistributionAdapter:
    """The action probabilities that an agent's `predict(deterministic=False)` is expected to draw from."""

    has_memory = False

    def __init__(self, agent: Any) -> None:
        self._agent, self.takes_masks = agent, bool(_keywords(agent.predict, "action_masks"))

    @staticmethod
    def fits(agent: Any) -> bool:
        if hasattr(agent, "action_probabilities"):
            return not getattr(agent, "has_memory", False)
        network = getattr(agent, "policy", agent)
        is_plain = hasattr(network, "get_distribution") and not _keywords(network.get_distribution, "lstm_states")
        return hasattr(getattr(agent, "action_space", None), "n") and (is_plain or hasattr(agent, "exploration_rate"))

    def __call__(self, inputs: Inputs) -> Any:
        agent, observations = self._agent, as_batch(inputs.observations)
        if hasattr(agent, "action_probabilities"):
            return agent.action_probabilities(observations, inputs.masks)
        network = getattr(agent, "policy", agent)
        if hasattr(network, "get_distribution"):
            masks = {"action_masks": inputs.masks} if self.takes_masks else {}
            return _as_array(network.get_distribution(network.obs_to_tensor(observations)[0], **masks).distribution)
        greedy, count = agent.predict(observations, deterministic=True)[0], agent.action_space.n
        return agent.exploration_rate / count + (1 - agent.exploration_rate) * np.eye(count)[greedy]


def checked_answers(answers: Any, count: int, space: spaces.Space) -> np.ndarray:
    """`count` actions of this space, or rows of their probabilities. Axes of length 1 around an answer are dropped."""
    try:
        answers = np.asarray(answers)
    except (ValueError, RuntimeError):
        answers = np.array(None)
    if answers.dtype == object:
        raise FreshmaError(
            "The policy gives entries of unequal shapes or types. It must give an action or probabilities alone: "
            "of model.predict(observation), that is item 0."
        )
    if not isinstance(space, spaces.Discrete) or space.start != 0:
        return answers.reshape(count, *space.shape or ())
    if answers.size == count and answers.dtype.kind in "iub":
        answers = answers.reshape(count)
    elif answers.size == count * space.n and answers.shape[-1:] == (space.n,):
        answers = answers.reshape(count, space.n)
    return checked_table(answers, count, int(space.n))


def are_probabilities(answers: np.ndarray, space: spaces.Space) -> bool:
    return answers.ndim == 2 and isinstance(space, spaces.Discrete)


def stack_answers(parts: list[np.ndarray]) -> np.ndarray:
    """Answers in one array: probabilities, if any part has those."""
    widths = [part.shape[1] for part in parts if part.ndim == 2]
    return np.concatenate(
        [part[:, None] == np.arange(widths[0]) if widths and part.ndim == 1 else part for part in parts]
    )
