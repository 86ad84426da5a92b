"""Slotted and threshold Aloha beside their published limits: the table of docs/threshold-aloha.md."""

import warnings

import numpy as np
from scipy import optimize

import freshma
from freshma_env.simulator.metrics import metrics_of
from freshma_env.simulator.network import Network
from freshma_env.simulator.running import Controller, Run

SLOTS, SEEDS = 5_000_000, range(5)
SCHEMES = {"slotted": (0, 1), "threshold": (2.2, 4.69), "gentler threshold": (2.17, 4.43)}


def network(nodes, threshold, rate):
    rule = {"age_threshold": max(round(threshold * nodes), 1), "sending_probability": rate / nodes}
    return {"num_nodes": nodes, "access": "direct-aloha", "packet_size": 1, "updates": "always", **rule}


def from_empty(values, seed):
    return freshma.simulate_network(values, slots=SLOTS, seed=seed).figures


def after_a_gentle_start(values, seed):
    """Half the sending probability at first spreads the ages out, so that the nodes do not all start at once."""
    scheme = Network(**values)
    run = Run(scheme, Controller(), seed)
    for factor in (2, 0.5):
        run.net.scalars["inverse_probability"] *= factor
        run.advance(100 * scheme.num_nodes)
    start = run.totals()
    run.advance(SLOTS)
    return metrics_of(scheme, None, run.totals() - start)


def equilibria(threshold, rate):
    """The mean field: a share k of the nodes is past the threshold, and the rest are those served since."""

    def throughput(share):
        return rate * share * np.exp(-rate * share)

    def excess(share):
        return 1 - share - threshold * throughput(share)

    grid = np.linspace(0, 1, 2001)
    for place in np.flatnonzero(np.diff(np.sign(excess(grid)))):
        share = optimize.brentq(excess, grid[place], grid[place + 1])
        wait = share / throughput(share)
        yield share, throughput(share), (threshold**2 / 2 + threshold * wait + wait**2) / (threshold + wait)


def main():
    warnings.simplefilter("ignore", freshma.FreshmaWarning)
    for name, (threshold, rate) in SCHEMES.items():
        for start in (from_empty, after_a_gentle_start) if name == "threshold" else (from_empty,):
            cells = []
            for nodes in (100, 300, 1000):
                runs = [start(network(nodes, threshold, rate), seed) for seed in SEEDS]
                ages = np.array([run["average_aoii"] for run in runs]) / nodes
                cells.append(f"{np.median(ages):.3f} ({ages.min():.3f} to {ages.max():.3f})")
            print(f"| {name} | {start.__name__} | {' | '.join(cells)} |", flush=True)
        for share, throughput, age in equilibria(threshold, rate) if threshold else ():
            print(f"mean field: share {share:.3f}, throughput {throughput:.3f}, mean age {age:.4f}·M")


if __name__ == "__main__":
    main()
