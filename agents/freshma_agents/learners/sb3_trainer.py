"""The SB3 trainer: Stable-Baselines3's algorithms on a native batch, with centred rewards and exploring starts."""

import dataclasses
import inspect
import warnings
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from freshma_agents.learners.exploring_starts import ExploringStarts
from freshma_agents.learners.interfaces import Callback, on_features
from freshma_agents.learners.layers import small_network_mode, standardise_nodes
from freshma_agents.learners.preparation import Preparation
from freshma_agents.learners.prices import Prices
from freshma_agents.learners.sb3_policies import ALGORITHMS, SB3Policy, policy_class_and_options
from freshma_agents.learners.scaling import RankScaling
from freshma_agents.learners.settings import A2CSettings, NetworkSettings
from freshma_agents.learners.shared_policy import training_env, training_prices
from freshma_agents.learners.vec_env import BatchVecEnv
from freshma_env.problem import Problem


class ExploringStartsWrapper(VecEnvWrapper):
    """An exploring copy's episode is truncated when it is put into a new state, so that no return spans the jump."""

    def __init__(self, venv: VecEnv, starts: ExploringStarts) -> None:
        super().__init__(venv)
        self._starts = starts

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations: Any
        observations, rewards, dones, infos = self.venv.step_wait()
        if moved := self._starts.after_step():
            for copy in range(self._starts.count):
                if not dones[copy]:
                    infos[copy] = {"terminal_observation": observations[copy], "TimeLimit.truncated": True}
            observations, dones[: self._starts.count] = moved[0], True
        return observations, rewards, dones, infos


class PricedRewards(VecEnvWrapper):
    """Under budgets, charge each step the present prices of its usage."""

    def __init__(self, venv: VecEnv, prices: Prices) -> None:
        super().__init__(venv)
        self._prices, self.progress = prices, 0.0

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        usage = np.array([info["cost"] for info in infos])
        return observations, self._prices.charged(rewards, usage, self.progress).astype(np.float32), dones, infos


class CentredRewards(VecEnvWrapper):
    """Reward centring: subtract the recent mean reward and divide by a unit, so values are small on every task."""

    def __init__(self, venv: VecEnv, settings: NetworkSettings, counted: slice = slice(None)) -> None:
        super().__init__(venv)
        self._settings, self._counted, self._count = settings, counted, 0
        self.mean_cost = self._first_reward = self._deviation = 0.0

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._count += 1
        counted, window = rewards[self._counted], min(self._count, 500)
        self.mean_cost += (-float(counted.mean()) - self.mean_cost) / window
        if self._count == 1:
            self._first_reward = -self.mean_cost
        self._deviation += (float(np.abs(counted - self._first_reward).mean()) - self._deviation) / window
        unit = max(abs(self.mean_cost), 1e-3) if self._settings.reward_unit == "mean" else self._deviation or np.inf
        return observations, (rewards + self.mean_cost) * (self._settings.reward_scale / unit), dones, infos


class _EveryStep(BaseCallback):
    def __init__(self, callback: Callback) -> None:
        super().__init__()
        self._callback = callback

    def _on_step(self) -> bool:
        self._callback(self.num_timesteps)
        return True


class _RescaleExplorerAdvantages(BaseCallback):
    """Scale the exploring copies' advantages down to the size of the others', which they would otherwise dominate."""

    def __init__(self, starts: ExploringStarts) -> None:
        super().__init__()
        self._starts = starts

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        buffer = getattr(self.model, "rollout_buffer", None)
        if buffer is None or not self._starts.count:
            return
        theirs, others = buffer.advantages[:, : self._starts.count], buffer.advantages[:, self._starts.ordinary]
        if theirs.std() > others.std() > 0:
            theirs *= others.std() / theirs.std()
            buffer.returns = buffer.advantages + buffer.values


class SB3Trainer:
    def __init__(
        self,
        problem: Problem,
        algorithm: str,
        settings: NetworkSettings,
        seed: int,
        preparation: Preparation,
        tensorboard: str | None,
    ) -> None:
        self.problem = on_features(problem)
        batch = training_env(self.problem, settings)
        self._starts = starts = ExploringStarts(batch, settings, seed, preparation)
        self.prices = training_prices(batch, settings, starts.ordinary)
        self._priced = PricedRewards(BatchVecEnv(batch), self.prices)
        envs = ExploringStartsWrapper(self._priced if self.prices else self._priced.venv, starts)
        self.env = CentredRewards(envs, settings, starts.ordinary)
        accepted = inspect.signature(ALGORITHMS[algorithm]).parameters
        options = {name: value for name, value in dataclasses.asdict(settings).items() if name in accepted}
        options["learning_rate"] = lambda left: settings.learning_rate * max(left, 0.0)
        if algorithm == "a2c":
            options |= {"normalize_advantage": True, "use_rms_prop": False}
        if algorithm == "dqn":
            options |= {"train_freq": 1, "learning_starts": 4 * settings.num_envs}
        policy_type, options["policy_kwargs"] = policy_class_and_options(problem, algorithm, settings)
        with small_network_mode(), warnings.catch_warnings():
            # With a copy for each node, a rollout is seldom a multiple of the batch, which does no harm.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            self.model = ALGORITHMS[algorithm](policy_type, self.env, seed=seed, device="cpu", **options)
            # DQN has one in each of its two networks.
            for module in self.model.policy.modules():
                if isinstance(module, RankScaling):
                    module.fit(preparation.observations)
            if isinstance(settings, A2CSettings) and settings.network == "nodes":
                policy = self.model.policy
                standardise_nodes([policy], policy.features_extractor, preparation)
        # Its default logger would leave a folder in the temporary directory for every run.
        self.model.set_logger(Logger(tensorboard, [TensorBoardOutputFormat(tensorboard)] if tensorboard else []))
        self._settings = settings
        self._policy = SB3Policy(self.problem, self.model.policy, algorithm, settings)

    def policy(self) -> SB3Policy:
        return self._policy

    def learn(self, steps: int, callback: Callback) -> None:
        # With random access, Stable-Baselines3 counts each node's step.
        settings, nodes = self._settings, self.env.num_envs // self._settings.num_envs

        def after_step(counted: int) -> None:
            done = counted // nodes
            if isinstance(settings, A2CSettings):
                self.model.ent_coef = settings.ent_coef * (1 - settings.ent_fall * done / steps)
            self._priced.progress = done / steps
            self.model.logger.record("rollout/average_cost", self.env.mean_cost)
            callback(done)

        callbacks = [_EveryStep(after_step), _RescaleExplorerAdvantages(self._starts)]
        try:
            with small_network_mode():
                # Stable-Baselines3 always finishes a rollout, so round down to keep within the budget.
                self.model.learn(nodes * (steps - steps % settings.rollout_steps), callback=callbacks)
        finally:
            self.model.logger.close()
