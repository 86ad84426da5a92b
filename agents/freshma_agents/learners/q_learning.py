"""Tabular differential Q-learning, for the average reward, with ε-greedy exploration.

From one state with a choice to the next, over τ steps with total reward R, Q(s, a) moves towards
R − τρ + max Q(s', ·). The estimate ρ of the average reward follows the same TD errors. Under a discount, R, τ
and the next value are discounted, and ρ only centres the rewards.

It departs from the plain method in three ways. A state's values start below its predecessor's, and not at zero.
The result is greedy in a running average of Q. And it stays partly random in states that were seldom visited.
The learner sees state numbers, masks and rewards, never the kernel.
"""

import numpy as np

from freshma_agents.learners.exploring_starts import ExploringStarts
from freshma_agents.learners.interfaces import Callback, on_features
from freshma_agents.learners.preparation import Preparation
from freshma_agents.learners.prices import Prices
from freshma_agents.learners.settings import QLearningSettings
from freshma_env.compiling.caching import jit
from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_env.vector import AccessVectorEnv
from freshma_env.warning import warn
from freshma_planners.kernel import space_of
from freshma_planners.policies.table_policy import TablePolicy

# A step size falls with the visits to this power.
_DECAY = 0.6
# Q is averaged at 200 moments, with weights that cover about the last fifth of the training.
_SNAPSHOTS, _AVERAGING_RATE = 200, 5
# Each copy's last choice, and what has followed it: discounted sums, and the discount of the next step.
_PENDING = np.dtype([("state", np.int64), ("action", np.int64), ("reward", float), ("steps", float), ("weight", float)])


@jit()
def _greedy_action(values: np.ndarray, state: int, mask: np.ndarray) -> int:
    best = -1
    for action in range(len(mask)):
        if mask[action] and (best < 0 or values[state, action] > values[state, best]):
            best = action
    return best


@jit()
def _update_and_act(
    values: np.ndarray,
    visits: np.ndarray,
    pending: np.ndarray,
    states: np.ndarray,
    masks: np.ndarray,
    rewards: np.ndarray,
    draws: np.ndarray,
    actions: np.ndarray,
    average: float,
    average_rate: float,
    rate: float,
    patience: float,
    exploration: float,
    pessimism: float,
    explorers: int,
    discount: float,
) -> float:
    """Take in one step of every copy, write their next actions, and return the new ρ."""
    for copy in range(len(states)):
        last, state, mask = pending[copy], states[copy], masks[copy]
        last.reward += last.weight * rewards[copy]
        last.steps += last.weight
        last.weight *= discount
        options = seen = 0
        for action in range(len(mask)):
            options += mask[action]
            seen += visits[state, action]
        if options > 1 and last.state >= 0 and seen == 0:
            # Zero is about the empty system's value, so it would make every new, overloaded state look good.
            for action in range(len(mask)):
                values[state, action] = values[last.state, last.action] + pessimism * rewards[copy]
        actions[copy] = best = _greedy_action(values, state, mask)
        if options == 1:
            continue
        if last.state >= 0:
            target = last.reward - last.steps * average + last.weight * values[state, best]
            error = target - values[last.state, last.action]
            weight = rate * (patience / (patience + visits[last.state, last.action])) ** _DECAY
            values[last.state, last.action] += weight * error
            visits[last.state, last.action] += 1
            average += average_rate * error * (copy >= explorers)
        if draws[copy] < exploration:
            skipped = int(draws[copy] / exploration * options)
            for action in range(len(mask)):
                if mask[action] and skipped >= 0:
                    actions[copy], skipped = action, skipped - 1
        last.state, last.action, last.reward, last.steps, last.weight = state, actions[copy], 0.0, 0.0, 1.0
    return average


class QLearner:
    def __init__(self, problem: Problem, settings: QLearningSettings, seed: int, preparation: Preparation) -> None:
        problem.criterion.refuse_in("q-learning", "start", "discount")
        if problem.as_receiver or not (settings.reads_hidden_state or on_features(problem).fully_observed):
            raise FreshmaError(
                "q-learning needs the whole state. With hidden state, use actor-critic, ppo or model-based."
            )
        if not problem.fully_observed:
            warn(
                "q-learning sees the whole state, which is more than this observation shows. For an agent that sees "
                "only the observation, use actor-critic or ppo."
            )
        self.problem, self.settings, self.seed = problem, settings, seed
        self.env = AccessVectorEnv(problem.observed_as("index"), settings.num_envs, settings.episode_steps)
        self.starts = ExploringStarts(self.env, settings, seed, preparation)
        self.prices = Prices({}, self.starts.ordinary)
        self._states = space_of(problem).states
        self.values = np.zeros((len(self._states), problem.model.num_actions))
        self.averaged = self.values.copy()
        """The values over the last part of the training, which are less noisy than the latest."""
        self.visits = np.zeros(self.values.shape, np.int64)

    def policy(self) -> TablePolicy:
        """ε-greedy, with ε falling in a state's visits: one wrong action in a rare state can trap the system."""
        greedy = np.where(self.visits > 0, self.averaged, -np.inf).argmax(axis=1)
        epsilon = 1 / (1 + self.visits.sum(axis=1, keepdims=True) / self.settings.trusted_visits)
        num_actions = self.values.shape[1]
        table = epsilon / num_actions + (1 - epsilon) * (greedy[:, None] == np.arange(num_actions))
        return TablePolicy(self.problem, self._states, table)

    def learn(self, steps: int, callback: Callback) -> None:
        generator, settings = np.random.default_rng([self.seed, 1]), self.settings
        copies = settings.num_envs
        states, info = self.env.reset(seed=self.seed)
        pending, actions, rewards = np.zeros(copies, _PENDING), np.zeros(copies, np.int64), np.zeros(copies)
        pending["state"], average = -1, 0.0
        for done in range(copies, steps + 1, copies):
            seen = (states, info["action_mask"], rewards, generator.random(copies))
            rates = (
                10 / (10_000 + done),
                min(2.01 - 2 * done / steps, 1.0),
                settings.patience,
                settings.exploration,
                settings.pessimism,
                self.starts.ordinary.start,
                self.problem.criterion.discount or 1.0,
            )
            average = _update_and_act(self.values, self.visits, pending, *seen, actions, average, *rates)
            states, rewards, _, truncated, info = self.env.step(actions)
            if truncated[0]:
                (states, info), pending["state"] = self.env.restart(), -1
            if moved := self.starts.after_step():
                (states, info), pending["state"][: self.starts.count] = moved, -1
            if done // copies % max(steps // (copies * _SNAPSHOTS), 1) == 0:
                self.averaged += (self.values - self.averaged) * min(_AVERAGING_RATE * steps / (_SNAPSHOTS * done), 1)
            callback(done)
