"""Brackets of models whose observation hides a part of the state."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import freshma
from freshma import Fading, FreshmaError, NoBracketError, bracket, evaluate
from freshma_env.models.protocols.polling import Polling
from freshma_planners.brackets.beliefs import bracketing
from hidden_models import NO_CLOCK, channel, coin, controller_means, groups_of, holds, tabular

pytestmark = pytest.mark.filterwarnings("ignore:.*is at its cap")


@pytest.fixture(autouse=True, scope="module")
def short_runs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bracketing, "FIRST_STEPS", 40_000)
        yield


def own_loop(model, policy, episodes, steps, with_masks=False):
    env, total = freshma.make(model), 0.0
    state = None
    for episode in range(episodes):
        observation, info = env.reset(seed=episode)
        for step in range(steps):
            masks = {"action_masks": info["action_mask"]} if with_masks else {}
            action, state = policy.predict(observation, state, episode_start=step == 0, **masks)
            observation, reward, _, _, info = env.step(action)
            total -= reward
    return total / (episodes * steps)


@pytest.mark.parametrize(("stay", "price", "optimum"), [(0.9, 5, 9.111288), (0.95, 10, 13.365407)])
def test_a_hidden_channel_is_bracketed_within_one_percent(stay, price, optimum):
    found = bracket(channel(stay, price), **NO_CLOCK)
    assert (found.method, found.stopped) == ("beliefs", "width") and found.width <= 0.01
    assert holds(found, optimum)
    plain = evaluate(channel(stay, price), pickle.loads(pickle.dumps(found.policy)), steps=100_000)
    low, high = plain.intervals["average_cost"]
    assert abs(plain.average_cost - found.evaluation.average_cost) <= high - low


@pytest.mark.parametrize(("right", "wrong"), [(1, 2), (0, 1), (-2, -1), (-1, 1), (0, 0), (1e-9, 2e-9)])
def test_a_blind_guess_costs_the_mean_whatever_its_sign(right, wrong):
    found, size = bracket(coin(right, wrong), **NO_CLOCK), max(abs(right), abs(wrong))
    assert found.method == "beliefs" and found.stopped in ("width", "converged")
    assert (found.lower_bound, found.upper_bound) == approx(((right + wrong) / 2,) * 2, abs=0.01 * size)
    assert holds(found, (right + wrong) / 2, 1e-6 * size)


def test_a_hidden_clock_is_followed_from_each_reset():
    turn = np.roll(np.eye(3), 1, axis=1)
    clock = tabular([turn, turn], [[1, 5], [5, 1], [5, 1]])
    found = bracket(clock, **NO_CLOCK)
    assert (found.lower_bound, found.upper_bound) == approx((1, 1))
    assert own_loop(clock, found.policy, episodes=5, steps=7) == 1


def test_a_long_cycle_counts_as_converged():
    turn, costs = np.roll(np.eye(37), 1, axis=1), np.random.default_rng(0).random((37, 2)) - 0.3
    found = bracket(tabular([turn, turn], costs), **NO_CLOCK)
    assert (found.lower_bound, found.upper_bound) == approx((costs.min(axis=1).mean(),) * 2, abs=1e-5)
    assert found.evaluation.converged


def test_a_tiny_model_gets_its_first_rounds_however_short_the_time():
    assert bracket(coin(), seconds=1e-3).lower_bound == approx(1.5, abs=0.01)


def test_the_lines_of_a_blind_model_have_no_gap_to_an_optimum_of_zero():
    with pytest.warns(freshma.FreshmaWarning, match="hidden state"):
        result = freshma.explain(coin(0, 1))
    assert (result.lines, result.average_cost, result.gap) == (["always 0"], approx(0.5), None)


def test_the_bounds_are_for_an_agent_that_reads_the_mask():
    # The third action is useless, but its mask gives the coin away.
    model = tabular(np.full((3, 2, 2), 0.5), [[1, 2, 9], [2, 1, 9]], masks=[[1, 1, 0], [1, 1, 1]])
    found = bracket(model, **NO_CLOCK)
    assert (found.lower_bound, found.upper_bound) == approx((1, 1)) and "action mask" in found.notes[0]
    assert own_loop(model, found.policy, 2, 20, with_masks=True) == 1
    assert evaluate(model, found.policy, steps=5000).average_cost == 1
    with pytest.raises(FreshmaError, match="action_masks"):
        own_loop(model, found.policy, 1, 1)


def test_a_rule_that_reads_hidden_state_gives_no_upper_bound():
    assert evaluate(coin(), "peek").average_cost == approx(1)
    found = bracket(coin(), gigabytes=1e-9)
    assert found.stopped == "memory" and (found.lower_bound, found.upper_bound) == approx((1, 1.5))
    assert own_loop(coin(), found.policy, 1, 2000) == approx(1.5, abs=0.05)


def test_without_room_for_beliefs_a_rule_on_what_is_seen_gives_the_upper_bound():
    model = channel()
    found = bracket(model, gigabytes=1e-9, **NO_CLOCK)
    assert found.evaluation.exact and found.upper_bound == approx(freshma.best_rule(model)[1].average_cost)


def finite_horizon_bound(model, horizon):
    """Told its state every `horizon` steps, an agent pays at least this. The search is over all its histories."""
    groups = groups_of(model)
    in_group = groups == np.arange(groups.max() + 1)[:, None]

    def least(weights, steps):
        if steps == 0:
            return weights @ values
        after = least(np.einsum("...s,ast,gt->...agt", weights, model.moves, in_group), steps - 1).sum(axis=-1)
        return np.where(weights @ ~model.masks > 0, np.inf, weights @ model.costs + after).min(axis=-1)

    values = np.zeros(len(groups))
    for _ in range(20):
        following = least(np.eye(len(groups)), horizon)
        bound, values = (following - values).min() / horizon, following
    return bound


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_a_random_pomdps_bracket_agrees_with_searches_over_policies(seed):
    generator = np.random.default_rng(seed)
    moves = 0.98 * generator.dirichlet(np.full(4, 0.3), size=(2, 4)) + 0.005
    masks = [[1, 1], [1, 1], [1, 1], [1, seed % 2]]
    model = tabular(moves, generator.random((4, 2)) + generator.choice([-2, 1]), [0, 0, 1, 1], masks)
    found = bracket(model, width=0.002, **NO_CLOCK)
    reached, bound = controller_means(model, model.costs).min(), finite_horizon_bound(model, 5)
    assert found.lower_bound <= reached + 1e-9 and found.upper_bound <= reached + 0.002 * abs(found.lower_bound)
    assert bound <= 2 * found.upper_bound - found.evaluation.average_cost + 1e-5
    assert found.lower_bound >= bound - 0.002 * abs(found.lower_bound)


def test_thousands_of_observations_are_told_apart():
    found = bracket(channel(max_age=5000), measures={"bad": lambda state, action: state["bad_channel"]}, **NO_CLOCK)
    assert found.evaluation.metrics["bad"] == approx(0.5, abs=0.02)
    # A higher cap can only raise the cost.
    assert found.width <= 0.01 and found.upper_bound >= 9.111288


@dataclasses.dataclass(frozen=True, kw_only=True)
class Viewed(freshma.ARQ):
    tallies = ("cost",)

    def receiver_view(self):
        return {0: coin(), 1: "nothing", 2: Fading()}[self.price]


def test_an_own_receivers_view_is_bracketed_or_refused():
    for limits in (NO_CLOCK, {"gigabytes": 1e-9}):
        found = bracket(Viewed(), observation="receiver", **limits)
        assert holds(found, 1.5) and found.upper_bound == approx(1.5, rel=0.01)
        assert evaluate(Viewed(), found.policy, observation="receiver", steps=20_000).average_cost == approx(1.5, 0.02)
    with pytest.raises(NoBracketError, match="must return a Model"):
        bracket(Viewed(price=1), observation="receiver")
    with pytest.raises(NoBracketError, match="own receiver_view"):
        bracket(Viewed(), observation="receiver", max_states=1)
    with pytest.raises(NoBracketError, match="tallies"):
        bracket(Viewed(price=2), observation="receiver")


def test_a_field_added_to_polling_loses_the_relaxation():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Wider(Polling):
        def fields(self):
            return {**super().fields(), "channel": 1}

    with pytest.raises(NoBracketError, match="Polling itself"):
        bracket(Wider(num_nodes=30))


def test_a_fully_observed_model_under_a_budget_is_solved_exactly():
    found = bracket(freshma.ARQ(), budgets={"transmissions": 0.4})
    assert found.method == "exact" and (found.lower_bound, found.upper_bound) == approx((3.2, 3.2))
