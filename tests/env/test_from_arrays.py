"""An MDP from pymdptoolbox's arrays."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, sparse

import freshma
from freshma import FreshmaError, build_kernel, from_arrays, solve
from freshma_env.problem import problem_of
from support import python

FOREST = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
REWARDS = np.array([[0, 0], [0, 1], [4, 2]])


def test_the_forest_has_the_toolboxes_values():
    best = solve(from_arrays(FOREST, REWARDS), discount=0.9)
    assert best.discounted_cost + best.values - best.values[0] == approx([-26.244, -29.484, -33.484])
    assert best.policy[:].tolist() == [0, 0, 0]


def in_objects(matrices):
    holder = np.empty(len(matrices), object)
    holder[:] = [sparse.csr_matrix(matrix) for matrix in matrices]
    return holder


@pytest.mark.parametrize(
    "form", [np.array, np.ndarray.tolist, tuple, in_objects, lambda each: list(map(sparse.coo_array, each))]
)
def test_every_form_of_the_arrays_gives_the_same_model(form):
    by_transition = np.random.default_rng(0).normal(size=FOREST.shape)
    kernel = build_kernel(from_arrays(form(FOREST), rewards=form(by_transition)))
    assert np.array([each.toarray() for each in kernel.transitions]) == approx(FOREST)
    assert kernel.costs == approx(-(FOREST * by_transition).sum(axis=2).T)
    assert from_arrays(form(FOREST), costs=[1, 2, 3]) == from_arrays(FOREST, [[-1, -1], [-2, -2], [-3, -3]])
    assert from_arrays(form(FOREST), sparse.csr_array(REWARDS)) == from_arrays(FOREST, costs=-REWARDS)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 3))
def test_tables_and_values_cover_all_states_in_the_users_numbering(seed, states, actions):
    generator = np.random.default_rng(seed)
    weights = generator.random((actions, states, states)) * (generator.random((actions, states, states)) < 0.2)
    weights[:, np.arange(states), generator.integers(states, size=states)] += 0.1
    transitions, costs = weights / weights.sum(axis=2, keepdims=True), generator.normal(size=(states, actions))
    values = np.zeros(states)
    for _ in range(150):
        values = (totals := costs + 0.8 * (transitions @ values).T).min(axis=1)
    best = solve(from_arrays(transitions, costs=costs), discount=0.8, tolerance=1e-9)
    assert best.discounted_cost + best.values - best.values[0] == approx(values, abs=1e-7)
    assert best.policy[:].tolist() == totals.argmin(axis=1).tolist()


@pytest.mark.parametrize("cost", [-9, 9])
def test_a_closed_state_that_the_start_never_leads_to_does_not_spoil_the_optimum(cost):
    transitions = np.array([linalg.block_diag(matrix, 1) for matrix in FOREST])
    model = from_arrays(transitions, costs=[*-REWARDS, [cost + 1, cost]])
    with pytest.warns(freshma.FreshmaWarning, match="optimum from state 0"):
        best = solve(model)
    # A forest that is never cut is old in 0.9² of the steps.
    assert best.converged and [best.lower_bound, best.upper_bound] == approx([-4 * 0.81] * 2, abs=1e-5)
    assert best.policy[:].tolist() == [0, 0, 0, 1]
    limited = {"measures": {"old": lambda state, action: state["state"] == 2}, "budgets": {"old": 0.5}}
    best = solve(model, **limited)
    assert best.converged and best.average_cost == approx(solve(from_arrays(FOREST, REWARDS), **limited).average_cost)


def test_a_large_sparse_model_is_solved_and_starts_anywhere():
    count = 100_000
    states = np.arange(count)
    halve, stay = (sparse.csr_array((np.ones(count), (states, to)), (count, count)) for to in (states // 2, states))
    model = from_arrays([stay, halve], costs=states + 1)
    best = solve(model)
    assert (best.states, best.converged, best.average_cost) == (count, True, approx(1))
    assert best.policy[1:].all() and best.values[6] == approx(6 + 3 + 1)
    env = freshma.make(model, observation="index")
    assert env.reset(options={"state": {"state": 99_999}})[0] == 99_999 and env.step(1)[:2] == (49_999, -count)


def test_a_policy_opens_in_a_fresh_process(tmp_path):
    model = from_arrays(FOREST, REWARDS)
    problem = problem_of(model)
    assert problem_of(problem.env_id, json.loads(json.dumps(model.parameters()))).model == model
    path = solve(model).policy.save(tmp_path)
    script = f"import freshma; print(freshma.load_policy({str(path)!r}).problem.model.costs.tolist())"
    assert json.loads(python("-c", script)) == (-REWARDS).tolist()
    with pytest.raises(FreshmaError, match="no MDP"):
        problem_of(problem.env_id, {**model.parameters(), "next_states": model.next_states + 1})


@pytest.mark.parametrize(
    "transitions, values, message",
    [
        (FOREST, {}, "either rewards or costs"),
        (FOREST, {"rewards": REWARDS, "costs": REWARDS}, "exactly one"),
        (FOREST[0], {"costs": REWARDS}, r"shape \(3, 3\).*\(actions, states, states\)"),
        ([], {"costs": REWARDS}, "actions, states, states"),
        (sparse.eye_array(3), {"costs": REWARDS}, "a list with"),
        (FOREST.transpose(1, 0, 2), {"costs": REWARDS}, "swap the first two"),
        ([np.eye(3), np.eye(2)], {"costs": REWARDS}, r"transitions\[1\] has the shape \(2, 2\)"),
        (FOREST.transpose(0, 2, 1), {"costs": REWARDS}, "transpose it"),
        (FOREST * [[[1]], [[0.9]]], {"costs": REWARDS}, r"Row 0 of transitions\[1\] sums to 0.9"),
        ([[[1.5, -0.5], [0, 1]]], {"costs": [0, 1]}, r"transitions\[0\]\[0, 1\] is -0.5"),
        ([[[np.nan, 1], [0, 1]]], {"costs": [0, 1]}, "is nan"),
        ([[[0, 1], [0, 0]]], {"costs": [0, 1]}, "terminal state"),
        (FOREST, {"rewards": REWARDS.T}, r"rewards has the shape \(2, 3\).*\(3, 2\)"),
        (FOREST, {"costs": FOREST[:1]}, r"costs has the shape \(1, 3, 3\)"),
        (FOREST, {"costs": [0, 1, np.inf]}, "finite"),
        ("P", {"costs": REWARDS}, "real numbers"),
    ],
)
def test_bad_arrays_are_refused(transitions, values, message):
    with pytest.raises(FreshmaError, match=message):
        from_arrays(transitions, **values)
