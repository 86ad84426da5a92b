"""Policy adapters: each kind of policy that users bring, as a `Policy`."""

import contextlib
import dataclasses
import inspect
import sys
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_env.warning import warn
from freshma_planners.foreign.isolation import EnvGuard
from freshma_planners.foreign.wrapped_envs import as_batch, map_arrays, row_of
from freshma_planners.policies.policy import Inputs, Policy
from freshma_planners.policies.table_policy import HorizonPolicy, TablePolicy, checked_table

StateFunction = Callable[[np.ndarray], np.ndarray]
"""States, shape (n, fields), to actions, shape (n,), or probabilities, shape (n, actions)."""


@dataclasses.dataclass(frozen=True)
class Convention:
    """How a policy is called."""

    shape: Literal["one", "batch of one", "batch"]
    tensors: bool = False


class RuleAdapter(Policy):
    """A rule or a table, which reads the state."""

    takes_masks = False

    def __init__(
        self, problem: Problem, rule: StateFunction | TablePolicy, observe: Callable[[Inputs], np.ndarray] | None
    ) -> None:
        """Under wrappers, `observe` gives the bare observations. A table looks up those that the wrappers changed."""
        self.problem, self._rule, self._observe = problem, rule, observe

    def _in_states(self, inputs: Inputs) -> np.ndarray:
        assert inputs.states is not None
        if isinstance(self._rule, TablePolicy):
            return self._rule.in_states(inputs.states, inputs.slots)
        return self._rule(inputs.states)

    def act(self, inputs: Inputs, memory: None) -> tuple[np.ndarray, None]:
        if self._observe is None:
            return self._in_states(inputs), None
        observations, bare, rule = as_batch(inputs.observations), self._observe(inputs), self._rule
        fits = isinstance(observations, np.ndarray) and observations.shape == bare.shape
        if fits and np.array_equal(observations, bare):
            return self._in_states(inputs), None
        if not isinstance(rule, TablePolicy):
            message = "A rule reads the state itself, so the wrappers' changes to the observation do not reach it."
            warn(message)
            self._observe = None
            return self._in_states(inputs), None
        with contextlib.suppress(ValueError, IndexError):
            if fits:
                return rule(observations, inputs.slots) if isinstance(rule, HorizonPolicy) else rule(observations), None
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


class CallAdapter(Policy):
    """A function, a torch module, or an agent with Stable-Baselines3's `predict`.

    Its memory has the recurrent state of each copy, or that of a whole batch under 0. It is None if there is none.
    """

    def __init__(
        self, problem: Problem, policy: Any, convention: Convention, deterministic: bool, guard: EnvGuard
    ) -> None:
        self.problem, self._convention, self._deterministic, self._guard = problem, convention, deterministic, guard
        self._predicts = hasattr(policy, "predict")
        self._function = policy.predict if self._predicts else policy
        offered = ("state", "episode_start", "deterministic", "action_masks") if self._predicts else ("action_masks",)
        self._keywords = _keywords(policy.forward if is_module(self._function) else self._function, *offered)
        if not deterministic and "deterministic" not in self._keywords:
            raise FreshmaError("This agent's predict takes no deterministic, so leave out deterministic=False.")
        self._weights = next(policy.parameters(), None) if is_module(policy) else None
        self.takes_masks = "action_masks" in self._keywords

    def _tensor(self, array: Any) -> Any:
        tensor = sys.modules["torch"].as_tensor(array)
        if self._weights is None:
            return tensor
        return tensor.to(self._weights if tensor.is_floating_point() else self._weights.device)

    def _call(self, observation: Any, masks: Any, starts: Any, memories: dict[int, Any], copy: int) -> Any:
        if self._convention.tensors:
            observation, masks = map_arrays(self._tensor, observation), None if masks is None else self._tensor(masks)
        if not self._keywords and not self._predicts:
            answer = self._function(observation)
            return answer if type(answer) is int else _as_array(answer)
        offered = {
            "state": memories.get(copy),
            "episode_start": starts,
            "deterministic": self._deterministic,
            "action_masks": masks,
        }
        answer = self._function(observation, **{name: offered[name] for name in self._keywords})
        if self._predicts and isinstance(answer, tuple):
            answer, memory = answer
            if memory is not None and "state" in self._keywords:
                memories[copy] = memory
        return _as_array(answer)

    def act(self, inputs: Inputs, memory: dict[int, Any] | None) -> tuple[Any, dict[int, Any] | None]:
        masks, starts, states, memories = inputs.masks, inputs.episode_starts, inputs.states, memory or {}
        if self._convention.shape == "batch":
            return self._call(as_batch(inputs.observations), masks, starts, memories, 0), memories or None
        answers, adds_axis = [], self._convention.shape == "batch of one"
        try:
            for copy in range(len(starts)):
                own, observation = slice(copy, copy + 1), row_of(inputs.observations, copy)
                self._guard.states = None if states is None else states[own]
                observation = as_batch([observation]) if adds_axis else observation
                mask = None if masks is None else masks[own if adds_axis else copy]
                answers.append(self._call(observation, mask, starts[own], memories, copy))
        finally:
            self._guard.states = None
        return answers, memories or None


class DistributionAdapter(Policy):
    """The action probabilities that an agent's `predict(deterministic=False)` is expected to draw from."""

    def __init__(self, problem: Problem, agent: Any) -> None:
        self.problem, self._agent, self.takes_masks = problem, agent, bool(_keywords(agent.predict, "action_masks"))

    @staticmethod
    def fits(agent: Any) -> bool:
        if hasattr(agent, "action_probabilities"):
            return not getattr(agent, "has_memory", False)
        network = getattr(agent, "policy", agent)
        is_plain = hasattr(network, "get_distribution") and not _keywords(network.get_distribution, "lstm_states")
        return hasattr(getattr(agent, "action_space", None), "n") and (is_plain or hasattr(agent, "exploration_rate"))

    def act(self, inputs: Inputs, memory: None) -> tuple[np.ndarray, None]:
        return self._probabilities(inputs), None

    def _probabilities(self, inputs: Inputs) -> np.ndarray:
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
