"""A trained agent, and its file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from freshma_agents.learners.settings import settings_for
from freshma_env.errors import FreshmaError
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
    """A `TablePolicy` for Q-learning, or else a holder whose `network` is the Stable-Baselines3 policy."""
    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float]] = dataclasses.field(default_factory=list, repr=False)
    """(steps, exact average cost) at each checkpoint of the training."""
    interrupted: bool = False

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, None]:
        """As in Stable-Baselines3, for one observation or a batch, but deterministic unless asked otherwise."""
        if not isinstance(self.policy, TablePolicy):
            return self.policy.act(observation, deterministic, action_masks), None
        # The table is random wherever the learner has seen too little to choose.
        odds = self.policy(observation)
        return sample_actions(np.atleast_2d(odds), np.random.default_rng()).reshape(odds.shape[:-1]), None

    def summary(self) -> dict[str, Any]:
        """How it was trained, as JSON data."""
        return {name: getattr(self, name) for name in _DETAILS}

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write `path` if it ends in .npz, or else `path`/agent.npz."""
        return write_atomically(storage.file_in(path, "agent"), self.to_bytes(), overwrite)

    def to_bytes(self) -> bytes:
        return storage.pack("agent", self.problem, self.summary(), self.policy.arrays())


_DETAILS = ("algorithm", "seed", "settings", "steps", "seconds", "curve", "interrupted")


def agent_from(saved: storage.Saved) -> Agent:
    try:
        details = {name: saved.header[name] for name in _DETAILS}
        details["curve"] = [(int(steps), float(cost)) for steps, cost in details["curve"]]
        settings = settings_for(details["algorithm"], details["settings"])
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(saved.path, f"its header is wrong at {error}") from None
    if details["algorithm"] == "q-learning":
        return Agent(saved.problem, policy=policy_from(saved), **details)

    from freshma_agents.learners.networks import Network

    try:
        network = Network.restore(saved.problem, details["algorithm"], settings, saved.arrays)
    except FreshmaError as error:
        raise storage.damaged(saved.path, error) from None
    return Agent(saved.problem, policy=network, **details)


def load_agent(path: PathLike, env: Source | None = None) -> Agent:
    """Read a saved agent, without unpickling. With `env`, refuse one that does not fit it."""
    saved = storage.load(path, ("agent",))
    if env is not None:
        storage.check_fit(saved.problem, problem_of(env))
    return agent_from(saved)
