"""Measures, discounted costs and hidden state, on models that are passed as instances."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import freshma
from freshma import ARQ, Fading, FreshmaError, FreshmaWarning, Harvesting, build_kernel, compare, evaluate, solve
from freshma_env.measures import is_over_budget
from support import POLLING, XD

LATE = {"late": lambda state, action: state["age"] > 3}


@freshma.compiled
def wear(state, action, p, chance, tally):
    tally[0] += p.discount * p.costs[state[0], action] + p.offset
    state[0] = 0 if action else freshma.flip(chance, 0.5) | state[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Machine(freshma.Model):
    """Waiting while it works and repairing it when it is broken costs 1 a step."""

    costs: np.ndarray = dataclasses.field(default_factory=lambda: np.array([[0.0, 2], [5, 3]]))
    discount: float = 1.0
    budgets: float = 0.0
    stages = (wear,)

    def fields(self):
        return {"broken": 1}

    def action_names(self):
        return ["wait", "repair"]

    def constants(self):
        return {"offset": self.budgets}


def test_an_instance_with_arrays_serves_wherever_an_id_does(tmp_path):
    costs = np.array([[0.0, 2], [5, 3]])
    model = Machine(costs=costs)
    costs[1, 1] = 4.5
    assert model == Machine() == pickle.loads(pickle.dumps(model)) != Machine(costs=costs)
    assert (solve(model).average_cost, solve(model, costs=costs).average_cost) == approx((1, 1.5))
    env = freshma.make(model, max_episode_steps=2)
    assert env.reset(seed=0) and [env.step(1)[3] for _ in range(2)] == [False, True]
    policy = freshma.load_policy(solve(env).policy.save(tmp_path), model)
    assert policy.problem.model == model and evaluate(env, policy).average_cost == approx(1)
    assert freshma.make_vec_env(model, 3).reset().shape == gym.make_vec(env.spec, 3).reset()[0].shape == (3, 1)
    assert solve(freshma.Polling()).policy.problem.env_id == POLLING
    with pytest.raises(FreshmaError, match=r"such as Machine\(\)"):
        solve(Machine)


def test_a_model_keeps_its_parameters_that_share_a_name_with_an_option():
    assert evaluate("model/Machine", [0, 1], discount=2.0, budgets=1.0).average_cost == approx(3)


@pytest.mark.parametrize("offset, gap, words", [(-3.0, 2.0, "is negative"), (-1.0, None, "may be 0")])
def test_a_gap_to_an_optimum_that_is_not_positive(offset, gap, words):
    comparison = compare(Machine(budgets=offset), {"never": [0, 0]})
    assert [row["gap"] for row in comparison.policies] == approx([0, gap]) and words in str(comparison)


def test_measures_give_the_ages_distribution():
    ages = {f"age={k}": lambda state, action, k=k: state["age"] == k for k in range(1, 6)}
    result = evaluate(ARQ(), "threshold:0", measures={**ages, "sent": lambda state, action: action})
    assert [result.metrics[name] for name in ages] == approx(0.5 ** np.arange(1, 6)) and result.sent == approx(1)
    assert result.exact and not result.hidden_by_caps
    assert [row["late"] for row in compare(ARQ(), measures=LATE).policies] == approx([0.125, 0.125])


def test_a_simulated_measure_has_an_interval_and_sees_the_action_that_is_taken():
    measures = {**LATE, "sent": lambda state, action: action, "far": lambda state, action: state["age"] > 40}
    exact, run = (
        evaluate(Harvesting(), "threshold:0", measures=measures, steps=200_000, max_states=most) for most in (999, 5)
    )
    assert exact.sent == approx(exact.transmissions) and run.hidden_by_caps == exact.hidden_by_caps == ("far",)
    for name in ("late", "sent"):
        low, high = run.intervals[name]
        assert run.metrics[name] == approx(exact.metrics[name], abs=high - low) and 0 < high - low < 0.02


def test_a_measure_that_a_cap_hides_is_marked():
    measures = {
        "past": lambda state, action: state["age_0"] > 5,
        "reached": lambda state, action: state["age_0"] >= 5,
        "age": lambda state, action: state["age_0"],
        "busy": lambda state, action: state["busy"],
    }
    with pytest.warns(FreshmaWarning, match="'past' depends on values beyond a field's cap"):
        assert evaluate(POLLING, "round-robin", measures=measures, max_age=5).hidden_by_caps == ("past", "age")
    assert "0.0000 *" in str(compare(POLLING, measures=measures, max_age=5))
    assert solve(ARQ(), measures={"mean": lambda state, action: state["age"]}).hidden_by_caps == ()


@pytest.mark.parametrize(
    "measures, message",
    [
        ({"x": lambda state, action: state["ages"]}, "Did you mean 'age'"),
        ({"x": lambda state, action: 1 if state["age"] > 2 else 0}, "arrays for many states"),
        ({"x": lambda state: state["age"]}, "arrays for many states"),
        ({"x": lambda state, action: state["age"].max()}, "one number for each"),
        ({"x": lambda state, action: np.where(action, np.inf, 0)}, "not finite"),
        ({"transmissions": lambda state, action: action}, "another name"),
        ({"average_cost": lambda state, action: action}, "another name"),
        (len, "a dict from names to functions"),
    ],
)
def test_a_bad_measure_is_refused(measures, message):
    with pytest.raises(FreshmaError, match=message):
        solve(ARQ(), measures=measures)


@pytest.mark.parametrize("discount", [0.5, 0.95, 0.9999])
def test_the_discounted_cost_is_that_of_a_linear_system(discount):
    values = {"num_nodes": 3, "max_packets": 4}
    kernel, best = build_kernel(XD, **values), solve(XD, discount=discount, **values)
    uniform = kernel.masks / kernel.masks.sum(axis=1, keepdims=True)
    for table, found in (
        (uniform, evaluate(XD, "random", discount=discount, **values)),
        (np.eye(kernel.num_actions)[best.policy[:]], best),
    ):
        chain = sum(table[:, [action]] * matrix.toarray() for action, matrix in enumerate(kernel.transitions))
        expected = np.linalg.solve(np.eye(len(chain)) - discount * chain, (table * kernel.costs).sum(axis=1))[0]
        assert found.converged and found.to_json()["discounted_cost"] == approx(expected, rel=1e-7)
    assert solve(XD, **values).discounted_cost is None


def test_a_simulated_discounted_cost_starts_from_the_empty_state():
    exact, run = (evaluate(ARQ(), "threshold:4", discount=0.8, steps=200_000, max_states=most) for most in (99, 5))
    low, high = run.intervals["discounted_cost"]
    assert run.discounted_cost == approx(exact.discounted_cost, abs=high - low) and 0 < high - low < 0.2


def test_hidden_fields_leave_the_observation_and_the_optimum_says_that_it_sees_more():
    model = Fading(channel_seen=False, price=5)
    assert freshma.make(model).observation_space.shape == (1,)
    with pytest.warns(FreshmaWarning, match="more than the observation shows"):
        best = solve(model)
    assert best.average_cost == approx(solve(model, channel_seen=True).average_cost) and best.notes
    assert "reads more of the state" in evaluate(model, best.policy).notes[0]
    assert not evaluate(model, "threshold:3").notes and not solve(model, observation="index").notes
    with pytest.raises(FreshmaError, match="needs more of the state"):
        best.policy(np.zeros(1, np.float32))


def test_a_rule_that_reads_a_hidden_field_is_not_the_best_rule():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Blind(Machine):
        def hidden_fields(self):
            return ["broken"]

        def rules(self):
            return {"peek": lambda states: states[:, 0], "always": lambda states: np.ones(len(states), int)}

    comparison = compare(Blind(), bracket=False)
    assert freshma.best_rule(Blind())[0] == comparison.best_rule == "always"
    assert "The optimum sees the whole state" in comparison.notes[0]


def test_a_field_that_is_added_to_a_built_in_model_is_not_unseen_in_silence():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Extended(freshma.Polling):
        def fields(self):
            return {**super().fields(), "good": 1}

    with pytest.warns(FreshmaWarning, match="does not show good, so"):
        assert freshma.make(Extended()).observation_space == gym.make(POLLING).observation_space


@pytest.mark.parametrize("scale", [1e-15, 1, 1e12])
def test_a_usage_is_over_budget_only_beyond_its_uncertainty(scale):
    def is_over(usage, interval=None):
        intervals = interval and {"energy": tuple(scale * end for end in interval)}
        return is_over_budget({"energy": 2 * scale}, {"energy": usage * scale}, intervals)

    assert is_over(2.001) and not is_over(2 + 1e-9)
    assert is_over(2.2, (2.1, 2.3)) and not is_over(2.2, (1.9, 2.5)) and not is_over(1.9, (1.7, 2.1))
    balanced = ({"drift": 0}, {"drift": 1e-15 * scale}, None)
    assert is_over_budget(*balanced) and not is_over_budget(*balanced, {"drift": scale})
