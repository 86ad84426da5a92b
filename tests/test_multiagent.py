import warnings

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

from freshma_env import FreshmaError
from freshma_env.multiagent import NodeBatch, parallel_env
from freshma_planners import evaluate
from support import ALOHA


def test_passes_pettingzoos_tests():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel_api_test(parallel_env(num_nodes=3, max_cycles=200), num_cycles=1000)
        parallel_seed_test(lambda: parallel_env(num_nodes=3))


def test_nodes_that_flip_coins_match_the_aloha_chain():
    values = {"num_nodes": 3, "arrival_rate": 0.4, "max_age": 6}
    batch, generator = NodeBatch(400, **values), np.random.default_rng(0)
    seen, costs = batch.reset(0), []
    for _ in range(1100):
        seen, rewards = batch.step((seen[..., 0] > 1.5 / 6) & (generator.random((400, 3)) < 1 / 2))
        costs.append(-rewards)
    means = np.mean(costs[100:], axis=0)
    exact = evaluate(ALOHA, lambda seen: (2 - 1) * 3 + (2 - 1), **values).average_aoii
    assert means.mean() == pytest.approx(exact, abs=4 * means.std() / 20)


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
