"""An actor-critic for the average reward, which learns from pooled observations.

A move from one choice to the next, over τ steps with total reward R, has the error R − τρ + V(s') − V(s).
A rollout's errors are summed for each distinct observation and action, so the networks work on thousands of
rows where the batch took a hundred thousand steps. The actor climbs PPO's clipped objective on those sums,
and the critic is fitted to its λ-returns. The learner sees observations, masks and rewards, never the kernel.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from freshma_agents.learners.actor import Actor
from freshma_agents.learners.critic import Critic
from freshma_agents.learners.layers import small_network_mode, standardise_nodes
from freshma_agents.learners.pooling import FIRST_ROLLOUTS, Rollout, mean_reward, pooled_errors
from freshma_agents.learners.starts import ExploringStarts
from freshma_env.problem import Problem
from freshma_env.vector import AccessVectorEnv

# The visits at which an observation's own mean counts for half: in its value, baseline and size of errors.
_VALUE_PRIOR, _BASELINE_PRIOR, _SIZE_PRIOR = 2, 1, 10
# Below this many visits an observation is mostly noise, and weighs in proportion to them.
_FEW_VISITS = 10
_AVERAGED_PARTS = 5


class ActorCritic:
    def __init__(self, problem: Problem, settings: Any, seed: int) -> None:
        self.problem = problem.observed_as("features") if problem.fully_observed else problem
        self.settings, self.seed, model = settings, seed, problem.stepped_model
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.actor, self.critic = Actor(model, settings), Critic(model, settings)
        networks = [self.actor.network, self.critic.network]
        if settings.network == "nodes":
            self.critic.typical_cost = standardise_nodes(networks, model, settings.input_gain, seed)
        self.env = AccessVectorEnv(self.problem, settings.num_envs, settings.episode_steps)
        self.starts = ExploringStarts(self.env, settings, seed)
        self._optimiser = torch.optim.Adam(torch.nn.ModuleList(networks).parameters(), betas=(0.9, 0.99), fused=True)
        self._generator = np.random.default_rng([seed, 1])
        self._first_moves = np.zeros(2)  # their cost and steps
        self.averaged, self._updates = copy.deepcopy(self.actor), 0
        """The actor's weights over the last part of the training, which are less noisy than the latest."""

    def policy(self) -> Actor:
        return self.averaged

    def _odds(self, features: np.ndarray, masks: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            return self.actor.logits(torch.from_numpy(features), torch.from_numpy(masks)).softmax(dim=1).numpy()

    def _judge(
        self, values: np.ndarray, odds: np.ndarray, moves: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each observation's visits and mean return, and each action's advantage times its share of the visits."""
        settings, sizes_expected = self.settings, np.hypot(values, self.critic.unit)
        decays = (settings.gae_lambda, settings.critic_lambda)
        shape = (settings.num_envs, *odds.shape)
        for _ in range(settings.sweeps):
            average = mean_reward(moves, values, self.starts.ordinary.start)
            taken, advantages, errors, sizes = pooled_errors(moves, values, average, decays, shape)
            visits = taken.sum(axis=1)
            returns = values + errors / np.maximum(visits, 1)
            # Where an observation is common, its own errors mend what the critic got wrong about it.
            values = values + errors / (visits + _VALUE_PRIOR)
        # Errors grow with the value. In units of their own size, an overload's do not drown the others.
        sizes_expected *= max((sizes / sizes_expected).sum() / len(moves), 1e-12)
        sizes = (sizes + _SIZE_PRIOR * sizes_expected) / (visits + _SIZE_PRIOR)
        # By the policy's odds and not by the visits, or an explorer stuck on one action would be its own baseline.
        advantages -= taken * (odds * advantages / (taken + _BASELINE_PRIOR)).sum(axis=1, keepdims=True)
        advantages /= (sizes * np.maximum(visits, 1))[:, None]
        return visits, returns, advantages

    def _draw_rows(self, running_weights: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """Distinct rows, drawn by weight at even distances, and each one's share of the draws."""
        size = self.settings.batch_size
        points = (np.arange(size) + self._generator.random()) * (running_weights[-1] / size)
        rows, counts = np.unique(running_weights[:-1].searchsorted(points, side="right"), return_counts=True)
        return torch.from_numpy(rows), torch.from_numpy(counts / size).float()

    def _update(self, rollout: Rollout, progress: float) -> None:
        settings, (*arrays, moves) = self.settings, rollout.contents()
        features, masks, old = map(torch.from_numpy, arrays)
        if len(moves) and settings.network == "plain" and self._updates < FIRST_ROLLOUTS:
            self._first_moves += np.abs(moves["reward"]).sum(), moves["steps"].sum()
            self.critic.typical_cost = float(self._first_moves[0] / self._first_moves[1])
        if not (len(moves) and self.critic.unit):
            return
        values = self.critic.values(features)
        visits, returns, advantages = self._judge(values, old.numpy(), moves)
        targets = self.critic.targets(values, returns, visits)
        gains = torch.from_numpy(advantages) / old.clamp(min=1e-6)
        lowest = torch.where(gains < 0, old / (1 + settings.clip_range), 0)
        highest = torch.where(gains > 0, old * (1 + settings.clip_range), 1)
        aims = torch.stack([gains, lowest, highest], dim=1)
        running_weights = np.cumsum(visits * (visits + _FEW_VISITS) ** (settings.visit_power - 1), dtype=float)
        bonus = settings.ent_coef * (1 - settings.ent_fall * progress)
        self._optimiser.param_groups[0]["lr"] = settings.learning_rate * min(2.02 - 2 * progress, 1.0)
        for _ in range(settings.gradient_steps):
            rows, shares = self._draw_rows(running_weights)
            inputs, (gain, low, high) = features[rows], aims[rows].permute(1, 2, 0)
            # Actions first: torch's softmax over a short last axis is many times slower.
            logits = self.actor.logits(inputs, masks[rows]).T.contiguous()
            odds = logits.softmax(dim=0)
            losses = (bonus * odds * logits.log_softmax(dim=0) - gain * odds.clamp(low, high)).sum(dim=0)
            losses += (self.critic.squashed(inputs) - targets[rows]).square()
            self._optimiser.zero_grad()
            (losses @ shares).backward()
            self._optimiser.step()
        self._updates += 1
        self.averaged.move_towards(self.actor, min(_AVERAGED_PARTS / self._updates, 1.0))

    def learn(self, steps: int, carry_on: Callable[[int], None]) -> None:
        settings, copies = self.settings, self.settings.num_envs
        (features, info), rewards = self.env.reset(seed=self.seed), np.zeros(copies)
        sizes = (self.critic.inputs(features, rewards).shape[1], self.problem.model.num_actions)
        rollout = Rollout(copies, *sizes, settings.n_steps, settings.most_observations)
        draws = self._generator.random(copies, np.float32)
        with small_network_mode(), torch.enable_grad():
            for done in range(copies, steps + 1, copies):
                # The result acts the same at each visit. Only a copy that does too stays in a trap long enough to tell.
                held = np.flatnonzero(self._generator.random(self.starts.count) < settings.exploring_hold)
                last, draws = draws, self._generator.random(copies, np.float32)
                draws[held] = last[held]
                inputs = self.critic.inputs(features, rewards)
                actions = rollout.choose(inputs, info["action_mask"], rewards, draws, self._odds)
                features, rewards, _, truncated, info = self.env.step(actions)
                if truncated[0]:
                    features, info = self.env.restart()
                    rollout.cut(slice(None))
                if moved := self.starts.after_step():
                    features, info = moved
                    rollout.cut(slice(self.starts.count))
                if rollout.full:
                    self._update(rollout, done / steps)
                    rollout.start_next()
                carry_on(done)
