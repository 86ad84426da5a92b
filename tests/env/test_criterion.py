"""The criterion as a part of the problem, and the episodes that it gives an environment."""

import dataclasses
import pickle

import pytest

import freshma
from freshma_env import Criterion, FreshmaError
from freshma_env.kernel.exploring import explore_cached
from freshma_env.problem import problem_of

FADING = "freshma/Fading-v0"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Planned(freshma.ARQ):
    horizon: int = freshma.integer(4, "a parameter with the name of a part of the criterion")


def test_the_criterion_is_part_of_the_problem():
    problem = problem_of(FADING, {"horizon": 20, "start": {"age": 10}})
    assert problem.criterion == Criterion(horizon=20, start={"age": 10})
    assert problem.to_json()["criterion"] == {"horizon": 20, "start": {"age": 10}}
    space = explore_cached(problem.model, problem.max_states)
    assert space.states[problem.start_in(space)].tolist() == problem.start_state.tolist() == [10, 0]
    assert problem_of(problem, {"horizon": 5, "discount": None}).criterion == Criterion(horizon=5, start={"age": 10})
    assert problem_of(problem, {"criterion": {"discount": 0.9}}).criterion == Criterion(discount=0.9)
    assert pickle.loads(pickle.dumps(problem)) == problem != problem.without_criterion()


def test_the_default_criterion_leaves_no_trace():
    problem = problem_of(FADING, {"start": {"age": 0}, "horizon": None})
    assert problem == problem_of(FADING)
    assert problem.to_json().keys() == {"env_id", "parameters", "observation"}
    del vars(problem)["criterion"]
    assert pickle.loads(pickle.dumps(problem)).criterion.is_default


@pytest.mark.parametrize(
    ("source", "given", "message"),
    [
        (FADING, {"horizon": 0}, "horizon=0 is not allowed"),
        (FADING, {"horizon": 2.5}, "horizon=2.5 is not allowed"),
        (FADING, {"discount": 1}, "discount=1 is not allowed"),
        (FADING, {"horizon": 5, "discount": 0.9}, "horizon .* together with a discount"),
        (FADING, {"horizon": 5, "budgets": {"transmissions": 0.3}}, "Budgets .* with a horizon"),
        (FADING, {"discount": 0.9, "budgets": {"transmissions": 0.3}}, "Budgets .* with a discount"),
        (FADING, {"start": 3}, "start=3 is not allowed"),
        (FADING, {"start": {"age": -1}}, r"start\['age'\]=-1 is not allowed"),
        (FADING, {"start": {"age": 10**6}}, "start=.* is no state.* from 0 to"),
        (FADING, {"start": {"agee": 0}}, "start=.* is no state.* Did you mean 'age'"),
        (FADING, {"criterion": {"horizen": 3}}, "Did you mean 'horizon'"),
        ("freshma/Scheduling-v0", {"channels": 2, "horizon": 5}, "several channels .* with a horizon"),
    ],
)
def test_bad_criteria_are_refused_by_name(source, given, message):
    with pytest.raises(FreshmaError, match=message):
        problem_of(source, given)


def test_a_start_that_is_never_reached_is_refused():
    problem = problem_of(freshma.from_arrays([[[1, 0], [1, 0]]], [0, 1]), {"start": {"state": 1}})
    assert problem.start_in(explore_cached(problem.model, 10)) == 1
    problem = problem_of(freshma.Harvesting(), {"start": {"battery": 5}})
    with pytest.raises(FreshmaError, match=r"start=.* is no state .* never leads to it"):
        problem.start_in(explore_cached(problem.model, problem.max_states))


def test_a_model_keeps_its_own_parameter_called_horizon():
    problem = problem_of(Planned(), {"horizon": 7, "criterion": {"horizon": 9}})
    assert (problem.model.horizon, problem.criterion.horizon) == (7, 9)
    network = problem_of("freshma/Scheduling-v0", {"node": "model/Planned", "horizon": 7, "discount": 0.5})
    assert (network.model.nodes[0].horizon, network.criterion) == (7, Criterion(discount=0.5))
