"""Values from two other implementations of the models, through the command; and the closed forms."""

import json
import math

import numpy as np
import pytest
from pytest import approx

from freshma_env import FreshmaWarning
from freshma_planners import analyze, build_kernel, evaluate, solve
from support import ALOHA, FD, POLLING, ROOT, TREE, XD, freshma_json, set_options

CASES = json.loads((ROOT / "tests" / "reference_values.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[case["command"] for case in CASES])
def test_reference_value(case):
    result = freshma_json(*case["command"].split(), *set_options(case["params"]))
    assert {name: result[name] for name in case["expect"]} == approx(case["expect"], rel=case["rtol"])


@pytest.mark.parametrize("env_id, rule", [(POLLING, "round-robin"), (ALOHA, "aloha"), (TREE, "fair-split")])
@pytest.mark.parametrize("rate, c", [(0.1, 3), (0.7, 1), (2.0, 5)])
def test_a_single_node_has_the_closed_form_aoii(env_id, rule, rate, c):
    a = 1 - math.exp(-rate)
    expected = ((c + 1) * (c + 2) / 2) / (c + 1 + (1 - a) / a)
    assert evaluate(env_id, rule, num_nodes=1, arrival_rate=rate, packet_size=c).average_aoii == approx(expected)
    exact = analyze("aloha-aoii", num_nodes=1, arrival_rate=rate, packet_size=c)
    assert exact["average_aoii"] == approx(expected)


@pytest.mark.parametrize("c", [1, 3, 5])
def test_xd_at_vanishing_load(c):
    best = solve(XD, arrival_rate=1e-6, packet_size=c, max_packets=4)
    assert (best.peak_aoii, best.packet_delay) == approx(((c + 1) / 2, c + 1), rel=1e-4)


def test_splitting_the_band_gains_a_hundredth_of_a_percent():
    whole, split = (solve(XD, max_packets=20, max_interval=longest).average_cost for longest in (1, 2))
    assert whole / split - 1 == approx(1e-4, abs=5e-6)


def test_two_busy_nodes_split_the_band_in_a_tenth_of_the_slots():
    best = solve(XD, num_nodes=2, arrival_rate=0.25)
    assert best.occupancy[np.asarray(best.policy) == 2].sum() == approx(0.095, abs=5e-4)


@pytest.mark.parametrize(
    "rate, rule, gap, error",
    [
        (0.2, "reserve-first", 0.001, 5e-4),
        (0.2, "transmit-first", 0.45, 5e-3),
        (0.05, "reserve-first", 0.04, 5e-3),
        (0.05, "transmit-first", 0, 1e-6),
    ],
)
def test_gaps_of_the_xd_rules(rate, rule, gap, error):
    cost = evaluate(XD, rule, arrival_rate=rate).average_cost
    assert cost / solve(XD, arrival_rate=rate).average_cost - 1 == approx(gap, abs=error)


def test_fd_at_its_defaults():
    assert evaluate(FD, "fixed").peak_aoii == approx(14.89, abs=0.005)
    assert solve(FD).peak_aoii == approx(12.48, abs=0.005)


def test_fd_fixed_rule_has_the_per_frame_formula():
    values = {"arrival_rate": 0.15, "trigger_threshold": 2, "reservation_bandwidth": 0.3}
    result = evaluate(FD, "fixed", **values)
    batches = result.occupancy @ build_kernel(FD, **values).states.sum(axis=1)
    assert result.peak_aoii == approx(2 * 3 / 0.7 / 2 + 2 / 0.15 * batches + 5 / (2 * 0.15))


def test_the_mean_field_fails_just_above_the_light_load():
    with pytest.warns(FreshmaWarning, match="outside its range"):
        result = analyze("mean-field-aoii", num_nodes=100, arrival_rate=0.18)
    assert (result["average_aoii"], result["exact_average_aoii"]) == approx((0.39, 2.16), abs=0.005)
