"""A trained agent, and its file."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from freshma_agents.learners.interfaces import DrawnActions, NetworkPolicy, checked_masks, choose_actions
from freshma_agents.learners.settings import ActorCriticSettings, NetworkSettings, Settings, settings_for
from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.files import PathLike, write_atomically
from freshma_env.problem import Problem, Source, problem_of
from freshma_planners.policies import storage
from freshma_planners.policies.table_policy import TablePolicy, policy_from


@dataclasses.dataclass(eq=False)
class Agent:
    """A trained policy with the record of its training, as `train` and `load_agent` return it.

    Attributes:
        problem: The environment's ID, model and observation that it was trained on.
        algorithm: The learner's name.
        seed: The training's random seed.
        settings: All of the learner's settings, as they were used.
        policy: A `TablePolicy` for Q-learning. Otherwise `policy.network` is the torch module.
        steps: The environment steps that it trained for.
        seconds: The time that this took, with the checkpoints.
        curve: (steps, average cost) at each checkpoint: exact where `evaluate` is, and else from a short simulation.
        interrupted: Whether Ctrl-C ended the training.
        prices: For each budget, the price that the learner had reached at the end.
        usage_curve: Under budgets, (steps, each budget's usage) at each checkpoint. A checkpoint that overspends can
            cost less than the optimum.

    Example:
        >>> import freshma, gymnasium
        >>> env = gymnasium.make("freshma/Polling-v0", max_age=4)
        >>> agent = freshma.train(env, "q-learning", steps=10_000, checkpoints=0)
        >>> observation, info = env.reset(seed=0)
        >>> action, state = agent.predict(observation, deterministic=False, action_masks=info["action_mask"])
        >>> env.action_space.contains(action)
        True
    """

    problem: Problem = dataclasses.field(repr=False)
    algorithm: str
    seed: int
    settings: dict[str, Any] = dataclasses.field(repr=False)
    policy: TablePolicy | NetworkPolicy = dataclasses.field(repr=False)
    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float]] = dataclasses.field(default_factory=list, repr=False)
    interrupted: bool = False
    prices: dict[str, float] = dataclasses.field(default_factory=dict, repr=False)
    usage_curve: list[tuple[int, dict[str, float]]] = dataclasses.field(default_factory=list, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases have neither.
        vars(self).update({"prices": {}, "usage_curve": [], **state})

    @property
    def randomised(self) -> bool:
        """Whether it was trained under budgets. Its policy then keeps to them by drawing its actions."""
        return bool(self.prices)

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
        """Choose actions as in Stable-Baselines3, but deterministically unless asked otherwise.

        Args:
            observation: One observation, or a batch of them.
            state: For recurrent-ppo, the state that the last call returned.
            episode_start: For recurrent-ppo, true for each observation that starts an episode.
            deterministic: Whether to take the likeliest action, or else to draw one. A `randomised` agent always
                draws, since its likeliest actions would not keep to the budgets.
            action_masks: True for each allowed action. ppo, recurrent-ppo, a2c and dqn do not read them.

        Returns:
            The actions, and the `state` for the next call, which is None but for recurrent-ppo.
        """
        if self.randomised and not self.has_memory:
            return DrawnActions.draw(self.action_probabilities(observation, action_masks)), None
        if isinstance(self.policy, NetworkPolicy):
            deterministic = deterministic and not self.randomised
            return self.policy.predict(observation, state, episode_start, deterministic, action_masks)
        probabilities = _table_probabilities(self.policy, observation, action_masks)
        if deterministic and self.policy[:1].ndim == 2:
            warnings.warn(_RANDOM_TABLE, FreshmaWarning, stacklevel=2)
        return choose_actions(probabilities, deterministic), None

    def action_probabilities(self, observations: Any, action_masks: np.ndarray | None = None) -> np.ndarray:
        """Give the distribution that `predict(deterministic=False)` draws from. recurrent-ppo has none.

        Args:
            observations: One observation, or a batch of n.
            action_masks: As in `predict`.

        Returns:
            Probabilities of shape (actions,), or (n, actions) for a batch.
        """
        if self.has_memory:
            raise FreshmaError("recurrent-ppo's probabilities depend on its memory. Use predict, and pass its state.")
        if isinstance(self.policy, NetworkPolicy):
            return self.policy.checked_probabilities(observations, action_masks)
        return _table_probabilities(self.policy, observations, action_masks)

    def summary(self) -> dict[str, Any]:
        """Tell how it was trained.

        Returns:
            JSON data: `algorithm`, `seed`, `settings`, `steps`, `seconds`, `curve`, `interrupted`, `exploring_starts`,
            and under budgets `prices` and `usage_curve`.
        """
        under_budgets = ("prices", "usage_curve") if self.randomised else ()
        return {name: getattr(self, name) for name in (*_DETAILS, "exploring_starts", *under_budgets)}

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the agent to a file that `load_agent` reads.

        Args:
            path: A file that ends in .npz, or else a folder for agent.npz.
            overwrite: Whether to replace a file that exists.

        Returns:
            The file's path.
        """
        return write_atomically(storage.file_in(path, "agent"), self.to_bytes(), overwrite)

    def to_bytes(self) -> bytes:
        """The content of the file that `save` writes."""
        return storage.pack("agent", self.problem, self.summary(), self.policy.arrays())


_DETAILS = ("algorithm", "seed", "settings", "steps", "seconds", "curve", "interrupted")
_RANDOM_TABLE = (
    "This Q-learner's table is random in seldom seen states, and `evaluate` scores that table. Its likeliest "
    "actions can cost more: pass deterministic=False to run the policy that is scored."
)


def _table_probabilities(table: TablePolicy, observations: Any, masks: np.ndarray | None) -> np.ndarray:
    probabilities, actions = np.asarray(table(observations)), np.arange(table.problem.model.num_actions)
    if table[:1].ndim == 1:
        probabilities = (probabilities[..., None] == actions).astype(float)
    if masks is None:
        return probabilities
    # A forbidden action acts as the lowest allowed one, as in the environment and in `evaluate`.
    masks = checked_masks(masks, probabilities.shape)
    lowest = masks.argmax(axis=-1, keepdims=True) == actions
    return probabilities * masks + lowest * (probabilities * ~masks).sum(axis=-1, keepdims=True)


def _restored_network(saved: storage.Saved, algorithm: str, settings: Settings) -> NetworkPolicy:
    # Imported here, since torch and Stable-Baselines3 each take seconds.
    if isinstance(settings, ActorCriticSettings):
        from freshma_agents.learners.actor import Actor

        return Actor(saved.problem.stepped_model, settings, saved.arrays)

    from freshma_agents.learners.sb3_policies import SB3Policy

    assert isinstance(settings, NetworkSettings)
    return SB3Policy.restore(saved.problem.stepped_model, algorithm, settings, saved.arrays)


def agent_from(saved: storage.Saved) -> Agent:
    try:
        details = {name: saved.header[name] for name in _DETAILS}
        details["curve"] = [(int(steps), float(cost)) for steps, cost in details["curve"]]
        details["prices"] = dict(saved.header.get("prices", {}))
        details["usage_curve"] = [(int(steps), dict(usage)) for steps, usage in saved.header.get("usage_curve", [])]
        # A file cannot hold a measure, so it cannot restore a budget on one.
        budgets = dict(saved.header.get("budgets", {}))
        problem = saved.problem
        if budgets and budgets.keys() <= set(problem.model.tallies):
            problem = problem_of(problem, {"budgets": budgets})
        settings = settings_for(details["algorithm"], details["settings"])
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(saved.path, f"its header is wrong at {error}") from None
    if details["algorithm"] == "q-learning":
        return Agent(saved.problem, policy=policy_from(saved), **details)

    try:
        network = _restored_network(saved, details["algorithm"], settings)
    except FreshmaError as error:
        raise storage.damaged(saved.path, error) from None
    return Agent(problem, policy=network, **details)


def load_agent(path: PathLike, env: Source | None = None) -> Agent:
    """Read a saved agent. Nothing is unpickled, so a file cannot run code.

    Args:
        path: The file that `Agent.save` wrote, or the folder that holds its agent.npz.
        env: An environment or ID. If it is given, an agent that does not fit it is refused.

    Returns:
        The `Agent`, with the record of its training.

    Example:
        >>> import tempfile, freshma
        >>> agent = freshma.train("freshma/Polling-v0", "q-learning", steps=10_000, checkpoints=0, max_age=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     freshma.load_agent(agent.save(folder)).algorithm
        'q-learning'
    """
    problem = None if env is None else problem_of(env)
    saved = storage.load(path, ("agent",))
    if problem is not None:
        storage.check_fit(saved.problem, problem)
    return agent_from(saved)
