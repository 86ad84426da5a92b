"""A tabular learner that estimates the MDP from its samples, and plans on the estimate (certainty equivalence).

Between two plans it uses Boltzmann-Gumbel exploration: it takes the action whose Q-value is best after Gumbel noise of
the size of its standard error. Some copies take detours, which find the states that many equal actions lead to.

The policy that it returns is planned with pessimism: each cost is raised by the standard error of its Q-value, so
that an action is not chosen for a few lucky samples. It stays partly random in states that were seldom visited.
The learner sees observations, masks, rewards and the usage of any budgets, never the kernel.
"""

import math

import numpy as np

from freshma_agents.learners.estimated_mdp import Counts, EstimatedMDP, Plan
from freshma_agents.learners.exploring_starts import Detours, ExploringStarts
from freshma_agents.learners.interfaces import Callback, on_features
from freshma_agents.learners.numbering import ObservationNumbers
from freshma_agents.learners.observation_table import ObservationTable
from freshma_agents.learners.preparation import Preparation
from freshma_agents.learners.prices import Prices
from freshma_agents.learners.settings import ModelBasedSettings
from freshma_env.compiling.caching import jit
from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_env.vector import AccessVectorEnv
from freshma_planners.evaluation.scoring import why_too_large

_SHORTEST_ROUND, _MOST_SAMPLES_IN_A_ROUND = 8, 1 << 22
_MOST_TABLE_ENTRIES = 1 << 26
# An action that was never tried counts as tried this often, which makes its noise large and not infinite.
_UNTRIED = 0.1


@jit()
def _choose_actions(
    states: np.ndarray, masks: np.ndarray, regrets: np.ndarray, tries: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """`regrets` are the Q-values over the best, in standard deviations of a sample, for the states of the last plan."""
    actions = np.zeros(len(states), np.int64)
    for copy, state in enumerate(states):
        best = -np.inf
        for action in range(masks.shape[1]):
            if masks[copy, action]:
                regret = regrets[state, action] if state < len(regrets) else 0.0
                score = noise[copy, action] / math.sqrt(tries[state, action] + _UNTRIED) - regret
                if score > best:
                    best, actions[copy] = score, action
        tries[state, actions[copy]] += 1
    return actions


class ModelBasedLearner:
    def __init__(self, problem: Problem, settings: ModelBasedSettings, seed: int, preparation: Preparation) -> None:
        problem.criterion.refuse_in("model-based", "start", "discount")
        if why_too_large(problem):
            raise FreshmaError(
                f"model-based keeps a table, and {problem.env_id} has too many states for one, as with many nodes. "
                "Use actor-critic or ppo."
            )
        self.problem = on_features(problem)
        self.settings, self._generator, model = settings, np.random.default_rng([seed, 1]), problem.stepped_model
        self.env = AccessVectorEnv(self.problem, settings.num_envs, settings.episode_steps)
        self.starts = ExploringStarts(self.env, settings, seed, preparation)
        self.detours = Detours(model, settings, seed)
        self.prices = Prices(problem.budgets, slice(None))
        self._met = ObservationNumbers(2 * settings.num_envs, len(model.feature_names()), model.num_actions)
        self._counts = Counts(model.num_actions, 1 + len(problem.budgets))
        self._regrets, self._tries = np.zeros((2, 0, model.num_actions))
        self._estimate: EstimatedMDP | None = None
        self._values = np.zeros(0)
        self._states, self._masks = self._numbered(*self.env.reset(seed=seed))
        self._first_reward: float | None = None

    def _numbered(self, features: np.ndarray, info: dict) -> tuple[np.ndarray, np.ndarray]:
        """The observations' numbers, and their masks. The tables grow as needed."""
        masks, needed = info["action_mask"], self._met.count + len(features)
        if needed > len(self._tries):
            if needed * (features.shape[1] + masks.shape[1]) > _MOST_TABLE_ENTRIES:
                raise FreshmaError(
                    f"model-based has met {self._met.count:,} distinct observations, which is too many for its tables. "
                    "Use actor-critic or ppo."
                )
            self._met = self._met.with_capacity(2 * needed)
            self._tries = np.pad(self._tries, ((0, 2 * needed - len(self._tries)), (0, 0)))
        return self._met.of(features, masks), masks

    def _step(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One sample of each copy: its pair of state and action, its next state, and its cost and usage."""
        states, masks = self._states, self._masks
        noise = self.settings.exploration * self._generator.gumbel(size=masks.shape)
        actions = _choose_actions(states, masks, self._regrets, self._tries, noise)
        away = self.detours.divert(actions)
        # A forbidden action acts as the lowest allowed one.
        actions[away] = np.where(masks[away, actions[away]], actions[away], masks[away].argmax(axis=1))
        features, rewards, _, truncated, info = self.env.step(actions)
        if self._first_reward is None:
            # A constant in the cost must not take the digits of its variance.
            self._first_reward = rewards.mean()
        costs = self._first_reward - rewards
        tallies = np.column_stack([costs, info["cost"]]) if self.problem.budgets else costs[:, None]
        targets, self._masks = self._numbered(features, info)
        self._states = targets
        if truncated[0]:
            self._states, self._masks = self._numbered(*self.env.restart())
        if moved := self.starts.after_step():
            self._states, self._masks = self._numbered(*moved)
        return states * masks.shape[1] + actions, targets, tallies

    def _plan(self, estimate: EstimatedMDP, costs: np.ndarray) -> Plan:
        errors = estimate.deviations()[1:] / math.sqrt(estimate.visits.sum())
        limits = np.array(list(self.problem.budgets.values())) - self.settings.budget_errors * errors
        return estimate.plan(costs, limits, self._values)

    def _replan(self) -> None:
        discount = self.problem.criterion.discount
        estimate = EstimatedMDP(self._counts, discount)
        mdp, plan = estimate.mdp, self._plan(estimate, estimate.mdp.costs)
        q = plan.costs + (discount or 1.0) * mdp.expected(plan.values)
        states, regrets = mdp.row_states, np.zeros((mdp.num_states, self._counts.num_actions))
        over_best = q - np.minimum.reduceat(q, mdp.first_row[:-1])[states]
        regrets[states, mdp.row_action] = over_best / estimate.noise(plan.values)[states]
        self._estimate, self._values, self._regrets, self.prices.values = estimate, plan.values, regrets, plan.prices

    def policy(self) -> ObservationTable:
        """That of the samples up to the last plan. Asking for it does not change the training."""
        estimate, count = self._estimate, max(len(self._values), 1)
        masks = self._met.masks[:count]
        table = masks / masks.sum(axis=1, keepdims=True)
        if estimate is not None:
            mdp, settings = estimate.mdp, self.settings
            errors = estimate.noise(self._values)[mdp.row_states] / np.sqrt(estimate.samples)
            plan = self._plan(estimate, mdp.costs + settings.pessimism * errors)
            # One wrong action in a rare state can trap the system, unless chance leads out again.
            random_share = 1 / (1 + estimate.visits / settings.trusted_visits)
            table *= random_share[:, None]
            table[mdp.row_states, mdp.row_action] += plan.shares * (1 - random_share[mdp.row_states])
        return ObservationTable(self.problem, self._met.features[:count].copy(), table)

    def learn(self, steps: int, callback: Callback) -> None:
        copies, samples, planned = self.settings.num_envs, [], 0
        for done in range(copies, steps + 1, copies):
            samples.append(self._step())
            is_due = len(samples) >= _SHORTEST_ROUND and done >= self.settings.replanning * planned
            if is_due or done - planned >= _MOST_SAMPLES_IN_A_ROUND or done + copies > steps:
                self._counts.add(self._met.count, *map(np.concatenate, zip(*samples, strict=True)))
                self._replan()
                samples, planned = [], done
            callback(done)
