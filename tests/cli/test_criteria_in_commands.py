"""The command's flags for a criterion and for effort, and its models with names of their own."""

import dataclasses
import re
from unittest import mock

import pytest
from pytest import approx

import freshma as library
from freshma_agents.studies import effort
from support import FADING, freshma, freshma_json

pytestmark = pytest.mark.usefixtures("in_empty_folder")
PRICED = [FADING, "--set", "price=4"]
CRITERIA = [
    (["--horizon", 20, "--start", "age=10,bad_channel=1"], "total_cost", 152.599059, "20 slots, from age=10"),
    (["--discount", 0.95], "discounted_cost", 85.382488, "cost discounted by 0.95"),
]


@pytest.mark.parametrize("flags, cost_name, optimum, words", CRITERIA)
def test_every_command_follows_the_criterion_and_names_it(flags, cost_name, optimum, words):
    problem = [*PRICED, *flags]
    assert freshma_json("solve", *problem, "--out", "best")[cost_name] == approx(optimum)
    for policy in ("best", "optimal"):
        assert freshma_json("evaluate", *problem, "--policy", policy)[cost_name] == approx(optimum)
    found = freshma_json("bracket", *problem)
    assert (found["lower_bound"], found["upper_bound"]) == approx((optimum, optimum))
    for row in freshma_json("compare", *problem, "--policy", "random")["policies"]:
        assert row["gap"] == approx(row[cost_name] / optimum - 1, abs=1e-6)
    explained = freshma_json("explain", *problem, "--lines", 2)
    assert explained["gap"] == approx(explained[cost_name] / optimum - 1, abs=1e-6)
    trained = freshma_json("train", *problem, "--algo", "actor-critic", "--steps", 999)
    assert trained["gap"] == approx(trained[cost_name] / optimum - 1, abs=1e-6)
    assert trained["best_rule_gap"] == approx(trained["best_rule_cost"] / optimum - 1, abs=1e-6)
    for command in (["solve"], ["bracket"], ["evaluate", "--policy", "random"], ["explain", "--lines", 2]):
        assert words in freshma(*command, *problem).stdout.splitlines()[0]


@pytest.mark.parametrize(
    "typed",
    [
        ["--start", "age=10", "--start", "bad_channel=1"],
        ["--start", '{"age": 10, "bad_channel": 1}'],
        ["--set", "start=age=10, bad_channel=1"],
    ],
)
def test_a_start_may_be_typed_in_several_ways(typed):
    solved = freshma_json("solve", *PRICED, "--set", "horizon=2e1", *typed)
    assert solved["criterion"] == {"horizon": 20, "start": {"age": 10, "bad_channel": 1}}


@pytest.mark.parametrize(
    "arguments, named",
    [
        (["solve", FADING, "--start", "10"], "--start field=value"),
        (["solve", FADING, "--start", "age=1", "--start", "age=2"], "age is given twice"),
        (["solve", FADING, "--start", "age=1.5"], "start['age']=1.5"),
        (["solve", FADING, "--start", "bad_channel=1"], "no state of this model"),
        (["solve", FADING, "--horizon", 5, "--set", "horizon=6"], "horizon is given twice"),
        (["compare", FADING, "--horizon", 5, "--budget", "transmissions=0.3"], "with a horizon"),
        (["train", FADING, "--no-bracket", "--bracket-seconds", 5], "--bracket-seconds limits a bracket"),
        (["compare", FADING, "--simulation-steps", 0], "simulation_steps=0"),
        (["solve", "randomaccess"], "each node decides alone"),
    ],
)
def test_a_bad_criterion_or_effort_is_refused_by_name(arguments, named):
    result = freshma(*arguments)
    assert result.exit_code == 2 and named in result.stderr


def test_flags_set_the_effort_of_the_bracket_and_of_simulations(short_simulations):
    hidden = [FADING, "--set", "channel_seen=false", "--set", "max_age=4", "--algo", "none"]
    with mock.patch.object(effort, "bracket", wraps=effort.bracket) as bracket:
        freshma_json("compare", *hidden, "--bracket-width", 0.5, "--bracket-gigabytes", 1)
    assert {"width": 0.5, "gigabytes": 1}.items() <= bracket.call_args.kwargs.items()
    large = ["arq", "--set", "max_states=2", "--set", "max_age=3", "--policy", "random", "--no-bracket"]
    rows = [freshma_json("compare", *large, "--simulation-steps", steps)["policies"][-1] for steps in ("20k", "2M")]
    rough, fine = (high - low for low, high in (row["intervals"]["average_cost"] for row in rows))
    assert rough > 3 * fine


def test_set_means_the_models_parameter_and_a_flag_the_option():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Deadline(library.ARQ):
        horizon: int = library.integer(4, "the model's own")
        tallies = ("cost", "gap", "age_cap_share")

    library.register("commands/Deadline-v0", Deadline)
    arguments = ["evaluate", "commands/Deadline-v0", "--set", "horizon=7", "--horizon", 3, "--policy", "random"]
    printed = freshma_json(*arguments)
    assert (printed["parameters"]["horizon"], printed["criterion"], printed["mean_gap"]) == (7, {"horizon": 3}, 0.5)
    assert re.search(r"mean_gap +0.5\n", freshma(*arguments).stdout)
