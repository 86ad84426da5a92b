"""A trained agent, and its file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from freshma_agents.learners.interfaces import LearnedPolicy, NetworkPolicy
from freshma_agents.learners.observation_table import ObservationTable
from freshma_agents.learners.settings import (
    ActorCriticSettings,
    ModelBasedSettings,
    NetworkSettings,
    Settings,
    settings_for,
)
from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike, write_atomically
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.problem import Problem, Source, problem_of
from freshma_planners.policies import storage
from freshma_planners.policies.policy import Inputs, Policy
from freshma_planners.policies.table_policy import TablePolicy, policy_from


@dataclasses.dataclass(eq=False)
class Agent(Policy):
    """A trained policy with the record of its training, as `train` and `load_agent` return it.

    Attributes:
        problem: The environment's ID, model and observation that it was trained on.
        algorithm: The learner's name.
        seed: The training's random seed.
        settings: All of the learner's settings, as they were used.
        policy: A `TablePolicy` for Q-learning, and a table of the observations that it met for model-based.
            Otherwise `policy.network` is the torch module.
        steps: The environment steps that it took, with those of its preparation.
        seconds: The time that this took, with the checkpoints.
        curve: (steps, cost) at each checkpoint: exact where `evaluate` is, and else from a short simulation. The cost
            is the long-run average, or that of the problem's horizon or discount.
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
    policy: LearnedPolicy = dataclasses.field(repr=False)
    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float]] = dataclasses.field(default_factory=list, repr=False)
    interrupted: bool = False
    prices: dict[str, float] = dataclasses.field(default_factory=dict, repr=False)
    usage_curve: list[tuple[int, dict[str, float]]] = dataclasses.field(default_factory=list, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases lack these.
        vars(self).update({"prices": {}, "usage_curve": [], **state})
        vars(self.policy).setdefault("problem", self.problem)

    @property
    def randomised(self) -> bool:
        """Whether it always draws its actions: under budgets, in random access, or as a table that is partly random."""
        return (
            bool(self.prices)
            or isinstance(self.problem.model, Decentralised)
            or not isinstance(self.policy, NetworkPolicy)
        )

    @property
    def exploring_starts(self) -> float:
        """The share of its copies that started from drawn states, which a plain environment does not offer."""
        return float(self.settings.get("exploring_starts", 0.0))

    @property
    def has_memory(self) -> bool:
        """Whether `predict` needs its last `state` back."""
        return self.policy.has_memory

    @property
    def depends_on_slot(self) -> bool:  # type: ignore[override]
        """Whether it was trained under a horizon, and reads the slot."""
        return self.policy.depends_on_slot

    @property
    def takes_indices(self) -> bool:  # type: ignore[override]
        """Whether an observation of integers is a state's index, as it is for a Q-learner."""
        return self.policy.takes_indices

    def _padded(self, observations: Any) -> Any:
        """In random access, a node with fewer features than another has zeros after its own, as in training."""
        if not isinstance(self.problem.model, Decentralised) or not (shape := np.shape(observations)):
            return observations
        is_a_nodes = shape[-1] < self._num_features and any(
            shape[-1] == len(local.feature_names) for local in self.problem.model.local_states
        )
        return (
            np.pad(observations, [*[(0, 0)] * (len(shape) - 1), (0, self._num_features - shape[-1])])
            if is_a_nodes
            else observations
        )

    def _as_batch(self, observation: Any) -> tuple[np.ndarray, np.ndarray | None, tuple[int, ...]]:
        return super()._as_batch(self._padded(observation))

    def act(self, inputs: Inputs, memory: Any) -> tuple[np.ndarray, Any]:
        """As `Policy.act`."""
        if self.randomised:
            inputs = dataclasses.replace(inputs, observations=self._padded(inputs.observations), deterministic=False)
        answers, memory = self.policy.act(inputs, memory)
        if isinstance(self.policy, TablePolicy) and inputs.masks is not None:
            answers = _within_masks(answers, inputs.masks)
        return answers, memory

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
        drawn: Any = self.predict(observations, deterministic=False, action_masks=action_masks)[0]
        return drawn.probs

    def summary(self) -> dict[str, Any]:
        """Tell how it was trained.

        Returns:
            JSON data: `algorithm`, `seed`, `settings`, `steps`, `seconds`, `curve`, `interrupted`, `exploring_starts`,
            and under budgets `prices` and `usage_curve`.
        """
        under_budgets = ("prices", "usage_curve") if self.prices else ()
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


def _within_masks(probabilities: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """A forbidden action acts as the lowest allowed one, as in the environment and in `evaluate`."""
    lowest = masks.argmax(axis=1, keepdims=True) == np.arange(masks.shape[1])
    return np.where(masks, probabilities, 0) + lowest * np.where(masks, 0, probabilities).sum(axis=1, keepdims=True)


def _restored_policy(saved: storage.Saved, algorithm: str, settings: Settings) -> LearnedPolicy:
    if isinstance(settings, ModelBasedSettings):
        return ObservationTable.restore(saved.problem, saved.arrays)
    # Imported here, since torch and Stable-Baselines3 each take seconds.
    if isinstance(settings, ActorCriticSettings):
        from freshma_agents.learners.actor import Actor

        return Actor.restore(saved.problem, settings, saved.arrays)

    from freshma_agents.learners.sb3_policies import SB3Policy

    assert isinstance(settings, NetworkSettings)
    return SB3Policy.restore(saved.problem, algorithm, settings, saved.arrays)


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
        policy = _restored_policy(saved, details["algorithm"], settings)
    except FreshmaError as error:
        raise storage.damaged(saved.path, error) from None
    return Agent(problem, policy=policy, **details)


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
