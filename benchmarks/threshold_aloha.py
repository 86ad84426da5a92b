"""Slotted and threshold Aloha beside their published limits: the tables of docs/age-of-information.md."""

import warnings

import numpy as np
from scipy import optimize

import freshma

SLOTS, SEEDS = 5_000_000, range(5)
SCHEMES = {"slotted": (0, 1), "threshold": (2.2, 4.69), "gentler threshold": (2.17, 4.43)}


def mean_age(nodes, threshold, rate, seed):
    """Over the number of nodes, with the throughput and whether the run has settled."""
    values = {"num_nodes": nodes, "access": "direct-aloha", "packet_size": 1, "updates": "always"}
    rule = {"age_threshold": max(round(threshold * nodes), 1), "sending_probability": rate / nodes}
    run = freshma.simulate_network({**values, **rule}, slots=SLOTS, seed=seed)
    return run.average_aoii / nodes, run.throughput, run.run["settled"]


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
        for nodes in (100, 300, 1000):
            ages, throughputs, settled = np.transpose([mean_age(nodes, threshold, rate, seed) for seed in SEEDS])
            figures = f"{np.median(ages):.3f} ({ages.min():.3f} to {ages.max():.3f}) | {np.median(throughputs):.3f}"
            print(f"| {name} | {nodes:,} | {figures} | {settled.sum():.0f} of {len(SEEDS)} |", flush=True)
        for share, throughput, age in equilibria(threshold, rate) if threshold else ():
            print(f"mean field: share {share:.3f}, throughput {throughput:.3f}, mean age {age:.4f}·M")


if __name__ == "__main__":
    main()
