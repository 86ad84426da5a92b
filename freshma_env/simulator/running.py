"""A network in progress, under its own rule or a policy in Python."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numba import typeof

from freshma_env.compiling.caching import INTERPRETED
from freshma_env.simulator import state
from freshma_env.simulator.ages import open_age_sums
from freshma_env.simulator.loops import run_own_rule, run_policy
from freshma_env.simulator.network import Network

_AGE_SUMS = ("age_sum", "cost_sum", "capped_sum")
_PACKET_SUMS = ("offered", "lost", "delivered", "delay_sum", "work", "backlog_sum")
COUNTERS = (*_AGE_SUMS, "now", *_PACKET_SUMS, "price_slots", "senders", "winners")
# Ctrl-C is noticed between calls of the compiled loop.
_SLOTS_PER_CALL = 500_000

Decide = Callable[[np.ndarray], np.ndarray]
"""From a batch of the chain's states to their actions, or to their probabilities of each action."""


@dataclasses.dataclass(frozen=True)
class Controller:
    """Who decides in place of the network's own rule, and the chain whose states it reads."""

    control: int = state.OWN_RULE
    decide: Decide | None = None
    scalars: Mapping[str, float] = dataclasses.field(default_factory=dict)
    arrays: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    num_actions: int = 1
    frame_probabilities: np.ndarray | None = None
    """FD: the probability that a step of the environment runs a frame, under each action."""


class Run:
    def __init__(self, network: Network, controller: Controller, seed: int) -> None:
        self.network, self._controller = network, controller
        self.net = state.initial_state(network, seed)._replace(**controller.arrays)
        for name, value in {"control": controller.control, **controller.scalars}.items():
            self.net.scalars[name] = value
        schemes = (state.XD, state.TD, state.FD, state.DIRECT)
        self.scheme = tuple(True if self.net.scalars["multiplexing"][0] == scheme else None for scheme in schemes)
        self.watched = COUNTERS.index("age_sum" if network.buffer == "newest" else "backlog_sum")
        """The index in `totals()` of the level whose convergence is checked."""
        if controller.decide is not None:
            self.net = self.net._replace(
                cache_keys=np.zeros(state.CACHE_SIZE, np.uint64),
                cached_actions=np.zeros(state.CACHE_SIZE, np.int64),
                cached_distributions=np.zeros(
                    (max(2 * state.CACHE_SIZE // controller.num_actions, 1), controller.num_actions)
                ),
            )
        self._num_cached = self._num_distributions = 0
        self._loop: Callable[..., bool] | None = None

    def advance(self, slots: int) -> None:
        """FD finishes its frame, and so may take a few more."""
        loop = run_own_rule if self._controller.decide is None else run_policy
        clock = self.net.scalars["now"]
        until = clock[0] + slots
        if self._loop is None:
            self._loop = machine_code(loop, self.net, until, *self.scheme)
        while clock[0] < until:
            if not self._loop(self.net, min(until, clock[0] + _SLOTS_PER_CALL), *self.scheme):
                self._fill_cache()

    def _fill_cache(self) -> None:
        net, decide, frame_probabilities = self.net, self._controller.decide, self._controller.frame_probabilities
        assert decide is not None
        if self._num_cached > len(net.cached_actions) // 2 or self._num_distributions == len(net.cached_distributions):
            net.cache_keys[:] = self._num_cached = self._num_distributions = 0
            return
        action = decide(net.chain_state[None])[0]
        if action.ndim:
            if frame_probabilities is not None:
                # The environment draws again in every step that runs no frame, which favours short frames.
                action = action * frame_probabilities / (action @ frame_probabilities)
            net.cached_distributions[self._num_distributions] = action.cumsum()
            action, self._num_distributions = ~self._num_distributions, self._num_distributions + 1
        net.cached_actions[net.scalars["missed_entry"][0]] = action
        self._num_cached += 1

    def totals(self) -> np.ndarray:
        """The running sums of `COUNTERS`, and then the histogram of delays."""
        scalars = self.net.scalars[0]
        totals = np.concatenate([[scalars[name] for name in COUNTERS], self.net.delays])
        if self.network.buffer == "newest":
            totals[: len(_AGE_SUMS)] += open_age_sums(self.net)
        return totals


def machine_code(function: Any, *arguments: Any) -> Callable[..., Any]:
    """The function for these types: working them out again on every call would cost more than a slot."""
    return function if INTERPRETED else function.compile(tuple(map(typeof, arguments)))
