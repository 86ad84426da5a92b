"""Many nodes with hidden state, budgets or both: the relaxation's bound, its policy, and the rules by beliefs."""

import dataclasses
import functools
import itertools
import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, sparse

import freshma
from freshma import ARQ, Fading, FreshmaError, FreshmaWarning, NoBracketError, Scheduling, bracket, evaluate, solve
from freshma_env.kernel import belief_arms
from freshma_env.problem import problem_of
from freshma_planners.brackets.relaxation.refining import refine_cut_lists
from freshma_planners.brackets.relaxation.scheduling import least_usage, relax_scheduling
from freshma_planners.brackets.relaxation.scheduling_policy import policy_from
from freshma_planners.brackets.relaxation.slot_prices import bound_by_slot_prices
from freshma_planners.brackets.search import Search
from freshma_planners.policies.node_ranking import rule_with_memory
from oracles import occupancy_programme

pytestmark = pytest.mark.filterwarnings("ignore:.*at its cap")

SEEDS = st.integers(0, 2**32)
SEEN, HIDDEN = 5, 3
TEN = Scheduling([ARQ(delivery_probability=p) for p in np.linspace(0.5, 0.95, 10)])


def on_off(stay, max_age):
    return Fading(good_delivery=1, bad_delivery=0, stay_probability=stay, max_age=max_age, channel_seen=False)


@freshma.compiled
def follow_tables(state, action, p, chance, tally):
    row = 2 * (state[0] * HIDDEN + state[1]) + action
    tally[0] += p.costs[row]
    tally[1] += p.energy[row]
    target = freshma.pick(chance, p.moves[row])
    state[0], state[1] = target // HIDDEN, target % HIDDEN


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tabled(freshma.Model):
    moves: np.ndarray
    costs: np.ndarray
    energy: np.ndarray

    stages = (follow_tables,)
    tallies = ("cost", "energy")

    def fields(self):
        return {"seen": SEEN - 1, "unseen": HIDDEN - 1}

    def hidden_fields(self):
        return ["unseen"]

    def action_names(self):
        return ["wait", "serve"]


def random_node(generator, hides):
    """It sees 0, then 1 or 2, then 3 or 4, and may start afresh at any time. So it has at most 21 beliefs."""
    weights = np.zeros((SEEN, HIDDEN, 2, SEEN, HIDDEN))
    for now, later in ((slice(0, 1), slice(1, 3)), (slice(1, 3), slice(3, 5))):
        weights[now, :, :, later] = generator.random(weights[now, :, :, later].shape) ** 3
    weights[..., 1:] *= hides
    weights[..., 0, 0] = 0.2
    moves = weights.reshape(2 * SEEN * HIDDEN, -1)
    energy = generator.random(len(moves)) + np.arange(len(moves)) % 2
    return Tabled(
        moves=moves / moves.sum(axis=1, keepdims=True), costs=generator.normal(size=len(moves)), energy=energy
    )


def over_beliefs(node):
    """All reachable beliefs: a matrix for each action, and the cost and the energy of each belief and action."""
    beliefs, entries = [tuple(np.eye(SEEN * HIDDEN)[0])], [[], []]
    for number, belief in enumerate(beliefs):
        for action in (0, 1):
            for seen, joint in enumerate((belief @ node.moves[action::2]).reshape(SEEN, HIDDEN)):
                if joint.any():
                    posterior = tuple(np.kron(np.eye(SEEN)[seen], joint / joint.sum()))
                    beliefs += [posterior] * (posterior not in beliefs)
                    entries[action].append((joint.sum(), number, beliefs.index(posterior)))
    columns = [tuple(zip(*own, strict=True)) for own in entries]
    moves = [sparse.csr_array((data, places), shape=(len(beliefs),) * 2) for data, *places in columns]
    return moves, np.array(beliefs) @ node.costs.reshape(-1, 2), np.array(beliefs) @ node.energy.reshape(-1, 2)


def joint_model(nodes, channels):
    """The whole network over beliefs: the matrices, the mean cost, and each node's energy."""
    trees = list(map(over_beliefs, nodes))
    choices = [each for each in itertools.product((0, 1), repeat=len(nodes)) if sum(each) <= channels]
    moves = [
        functools.reduce(sparse.kron, [tree[0][a] for tree, a in zip(trees, each, strict=True)]) for each in choices
    ]
    states = np.indices([len(tree[1]) for tree in trees]).reshape(len(nodes), -1)
    costs, energy = (
        [tree[part][own][:, actions] for tree, own, actions in zip(trees, states, np.transpose(choices), strict=True)]
        for part in (1, 2)
    )
    return moves, np.mean(costs, axis=0), energy


def relaxed_programme(nodes, channels, limits):
    """The nodes' long-run shares, tied by the mean use of the channels, the mean energy, and that of node 0."""
    trees = list(map(over_beliefs, nodes))
    flows = [
        sparse.vstack(
            [sparse.hstack([each.T - sparse.eye_array(len(costs)) for each in moves]), np.ones((1, costs.size))]
        )
        for moves, costs, _ in trees
    ]
    costs, energy = ([tree[part].T.ravel() for tree in trees] for part in (1, 2))
    served = np.concatenate([np.repeat((0, 1), len(tree[1])) for tree in trees])
    first = np.concatenate([own * (node == 0) for node, own in enumerate(energy)])
    usage = [served, np.concatenate(energy) / len(nodes), first][: 1 + len(limits)]
    sums = np.concatenate([np.eye(flow.shape[0])[-1] for flow in flows])
    return optimize.linprog(
        np.concatenate(costs) / len(nodes), usage, [channels, *limits], sparse.block_diag(flows), sums
    )


def with_cut_lists(problem, most):
    with mock.patch.object(belief_arms, "_FEWEST_PER_GROUP", 0):
        arms = [belief_arms.belief_arm_of(arm, most=most) for arm in problem.model.arms]
    return relax_scheduling(problem, arms=arms)


@settings(max_examples=15)
@given(SEEDS, st.sampled_from([(True, True), (False, False, False), (True, False, False)]), st.integers(0, 2))
def test_every_bound_is_at_most_the_optimum_of_the_whole_network(seed, hiding, num_budgets):
    generator = np.random.default_rng(seed)
    nodes, channels = [random_node(generator, hides) for hides in hiding], int(generator.integers(1, len(hiding)))
    limits = generator.uniform(0.4, 0.9, num_budgets).tolist()
    budgets = dict(zip(("energy", "energy_0"), limits, strict=False))
    problem = problem_of(Scheduling(nodes, channels), {"budgets": budgets})
    moves, costs, energy = joint_model(nodes, channels)
    exact = occupancy_programme(moves, costs, [np.mean(energy, axis=0), energy[0]][:num_budgets], limits)
    relaxed = relaxed_programme(nodes, channels, limits)
    if relaxed.success:
        bound = relax_scheduling(problem).lower_bound
        assert bound == approx(relaxed.fun, abs=1e-6) and (not exact.success or bound <= exact.fun + 1e-7)
        assert with_cut_lists(problem, most=6).lower_bound <= bound + 1e-7
    else:
        with pytest.raises(FreshmaError, match="No policy meets the budget"):
            relax_scheduling(problem)
        assert not exact.success
        assert least_usage(problem, "energy_0") <= occupancy_programme(moves, energy[0]).fun + 1e-7


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([{"discount": 0.8}, {"horizon": 1}, {"horizon": 6}]), st.integers(1, 2))
def test_a_bound_under_a_discount_or_a_horizon_is_at_most_the_optimum(seed, criterion, count):
    generator = np.random.default_rng(seed)
    nodes = [random_node(generator, True) for _ in range(count)]
    moves, costs, _ = joint_model(nodes, 1)
    values, discount = np.zeros(len(costs)), criterion.get("discount", 1)
    for _ in range(criterion.get("horizon", 130)):
        values = np.min([costs[:, a] + discount * (matrix @ values) for a, matrix in enumerate(moves)], axis=0)
    relaxation = relax_scheduling(problem_of(Scheduling(nodes), criterion))
    bound = bound_by_slot_prices(relaxation, lambda: False)[0]
    assert relaxation.lower_bound - 1e-6 <= bound <= values[0] + 1e-9
    # One node on its own channel loses nothing by the relaxation.
    assert count == 2 or bound == approx(values[0], abs=1e-6)


@pytest.mark.parametrize("scale", [1, 1e-12])
@pytest.mark.parametrize("criterion", [{"discount": 0.9}, {"horizon": 20}])
def test_a_price_for_each_slot_finds_the_optimum_of_perfect_channels(criterion, scale):
    network = Scheduling([ARQ(delivery_probability=1, cost_weight=scale)] * 8)
    # Serving the oldest is best. All start at age 0, so in slot t the ages are 1 to t, and the rest are t.
    slots = np.arange(criterion.get("horizon", 400))
    optimum = criterion.get("discount", 1) ** slots @ np.minimum(slots[:, None], np.arange(1, 9)).mean(axis=1)
    bound = bound_by_slot_prices(relax_scheduling(problem_of(network, criterion)), lambda: False)[0]
    assert 0.997 * optimum <= bound / scale <= optimum


def test_a_grid_wins_back_what_a_cut_list_loses():
    nodes = [random_node(np.random.default_rng(seed), True) for seed in (0, 1)]
    problem, search = problem_of(Scheduling(nodes, 2)), Search(0, 60, 1, 0, lambda **_: None)
    cut, whole = with_cut_lists(problem, most=2), relax_scheduling(problem).lower_bound
    search.raise_lower(cut.lower_bound, "relaxation")
    assert refine_cut_lists(cut, search, until=np.inf)
    assert cut.lower_bound < whole - 0.01 and whole - 1e-3 <= search.lower_bound <= whole + 1e-7


@pytest.mark.parametrize(
    "keywords, optimum",
    [
        ({"price": 5}, 9.111288),
        ({"price": 5, "discount": 0.95}, 125.539883),
        ({"budgets": {"transmissions": 0.3}}, 7.890572),
    ],
)
def test_one_hidden_node_has_its_known_optimum(keywords, optimum):
    problem = problem_of(Scheduling([on_off(0.9, 30)]), keywords)
    assert relax_scheduling(problem).lower_bound == approx(optimum, abs=2e-6)


def test_each_node_is_bounded_from_its_own_start():
    nodes, start = [ARQ(max_age=9, price=3)] * 2, {"age_0": 1, "age_1": 7, "turn": 1}
    alone = [solve(nodes[0], discount=0.9, start={"age": age}).discounted_cost for age in (1, 7)]
    bound = relax_scheduling(problem_of(Scheduling(nodes), {"discount": 0.9, "start": start})).lower_bound
    assert np.mean(alone) - 1e-6 <= bound <= solve(Scheduling(nodes), discount=0.9, start=start).discounted_cost


def test_the_table_of_a_hidden_node_has_a_row_for_each_belief():
    node = on_off(0.9, 12)
    table = freshma.whittle_indices(node)
    # At age 2 the node has either waited after a delivery, or has just failed.
    waited, failed = table[table["age"] == 2].itertuples()
    assert waited.belief == approx({0: 0.82, 1: 0.18}) and failed.bad_channel == approx(0.9)
    assert waited.whittle_index > failed.whittle_index > 0
    seen = freshma.whittle_indices(dataclasses.replace(node, channel_seen=True))
    assert freshma.whittle_indices(node, by_beliefs=False).equals(seen)
    with pytest.warns(FreshmaWarning, match="too many beliefs"), mock.patch.object(belief_arms, "_RESOLUTIONS", [0.1]):
        freshma.whittle_indices(Fading(channel_seen=False, max_age=12))


def test_the_rule_serves_the_node_whose_belief_has_the_highest_index():
    nodes = [on_off(stay, 12) for stay in (0.7, 0.8, 0.95)]
    model, tables = Scheduling(nodes), list(map(freshma.whittle_indices, nodes))
    policy = pickle.loads(pickle.dumps(rule_with_memory(problem_of(model), "whittle")))
    env, bad, memory = freshma.make(model), np.zeros(3), None
    observation, stay = env.reset(seed=0)[0], np.array([node.stay_probability for node in nodes])
    for _ in range(150):
        ages = np.rint(12 * observation[:3])
        rows = [
            (abs(t["bad_channel"] - b) + abs(t["age"] - a)).argmin() for t, a, b in zip(tables, ages, bad, strict=True)
        ]
        indices = [table["whittle_index"][row] for table, row in zip(tables, rows, strict=True)]
        action, memory = policy.predict(observation, memory)
        assert indices[action] == approx(max(indices), abs=1e-6)
        observation = env.step(action)[0]
        bad[action] = np.rint(12 * observation[action]) > 1
        bad = bad * stay + (1 - bad) * (1 - stay)
    with pytest.raises(FreshmaError, match="state must be None"):
        policy.predict(observation, memory - 1e6)
    with pytest.raises(FreshmaError, match="never shows"):
        policy.predict(observation + 0.01, memory)


def test_hidden_nodes_have_the_reference_bracket_and_their_rules_use_beliefs():
    model = Scheduling([on_off(stay, 40) for stay in np.linspace(0.7, 0.95, 10)])
    relaxation = relax_scheduling(model)
    assert relaxation.lower_bound == approx(13.098, abs=1e-3)
    for policy in (policy_from(relaxation)[0], "whittle"):
        result = evaluate(model, policy, steps=100_000)
        assert not result.exact and result.average_cost == approx(13.33, abs=0.2)


def test_a_wide_bracket_says_why():
    found = bracket(Scheduling([ARQ(max_age=8)] * 3), max_states=5, width=0, seconds=1)
    assert any("only on average" in note for note in found.notes)


@pytest.mark.parametrize(
    "model, budgets",
    [
        (TEN, {"transmissions": 0.05}),
        (TEN, {"cost_0": 5, "transmissions_8": 0.02, "transmissions_9": 0}),
        (Scheduling([on_off(0.8, 20)] * 6, 2), {"transmissions": 0.2, "transmissions_0": 0.1}),
    ],
)
def test_the_policy_keeps_to_the_budgets_near_the_bound(model, budgets):
    relaxation = relax_scheduling(problem_of(model, {"budgets": budgets}))
    result = evaluate(model, policy_from(relaxation)[0], budgets=budgets, steps=400_000)
    assert all(result.metrics[name] <= 1.01 * limit for name, limit in budgets.items())
    assert 0.99 * relaxation.lower_bound <= result.average_cost <= 1.06 * relaxation.lower_bound


def test_a_budget_on_many_nodes_has_the_reference_bracket():
    found = bracket(TEN, budgets={"transmissions": 0.05}, width=0.05, seconds=300)
    assert found.lower_bound == approx(14.73782, abs=1e-5) and found.width < 0.03
    assert found.evaluation.transmissions <= 0.05 and "transmissions" in found.evaluation.intervals
    cheaper = relax_scheduling(problem_of(TEN, {"budgets": {"transmissions": 0.0501}})).lower_bound
    assert found.prices["transmissions"] == approx((found.lower_bound - cheaper) / 1e-4, rel=0.02)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_even_a_short_search_in_any_units_finds_a_policy_within_the_budget(scale):
    network = Scheduling([ARQ(max_age=30, cost_weight=scale)] * 30)
    found = bracket(network, budgets={"transmissions": 0.03}, seconds=0.01)
    assert found.lower_bound == approx(23.475 * scale, rel=1e-6, abs=0) and found.width < 0.03


@pytest.mark.parametrize("channels", [1, 2])
def test_a_measure_of_one_node_counts_as_the_same_tally_does(channels):
    measures = {
        "age": lambda state, action: state["age_1"],
        "sends": lambda state, action: channels * (action == 2),
        "both": lambda state, action: state["age_1"] + state["age_2"],
    }
    problem = problem_of(Scheduling(TEN.nodes, channels), {"measures": measures})
    by_measures, by_tallies = (
        relax_scheduling(problem_of(problem, {"budgets": dict(zip(names, (3, 0.02), strict=True))}))
        for names in (("age", "sends"), ("cost_1", "transmissions_2"))
    )
    assert by_measures.lower_bound == approx(by_tallies.lower_bound) and all(by_tallies.prices.values())
    with pytest.raises(NoBracketError, match="'both' depends on more than one node"):
        bracket(problem, budgets={"both": 20})


def test_budgets_out_of_reach_are_refused_with_the_least_usage():
    # A node that is served in every slot has a mean age of 1/p.
    with pytest.raises(FreshmaError, match=r"cost_0 ≤ 1.5, since its least is 2 "):
        bracket(TEN, budgets={"cost_0": 1.5, "transmissions": 0.5})
    with pytest.raises(FreshmaError, match=r"together.* 2 and 1.81818"):
        bracket(TEN, budgets={"cost_0": 2.5, "cost_1": 2.5})


def test_a_horizon_is_bracketed_unless_it_is_too_long():
    network = Scheduling([on_off(0.8, 20)] * 12)
    found = bracket(network, horizon=10, width=0.05, seconds=300)
    assert found.method == "relaxation" and found.evaluation.total_cost >= found.lower_bound and found.width < 0.03
    with pytest.raises(NoBracketError, match="horizon of at most"):
        bracket(network, horizon=10**8)
