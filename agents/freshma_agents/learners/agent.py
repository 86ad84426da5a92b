"""A trained agent, and its file."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from freshma_agents.learners.settings import settings_for
from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.files import PathLike, write_atomically
from freshma_env.problem import Problem, Source, problem_of
from freshma_planners.policies import storage
from freshma_planners.policies.adapters import sample_actions
from freshma_planners.policies.table_policy import TablePolicy, policy_from


@dataclasses.dataclass(eq=False)
class Agent:
    problem: Problem = dataclasses.field(repr=False)
    algorithm: str
    seed: int
    settings: dict[str, Any] = dataclasses.field(repr=False)
    policy: Any = dataclasses.field(repr=False)
    """A `TablePolicy` for Q-learning, or else a holder whose `network` is the torch module."""
    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float]] = dataclasses.field(default_factory=list, repr=False)
    """(steps, average cost) at each checkpoint: exact where `evaluate` is, and else from a short simulation."""
    interrupted: bool = False

    @property
    def exploring_starts(self) -> float:
        """The share of its copies that started from drawn states, which a plain environment does not offer."""
        return float(self.settings.get("exploring_starts", 0.0))

    @property
    def has_memory(self) -> bool:
        """Whether `predict` needs its last `state` back."""
        return self.algorithm == "recurrent-ppo"

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Any]:
        """As in Stable-Baselines3, for one observation or a batch, but deterministic unless asked otherwise.

        Returns the actions and, for recurrent-ppo, the `state` to pass to the next call.
        """
        if hasattr(self.policy, "predict"):
            return self.policy.predict(observation, state, episode_start, deterministic, action_masks)
        odds = self.action_probabilities(observation, action_masks)
        if not deterministic:
            return sample_actions(np.atleast_2d(odds), np.random.default_rng()).reshape(odds.shape[:-1]), None
        if isinstance(self.policy, TablePolicy) and self.policy[:1].ndim == 2:
            warnings.warn(_RANDOM_TABLE, FreshmaWarning, stacklevel=2)
        return np.asarray(odds.argmax(axis=-1)), None

    def action_probabilities(self, observations: Any, action_masks: np.ndarray | None = None) -> np.ndarray:
        """What `predict(deterministic=False)` draws from: shape (actions,), or (n, actions) for a batch."""
        if self.has_memory:
            raise FreshmaError("recurrent-ppo's probabilities depend on its memory. Use predict, and pass its state.")
        if isinstance(self.policy, TablePolicy):
            return _table_odds(self.policy, observations, action_masks)
        features = np.asarray(observations, np.float32)
        width, num_actions = len(self.problem.stepped_model.feature_names()), self.problem.model.num_actions
        if features.ndim not in (1, 2) or features.shape[-1] != width:
            raise FreshmaError(f"The observation has shape {features.shape}: it must be ({width},) or (n, {width}).")
        shape = (*features.shape[:-1], num_actions)
        masks = None if action_masks is None else np.atleast_2d(_checked_masks(action_masks, shape))
        return self.policy.probabilities(np.atleast_2d(features), masks).reshape(shape)

    def summary(self) -> dict[str, Any]:
        """How it was trained, as JSON data."""
        return {name: getattr(self, name) for name in (*_DETAILS, "exploring_starts")}

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write `path` if it ends in .npz, or else `path`/agent.npz."""
        return write_atomically(storage.file_in(path, "agent"), self.to_bytes(), overwrite)

    def to_bytes(self) -> bytes:
        return storage.pack("agent", self.problem, self.summary(), self.policy.arrays())


_DETAILS = ("algorithm", "seed", "settings", "steps", "seconds", "curve", "interrupted")
_RANDOM_TABLE = (
    "This Q-learner's table is random in seldom seen states, and `evaluate` scores that table. Its likeliest "
    "actions can cost more: pass deterministic=False to run the policy that is scored."
)


def _checked_masks(masks: Any, shape: tuple[int, ...]) -> np.ndarray:
    masks = np.asarray(masks, bool)
    if masks.size != math.prod(shape) or masks.shape[-1] != shape[-1] or not masks.any(axis=-1).all():
        raise FreshmaError(f"action_masks must have shape {shape}, and allow an action for each observation.")
    return masks.reshape(shape)


def _table_odds(table: TablePolicy, observations: Any, masks: np.ndarray | None) -> np.ndarray:
    odds, actions = np.asarray(table(observations)), np.arange(table.problem.model.num_actions)
    if table[:1].ndim == 1:
        odds = (odds[..., None] == actions).astype(float)
    if masks is None:
        return odds
    # A forbidden action acts as the lowest allowed one, as in the environment and in `evaluate`.
    masks = _checked_masks(masks, odds.shape)
    lowest = masks.argmax(axis=-1, keepdims=True) == actions
    return odds * masks + lowest * (odds * ~masks).sum(axis=-1, keepdims=True)


def _restored_network(saved: storage.Saved, algorithm: str, settings: Any) -> Any:
    # Imported here, since torch and Stable-Baselines3 each take seconds.
    if algorithm == "actor-critic":
        from freshma_agents.learners.actor import Actor

        return Actor(saved.problem.stepped_model, settings, saved.arrays)

    from freshma_agents.learners.sb3_policies import Network

    return Network.restore(saved.problem.stepped_model, algorithm, settings, saved.arrays)


def agent_from(saved: storage.Saved) -> Agent:
    try:
        details = {name: saved.header[name] for name in _DETAILS}
        details["curve"] = [(int(steps), float(cost)) for steps, cost in details["curve"]]
        settings = settings_for(details["algorithm"], details["settings"])
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(saved.path, f"its header is wrong at {error}") from None
    if details["algorithm"] == "q-learning":
        return Agent(saved.problem, policy=policy_from(saved), **details)

    try:
        network = _restored_network(saved, details["algorithm"], settings)
    except FreshmaError as error:
        raise storage.damaged(saved.path, error) from None
    return Agent(saved.problem, policy=network, **details)


def load_agent(path: PathLike, env: Source | None = None) -> Agent:
    """Read a saved agent, without unpickling. With `env`, refuse one that does not fit it."""
    saved = storage.load(path, ("agent",))
    if env is not None:
        storage.check_fit(saved.problem, problem_of(env))
    return agent_from(saved)
