"""How to ask each kind of policy for the actions of many copies at once."""

import contextlib
import dataclasses
import inspect
import itertools
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_planners.policies.lanes import each_array
from freshma_planners.policies.mirror import Mirror


@dataclasses.dataclass
class View:
    """What a policy may be shown of n copies."""

    states: np.ndarray
    observations: Any = None
    masks: Any = None
    starts: np.ndarray | None = None
    """Which copies have just begun an episode. None: all of them, and the policy forgets what it has seen."""


class Caller:
    """Gives n actions, or n rows of probabilities, for a `View`."""

    observes = True
    takes_masks = False
    one_at_a_time = False
    remembers = False
    is_trusted = False
    """Known to be a function of what it is shown, unless it `remembers`."""

    def __init__(self, policy: Any) -> None:
        self.policy = policy

    def __call__(self, view: View) -> Any:
        raise NotImplementedError

    @contextlib.contextmanager
    def in_test_mode(self) -> Iterator[None]:
        """No dropout and no gradients; batch normalisation and the modules' modes end as they were."""
        torch = sys.modules.get("torch")
        if torch is None or self.is_trusted:
            yield
            return
        owner = getattr(self.policy, "__self__", self.policy)
        owner = getattr(owner, "policy", owner) if hasattr(owner, "predict") else owner
        modules = list(owner.modules()) if isinstance(owner, torch.nn.Module) else []
        modes = [module.training for module in modules]
        try:
            for module in modules:
                module.training = False
            with torch.no_grad() if modules else contextlib.nullcontext():
                yield
        finally:
            for module, mode in zip(modules, modes, strict=True):
                module.training = mode


class OfStates(Caller):
    """A rule or a table."""

    observes, is_trusted = False, True

    def __call__(self, view: View) -> Any:
        return self.policy(view.states)


def _accepted(function: Any, *names: str) -> list[str]:
    try:
        return [name for name in names if name in inspect.signature(function).parameters]
    except (TypeError, ValueError):
        return []


def _plain(answer: Any) -> Any:
    """Tensors and torch's distributions as arrays."""
    answer = getattr(answer, "probs", answer)
    return answer.detach().cpu().numpy() if hasattr(answer, "detach") else answer


def _without_unit_axes(answers: Any) -> Any:
    """Networks often give one observation's answer as a batch of one."""
    try:
        answers = np.asarray(answers)
    except ValueError:
        answers = np.array(None)
    if answers.dtype == object:
        raise FreshmaError(
            "The policy gives entries of unequal shapes or types. It must give an action or probabilities alone: "
            "of model.predict(observation), that is item 0."
        )
    is_one_action = answers.shape[1:] == (1,) and answers.dtype.kind in "iub"
    return answers[:, 0] if is_one_action or (answers.ndim == 3 and answers.shape[1] == 1) else answers


class Function(Caller):
    """A callable. It gets arrays, or tensors if it cannot take those; a torch module gets batches if it can."""

    def __init__(self, policy: Any, vectorized: bool, check: Callable[[Any, int], Any], mirror: Mirror) -> None:
        super().__init__(policy)
        self._check, self._mirror = check, mirror
        torch = sys.modules.get("torch")
        is_module = torch is not None and isinstance(policy, torch.nn.Module)
        self.takes_masks = bool(_accepted(policy.forward if is_module else policy, "action_masks"))
        self._weights = next(policy.parameters(), None) if is_module else None
        as_tensors = (True, False) if is_module else (False, True) if torch else (False,)
        singly = (False,) if vectorized else (False, True) if is_module else (True,)
        self._forms, self.one_at_a_time = list(itertools.product(as_tensors, singly)), not vectorized

    def _tensor(self, array: Any) -> Any:
        tensor = sys.modules["torch"].as_tensor(array)
        if self._weights is None:
            return tensor
        return tensor.to(self._weights if tensor.is_floating_point() else self._weights.device)

    def _ask(self, view: View, as_tensors: bool, singly: bool) -> Any:
        shown = (view.observations, {"action_masks": view.masks} if self.takes_masks else {})
        seen, extra = each_array(self._tensor, shown) if as_tensors else shown
        if not singly:
            return _without_unit_axes(_plain(self.policy(seen, **extra)))
        answers, is_simple = [], not extra and not isinstance(seen, dict | tuple)
        for copy in self._mirror.following(view.states):
            own, own_extra = (seen[copy], extra) if is_simple else each_array(operator.itemgetter(copy), (seen, extra))
            answers.append(_plain(self.policy(own, **own_extra)))
        return _without_unit_axes(answers)

    def __call__(self, view: View) -> Any:
        errors = []
        for form in self._forms:
            try:
                answers = self._ask(view, *form)
                if len(self._forms) > 1:
                    self._check(answers, len(view.states))
            except (TypeError, AttributeError, IndexError, RuntimeError, ValueError) as error:
                errors.append(error)
                continue
            self._forms, self.one_at_a_time = [form], form[1]
            return answers
        raise next((error for error in errors if isinstance(error, FreshmaError)), errors[0])


class Predictor(Caller):
    """Anything with the `predict` of Stable-Baselines3. A state that it returns is handed back in the next step."""

    def __init__(self, policy: Any, deterministic: bool, is_trusted: bool) -> None:
        super().__init__(policy)
        self._names = _accepted(policy.predict, "state", "episode_start", "action_masks")
        parameters = inspect.signature(policy.predict).parameters.values()
        if any(each.kind == each.VAR_KEYWORD for each in parameters):
            self._names = list({*self._names, "state", "episode_start", "deterministic"})
        self._names += _accepted(policy.predict, "deterministic")
        if not deterministic and "deterministic" not in self._names:
            raise FreshmaError("This agent's predict takes no deterministic, so leave out deterministic=False.")
        self.takes_masks, self.is_trusted = "action_masks" in self._names, is_trusted and deterministic
        self._deterministic, self._memory = deterministic, None

    def __call__(self, view: View) -> Any:
        is_fresh = view.starts is None
        offered = {
            "state": None if is_fresh else self._memory,
            "episode_start": np.ones(len(view.states), bool) if is_fresh else view.starts,
            "deterministic": self._deterministic,
            "action_masks": view.masks,
        }
        answer = self.policy.predict(view.observations, **{name: offered[name] for name in self._names})
        actions, self._memory = answer if isinstance(answer, tuple) else (answer, None)
        self.remembers |= self._memory is not None
        return _plain(actions)


class Odds(Predictor):
    """An agent without memory, as the stochastic policy that it was trained as."""

    def __call__(self, view: View) -> Any:
        agent = self.policy
        if hasattr(agent, "action_probabilities"):
            return agent.action_probabilities(view.observations, view.masks)
        network = getattr(agent, "policy", agent)
        if hasattr(network, "get_distribution"):
            extra = {"action_masks": view.masks} if self.takes_masks else {}
            return _plain(network.get_distribution(network.obs_to_tensor(view.observations)[0], **extra).distribution)
        greedy, count = agent.predict(view.observations, deterministic=True)[0], agent.action_space.n
        return agent.exploration_rate / count + (1 - agent.exploration_rate) * np.eye(count)[greedy]

    @staticmethod
    def are_known(agent: Any) -> bool:
        if hasattr(agent, "action_probabilities"):
            return not getattr(agent, "has_memory", False)
        network = getattr(agent, "policy", agent)
        has_odds = hasattr(network, "get_distribution") and not _accepted(network.get_distribution, "lstm_states")
        return hasattr(getattr(agent, "action_space", None), "n") and (has_odds or hasattr(agent, "exploration_rate"))
