"""How far each chain and mean field is from the node simulator: the tables of docs/simulator.md."""

import warnings

from freshma import FreshmaWarning, analyze, simulate, simulate_network, solve

SLOTS = 40_000_000
CHAINS = [
    ("Polling", "round-robin", {}),
    ("Aloha", "aloha", {}),
    ("TreeSplitting", "fair-split", {}),
    ("TD", "fixed", {}),
    ("TD", "optimal", {}),
    ("XD", "reserve-first", {"arrival_rate": 0.1}),
    ("XD", "reserve-first", {}),
    ("XD", "reserve-first", {"arrival_rate": 0.25, "max_packets": 50}),
    ("XD", "optimal", {}),
    ("FD", "fixed", {"arrival_rate": 0.05}),
    ("FD", "fixed", {}),
    ("FD", "optimal", {}),
    ("FD", "fixed", {"trigger_threshold": 2}),
]


def show(label, predicted, simulation, metric):
    measured = simulation.figures[metric]
    margin = simulation.intervals[metric][1] - measured
    print(
        f"| {label} | {predicted:.4g} | {measured:.4g} ± {margin:.2g} | {predicted / measured - 1:+.1%} |", flush=True
    )


def main():
    warnings.simplefilter("ignore", FreshmaWarning)
    for name, policy, values in CHAINS:
        env_id = f"freshma/{name}-v0"
        chosen = solve(env_id, **values).policy if policy == "optimal" else policy
        result = simulate(env_id, chosen, slots=SLOTS, **values)
        metric = "peak_aoii" if "peak_aoii" in result.chain else "average_aoii"
        show(f"{name}, {policy}, {values}", result.chain[metric], result, metric)
    for nodes, rate in [(20, 0.2), (100, 0.1), (100, 0.2), (500, 0.2), (20, 0.4), (100, 0.4)]:
        network = {"num_nodes": nodes, "arrival_rate": rate}
        result = simulate_network({**network, "buffer": "newest", "transmission_limit": 0}, slots=SLOTS)
        show(
            f"mean-field-aoii, {network}", analyze("mean-field-aoii", **network)["average_aoii"], result, "average_aoii"
        )
    for nodes, rate in [(5, 0.2), (20, 0.2), (100, 0.2), (20, 0.25), (100, 0.25)]:
        network = {"num_nodes": nodes, "arrival_rate": rate}
        result = simulate_network({**network, "transmission_limit": 0}, slots=SLOTS)
        predicted = analyze("mean-field-peak-aoii", **network)["peak_aoii"]
        show(f"mean-field-peak-aoii, {network}", predicted, result, "packet_delay")


if __name__ == "__main__":
    main()
