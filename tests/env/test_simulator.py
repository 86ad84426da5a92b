import math
import tracemalloc

import numpy as np
import pytest
from pytest import approx

from freshma_env import FreshmaError, FreshmaWarning
from freshma_env.models.protocols.node_slot import BUSY, DELIVERED, ERASED, is_sending
from freshma_env.models.protocols.resolvers import NO_RESERVATION_SLOT
from freshma_env.models.receivers.receiver import MEMORY, SILENCE
from freshma_env.problem import problem_of
from freshma_env.simulator import state
from freshma_env.simulator.running import COUNTERS
from freshma_env.simulator.stepped import SteppedNetwork
from freshma_planners import analyze, build_kernel, evaluate, simulate, simulate_network, solve
from support import ALOHA, FD, POLLING, SMALL, TD, TREE, XD

UNEQUAL = {"num_nodes": 3, "arrival_rate": 0.4, "max_age": 6, "arrival_weights": (1, 2, 4)}
ERASURES = {"delivery_probability": (0.9, 0.5, 0.7)}
COSTS = {"cost_weights": (3, 1, 0.5), "age_exponents": (1, 2, 0.5)}
ALWAYS = {"num_nodes": 3, "max_age": 7, "packet_size": 1, "updates": "always"}


def close_to(result, name, expected):
    """Within twice the 95% margin, which must itself be small. A fixed cycle is off by its last part only."""
    margin = result.intervals[name][1] - result.figures[name]
    return margin <= 0.1 * expected and abs(result.figures[name] - expected) <= max(2 * margin, 1e-6 * expected)


@pytest.mark.parametrize(
    "env_id, parameters",
    [
        *((env_id, UNEQUAL) for env_id in (POLLING, ALOHA, TREE)),
        *((env_id, {**UNEQUAL, **ERASURES, **COSTS}) for env_id in (POLLING, ALOHA, TREE)),
        *((env_id, {**ALWAYS, **ERASURES}) for env_id in (POLLING, ALOHA, TREE)),
        (POLLING, {**UNEQUAL, "reservation": False}),
        (ALOHA, {**UNEQUAL, **ERASURES, "reservation": False}),
        (ALOHA, {**ALWAYS, **COSTS, "reservation": False}),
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


@pytest.mark.parametrize(
    "env_id, parameters",
    [
        (POLLING, {**UNEQUAL, **ERASURES, **COSTS, "reservation": False}),
        (ALOHA, SMALL[ALOHA]),
        (TREE, {**SMALL[TREE], **ERASURES}),
        (TD, SMALL[TD]),
        (XD, {**SMALL[XD], "resolver": "tree", "max_depth": 1, "reservation_price": 2, "burst_factor": 3}),
        (XD, {**SMALL[XD], "cost": "packets", "max_reserved": 1}),
    ],
)
def test_single_steps_make_the_chains_transitions_at_its_costs(env_id, parameters):
    problem = problem_of(env_id, parameters)
    network, kernel = SteppedNetwork(problem, 0), build_kernel(problem)
    numbers = {tuple(row): number for number, row in enumerate(kernel.states.tolist())}
    actions = np.random.default_rng(0).integers(kernel.num_actions, size=5000)
    costs, reached = np.transpose([(network.step(action), numbers[tuple(network.state)]) for action in actions])
    path = np.concatenate([[0], reached]).astype(int)
    assert costs == approx(kernel.costs[path[:-1], actions])
    for action, matrix in enumerate(kernel.transitions):
        assert matrix[path[:-1][actions == action], path[1:][actions == action]].min() > 0


@pytest.mark.parametrize("env_id", [POLLING, ALOHA])
@pytest.mark.parametrize("options", [{}, ERASURES, {"reservation": False}, {**ERASURES, "reservation": False}])
def test_a_receiver_of_separate_nodes_remembers_what_the_chains_does(env_id, options):
    problem = problem_of(env_id, {**UNEQUAL, **options, "max_age": 3, "packet_size": 2, "observation": "receiver"})
    network, view = SteppedNetwork(problem, 0), problem.stepped_model
    hidden, constants = slice(MEMORY, view.hidden_end), view.record()
    for action in np.random.default_rng(0).integers(view.num_actions, size=1000):
        before, sent = network.state.copy(), network.totals()[COUNTERS.index("delivered")]
        network.step(action)
        ended = is_sending(before[hidden], constants) and before[hidden][BUSY] == 1
        delivered = network.totals()[COUNTERS.index("delivered")] > sent
        heard = NO_RESERVATION_SLOT if network.state[SILENCE] else network.state[0]
        before[hidden] = network.state[hidden]
        type(view).update_memory(before, (heard, DELIVERED if delivered else ERASED * ended), constants)
        assert before.tolist() == network.state.tolist()


def test_a_random_fd_policy_spends_the_time_under_each_bandwidth_that_it_does_in_the_chain():
    # Frames of 3.75 and 30 slots: drawn for each frame, the long one would take 89% of the time and not 50%.
    problem = problem_of(FD, {"bandwidths": (0.9,), "reservation_bandwidth": 0.2, "arrival_rate": 0.002})
    asked = simulate(problem, "random", slots=2_000_000)
    network = SteppedNetwork(problem, 0)
    for action in np.random.default_rng(0).integers(2, size=300_000).tolist():
        network.step(action)
    assert network.metrics(network.totals())["packet_delay"] == approx(asked.packet_delay, rel=0.06)
    assert asked.packet_delay == approx(asked.chain["packet_delay"], rel=0.15)


def test_a_networks_threshold_and_fixed_probability_are_the_chains_rule():
    values = {**ALWAYS, **COSTS, "reservation": False}
    result = simulate_network({**values, "age_threshold": 4, "sending_probability": 0.5})
    assert close_to(result, "average_cost", evaluate(ALOHA, "fixed-probability:4,2", **values).average_cost)
    result = simulate_network({**values, "age_threshold": 4})
    assert close_to(result, "average_cost", evaluate(ALOHA, "threshold:4", **values).average_cost)


def test_long_stale_periods_cost_their_sum_of_powers():
    values = {"num_nodes": 500, "packet_size": 1, "updates": "always", "age_exponents": 1.5}
    result = simulate_network({**values, "access": "tdma"}, slots=64_000)
    assert result.average_cost == approx(np.mean(np.arange(1, 501) ** 1.5), rel=1e-9)


def test_a_policy_in_python_acts_as_the_built_in_rule_even_when_its_cache_overflows(monkeypatch):
    own = simulate(XD, "reserve-first", slots=20_000, with_chain=False)
    monkeypatch.setattr(state, "CACHE_SIZE", 64)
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


def test_an_unstable_network_says_that_it_has_not_converged():
    with pytest.warns(FreshmaWarning, match="not converged"):
        assert not simulate_network({"arrival_rate": 0.5}, slots=100_000).run["settled"]


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"access": "tmda"}, "Did you mean 'tdma'"),
        ({"access": "tdma", "multiplexing": "fd"}, "no reservations"),
        ({"trigger_threshold": 3, "max_batch": 2}, "max_batch"),
        ({"arrival_weights": [1, 2]}, "one weight"),
        ({"updates": "always", "buffer": "queue"}, "updates needs buffer=newest"),
        ({"delivery_probability": 0.5, "multiplexing": "fd"}, "needs slots"),
        ({"sending_probability": 0.1, "access": "tree"}, "need access=aloha"),
        ({"age_threshold": 20, "max_age": 10}, "no node would ever send"),
        ({"reservation": False, "access": "tree"}, "does not go with reservation=False"),
    ],
)
def test_a_contradictory_network_is_refused(parameters, message):
    with pytest.raises(FreshmaError, match=message):
        simulate_network(parameters)
