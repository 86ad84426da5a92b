"""Run a network, and turn its counters into metrics with confidence intervals."""

import functools
import math
from collections.abc import Callable

import numpy as np

from freshma_env.intervals import BATCHES, Estimate, Metrics, estimate
from freshma_env.modeling.parameters import check_integer
from freshma_env.simulator import state
from freshma_env.simulator.network import Network
from freshma_env.simulator.running import COUNTERS, Controller, Run

PERCENTILES = (50, 90, 99)


def _percentile(histogram: np.ndarray, percent: int) -> float:
    if not histogram.any():
        return math.inf
    place = int(np.searchsorted(histogram.cumsum(), histogram.sum() * percent / 100))
    beyond = place - state.LINEAR_DELAY * state.BINS_PER_SLOT
    return place / state.BINS_PER_SLOT if beyond < 0 else state.LINEAR_DELAY * state.DELAY_RATIO**beyond


def metrics_of(network: Network, average_cost: Callable[[Metrics], float] | None, totals: np.ndarray) -> Metrics:
    """The metrics of a stretch of time, from the difference of a run's totals."""
    sums = dict(zip(COUNTERS, totals[: len(COUNTERS)].tolist(), strict=True))
    # A few steps of FD may run no frame.
    slots, delivered = sums["now"] or math.nan, sums["delivered"]
    delay, node_slots = sums["delay_sum"] / delivered if delivered else math.inf, slots * network.num_nodes
    if network.buffer == "newest":
        metrics = {"average_aoii": sums["age_sum"] / node_slots, "age_cap_share": sums["capped_sum"] / node_slots}
        metrics["packet_delay"] = delay
        if network.access in ("aloha", "direct-aloha", "tree"):
            metrics["transmissions"] = sums["winners" if network.reservation else "senders"] / slots
            metrics["signals"] = sums["senders"] / slots * network.reservation
    else:
        # The paper's XD counts the unsent part of each packet, where its other schemes count whole ones.
        counts_work = network.multiplexing == "xd" and network.reservation and delivered
        peak = sums["work"] / delivered if counts_work else delay
        metrics = {"peak_aoii": peak, "packet_delay": delay, "loss_rate": sums["lost"] / max(sums["offered"], 1)}
        if network.multiplexing == "xd" and network.reservation:
            metrics["reservation_slots"] = sums["price_slots"] / slots
    metrics["throughput"] = delivered / slots
    metrics |= {f"delay_p{percent}": _percentile(totals[len(COUNTERS) :], percent) for percent in PERCENTILES}
    per_slot = {
        "work": sums["work"] / slots,
        "packets": sums["delay_sum"] / slots,
        "reservation_slots": sums["price_slots"] / slots,
        "age_cost": sums["cost_sum"] / node_slots,
    }
    if average_cost is not None:
        return {"average_cost": average_cost(per_slot), **metrics}
    plain = network.cost_weights == network.age_exponents == 1
    return metrics if plain else {"average_cost": per_slot["age_cost"], **metrics}


def measure(
    network: Network,
    slots: int,
    warmup: int | None,
    seed: int,
    controller: Controller | None = None,
    average_cost: Callable[[Metrics], float] | None = None,
) -> Estimate:
    """Run the network in compiled code for `slots`, after its warm-up."""
    slots, seed = check_integer("slots", slots, 10 * BATCHES, 10**13), check_integer("seed", seed)
    warmup = None if warmup is None else check_integer("warmup", warmup, 0, 10**13)
    run = Run(network, controller or Controller(), seed)

    def advance(more: int) -> np.ndarray:
        run.advance(more)
        return run.totals()[None]

    return estimate(advance, functools.partial(metrics_of, network, average_cost), run.watched, slots, warmup=warmup)
