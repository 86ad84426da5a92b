import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.utils.wrappers import BaseParallelWrapper
from pytest import approx

import freshma
from freshma import ARQ, Fading, FreshmaError, FreshmaWarning, Harvesting, MarkovSource, RandomAccess, evaluate
from freshma_env.problem import problem_of
from freshma_planners.access.adapting import adapt_locally
from freshma_planners.access.explaining import sending_map
from freshma_planners.access.lower_bound import relaxed_bound, scheduled_bound
from local_nodes import Radio, central_mdp
from oracles import means_of_table, occupancy_programme

pytestmark = pytest.mark.filterwarnings("ignore:.*(at its cap|are at max_age|are simulated|beyond a field's cap)")

THREE_ARQ = [ARQ(delivery_probability=p, max_age=12) for p in (0.9, 0.7, 0.5)]
PAIR = RandomAccess([ARQ(delivery_probability=0.8, max_age=6)] * 2)


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    monkeypatch.setattr("freshma_planners.access.racing._NODE_STEPS_IN_ROUND", (100_000, 1_000_000, 5_000_000))
    monkeypatch.setattr("freshma_planners.access.bracketing._MOST_STARTS", 3)
    monkeypatch.setattr("freshma_planners.access.bracketing._STEPS", 15)
    monkeypatch.setattr("freshma_planners.access.bracketing._LAST_STEPS", 15)
    monkeypatch.setattr("freshma_planners.access.racing._CAPS", (2.5, 4.0, 8.0))
    monkeypatch.setattr("freshma_planners.access.simulating._MOST_NODE_STEPS", 10_000_000)


def assert_near(simulated, exact, names=("average_cost",)):
    """Within twice the 95% margin."""
    for name in names:
        low, high = simulated.intervals[name]
        assert getattr(simulated, name) == approx(getattr(exact, name), abs=high - low + 1e-9), name


@pytest.mark.parametrize(
    "nodes, options, rule, cost",
    [
        (THREE_ARQ, {}, f"aloha:{1 / 3}", 7.114378),
        (THREE_ARQ, {}, "threshold-aloha:3,0.5", 6.703797),
        (THREE_ARQ, {"reception": (1, 0.5, 0.2)}, "threshold-aloha:3,0.5", 4.572073),
        ([MarkovSource(num_values=2, delivery_probability=0.9, max_age=15)] * 3, {}, "threshold-aloha:1,0.6", 0.86478),
        ([Harvesting(battery_size=2, harvest_probability=0.2, max_age=12)] * 3, {}, "threshold-aloha:4,0.7", 6.090787),
    ],
)
def test_the_reference_costs(nodes, options, rule, cost):
    result = evaluate(RandomAccess(nodes, **options), rule)
    assert result.exact and result.converged and result.average_cost == approx(cost, abs=1e-6)


@pytest.mark.parametrize("count, probability, cap", [(1, 0.3, 9), (4, 0.2, 8), (60, 0.02, 300)])
def test_slotted_aloha_has_its_closed_form(count, probability, cap):
    network = RandomAccess([ARQ(delivery_probability=0.9, max_age=cap)] * count)
    result, alone = evaluate(network, f"aloha:{probability}"), probability * (1 - probability) ** (count - 1)
    expected = {
        "average_cost": (1 - (1 - 0.9 * alone) ** cap) / (0.9 * alone),
        "throughput": count * alone,
        "collisions": 1 - (1 - probability) ** count - count * alone,
        "transmissions_0": probability,
    }
    assert result.exact == (count < 10)
    for name, value in expected.items():
        margin = 1e-6 if result.exact else np.ptp(result.intervals[name])
        assert getattr(result, name) == approx(value, abs=margin)


def random_policy(seed):
    """A function of the observation that returns probabilities."""
    weights = np.random.default_rng(seed).normal(size=6)

    def policy(observation):
        sends = 0.1 + 0.8 * np.sin(weights[: len(observation)] @ observation * 2 + weights[-1]) ** 2
        return [1 - sends, sends]

    return policy


@pytest.mark.parametrize("seed", range(3))
def test_exact_scores_match_a_plain_loop_over_the_environment(seed):
    generator = np.random.default_rng(seed)
    kinds = [
        ARQ(max_age=4, price=1),
        Harvesting(max_age=3, battery_size=1),
        MarkovSource(num_values=2, max_age=3),
        Fading(max_age=3, stay_probability=0.7, channel_seen=False),
    ]
    nodes = [Radio(at_second_try=0.5), *generator.choice(kinds, 1 + seed % 2, replace=False)]
    reception = generator.uniform(0.3, 1, generator.integers(1, 4))
    network = RandomAccess(nodes, collided={"delivery": 0}, reception=reception, feedback=seed > 0)
    policies = {name: random_policy([seed, node]) for node, name in enumerate(network.agent_names)}
    env, rows = freshma.parallel_env(network, max_cycles=4600), []
    observations = env.reset(seed=seed)[0]
    while env.agents:
        actions = {name: int(generator.random() < policies[name](observations[name])[1]) for name in env.agents}
        observations, rewards, _, _, infos = env.step(actions)
        sent, decoded = (sum(info[key] for info in infos.values()) for key in ("sent", "decoded"))
        rows.append([-rewards["node_0"], infos["node_1"]["cost"], decoded, sent > 0 == decoded, sent / len(nodes)])
    batches, exact = np.reshape(rows[100:], (30, -1, 5)).mean(axis=1), evaluate(env, policies)
    found = [exact.average_cost, exact.cost_1, exact.throughput, exact.collisions, exact.transmissions]
    assert exact.exact and (np.abs(batches.mean(axis=0) - found) <= 4 * batches.std(axis=0) / np.sqrt(30) + 1e-9).all()


SHARES = st.sampled_from([0.0, 0.3, 0.8, 1.0])
RADIOS = st.builds(
    Radio,
    delivery=SHARES.filter(bool),
    at_second_try=SHARES.filter(bool),
    price=st.sampled_from([0, 2]),
    max_age=st.just(2),
)
CHANNELS = st.tuples(
    st.lists(RADIOS, min_size=2, max_size=2),
    st.lists(SHARES, min_size=1, max_size=3).filter(any),
    st.sampled_from([0, 3, -4]),
)


@settings(max_examples=12)
@given(CHANNELS, st.tuples(SHARES, SHARES), st.sampled_from([None, 0.8]))
def test_exact_scores_match_a_dense_chain(channel, probabilities, discount):
    radios, reception, price = channel
    network = RandomAccess(radios, collided={"delivery": 0, "price": price}, reception=reception)
    states, actions, moves, costs = central_mdp(radios, reception, price)
    sending = np.array([[p * (age >= 2) for p, (age, _) in zip(probabilities, state, strict=True)] for state in states])
    table = np.column_stack([np.where(sends, sending, 1 - sending).prod(axis=1) for sends in actions])
    rules = {f"node_{node}": f"threshold-aloha:2,{p}" for node, p in enumerate(probabilities)}
    expected = means_of_table(moves, table, costs, discount=discount)[0]
    assert evaluate(network, rules, discount=discount).criterion_cost == approx(expected, rel=1e-6, abs=1e-6)


@settings(max_examples=12)
@given(CHANNELS)
def test_the_bounds_hold_for_any_reception_and_if_collisions_pay(channel):
    radios, reception, price = channel
    network = RandomAccess(radios, collided={"delivery": 0, "price": price}, reception=reception)
    best, start = occupancy_programme(*central_mdp(radios, reception, price)[2:]).fun, np.zeros(4, np.int32)
    bound, converged = scheduled_bound(network, start, lambda: False)
    assert converged and best - 1e-5 <= bound <= best + 1e-9
    assert relaxed_bound(network, start, lambda: False).lower_bound / 2 <= best + 1e-9


@pytest.mark.parametrize("criterion", [{}, {"horizon": 7, "start": {"age_1": 5}}, {"discount": 0.8}])
def test_a_simulation_agrees_with_the_exact_score(criterion):
    network = RandomAccess([ARQ(max_age=6), Harvesting(max_age=6, battery_size=1)], reception=(1, 0.4), feedback=True)
    measures = {
        "late": lambda state, action: state["age"] > 3,
        "drained": lambda state, action: state["battery"] == action,
        "both": lambda state, action: (state["age_0"] > 2) & action.all(axis=1),
    }
    for options, names in (({}, ["cost_1"]), ({"measures": measures}, ["late", "late_0", "drained_1", "both"])):
        exact = evaluate(network, "threshold-aloha:2,0.6", **criterion, **options)
        simulated = evaluate(network, "threshold-aloha:2,0.6", max_states=10, steps=150_000, **criterion, **options)
        assert exact.exact and not simulated.exact
        assert_near(simulated, exact, [exact.criterion.cost_name, "throughput", "collisions", *names])
    assert exact.drained == exact.drained_1 and exact.late == approx((exact.late_0 + exact.late_1) / 2)


def test_tables_rules_and_functions_of_a_node_score_alike():
    node, cost = PAIR.nodes[0], evaluate(PAIR, {"node_0": "threshold-aloha:3,1", "node_1": "aloha:0.5"}).average_cost
    table = (np.arange(7) >= 3).astype(int)
    alike = ["threshold:3", table, evaluate(node, table).table, lambda seen: int(seen[0] > 0.4)]
    for policy in alike:
        result = evaluate(PAIR, {"node_0": policy, "node_1": "random"})
        assert result.exact and result.average_cost == approx(cost)


class Backoff:
    """It waits for a random time after a collision. Its memory and its generator are in the object."""

    def __init__(self):
        self.generator, self.wait, self.has_sent = np.random.default_rng(0), 0, False

    def __call__(self, observation):
        self.wait = self.generator.integers(3) if self.has_sent and observation[-1] else max(self.wait - 1, 0)
        self.has_sent = self.wait == 0 and observation[0] > 0.25
        return int(self.has_sent)


class Alternating:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        count = np.zeros(np.shape(observation)[:-1], int) if state is None else state + 1
        return count % 2, count


def test_each_node_has_its_own_memory_and_its_own_draws():
    network = RandomAccess([ARQ(delivery_probability=1, max_age=6)] * 2, feedback=True)
    # With a shared memory or with equal draws, the nodes would never fall into turns.
    assert evaluate(network, Backoff(), steps=1000).average_cost == approx(1.5)
    one_sends = evaluate(network, {"node_0": Alternating(), "node_1": "aloha:0"}, steps=8192)
    assert not one_sends.exact and (one_sends.cost_0, one_sends.cost_1) == approx((1.5, 6))


def test_a_refreshed_policy_is_read_again():
    shares = [0.8, 0.2]
    adapted = adapt_locally(problem_of(PAIR), lambda seen: shares)
    shares.reverse()
    assert (adapted.sending[0] == 0.2).all() and (adapted.refreshed().sending[1] == 0.8).all()


def test_a_function_that_draws_is_simulated():
    generator = np.random.default_rng(0)
    assert_near(evaluate(PAIR, lambda seen: int(generator.random() < 0.4), steps=4000), evaluate(PAIR, "aloha:0.4"))


@pytest.mark.parametrize(
    "policy, message",
    [
        ("aloha", "aloha:p"),
        ("aloha:1.5", "from 0 to 1"),
        ("threshold-aloha:0.5", "threshold-aloha:k,p"),
        ("threshold-aloha:2.5,0.5", "threshold-aloha:k,p"),
        ("whittle", "Unknown rule"),
        (["aloha:0.5"] * 2, "pass a dict"),
        (np.zeros(3, int), "7 integer actions"),
    ],
)
def test_a_bad_policy_is_refused(policy, message):
    with pytest.raises(FreshmaError, match=message):
        evaluate(PAIR, policy)


def test_a_wrapper_is_not_ignored():
    with pytest.raises(FreshmaError, match="BaseParallelWrapper"):
        evaluate(BaseParallelWrapper(freshma.parallel_env(PAIR)), "aloha:0.5")


def test_the_papers_aloha_nodes_are_scored():
    env = freshma.parallel_env(num_nodes=4, arrival_rate=0.3, packet_size=3, max_age=12)
    assert evaluate(env, "aloha:0.5").average_cost == approx(2.95341, abs=1e-5)
    values = {"num_nodes": 2, "arrival_rate": 0.5, "max_age": 4, "delivery_probability": 0.7}
    env = freshma.parallel_env(observation="numbered", **values)
    in_turn = evaluate(env, lambda seen: int(seen[11]))
    assert in_turn.average_cost == approx(evaluate("freshma/Polling-v0", "round-robin", **values).average_cost)

    def after_two_collisions(seen):
        return [0.9, 0.1] if seen[7] and seen[4] else [0.3, 0.7] if seen[-1] else [0.2, 0.8]

    env = freshma.parallel_env(**values)
    simulated = evaluate(env, after_two_collisions, max_states=1, steps=300_000)
    assert_near(simulated, evaluate(env, after_two_collisions), ["average_cost", "throughput", "collisions", "cost_1"])


def test_a_second_equilibrium_is_warned_of():
    network = RandomAccess([ARQ(delivery_probability=1, max_age=3000)] * 300)
    # Yavascan and Uysal's point has the loads 0.19 · 4.69 and 0.82 · 4.69.
    with pytest.warns(FreshmaWarning, match=r"equilibria: one with 0\.9\d senders .* congested one with 3\.8\d"):
        warnings.filterwarnings("ignore", ".*(simulat.* not|at its cap)")
        evaluate(network, f"threshold-aloha:660,{4.69 / 300}", steps=1000)
    with warnings.catch_warnings(action="ignore"):
        assert not evaluate(network, f"threshold-aloha:600,{3.5 / 300}", steps=1000).own_caveats


def test_a_small_network_is_bracketed_compared_and_explained():
    network = RandomAccess([ARQ(delivery_probability=0.8, max_age=16)] * 3)
    found = freshma.bracket(network, seconds=1000)
    assert found.lower_bound == approx(2.5, abs=1e-4) and found.upper_bound < 3.803
    assert "price of having no scheduler" in " ".join(found.notes)
    assert evaluate(network, pickle.loads(pickle.dumps(found.policy))).average_cost == approx(found.upper_bound)
    by_agent = dict.fromkeys(network.agent_names, "aloha:0.25")
    comparison = freshma.compare(network, by_agent, bracket=found)
    rows = {row["name"].partition(":")[0]: row for row in comparison.policies}
    assert comparison.best_rule.startswith("threshold-aloha:") and rows["bracket"]["gap"] == 0
    assert [rows[name]["average_cost"] for name in ("aloha", "threshold-aloha")] == approx([7.316, 5.899], abs=2e-3)
    assert rows["by agent"]["gap"] == approx(rows["by agent"]["average_cost"] / found.upper_bound - 1)


def test_a_rule_is_explained_and_pictured_as_it_is():
    found = freshma.explain(PAIR, "threshold-aloha:3,0.6")
    assert sorted(found.lines) == ["if age ≤ 2 then wait", "if age ≥ 3 then send with probability 0.6"]
    assert found.average_cost == approx(found.explained_cost) and found.gap > 0 and sum(found.shares) == approx(1)
    cells = sending_map(problem_of(PAIR), found.policy)["cells"]
    assert cells == [[age, 0, 0.6 * (age >= 3)] for age in range(7)]
    assert found.policy.predict(np.float32([0.5]))[0].probs == approx([0.4, 0.6])


def test_different_nodes_get_a_policy_each_at_any_scale_of_the_costs():
    brackets = []
    for scale in (1, 1e-9):
        nodes = [ARQ(max_age=4, cost_weight=scale), Harvesting(max_age=4, battery_size=1, cost_weight=scale)]
        brackets.append(freshma.bracket(RandomAccess(nodes), seconds=1000))
    assert brackets[0].lower_bound == approx(freshma.solve(freshma.Scheduling(nodes)).average_cost * 1e9, rel=1e-6)
    assert brackets[1].upper_bound == approx(1e-9 * brackets[0].upper_bound, rel=1e-4)
    assert evaluate(RandomAccess(nodes), brackets[1].policy).average_cost == approx(brackets[1].upper_bound)
    with pytest.raises(FreshmaError, match="does not fit node_1"):
        evaluate(RandomAccess(nodes), brackets[1].policy["node_0"])


def test_many_nodes_are_bracketed_by_the_mean_field():
    found = freshma.bracket(RandomAccess([MarkovSource(stay_probability=0.98, max_age=400)] * 50), seconds=1000)
    assert found.method == "relaxation" and found.lower_bound == approx(1.24, abs=0.005)
    # An independent search found 34.2. The runs here are short.
    assert found.upper_bound < 1.05 * 34.2 and not found.evaluation.own_caveats


def test_the_tuned_rule_keeps_to_a_budget_and_the_bracket_refuses_one():
    name, result = freshma.best_rule(PAIR, budgets={"transmissions": 0.2})
    assert 0.18 < result.transmissions <= 0.2 < freshma.best_rule(PAIR)[1].transmissions, name
    for option in ({"budgets": {"transmissions": 0.2}}, {"horizon": 5}, {"discount": 0.9}):
        with pytest.raises(freshma.NoBracketError, match=next(iter(option))):
            freshma.bracket(PAIR, **option)
