"""An MDP from arrays."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, sparse

import freshma
from freshma import FreshmaError, build_kernel, from_arrays, solve
from freshma_agents.studies.identity import digest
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


def each_as(kind):
    return lambda matrices: list(map(kind, matrices))


def by_name(matrices):
    return dict(zip(["wait", "cut"], matrices, strict=True))


def warnings_of(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = from_arrays(*arguments, **options)
    return model, " ".join(str(each.message) for each in caught)


FORMS = [np.array, np.ndarray.tolist, tuple, in_objects, by_name, sparse.coo_array]


@pytest.mark.parametrize("form", [*FORMS, each_as(sparse.coo_array), each_as(pd.DataFrame)])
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


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 4), st.permutations(range(3)))
def test_forbidden_actions_are_masked_in_any_order_of_the_axes(seed, states, actions, order):
    generator = np.random.default_rng(seed)
    transitions, costs = (
        generator.dirichlet(np.ones(states), (actions, states)),
        generator.normal(size=(states, actions)),
    )
    allowed = generator.random(costs.shape) < 0.5
    allowed[np.arange(states), generator.integers(actions, size=states)] = True
    values = np.zeros(states)
    for _ in range(150):
        values = (totals := np.where(allowed, costs + 0.8 * (transitions @ values).T, np.inf)).min(axis=1)
    by_cost = ~allowed & (generator.random(costs.shape) < 0.5)
    transitions[(~allowed).T] = 0
    transitions[by_cost.T], costs[~allowed], costs[by_cost] = generator.choice([np.nan, 0, 7]), np.nan, np.inf
    axes = [("action", "state", "next_state")[place] for place in order]
    model, said = warnings_of(transitions.transpose(order), costs=costs.T, axes=axes, reward_axes="action, state")
    best = solve(model, discount=0.8, tolerance=1e-9)
    assert not said and best.discounted_cost == approx(values[0], abs=1e-7)
    assert best.policy[:].tolist() == totals.argmin(axis=1).tolist()
    assert freshma.make(model).reset()[1]["action_mask"].tolist() == allowed[0].tolist()
    assert problem_of(problem_of(model).env_id, json.loads(json.dumps(model.parameters()))).model == model


def test_an_infinite_cost_forbids_an_action_only_if_it_can_be_paid():
    costs = np.where(FOREST > 0, 1.0, np.inf)
    assert from_arrays(FOREST, costs=costs) == from_arrays(FOREST, costs=[1, 1, 1])
    costs[0, 1, 2] = np.inf
    assert from_arrays(FOREST, costs=costs) == from_arrays(FOREST, costs=[[1, 1], [np.inf, 1], [1, 1]])


def test_tiny_probabilities_and_extreme_costs_survive():
    model, said = warnings_of([[[1, 1e-300, 1 - 0.9 - 0.1], [0, 1, 0], [0, 0, 1]]], costs=[1e-300, 1e300, 0])
    kernel = build_kernel(model)
    assert not said and kernel.transitions[0].toarray()[0].tolist() == [1, 1e-300, 0]
    assert kernel.costs.ravel().tolist() == [1e-300, 1e300, 0]


@pytest.mark.parametrize("rounded", [lambda exact: exact.round(6), np.float32])
@pytest.mark.parametrize("states, evenness", [(3, 1), (300, 1), (300, 0.01)])
def test_rounded_rows_are_normalised_with_a_note(rounded, states, evenness):
    exact = np.random.default_rng(1).dirichlet(np.full(states, evenness), (2, states))
    model, said = warnings_of(rounded(exact), np.zeros(states))
    matrix = sparse.csr_array((model.probabilities, model.next_states, model.row_starts), (2 * states, states))
    assert "normalised" in said and matrix.sum(axis=1) == approx(1, abs=1e-14)
    assert np.abs(matrix.toarray() - exact.reshape(-1, states)).max() < 1e-5
    with pytest.raises(FreshmaError, match="run ends"):
        from_arrays(rounded(exact * 0.999), np.zeros(states))


def test_an_array_model_keeps_the_key_of_its_stored_runs():
    generator = np.random.default_rng(0)
    weights = generator.integers(3, size=(2, 40, 40))
    transitions, rewards = weights / weights.sum(axis=2, keepdims=True), generator.integers(-2, 3, (2, 40, 40))
    models = [from_arrays(transitions, each) for each in (rewards, rewards[0, 0], rewards[:, 0].T)]
    models.append(from_arrays(transitions, costs=-1.0 * rewards[:, 0].T))
    assert digest([model.parameters() for model in models]) == "ec10eaa5485a44b8"


NAMES = ["low", "mid", "high"]
FRAMES = by_name(pd.DataFrame(matrix, NAMES, NAMES) for matrix in FOREST)
TABLE = pd.DataFrame(REWARDS, NAMES, ["wait", "cut"])


@pytest.mark.parametrize(
    "transitions, rewards",
    [
        (FRAMES, TABLE.iloc[::-1, ::-1]),
        (FRAMES, TABLE.T),
        (FRAMES, {"cut": TABLE["cut"].sort_index(), "wait": [0, 0, 4]}),
        ({"wait": FRAMES["wait"].iloc[:, ::-1], "cut": FRAMES["cut"][["low"]].sort_index()}, TABLE),
        (by_name(pd.DataFrame(matrix, NAMES) for matrix in FOREST), REWARDS),
        (FOREST, TABLE),
        ({1: FOREST[1], 0: FOREST[0]}, pd.DataFrame(REWARDS).iloc[::-1, ::-1]),
        ([pd.DataFrame(matrix, columns=["0", "1", "2"]).iloc[[2, 0, 1]] for matrix in FOREST], REWARDS),
        ([pd.DataFrame(matrix, [1, 2, 3]) for matrix in FOREST], pd.DataFrame(REWARDS, [1, 2, 3]).iloc[::-1]),
    ],
)
def test_frames_and_mappings_are_matched_by_label(transitions, rewards):
    assert warnings_of(transitions, rewards) == (from_arrays(FOREST, REWARDS), "")


def test_labels_name_the_states_and_actions_and_a_missing_row_is_forbidden():
    model = from_arrays({"wait": FRAMES["wait"].sort_index(), "cut": FRAMES["cut"].drop("low")}, TABLE)
    assert (model.state_labels, model.action_names()) == (["high", "low", "mid"], ["wait", "cut"])
    assert solve(model, discount=0.9).discounted_cost == approx(-33.484)
    assert freshma.make(model).reset(options={"state": {"state": 1}})[1]["action_mask"].tolist() == [1, 0]


@pytest.mark.parametrize(
    "transitions, rewards, message",
    [
        (FRAMES, TABLE.rename(index=str.upper), "'LOW', so they are matched by position"),
        ([frame.add_prefix("to ") for frame in FRAMES.values()], TABLE, "'to low', so they are matched by position"),
        ([FRAMES["wait"], FRAMES["cut"].sort_index()], REWARDS, "in the order 'low', 'mid', 'high'"),
    ],
)
def test_a_match_by_position_is_told(transitions, rewards, message):
    model, said = warnings_of(transitions, rewards)
    assert model == from_arrays(FOREST, REWARDS) and message in said


def test_two_orders_that_fit_give_a_warning_unless_the_axes_are_named():
    transitions, rewards = np.array([[[0.5, 0.5], [0.25, 0.75]], [[1, 0], [0.5, 0.5]]]), np.array([[0.5, 2], [0.5, 1]])
    model, said = warnings_of(transitions, rewards)
    assert " axes=('action', 'state', 'next_state'), reward_axes=('state', 'action') " in said
    assert "reward_axes" in warnings_of(transitions, rewards, axes="action state next_state")[1]
    assert "reward_axes" not in warnings_of(transitions, [1, 2])[1]
    assert warnings_of(transitions.swapaxes(0, 1), rewards, axes=("state", "action", "next_state")) == (model, "")
    assert warnings_of(by_name(transitions), by_name(rewards.T)) == (model, "")
    assert warnings_of(by_name(transitions), rewards.T, reward_axes=("action", "state")) == (model, "")
    assert warnings_of(by_name(transitions), pd.DataFrame(rewards.T, ["wait", "cut"])) == (model, "")


@pytest.mark.parametrize("cost", [-9, 9])
def test_a_closed_state_that_the_start_never_leads_to_does_not_spoil_the_optimum(cost):
    transitions = np.array([linalg.block_diag(matrix, 1) for matrix in FOREST])
    model = from_arrays(transitions, costs=[*-REWARDS, [cost + 1, cost]])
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
        (FOREST, {"costs": [0, 1, np.inf]}, "State 2 allows no action, since costs is infinite"),
        (FOREST, {"rewards": [[0, 0], [0, np.inf], [0, 0]]}, r"rewards\[1, 1\] is inf.*-inf to forbid"),
        (FOREST, {"costs": np.where(FOREST > 0.95, np.nan, 0)}, r"costs\[1\]\[0, 0\] is nan"),
        (FOREST, {"costs": np.ma.masked_equal(REWARDS, 4)}, r"costs\[2, 0\] is nan or missing"),
        (FOREST, {"costs": 1}, r"costs has the shape \(\)"),
        (FOREST, {"costs": REWARDS.T}, r"axes are \('action', 'state'\), pass that as reward_axes"),
        (FOREST, {"costs": REWARDS, "reward_axes": "state"}, r"must be \(3,\)"),
        (FOREST, {"costs": REWARDS, "axes": ("state", "state", "action")}, "axes=.* is not allowed"),
        (FOREST.transpose(1, 2, 0), {"costs": REWARDS}, r"pass axes=\('state', 'next_state', 'action'\)"),
        (FOREST.swapaxes(0, 1) * 2, {"costs": REWARDS, "axes": "s a next"}, r"transitions\[0\]\[0, :\] sums to 2"),
        (np.full((1, 3, 3), 0.33), {"costs": [0, 1, 2]}, "sums to 0.99.*divide each row"),
        (FRAMES, {"costs": TABLE.drop("mid")}, r"costs\['mid', 'wait'\] is nan or missing"),
        (FRAMES, {"costs": TABLE.rename(index={"mid": "mud"})}, "label 'mud', which is no state"),
        (FRAMES, {"costs": {"wait": 0, "cot": 1}}, "label 'cot', which is no action"),
        (FRAMES, {"costs": TABLE.rename(index={"mid": "low"})}, "label 'low' twice"),
        (FRAMES, {"costs": {name: frame[["low"]] for name, frame in FRAMES.items()}}, r"must be .*\(2, 3, 3\)"),
        ([FRAMES["wait"].drop("high")], {"costs": [0, 1, 2]}, "State 'high' allows no action"),
        (pd.concat(FRAMES), {"costs": TABLE}, r"frame.xs"),
        ("P", {"costs": REWARDS}, "real numbers"),
    ],
)
def test_bad_arrays_are_refused(transitions, values, message):
    with pytest.raises(FreshmaError, match=message):
        from_arrays(transitions, **values)
