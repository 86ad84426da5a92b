"""Each algorithm's settings. tuned.py changes them by learner and protocol.

Stored agents lack the settings that came after them, so a new setting's default here is what was done before it.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from freshma_agents.learners.rollout_buffer import FIRST_ROLLOUTS
from freshma_agents.learners.tuned import PRESETS, tuned_for
from freshma_env.errors import FreshmaError
from freshma_env.modeling.parameters import Parameters, boolean, check_choice, choice, integer, real
from freshma_env.problem import Problem


def _exploring_share(default: float) -> Any:
    return real(default, "share of the copies that start from drawn states", least=0, most=1)


def _detour_share(default: float) -> Any:
    return real(
        default, "share of the copies that take detours; none with exploring starts or random access", least=0, most=1
    )


def _longest_detour(default: int) -> Any:
    return integer(default, "most steps for which a detour repeats its action", most=10**9)


def _network() -> Any:
    return choice(("plain", "nodes"), "two layers on all features, or the same two on each node's")


def _feature_scaling() -> Any:
    return choice(("fixed", "ranks"), "the features as they are, or their ranks among the values in a sample")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(Parameters):
    fewest_updates: ClassVar[int] = 8

    num_envs: int = integer(256, "copies of the environment")
    episode_steps: int = integer(2000, "steps after which the copies restart empty", most=10**9)
    exploring_starts: float = _exploring_share(0.0)
    exploring_steps: int = integer(128, "steps after which those start again", most=10**9)

    @property
    def rollout_steps(self) -> int:
        """The steps between updates."""
        return self.num_envs * getattr(self, "n_steps", 1)

    @property
    def first_update(self) -> int:
        """The steps before which the policy is still untrained."""
        return self.rollout_steps + self.num_envs

    def fitted_to(self, steps: int) -> Self:
        """With fewer copies and smaller batches if a short run would otherwise see too few updates."""
        length = self.rollout_steps // self.num_envs
        if steps < length:
            raise FreshmaError(f"steps={steps} is less than one rollout. Use at least {length}.")
        if steps >= self.fewest_updates * self.rollout_steps:
            return self
        # A power of two, so that batches divide a rollout evenly.
        copies = 2 ** (max(steps // (self.fewest_updates * length), 1).bit_length() - 1)
        changes: dict[str, Any] = {"num_envs": copies}
        if isinstance(self, PPOSettings):
            changes["batch_size"] = min(self.batch_size, copies * length)
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PolicyGradientSettings(Settings):
    """Of the learners whose policy can stay random, as budgets and random access need."""

    gae_lambda: float = real(0.5, "GAE's λ", least=0, most=1)
    budget_margin: float = real(0.005, "share by which it aims under a budget", least=0, below=1)
    small_team: int = integer(6, "with random access and λ ≥ 0.8, the most nodes that are charged the team's cost")
    target_load: float = real(0.9, "otherwise, the senders in a slot that it aims at, over the best", above=0)
    most_load: float = real(3.0, "the senders in a slot if all nodes send all that they may, over the best", above=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkSettings(Settings):
    num_envs: int = integer(512, "copies of the environment")
    width: int = integer(48, "units in each of the two hidden layers", most=4096)
    feature_scaling: str = _feature_scaling()
    input_gain: float = real(6.0, "factor on the centred features", above=0)
    learning_rate: float = real(6e-3, "the first rate, which falls linearly to zero", above=0)
    activation: str = choice(("tanh", "relu"), "the hidden layers' function")
    gamma: float = real(0.99, "discount", above=0, most=1)
    reward_scale: float = real(0.1, "factor on the reward, after centring and dividing by its unit", above=0)
    reward_unit: str = choice(("mean", "deviation"), "the mean cost, or its mean distance from the first step's")


@dataclasses.dataclass(frozen=True, kw_only=True)
class A2CSettings(NetworkSettings, PolicyGradientSettings):
    network: str = _network()
    n_steps: int = integer(16, "steps of each copy in a rollout", least=2)
    ent_coef: float = real(0.04, "weight of the entropy bonus", least=0)
    ent_fall: float = real(0.0, "share of that weight which is gone by the end", least=0, most=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PPOSettings(A2CSettings):
    n_steps: int = integer(32, "steps of each copy in a rollout", least=2)
    batch_size: int = integer(1024, "samples in a gradient step", least=2)
    n_epochs: int = integer(2, "passes over a rollout")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RecurrentSettings(PPOSettings):
    network: str = choice(("plain",), "two full layers after the memory")
    memory: int = integer(32, "units in the LSTM", most=4096)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ActorCriticSettings(PolicyGradientSettings):
    fewest_updates = 48

    num_envs: int = integer(2048, "copies of the environment")
    exploring_starts: float = _exploring_share(0.08)
    exploring_steps: int = integer(64, "steps after which those start again", most=10**9)
    exploring_hold: float = real(0.97, "probability that such a copy reuses its last random number", least=0, below=1)
    detours: float = _detour_share(0.0)
    longest_detour: int = _longest_detour(512)
    table_gain: float = real(0.0, "factor on a learned table of the features' values; 0 for none", least=0)
    n_steps: int = integer(64, "steps of each copy in a rollout", least=2)
    most_observations: int = integer(16384, "new observations at which a rollout ends early")
    network: str = _network()
    width: int = integer(48, "units in each of the two hidden layers", most=4096)
    feature_scaling: str = _feature_scaling()
    input_gain: float = real(4.0, "factor on the centred features", above=0)
    learning_rate: float = real(7e-3, "the rate, which falls linearly to zero in the second half", above=0)
    gae_lambda: float = real(0.45, "λ of the advantages, for each choice", least=0, most=1)
    critic_lambda: float = real(0.95, "λ of the critic's returns, for each choice", least=0, most=1)
    critic_sees_reward: bool = boolean(False, "the last reward is one more input of the critic, but not of the actor")
    tangent_targets: bool = boolean(False, "the critic steps towards a return along the tangent of its squashing")
    value_unit: float = real(3.0, "steps of typical cost from which the critic squashes a value", above=0)
    value_quantile: float = real(0.0, "share of the visits whose values the critic leaves unsquashed", least=0, below=1)
    sweeps: int = integer(4, "passes over a rollout, each on the values that the last one corrected")
    gradient_steps: int = integer(10, "gradient steps after a rollout")
    batch_size: int = integer(512, "draws of an observation for a gradient step")
    visit_power: float = real(0.4, "common observations are drawn by their visits to this power", above=0, most=1)
    clip_range: float = real(0.3, "ε: the probability ratio is clipped at 1 + ε and 1 / (1 + ε)", above=0)
    ent_coef: float = real(0.02, "weight of the entropy bonus", least=0)
    ent_fall: float = real(0.85, "share of that weight which is gone by the end", least=0, most=1)
    barrier_coef: float = real(0.0, "weight of the log barrier, which falls to zero", least=0)
    slow_error: float = real(0.0, "mean TD error over the size of a value, below which it learns slower", least=0)

    @property
    def first_update(self) -> int:
        return self.num_envs * math.ceil(self.n_steps / FIRST_ROLLOUTS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.table_gain and self.network == "nodes":
            raise FreshmaError(
                "table_gain needs network='plain', since the nodes share their weights. Set table_gain=0."
            )
        if self.critic_sees_reward and self.network == "nodes":
            raise FreshmaError("critic_sees_reward needs network='plain', since a reward belongs to no one node.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class DQNSettings(NetworkSettings):
    activation: str = choice(("relu", "tanh"), "the hidden layers' function")
    learning_rate: float = real(1e-3, "the first rate, which falls linearly to zero", above=0)
    batch_size: int = integer(512, "samples in a gradient step")
    buffer_size: int = integer(500_000, "steps kept for replay", most=10**8)
    target_update_interval: int = integer(4096, "steps between copies to the target network")
    exploration_fraction: float = real(0.3, "share of training over which ε falls", above=0, most=1)
    exploration_final_eps: float = real(0.03, "the last ε", least=0, most=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class QLearningSettings(Settings):
    exploration: float = real(0.2, "probability of a random allowed action", above=0, most=1)
    patience: float = real(10.0, "updates of a state and action before their step size falls", least=1)
    pessimism: float = real(1.5, "a new state starts this many steps' cost below the one before it", least=0)
    reads_hidden_state: bool = boolean(True, "on a model with hidden fields, read them with a warning, or else refuse")
    trusted_visits: int = integer(5, "visits at which the result is half greedy and half random in a state")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelBasedSettings(Settings):
    fewest_updates = 1024

    detours: float = _detour_share(0.1)
    longest_detour: int = _longest_detour(256)
    exploration: float = real(1.0, "size of the noise on a Q-value, in standard errors", above=0)
    pessimism: float = real(1.0, "standard errors that the last plan adds to each cost", least=0)
    trusted_visits: float = real(0.3, "visits at which the result is half greedy and half random in a state", above=0)
    replanning: float = real(1.3, "factor by which the steps grow from one plan to the next", above=1)
    budget_errors: float = real(2.5, "standard errors of the usage by which it aims under a budget", least=0)


SETTINGS: dict[str, type[Settings]] = {
    "ppo": PPOSettings,
    "maskable-ppo": PPOSettings,
    "dqn": DQNSettings,
    "a2c": A2CSettings,
    "recurrent-ppo": RecurrentSettings,
    "actor-critic": ActorCriticSettings,
    "q-learning": QLearningSettings,
    "model-based": ModelBasedSettings,
}


def canonical_name(name: Any) -> Any:
    """A learner's name however its case, hyphens and underscores are written; anything else as it is."""
    by_letters = {known.replace("-", ""): known for known in SETTINGS}
    return by_letters.get(str(name).lower().replace("-", "").replace("_", ""), name)


def check_algorithm(name: Any) -> str:
    return check_choice("algorithm", canonical_name(name), list(SETTINGS))


def default_steps(algorithm: str, problem: Problem) -> int:
    return tuned_for(algorithm, problem, {})["steps"]


def settings_for(algorithm: str, changes: Mapping[str, Any] | None, problem: Problem | None = None) -> Settings:
    """`changes` may name a "preset", on which the other changes are then made."""
    changes = dict(changes or {})
    try:
        preset = check_choice("preset", changes.pop("preset", "tuned"), PRESETS)
        tuned = tuned_for(algorithm, problem, changes, preset) if problem else {}
        tuned.pop("steps", None)
        return SETTINGS[algorithm].from_values({**tuned, **changes})
    except FreshmaError as error:
        raise FreshmaError(f"In the settings of {algorithm}: {error}") from None
