"""PPO with generalised advantage estimation (GAE), for the average reward.

A transition from one choice to the next, over τ steps with total reward R, has the TD error R − τρ + V(s') − V(s),
where ρ is the average reward. With the ratio r = π(a|s) / π_old(a|s) and the advantage A, the actor maximises

    min(r A, clip(r, 1 / (1 + ε), 1 + ε) A) + c H(π(·|s)) + b mean_a log π(a|s)

and the critic is fitted to λ-returns by least squares. It departs from PPO as follows.

- The lower clip is 1 / (1 + ε), where PPO has 1 − ε, so that the range is symmetric in log r.
- The last term, a log barrier, keeps every allowed action in use. Its weight b falls to zero.
- Nothing is discounted: τρ is subtracted instead.
- Advantages are summed for each distinct observation and action before they are clipped. The networks then work on
  thousands of rows where the rollout took a hundred thousand steps.
- Advantages are centred for each observation and scaled by the size of its value, and not for each minibatch.
- A minibatch draws observations by a power of their visits, so rare ones weigh more than they do on-policy.
- The critic learns asinh of the value, and an observation's own TD errors correct its value before GAE.
- The policy that is returned has a running average of the actor's weights.

The learner sees observations, masks, rewards and the usage of any budgets, never the kernel.
"""

import copy

import numpy as np
import torch

from freshma_agents.learners.actor import Actor
from freshma_agents.learners.critic import Critic
from freshma_agents.learners.exploring_starts import ExploringStarts
from freshma_agents.learners.interfaces import Callback
from freshma_agents.learners.layers import small_network_mode, standardise_nodes
from freshma_agents.learners.prices import Prices
from freshma_agents.learners.rollout_buffer import FIRST_ROLLOUTS, RolloutBuffer, average_reward, sum_td_errors
from freshma_agents.learners.scaling import RankScaling
from freshma_agents.learners.settings import ActorCriticSettings
from freshma_env.problem import Problem
from freshma_env.vector import AccessVectorEnv

# Pseudo-counts that shrink an observation's sample means: of its value's correction, and of its baseline.
_VALUE_PRIOR, _BASELINE_PRIOR = 2, 1
# Below this many visits an observation's advantages are mostly noise, so its weight grows only linearly with them.
_FEW_VISITS = 10
# Update n moves the averaged weights by this / n, so they cover about the last fifth of the training.
_AVERAGING_RATE = 5
# Each sweep but the last raises the critic's λ of the sweep before it to this power.
_LAMBDA_POWER = 6


class ActorCritic:
    def __init__(self, problem: Problem, settings: ActorCriticSettings, seed: int) -> None:
        self.problem = problem if problem.as_receiver else problem.observed_as("features")
        self.settings, self.seed, model = settings, seed, problem.stepped_model
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.actor, self.critic = Actor(model, settings), Critic(model, settings)
        self.env = AccessVectorEnv(self.problem, settings.num_envs, settings.episode_steps)
        self.starts = ExploringStarts(self.env, settings, seed)
        if isinstance(self.actor.scaling, RankScaling):
            self.actor.scaling.fit(self.starts.observations)
        networks = [self.actor.network, self.critic.network]
        if settings.network == "nodes":
            self.critic.typical_cost = standardise_nodes(networks, model, self.actor.scaling, seed)
        self.prices = Prices(problem.budgets, self.starts.ordinary)
        self._optimiser = torch.optim.Adam(torch.nn.ModuleList(networks).parameters(), betas=(0.9, 0.99), fused=True)
        self._generator = np.random.default_rng([seed, 1])
        self._first_totals = np.zeros(2)  # the cost and steps of the first rollouts
        self.averaged, self._updates = copy.deepcopy(self.actor), 0
        """The actor's weights over the last part of the training, which are less noisy than the latest."""

    def policy(self) -> Actor:
        return self.averaged

    def _probabilities(self, features: np.ndarray, masks: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            inputs = self.actor.inputs(torch.from_numpy(features))
            return self.actor.logits(inputs, torch.from_numpy(masks)).softmax(dim=1).numpy()

    def _estimate_advantages(
        self, values: np.ndarray, probabilities: np.ndarray, transitions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each observation's visits and mean return, and each action's advantage times its share of the visits."""
        settings, scales = self.settings, np.hypot(values, self.critic.unit)
        shape = (settings.num_envs, *probabilities.shape)
        # Long returns correct the errors that span many states, and ever shorter ones then remove their noise.
        correcting = [settings.critic_lambda**_LAMBDA_POWER**sweep for sweep in range(settings.sweeps - 1)]
        for critic_lambda in (*correcting, settings.critic_lambda):
            lambdas = (settings.gae_lambda, critic_lambda)
            average = average_reward(transitions, values, self.starts.ordinary.start)
            taken, advantages, errors, sizes = sum_td_errors(transitions, values, average, lambdas, shape)
            visits = taken.sum(axis=1)
            returns = values + errors / np.maximum(visits, 1)
            # Where an observation is common, its own errors correct the critic's value of it.
            values = values + errors / (visits + _VALUE_PRIOR)
        # TD errors grow with the value. Each observation gets its own scale, or overloaded states would dominate.
        # It must not come from the observation's own errors: that would shrink a rare success more than a failure.
        scales *= max((sizes / scales).sum() / len(transitions), 1e-12)
        # The baseline weighs actions by the policy. Weighed by visits, one repeated action would be its own baseline.
        advantages -= taken * (probabilities * advantages / (taken + _BASELINE_PRIOR)).sum(axis=1, keepdims=True)
        advantages /= (scales * np.maximum(visits, 1))[:, None]
        return visits, returns, advantages

    def _sample_minibatch(self, cumulative_weights: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """Systematic sampling by cumulative weights: the distinct rows, and each one's share of the draws."""
        size = self.settings.batch_size
        points = (np.arange(size) + self._generator.random()) * (cumulative_weights[-1] / size)
        rows, counts = np.unique(cumulative_weights[:-1].searchsorted(points, side="right"), return_counts=True)
        return torch.from_numpy(rows), torch.from_numpy(counts / size).float()

    def _update(self, rollout: RolloutBuffer, progress: float) -> None:
        settings, (*arrays, transitions) = self.settings, rollout.contents()
        features, masks, old_policy = map(torch.from_numpy, arrays)
        if len(transitions) and settings.network == "plain" and self._updates < FIRST_ROLLOUTS:
            self._first_totals += np.abs(transitions["reward"]).sum(), transitions["steps"].sum()
            self.critic.typical_cost = float(self._first_totals[0] / self._first_totals[1])
        if not (len(transitions) and self.critic.unit):
            return
        features = self.critic.inputs(self.actor.inputs(features), features)
        values = self.critic.values(features)
        visits, returns, advantages = self._estimate_advantages(values, old_policy.numpy(), transitions)
        self.critic.adapt_unit(returns, visits)
        targets = self.critic.targets(values, returns, visits)
        # r A = π × (A / π_old). PPO's min() clips π from above where A > 0, and from below where A < 0.
        slopes = torch.from_numpy(advantages) / old_policy.clamp(min=1e-6)
        lowest = torch.where(slopes < 0, old_policy / (1 + settings.clip_range), 0)
        highest = torch.where(slopes > 0, old_policy * (1 + settings.clip_range), 1)
        # The entropy's gradient vanishes with an action's probability. The barrier's does not, so it can return.
        barriers = settings.barrier_coef * (1 - progress) * masks / masks.sum(dim=1, keepdim=True)
        surrogate_terms = torch.stack([slopes, lowest, highest, barriers], dim=1)
        cumulative_weights = np.cumsum(visits * (visits + _FEW_VISITS) ** (settings.visit_power - 1), dtype=float)
        ent_coef = settings.ent_coef * (1 - settings.ent_fall * progress)
        # Under budgets the policy must come to rest between two greedy ones. At a high rate it jumps between them.
        rate = (1 - progress) ** 3 if self.problem.budgets else min(2.02 - 2 * progress, 1.0)
        self._optimiser.param_groups[0]["lr"] = settings.learning_rate * rate
        for _ in range(settings.gradient_steps):
            rows, shares = self._sample_minibatch(cumulative_weights)
            inputs, (slope, low, high, barrier) = features[rows], surrogate_terms[rows].permute(1, 2, 0)
            # Actions first: torch's softmax over a short last axis is many times slower.
            logits = self.actor.logits(inputs, masks[rows]).T.contiguous()
            probabilities = logits.softmax(dim=0)
            penalties = (ent_coef * probabilities - barrier) * logits.log_softmax(dim=0)
            losses = (penalties - slope * probabilities.clamp(low, high)).sum(dim=0)
            losses += (self.critic.squashed(inputs) - targets[rows]).square()
            self._optimiser.zero_grad()
            (losses @ shares).backward()
            self._optimiser.step()
        self._updates += 1
        self.averaged.polyak_update(self.actor, min(_AVERAGING_RATE / self._updates, 1.0))

    def learn(self, steps: int, callback: Callback) -> None:
        settings, copies = self.settings, self.settings.num_envs
        (features, info), rewards = self.env.reset(seed=self.seed), np.zeros(copies)
        sizes = (self.critic.observed(features, rewards).shape[1], self.problem.model.num_actions)
        rollout = RolloutBuffer(copies, *sizes, settings.n_steps, settings.most_observations)
        draws = self._generator.random(copies, np.float32)
        with small_network_mode(), torch.enable_grad():
            for done in range(copies, steps + 1, copies):
                # Exploring copies mostly reuse their random number, to act like the final, deterministic policy.
                # One that draws afresh leaves a trap too soon to show what it costs.
                held = np.flatnonzero(self._generator.random(self.starts.count) < settings.exploring_hold)
                last, draws = draws, self._generator.random(copies, np.float32)
                draws[held] = last[held]
                inputs = self.critic.observed(features, rewards)
                actions = rollout.choose(inputs, info["action_mask"], rewards, draws, self._probabilities)
                features, rewards, _, truncated, info = self.env.step(actions)
                if self.problem.budgets:
                    rewards = self.prices.charged(rewards, info["cost"], done / steps)
                if done == copies:
                    # A constant in the cost must change neither the critic's unit nor the precision of the rewards.
                    offset = rewards.mean()
                rewards = rewards - offset
                if truncated[0]:
                    features, info = self.env.restart()
                    rollout.truncate(slice(None))
                if moved := self.starts.after_step():
                    features, info = moved
                    rollout.truncate(slice(self.starts.count))
                if rollout.full:
                    self._update(rollout, done / steps)
                    rollout.reset()
                callback(done)
