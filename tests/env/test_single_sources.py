"""The four single sources, against closed forms and a linear programme's values."""

import ast
import json
import shlex

import pytest
from pytest import approx

import freshma
from freshma import ARQ, Fading, FreshmaWarning, Harvesting, evaluate, solve
from support import ROOT

CASES = json.loads((ROOT / "tests/reference-values-budgets.json").read_text("utf-8"))


@pytest.mark.parametrize("case", [case for case in CASES if "--budget" not in case["command"]])
def test_the_optimum_meets_the_reference_value(case):
    cost = solve(shlex.split(case["command"])[1], **case["params"]).average_cost
    assert cost == approx(case["expect"]["average_cost"], rel=case["rtol"])


@pytest.mark.parametrize("loss, threshold", [(0.5, 1), (0.5, 4), (0.3, 7), (0.0, 3)])
def test_a_threshold_on_arq_meets_the_closed_form(loss, threshold):
    result = evaluate(ARQ(delivery_probability=1 - loss), f"threshold:{threshold}")
    cycle = threshold * (1 - loss) + loss
    assert result.transmissions == approx(1 / cycle)
    assert result.average_cost == approx((cycle**2 + loss) / (2 * (1 - loss) * cycle) + 0.5)


@pytest.mark.parametrize("stay, price, optimum", [(0.9, 5, 7.541572), (0.95, 10, 11.341743)])
def test_a_channel_that_is_seen(stay, price, optimum):
    model = Fading(good_delivery=1, bad_delivery=0, max_age=30, stay_probability=stay, price=price)
    assert solve(model).average_cost == approx(optimum, abs=1e-6)


def test_an_empty_battery_sends_nothing_and_pays_nothing():
    result = evaluate(Harvesting(harvest_probability=0.2, price=10, cost_weight=0), "threshold:0")
    assert (result.transmissions, result.average_cost) == approx((0.2, 2))


def test_a_tight_cap_is_warned_of():
    with pytest.warns(FreshmaWarning, match="age is at its cap 25.0% of the time"):
        evaluate(ARQ(max_age=3), "threshold:0")


@pytest.mark.parametrize("name", ["arq", "markov_source", "fading", "harvesting"])
def test_a_source_imports_only_public_names(name):
    tree = ast.parse((ROOT / f"freshma_env/models/sources/{name}.py").read_bytes())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and "freshma" in node.module]
    assert imports and {alias.name for node in imports for alias in node.names} <= set(freshma.__all__)
