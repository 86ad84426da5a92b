"""Networks as a product of nodes and as lumped tuples, against the joint kernel."""

import contextlib
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import freshma
from freshma import ARQ, Fading, Harvesting, Scheduling
from freshma_env.kernel import exploring
from freshma_planners.products import forms, scoring, solving
from freshma_planners.products.listing import Limits, list_choices
from freshma_planners.products.network import Network
from freshma_planners.products.policy import ProductPolicy
from freshma_planners.products.results import NetworkEvaluation
from freshma_planners.products.scoring import LUMPED
from support import ROOT

SEEDS, FORMS = st.integers(0, 2**32), ["product", "list"]


@contextlib.contextmanager
def in_form(form):
    """However small the network is. "product" never falls back on a list for a score."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forms, "SMALL_KERNEL", 0)
        patch.setattr(forms, "trial_limits", lambda *_: Limits(0, 0))
        if form == "list":
            patch.setattr(forms, "why_no_product", lambda *_: "too much")
        for cache in (forms._form, forms._why_no_form):
            cache.cache_clear()
        yield patch


def random_node(generator, scale=1.0):
    """With few outcomes, so that it is often periodic, masked, or has several closed classes."""
    count = int(generator.integers(2, 5))
    transitions = np.zeros((2, count, count))
    for row in transitions.reshape(-1, count):
        np.add.at(row, generator.integers(count, size=2), [share := generator.choice([0, 0.1, 0.5]), 1 - share])
    costs = scale * generator.uniform(-0.2, 1, (count, 2))
    costs[generator.random(count) < 0.2, 1] = np.inf
    return freshma.from_arrays(
        transitions, costs=costs, axes=("action", "state", "next_state"), reward_axes=("state", "action")
    )


def random_network(seed, scale=1.0):
    generator = np.random.default_rng(seed)
    kinds = [random_node(generator, scale) for _ in range(generator.integers(1, 4))]
    nodes = [kinds[generator.integers(len(kinds))] for _ in range(generator.integers(2, 5))]
    return Scheduling(nodes, channels=int(generator.integers(1, min(len(nodes), 3) + 1)))


def arqs(*probabilities, max_age=5, channels=1):
    return Scheduling([ARQ(delivery_probability=p, max_age=max_age) for p in probabilities], channels=channels)


def assert_same_results(found, joint, scale=1.0):
    assert isinstance(found, NetworkEvaluation) and found.exact and found.converged
    assert found.criterion_cost == pytest.approx(joint.criterion_cost, rel=1e-6, abs=1e-7 * scale)
    names = [name for name in joint.metrics if LUMPED not in found.notes or not name[-1].isdigit()]
    assert [found.metrics[n] for n in names] == pytest.approx([joint.metrics[n] for n in names], abs=1e-6 * scale)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=40)
@given(SEEDS, st.sampled_from([1e-12, 1.0, 1e12]), st.sampled_from([None, 0.9]))
def test_the_optimum_is_that_of_the_joint_kernel(form, seed, scale, discount):
    network = random_network(seed, scale)
    discount = discount if network.channels == 1 else None
    joint = freshma.solve(network, discount=discount)
    with in_form(form):
        best = freshma.solve(network, discount=discount)
    assert isinstance(best.policy, ProductPolicy) and best.converged
    assert best.lower_bound <= joint.upper_bound and joint.lower_bound <= best.upper_bound
    assert best.criterion_cost == pytest.approx(joint.criterion_cost, rel=1e-7, abs=1e-10 * scale)
    assert best.states == joint.states and np.array_equal(
        best.policy.joint_states, freshma.build_kernel(network).states
    )
    assert_same_results(best, freshma.evaluate(network, np.asarray(best.policy), discount=discount), scale)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=15)
@given(SEEDS)
def test_rules_score_as_on_the_joint_kernel(form, seed):
    network, rules = random_network(seed), ["random", "round-robin", "costliest-first", "myopic"]
    joint = [freshma.evaluate(network, rule) for rule in rules]
    with in_form(form):
        for rule, expected in zip(rules, joint, strict=True):
            assert_same_results(freshma.evaluate(network, rule), expected)


@settings(max_examples=40)
@given(SEEDS)
def test_the_lower_bound_on_the_tuples_holds(seed):
    network = Network(random_network(seed))
    for groups in (network.equal_nodes, network.single_nodes):
        listed = list_choices(network, groups, np.zeros(len(network.model.fields()), np.int32), Limits(10**6, 10**8))
        tuples, rows = forms.fewest(network, groups)
        assert 1 <= tuples <= listed.num_states and tuples <= rows <= listed.num_rows + 1e-9


def test_only_reachable_sorted_tuples_are_stored():
    # No two nodes share an age under the cap, except before the first delivery. That leaves subsets of the ages.
    network = Network(arqs(*[0.8] * 6, max_age=8))
    listed = list_choices(network, network.equal_nodes, np.zeros(7, np.int32), Limits(10**6, 10**8))
    ages = listed.nodes_at(slice(None))
    distinct = [row for row in ages.tolist() if all(a < b or a == 8 for a, b in itertools.pairwise(row))]
    assert len(distinct) == 2**7 - 1 and len(ages) < 2 * len(distinct)


def oldest_but_first_counts_double(observations):
    return (observations[:, :3] * [2, 1, 1]).argmax(axis=1)


def by_chance_and_turn(observations):
    weights = np.column_stack([observations[:, :3] + 0.1, 0.5 * observations[:, -1]])
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("policy", [oldest_but_first_counts_double, by_chance_and_turn])
def test_a_function_that_tells_equal_nodes_apart_is_not_lumped(form, policy):
    network = arqs(0.8, 0.8, 0.8)
    joint = freshma.evaluate(network, policy, vectorized=True)
    with in_form(form):
        found = freshma.evaluate(network, policy, vectorized=True)
    assert LUMPED not in found.notes
    assert_same_results(found, joint)
    assert np.array_equal(found.table, joint.table) and np.allclose(found.occupancy, joint.occupancy)


def test_a_rule_is_lumped_only_if_its_ties_do_not_matter():
    # "costliest-first" ties a good channel with a bad one, and then prefers the lower number.
    with in_form("list"):
        assert LUMPED not in freshma.evaluate(Scheduling([Fading(max_age=3)] * 3), "costliest-first").notes
        assert LUMPED not in freshma.evaluate(arqs(0.8, 0.5, 0.8), "costliest-first").notes
        assert LUMPED in freshma.evaluate(arqs(0.8, 0.8, 0.5), "costliest-first").notes
        assert LUMPED in freshma.evaluate(arqs(0.8, 0.8, 0.8), "whittle").notes


MEASURES = {
    "oldest": lambda state, action: np.maximum.reduce([state[f"age_{node}"] for node in range(3)]),
    "first_late": lambda state, action: state["age_0"] > 2,
    "serves_last": lambda state, action: action == 2,
    "keeps_turn": lambda state, action: action == state["turn"],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("name", MEASURES)
def test_measures_are_those_of_the_joint_kernel(form, channels, name):
    network, measures = arqs(0.7, 0.7, 0.7, channels=channels), {name: MEASURES[name]}
    with in_form(form):
        best = freshma.solve(network, measures=measures)
        rule = freshma.evaluate(network, "costliest-first", measures=measures)
    assert (LUMPED in best.notes) == (form == "list" and name == "oldest")
    assert_same_results(best, freshma.evaluate(network, np.asarray(best.policy), measures=measures))
    assert_same_results(rule, freshma.evaluate(network, "costliest-first", measures=measures))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("criterion", [{"horizon": 7}, {"discount": 0.8}, {}])
def test_criteria_are_honoured(form, criterion):
    network = arqs(0.9, 0.5, 0.5)
    criterion = {**criterion, "start": {"age_0": 5, "age_1": 1, "age_2": 2, "turn": 2}}
    best, rules = freshma.solve(network, **criterion), ["round-robin", "myopic"]
    joint = [freshma.evaluate(network, rule, **criterion) for rule in rules]
    with in_form(form):
        assert freshma.solve(network, **criterion).criterion_cost == pytest.approx(best.criterion_cost, rel=1e-7)
        for rule, expected in zip(rules, joint, strict=True):
            assert_same_results(freshma.evaluate(network, rule, **criterion), expected)


def test_stages_that_are_never_multiplied_give_the_same_score():
    network = Scheduling([Fading(max_age=3)] * 3 + [Harvesting(max_age=2, battery_size=1)], channels=3)
    joint = freshma.evaluate(network, "random")
    with in_form("list") as patch:
        patch.setattr(scoring, "_MOST_MULTIPLIED_ENTRIES", 0)
        assert_same_results(freshma.evaluate(network, "random"), joint)


def node_of(wait, serve, costs):
    return freshma.from_arrays(
        np.array([wait, serve], float),
        costs=np.array(costs, float),
        reward_axes=("state", "action"),
        axes=("action", "state", "next_state"),
    )


def test_tuples_that_never_occur_do_not_hold_the_bounds_apart():
    # Clocks in step can be served only once in two slots. Out of step they would cost nothing.
    clock = node_of([[0, 1], [1, 0]], [[0, 1], [1, 0]], [[1, 0], [0, 0]])
    with in_form("product") as patch:
        patch.setattr(solving, "_as_list", lambda *_: None)
        best = freshma.solve(Scheduling([clock] * 2))
    assert best.converged and best.average_cost == pytest.approx(0.25)


def test_a_trap_that_the_policy_avoids_does_not_hold_the_bounds_apart():
    # A node that is served twice in a row may burn out. That is cheap at first, and dear for ever after.
    wait, serve = [[1, 0, 0], [0.9, 0.1, 0], [0, 0, 1]], [[0, 1, 0], [0, 0.95, 0.05], [0, 0, 1]]
    network = Scheduling([node_of(wait, serve, [[cost, 0], [1, -2], [3, 3]]) for cost in (1, 2, 2.5)])
    joint = freshma.solve(network)
    with in_form("product") as patch:
        patch.setattr(solving, "_as_list", lambda *_: None)
        best = freshma.solve(network)
    assert best.converged and best.average_cost == pytest.approx(joint.average_cost, rel=1e-7)


def test_bounds_that_cannot_meet_still_hold_and_say_so():
    fork = [[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]
    network = Scheduling([node_of(fork, fork, [[0, 0], [0, 1], [4, 3]])] * 2)
    with in_form("product") as patch:
        assert freshma.solve(network).average_cost == pytest.approx(1.625)
        patch.setattr(solving, "_as_list", lambda *_: None)
        with pytest.warns(freshma.FreshmaWarning, match="did not converge"):
            best = freshma.solve(network)
    assert not best.converged and best.lower_bound < best.average_cost == pytest.approx(1.625)


def test_slow_nodes_take_far_fewer_sweeps_than_their_mixing_time():
    network = Scheduling([Fading(stay_probability=stay, max_age=4) for stay in (0.9999, 0.99999, 0.999)])
    joint = freshma.solve(network)
    with in_form("product") as patch:
        patch.setattr(solving, "_as_list", lambda *_: None)
        best = freshma.solve(network)
    assert best.converged and best.sweeps < 3000 and best.average_cost == pytest.approx(joint.average_cost, rel=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("channels", [1, 2])
def test_a_solution_has_the_attributes_of_the_joint_states(form, channels):
    network = arqs(0.9, 0.6, 0.6, channels=channels)
    joint, kernel = freshma.solve(network), freshma.build_kernel(network)
    with in_form(form):
        best = pickle.loads(pickle.dumps(freshma.solve(network)))
    table = np.asarray(best.policy)
    assert np.allclose(best.values, joint.values, atol=1e-5) and best.to_json().keys() >= joint.to_json().keys()
    assert np.allclose(best.occupancy, freshma.evaluate(network, table).occupancy)
    assert np.array_equal(best.policy(kernel.features), table) and kernel.masks[np.arange(len(table)), table].all()
    assert best.policy(kernel.features[7]) == best.policy[7] == best.policy.predict(kernel.features[7])[0]
    assert len(best.policy.to_frame()) == len(best.policy) == kernel.num_states
    with pytest.raises(freshma.FreshmaError, match="not an unchanged observation"):
        best.policy(kernel.features[7] + 0.01)


def test_a_saved_policy_holds_the_plain_table_too(tmp_path):
    network = arqs(0.9, 0.6, 0.6)
    with in_form("product"):
        best = freshma.solve(network)
    with np.load(best.policy.save(tmp_path)) as stored:
        assert np.array_equal(stored["states"], freshma.build_kernel(network).states)
        assert np.array_equal(stored["table"], best.policy)
    assert freshma.evaluate(network, freshma.load_policy(tmp_path)).average_cost == pytest.approx(best.average_cost)


@pytest.fixture(scope="module")
def twenty():
    """Their joint state does not fit into 63 bits."""
    network = arqs(*[0.8] * 20, max_age=8, channels=1)
    return network, freshma.solve(network)


def test_a_policy_beyond_the_joint_kernel_is_saved_scored_and_stepped(twenty, tmp_path):
    network, best = twenty
    assert best.converged and best.occupancy is None and best.to_json()["states"] < 1000
    policy = freshma.load_policy(best.policy.save(tmp_path), network)
    assert freshma.evaluate(network, policy).average_cost == pytest.approx(best.average_cost)
    env, costs = gym.make("freshma/Scheduling-v0", nodes=network.nodes, max_episode_steps=10**6), []
    observation, _ = env.reset(seed=0)
    for _ in range(600):
        observation, reward, *_ = env.step(policy(observation))
        costs.append(-reward)
    assert np.mean(costs[20:]) == pytest.approx(best.average_cost, rel=0.02)
    with pytest.raises(freshma.ModelTooLargeError, match="too many joint states"):
        np.asarray(policy)


def test_a_stored_policy_for_sorted_tuples_opens(twenty):
    policy = freshma.load_policy(ROOT / "tests/samples/format-2/network-policy.npz")
    assert freshma.evaluate(twenty[0], policy).average_cost == pytest.approx(twenty[1].average_cost)


def test_a_damaged_policy_file_is_refused(twenty, tmp_path):
    with np.load(twenty[1].policy.save(tmp_path)) as stored:
        arrays = dict(stored)
    for name, wrong in {"picks": arrays["picks"] + 99, "tuple_keys": arrays["tuple_keys"][::-1]}.items():
        np.savez(tmp_path / "bad.npz", **{**arrays, name: wrong})
        with pytest.raises(freshma.FreshmaError, match="is damaged"):
            freshma.load_policy(tmp_path / "bad.npz")


def test_bracket_and_compare_use_the_exact_optimum(twenty, short_simulations):
    network, best = twenty
    found = freshma.bracket(network)
    assert found.method == "exact" and found.lower_bound == pytest.approx(best.average_cost)
    comparison = freshma.compare(network, max_states=10_000)
    assert comparison.evaluations["costliest-first"].average_cost == pytest.approx(best.average_cost)
    assert comparison.evaluations["costliest-first"].exact and not comparison.evaluations["round-robin"].exact


def test_four_fading_nodes_need_no_joint_kernel(monkeypatch):
    network = Scheduling([Fading(good_delivery=p, max_age=10) for p in np.linspace(0.9, 0.5, 4)])
    monkeypatch.setattr(exploring, "_search", None)
    best = freshma.solve(network)
    assert best.converged and best.average_cost == pytest.approx(5.401412, abs=1e-6)


def test_the_limit_counts_what_is_stored():
    network = arqs(0.9, 0.7, 0.5, max_age=12)
    assert freshma.build_kernel(network).num_states > 13**3
    assert freshma.solve(network, max_states=13**3).average_cost == pytest.approx(3.038126, abs=1e-6)
    assert freshma.solve(arqs(0.7, 0.7, 0.7, max_age=12), max_states=400).converged
    with pytest.raises(freshma.ModelTooLargeError, match=r"max_states=400.*2,197 combinations"):
        freshma.solve(network, max_states=400)


@pytest.mark.parametrize("probabilities", [[0.8] * 5, [0.8] * 12, np.linspace(0.5, 0.9, 8)])
def test_a_huge_network_is_refused_without_a_search(probabilities, monkeypatch):
    monkeypatch.setattr(forms, "list_choices", None)
    with pytest.raises(freshma.ModelTooLargeError, match="at least"):
        freshma.solve(arqs(*probabilities, max_age=60))
