"""The actor-critic's rollout buffer, which stores each distinct observation once.

Only observations with a choice of actions are kept. A transition leads from one of them to the copy's next, over
however many steps lie between, as in a semi-Markov decision process. That saves time while such stretches are short.
The reward of a long one, such as the wait for an empty battery, is so noisy that it drowns the advantage of the action
before it. So once a long stretch is met, every observation is kept.
"""

from collections.abc import Callable

import numpy as np

from freshma_agents.learners.numbering import ObservationNumbers
from freshma_env.compiling.caching import jit

_MAX_ENTRIES, _LONGEST_TRANSITION = 1 << 24, 16
# The first 8 rollouts have an eighth of the full length. Later ones have an eighth of the steps so far, up to that.
FIRST_ROLLOUTS = 8
TRANSITION = np.dtype(
    [
        ("source", np.int32),
        ("target", np.int32),
        ("action", np.int32),
        ("steps", np.int32),
        ("reward", np.float32),
        ("copy", np.int32),
        ("follows", np.int32),  # 1 if the copy's previous transition ended where this one starts
    ],
    align=True,
)


@jit()
def _store_and_sample(
    indices: np.ndarray,
    rewards: np.ndarray,
    probabilities: np.ndarray,
    draws: np.ndarray,
    pending: np.ndarray,
    transitions: np.ndarray,
    count: int,
    actions: np.ndarray,
) -> int:
    """Finish the transition of each copy that has a choice, and start its next. Returns the count of transitions."""
    for copy in range(len(indices)):
        transition, index = pending[copy], indices[copy]
        transition.reward += rewards[copy]
        transition.steps += 1
        # A forbidden action acts as the lowest allowed one, which is the only one here.
        actions[copy] = 0
        if index < 0:
            continue
        if transition.source >= 0:
            transition.target = index
            transitions[count] = transition
            count += 1
        left, chosen = draws[copy], 0
        for action in range(probabilities.shape[1]):
            chosen = action if (left >= 0) & (probabilities[index, action] > 0) else chosen
            left -= probabilities[index, action]
        actions[copy], transition.follows = chosen, transition.source >= 0
        transition.source, transition.action, transition.reward, transition.steps = index, chosen, 0.0, 0
    return count


@jit()
def average_reward(transitions: np.ndarray, values: np.ndarray, discount: float, explorers: int) -> float:
    """The ρ at which the TD errors sum to zero, over the ordinary copies if they made a transition."""
    totals, steps = np.zeros(2), np.zeros(2)
    for transition in transitions:
        ordinary = int(transition.copy >= explorers)
        totals[ordinary] += transition.reward + discount * values[transition.target] - values[transition.source]
        steps[ordinary] += transition.steps
    return totals[1] / steps[1] if steps[1] else totals[0] / steps[0]


@jit()
def sum_td_errors(
    transitions: np.ndarray,
    values: np.ndarray,
    discount: float,
    average: float,
    lambdas: tuple[float, float],
    shape: tuple[int, int, int],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sum over the transitions. `shape` is (copies, observations, actions), and `lambdas` the actor's and critic's λ.

    Returns, for each observation and action, the visits and the summed advantages (generalised advantage estimation).
    Then, for each observation, the sums of λ-return minus value, and of the absolute TD errors.
    """
    visits, advantages = np.zeros(shape[1:], np.float32), np.zeros(shape[1:], np.float32)
    errors, traces, sizes = np.zeros(shape[1]), np.zeros((shape[0], 2)), np.zeros(shape[1])
    for place in range(len(transitions) - 1, -1, -1):
        transition = transitions[place]
        change = discount * values[transition.target] - values[transition.source]
        error = transition.reward - transition.steps * average + change
        for_actor, for_critic = error + traces[transition.copy, 0], error + traces[transition.copy, 1]
        traces[transition.copy, 0] = for_actor * discount * lambdas[0] * transition.follows
        traces[transition.copy, 1] = for_critic * discount * lambdas[1] * transition.follows
        visits[transition.source, transition.action] += 1
        advantages[transition.source, transition.action] += for_actor
        errors[transition.source] += for_critic
        sizes[transition.source] += abs(error)
    return visits, advantages, errors, sizes


class RolloutBuffer:
    """The transitions of a batch's copies, until `steps` steps are taken or `max_observations` observations are met.

    The first rollouts are shorter, since a poor policy's faults show in few steps. Without `skips`, every transition
    is one step, as a discount needs.
    """

    def __init__(
        self, copies: int, num_features: int, num_actions: int, steps: int, max_observations: int, skips: bool = True
    ) -> None:
        max_observations = min(max_observations, _MAX_ENTRIES // (num_features + num_actions) + 1)
        self._steps, self._max_observations, capacity = steps, max_observations, max_observations + 2 * copies
        self._met = ObservationNumbers(capacity, num_features, num_actions)
        self._probabilities = np.empty((capacity, num_actions), np.float32)
        self._transitions, self._pending = np.empty(copies * steps, TRANSITION), np.zeros(copies, TRANSITION)
        self._pending["copy"], self._pending["source"] = np.arange(copies), -1
        self._actions = np.empty(copies, np.int64)
        self._evaluated = self._num_transitions = self._taken = self._taken_before = 0
        self._fewest_actions = 2 if skips else 1

    @property
    def full(self) -> bool:
        length = min(max(self._steps, self._taken_before) / FIRST_ROLLOUTS, self._steps)
        return self._taken >= length or self._met.count >= self._max_observations + len(self._pending)

    def contents(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The distinct observations, their masks and action probabilities, and the transitions in the order of time."""
        met = slice(self._met.count)
        return (
            self._met.features[met],
            self._met.masks[met].view(bool),
            self._probabilities[met],
            self._transitions[: self._num_transitions],
        )

    def choose(
        self,
        features: np.ndarray,
        masks: np.ndarray,
        rewards: np.ndarray,
        draws: np.ndarray,
        policy: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Take in one step of every copy, and return their next actions."""
        indices = self._met.of(features, masks, self._fewest_actions)
        if self._met.count > self._evaluated:
            new = slice(self._evaluated, self._met.count)
            self._probabilities[new] = policy(self._met.features[new], self._met.masks[new].view(bool))
            self._evaluated = self._met.count
        self._num_transitions = _store_and_sample(
            indices,
            rewards,
            self._probabilities,
            draws,
            self._pending,
            self._transitions,
            self._num_transitions,
            self._actions,
        )
        self._taken += 1
        return self._actions

    def truncate(self, copies: slice | np.ndarray) -> None:
        """Drop the unfinished transitions of copies that were put into another state, or given another action."""
        self._pending["source"][copies], self._pending["steps"][copies] = -1, 0

    def reset(self) -> None:
        """Forget everything but the unfinished transitions."""
        unfinished = self._pending["source"] >= 0
        sources = self._pending["source"][unfinished]
        if self._pending["steps"].max() > _LONGEST_TRANSITION:
            self._fewest_actions = 1
        self._met.clear()
        self._taken_before += self._taken
        self._evaluated = self._num_transitions = self._taken = 0
        self._pending["source"][unfinished] = self._met.of(self._met.features[sources], self._met.masks[sources])
