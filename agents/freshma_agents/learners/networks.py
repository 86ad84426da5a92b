"""The Stable-Baselines3 learners."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from freshma_agents.learners.vec_env import make_vec_env
from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem

_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "maskable-ppo": MaskablePPO, "dqn": DQN, "a2c": A2C}
_OUR_SETTINGS = ("num_envs", "episode_steps", "width", "input_gain", "reward_scale", "learning_rate")


class CentredRewards(VecEnvWrapper):
    """Rewards as a multiple of the learner's own recent mean cost, less one: near zero on every task."""

    def __init__(self, venv: VecEnv, scale: float) -> None:
        super().__init__(venv)
        self.scale, self.mean_cost, self._count = scale, 0.0, 0

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._count += 1
        self.mean_cost += (-float(rewards.mean()) - self.mean_cost) / min(self._count, 500)
        factor = self.scale / max(abs(self.mean_cost), 1e-3)
        return observations, (rewards + self.mean_cost) * factor, dones, infos


@contextlib.contextmanager
def _small_network_mode() -> Iterator[None]:
    """One thread is faster at this size, and makes a seed's result the same on any number of cores."""
    threads, validating = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validating)


class _Spread(FlattenExtractor):
    """Centre the features and spread them out, so that a fresh tanh layer can tell neighbouring counts apart."""

    def __init__(self, observation_space: spaces.Space, gain: float) -> None:
        super().__init__(observation_space)
        self.gain = gain

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return (observations - 0.25) * self.gain


def _layers(settings: Any) -> dict[str, Any]:
    return {
        "net_arch": [settings.width] * 2,
        "features_extractor_class": _Spread,
        "features_extractor_kwargs": {"gain": settings.input_gain},
        "optimizer_kwargs": {"eps": 1e-5, "fused": True},
    }


class Network:
    def __init__(self, network: Any, algorithm: str) -> None:
        self.network, self._masked = network, algorithm == "maskable-ppo"

    def act(self, observation: Any, deterministic: bool, masks: np.ndarray | None) -> np.ndarray:
        extra = {"action_masks": masks} if self._masked else {}
        with _small_network_mode():
            return self.network.predict(observation, deterministic=deterministic, **extra)[0]

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: weights.numpy() for name, weights in self.network.state_dict().items()}

    @classmethod
    def restore(cls, problem: Problem, algorithm: str, settings: Any, arrays: Mapping[str, np.ndarray]) -> Self:
        inputs = spaces.Box(0.0, 1.0, (len(problem.stepped_model.feature_names()),), np.float32)
        outputs = spaces.Discrete(problem.model.num_actions)
        policy_type = _ALGORITHMS[algorithm].policy_aliases["MlpPolicy"]
        network = policy_type(inputs, outputs, lambda _: 0.0, **_layers(settings))
        try:
            network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
        except (RuntimeError, TypeError):
            raise FreshmaError("its weights do not match its environment and settings") from None
        return cls(network, algorithm)


class _EveryStep(BaseCallback):
    def __init__(self, carry_on: Callable[[int], None]) -> None:
        super().__init__()
        self._carry_on = carry_on

    def _on_step(self) -> bool:
        self._carry_on(self.num_timesteps)
        return True


class NetworkLearner:
    def __init__(self, problem: Problem, algorithm: str, settings: Any, seed: int, tensorboard: str | None) -> None:
        # A network on a state index would need an input for every state.
        self.problem = problem.observed_as("features") if problem.fully_observed else problem
        batch = make_vec_env(self.problem, settings.num_envs, max_episode_steps=settings.episode_steps)
        self.env = CentredRewards(batch, settings.reward_scale)
        options = {name: value for name, value in dataclasses.asdict(settings).items() if name not in _OUR_SETTINGS}
        if algorithm == "a2c":
            options |= {"normalize_advantage": True, "use_rms_prop": False}
        if algorithm == "dqn":
            options |= {"train_freq": 1, "learning_starts": 4 * settings.num_envs}
        with _small_network_mode():
            self.model = _ALGORITHMS[algorithm](
                "MlpPolicy",
                self.env,
                learning_rate=lambda left: settings.learning_rate * max(left, 0.0),
                policy_kwargs=_layers(settings),
                seed=seed,
                device="cpu",
                **options,
            )
        # Its default logger would leave a folder in the temporary directory for every run.
        self.model.set_logger(Logger(tensorboard, [TensorBoardOutputFormat(tensorboard)] if tensorboard else []))
        self._rollout_steps = settings.rollout_steps
        self._network = Network(self.model.policy, algorithm)

    def policy(self) -> Network:
        return self._network

    def learn(self, steps: int, carry_on: Callable[[int], None]) -> None:
        def after_step(done: int) -> None:
            self.model.logger.record("rollout/average_cost", self.env.mean_cost)
            carry_on(done)

        try:
            with _small_network_mode():
                # It always finishes a rollout, so a part of one would pass the budget.
                self.model.learn(steps - steps % self._rollout_steps, callback=_EveryStep(after_step))
        finally:
            self.model.logger.close()
