"""A network in progress, under its own rule or a policy that is asked."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numba import typeof

from freshma_env.compiling.caching import INTERPRETED
from freshma_env.simulator import memory
from freshma_env.simulator.ages import open_spell_sums
from freshma_env.simulator.loops import run_own_rule, run_policy
from freshma_env.simulator.network import Network

_OF_SPELLS = ("age_sum", "cost_sum", "capped_sum")
COUNTERS = (*_OF_SPELLS, "now", "offered", "lost", "delivered", "delay_sum", "work", "price_slots", "backlog_sum")
# Ctrl-C is noticed between calls of the compiled loop.
_SLOTS_PER_CALL = 500_000


@dataclasses.dataclass(frozen=True)
class Controller:
    """Who decides in place of the network's own rule, and the chain whose states it reads."""

    control: int = memory.OWN_RULE
    decide: Callable[[np.ndarray], np.ndarray] | None = None
    scalars: Mapping[str, float] = dataclasses.field(default_factory=dict)
    arrays: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    num_actions: int = 1
    frame_odds: np.ndarray | None = None
    """FD: the chance that a step of the environment runs a frame, under each action."""


class Run:
    def __init__(self, network: Network, controller: Controller, seed: int) -> None:
        self.network, self._controller = network, controller
        self.net = memory.new_memory(network, seed)._replace(**controller.arrays)
        for name, value in {"control": controller.control, **controller.scalars}.items():
            self.net.scalars[name] = value
        schemes = (memory.XD, memory.TD, memory.FD, memory.DIRECT)
        self.scheme = tuple(True if self.net.scalars["multiplexing"][0] == scheme else None for scheme in schemes)
        self.watched = COUNTERS.index("age_sum" if network.buffer == "newest" else "backlog_sum")
        """The place in `totals()` of the level whose settling is checked."""
        if controller.decide is not None:
            self.net = self.net._replace(
                answer_keys=np.zeros(memory.ANSWER_SLOTS, np.uint64),
                answers=np.zeros(memory.ANSWER_SLOTS, np.int64),
                answer_odds=np.zeros(
                    (max(2 * memory.ANSWER_SLOTS // controller.num_actions, 1), controller.num_actions)
                ),
            )
        self._answered = self._random_answers = 0
        self._loop: Any = None

    def advance(self, slots: int) -> None:
        """FD finishes its frame, and so may take a few more."""
        loop = run_own_rule if self._controller.decide is None else run_policy
        clock = self.net.scalars["now"]
        until = clock[0] + slots
        if self._loop is None:
            self._loop = machine_code(loop, self.net, until, *self.scheme)
        while clock[0] < until:
            if not self._loop(self.net, min(until, clock[0] + _SLOTS_PER_CALL), *self.scheme):
                self._answer()

    def _answer(self) -> None:
        net, decide, frame_odds = self.net, self._controller.decide, self._controller.frame_odds
        assert decide is not None
        if self._answered > len(net.answers) // 2 or self._random_answers == len(net.answer_odds):
            net.answer_keys[:] = self._answered = self._random_answers = 0
            return
        answer = decide(net.shown[None])[0]
        if answer.ndim:
            if frame_odds is not None:
                # The environment draws again in every step that runs no frame, which favours short frames.
                answer = answer * frame_odds / (answer @ frame_odds)
            net.answer_odds[self._random_answers] = answer.cumsum()
            answer, self._random_answers = ~self._random_answers, self._random_answers + 1
        net.answers[net.scalars["asked"][0]] = answer
        self._answered += 1

    def totals(self) -> np.ndarray:
        """The running sums of `COUNTERS`, and then the histogram of delays."""
        scalars = self.net.scalars[0]
        totals = np.concatenate([[scalars[name] for name in COUNTERS], self.net.delays])
        if self.network.buffer == "newest":
            totals[: len(_OF_SPELLS)] += open_spell_sums(self.net)
        return totals


def machine_code(function: Any, *arguments: Any) -> Callable[..., Any]:
    """The function for these types: working them out again on every call would cost more than a slot."""
    return function if INTERPRETED else function.compile(tuple(map(typeof, arguments)))
