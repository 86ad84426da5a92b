"""Erasures, weights, plain ages, no reservations and the age cap, against closed forms."""

import dataclasses
import itertools
import pickle
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from freshma_env import FreshmaError, FreshmaWarning, compiled, real
from freshma_env.models.protocols import indices
from freshma_env.models.protocols.aloha import Aloha
from freshma_env.models.protocols.polling import Polling
from freshma_env.models.protocols.xd import XD as XDModel
from freshma_env.models.receivers.receiver import MEMORY
from freshma_env.problem import problem_of
from freshma_env.stepping.batch import Batch, look_at
from freshma_planners import build_kernel, evaluate, simulate, simulate_network, solve
from strategies import PARAMETERS
from support import ALOHA, POLLING, ROOT, SMALL, TREE

TEXTBOOK = {"updates": "always", "reservation": False, "packet_size": 1}


@pytest.mark.parametrize("nodes, cap", [(2, 80), (3, 40)])
def test_slotted_aloha_has_its_known_mean_age(nodes, cap):
    success = (1 - 1 / nodes) ** (nodes - 1) / nodes
    result = evaluate(ALOHA, "fixed-probability", num_nodes=nodes, max_age=cap, **TEXTBOOK)
    assert result.average_aoii == approx((1 - (1 - success) ** cap) / success)
    assert result.age_cap_share == approx((1 - success) ** (cap - 1), abs=1e-8)
    assert result.average_aoii == approx(1 / success, rel=0.002)


@pytest.mark.parametrize("nodes", [1, 2, 5])
def test_round_robin_on_perfect_channels(nodes):
    assert evaluate(POLLING, "round-robin", num_nodes=nodes, max_age=7, **TEXTBOOK).average_aoii == approx(
        (nodes + 1) / 2
    )


@pytest.mark.parametrize("success, weights", [((0.9, 0.5), (1, 1)), ((0.4, 1), (5, 1)), ((0.9, 0.8, 0.6), (1, 2, 4))])
def test_the_optimum_lies_between_kadotas_bound_and_the_index_rules_near_it(success, weights):
    values = {
        "num_nodes": len(success),
        "max_age": 30,
        "delivery_probability": success,
        "cost_weights": weights,
        **TEXTBOOK,
    }
    bound = (np.sqrt(np.divide(weights, success)).sum() ** 2 + sum(weights)) / (2 * len(success))
    best = solve(POLLING, **values).average_cost
    assert bound <= best
    for rule in ("max-weight", "whittle"):
        assert best - 1e-6 <= evaluate(POLLING, rule, **values).average_cost <= 1.03 * best


@given(st.floats(0.05, 1), st.floats(0.1, 9), st.sampled_from([1, 2, 3, 0.5, 1.5]), st.integers(1, 30))
def test_whittles_index_is_the_price_at_which_two_thresholds_tie(success, weight, exponent, age):
    def cost_and_polls(threshold):
        ages = np.arange(1, 2000)
        shares = (1 - success) ** np.maximum(ages - threshold, 0)
        return np.array([weight * shares @ ages**exponent, shares[ages >= threshold].sum()]) / shares.sum()

    more_cost, more_polls = cost_and_polls(age + 1) - cost_and_polls(age)
    model = Polling(num_nodes=1, delivery_probability=success, cost_weights=weight, age_exponents=exponent)
    index = indices.whittle(model)(np.array([[age]])).item()
    assert index == approx(-more_cost / more_polls, rel=1e-6 if exponent % 1 == 0 else 0.03)
    assert exponent != 1 or index == approx(weight * success * age * (age + 2 / success - 1) / 2)


@pytest.mark.parametrize("options", [{}, {"reservation": False}, {"updates": "always", "arrival_weights": None}])
def test_a_polling_receivers_wait_and_stale_time_give_the_mean_age(options):
    values = {"arrival_weights": (1, 3), "delivery_probability": (0.5, 0.7), "packet_size": 2, "max_age": 500}
    view = Polling(**{**values, **options}).receiver_view()
    batch, generator, seen = Batch(view, 1000), np.random.default_rng(0), []
    batch.seed(generator)
    for _ in range(200):
        batch.step(generator.integers(2, size=1000))
        seen.append(batch.states.copy())
    states = np.concatenate(seen)
    errors = view.hidden.ages(states[:, MEMORY:]) - view.expected_ages(states)
    for found_stale, long_wait in itertools.product([False, True], repeat=2):
        group = ((view.stale_times(states) > 0) == found_stale) & ((view.waits(states) > 6) == long_wait)
        assert errors[group].mean() == approx(0, abs=0.15)


@pytest.mark.parametrize("protocol", [Polling, Aloha])
def test_a_receiver_is_told_of_an_erasure_and_of_no_age(protocol):
    view = protocol(num_nodes=1, delivery_probability=0.5, **TEXTBOOK).receiver_view()
    batch = Batch(view, 200)
    batch.seed(np.random.default_rng(0))
    features = [batch.step(np.zeros(200, int))[0] for _ in range(2)][-1]
    erased = features[:, view.feature_names().index("erased")]
    assert 70 < erased.sum() < 130 and np.array_equal(1 + erased, view.hidden.ages(batch.states[:, MEMORY:])[:, 0])
    view.hidden.ages(batch.states[:, MEMORY:])[:] = 7
    assert np.array_equal(look_at(view, batch.states)[0], features)


_poll, *_later = Polling.stages


@compiled
def _poll_and_pay(state, action, p, chance, tally):
    noticed = _poll(state, action, p, chance, tally)
    tally[0] += p.price * (state[0] > 0)
    return noticed


@compiled
def _deaf(state, action, p, chance, tally):
    state[0] = 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Priced(Polling):
    price: float = real(0.0, "cost of a busy slot", least=0)
    stages = (_poll_and_pay, *_later)


def test_a_subclass_keeps_its_parameter_and_stages_in_the_receivers_view():
    view = pickle.loads(pickle.dumps(Priced(price=2).receiver_view()))
    priced, plain = Batch(view, 1), Batch(Polling().receiver_view(), 1)
    for step in range(200):
        (seen, reward, _), (plain_seen, plain_reward, _) = (batch.step([step % 2]) for batch in (priced, plain))
        assert np.array_equal(seen, plain_seen) and reward == plain_reward - 2 * (plain.states[0, MEMORY] > 0)
    assert plain.tallies[0, 1] > 0


@pytest.mark.parametrize("protocol", [Polling, Aloha, XDModel])
def test_a_first_stage_that_tells_the_receiver_nothing_is_refused(protocol):
    with pytest.raises(FreshmaError, match=r"first stage of Own, _deaf.*return what that returns"):
        type("Own", (protocol,), {"stages": (_deaf,)})().receiver_view()


@pytest.mark.parametrize(
    "env_id, parameters, message",
    [
        (TREE, {"reservation": False}, "no reservation=False"),
        (POLLING, {"updates": "always", "arrival_weights": (1, 2)}, "arrival_weights means nothing"),
        (ALOHA, {"delivery_probability": (1, 1, 1)}, "3 values, but num_nodes=2"),
        (ALOHA, {"delivery_probability": (1, 1.2)}, r"delivery_probability\[1\]=1.2"),
        (POLLING, {"cost_weights": 0}, "all 0"),
        (POLLING, {"reservation": "never"}, "true or false"),
    ],
)
def test_what_makes_no_sense_is_refused_at_once(env_id, parameters, message):
    with pytest.raises(FreshmaError, match=message):
        gym.make(env_id, **parameters)


def test_an_arrival_rate_that_plays_no_part_is_pointed_out():
    with pytest.warns(FreshmaWarning, match="arrival_rate=0.5 plays no part"):
        gym.make(POLLING, updates="always", arrival_rate=0.5)


def test_a_cap_that_distorts_is_warned_of():
    message = "ages are at max_age=.*Raise max_age"
    with pytest.warns(FreshmaWarning, match=message):
        assert simulate(POLLING, "round-robin", num_nodes=30).average_aoii == approx(1.64, abs=0.02)
    with pytest.warns(FreshmaWarning, match=message):
        simulate_network({"buffer": "newest", "num_nodes": 30, "max_age": 10}, slots=50_000)
    with pytest.warns(FreshmaWarning, match=message):
        solve(ALOHA, max_age=3)


@pytest.mark.parametrize("env_id", [POLLING, ALOHA, TREE, "freshma/Aloha-Unequal-v0", "freshma/TreeSplitting-Three-v0"])
def test_the_defaults_and_the_tasks_say_nothing_of_their_caps(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error", FreshmaWarning)
        for policy in (*problem_of(env_id).model.rules(), "random", solve(env_id).policy):
            evaluate(env_id, policy)
        simulate(POLLING, "round-robin", num_nodes=30, max_age=200, with_chain=False)


@pytest.mark.parametrize("env_id", [POLLING, ALOHA, TREE])
@given(nodes=st.integers(1, 3), cap=st.integers(1, 12), size=st.integers(1, 2), reservation=st.booleans())
def test_the_size_estimate_of_plain_ages_is_a_lower_bound(env_id, nodes, cap, size, reservation):
    values = {"num_nodes": nodes, "max_age": cap, "packet_size": size, "reservation": reservation or env_id == TREE}
    problem = problem_of(env_id, {**values, "updates": "always"})
    assert problem.model.fewest_states() <= build_kernel(problem).num_states
    assert dataclasses.replace(problem.model, num_nodes=30, max_age=100).fewest_states() > 1e7


@pytest.mark.parametrize("env_id", SMALL)
@given(data=st.data())
def test_reachable_states_are_valid_and_valid_ones_stay_so(env_id, data):
    model = problem_of(env_id, data.draw(PARAMETERS[env_id])).model
    largest, generator = np.array(list(model.fields().values())), np.random.default_rng(0)

    def valid(states):
        in_range = ((states >= 0) & (states <= largest)).all(axis=1)
        return in_range & ~np.any([~in_range, *model.state_faults(states).values()], axis=0)

    drawn = generator.integers(largest + 1, size=(3000, len(largest))) * (generator.random((3000, len(largest))) < 0.7)
    starts = np.concatenate([np.zeros((50, len(largest)), int), drawn[valid(drawn)]])
    batch = Batch(model, len(starts))
    batch.seed(generator)
    batch.states[:] = starts
    for _ in range(20):
        batch.step(generator.integers(model.num_actions, size=len(starts)))
        assert valid(batch.states).all()


def test_the_docs_page_extends_a_model_through_public_names(capsys):
    page = (ROOT / "docs/own-protocol.md").read_text("utf-8")
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)).replace("price=2", "price=2, steps=400_000")
    exec(code, {"__name__": "page"})
    cost = float(capsys.readouterr().out.split()[-1])
    kernel, plain = build_kernel(POLLING), evaluate(POLLING, "round-robin")
    assert cost == approx(plain.average_cost + 2 * plain.occupancy @ (kernel.states[:, 0] > 0), rel=0.02)
    for size in (1, 3):
        # One node or another sends in every slot.
        values = {**TEXTBOOK, "packet_size": size, "max_age": 15, "energy_price": 100}
        priced = evaluate("mine/PricedPolling-v0", "round-robin", **values)
        assert priced.average_cost == approx(priced.average_aoii + 100)


@pytest.mark.parametrize("reservation", [True, False])
def test_the_usage_of_aloha_matches_its_closed_form(reservation):
    values = {"num_nodes": 3, "max_age": 3, "packet_size": 2, "updates": "always", "reservation": reservation}
    # In a free slot each of three nodes sends with probability 1/3, and one does so alone with probability 4/9.
    expected = np.array([4 / 9, 1]) / (1 + 2 * 4 / 9) if reservation else [1 / 2, 0]
    with warnings.catch_warnings(action="ignore"):
        exact = evaluate(ALOHA, "fixed-probability", **values)
        seen = evaluate(ALOHA, "fixed-probability", observation="receiver", steps=400_000, **values)
    assert [exact.transmissions, exact.signals] == approx(expected)
    assert [seen.transmissions, seen.signals] == approx(expected, rel=0.01)


def test_the_usage_of_the_tree_and_of_xd_matches_a_closed_form_and_the_nodes():
    # Two nodes collide twice on average before they part, in a round of five reservation slots and two packets.
    with warnings.catch_warnings(action="ignore"):
        tree = evaluate(TREE, "fair-split", updates="always", packet_size=1, max_age=2, max_depth=25)
    assert [tree.transmissions, tree.signals] == approx([2 / 7, 6 / 7], rel=1e-5)
    run = simulate("freshma/XD-v0", "reserve-first", arrival_rate=0.1, max_packets=12, slots=300_000)
    assert run.reservation_slots == approx(run.chain["reservation_slots"], rel=0.01)


@compiled
def _count_busy(state, p, chance, tally):
    tally[3] += state[0] > 0
    tally[-1] += 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Counting(Aloha):
    stages = (*Aloha.stages, _count_busy)
    tallies = (*Aloha.tallies, "transmissions")


def test_a_subclass_keeps_the_places_and_names_of_its_own_tallies():
    own, plain = evaluate(pickle.loads(pickle.dumps(Counting())), "aloha"), evaluate(ALOHA, "aloha")
    assert own.transmissions == approx(1 + 3 * plain.transmissions) and own.signals == approx(plain.signals)
    assert type("Own", (Aloha,), {"stages": (_deaf,)})().tallies == Aloha.tallies
