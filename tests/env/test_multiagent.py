import warnings

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

from freshma_env import FreshmaError, FreshmaWarning
from freshma_env.multiagent import NodeBatch, parallel_env
from freshma_planners import evaluate
from support import ALOHA, POLLING

CHANNELS = {"delivery_probability": (0.9, 0.5, 0.7), "cost_weights": (1, 2, 3), "age_exponents": (2, 1, 1)}


@pytest.mark.parametrize("options", [{}, {**CHANNELS, "observation": "numbered", "reservation": False}])
def test_passes_pettingzoos_tests(options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # The test passes options that mean nothing.
        warnings.filterwarnings("ignore", r"reset\(\) takes no options")
        parallel_api_test(parallel_env(num_nodes=3, max_cycles=200, **options), num_cycles=1000)
        parallel_seed_test(lambda: parallel_env(num_nodes=3, **options))


def test_an_option_of_reset_is_not_ignored_in_silence():
    with pytest.warns(FreshmaWarning, match="state had no effect"):
        parallel_env().reset(options={"state": {}})


def assert_costs(expected, batch, sends):
    seen, costs = batch.reset(0), []
    for _ in range(1100):
        seen, rewards = batch.step(sends(dict(zip(batch.feature_names, np.moveaxis(seen, 2, 0), strict=True))))
        costs.append(-rewards)
    means = np.mean(costs[100:], axis=0)
    assert means.mean() == pytest.approx(expected, abs=4 * means.std() / np.sqrt(len(means)))


@pytest.mark.parametrize(
    "options", [{"arrival_rate": 0.4}, CHANNELS, {"updates": "always", "reservation": False, "packet_size": 2}]
)
def test_nodes_that_flip_coins_match_the_aloha_chain(options):
    values, generator = {"num_nodes": 3, "max_age": 6, **options}, np.random.default_rng(0)
    exact = evaluate(ALOHA, "fixed-probability:2,2", **values).average_cost
    assert_costs(
        exact, NodeBatch(400, **values), lambda seen: (seen["age"] > 0.25) & (generator.random((400, 3)) < 0.5)
    )


@pytest.mark.parametrize("options", [{}, {**CHANNELS, "reservation": False}])
def test_numbered_nodes_that_take_turns_match_round_robin(options):
    values = {"num_nodes": 3, "arrival_rate": 0.4, "max_age": 6, **options}
    exact = evaluate(POLLING, "round-robin", **values).average_cost
    batch = NodeBatch(400, observation="numbered", **values)
    assert_costs(exact, batch, lambda seen: seen["own_turn"] * (seen["number"] == seen["time"]))


def test_every_node_learns_of_an_erasure():
    batch = NodeBatch(100, updates="always", reservation=False, packet_size=1, delivery_probability=0.5)
    batch.reset(0)
    seen = [batch.step(np.tile([1, 0], (100, 1)))[0] for _ in range(2)][-1]
    erased = seen[:, 0, 0] > 0.15
    assert 30 < erased.sum() < 70 and (seen[..., batch.feature_names.index("erased")] == erased[:, None]).all()


def test_a_node_hears_collisions_but_not_the_others_ages():
    env = parallel_env(arrival_rate=100)
    env.reset(seed=0)
    env.step({"node_0": 1, "node_1": 1})
    seen = env.step({"node_0": 1, "node_1": 1})[0]
    assert seen["node_0"].tolist() == pytest.approx([0.2, 1, 1, 0, 1, 0, 1, 0], abs=1e-5)


@pytest.mark.parametrize("actions", [{"node_0": 1}, {"node_0": 2, "node_1": 0}, {"node_0": 0.5, "node_1": 0}])
def test_bad_actions_are_refused(actions):
    env = parallel_env()
    env.reset()
    with pytest.raises(FreshmaError, match="action"):
        env.step(actions)
