"""PPO with generalised advantage estimation (GAE), for the average reward.

A transition from one choice to the next, over τ steps with total reward R, has the TD error R − τρ + V(s') − V(s),
where ρ is the average reward. With the ratio r = π(a|s) / π_old(a|s) and the advantage A, the actor maximises

    min(r A, clip(r, 1 / (1 + ε), 1 + ε) A) + c H(π(·|s)) + b mean_a log π(a|s)

and the critic is fitted to λ-returns by least squares. It departs from PPO as follows.

- The lower clip is 1 / (1 + ε), where PPO has 1 − ε, so that the range is symmetric in log r.
- The last term, a log barrier, keeps every allowed action in use. Its weight b falls to zero.
- Nothing is discounted unless the problem has a discount: τρ is subtracted instead.
- Advantages are summed for each distinct observation and action before they are clipped. The networks then work on
  thousands of rows where the rollout took a hundred thousand steps.
- Advantages are centred for each observation and scaled by the size of its value, and not for each minibatch.
- A minibatch draws observations by a power of their visits, so rare ones weigh more than they do on-policy.
- The critic learns asinh of the value, and an observation's own TD errors correct its value before GAE.
- In a slow system, a step changes the value by little, and an advantage is smaller than the critic's noise. A policy
  that turns sharp there stays where it is by chance. So the learning rate falls and c rises, by up to three times.
- Both networks add a learned table of the features' values to their outputs.
- The policy that is returned has a running average of the actor's weights.

The learner sees observations, masks, rewards and the usage of any budgets, never the kernel.
"""

import copy
import dataclasses

import numpy as np
import torch

from freshma_agents.learners.actor import Actor
from freshma_agents.learners.critic import Critic
from freshma_agents.learners.exploring_starts import Detours, ExploringStarts
from freshma_agents.learners.interfaces import Callback, num_inputs, on_features
from freshma_agents.learners.layers import small_network_mode, standardise_nodes
from freshma_agents.learners.preparation import Preparation
from freshma_agents.learners.rollout_buffer import FIRST_ROLLOUTS, RolloutBuffer, average_reward, sum_td_errors
from freshma_agents.learners.scaling import KnownValues, RankScaling
from freshma_agents.learners.settings import ActorCriticSettings
from freshma_agents.learners.shared_policy import training_env, training_prices
from freshma_env.problem import Problem

# Pseudo-counts that shrink an observation's sample means: of its value's correction, and of its baseline.
_VALUE_PRIOR, _BASELINE_PRIOR = 2, 1
# Below this many visits an observation's advantages are mostly noise, so its weight grows only linearly with them.
_FEW_VISITS = 10
# Update n moves the averaged weights by this / n, so they cover about the last fifth of the training.
_AVERAGING_RATE = 5
# Each sweep but the last raises the critic's λ of the sweep before it to this power.
_LAMBDA_POWER = 6
_LEAST_PROBABILITY = 1e-6
_SLOWEST_PACE = 1 / 3


@dataclasses.dataclass(frozen=True)
class _Batch:
    """What the loss needs of each distinct observation. The last three have the shape (observations, actions)."""

    actor_inputs: torch.Tensor
    critic_inputs: torch.Tensor
    value_targets: torch.Tensor
    masks: torch.Tensor
    old_probabilities: torch.Tensor
    advantages: torch.Tensor


class ActorCritic:
    def __init__(self, problem: Problem, settings: ActorCriticSettings, seed: int, preparation: Preparation) -> None:
        self.problem, self.settings, self.seed = on_features(problem), settings, seed
        self.env = training_env(self.problem, settings)
        self.starts = ExploringStarts(self.env, settings, seed, preparation)
        self.detours = Detours(problem.stepped_model, settings, seed)
        self.explorers = self.starts if self.starts.count else self.detours
        self.prices = training_prices(self.env, settings, self.explorers.ordinary)
        known = KnownValues.of(preparation.observations) if settings.table_gain else None
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.actor, self.critic = Actor(self.problem, settings, known), Critic(self.problem, settings, known)
        if isinstance(self.actor.scaling, RankScaling):
            self.actor.scaling.fit(preparation.observations)
        networks = [self.actor.network, self.critic.network]
        if settings.network == "nodes":
            self.critic.typical_cost = standardise_nodes(networks, self.actor.scaling, preparation)
        self._optimiser = torch.optim.Adam(torch.nn.ModuleList(networks).parameters(), betas=(0.9, 0.99), fused=True)
        self._generator = np.random.default_rng([seed, 1])
        self._num_inputs, self._discount = num_inputs(problem), problem.criterion.discount or 1.0
        self._pace = 1.0  # below 1 in a slow system
        self._first_totals = np.zeros(2)  # the cost and steps of the first rollouts
        self.averaged, self._updates = copy.deepcopy(self.actor, {id(self.problem): self.problem}), 0
        """The actor's weights over the last part of the training, which are less noisy than the latest."""

    def policy(self) -> Actor:
        return self.averaged

    def _actor_inputs(self, observed: np.ndarray) -> torch.Tensor:
        """`observed` may have the last reward as one more column, which only the critic reads."""
        return self.actor.inputs(torch.from_numpy(observed[:, : self._num_inputs]))

    def _probabilities(self, observed: np.ndarray, masks: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            return self.actor.logits(self._actor_inputs(observed), torch.from_numpy(masks)).softmax(dim=1).numpy()

    def _estimate_advantages(
        self, values: np.ndarray, probabilities: np.ndarray, transitions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each observation's visits and mean return, and each action's advantage times its share of the visits."""
        settings, scales = self.settings, np.hypot(values, self.critic.unit)
        shape, discount = (self.env.num_envs, *probabilities.shape), self._discount
        # Long returns correct the errors that span many states, and ever shorter ones then remove their noise.
        correcting = [settings.critic_lambda**_LAMBDA_POWER**sweep for sweep in range(settings.sweeps - 1)]
        for critic_lambda in (*correcting, settings.critic_lambda):
            lambdas = (settings.gae_lambda, critic_lambda)
            average = average_reward(transitions, values, discount, self.explorers.ordinary.start)
            taken, advantages, errors, sizes = sum_td_errors(transitions, values, discount, average, lambdas, shape)
            visits = taken.sum(axis=1)
            returns = values + errors / np.maximum(visits, 1)
            # Where an observation is common, its own errors correct the critic's value of it.
            values = values + errors / (visits + _VALUE_PRIOR)
        # TD errors grow with the value. Each observation gets its own scale, or overloaded states would dominate.
        # It must not come from the observation's own errors: that would shrink a rare success more than a failure.
        relative_error = (sizes / scales).sum() / len(transitions) or 1.0
        scales *= relative_error
        if settings.slow_error:
            self._pace = min(max(relative_error / settings.slow_error, _SLOWEST_PACE), 1.0)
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

    def _losses(self, batch: _Batch, rows: torch.Tensor, progress: float) -> torch.Tensor:
        """The loss of each of these rows, as the module's docstring states it."""
        settings = self.settings
        # Actions first: torch's softmax over a short last axis is many times slower.
        allowed, old, advantages = (each[rows].T for each in (batch.masks, batch.old_probabilities, batch.advantages))
        logits = self.actor.logits(batch.actor_inputs[rows], allowed.T).T.contiguous()
        probabilities, log_probabilities = logits.softmax(dim=0), logits.log_softmax(dim=0)

        # PPO's min() clips the probability from above where A > 0, and from below where A < 0.
        lowest = torch.where(advantages < 0, old / (1 + settings.clip_range), 0)
        highest = torch.where(advantages > 0, old * (1 + settings.clip_range), 1)
        surrogate = probabilities.clamp(lowest, highest) * (advantages / old.clamp(min=_LEAST_PROBABILITY))
        ent_coef = settings.ent_coef * (1 - settings.ent_fall * progress) / self._pace
        entropy_bonus = -ent_coef * probabilities * log_probabilities
        # The entropy's gradient vanishes with an action's probability. The barrier's does not, so it can return.
        barrier = log_probabilities * (settings.barrier_coef * (1 - progress) * allowed / allowed.sum(dim=0))
        actor_objective = (surrogate + entropy_bonus + barrier).sum(dim=0)

        critic_loss = (self.critic.squashed(batch.critic_inputs[rows]) - batch.value_targets[rows]).square()
        return critic_loss - actor_objective

    def _update(self, rollout: RolloutBuffer, progress: float) -> None:
        settings, (observed, masks, old_probabilities, transitions) = self.settings, rollout.contents()
        if len(transitions) and settings.network == "plain" and self._updates < FIRST_ROLLOUTS:
            self._first_totals += np.abs(transitions["reward"]).sum(), transitions["steps"].sum()
            self.critic.typical_cost = float(self._first_totals[0] / self._first_totals[1])
        if not (len(transitions) and self.critic.unit):
            return
        actor_inputs = self._actor_inputs(observed)
        critic_inputs = self.critic.inputs(actor_inputs, torch.from_numpy(observed))
        values = self.critic.values(critic_inputs)
        visits, returns, advantages = self._estimate_advantages(values, old_probabilities, transitions)
        self.critic.adapt_unit(returns, visits)
        value_targets = self.critic.targets(values, returns, visits)
        per_action = map(torch.from_numpy, (masks, old_probabilities, advantages))
        batch = _Batch(actor_inputs, critic_inputs, value_targets, *per_action)
        cumulative_weights = np.cumsum(visits * (visits + _FEW_VISITS) ** (settings.visit_power - 1), dtype=float)
        # Under budgets the policy must come to rest between two greedy ones. At a high rate it jumps between them.
        rate = (1 - progress) ** 3 if self.prices else min(2.02 - 2 * progress, 1.0)
        self._optimiser.param_groups[0]["lr"] = settings.learning_rate * rate * self._pace
        for _ in range(settings.gradient_steps):
            rows, shares = self._sample_minibatch(cumulative_weights)
            self._optimiser.zero_grad()
            (self._losses(batch, rows, progress) @ shares).backward()
            self._optimiser.step()
        self._updates += 1
        self.averaged.polyak_update(self.actor, min(_AVERAGING_RATE / self._updates, 1.0))

    def _next_draws(self, last: np.ndarray) -> np.ndarray:
        """Exploring copies mostly reuse their random number, to act like the final, deterministic policy.

        One that draws afresh leaves a trap too soon to show what it costs.
        """
        draws = self._generator.random(len(last), np.float32)
        held = np.flatnonzero(self._generator.random(self.explorers.count) < self.settings.exploring_hold)
        draws[held] = last[held]
        return draws

    def learn(self, steps: int, callback: Callback) -> None:
        settings, copies = self.settings, self.env.num_envs
        (features, info), rewards = self.env.reset(seed=self.seed), np.zeros(copies)
        sizes = (self.critic.observed(features, rewards).shape[1], self.problem.model.num_actions)
        rollout = RolloutBuffer(copies, *sizes, settings.n_steps, settings.most_observations, self._discount == 1)
        draws = self._generator.random(copies, np.float32)
        with small_network_mode(), torch.enable_grad():
            for done in range(settings.num_envs, steps + 1, settings.num_envs):
                observed, draws = self.critic.observed(features, rewards), self._next_draws(draws)
                actions = rollout.choose(observed, info["action_mask"], rewards, draws, self._probabilities)
                if self.detours.count:
                    rollout.truncate(self.detours.divert(actions))
                features, rewards, terminated, truncated, info = self.env.step(actions)
                if self.prices:
                    rewards = self.prices.charged(rewards, info["cost"], done / steps)
                if done == settings.num_envs:
                    # A constant in the cost must change neither the critic's unit nor the precision of the rewards.
                    offset = rewards.mean()
                rewards = rewards - offset
                if terminated[0] or truncated[0]:
                    features, info = self.env.restart()
                # At a horizon the transition goes on to the start: the average over episodes is their total over T.
                if truncated[0] and not terminated[0]:
                    rollout.truncate(slice(None))
                # In a slow system an explorer needs longer to show what its start was worth.
                if moved := self.starts.after_step(stretch=self._pace**-2):
                    features, info = moved
                    rollout.truncate(slice(self.starts.count))
                if rollout.full:
                    self._update(rollout, done / steps)
                    rollout.reset()
                callback(done)
