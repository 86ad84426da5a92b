"""Training with Stable-Baselines3."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from freshma_agents.learners.layers import small_network_mode, standardise_nodes
from freshma_agents.learners.sb3_policies import ALGORITHMS, Network, policy_recipe
from freshma_agents.learners.starts import ExploringStarts
from freshma_agents.learners.vec_env import BatchVecEnv
from freshma_env.problem import Problem
from freshma_env.vector import AccessVectorEnv


class Exploring(VecEnvWrapper):
    """An explorer's episode is cut short when it is moved, so that no return runs across the move."""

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


class CentredRewards(VecEnvWrapper):
    """Rewards as a multiple of the learner's own recent mean cost, less one: near zero on every task."""

    def __init__(self, venv: VecEnv, scale: float, counted: slice = slice(None)) -> None:
        super().__init__(venv)
        self.scale, self.mean_cost, self._count, self._counted = scale, 0.0, 0, counted

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._count += 1
        self.mean_cost += (-float(rewards[self._counted].mean()) - self.mean_cost) / min(self._count, 500)
        factor = self.scale / max(abs(self.mean_cost), 1e-3)
        return observations, (rewards + self.mean_cost) * factor, dones, infos


class _EveryStep(BaseCallback):
    def __init__(self, carry_on: Callable[[int], None]) -> None:
        super().__init__()
        self._carry_on = carry_on

    def _on_step(self) -> bool:
        self._carry_on(self.num_timesteps)
        return True


class _QuietExplorers(BaseCallback):
    """Scale the explorers' errors down to the size of the others', which they would otherwise drown."""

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


class NetworkLearner:
    def __init__(self, problem: Problem, algorithm: str, settings: Any, seed: int, tensorboard: str | None) -> None:
        # A network on a state index would need an input for every state.
        self.problem = problem.observed_as("features") if problem.fully_observed else problem
        batch = AccessVectorEnv(self.problem, settings.num_envs, settings.episode_steps)
        self._starts = starts = ExploringStarts(batch, settings, seed)
        self.env = CentredRewards(Exploring(BatchVecEnv(batch), starts), settings.reward_scale, starts.ordinary)
        theirs = inspect.signature(ALGORITHMS[algorithm]).parameters
        options = {name: value for name, value in dataclasses.asdict(settings).items() if name in theirs}
        options["learning_rate"] = lambda left: settings.learning_rate * max(left, 0.0)
        if algorithm == "a2c":
            options |= {"normalize_advantage": True, "use_rms_prop": False}
        if algorithm == "dqn":
            options |= {"train_freq": 1, "learning_starts": 4 * settings.num_envs}
        policy_type, options["policy_kwargs"] = policy_recipe(problem.stepped_model, algorithm, settings)
        with small_network_mode():
            self.model = ALGORITHMS[algorithm](policy_type, self.env, seed=seed, device="cpu", **options)
            if getattr(settings, "network", None) == "nodes":
                standardise_nodes([self.model.policy], problem.stepped_model, settings.input_gain, seed)
        # Its default logger would leave a folder in the temporary directory for every run.
        self.model.set_logger(Logger(tensorboard, [TensorBoardOutputFormat(tensorboard)] if tensorboard else []))
        self._settings = settings
        self._network = Network(self.model.policy, algorithm)

    def policy(self) -> Network:
        return self._network

    def learn(self, steps: int, carry_on: Callable[[int], None]) -> None:
        settings = self._settings

        def after_step(done: int) -> None:
            if hasattr(settings, "ent_fall"):
                self.model.ent_coef = settings.ent_coef * (1 - settings.ent_fall * done / steps)
            self.model.logger.record("rollout/average_cost", self.env.mean_cost)
            carry_on(done)

        callbacks = [_EveryStep(after_step), _QuietExplorers(self._starts)]
        try:
            with small_network_mode():
                # It always finishes a rollout, so a part of one would pass the budget.
                self.model.learn(steps - steps % settings.rollout_steps, callback=callbacks)
        finally:
            self.model.logger.close()
