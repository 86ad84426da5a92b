"""Brackets of hidden state under horizons, discounts, starts and budgets, at any scale and with several classes."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize

import freshma
from freshma import FreshmaError, FreshmaWarning, NoBracketError, bracket, evaluate
from freshma_env.problem import problem_of
from freshma_planners.brackets.beliefs import bracketing
from freshma_planners.brackets.bracketing import Limits
from freshma_planners.brackets.curve import bracketed_curve
from hidden_models import NO_CLOCK, channel, coin, controller_means, groups_of, holds, tabular
from support import POLLING

pytestmark = pytest.mark.filterwarnings("ignore:.*is at its cap")
SENT = {"sent": lambda state, action: action}


@pytest.fixture(autouse=True, scope="module")
def short_runs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bracketing, "FIRST_STEPS", 40_000)
        yield


def random_model(seed, count=4):
    generator = np.random.default_rng(seed)
    moves = 0.98 * generator.dirichlet(np.full(count, 0.3), size=(2, count)) + 0.02 / count
    return tabular(moves, generator.random((count, 2)) + generator.choice([-2, 1]), np.arange(count) % 2)


def least_over_histories(model, start, horizon, discount=1.0):
    in_group = groups_of(model) == np.arange(groups_of(model).max() + 1)[:, None]

    def least(weights, steps):
        if steps == 0:
            return np.zeros(weights.shape[:-1])
        after = least(np.einsum("...s,ast,gt->...agt", weights, model.moves, in_group), steps - 1).sum(axis=-1)
        return (weights @ model.costs + discount * after).min(axis=-1)

    return float(least(np.eye(len(model.costs))[start], horizon))


def is_in_interval(value, result, name):
    """With twice the 95% margin."""
    low, high = result.intervals[name]
    return abs(value - (low + high) / 2) <= high - low


@pytest.mark.parametrize(("criterion", "optimum"), [({"horizon": 30}, 190.500085), ({"discount": 0.95}, 125.539883)])
def test_a_hidden_channel_is_bracketed_within_one_percent_under_each_criterion(criterion, optimum):
    found = bracket(channel(), **criterion, **NO_CLOCK)
    assert found.stopped == "width" and found.width <= 0.01 and holds(found, optimum)
    plain = evaluate(channel(), pickle.loads(pickle.dumps(found.policy)), steps=100_000, **criterion)
    assert is_in_interval(found.evaluation.criterion_cost, plain, plain.criterion.cost_name)
    assert found.gap_of(found.evaluation) == approx(0, abs=0.01)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 7), st.integers(0, 3))
def test_a_horizons_bracket_holds_the_best_over_all_histories(seed, horizon, start):
    model = random_model(seed)
    found = bracket(model, horizon=horizon, start={"state": start}, width=1e-3, **NO_CLOCK)
    assert found.width <= 1e-3 and holds(found, least_over_histories(model, start, horizon), 1e-5)


@settings(max_examples=3)
@given(st.integers(0, 10**6), st.integers(0, 3))
def test_a_discounts_bracket_holds_the_best_over_all_histories(seed, start):
    model = random_model(seed)
    found = bracket(model, discount=0.25, start={"state": start}, width=1e-3, **NO_CLOCK)
    # The slots after the eighth cost at most this.
    assert found.width <= 1e-3 and holds(found, least_over_histories(model, start, 8, 0.25), 2 * 0.25**8 / 0.75)


def test_a_long_horizon_costs_about_the_average_in_each_slot():
    found = bracket(coin(), horizon=600, **NO_CLOCK)
    # The first guess is right, since the start is known.
    assert found.width <= 1e-3 and holds(found, 1 + 599 * 1.5, 1e-3)


def test_a_horizons_policy_counts_the_slots_in_a_users_loop():
    # An investment costs 2 and saves 1 in each later slot. The hidden coin is of no use.
    moves = np.kron([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], np.full((2, 2), 0.5))
    model = tabular(moves, [[1, 3], [1, 3], [0, 2], [0, 2]], [0, 0, 1, 1])
    for horizon, optimum in ((2, 2), (6, 3)):
        policy, env, state = (
            bracket(model, horizon=horizon, **NO_CLOCK).policy,
            freshma.make(model, horizon=horizon),
            None,
        )
        for episode in range(2):
            observation, total = env.reset(seed=episode)[0], 0.0
            for slot in range(horizon):
                action, state = policy.predict(observation, state, episode_start=slot == 0)
                observation, reward = env.step(action)[:2]
                total -= reward
            assert total == optimum


def test_a_receiver_is_bracketed_over_a_horizon_from_a_start():
    criterion = {"horizon": 12, "start": {"sender": 1, "age_0": 3}}
    found = bracket(POLLING, observation="receiver", **criterion, **NO_CLOCK)
    rule = evaluate(POLLING, "round-robin", observation="receiver", steps=50_000, **criterion)
    assert found.width <= 0.01
    assert freshma.solve(POLLING, **criterion).total_cost <= found.lower_bound <= rule.intervals["total_cost"][1]


@pytest.mark.parametrize(
    ("criterion", "reason"),
    [
        ({"horizon": 10**7}, "horizon"),
        ({"discount": 1 - 1e-7}, "discount"),
        ({"start": {"bad_channel": 1}}, "no state"),
    ],
)
def test_a_criterion_that_is_out_of_reach_is_refused_by_name(criterion, reason):
    with pytest.raises(FreshmaError, match=reason):
        bracket(channel(), **criterion)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize(
    ("price", "options", "optimum"),
    [(5, {}, 9.111288), (5, {"horizon": 30}, 190.500085), (0, {"budgets": {"transmissions": 0.3}}, 7.890572)],
)
def test_the_unit_of_the_cost_does_not_matter(scale, price, options, optimum):
    found = bracket(channel(price=price * scale, cost_weight=scale), **options, **NO_CLOCK)
    assert found.stopped == "width" and holds(found, optimum * scale, 1e-6 * scale)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_unit_of_a_usage_does_not_matter(scale):
    energy = {"energy": lambda state, action: scale * action}
    found = bracket(channel(price=0), measures=energy, budgets={"energy": 0.3 * scale}, **NO_CLOCK)
    assert found.stopped == "width" and holds(found, 7.890572) and found.evaluation.energy <= 0.3 * scale


def test_a_cost_that_stands_for_never_does_not_blur_the_rest():
    found = bracket(tabular(np.full((3, 2, 2), 0.5), [[1e9, 1, 2], [1e9, 2, 1]]), **NO_CLOCK)
    assert found.width <= 0.01 and holds(found, 1.5)


def after_a_draw(share, first, second, labels):
    """State 0 leads to the first model with this probability, and otherwise to the second."""
    sizes = len(first.costs), len(second.costs)
    moves = np.zeros((2, 1 + sum(sizes), 1 + sum(sizes)))
    moves[:, 0, 1], moves[:, 0, 1 + sizes[0]] = share, 1 - share
    moves[:, 1 : 1 + sizes[0], 1 : 1 + sizes[0]], moves[:, 1 + sizes[0] :, 1 + sizes[0] :] = first.moves, second.moves
    return tabular(moves, np.vstack([[0, 0], first.costs, second.costs]), labels)


def still(costs):
    return tabular(np.ones((2, 1, 1)), [costs])


def biased(heads, costs):
    return tabular(np.tile([heads, 1 - heads], (2, 2, 1)), [costs, costs])


DOORS = np.zeros((3, 5, 5))
DOORS[:, 0, 1:3], DOORS[:, 3, 3], DOORS[:, 4, 4] = (0.7, 0.3), 1, 1
DOORS[[0, 0, 1, 1, 2, 2], [1, 2, 1, 2, 1, 2], [3, 4, 4, 3, 1, 2]] = 1
TRAP = np.zeros((2, 3, 3))
TRAP[0, :2, :2], TRAP[1, :, 2], TRAP[0, 2, 2] = 0.5, 1, 1
SEVERAL_CLASSES = {
    "the class is seen": (after_a_draw(0.3, coin(1, 2), coin(5, 9), [0, 1, 1, 2, 2]), 0.3 * 1.5 + 0.7 * 7),
    "one class is rare": (after_a_draw(1e-4, coin(1e4, 2e4), coin(1, 2), [0, 1, 1, 2, 2]), 1.5 + 0.9999 * 1.5),
    "the class is learned": (after_a_draw(0.4, biased(0.9, [1, 3]), biased(0.1, [6, 4]), [0, 1, 2, 1, 2]), 2.8),
    "the class stays hidden": (after_a_draw(0.4, still([1, 3]), still([6, 4]), [0, 1, 1]), 0.4 * 3 + 0.6 * 4),
    "a blind choice of doors": (tabular(DOORS, np.repeat([[0], [9], [9], [1], [5]], 3, 1), [0, 1, 1, 2, 3]), 2.2),
    "a trap with a bait": (tabular(TRAP, [[1, -50], [2, -50], [1.6, 1.6]], [0, 0, 1]), 1.5),
}


@pytest.mark.parametrize("case", SEVERAL_CLASSES)
def test_with_several_closed_classes_the_bracket_is_that_of_the_start(case):
    model, optimum = SEVERAL_CLASSES[case]
    found = bracket(model, **NO_CLOCK)
    assert found.width <= 0.01 and holds(found, optimum)


def test_a_class_that_takes_long_to_learn_is_bracketed_by_a_run_without_its_luck():
    model = after_a_draw(0.4, biased(0.55, [1, 3]), biased(0.45, [6, 4]), [0, 1, 2, 1, 2])
    found = bracket(model, **NO_CLOCK)
    assert found.width <= 0.01 and holds(found, 0.4 * 1 + 0.6 * 4)


def test_a_start_picks_its_closed_class():
    found = bracket(SEVERAL_CLASSES["the class is seen"][0], start={"state": 3}, **NO_CLOCK)
    assert found.width <= 0.01 and holds(found, 7)


def test_a_controller_costs_what_its_chain_says():
    model = SEVERAL_CLASSES["the class is learned"][0]
    found = bracket(model, **NO_CLOCK)
    plain = evaluate(model, found.policy, horizon=200, steps=400_000)
    assert found.evaluation.exact and plain.average_cost == approx(found.upper_bound, abs=0.15)


def test_a_hidden_budget_is_bracketed_within_two_percent_by_a_policy_that_keeps_to_it():
    model, budgets = channel(price=0), {"transmissions": 0.3}
    found = bracket(model, budgets=budgets, **NO_CLOCK)
    assert found.width <= 0.02 and holds(found, 7.890572)
    assert found.evaluation.intervals["transmissions"][1] <= 0.3 and "95% from" in found.notes[0]
    plain = evaluate(model, pickle.loads(pickle.dumps(found.policy)), budgets=budgets, steps=300_000)
    assert not plain.over_budget and is_in_interval(found.evaluation.transmissions, plain, "transmissions")
    assert is_in_interval(found.evaluation.average_cost, plain, "average_cost")

    rows = {row["name"]: row for row in freshma.compare(model, bracket=found, budgets=budgets, steps=5000).policies}
    assert rows["bracket"]["gap_range"] == approx([0, 0], abs=0.02)


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.floats(0.05, 0.6))
def test_no_mixture_of_controllers_within_a_budget_beats_the_lower_bound(seed, limit):
    model = random_model(seed)
    found = bracket(model, measures=SENT, budgets={"sent": limit}, **NO_CLOCK)
    costs, sent = controller_means(model, model.costs), controller_means(model, np.tile([0, 1], (4, 1)))
    reached = optimize.linprog(costs, [sent], [limit], [np.ones(len(costs))], [1]).fun
    assert found.lower_bound <= reached + 1e-9 and found.upper_bound <= reached + 0.01 * abs(found.lower_bound)
    assert found.evaluation.sent <= limit


def test_two_budgets_on_a_blind_guess_have_a_closed_form():
    model = tabular(np.full((3, 2, 2), 0.5), [[3, 3, 0], [5, 1, 2]])
    measures = {
        "second": lambda state, action: action == 1,
        "lucky": lambda s, action: (action == 2) & (s["state"] == 0),
    }
    found = bracket(model, measures=measures, budgets={"second": 0.3, "lucky": 0.1}, width=0.03, **NO_CLOCK)
    assert found.width <= 0.03 and holds(found, 0.5 * 4 + 0.3 * 2 + 0.2 * 1)
    assert found.prices == approx({"second": 2, "lucky": 6}, rel=0.03)


def test_a_budget_that_only_an_agent_who_sees_could_meet_is_refused_with_the_least_usage():
    wrong = {"wrong": lambda state, action: state["state"] != action}
    with pytest.raises(FreshmaError, match=r"wrong ≤ 0.4, since its least is 0\.(5 |4999)"):
        bracket(coin(), measures=wrong, budgets={"wrong": 0.4}, **NO_CLOCK)
    both = {**SENT, "idle": lambda state, action: 1 - action}
    with pytest.raises(FreshmaError, match="together"):
        bracket(coin(), measures=both, budgets={"sent": 0.4, "idle": 0.4}, **NO_CLOCK)


def test_a_receivers_budget_is_bracketed_unless_it_reads_the_memory():
    first = {"first": lambda state, action: (action == 0) & (state["age_1"] > 0)}
    found = bracket(POLLING, observation="receiver", measures=first, budgets={"first": 0.27}, width=0.03, **NO_CLOCK)
    assert found.width <= 0.03 and found.evaluation.first <= 0.27 and found.lower_bound >= 1.1452
    with pytest.raises(NoBracketError, match="memory"):
        bracket(POLLING, observation="receiver", measures={"m": lambda s, a: s["silence"]}, budgets={"m": 1})


def test_without_a_policy_within_the_budgets_there_is_no_upper_bound():
    both = {**SENT, "idle": lambda state, action: 1 - action}
    with pytest.warns(FreshmaWarning, match="no upper bound"):
        found = bracket(coin(), measures=both, budgets={"sent": 0.6, "idle": 0.6}, gigabytes=1e-9)
    assert found.upper_bound == np.inf and found.evaluation.over_budget and found.lower_bound <= 1.5


def test_a_wide_bracket_says_why_and_what_to_do():
    assert any("wider than" in note and "gigabytes" in note for note in bracket(coin(), gigabytes=1e-9).notes)
    found = bracket(POLLING, num_nodes=8, max_age=30, seconds=600)
    assert found.stopped == "converged" and found.width > 0.1
    first = next(place for place, note in enumerate(found.notes) if "More time would not narrow it" in note)
    assert found.notes[first + 1 :]


def test_the_curve_of_a_blind_guess_lies_between_its_bounds():
    model = tabular(np.full((3, 2, 2), 0.5), [[3, 3, 0], [5, 1, 2]])
    curve = bracketed_curve(problem_of(model, {"measures": SENT}), "sent", Limits(0.03, 3600, 2, 0))
    true = np.interp(curve["usage"], [0, 1, 2], [4, 2, 1])
    assert (curve["lower_bound"] <= true + 1e-9).all() and (true <= 1.001 * curve["upper_bound"]).all()
    assert curve["usage"].iloc[[0, -1]].tolist() == approx([0, 2], abs=1e-3) and curve.attrs["width"] <= 0.03
    assert np.interp(1, curve["usage"], curve["upper_bound"]) <= 1.03 * 2
