"""The constrained optimum and the trade-off curve, against reference values and SciPy's linear programme."""

import json
import shlex

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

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
from oracles import awkward_mdp, best_mixture, means_of_every_policy, means_of_table, occupancy_programme
from support import POLLING, ROOT, array_model

CASES = json.loads((ROOT / "tests/reference-values-budgets.json").read_text("utf-8"))
LATE = {"late": lambda state, action: state["age"] > 10}


def random_arrays(seed, period):
    """Moves, costs and two usages. Each class of the period leads to all of the next, so there is one closed class."""
    generator, size = np.random.default_rng(seed), 6
    phases = np.arange(size) % period
    moves = generator.random((3, size, size)) ** 4 * ((phases[:, None] + 1) % period == phases)
    return moves / moves.sum(axis=2, keepdims=True), *generator.normal(size=(3, size, 3))


def measures_of(**tables):
    return {name: lambda state, action, table=table: table[state["state"], action] for name, table in tables.items()}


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
    moves, costs, energies, heats = random_arrays(seed, period)
    model, expected = array_model(moves, costs), occupancy_programme(moves, costs, [energies, heats], [energy, heat])
    options = {"budgets": {"energy": energy, "heat": heat}, "measures": measures_of(energy=energies, heat=heats)}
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
    moves, costs, energy, _ = random_arrays(seed, period)
    curve = tradeoff(array_model(moves, costs), "energy", tolerance=1e-7, measures=measures_of(energy=energy))
    assert not occupancy_programme(moves, costs, [energy], [curve.usage.min() - 1e-5]).success
    for limit in np.linspace(curve.usage.min() + 1e-9, curve.usage.max() + 0.1, 9):
        expected = occupancy_programme(moves, costs, [energy], [limit]).fun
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
        best = solve(array_model(moves, costs), measures=measures_of(energy=np.array(energy)), budgets={"energy": 0.5})
    assert (best.lower_bound, best.upper_bound, best.energy) == approx((1, 2, 0)) and not best.converged


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.lists(st.integers(-12, 12), min_size=2, max_size=3), st.sampled_from([None, 1e9]))
def test_an_awkward_model_in_any_units_is_refused_only_if_no_policy_meets_its_budgets(seed, exponents, never):
    (moves, costs), generator, units = (
        awkward_mdp(seed, never=never),
        np.random.default_rng(seed),
        10.0 ** np.array(exponents),
    )
    usages = [generator.normal(size=costs.shape).round(generator.integers(3)) for _ in units[1:]]
    means = means_of_every_policy(moves, costs, *usages)
    limits = generator.uniform(means.min(axis=0) - 0.05, means.max(axis=0) + 0.05)[1:]
    expected, names = best_mixture(means, limits), ["energy", "heat"][: len(limits)]
    model, budgets = array_model(moves, units[0] * costs), dict(zip(names, limits * units[1:], strict=True))
    measures = measures_of(**{name: unit * usage for name, unit, usage in zip(names, units[1:], usages, strict=True)})
    if expected is None:
        with pytest.raises(FreshmaError, match="No policy meets"):
            solve(model, measures=measures, budgets=budgets)
        return
    best, near_optimum = solve(model, measures=measures, budgets=budgets), approx(expected, rel=1e-6, abs=1e-8)
    cost, *used = means_of_table(moves, best.policy[:], costs, *usages)
    assert best.lower_bound / units[0] == near_optimum and best.average_cost / units[0] == approx(
        cost, rel=1e-9, abs=1e-9
    )
    if best.converged:
        assert cost == near_optimum and (used <= limits + 1e-7).all()
    else:
        assert "no stationary policy was found" in best.notes[-1] and "different closed classes" in best.notes[-1]


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_curve_of_an_awkward_model_is_that_of_all_its_policies(seed):
    moves, costs = awkward_mdp(seed)
    energy = np.random.default_rng(seed).random(costs.shape)
    means = means_of_every_policy(moves, costs, energy)
    curve = tradeoff(
        array_model(moves, 1e-9 * costs), "energy", tolerance=1e-7, measures=measures_of(energy=1e9 * energy)
    )
    assert curve.attrs["converged"] and curve.usage.min() / 1e9 == approx(means[:, 1].min())
    for limit in np.linspace(means[:, 1].min() + 1e-9, means[:, 1].max() + 1e-9, 5):
        assert 1e9 * np.interp(1e9 * limit, curve.usage, curve.average_cost) == approx(
            best_mixture(means, [limit]), abs=1e-5
        )


def test_a_policy_takes_the_way_around_a_class_that_the_optimum_needs():
    # The class 2 is reached through the class 1, or by way of 3. Only 1 is free, and only 2 needs no energy.
    moves = np.eye(4)[[[1, 1, 2, 2], [3, 2, 2, 2]]]
    costs, energy = np.array([[0.0, 0], [0, 0], [1, 1], [5, 5]]), np.array([[0.0, 0], [1, 1], [0, 0], [0, 0]])
    best = solve(array_model(moves, costs), measures=measures_of(energy=energy), budgets={"energy": 0.25})
    assert best.converged and best.average_cost == approx(0.75) and best.policy[0] == approx([0.25, 0.75])


@pytest.mark.parametrize("limit", [1e-6, 1e-10, 1e-12])
def test_a_budget_on_a_rare_event_is_met_by_the_best_mixture_of_policies(limit):
    model, late = (
        ARQ(delivery_probability=0.9, max_age=40, price=200),
        {"late": lambda state, action: state["age"] > 15},
    )
    best = solve(model, measures=late, budgets={"late": limit})
    # With the threshold k, a cycle lasts 0.9 k + 0.1 slots for each transmission, and passes 15 after 16 − k losses.
    cycles = 0.9 * np.arange(1, 16) + 0.1
    costs, usages = (cycles**2 + 0.1) / (1.8 * cycles) + 0.5 + 200 / cycles, 0.1 ** np.arange(15, 0, -1) / cycles
    assert best.converged and best.late == approx(limit, rel=1e-7)
    assert best.average_cost == approx(np.interp(limit, usages, costs), rel=1e-7)


@pytest.mark.parametrize("sweeps", [1, 2, 3, 5, 10])
def test_a_solver_that_is_cut_short_keeps_a_true_lower_bound_and_refuses_nothing(sweeps):
    # The optimum is 10.55, by the closed form of the threshold 19.
    assert solve(ARQ(), budgets={"transmissions": 0.1}, max_sweeps=sweeps).lower_bound <= 10.55 + 1e-9


def test_a_comparison_marks_what_overspends_and_judges_it_at_its_usage():
    comparison = compare(ARQ(), ["threshold:2", "random"], budgets={"transmissions": 0.3})
    rows = {row["name"]: row for row in comparison.policies}
    assert comparison.best_rule == best_rule(ARQ(), budgets={"transmissions": 0.3})[0] == "threshold:6"
    assert [row["over_budget"] for row in rows.values()] == [False, False, True, True]
    assert rows["threshold:2"]["gap"] is None and rows["threshold:2"]["gap_at_usage"] == approx(0, abs=1e-6)
    # A random policy sends half of the time at a mean age of 4, where the threshold 3 has 2.75.
    assert rows["random"]["gap_at_usage"] == approx(4 / 2.75 - 1, abs=1e-5) and rows["threshold:6"]["gap"] > 0.01
    assert "threshold:2 !" in str(comparison) and "gap at usage" in str(comparison)


def test_without_a_method_the_policies_are_still_compared(monkeypatch):
    monkeypatch.setattr(rules, "_STEPS_PER_ROUND", 100_000)
    comparison = compare(Fading(max_age=8), ["threshold:1"], steps=20_000, budgets={"transmissions": 0.3}, max_states=5)
    assert comparison.bracket is None and comparison.policies[-1]["over_budget"]
    assert any("no gaps" in note for note in comparison.notes)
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
