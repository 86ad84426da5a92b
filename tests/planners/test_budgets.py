"""The constrained optimum and the trade-off curve, against reference values and SciPy's linear programme."""

import dataclasses
import json
import shlex

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize

import freshma
from freshma import (
    ARQ,
    Fading,
    FreshmaError,
    FreshmaWarning,
    MarkovSource,
    best_rule,
    compare,
    evaluate,
    solve,
    tradeoff,
)
from freshma_planners.evaluation import rules
from support import POLLING, ROOT

CASES = json.loads((ROOT / "tests/reference-values-budgets.json").read_text("utf-8"))
LATE = {"late": lambda state, action: state["age"] > 10}


@freshma.compiled
def move(state, action, p, chance, tally):
    tally[0] += p.costs[state[0], action]
    tally[1] += p.energy[state[0], action]
    state[0] = freshma.pick(chance, p.moves[action, state[0]])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tabular(freshma.Model):
    moves: np.ndarray
    costs: np.ndarray
    energy: np.ndarray
    stages = (move,)
    tallies = ("cost", "energy")

    def fields(self):
        return {"place": len(self.costs) - 1}

    def action_names(self):
        return [str(action) for action in range(len(self.moves))]


def random_model(seed, period):
    """Each class of the period leads to all of the next, so every policy has one closed class."""
    generator, size = np.random.default_rng(seed), 6
    phases = np.arange(size) % period
    moves = generator.random((3, size, size)) ** 4 * ((phases[:, None] + 1) % period == phases)
    costs, energy, heat = generator.normal(size=(3, size, 3))
    return Tabular(moves=moves / moves.sum(axis=2, keepdims=True), costs=costs, energy=energy), heat


def linear_programme(model, usages, limits):
    """Over the long-run shares of each state and action."""
    actions, size, _ = model.moves.shape
    balance = np.repeat(np.eye(size), actions, axis=1) - model.moves.transpose(2, 1, 0).reshape(size, -1)
    equal, right = np.vstack([balance, np.ones(size * actions)]), np.eye(size + 1)[-1]
    return optimize.linprog(model.costs.ravel(), [usage.ravel() for usage in usages], limits, equal, right)


@pytest.mark.parametrize("case", [case for case in CASES if "--budget" in case["command"]])
def test_the_optimum_meets_the_reference_value(case):
    _, env_id, _, budget = shlex.split(case["command"])
    name, limit = budget.split("=")
    best = solve(env_id, budgets={name: float(limit)}, **case["params"])
    assert best.converged and best.lower_bound <= best.average_cost <= best.lower_bound + 1e-6
    assert best.average_cost == approx(case["expect"]["average_cost"], rel=case["rtol"])
    assert best.metrics[name] == approx(float(limit), abs=1e-10) and best.over_budget is False


def test_a_tally_and_a_measure_at_once_and_the_saved_policy(tmp_path):
    limits = {"transmissions": 0.4, "late": 0.055}
    best = solve(Fading(), budgets=limits, measures=LATE)
    assert best.average_cost == approx(3.993282, abs=1e-6)
    assert best.prices == approx({"transmissions": 7.7716, "late": 8.8006}, abs=1e-4)
    again = evaluate(Fading(), freshma.load_policy(best.policy.save(tmp_path)), measures=LATE)
    assert (again.average_cost, again.transmissions, again.late) == approx((best.average_cost, 0.4, 0.055))


def test_three_nodes_on_one_channel_with_a_budget_each():
    network = freshma.Scheduling([ARQ(delivery_probability=each, max_age=12) for each in (0.9, 0.7, 0.5)])
    best = solve(network, budgets={f"transmissions_{node}": 0.2 for node in range(3)})
    assert best.converged and best.average_cost == approx(4.372156, abs=1e-6)
    assert list(best.prices.values()) == approx([4.5281, 5.5844, 7.3983], abs=1e-4)
    assert [best.metrics[name] for name in best.prices] == approx([0.2] * 3, abs=1e-11)


@pytest.mark.parametrize("stay, threshold", [(0.2, 15), (0.4, 12), (0.6, 10), (0.8, 7)])
def test_the_markov_source_mixes_two_thresholds(stay, threshold):
    frame = solve(MarkovSource(stay_probability=stay), budgets={"transmissions": 0.1}).policy.to_frame()
    sends = frame.set_index("age")["P(send)"]
    assert sends[threshold - 1] == 0 and 0 < sends[threshold] < 1 and sends[threshold + 1] == 1


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3]), st.floats(-0.8, 0.5), st.floats(-0.8, 0.5))
def test_the_optimum_is_that_of_the_linear_programme(seed, period, energy, heat):
    model, heats = random_model(seed, period)
    expected = linear_programme(model, [model.energy, heats], [energy, heat])
    options = {"budgets": {"energy": energy, "heat": heat}, "measures": {"heat": lambda s, a: heats[s["place"], a]}}
    if not expected.success:
        with pytest.raises(FreshmaError, match="No policy meets"):
            solve(model, **options)
        return
    best = solve(model, **options)
    assert best.converged and best.lower_bound - 1e-9 <= expected.fun <= best.upper_bound + 1e-9
    assert best.average_cost == approx(expected.fun, abs=1e-6) and not best.over_budget
    assert list(best.prices.values()) == approx(-expected.ineqlin.marginals, rel=1e-4, abs=1e-6)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]))
def test_the_curve_is_that_of_the_linear_programme(seed, period):
    model = random_model(seed, period)[0]
    curve = tradeoff(model, "energy", tolerance=1e-7)
    assert not linear_programme(model, [model.energy], [curve.usage.min() - 1e-5]).success
    for limit in np.linspace(curve.usage.min() + 1e-9, curve.usage.max() + 0.1, 9):
        expected = linear_programme(model, [model.energy], [limit]).fun
        assert np.interp(limit, curve.usage, curve.average_cost) == approx(expected, abs=1e-6)
    assert curve.attrs["converged"] and (np.diff(curve.price) < 0).all() and curve.price.iloc[-1] == 0


def test_the_curve_keeps_its_tolerance_and_the_other_budgets_and_tells_of_the_cap():
    with pytest.warns(FreshmaWarning, match="of the curve's corners, with transmissions from 0 to"):
        rough = tradeoff(ARQ(), "transmissions", tolerance=0.01)
    cycles = np.arange(1, 25) / 2 + 0.5
    excess = np.interp(1 / cycles, rough.usage, rough.average_cost) / ((cycles**2 + 0.5) / cycles + 0.5) - 1
    assert excess.min() > -1e-8 and 1e-4 < excess.max() <= 0.01
    held = tradeoff(Fading(), "transmissions", budgets={"late": 0.055}, measures=LATE)
    assert np.interp(0.4, held.usage, held.average_cost) == approx(3.993282, rel=1e-4)


def test_a_budget_that_does_not_bind_is_free():
    best = solve(ARQ(), budgets={"transmissions": 0.4, "late": 0.5}, measures=LATE)
    assert best.prices["late"] == 0 and best.prices["transmissions"] > 0
    assert solve(ARQ(), budgets={"transmissions": 1}).prices == {"transmissions": 0}
    assert solve(ARQ(), budgets={"transmissions": 0}).average_cost == approx(60)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"budgets": {"late": 1e-4}}, r"late ≤ 0.0001, since its least is 0.000976562"),
        ({"budgets": {"late": 0.01, "transmissions": 0.1}}, "late ≤ 0.01 and transmissions ≤ 0.1 together"),
        ({"budgets": {"transmission": 0.1}}, "Did you mean 'transmissions'"),
        ({"budgets": {"late": float("nan")}}, "finite"),
        ({"budgets": 0.4}, "a dict from names to limits"),
        ({"budgets": {"late": 0.5}, "discount": 0.9}, "Leave out discount"),
    ],
)
def test_bad_budgets_are_refused(options, message):
    with pytest.raises(FreshmaError, match=message):
        solve(ARQ(), measures=LATE, **options)


def test_a_mixture_of_two_closed_classes_is_not_passed_off_as_a_policy():
    # Action 0 stays and action 1 crosses, at a high cost. Staying in 0 is cheap, and staying in 1 needs no energy.
    moves, costs, energy = np.array([np.eye(2), np.eye(2)[::-1]]), [[0.0, 9], [2, 9]], [[1.0, 1], [0, 1]]
    with pytest.warns(FreshmaWarning, match="different closed classes"):
        best = solve(Tabular(moves=moves, costs=costs, energy=energy), budgets={"energy": 0.5})
    assert (best.lower_bound, best.upper_bound, best.energy) == approx((1, 2, 0)) and not best.converged


def test_a_comparison_marks_what_overspends_and_judges_it_at_its_usage():
    comparison = compare(ARQ(), ["threshold:2", "random"], budgets={"transmissions": 0.3})
    rows = {row["name"]: row for row in comparison.policies}
    assert comparison.best_rule == best_rule(ARQ(), budgets={"transmissions": 0.3})[0] == "threshold:6"
    assert [row["over_budget"] for row in rows.values()] == [False, False, True, True]
    assert rows["threshold:2"]["gap"] is None and rows["threshold:2"]["gap_at_usage"] == approx(0, abs=1e-6)
    # A random policy sends half of the time at a mean age of 4, where the threshold 3 has 2.75.
    assert rows["random"]["gap_at_usage"] == approx(4 / 2.75 - 1, abs=1e-5) and rows["threshold:6"]["gap"] > 0.01
    assert "threshold:2 !" in str(comparison) and "gap at usage" in str(comparison)


@pytest.mark.parametrize("options", [{"max_states": 5}, {"channel_seen": False}])
def test_without_a_method_the_policies_are_still_compared(options, monkeypatch):
    monkeypatch.setattr(rules, "_STEPS_PER_ROUND", 100_000)
    model = {"max_age": 8, "budgets": {"transmissions": 0.3}, **options}
    comparison = compare(Fading(), ["threshold:1"], steps=20_000, **model)
    assert comparison.bracket is None and comparison.policies[-1]["over_budget"]
    assert any("budgets" in note and "method" in note for note in comparison.notes)
    assert not comparison.evaluations[comparison.best_rule].over_budget


def test_an_environment_reports_each_steps_usage():
    limits = {"late": 0.1, "transmissions": 0.3}
    env, envs = (
        freshma.make(ARQ(), measures=LATE, budgets=limits),
        gym.make_vec("freshma/Harvesting-v0", 2000, budgets={"transmissions": 0.3}),
    )
    env.reset(seed=0, options={"state": {"age": 11}}), envs.reset(seed=0)
    assert [env.step(action)[4]["cost"].tolist() for action in (0, 1)] == [[1, 0], [1, 1]]
    first, second = (envs.step(np.ones(2000, int))[4]["cost"] for _ in range(2))
    assert first.shape == (2000,) and not first.any() and second.mean() == approx(0.5, abs=0.05)
    assert solve(env).prices.keys() == limits.keys()
    plain = gym.make(POLLING)
    assert plain.reset() and "cost" not in plain.step(0)[4]
