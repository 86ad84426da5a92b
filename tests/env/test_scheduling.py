"""Nodes that share channels: the model, its rules, Whittle's index and the relaxation."""

import dataclasses
import functools
import itertools
import json
import time
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, optimize

import freshma
from freshma import ARQ, Fading, FreshmaError, FreshmaWarning, Harvesting, Scheduling, bracket, evaluate, solve
from freshma_env.modeling.model import holds_users_code
from freshma_env.problem import problem_of
from freshma_planners.brackets.relaxation.scheduling import relax_scheduling
from freshma_planners.brackets.relaxation.scheduling_policy import policy_from
from freshma_planners.kernel import space_of
from support import SCHEDULING, freshma_json

THREE = [ARQ(delivery_probability=p, max_age=12) for p in (0.9, 0.7, 0.5)]
MIXED = [ARQ(max_age=4, price=1), Harvesting(max_age=3, battery_size=1), Fading(max_age=3)]
SEEDS = st.integers(0, 2**32)


@pytest.mark.parametrize("channels, exact, bound", [(1, 3.038126, 2.837220), (2, 1.873767, 1.846343)])
def test_three_nodes_have_the_reference_optimum_and_bound(channels, exact, bound):
    model = Scheduling(THREE, channels)
    best = solve(model, measures={"age": lambda state, action: state["age_2"]})
    assert best.average_cost == approx(exact, abs=1e-6) == (best.cost_0 + best.cost_1 + best.cost_2) / 3
    assert best.transmissions == approx(channels / 3) and best.age == approx(best.cost_2)
    assert relax_scheduling(model).lower_bound == approx(bound, abs=1e-6)


def test_budgets_on_single_nodes_have_the_reference_optimum():
    best = solve(Scheduling(THREE), budgets={f"transmissions_{node}": 0.2 for node in range(3)})
    assert best.average_cost == approx(4.372156, abs=2e-6)
    assert list(best.prices.values()) == approx([4.5281, 5.5844, 7.3983], abs=2e-3)


def arrays_of(node):
    kernel = freshma.build_kernel(node)
    return np.array([each.toarray() for each in kernel.transitions]), kernel.costs, kernel.masks[:, 1]


def least_cost(blocks, channels=None):
    """The multichain linear programme from state 0, for MDPs that are tied only by a mean use of the channels."""
    equations, starts, costs, usage = [], [], [], []
    for transitions, own, *mask in blocks:
        count, actions = own.shape
        visits = np.tile(np.eye(count), actions)
        flow = visits - np.concatenate(transitions).T
        equations.append(np.block([[flow, 0 * flow], [visits, flow]]))
        starts += [np.zeros(count), np.eye(count)[0]]
        costs += [own.T.ravel(), np.zeros(own.size)]
        usage += [np.zeros(count), *mask, np.zeros(own.size)]
    limit = {} if channels is None else {"A_ub": [np.concatenate(usage)], "b_ub": [channels]}
    found = optimize.linprog(
        np.concatenate(costs), A_eq=linalg.block_diag(*equations), b_eq=np.concatenate(starts), **limit
    )
    return found.fun / len(blocks)


def exact_optimum(blocks, channels):
    """One action for each set of nodes, with Kronecker products."""
    choices = [each for each in itertools.product((0, 1), repeat=len(blocks)) if sum(each) <= channels]
    pairs = [list(zip(blocks, choice, strict=True)) for choice in choices]
    transitions = [functools.reduce(np.kron, [block[0][a] for block, a in each]) for each in pairs]
    costs = [functools.reduce(np.add.outer, [block[1][:, a] for block, a in each]).ravel() for each in pairs]
    return least_cost([(transitions, np.transpose(costs) / len(blocks))])


def random_node(generator, density, most_states=4):
    """With a low density it may be periodic or multichain. Its costs have both signs."""
    count = generator.integers(2, most_states + 1)
    weights = generator.integers(1, 10, (2, count, count)) * (generator.random((2, count, count)) < density)
    weights[:, np.arange(count), generator.integers(count, size=count)] += weights.sum(axis=2) == 0
    return freshma.from_arrays(weights / weights.sum(axis=2, keepdims=True), costs=generator.normal(size=(count, 2)))


@settings(max_examples=40)
@given(SEEDS, st.sampled_from([1, 0.4, 0.1]), st.integers(1, 3), st.integers(1, 2))
def test_the_bound_is_the_relaxed_programme_and_at_most_the_optimum(seed, density, count, channels):
    generator, channels = np.random.default_rng(seed), min(channels, count)
    nodes = [random_node(generator, density) for _ in range(count)]
    model, blocks = Scheduling(nodes, channels), list(map(arrays_of, nodes))
    found, relaxed, exact = relax_scheduling(model), least_cost(blocks, channels), exact_optimum(blocks, channels)
    assert found.lower_bound <= relaxed + 1e-9 <= exact + 1e-7
    assert model.fewest_states() <= space_of(problem_of(model)).num_states
    if density == 1:
        assert found.tight and found.lower_bound == approx(relaxed, abs=1e-7)
        assert solve(model).average_cost == approx(exact, abs=2e-6)
    elif found.tight:
        assert found.lower_bound == approx(relaxed, abs=2e-4)


@pytest.mark.parametrize("channels", [1, 2])
def test_mixed_classes_with_masks_match_the_programmes(channels):
    model, blocks = Scheduling(MIXED, channels), list(map(arrays_of, MIXED))
    assert solve(model).average_cost == approx(exact_optimum(blocks, channels), abs=2e-6)
    assert relax_scheduling(model).lower_bound == approx(least_cost(blocks, channels), abs=1e-6)


def test_a_node_that_draws_its_closed_class_is_bounded_from_its_start():
    forks = [[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]]
    node = freshma.from_arrays([forks, forks], costs=[[0, 0], [1, 1], [9, 5]])
    found = relax_scheduling(Scheduling([node] * 4))
    assert found.tight and found.lower_bound == approx(0.25 * 1 + 0.5 * 9 + 0.25 * 5, abs=1e-4)


def test_a_node_that_chooses_its_closed_class_is_bounded_by_the_cheaper_and_enters_it():
    to_cheap, to_dear = np.eye(3)[[1, 1, 2]], np.eye(3)[[2, 1, 2]]
    # Being served pays at once, and then costs for ever.
    node = freshma.from_arrays([to_cheap, to_dear], costs=[[0, -100], [1, 1], [9, 9]])
    model = Scheduling([node] * 2)
    relaxation = relax_scheduling(model)
    assert 1 - 1e-6 <= relaxation.lower_bound <= 1
    assert evaluate(model, policy_from(relaxation)[0]).average_cost == approx(1)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_bound_and_the_indices_do_not_depend_on_the_units(scale):
    nodes = [dataclasses.replace(node, cost_weight=scale) for node in THREE]
    assert relax_scheduling(Scheduling(nodes)).lower_bound / scale == approx(2.837220, abs=1e-6)
    for discount in (None, 0.9):
        plain, scaled = (freshma.whittle_indices(each[1], discount=discount) for each in (THREE, nodes))
        assert scaled["whittle_index"].to_numpy() / scale == approx(plain["whittle_index"].to_numpy(), abs=1e-8)


def test_a_large_node_is_bounded_as_its_closed_form():
    # Thresholds of 19 on average give each of ten nodes a tenth of the slots.
    assert relax_scheduling(Scheduling([ARQ(max_age=600)] * 10)).lower_bound == approx((100 + 0.5) / 10 + 0.5)


@pytest.mark.parametrize("success", [0.3, 1.0])
def test_whittles_index_has_the_closed_form(success):
    table = freshma.whittle_indices(ARQ(delivery_probability=success, max_age=200, cost_weight=3))
    age = table["age"][:100].to_numpy()
    assert table["indexable"].all() and age.tolist() == list(range(100))
    assert table["whittle_index"][:100].to_numpy() == approx(3 * success * age * (age + 2 / success - 1) / 2, abs=1e-4)


def passive_sets(transitions, costs):
    """The prices at which the best of all policies changes, and where it waits between them."""
    count = len(costs)
    policies, lines, states = np.array(list(itertools.product((0, 1), repeat=count))), [], np.arange(count)
    for policy in policies:
        shares = linalg.null_space(transitions[policy, states].T - np.eye(count))[:, 0]
        lines.append(np.array([shares @ costs[states, policy], shares @ policy]) / shares.sum())
    cost, usage = np.transpose(lines)
    path, prices = [len(policies) - 1], []
    while path[-1]:
        others = np.flatnonzero(usage < usage[path[-1]] - 1e-12)
        crossings = (cost[others] - cost[path[-1]]) / (usage[path[-1]] - usage[others])
        path, prices = [*path, others[crossings.argmin()]], [*prices, crossings.min()]
    return np.array(prices), policies[path] == 0


def assert_matches_all_policies(node):
    prices, waits = passive_sets(*arrays_of(node)[:2])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = freshma.whittle_indices(node)
    indexable = (waits[1:] >= waits[:-1]).all(axis=0)
    assert table["indexable"].tolist() == indexable.tolist() and bool(caught) != indexable.all()
    assert table["whittle_index"].to_numpy() == approx(prices[-waits[::-1].argmin(axis=0)], rel=1e-6, abs=1e-7)
    return caught


@settings(max_examples=25)
@given(SEEDS)
def test_whittles_index_matches_a_search_over_all_policies(seed):
    assert_matches_all_policies(random_node(np.random.default_rng(seed), 1, most_states=5))


def index_by_bisection(transitions, costs, discount, state):
    low, high = -100.0, 100.0
    for _ in range(40):
        price, values = (low + high) / 2, np.zeros(len(costs))
        for _ in range(45):
            q = costs + (0, price) + discount * (transitions @ values).T
            values = q.min(axis=1)
        low, high = (price, high) if q[state, 1] < q[state, 0] else (low, price)
    return low


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([1, 0.3]))
def test_a_discounted_index_matches_a_bisection(seed, density):
    # Every node is indexable at a discount up to 1/2.
    node = random_node(np.random.default_rng(seed), density)
    table, (transitions, costs, _) = freshma.whittle_indices(node, discount=0.5), arrays_of(node)
    expected = [index_by_bisection(transitions, costs, 0.5, state) for state in range(len(costs))]
    assert table["indexable"].all() and table["whittle_index"].to_numpy() == approx(expected, abs=1e-8)


@pytest.mark.parametrize("keywords", [{"horizon": 5}, {"start": {"age": 2}}, {"discount": 1}])
def test_an_index_refuses_other_criteria_by_name(keywords):
    with pytest.raises(FreshmaError, match=next(iter(keywords))):
        freshma.whittle_indices(THREE[0], **keywords)


def test_a_node_that_is_not_indexable_is_reported():
    weights = np.array([[[50, 1, 1], [1, 1, 9], [1, 50, 50]], [[1, 50, 1], [1, 50, 1], [50, 1, 1]]])
    node = freshma.from_arrays(weights / weights.sum(axis=2, keepdims=True), costs=[[2, 8], [0, 0], [6, 9]])
    assert "not indexable" in str(assert_matches_all_policies(node)[0].message)
    with pytest.warns(FreshmaWarning, match="not indexable"):
        evaluate(Scheduling([node, node]), "whittle")


def test_a_battery_makes_the_index_the_price_at_which_the_optimum_changes():
    node = Harvesting(max_age=8, battery_size=2, harvest_probability=0.3)
    table = freshma.whittle_indices(node).set_index(["age", "battery"])["whittle_index"]
    assert table[:, 0].isna().all() and table[1, 1] == -np.inf
    for price in (0.5, 6, 15):
        policy = solve(dataclasses.replace(node, price=price)).policy.to_frame().set_index(["age", "battery"])
        assert ((policy["action"] == "send").sort_index() == (table > price)).all()


def test_rules_rank_the_nodes_as_they_say():
    model = Scheduling([ARQ(delivery_probability=p, max_age=99) for p in (1.0, 0.5, 0.1)])
    states = np.random.default_rng(0).integers([1, 1, 1, 0], [30, 30, 30, 3], size=(200, 4))
    ages, success, rules = states[:, :3], np.array([1.0, 0.5, 0.1]), model.rules()
    assert rules["round-robin"](states).tolist() == states[:, 3].tolist()
    scores = {"costliest-first": ages, "myopic": success * ages, "whittle": success * ages * (ages + 2 / success - 1)}
    for name, score in scores.items():
        assert score[np.arange(200), rules[name](states)] == approx(score.max(axis=1), rel=1e-2)


@pytest.mark.parametrize("channels, mean_age", [(1, 2.5), (2, 1.5)])
def test_round_robin_on_perfect_channels_has_the_closed_form(channels, mean_age):
    model = Scheduling([ARQ(delivery_probability=1, max_age=5)] * 4, channels)
    assert evaluate(model, "round-robin").average_cost == approx(mean_age)


def test_a_slot_takes_a_step_for_each_channel():
    env = freshma.make(Scheduling(MIXED, 2), budgets={"transmissions_0": 0.5})
    model, start = env.unwrapped.problem.model, {"age_0": 2, "age_1": 3, "age_2": 1}
    observation, info = env.reset(seed=0, options={"state": start})
    assert info["action_mask"].tolist() == [1, 0, 1, 1] and model.node_classes == [0, 1, 2]
    assert observation[model.node_columns[2]] == approx([1 / 3, 0, 0])
    observation, first, _, _, info = env.step(0)
    assert info["action_mask"].tolist() == [0, 0, 1, 1] and info["cost"] == 2
    assert observation[model.node_columns[0]] == approx([0.5, 1]) and start.items() <= env.unwrapped.state.items()
    second = env.step(3)[1]
    assert -(first + second) / 2 == approx((2 + 1 + 3 + 1) / 3) and env.unwrapped.state["age_2"] == 2
    for state in ({"bad_channel_2": 1}, {"scheduled_0": 1}, {"scheduled_1": 1, "step": 1}):
        with pytest.raises(FreshmaError, match="not valid"):
            env.reset(options={"state": state})


def test_a_discount_is_refused_where_a_step_is_no_slot():
    model = Scheduling([ARQ(max_age=4)] * 2, channels=2)
    for call in (solve, functools.partial(evaluate, policy="myopic")):
        with pytest.raises(FreshmaError, match="Leave out discount"):
            call(model, discount=0.9)


def test_explain_speaks_of_the_nodes_fields():
    model = Scheduling(THREE[:2])
    best = solve(model)
    found = freshma.explain(model, best.policy)
    lines = [line for line in str(found).splitlines() if " then " in line]
    assert any("age_" in line for line in lines) and all(line.endswith(("serve 0", "serve 1")) for line in lines)
    assert best.lower_bound <= evaluate(model, found.policy).average_cost <= 1.01 * best.average_cost


@pytest.mark.parametrize("channels", [1, 2])
def test_past_the_size_limit_the_bracket_holds_the_optimum(channels):
    model = Scheduling(MIXED, channels)
    found = bracket(model, max_states=10, seconds=2, width=0.05)
    own, (low, high) = evaluate(model, found.policy), found.evaluation.intervals["average_cost"]
    assert found.method == "relaxation" and found.lower_bound <= solve(model).average_cost <= found.upper_bound
    assert own.exact and abs(own.average_cost - found.evaluation.average_cost) <= high - low
    with pytest.raises(FreshmaError, match="never shows"):
        found.policy.predict(np.full(len(model.feature_names()), 0.123))


def test_a_starved_node_is_named_though_the_mean_hides_it():
    with pytest.warns(FreshmaWarning, match="at node 1, age is at its cap 100"):
        evaluate(Scheduling([ARQ(max_age=30), ARQ(max_age=3)]), lambda observation: 0)


def test_thousands_of_nodes_step_and_are_refused_at_once():
    nodes = [Fading(stay_probability=s) for s in np.linspace(0.5, 0.9, 50)]
    model = Scheduling(nodes * 40, 3)
    assert len(set(model.arms)) == 50
    envs = gym.make_vec(SCHEDULING, 4, nodes=model.nodes, channels=3)
    envs.reset(seed=0)
    assert [envs.step(np.full(4, 2000))[1][0] for _ in range(9)] == approx([0] * 3 + [-1] * 3 + [-2] * 3)
    for large in (model, Scheduling([ARQ()] * 5), Scheduling(nodes[:4])):
        with pytest.raises(freshma.ModelTooLargeError, match=r"at least .* number of nodes"):
            solve(large)


def test_an_id_builds_it_and_a_file_keeps_it(tmp_path):
    options = ["--set=node=arq", "--set=num_nodes=3", "--set=N=12", "--set=delivery_probability=0.9,0.7,0.5"]
    printed = freshma_json("solve", SCHEDULING, *options)
    assert printed["average_cost"] == approx(3.038126, abs=1e-6)
    model = Scheduling([MIXED[1], random_node(np.random.default_rng(0), 1)], 2)
    assert problem_of(SCHEDULING, json.loads(json.dumps(model.parameters()))).model == model
    assert freshma.load_policy(solve(model).policy.save(tmp_path), model).problem.model == model


@freshma.compiled
def count_up(state, action, p, chance, tally):
    tally[0] += p.costs[min(state[0], 2)]
    state[0] = 0 if action else min(state[0] + 1, p.most)


@freshma.compiled
def may_act(state, action, p):
    return action == 1 or state[0] < p.deadline


@dataclasses.dataclass(frozen=True, kw_only=True)
class Counter(freshma.Model):
    costs: np.ndarray = dataclasses.field(default_factory=lambda: np.array([0.0, 1.0, 5.0]))
    most: int = 2
    deadline: int = 10**9

    stages = (count_up,)
    allowed = may_act

    def fields(self):
        return {"count": self.most}

    def action_names(self):
        return ["wait", "reset"]


def test_a_users_node_with_an_array_serves_like_any_other():
    model = Scheduling([Counter(), Counter(costs=np.array([0.0, 3.0, 5.0]))])
    assert holds_users_code(model) and not holds_users_code(Scheduling(THREE))
    assert solve(model).average_cost == approx(1)
    assert problem_of(SCHEDULING, json.loads(json.dumps(model.parameters()))).model == model
    with pytest.raises(FreshmaError, match="must be able to wait"):
        Scheduling([Counter(deadline=2)])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Scheduling([]), "no nodes"),
        (lambda: Scheduling(ARQ()), "a list of models"),
        (lambda: Scheduling([ARQ]), "the class ARQ"),
        (lambda: Scheduling([ARQ(), freshma.XD()]), r"nodes\[1\], a XD, has 3 actions"),
        (lambda: Scheduling(THREE, 4), "more than the 3 nodes"),
        (lambda: Scheduling(THREE, 0), "channels=0"),
        (lambda: Scheduling([ARQ(max_age=10**8)]), "too large for a node.*max_age"),
        (lambda: gym.make(SCHEDULING, num_nodes=3, price=[1, 2]), "2 values, but there are 3 nodes"),
        (lambda: gym.make(SCHEDULING, max_ages=3), "Did you mean 'max_age'"),
        (lambda: gym.make(SCHEDULING, nodes=THREE, num_nodes=2), "given already"),
        (lambda: gym.make(SCHEDULING, nodes=[{"env_id": "json:freshma/ARQ-v0"}]), "names a module"),
    ],
)
def test_bad_nodes_are_refused_quickly(make, message):
    started = time.process_time()
    with pytest.raises(FreshmaError, match=message):
        make()
    assert time.process_time() - started < 2
