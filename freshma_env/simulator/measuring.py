"""Run a network, and turn its counters into figures with confidence intervals."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaWarning
from freshma_env.intervals import margin_of_mean
from freshma_env.modeling.parameters import check_integer
from freshma_env.simulator import memory
from freshma_env.simulator.loop import run
from freshma_env.simulator.network import Network
from freshma_env.simulator.packets import age_area

BATCHES = 32
PERCENTILES = (50, 90, 99)
_COUNTERS = ("now", "offered", "lost", "delivered", "delay_sum", "work", "price_slots")
# Ctrl-C is noticed between calls of the compiled loop.
_SLOTS_PER_CALL = 500_000

Figures = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Controller:
    """Who decides in place of the network's own rule, and the chain whose states it reads."""

    control: int = memory.OWN_RULE
    decide: Callable[[np.ndarray], np.ndarray] | None = None
    scalars: Mapping[str, int] = dataclasses.field(default_factory=dict)
    arrays: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    num_actions: int = 1


class _Run:
    def __init__(self, network: Network, controller: Controller, seed: int) -> None:
        self.network, self.decide = network, controller.decide
        self.net = memory.new_memory(network, seed)._replace(**controller.arrays)
        for name, value in {"control": controller.control, **controller.scalars}.items():
            self.net.scalars[name] = value
        if self.decide is not None:
            self.net = self.net._replace(
                answer_keys=np.zeros(memory.ANSWER_SLOTS, np.uint64),
                answers=np.zeros(memory.ANSWER_SLOTS, np.int64),
                answer_odds=np.zeros(
                    (max(2 * memory.ANSWER_SLOTS // controller.num_actions, 1), controller.num_actions)
                ),
            )
        self._answered = self._random_answers = 0

    def advance(self, until: float) -> None:
        while (now := self.net.scalars["now"][0]) < until:
            if not run(self.net, min(until, now + _SLOTS_PER_CALL)):
                self._answer()

    def _answer(self) -> None:
        assert self.decide is not None
        net = self.net
        if self._answered > len(net.answers) // 2 or self._random_answers == len(net.answer_odds):
            net.answer_keys[:] = self._answered = self._random_answers = 0
            return
        answer = self.decide(net.shown[None])[0]
        if answer.ndim:
            net.answer_odds[self._random_answers] = answer.cumsum()
            answer, self._random_answers = ~self._random_answers, self._random_answers + 1
        net.answers[net.scalars["asked"][0]] = answer
        self._answered += 1

    def totals(self) -> np.ndarray:
        """The counters, the summed AoII, and the histogram of delays."""
        scalars, since = self.net.scalars[0], self.net.stale_since
        open_ages = age_area(
            scalars["now"] - since[since >= 0], self.network.max_age, self.network.multiplexing != "fd"
        )
        capped = np.maximum(scalars["now"] - since[since >= 0] - self.network.max_age + 1, 0).sum()
        ages = [scalars["age_sum"] + open_ages.sum(), scalars["capped_sum"] + capped]
        return np.concatenate([[scalars[name] for name in _COUNTERS], ages, self.net.delays])


def _percentile(histogram: np.ndarray, percent: int) -> float:
    if not histogram.any():
        return math.inf
    place = int(np.searchsorted(histogram.cumsum(), histogram.sum() * percent / 100))
    beyond = place - memory.LINEAR_DELAY * memory.BINS_PER_SLOT
    return place / memory.BINS_PER_SLOT if beyond < 0 else memory.LINEAR_DELAY * memory.DELAY_RATIO**beyond


def _figures(network: Network, totals: np.ndarray, average_cost: Callable[[Figures], float] | None) -> Figures:
    slots, offered, lost, delivered, delay_sum, work, price_slots, age_sum, capped = totals[
        : len(_COUNTERS) + 2
    ].tolist()
    delay = delay_sum / delivered if delivered else math.inf
    if network.buffer == "newest":
        figures = {"average_aoii": age_sum / (slots * network.num_nodes), "packet_delay": delay}
        figures["age_cap_share"] = capped / (slots * network.num_nodes)
    else:
        # The paper's XD counts the unsent part of each packet, where its other schemes count whole ones.
        counts_work = network.multiplexing == "xd" and network.reserves and delivered
        peak = work / delivered if counts_work else delay
        figures = {"peak_aoii": peak, "packet_delay": delay, "loss_rate": lost / offered if offered else 0.0}
    figures["throughput"] = delivered / slots
    figures |= {f"delay_p{percent}": _percentile(totals[len(_COUNTERS) + 2 :], percent) for percent in PERCENTILES}
    if average_cost is None:
        return figures
    per_slot = {"work": work / slots, "packets": delay_sum / slots, "reservation_slots": price_slots / slots}
    return {"average_cost": average_cost({**figures, **per_slot}), **figures}


def measure(
    network: Network,
    slots: int,
    warmup: int | None,
    seed: int,
    controller: Controller | None = None,
    average_cost: Callable[[Figures], float] | None = None,
) -> tuple[Figures, dict[str, tuple[float, float]], dict[str, Any]]:
    """The figures, their 95% intervals by batch means, and the run's settings."""
    slots, seed = check_integer("slots", slots, 10 * BATCHES, 10**13), check_integer("seed", seed)
    warmup = slots // 10 if warmup is None else check_integer("warmup", warmup, 0, 10**13)
    running = _Run(network, controller or Controller(), seed)
    running.advance(warmup)
    marks = [running.totals()]
    for _ in range(BATCHES):
        # From where the last batch ended, since an FD frame may have overshot it.
        running.advance(marks[-1][0] + -(-slots // BATCHES))
        marks.append(running.totals())
    figures = _figures(network, marks[-1] - marks[0], average_cost)
    batches = [_figures(network, totals, average_cost) for totals in np.diff(marks, axis=0)]
    series = {name: np.array([batch[name] for batch in batches]) for name in figures}
    margins = {name: margin_of_mean(values) for name, values in series.items()}
    intervals = {name: (max(figures[name] - half, 0.0), figures[name] + half) for name, half in margins.items()}
    if network.buffer == "newest":
        settled = _is_settled(series["average_aoii"])
    else:
        # The delays alone can hide a growing backlog: they fall throughout each long batch.
        _, offered, lost, delivered = np.transpose(marks[1:])[:4]
        settled = _is_settled(series["packet_delay"]) and _is_settled(offered - lost - delivered)
    if not settled:
        warnings.warn(
            "The run has not settled, so its intervals are too narrow. Raise slots, or lower arrival_rate if the "
            "queues grow without bound.",
            FreshmaWarning,
            stacklevel=3,
        )
    return figures, intervals, {"slots": slots, "warmup": warmup, "seed": seed, "settled": settled}


def _is_settled(batch_means: np.ndarray) -> bool:
    """Independent batches correlate this much about once in ten thousand runs."""
    if not np.isfinite(batch_means).all():
        return False
    centred = batch_means - batch_means.mean()
    return bool(centred[1:] @ centred[:-1] <= 0.6 * (centred @ centred) + 1e-18 * batch_means.max() ** 2)
