import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from freshma_env import FreshmaError, FreshmaWarning
from freshma_planners import analyze, evaluate
from support import ALOHA, FD


@given(st.floats(0.02, 2), st.integers(1, 3))
def test_exact_aloha_is_the_chain_with_a_distant_age_cap(rate, size):
    values = {"num_nodes": 2, "arrival_rate": rate, "packet_size": size}
    capped = evaluate(ALOHA, "aloha", max_age=70, **values).average_aoii
    assert analyze("aloha-aoii", **values)["average_aoii"] == approx(capped, rel=1e-4)


def test_exact_aloha_needs_memory_in_proportion_to_the_nodes_and_meets_the_mean_field():
    peaks = []
    for nodes in (1000, 1000, 10_000):
        tracemalloc.start()
        result = analyze("mean-field-aoii", num_nodes=nodes, arrival_rate=0.4)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert result["average_aoii"] == approx(result["exact_average_aoii"], rel=1 / nodes)
    assert peaks[2] < 11 * peaks[1]


@pytest.mark.parametrize("rate", [0.01, 0.17, 0.175, 0.18, 5])
def test_exact_aloha_stays_in_range_where_most_states_underflow(rate):
    aoii = analyze("aloha-aoii", num_nodes=10_000, arrival_rate=rate)["average_aoii"]
    # Between a node that never waits and one that waits its turn among all the others.
    assert 9.9 * rate / 10_000 < aoii < 10_000 * (3 + 2.7183)


def test_no_neighbouring_bandwidth_is_better():
    values = {"arrival_rate": 0.12, "trigger_threshold": 2}
    best = analyze("fd-bandwidth", **values)
    for change in (-0.05, -0.002, 0.002, 0.05):
        other = evaluate(FD, "fixed", reservation_bandwidth=best["reservation_bandwidth"] + change, **values)
        assert other.peak_aoii > best["peak_aoii"]


@pytest.mark.parametrize(
    "analysis, parameters, message",
    [
        ("fd-bandwidth", {"arrival_rate": 0.18}, r"stable range is 0 < arrival_rate < 0\.1749"),
        ("mean-field-peak-aoii", {"arrival_rate": 0.34}, r"stable range is .* 0\.3333"),
        ("aloha-aoii", {"num_nodes": 10**8}, "too large"),
        ("aloha-aoii", {"nodes": 3}, "Did you mean 'num_nodes'"),
        ("mean-field", {}, "Did you mean 'mean-field-aoii'"),
    ],
)
def test_bad_input_is_refused(analysis, parameters, message):
    with pytest.raises(FreshmaError, match=message):
        analyze(analysis, **parameters)


@pytest.mark.parametrize(
    "analysis, parameters, message",
    [
        ("fd-bandwidth", {"arrival_rate": 0.172, "queue_limit": 4}, "edge of the stable range"),
        ("mean-field-aoii", {"arrival_rate": 0.1}, "too light"),
        ("mean-field-peak-aoii", {"arrival_rate": 0.02}, "too light"),
        ("mean-field-peak-aoii", {"arrival_rate": 0.2, "num_nodes": 20}, "Too few nodes contend"),
        ("mean-field-peak-aoii", {"arrival_rate": 0.3, "buffer_size": 5}, "Raise buffer_size"),
    ],
)
def test_a_doubtful_answer_warns(analysis, parameters, message):
    with pytest.warns(FreshmaWarning, match=message):
        analyze(analysis, **parameters)


def test_a_fixed_point_that_does_not_converge_says_so():
    with pytest.warns(FreshmaWarning, match="did not converge"):
        assert not analyze("mean-field-peak-aoii", max_iterations=3)["converged"]
