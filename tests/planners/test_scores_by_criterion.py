"""A policy's score from a start, under a discount and over a horizon, against dense arithmetic and plain loops."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import freshma
from freshma import FreshmaError, FreshmaWarning, evaluate
from freshma_env.problem import problem_of
from freshma_planners.analyses.diagnosis import worst_states
from freshma_planners.policies.table_policy import HorizonPolicy
from oracles import limit_by_squaring
from support import FADING, ROOT, SOURCES

SMALL_FADING = freshma.Fading(**SOURCES[FADING])
START = {"age": 4}
CRITERIA = [{"start": START}, {"discount": 0.8, "start": START}, {"horizon": 7, "start": START}]


def random_arrays(generator, size):
    """With one or two moves from each state, there are often several closed classes, and cycles."""
    moves = np.zeros((2, size, size))
    for row in moves.reshape(-1, size):
        targets = generator.integers(size, size=generator.integers(1, 3))
        row[targets] = generator.uniform(0.1, 1, len(targets))
    return moves / moves.sum(axis=2, keepdims=True), generator.uniform(0.5, 2, (size, 2))


def chain_under(moves, costs, probabilities):
    return np.einsum("sa,ast->st", probabilities, moves), (probabilities * costs).sum(axis=1)


@given(st.integers(3, 12), st.integers(0, 10**6), st.sampled_from([1e-12, 1, 1e12]), st.booleans())
def test_exact_scores_match_dense_arithmetic_from_any_start_at_any_scale(size, seed, scale, is_random):
    generator = np.random.default_rng(seed)
    (moves, costs), start, horizon = random_arrays(generator, size), int(generator.integers(size)), size + 1
    model = freshma.from_arrays(moves, costs=scale * costs)
    actions = generator.integers(2, size=(horizon, size))
    probabilities = generator.dirichlet([1, 1], (horizon, size)) if is_random else np.eye(2)[actions]
    tables = probabilities if is_random else actions

    def score(policy, **criterion):
        result = evaluate(model, policy, start={"state": start}, **criterion)
        assert result.exact and result.converged
        return result.criterion_cost / scale

    matrix, step_costs = chain_under(moves, costs, probabilities[0])
    assert score(tables[0]) == approx(limit_by_squaring(matrix)[start] @ step_costs, rel=1e-7)
    discounted = np.linalg.solve(np.eye(size) - 0.9 * matrix, step_costs)
    assert score(tables[0], discount=0.9) == approx(discounted[start], rel=1e-9)
    total = sum(np.linalg.matrix_power(matrix, slot) @ step_costs for slot in range(horizon))
    assert score(tables[0], horizon=horizon) == approx(total[start], rel=1e-12)
    to_go = np.zeros(size)
    for table in probabilities[::-1]:
        matrix, step_costs = chain_under(moves, costs, table)
        to_go = step_costs + matrix @ to_go
    assert score(tables, horizon=horizon) == approx(to_go[start], rel=1e-12)


class Coin:
    """The rule "random", but with a memory, so that it has to be simulated."""

    def __init__(self):
        self.generator = np.random.default_rng(0)

    def predict(self, seen, state=None, episode_start=None):
        return self.generator.integers(2, size=np.shape(seen)[:-1]), 0


@pytest.mark.parametrize("criterion", CRITERIA, ids=lambda criterion: next(iter(criterion)))
def test_a_simulation_agrees_with_the_exact_score(criterion):
    how = {"measures": {"late": lambda state, action: state["age"] > 3}, **criterion}
    exact, run = evaluate(SMALL_FADING, "random", **how), evaluate(SMALL_FADING, Coin(), steps=150_000, **how)
    assert not run.exact and run.criterion == exact.criterion
    for name in (exact.criterion.cost_name, "average_cost", "transmissions", "late"):
        low, high = run.intervals[name]
        assert abs(getattr(run, name) - getattr(exact, name)) <= high - low < 0.05 * getattr(exact, name)


def test_the_means_under_a_horizon_are_over_its_slots_and_under_a_discount_over_the_long_run():
    one_slot = evaluate(freshma.ARQ(), "threshold:3", horizon=1, start={"age": 5})
    assert (one_slot.transmissions, one_slot.average_cost) == (1, one_slot.total_cost)
    plain, discounted = evaluate(freshma.ARQ(), "threshold:3"), evaluate(freshma.ARQ(), "threshold:3", discount=0.5)
    assert discounted.metrics == plain.metrics and plain.total_cost is None


def test_a_horizon_counts_the_slots_of_the_model_when_a_wrapper_takes_several_in_a_step():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    env = Twice(gym.make(FADING, **SOURCES[FADING]))
    run = evaluate(env, lambda seen: 0, through_wrappers=True, horizon=3, steps=200)
    never = np.zeros(freshma.build_kernel(env).num_states, int)
    assert not run.exact and run.total_cost == approx(evaluate(SMALL_FADING, never, horizon=3).total_cost)


@pytest.fixture(scope="module")
def best():
    return freshma.solve(SMALL_FADING, horizon=7, start=START)


def test_a_policy_that_depends_on_the_slot_is_scored_in_every_form(best, tmp_path):
    env = gym.make(FADING, horizon=7, start=START, **SOURCES[FADING])
    assert isinstance(best.policy, HorizonPolicy) and len(set(map(bytes, np.asarray(best.policy)))) > 1
    stored = freshma.load_policy(best.policy.save(tmp_path))
    sample = freshma.load_policy(ROOT / "tests" / "samples" / "format-2" / "horizon-policy.npz")
    for policy in (best, best.policy, np.asarray(best.policy), stored, sample, lambda seen: best.policy(seen)):
        result = evaluate(env, policy)
        assert result.exact and result.total_cost == approx(best.total_cost)
    frame = best.policy.to_frame()
    assert frame.groupby("slot").occupancy.sum().tolist() == approx([1] * 7)


@pytest.mark.parametrize("observation", ["features", "index"])
@pytest.mark.parametrize("shows_slot", [True, False])
def test_predict_follows_the_slot_in_a_plain_loop(best, observation, shows_slot):
    env = gym.make(FADING, observation=observation, start=START, horizon=7 if shows_slot else None, **SOURCES[FADING])
    numbers = {tuple(state): number for number, state in enumerate(freshma.build_kernel(SMALL_FADING).states.tolist())}
    for seed in range(5):
        seen, memory = env.reset(seed=seed)[0], None
        for slot in range(7):
            action, memory = best.policy.predict(seen, None if shows_slot else memory)
            assert action == best.policy[slot][numbers[tuple(env.unwrapped.state.values())]]
            seen = env.step(action)[0]
    with pytest.raises(FreshmaError, match="slots 0 to 6"):
        best.policy.predict(seen, memory)


def test_a_policy_for_a_horizon_fits_no_longer_one(best):
    for criterion in ({}, {"horizon": 8}, {"discount": 0.9}):
        for policy in (best.policy, np.asarray(best.policy)):
            with pytest.raises(FreshmaError, match="horizon=7"):
                evaluate(SMALL_FADING, policy, **criterion)
    with pytest.raises(FreshmaError, match="too long"):
        evaluate(SMALL_FADING, "random", horizon=10**9)


def test_a_function_sees_the_slot_if_the_environment_shows_it_and_a_doubt_is_told():
    def by_last_entry(seen):
        return int(seen[-1] > 0.5)

    kernel = freshma.build_kernel(SMALL_FADING)
    by_feature, by_slot = (kernel.features[:, -1] > 0.5).astype(int), np.arange(4)[:, None].repeat(kernel.num_states, 1)
    expected = [evaluate(SMALL_FADING, table, horizon=4).total_cost for table in (by_feature, by_slot // 3)]
    plain, timed = (gym.make(FADING, horizon=horizon, **SOURCES[FADING]) for horizon in (None, 4))
    with warnings.catch_warnings(action="error"):
        assert [evaluate(env, by_last_entry, horizon=4).total_cost for env in (plain, timed)] == approx(expected)
        evaluate(SMALL_FADING, lambda seen: int(seen[0] > 0.5), horizon=4)
    with pytest.warns(FreshmaWarning, match="without the slot"):
        assert evaluate(SMALL_FADING, by_last_entry, horizon=4).total_cost == approx(expected[0])


@pytest.mark.parametrize("criterion", CRITERIA, ids=lambda criterion: next(iter(criterion)))
def test_the_losses_of_the_states_add_up_to_the_excess_cost(criterion):
    problem = problem_of(SMALL_FADING, criterion)
    optimum, result = freshma.solve(problem), evaluate(problem, "random")
    losses = [entry["loss"] for entry in worst_states(problem, "random", result.occupancy, optimum, count=1000)]
    assert sum(losses) == approx(result.criterion_cost - optimum.criterion_cost, rel=1e-4)


def test_lines_under_a_horizon_test_the_slots_that_are_left(best):
    found = freshma.explain(SMALL_FADING, horizon=7, start=START, lines=16)
    assert any("slots left" in line for line in found.lines) and "total cost over 7 slots" in str(found)
    assert found.total_cost == approx(best.total_cost) and found.gap == approx(0, abs=1e-9)


def test_every_form_of_a_table_names_the_criterion():
    comparison = freshma.compare(SMALL_FADING, ["random"], horizon=7)
    for text in (str(comparison), comparison.to_markdown(), comparison.to_latex(), comparison._repr_html_()):
        assert "total cost over 7 slots. The gaps are of that cost." in text
        assert text.index("total cost") < text.index("average cost")
    assert all(row["criterion"] == {"horizon": 7} for row in comparison.policies)
    with pytest.raises(FreshmaError, match="criterion"):
        freshma.compare(SMALL_FADING, bracket=freshma.bracket(SMALL_FADING), horizon=7)
