import json
import pickle
import warnings

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

import freshma
from freshma import ARQ, Fading, FreshmaError, Harvesting, MarkovSource, RandomAccess, parallel_env
from freshma_env.node_vector import NodeVectorEnv
from freshma_env.problem import problem_of
from local_nodes import Radio

LOST = {"delivery": 0}


def mixed(**options):
    nodes = [ARQ(max_age=4), Harvesting(max_age=4), Fading(max_age=4, channel_seen=False), MarkovSource(), Radio()]
    return RandomAccess(nodes, collided=LOST, **options)


@pytest.mark.parametrize("options", [{}, {"feedback": True, "reception": (0.9, 0.5)}])
def test_passes_pettingzoos_tests(options):
    network = mixed(**options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", r"reset\(\) takes no options")
        parallel_api_test(parallel_env(network, max_cycles=100), num_cycles=200)
        parallel_seed_test(lambda: parallel_env(network))


def test_a_collided_node_pays_and_a_masked_one_does_not_send():
    battery = Harvesting(max_age=4, battery_size=2, harvest_probability=1e-12, delivery_probability=1, price=10)
    start = {"age_0": 2, "battery_0": 2, "age_1": 2, "battery_1": 1}
    env = parallel_env(RandomAccess([battery] * 3, feedback=True), start=start)
    observations, infos = env.reset(seed=0)
    assert [info["action_mask"].tolist() for info in infos.values()] == [[1, 1], [1, 1], [1, 0]]
    observations, rewards, _, _, infos = env.step(dict.fromkeys(env.agents, 1))
    assert [info["cost"] for info in infos.values()] == [12, 12, 0] and rewards["node_2"] == -8
    assert observations["node_0"].tolist() == [0.75, 0.5, 0, 0, 1]
    observations, _, _, _, infos = env.step(dict.fromkeys(env.agents, 1))
    assert [info["decoded"] for info in infos.values()] == [True, False, False]
    assert [seen.tolist() for seen in observations.values()][:2] == [[0.25, 0, 0, 1, 0], [1, 0, 0, 1, 0]]


def test_the_batch_shows_each_node_what_the_environment_does():
    network = mixed(feedback=True)
    env, batch = parallel_env(network), NodeVectorEnv(problem_of(network), 1)
    env.reset(seed=3), batch.reset(seed=3)
    for sends in np.random.default_rng(0).random((50, 5)) < 0.3:
        observations, _, _, _, infos = env.step(dict(zip(env.agents, sends.astype(int), strict=True)))
        padded, rewards, _, _, info = batch.step(sends)
        for node, name in enumerate(env.agents):
            assert padded[node, : len(observations[name])].tolist() == observations[name].tolist()
            assert (-rewards[node], info["action_mask"][node, 1]) == (
                infos[name]["cost"],
                infos[name]["action_mask"][1],
            )


def test_a_network_survives_json_and_pickle():
    network = mixed(feedback=True, reception=[1, 0.5])
    stored = json.loads(json.dumps(problem_of(network).to_json()))
    assert problem_of(stored).model == network == pickle.loads(pickle.dumps(network)) != mixed()


def test_a_node_from_arrays_takes_a_model_as_its_collided_step():
    older, fresh = np.eye(3)[[1, 2, 2]], np.eye(3)[[1, 1, 1]]
    node, lost = (freshma.from_arrays([older, sent], costs=[0, 1, 2]) for sent in (fresh, older))
    network = RandomAccess([node] * 2, collided=[lost] * 2)
    same = RandomAccess([ARQ(delivery_probability=1, max_age=2)] * 2)
    with warnings.catch_warnings(action="ignore"):
        assert freshma.evaluate(network, "aloha:0.4").average_cost == pytest.approx(
            freshma.evaluate(same, "aloha:0.4").average_cost
        )
    assert problem_of(json.loads(json.dumps(problem_of(network).to_json()))).model == network


@pytest.mark.parametrize(
    "nodes, options, message",
    [
        ([freshma.Polling(num_nodes=3)], {}, "exactly two actions"),
        ([], {}, "no nodes"),
        ([Radio()], {}, "needs `collided`"),
        ([Radio()], {"collided": {"delivery": 0.3}}, "still delivers"),
        ([Radio()], {"collided": {"price": 0}}, "still delivers"),
        ([Radio()], {"collided": {"price": 2}}, "still delivers"),
        ([Radio(delivery=0.8)], {"collided": {"delivery": 1}}, "still delivers"),
        ([Radio(delivery=0.8)], {"collided": {"at_second_try": 0}}, "still delivers"),
        ([MarkovSource()], {"collided": {"delivery_probability": 0.1}}, "still delivers"),
        ([Radio()], {"collided": {**LOST, "max_age": 2}}, "changes the fields"),
        ([Radio()], {"collided": {"delivery": -1}}, "collided does not fit nodes\\[0\\]"),
        ([Radio(), ARQ()], {"collided": {"delivry": 0}}, "fits no node.*Did you mean 'delivery'"),
        ([ARQ()], {"collided": "delivery"}, "a dict"),
        ([ARQ()], {"collided": [ARQ()] * 2}, "one for each"),
        *(([ARQ()], {"reception": bad}, "reception") for bad in ((), 1, "1", (1.5,), (1, -0.1), (np.nan,), (0, 0))),
        ([ARQ()], {"feedback": "maybe"}, "true or false"),
    ],
)
def test_a_bad_network_is_refused(nodes, options, message):
    with pytest.raises(FreshmaError, match=message):
        RandomAccess(nodes, **options)


@pytest.mark.parametrize(
    "actions, message",
    [({"node_0": 1}, "'node_1' is missing"), ({"node_0": 1, "node_1": 0, "node_2": 0}, "Unknown agent 'node_2'")],
)
def test_a_missing_or_unknown_agent_is_named(actions, message):
    network = RandomAccess([ARQ(max_age=3)] * 2)
    env = parallel_env(network)
    env.reset()
    with pytest.raises(FreshmaError, match=message):
        env.step(actions)
    with pytest.raises(FreshmaError, match=message):
        freshma.evaluate(network, dict.fromkeys(actions, "aloha:0.5"))


@pytest.mark.parametrize(
    "call",
    [
        freshma.solve,
        freshma.build_kernel,
        freshma.make,
        lambda network: freshma.simulate(network, "aloha:0.5"),
        lambda network: freshma.tradeoff(network, "transmissions"),
    ],
)
def test_what_needs_a_single_agent_is_refused(call):
    with warnings.catch_warnings(action="error"), pytest.raises(FreshmaError, match=r"decides? alone"):
        call(RandomAccess([ARQ(max_age=3)] * 2))


@pytest.mark.parametrize("option", [{"horizon": 5}, {"budgets": {"transmissions": 0.1}}, {"observation": "index"}])
def test_the_environment_ignores_no_option(option):
    with pytest.raises(FreshmaError, match=next(iter(option))):
        parallel_env(RandomAccess([ARQ(max_age=3)] * 2), **option)
