"""The actor-critic's rollouts: each distinct observation is stored, and shown to the network, once.

Only observations with a choice of actions are kept. A move leads from one of them to the copy's next, over
however many steps lie between.
"""

from collections.abc import Callable

import numpy as np

from freshma_env.compiling.caching import jit

_MOST_ENTRIES = 1 << 24
# So many rollouts share the steps of one. Each later one is this part of the steps so far, until it is full.
FIRST_ROLLOUTS = 8
MOVE = np.dtype(
    [
        ("source", np.int32),
        ("target", np.int32),
        ("action", np.int32),
        ("steps", np.int32),
        ("reward", np.float32),
        ("copy", np.int32),
        ("follows", np.int32),  # 1 if the copy's previous move ended where this one starts
    ],
    align=True,
)


@jit()
def _find(
    features: np.ndarray,
    masks: np.ndarray,
    known: np.ndarray,
    known_masks: np.ndarray,
    slots: np.ndarray,
    count: int,
    numbers: np.ndarray,
) -> int:
    """Write each row's number, or -1 if it has no choice; add the new rows, and return the new count.

    Features come as their bits. `slots` is a hash table of the numbers, with linear probing.
    """
    last_slot = np.uint64(len(slots) - 1)
    for row in range(len(features)):
        options = 0
        for action in range(masks.shape[1]):
            options += masks[row, action]
        if options < 2:
            numbers[row] = -1
            continue
        key = np.uint64(0)
        for column in range(features.shape[1]):
            key = (key + np.uint64(features[row, column])) * np.uint64(0x9E3779B97F4A7C15)
        slot = (key >> np.uint64(40)) & last_slot
        while True:
            number = slots[slot]
            if number < 0:
                number = slots[slot] = count
                for column in range(features.shape[1]):
                    known[count, column] = features[row, column]
                for action in range(masks.shape[1]):
                    known_masks[count, action] = masks[row, action]
                count += 1
                break
            differences = 0
            for column in range(features.shape[1]):
                differences |= known[number, column] ^ features[row, column]
            for action in range(masks.shape[1]):
                differences |= known_masks[number, action] ^ masks[row, action]
            if differences == 0:
                break
            slot = (slot + np.uint64(1)) & last_slot
        numbers[row] = number
    return count


@jit()
def _record_and_choose(
    numbers: np.ndarray,
    rewards: np.ndarray,
    odds: np.ndarray,
    draws: np.ndarray,
    pending: np.ndarray,
    moves: np.ndarray,
    count: int,
    actions: np.ndarray,
) -> int:
    """Finish the move of each copy that has a choice, and start its next. Returns the count of moves."""
    for copy in range(len(numbers)):
        move, number = pending[copy], numbers[copy]
        move.reward += rewards[copy]
        move.steps += 1
        # A forbidden action acts as the lowest allowed one, which is the only one here.
        actions[copy] = 0
        if number < 0:
            continue
        if move.source >= 0:
            move.target = number
            moves[count] = move
            count += 1
        left, chosen = draws[copy], 0
        for action in range(odds.shape[1]):
            chosen = action if (left >= 0) & (odds[number, action] > 0) else chosen
            left -= odds[number, action]
        actions[copy], move.follows = chosen, move.source >= 0
        move.source, move.action, move.reward, move.steps = number, chosen, 0.0, 0
    return count


@jit()
def mean_reward(moves: np.ndarray, values: np.ndarray, explorers: int) -> float:
    """The ρ at which the errors sum to zero, over the ordinary copies if they made a move."""
    gains, steps = np.zeros(2), np.zeros(2)
    for move in moves:
        ordinary = int(move.copy >= explorers)
        gains[ordinary] += move.reward + values[move.target] - values[move.source]
        steps[ordinary] += move.steps
    return gains[1] / steps[1] if steps[1] else gains[0] / steps[0]


@jit()
def pooled_errors(
    moves: np.ndarray, values: np.ndarray, average: float, decays: tuple[float, float], shape: tuple[int, int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sums over the moves. `shape` is (copies, observations, actions), and `decays` the actor's and critic's λ.

    Returns the visits and advantages of each observation and action, and for each observation the errors of
    its λ-returns and the sizes of its single errors.
    """
    visits, advantages = np.zeros(shape[1:], np.float32), np.zeros(shape[1:], np.float32)
    errors, later, sizes = np.zeros(shape[1]), np.zeros((shape[0], 2)), np.zeros(shape[1])
    for place in range(len(moves) - 1, -1, -1):
        move = moves[place]
        error = move.reward - move.steps * average + values[move.target] - values[move.source]
        for_actor, for_critic = error + later[move.copy, 0], error + later[move.copy, 1]
        later[move.copy, 0] = for_actor * decays[0] * move.follows
        later[move.copy, 1] = for_critic * decays[1] * move.follows
        visits[move.source, move.action] += 1
        advantages[move.source, move.action] += for_actor
        errors[move.source] += for_critic
        sizes[move.source] += abs(error)
    return visits, advantages, errors, sizes


class Rollout:
    """The moves of a batch's copies, until `steps` steps are taken or `most` observations are met.

    The first rollouts are shorter, since a poor policy's faults show in few steps.
    """

    def __init__(self, copies: int, num_features: int, num_actions: int, steps: int, most: int) -> None:
        most = min(most, _MOST_ENTRIES // (num_features + num_actions) + 1)
        self._steps, self._most, room = steps, most, most + 2 * copies
        self._features = np.empty((room, num_features), np.float32)
        self._masks = np.empty((room, num_actions), np.int8)
        self._odds = np.empty((room, num_actions), np.float32)
        self._slots = np.full(1 << (2 * room).bit_length(), -1, np.int32)
        self._moves, self._pending = np.empty(copies * steps, MOVE), np.zeros(copies, MOVE)
        self._pending["copy"], self._pending["source"] = np.arange(copies), -1
        self._numbers, self._actions = np.empty(copies, np.int32), np.empty(copies, np.int64)
        self._count = self._asked = self._num_moves = self._taken = self._taken_before = 0

    @property
    def full(self) -> bool:
        length = min(max(self._steps, self._taken_before) / FIRST_ROLLOUTS, self._steps)
        return self._taken >= length or self._count >= self._most + len(self._pending)

    def contents(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The distinct observations, their masks and action probabilities, and the moves in the order of time."""
        met = slice(self._count)
        return self._features[met], self._masks[met].view(bool), self._odds[met], self._moves[: self._num_moves]

    def _number(self, features: np.ndarray, masks: np.ndarray) -> np.ndarray:
        numbers = self._numbers[: len(features)]
        known = (self._features.view(np.uint32), self._masks, self._slots)
        self._count = _find(features.view(np.uint32), masks, *known, self._count, numbers)
        return numbers

    def choose(
        self,
        features: np.ndarray,
        masks: np.ndarray,
        rewards: np.ndarray,
        draws: np.ndarray,
        odds_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Take in one step of every copy, and return their next actions."""
        numbers = self._number(features, masks)
        if self._count > self._asked:
            new = slice(self._asked, self._count)
            self._odds[new], self._asked = odds_of(self._features[new], self._masks[new].view(bool)), self._count
        self._num_moves = _record_and_choose(
            numbers, rewards, self._odds, draws, self._pending, self._moves, self._num_moves, self._actions
        )
        self._taken += 1
        return self._actions

    def cut(self, copies: slice) -> None:
        """Drop the unfinished moves of copies that were put into another state."""
        self._pending["source"][copies] = -1

    def start_next(self) -> None:
        """Forget everything but the unfinished moves."""
        unfinished = self._pending["source"] >= 0
        sources = self._pending["source"][unfinished]
        self._slots[:] = -1
        self._taken_before += self._taken
        self._count = self._asked = self._num_moves = self._taken = 0
        self._pending["source"][unfinished] = self._number(self._features[sources], self._masks[sources])
