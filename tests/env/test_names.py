"""A user's names never clash with freshma's own in silence."""

import dataclasses
import inspect

import gymnasium as gym
import pytest

import freshma
from freshma_env import Criterion, FreshmaError, FreshmaWarning
from freshma_env.keywords import takes_parameters
from freshma_env.problem import problem_of
from freshma_env.result_keys import flat_metrics, keeping_both


@dataclasses.dataclass(frozen=True, kw_only=True)
class Clashing(freshma.ARQ):
    width: float = freshma.real(0.0, "like an option of bracket")
    horizon: int = freshma.integer(4, "like a part of the criterion")
    discount: float = freshma.real(0.5, "like a released keyword")
    max_states: int = freshma.integer(7, "like an option of a problem")


freshma.register("names/Clashing-v0", Clashing)
SOURCES = [(Clashing(), {}), ("names/Clashing-v0", {}), ("freshma/Scheduling-v0", {"node": "names/Clashing-v0"})]


@takes_parameters
def entry_point(env, *, width=None, **parameters):
    problem = problem_of(env, parameters)
    return getattr(problem.model, "nodes", [problem.model])[0], problem, width


@pytest.mark.parametrize(("source", "more"), SOURCES)
def test_a_keyword_with_two_meanings_keeps_its_old_one_and_warns(source, more):
    with pytest.warns(FreshmaWarning, match=r"width is both .* taken as the option.*parameters=\{'width'") as caught:
        model, _, width = entry_point(source, width=2, **more)
    assert (model.width, width, caught[0].filename) == (0, 2, __file__)
    with pytest.warns(FreshmaWarning, match="horizon is both .* taken as the model's parameter"):
        model, problem, _ = entry_point(source, horizon=9, **more)
    assert model.horizon == 9 and problem.criterion.is_default
    with pytest.warns(FreshmaWarning, match="max_states is both .* taken as the option"):
        model, problem, _ = entry_point(source, max_states=99, **more)
    assert (model.max_states, problem.max_states) == (7, 99)


@pytest.mark.filterwarnings("error::freshma_env.FreshmaWarning")
@pytest.mark.parametrize(("source", "more"), SOURCES)
def test_parameters_say_which_is_meant(source, more):
    own = {"width": 2, "horizon": 9, "max_states": 3}
    model, problem, width = entry_point(source, parameters=own, width=0.1, horizon=20, price=5, **more)
    assert model == Clashing(**own, price=5) and (problem.criterion, width) == (Criterion(horizon=20), 0.1)
    assert entry_point(source, parameters={}, horizon=20, **more)[1].criterion.horizon == 20


def test_gymnasium_warns_too():
    with pytest.warns(FreshmaWarning, match="horizon is both"):
        assert gym.make("names/Clashing-v0", horizon=9).unwrapped.horizon == 9


def test_a_tally_or_measure_may_have_the_name_of_a_result():
    tallied = type("Tallied", (freshma.ARQ,), {"tallies": ("cost", "gap", "age_cap_share")})
    with pytest.warns(FreshmaWarning, match=r"result.metrics\['gap'\].* 'mean_gap'"):
        problem_of(tallied())
    with pytest.warns(FreshmaWarning, match="'mean_name'"):
        problem_of(freshma.ARQ(), {"measures": {"name": max}})
    assert flat_metrics({"gap": 1, "late": 2}) == {"mean_gap": 1, "late": 2}
    assert keeping_both({"a": 1}, {"a": 2, "x_a": 3}, "x_") == {"a": 1, "x_x_a": 2, "x_a": 3}


@pytest.mark.filterwarnings("ignore:A tally or measure")
@pytest.mark.parametrize(
    ("tallies", "options", "message"),
    [
        (("age", "cost", "x"), {}, "Put 'cost' first"),
        (("cost", "x", "x"), {}, "entry 'x' already"),
        (("cost", "gap", "mean_gap"), {}, "entry 'mean_gap' already"),
        (("cost", "average_cost", "x"), {}, "entry 'average_cost' already"),
        (("cost", "total_cost", "x"), {"horizon": 3}, "entry 'total_cost' already"),
        (("cost", "x", "y"), {"measures": {"x": max}}, "entry 'x' already"),
    ],
)
def test_names_that_cannot_be_told_apart_are_refused(tallies, options, message):
    with pytest.raises(FreshmaError, match=message):
        problem_of(type("Tallied", (freshma.ARQ,), {"tallies": tallies})(), options)


def test_every_function_with_options_beside_parameters_warns_of_clashes():
    lacking = []
    for name in freshma.__all__:
        value = getattr(freshma, name)
        function = value.__init__ if inspect.isclass(value) else value
        arguments = list(inspect.signature(function).parameters) if inspect.isfunction(function) else []
        if "env" in arguments and "parameters" in arguments and function.__code__ is not entry_point.__code__:
            lacking.append(name)
    assert not lacking


def test_a_parameter_of_both_a_network_and_its_nodes_warns():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Wide(freshma.ARQ):
        channels: int = freshma.integer(1, "like the network's")

    with pytest.warns(FreshmaWarning, match="channels is set for the network"):
        network = problem_of("freshma/Scheduling-v0", {"node": "model/Wide", "channels": 2, "max_age": 2}).model
    assert (network.channels, network.nodes[0].channels) == (2, 1)
