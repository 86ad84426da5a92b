"""The ten plots of the paper's "Simulation Results", at its parameters, and its map of the best scheme."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_planners.analyses import analyze
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.paper.points import Experiment, Plot, Point, Reading

_RATE, _NODES = "arrival rate λ", "nodes M"
_AOII, _PEAK = "average AoII (slots)", "average peak AoII (slots)"
_XD_RATES = (0.02, 0.05, 0.1, 0.15, 0.2, 0.225, 0.25, 0.275, 0.3)
_NODE_COUNTS = (2, 5, 10, 20, 50, 100, 200, 500)


def _between(low: float, high: float, count: int) -> list[float]:
    return np.linspace(low, high, count).round(4).tolist()


def _peaks(readings: list[Reading], series: str, x: float) -> list[Point]:
    return [reading.at(series, x, "peak_aoii") for reading in readings]


def _fd_rates(threshold: int) -> list[float]:
    """Up to 92% of the highest stable rate."""
    return _between(0.02, 0.92 * threshold / (math.e + 3 * threshold), 9)


def aoii_by_rate(measurer: Experiment) -> Plot:
    points = []
    for size, rate in itertools.product(measurer.some((3, 4, 5)), measurer.some((0.02, 0.05, *_between(0.1, 1, 10)))):
        for name, rule in (("Polling", "round-robin"), ("Aloha", "aloha")):
            readings = measurer.rule(f"freshma/{name}-v0", rule, arrival_rate=rate, packet_size=size)
            points += [reading.at(f"{name}, c = {size}", rate, "average_aoii") for reading in readings]
    return Plot("Polling and Aloha, M = 2, N = 10", _RATE, _AOII, points)


def _unbounded_td(measurer: Experiment, rate: float) -> list[Reading]:
    """Nothing above λ = 0.12: there a burst overwhelms the tree of depth 3, and the backlog grows without end."""
    return (
        [measurer.network(multiplexing="td", access="tree", num_nodes=100_000, arrival_rate=rate)]
        if rate <= 0.12
        else []
    )


def td_by_rate(measurer: Experiment) -> Plot:
    points = []
    for rate in measurer.some((0.01, 0.02, 0.04, 0.06, 0.08, 0.1, 0.12, 0.13, 0.14)):
        for limit in measurer.some((3, 4, 5)):
            points += _peaks(
                measurer.rule("freshma/TD-v0", "fixed", arrival_rate=rate, queue_limit=limit), f"N = {limit}", rate
            )
        points += _peaks(_unbounded_td(measurer, rate), "N = ∞", rate)
    return Plot("TD with tree splitting, Z₁ = 3, Z₂ = 1", _RATE, _PEAK, points)


def fd_by_bandwidth(measurer: Experiment) -> Plot:
    points = []
    for rate in measurer.some((0.05, 0.1, 0.15)):
        for place, share in enumerate(measurer.some(_between(rate * math.e + 0.02, 1 - 3 * rate - 0.02, 21))):
            readings = measurer.fd(place % 2 == 0, arrival_rate=rate, reservation_bandwidth=share)
            points += _peaks(readings, f"λ = {rate}", share)
    return Plot("FD, K = 1", "reservation bandwidth w₁", _PEAK, points, log_y=True)


def fd_by_rate(measurer: Experiment) -> Plot:
    points = []
    for threshold in measurer.some((1, 2, 3, 4)):
        for rate in measurer.some(_fd_rates(threshold)):
            points += _peaks(measurer.fd(arrival_rate=rate, trigger_threshold=threshold), f"K = {threshold}", rate)
    return Plot("FD at its best fixed bandwidth, M = 5", _RATE, _PEAK, points, log_y=True)


def xd_by_rate(measurer: Experiment) -> Plot:
    points = []
    for reserved, rate in itertools.product(measurer.some((0, 1, 2, 5)), measurer.some(_XD_RATES)):
        points += _peaks(measurer.xd(5, rate, reserved), f"N₂ = {reserved}", rate)
    return Plot("XD at its optimum, M = 5", _RATE, _PEAK, points, log_y=True)


def xd_by_queue_limit(measurer: Experiment) -> Plot:
    points = []
    for rate, reserved in itertools.product(
        measurer.some((0.15, 0.2, 0.25, 0.3)), measurer.some((0, 1, 2, 3, 4, 6, 10))
    ):
        points += _peaks(measurer.xd(10, rate, reserved), f"λ = {rate}", reserved)
    return Plot("XD at its optimum, M = 10", "transmission queue limit N₂", _PEAK, points, log_y=True)


def xd_by_nodes(measurer: Experiment) -> Plot:
    points = []
    for rate, nodes in itertools.product(measurer.some((0.1, 0.15, 0.2)), measurer.some((2, 3, 5, 10, 15, 20, 30))):
        for label, reserved in (("0", 0), ("M", nodes)):
            points += _peaks(measurer.xd(nodes, rate, reserved), f"λ = {rate}, N₂ = {label}", nodes)
    return Plot("XD at its optimum", _NODES, _PEAK, points, log_y=True)


def scheme_comparison(measurer: Experiment) -> Plot:
    readings: list[tuple[str, float, list[Reading]]] = []
    for rate in measurer.some((0.02, 0.04, 0.06, 0.08, 0.1, 0.12, 0.14)):
        chain = measurer.rule(
            "freshma/TD-v0", "fixed", False, arrival_rate=rate, queue_limit=3 if measurer.quick else 11
        )
        readings.append(("TD", rate, chain + _unbounded_td(measurer, rate)))
    for threshold in measurer.some((1, 2, 3)):
        for rate in measurer.some(_fd_rates(threshold)):
            readings.append((f"FD, K = {threshold}", rate, measurer.fd(arrival_rate=rate, trigger_threshold=threshold)))
    for reserved, rate in itertools.product((0, 5), measurer.some(_XD_RATES)):
        readings.append((f"XD, N₂ = {reserved}", rate, measurer.xd(5, rate, reserved)))
    panels = {"peak_aoii": "peak AoII, as in the paper", "packet_delay": "packet delay: whole packets in XD too"}
    points = [
        reading.at(series, rate, metric, panel)
        for metric, panel in panels.items()
        for series, rate, pair in readings
        for reading in pair
    ]
    return Plot("TD, FD and XD, M = 5", _RATE, "peak AoII or packet delay (slots)", points, log_y=True)


def _aoii(value: float) -> Evaluation:
    return Evaluation(average_cost=value, metrics={"average_aoii": value})


def mean_field_aoii(measurer: Experiment) -> Plot:
    points = []
    for rate, nodes in itertools.product((0.2, 0.4), measurer.some(_NODE_COUNTS)):
        result = analyze("mean-field-aoii", num_nodes=nodes, arrival_rate=rate)
        readings = [
            Reading("mean field", _aoii(result["average_aoii"])),
            Reading("chain", _aoii(result["exact_average_aoii"])),
            measurer.network(num_nodes=nodes, arrival_rate=rate, buffer="newest", transmission_limit=0),
        ]
        points += [reading.at(f"λ = {rate}", nodes, "average_aoii") for reading in readings]
    return Plot("The mean field of the AoII", _NODES, _AOII, points, log_x=True, log_y=True)


def mean_field_peak_aoii(measurer: Experiment) -> Plot:
    points = []
    for rate, nodes in itertools.product((0.2, 0.25), measurer.some(_NODE_COUNTS)):
        result = analyze("mean-field-peak-aoii", num_nodes=nodes, arrival_rate=rate)
        simulated = measurer.network(num_nodes=nodes, arrival_rate=rate, transmission_limit=0)
        metrics = {name: result[name] for name in ("peak_aoii", "loss_rate")}
        predicted = Evaluation(average_cost=result["peak_aoii"], metrics=metrics, converged=result["converged"])
        points.append(Reading("mean field", predicted).at(f"λ = {rate}", nodes, "peak_aoii"))
        # The mean field counts whole packets, so packet_delay is its counterpart.
        points.append(simulated.at(f"λ = {rate}", nodes, "packet_delay"))
    return Plot("The mean field of the peak AoII, N₂ = 0", _NODES, _PEAK, points, log_x=True, log_y=True)


def best_scheme(measurer: Experiment) -> Plot:
    schemes: dict[str, dict[str, Any]] = {
        "TDMA": {"access": "tdma"},
        "polling": {"access": "polling", "transmission_limit": 0},
        "direct random access": {"access": "direct-aloha"},
        "reserved random access": {"access": "aloha", "transmission_limit": 0},
    }
    node_counts, sizes = measurer.some((2, 3, 5, 10, 20, 50, 100, 200)), measurer.some((1, 2, 3, 5, 8, 16, 32))
    points = []
    for load, nodes, size, scheme in itertools.product((0.3, 0.6, 0.9), node_counts, sizes, schemes):
        network = {"num_nodes": nodes, "arrival_rate": load / size, "packet_size": size, **schemes[scheme]}
        reading = measurer.network(4, buffer="newest", **network)
        points.append(reading.at(scheme, nodes, "average_aoii", f"load λc = {load}", size))
    return Plot("The scheme with the lowest simulated average AoII", _NODES, "packet size c", points)


FIGURES: dict[str, Callable[[Experiment], Plot]] = {
    figure.__name__.replace("_", "-"): figure
    for figure in (
        aoii_by_rate,
        td_by_rate,
        fd_by_bandwidth,
        fd_by_rate,
        xd_by_rate,
        xd_by_queue_limit,
        xd_by_nodes,
        scheme_comparison,
        mean_field_aoii,
        mean_field_peak_aoii,
        best_scheme,
    )
}
