"""Each algorithm's settings. The defaults are the tuned ones; docs/training.md says how they were chosen."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from freshma_env.errors import FreshmaError
from freshma_env.modeling.parameters import Parameters, check_choice, integer, real
from freshma_env.problem import Problem


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(Parameters):
    num_envs: int = integer(256, "copies of the environment")
    episode_steps: int = integer(2000, "steps after which the copies restart empty", most=10**9)

    @property
    def rollout_steps(self) -> int:
        """The steps between updates."""
        return self.num_envs * getattr(self, "n_steps", 1)

    def fitted_to(self, steps: int) -> Self:
        """With fewer copies and smaller batches if a short run would otherwise see too few updates."""
        length = self.rollout_steps // self.num_envs
        if steps < length:
            raise FreshmaError(f"steps={steps} is less than one rollout. Use at least {length}.")
        if steps >= 8 * self.rollout_steps:
            return self
        # A power of two, so that batches divide a rollout evenly.
        copies = 2 ** (max(steps // (8 * length), 1).bit_length() - 1)
        changes: dict[str, Any] = {"num_envs": copies}
        if isinstance(self, PPOSettings):
            changes["batch_size"] = min(self.batch_size, copies * length)
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkSettings(Settings):
    width: int = integer(64, "units in each of the two hidden layers", most=4096)
    input_gain: float = real(6.0, "factor on the centred features", above=0)
    learning_rate: float = real(3e-3, "the first rate, which falls linearly to zero", above=0)
    gamma: float = real(0.99, "discount", above=0, most=1)
    reward_scale: float = real(0.1, "factor on the reward, after centring and dividing by the mean cost", above=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class A2CSettings(NetworkSettings):
    n_steps: int = integer(16, "steps of each copy in a rollout", least=2)
    gae_lambda: float = real(0.5, "GAE's λ", least=0, most=1)
    ent_coef: float = real(0.04, "weight of the entropy bonus", least=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PPOSettings(A2CSettings):
    n_steps: int = integer(64, "steps of each copy in a rollout", least=2)
    batch_size: int = integer(1024, "samples in a gradient step", least=2)
    n_epochs: int = integer(3, "passes over a rollout")


@dataclasses.dataclass(frozen=True, kw_only=True)
class DQNSettings(NetworkSettings):
    learning_rate: float = real(1e-3, "the first rate, which falls linearly to zero", above=0)
    batch_size: int = integer(512, "samples in a gradient step")
    buffer_size: int = integer(500_000, "steps kept for replay", most=10**8)
    target_update_interval: int = integer(4096, "steps between copies to the target network")
    exploration_fraction: float = real(0.3, "share of training over which ε falls", above=0, most=1)
    exploration_final_eps: float = real(0.03, "the last ε", least=0, most=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class QLearningSettings(Settings):
    exploration: float = real(0.2, "chance of a random allowed action", above=0, most=1)
    patience: float = real(10.0, "updates of a state and action before their weight falls off", least=1)
    pessimism: float = real(1.5, "a new state starts this many steps' cost below the one before it", least=0)
    trusted_visits: int = integer(5, "visits at which the result trusts a state's greedy action by half")


SETTINGS: dict[str, type[Settings]] = {
    "ppo": PPOSettings,
    "maskable-ppo": PPOSettings,
    "dqn": DQNSettings,
    "a2c": A2CSettings,
    "q-learning": QLearningSettings,
}
_XD = "freshma/XD-v0"

# XD's queues take hundreds of slots to pay back an early reservation, so it needs a longer view.
_TUNED: dict[tuple[type[Settings], str], dict[str, Any]] = {
    (PPOSettings, _XD): {
        "input_gain": 2.0,
        "gamma": 0.995,
        "gae_lambda": 0.85,
        "ent_coef": 0.03,
        "n_steps": 128,
        "batch_size": 2048,
        "n_epochs": 4,
    }
}
# A critic that sees only the receiver's view is a poor one to bootstrap from, so these lean on whole returns.
_TUNED_FOR_RECEIVERS: dict[tuple[type[Settings], str], dict[str, Any]] = {
    (PPOSettings, _XD): {"gamma": 0.99, "gae_lambda": 0.97, "ent_coef": 0.01},
    (PPOSettings, "freshma/Aloha-v0"): {"gamma": 0.9, "gae_lambda": 1.0, "ent_coef": 0.01},
}


def canonical_name(name: Any) -> Any:
    """A learner's name however its case, hyphens and underscores are written; anything else as it is."""
    by_letters = {known.replace("-", ""): known for known in SETTINGS}
    return by_letters.get(str(name).lower().replace("-", "").replace("_", ""), name)


def check_algorithm(name: Any) -> str:
    return check_choice("algorithm", canonical_name(name), list(SETTINGS))


def default_steps(algorithm: str, problem: Problem) -> int:
    if algorithm == "q-learning":
        return 5_000_000
    return 4_000_000 if problem.protocol == _XD else 2_000_000


def settings_for(algorithm: str, changes: Mapping[str, Any] | None, problem: Problem | None = None) -> Settings:
    kind = SETTINGS[algorithm]
    tuned = _TUNED.get((kind, problem.protocol), {}) if problem else {}
    if problem and not problem.fully_observed:
        tuned = tuned | _TUNED_FOR_RECEIVERS.get((kind, problem.protocol), {})
    try:
        return kind.from_values({**tuned, **(changes or {})})
    except FreshmaError as error:
        raise FreshmaError(f"In the settings of {algorithm}: {error}") from None
