import dataclasses
import json
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from freshma_env import FreshmaError, FreshmaWarning, ModelTooLargeError
from freshma_env.problem import problem_of
from freshma_env.registry import ENTRIES
from freshma_planners import evaluate, solve
from strategies import PARAMETERS
from support import ALOHA, FD, POLLING, SMALL, TD, TREE, XD

EVERY_PARAMETER = [
    (env_id, field.name) for env_id in SMALL for field in dataclasses.fields(ENTRIES[env_id].model_type())
]
NONSENSE = (
    st.integers(max_value=-1)
    | st.floats(max_value=-1e-9)
    | st.sampled_from([np.nan, np.inf, True, "3", b"1", 1j, [], {}, [np.nan], 10**400, np.array([[1, 2]])])
)


@pytest.mark.parametrize("env_id, name", EVERY_PARAMETER)
@given(value=NONSENSE)
def test_a_bad_value_is_refused_by_name(env_id, name, value):
    assume(not (name == "reservation" and value is True))
    with pytest.raises(FreshmaError, match=name):
        gym.make(env_id, **{name: value})


@pytest.mark.parametrize("env_id", SMALL)
@given(data=st.data())
def test_parameters_survive_json(env_id, data):
    model = problem_of(env_id, data.draw(PARAMETERS[env_id])).model
    assert problem_of(env_id, json.loads(json.dumps(model.parameters()))).model == model


def test_numpy_scalars_are_plain_numbers():
    given_as_numpy = {"num_nodes": np.int16(3), "arrival_rate": np.float32(0.2), "cost": np.str_("work")}
    assert problem_of(XD, given_as_numpy).model == problem_of(XD, {"num_nodes": 3}).model


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: gym.make(XD, arival_rate=0.1), "Did you mean 'arrival_rate'"),
        (lambda: gym.make(XD, num_nodes=2.5), "integer"),
        (lambda: gym.make(XD, observation="indx"), "Did you mean 'index'"),
        (lambda: gym.make(TD, observation="receiver"), "no observation='receiver'"),
        (lambda: gym.make(POLLING, arrival_weights=[1, 2, 3]), "one weight for each node"),
        (lambda: gym.make(TREE, split_probabilities=[0.3]), "holds 0.5"),
        (lambda: gym.make(FD, arrival_rate=0.2), r"stable range is 0 < arrival_rate < 0\.1749"),
        (lambda: solve("freshma/Poling-v0"), "Did you mean 'freshma/Polling-v0'"),
        (lambda: solve("xd"), "Did you mean 'freshma/XD-v0'"),
        (lambda: solve(gym.make("CartPole-v1")), "not a freshma environment"),
        (lambda: solve(gym.make(XD), num_nodes=3), "has its parameters already"),
        (lambda: solve(XD, discount=1), "below 1"),
        (lambda: evaluate(XD, "reserve_first"), "Did you mean 'reserve-first'"),
    ],
)
def test_the_error_names_the_fix(call, message):
    with pytest.raises(FreshmaError, match=message):
        call()


@pytest.mark.parametrize("env_id, parameters", [(XD, {}), (TD, {}), (FD, {"reservation_bandwidth": 0.5})])
def test_overload_warns(env_id, parameters):
    with pytest.warns(FreshmaWarning, match="overloaded.*arrival_rate below"):
        gym.make(env_id, arrival_rate=0.4, **parameters)


def test_loss_warns_and_says_what_to_raise():
    with pytest.warns(FreshmaWarning, match="loss_rate is .* Raise max_packets"):
        solve(XD, max_packets=4)


@pytest.mark.parametrize(
    "env_id, parameters, named",
    [
        (XD, {"num_nodes": 200, "max_packets": 100_000}, "max_packets"),
        (XD, {"max_interval": 12}, "max_interval"),
        (XD, {"num_nodes": 20, "resolver": "tree", "max_depth": 8}, "max_depth"),
        (TD, {"queue_limit": 100}, "queue_limit"),
        (FD, {"queue_limit": 100_000, "reservation_bandwidth": 0.4}, "queue_limit"),
        (POLLING, {"num_nodes": 1000}, "num_nodes"),
        (ALOHA, {"num_nodes": 8}, "max_age"),
        (TREE, {"num_nodes": 6}, "max_depth"),
    ],
)
def test_a_huge_model_is_refused_without_a_search_but_steps(env_id, parameters, named):
    env = gym.make(env_id, **parameters)
    tracemalloc.start()
    try:
        with pytest.raises(ModelTooLargeError, match=named):
            solve(env)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    env.reset(seed=0)
    assert sum(env.step(1)[1] for _ in range(200)) < 0


def test_the_size_limit_is_exact_and_adjustable():
    states = solve(TD, **SMALL[TD]).states
    assert solve(TD, max_states=states, **SMALL[TD]).converged
    with pytest.raises(ModelTooLargeError, match="max_states"):
        solve(TD, max_states=states - 1, **SMALL[TD])
