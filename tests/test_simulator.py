import math
import tracemalloc

import pytest
from pytest import approx

from freshma_env import FreshmaError, FreshmaWarning
from freshma_env.problem import problem_of
from freshma_env.simulator import memory
from freshma_planners import analyze, simulate, simulate_network, solve
from support import ALOHA, FD, POLLING, SMALL, TD, TREE, XD

UNEQUAL = {"num_nodes": 3, "arrival_rate": 0.4, "max_age": 6, "arrival_weights": (1, 2, 4)}


def close_to(result, name, expected):
    """Within twice the 95% margin, which must itself be small."""
    margin = result.intervals[name][1] - result.figures[name]
    return margin < 0.1 * expected and abs(result.figures[name] - expected) <= 2 * margin


@pytest.mark.parametrize(
    "env_id, parameters",
    [
        *((env_id, UNEQUAL) for env_id in (POLLING, ALOHA, TREE)),
        (TD, {"arrival_rate": 0.15, "queue_limit": 3, "max_depth": 2}),
        (TD, {"arrival_rate": 0.15, "queue_limit": 4, "resolver": "aloha", "data_blocks": 2}),
        # With one node there are no packets to spread, so XD is exact too.
        (XD, {"num_nodes": 1, "max_packets": 4, "reservation_price": 1, "burst_factor": 3}),
    ],
)
def test_agrees_with_the_exact_chains(env_id, parameters):
    problem = problem_of(env_id, parameters)
    for policy in (*problem.model.rules(), "random", solve(problem).policy):
        result = simulate(problem, policy, slots=500_000)
        assert all(close_to(result, name, value) for name, value in result.chain.items()), (policy, result)


@pytest.mark.parametrize("rate, nodes, chain", [(0.1, 3.78, 3.77), (0.2, 8.96, 9.08), (0.25, 16.5, 17.46)])
def test_xd_differs_from_its_chain_as_known(rate, nodes, chain):
    result = simulate(XD, "reserve-first", slots=10_000_000, arrival_rate=rate, max_packets=45, max_interval=1)
    assert result.peak_aoii == approx(nodes, rel=0.01) and result.chain["peak_aoii"] == approx(chain, abs=0.01)


@pytest.mark.parametrize("env_id, rule", [(XD, "listen-first"), (POLLING, "longest-wait"), (ALOHA, "pseudo-bayes")])
def test_runs_a_receivers_policy(env_id, rule):
    values = {"num_nodes": 1, "max_packets": 5} if env_id == XD else SMALL[env_id]
    result = simulate(env_id, rule, slots=300_000, observation="receiver", **values)
    assert result.average_cost == approx(result.chain["average_cost"], rel=0.025)


def test_a_policy_that_is_asked_acts_as_the_built_in_rule_even_when_its_answers_overflow(monkeypatch):
    own = simulate(XD, "reserve-first", slots=20_000, with_chain=False)
    monkeypatch.setattr(memory, "ANSWER_SLOTS", 64)
    assert simulate(XD, "threshold:0,1", slots=20_000, with_chain=False).figures == approx(own.figures)


@pytest.mark.parametrize("nodes, size, rate", [(1, 1, 0.5), (4, 3, 0.2)])
def test_tdma_is_a_queue_with_fixed_service(nodes, size, rate):
    result = simulate_network({"access": "tdma", "num_nodes": nodes, "packet_size": size, "arrival_rate": rate})
    # M/D/1 with vacations; arrivals count from their slot's end.
    assert close_to(result, "packet_delay", nodes * size / (2 * (1 - rate * size)) + size - 0.5)


def test_saturated_direct_aloha_has_its_known_throughput():
    result = simulate_network({"access": "direct-aloha", "num_nodes": 10, "arrival_rate": 1, "max_packets": 10**6})
    assert close_to(result, "throughput", 0.9**9 / 3)


def test_fd_at_light_load_waits_for_a_slot_and_then_for_a_frame():
    share = 1 / math.e
    result = simulate(FD, "fixed", arrival_rate=0.0005, reservation_bandwidth=share, slots=10**7, with_chain=False)
    assert close_to(result, "packet_delay", 1.5 / share + 1.5 * 3 / (1 - share))


def test_a_trigger_threshold_adds_the_wait_for_a_full_batch():
    result = simulate_network({"arrival_rate": 0.01, "trigger_threshold": 3, "packet_size": 1}, slots=5_000_000)
    assert close_to(result, "packet_delay", 5 * 2 / (2 * 0.01) + 1 + 2)


@pytest.mark.parametrize("access", ["aloha", "polling", "tree"])
@pytest.mark.parametrize("multiplexing", ["xd", "td", "fd"])
def test_every_scheme_delivers_what_it_does_not_lose(access, multiplexing):
    limits = {"reservation_limit": 2, "transmission_limit": 1, "trigger_threshold": 2, "max_batch": 2}
    result = simulate_network({"access": access, "multiplexing": multiplexing, "arrival_rate": 0.3, **limits})
    assert result.loss_rate > 0.01 and result.throughput == approx(0.3 * (1 - result.loss_rate), rel=0.01)
    assert 3 <= result.delay_p50 < result.delay_p90 < result.delay_p99


def test_a_limit_on_the_batch_limits_the_throughput():
    saturated = {"access": "polling", "max_batch": 2, "transmission_limit": 0, "arrival_rate": 0.32}
    result = simulate_network(saturated, slots=200_000)
    assert result.throughput == approx(2 / 7, rel=0.002)


def test_percentiles_of_a_lone_packet():
    result = simulate_network({"arrival_rate": 0.0005})
    assert (result.delay_p50, result.delay_p99) == (4, 4)


def test_a_thousand_nodes_run_ten_million_slots_in_fixed_memory():
    values, peaks = {"num_nodes": 1000, "arrival_rate": 0.4}, []
    for slots in (10_000, 10_000, 10_000_000):
        tracemalloc.start()
        result = simulate(ALOHA, "aloha", slots=slots, with_chain=False, max_age=10_000, **values)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.05 * peaks[1]
    uncapped = simulate_network({"buffer": "newest", "transmission_limit": 0, **values}, slots=4_000_000)
    assert close_to(uncapped, "average_aoii", analyze("aloha-aoii", **values)["average_aoii"])
    assert close_to(result, "throughput", uncapped.throughput)


def test_intervals_cover_the_truth_about_as_often_as_promised():
    results = [simulate(POLLING, "round-robin", slots=20_000, seed=seed) for seed in range(100)]
    truth = results[0].chain["average_aoii"]
    covered = sum(low <= truth <= high for low, high in (result.intervals["average_aoii"] for result in results))
    assert 88 <= covered < 100


def test_an_unstable_network_says_that_it_has_not_settled():
    with pytest.warns(FreshmaWarning, match="not settled"):
        assert not simulate_network({"arrival_rate": 0.5}, slots=100_000).run["settled"]


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"access": "tmda"}, "Did you mean 'tdma'"),
        ({"access": "tdma", "multiplexing": "fd"}, "no reservations"),
        ({"trigger_threshold": 3, "max_batch": 2}, "max_batch"),
        ({"arrival_weights": [1, 2]}, "one weight"),
    ],
)
def test_a_contradictory_network_is_refused(parameters, message):
    with pytest.raises(FreshmaError, match=message):
        simulate_network(parameters)
